//! The io_uring driver: one multishot receive for each socket, into provided buffers.

use std::io;
use std::os::fd::RawFd;

use io_uring::types::{CancelBuilder, Fd, RecvMsgOut, SubmitArgs, Timespec};
use io_uring::{EnterFlags, IoUring, cqueue, opcode, squeue};

use super::buffer_ring::BufferRing;
use super::{LARGE_PAYLOAD, Wait};
use crate::kernel::clock::{self, Reading};
use crate::kernel::control::{self, CONTROL_LEN, NAME_LEN};
use crate::link::kernel::receive::Raw;
use crate::link::kernel::{Receiver, streams};
use crate::socket::Change;
use crate::{Io, Nanos, SECOND, SocketId, SocketSpec, Worker};

const SUBMISSIONS: u32 = 64;
/// More than there are buffers, so that receives alone cannot overflow it.
const COMPLETIONS: u32 = 1024;
const USUAL_BUFFERS: u16 = 256;
const LARGE_BUFFERS: u16 = 64;
/// What the kernel puts in front of each payload.
const PREFIX_LEN: usize = 16 + NAME_LEN + CONTROL_LEN;

/// `user_data` of a receive is its socket's number, with the buffer group above it.
const GROUP_SHIFT: u32 = 32;
const WAKE: u64 = u64::MAX;
const CANCEL: u64 = u64::MAX - 1;
const STREAMS: u64 = u64::MAX - 2;
/// `user_data` of the wait for an AF_XDP socket is this, with the descriptor below it.
const XDP_SOCKET: u64 = 1 << 62;

/// Tells the kernel how much room to leave for the name and the control messages.
struct Layout(libc::msghdr);

// SAFETY: the header's pointers are all null.
unsafe impl Send for Layout {}

pub(super) struct Uring {
    ring: IoUring,
    /// By buffer group: usual, then large.
    buffers: [BufferRing; 2],
    layout: Box<Layout>,
    completed: Vec<cqueue::Entry>,
    wait_flags: EnterFlags,
    clock: Reading,
    /// The AF_XDP sockets that would not wake the worker now.
    unwatched: Vec<RawFd>,
}

impl Uring {
    /// The ring starts disabled, so that the thread that calls `start` becomes its one submitter.
    pub(super) fn new() -> io::Result<Self> {
        let ring: IoUring = IoUring::builder()
            .setup_r_disabled()
            .setup_single_issuer()
            .setup_defer_taskrun()
            .setup_taskrun_flag()
            .setup_submit_all()
            .setup_cqsize(COMPLETIONS)
            .build(SUBMISSIONS)?;
        let register = |group: u16, count: u16, payload_len: usize| {
            // SAFETY: `drop` cancels every receive, and with deferred task work none runs outside our own calls.
            unsafe { BufferRing::register(&ring.submitter(), group, count, PREFIX_LEN + payload_len) }
        };
        let buffers =
            [register(0, USUAL_BUFFERS, SocketSpec::USUAL_PAYLOAD)?, register(1, LARGE_BUFFERS, LARGE_PAYLOAD)?];
        let mut layout = Box::new(Layout(control::empty_header()));
        layout.0.msg_namelen = NAME_LEN as _;
        layout.0.msg_controllen = CONTROL_LEN as _;
        let completed = Vec::with_capacity(COMPLETIONS as usize);
        Ok(Self {
            ring,
            buffers,
            layout,
            completed,
            wait_flags: EnterFlags::empty(),
            clock: Reading::take(),
            unwatched: Vec::new(),
        })
    }

    pub(super) fn start(&mut self, io: &mut Io) -> io::Result<()> {
        self.ring.submitter().register_enable_rings()?;
        // Absolute timeouts came with Linux 6.12, and waits that do not count as I/O wait with 6.15.
        for flag in [EnterFlags::ABS_TIMER, EnterFlags::NO_IOWAIT] {
            let past = Timespec::new();
            let result = self.ring.submitter().submit_with_args_and_flags(1, &SubmitArgs::new().timespec(&past), flag);
            self.wait_flags.set(flag, !result.is_err_and(|error| error.raw_os_error() == Some(libc::EINVAL)));
        }
        // The ring reads an absolute timeout by the host's clock, whatever the time namespace.
        if !clock::is_unshifted() {
            self.wait_flags.remove(EnterFlags::ABS_TIMER);
        }
        if let Some(link) = io.link.as_xdp() {
            self.unwatched = link.descriptors();
        }
        self.watch(io, WAKE)?;
        self.watch(io, STREAMS)
    }

    pub(super) fn poll(&mut self, io: &mut Io, worker: &mut impl Worker, wait: Wait) -> io::Result<()> {
        while let Some(change) = io.sockets.changes.pop_front() {
            match change {
                Change::Opened(id) => self.receive(io, id)?,
                Change::Closed(id) => {
                    for group in [0, 1] {
                        self.push(opcode::AsyncCancel::new(user_data(id, group)).build().user_data(CANCEL))?;
                    }
                }
            }
        }
        // Only before a sleep, and only for one frame, since a watched socket makes the kernel's work dearer.
        while wait != Wait::No
            && let Some(fd) = self.unwatched.pop()
        {
            self.push(opcode::PollAdd::new(Fd(fd), libc::POLLIN as u32).build().user_data(XDP_SOCKET | fd as u64))?;
        }
        self.enter(wait)?;
        self.completed.clear();
        self.completed.extend(self.ring.completion());
        if self.completed.is_empty() {
            return Ok(());
        }
        let clock = self.clock.renew();
        for index in 0..self.completed.len() {
            let completion = &self.completed[index];
            let data = completion.user_data();
            let result = completion.result();
            let flags = completion.flags();
            match data {
                CANCEL => {}
                WAKE | STREAMS => {
                    if data == WAKE {
                        io.waker.0.clear();
                        worker.on_wake(io);
                    } else {
                        streams::poll(io);
                    }
                    if !cqueue::more(flags) {
                        self.watch(io, data)?;
                    }
                }
                XDP_SOCKET.. => self.unwatched.push(data as RawFd),
                _ => self.complete_receive(io, worker, clock, data, result, flags)?,
            }
        }
        self.publish_buffers();
        Ok(())
    }

    fn publish_buffers(&mut self) {
        for buffers in &mut self.buffers {
            buffers.publish();
        }
    }

    fn complete_receive(
        &mut self,
        io: &mut Io,
        worker: &mut impl Worker,
        clock: Reading,
        data: u64,
        result: i32,
        flags: u32,
    ) -> io::Result<()> {
        let id = SocketId(data as u32);
        let buffers = &mut self.buffers[(data >> GROUP_SHIFT) as usize];
        if let Some(buffer) = cqueue::buffer_select(flags) {
            // SAFETY: this completion hands the buffer to us, and it is given back only below.
            let bytes = unsafe { buffers.filled(buffer, result.max(0) as usize) };
            if let Ok(out) = RecvMsgOut::parse(bytes, &self.layout.0) {
                let raw = Raw {
                    name: out.name_data(),
                    control: out.control_data(),
                    payload: out.payload_data(),
                    truncated: out.is_payload_truncated(),
                };
                raw.deliver(id, clock, io, worker);
            }
            buffers.give_back(buffer);
        }
        match -result {
            libc::ENOBUFS => io.stats.buffers_exhausted += 1,
            // These would come back at once, for ever.
            libc::EINVAL | libc::EBADF | libc::EFAULT => return Err(io::Error::from_raw_os_error(-result)),
            _ => {}
        }
        if cqueue::more(flags) { Ok(()) } else { self.receive(io, id) }
    }

    /// Arms a socket's receive. A closed socket has none in flight by now, so its slot can go.
    fn receive(&mut self, io: &mut Io, id: SocketId) -> io::Result<()> {
        let Some(socket) = Receiver::of(&io.sockets, id) else {
            io.sockets.changes.retain(|change| !matches!(change, Change::Closed(closed) if *closed == id));
            io.sockets.release(id);
            return Ok(());
        };
        let group = u16::from(socket.large);
        let receive = opcode::RecvMsgMulti::new(Fd(socket.fd), &self.layout.0, group);
        self.push(receive.build().user_data(user_data(id, group)))
    }

    /// `which` is `WAKE` or `STREAMS`.
    fn watch(&mut self, io: &mut Io, which: u64) -> io::Result<()> {
        let fd = if which == WAKE {
            io.waker.0.fd()
        } else {
            let Some(streams) = io.link.streams() else { return Ok(()) };
            streams.fd()
        };
        let poll = opcode::PollAdd::new(Fd(fd), libc::POLLIN as u32).multi(true);
        self.push(poll.build().user_data(which))
    }

    fn push(&mut self, entry: squeue::Entry) -> io::Result<()> {
        // SAFETY: the only memory that our entries name is `layout` and the buffer rings, which live as long as the ring.
        while unsafe { self.ring.submission().push(&entry) }.is_err() {
            self.publish_buffers();
            self.enter(Wait::No)?;
        }
        Ok(())
    }

    fn enter(&mut self, wait: Wait) -> io::Result<()> {
        let result = match wait {
            Wait::No => {
                let queue = self.ring.submission();
                // Nothing to submit and nothing to reap: a spinning worker makes no system call.
                if queue.is_empty() && !queue.taskrun() && !queue.cq_overflow() {
                    return Ok(());
                }
                drop(queue);
                self.ring.submit()
            }
            Wait::Until(deadline) => {
                let absolute = self.wait_flags.contains(EnterFlags::ABS_TIMER);
                let timeout = timespec(if absolute { deadline } else { deadline.saturating_sub(clock::now()) });
                self.ring.submitter().submit_with_args_and_flags(
                    1,
                    &SubmitArgs::new().timespec(&timeout),
                    self.wait_flags,
                )
            }
            Wait::Forever => self.ring.submitter().submit_with_args_and_flags(1, &SubmitArgs::new(), self.wait_flags),
        };
        match result {
            Err(error) if !matches!(error.raw_os_error(), Some(libc::ETIME | libc::EINTR | libc::EBUSY)) => Err(error),
            _ => Ok(()),
        }
    }
}

impl Drop for Uring {
    /// Closing the ring would cancel them too, but later, and until then the ports would stay bound.
    fn drop(&mut self) {
        _ = self.ring.submitter().register_sync_cancel(Some(timespec(SECOND)), CancelBuilder::any());
        _ = self.enter(Wait::No);
    }
}

fn user_data(id: SocketId, group: u16) -> u64 {
    u64::from(group) << GROUP_SHIFT | u64::from(id.0)
}

fn timespec(time: Nanos) -> Timespec {
    Timespec::new().sec(time / SECOND).nsec((time % SECOND) as u32)
}

//! The mio driver: epoll for readiness, `recvmmsg` for batches, and a timerfd for deadlines.

use std::collections::VecDeque;
use std::io;
use std::os::fd::RawFd;
use std::time::Duration;

use arrayvec::ArrayVec;
use mio::unix::SourceFd;
use mio::{Events, Interest, Poll, Token};

use super::{LARGE_PAYLOAD, Wait};
use crate::kernel::clock::Reading;
use crate::kernel::control::{self, CONTROL_LEN, NAME_LEN};
use crate::kernel::{check, event::Alarm};
use crate::link::kernel::receive::Raw;
use crate::link::kernel::{Receiver, streams};
use crate::socket::Change;
use crate::{Io, Nanos, SocketId, SocketSpec, Worker};

const BATCH: usize = 32;
/// Batches in one poll, after which the timers get their turn.
const BATCHES_PER_POLL: usize = 8;
const WAKE: Token = Token(usize::MAX);
const ALARM: Token = Token(usize::MAX - 1);
const STREAMS: Token = Token(usize::MAX - 2);
const XDP_SOCKET: Token = Token(usize::MAX - 3);

pub(super) struct Epoll {
    poll: Poll,
    events: Events,
    alarm: Alarm,
    alarm_at: Option<Nanos>,
    /// Readiness is edge-triggered, so a socket stays here until a read has emptied it.
    readable: VecDeque<SocketId>,
    is_listed: Vec<bool>,
    buffers: Vec<u8>,
    clock: Reading,
}

impl Epoll {
    pub(super) fn new() -> io::Result<Self> {
        Ok(Self {
            poll: Poll::new()?,
            events: Events::with_capacity(256),
            alarm: Alarm::new()?,
            alarm_at: None,
            readable: VecDeque::new(),
            is_listed: Vec::new(),
            clock: Reading::take(),
            buffers: vec![0; BATCH * (NAME_LEN + CONTROL_LEN + LARGE_PAYLOAD)],
        })
    }

    pub(super) fn start(&mut self, io: &mut Io) -> io::Result<()> {
        self.watch(self.alarm.fd(), ALARM)?;
        if let Some(streams) = io.link.streams() {
            self.watch(streams.fd(), STREAMS)?;
        }
        if let Some(link) = io.link.as_xdp() {
            for fd in link.descriptors() {
                self.watch(fd, XDP_SOCKET)?;
            }
        }
        self.watch(io.waker.0.fd(), WAKE)
    }

    pub(super) fn poll(&mut self, io: &mut Io, worker: &mut impl Worker, wait: Wait) -> io::Result<()> {
        self.apply_changes(io)?;
        let wait = if self.readable.is_empty() { wait } else { Wait::No };
        if let Wait::Until(deadline) = wait
            && self.alarm_at != Some(deadline)
        {
            self.alarm_at = Some(deadline);
            self.alarm.set(deadline)?;
        }
        match self.poll.poll(&mut self.events, (wait == Wait::No).then_some(Duration::ZERO)) {
            Err(error) if error.kind() == io::ErrorKind::Interrupted => return Ok(()),
            result => result?,
        }
        for event in &self.events {
            match event.token() {
                ALARM => self.alarm_at = None,
                STREAMS => streams::poll(io),
                // The worker loop reads the rings after every poll.
                XDP_SOCKET => {}
                WAKE => {
                    io.waker.0.clear();
                    worker.on_wake(io);
                }
                Token(index) if !self.is_listed[index] => {
                    self.is_listed[index] = true;
                    self.readable.push_back(SocketId(index as u32));
                }
                Token(_) => {}
            }
        }
        for _ in 0..self.readable.len().max(BATCHES_PER_POLL) {
            let Some(id) = self.readable.pop_front() else { break };
            let may_have_more = self.read_batch(io, worker, id) == BATCH;
            if may_have_more {
                self.readable.push_back(id);
            } else {
                self.is_listed[id.index()] = false;
            }
        }
        Ok(())
    }

    fn apply_changes(&mut self, io: &mut Io) -> io::Result<()> {
        while let Some(change) = io.sockets.changes.pop_front() {
            match change {
                Change::Opened(id) => {
                    let index = id.index();
                    self.is_listed.resize(self.is_listed.len().max(index + 1), false);
                    self.readable.reserve(self.is_listed.len() - self.readable.len());
                    if let Some(socket) = Receiver::of(&io.sockets, id) {
                        self.watch(socket.fd, Token(index))?;
                    }
                }
                // Closing the descriptor takes it out of the epoll set.
                Change::Closed(id) => io.sockets.release(id),
            }
        }
        Ok(())
    }

    fn watch(&self, fd: RawFd, token: Token) -> io::Result<()> {
        self.poll.registry().register(&mut SourceFd(&fd), token, Interest::READABLE)
    }

    /// Returns how many datagrams there were.
    fn read_batch(&mut self, io: &mut Io, worker: &mut impl Worker, id: SocketId) -> usize {
        let Some(socket) = Receiver::of(&io.sockets, id) else { return 0 };
        let payload_len = if socket.large { LARGE_PAYLOAD } else { SocketSpec::USUAL_PAYLOAD };
        let stride = NAME_LEN + CONTROL_LEN + payload_len;
        let mut vectors = [libc::iovec { iov_base: std::ptr::null_mut(), iov_len: payload_len }; BATCH];
        let mut headers: ArrayVec<libc::mmsghdr, BATCH> = ArrayVec::new();
        for (buffer, vector) in self.buffers.chunks_exact_mut(stride).zip(&mut vectors) {
            let start = buffer.as_mut_ptr();
            vector.iov_base = start.wrapping_add(NAME_LEN + CONTROL_LEN).cast();
            let mut header = control::empty_header();
            header.msg_name = start.cast();
            header.msg_namelen = NAME_LEN as _;
            header.msg_control = start.wrapping_add(NAME_LEN).cast();
            header.msg_controllen = CONTROL_LEN as _;
            header.msg_iov = vector;
            header.msg_iovlen = 1;
            headers.push(libc::mmsghdr { msg_hdr: header, msg_len: 0 });
        }
        // SAFETY: each header points to its own part of `buffers` and `vectors`, which outlive the call.
        let result =
            unsafe { libc::recvmmsg(socket.fd, headers.as_mut_ptr(), headers.len() as _, 0, std::ptr::null_mut()) };
        let count = check(result).unwrap_or(0) as usize;
        let clock = self.clock.renew();
        for (header, buffer) in headers.iter().zip(self.buffers.chunks_exact(stride)).take(count) {
            let (name, rest) = buffer.split_at(NAME_LEN);
            let (control, payload) = rest.split_at(CONTROL_LEN);
            let raw = Raw {
                name,
                control: &control[..header.msg_hdr.msg_controllen as _],
                payload: &payload[..header.msg_len as usize],
                truncated: header.msg_hdr.msg_flags & libc::MSG_TRUNC != 0,
            };
            raw.deliver(id, clock, io, worker);
        }
        count
    }
}

//! An AF_XDP socket on one queue of an interface, as a half that receives and a half that sends.
//!
//! The halves share one block of frames. Each frame belongs to one half, and at any time either to it or to the kernel.

use std::io;
use std::os::fd::{AsFd, AsRawFd, RawFd};
use std::sync::Arc;
use std::time::{Duration, Instant};

use libc::{SOL_XDP, xdp_desc};
use socket2::{Domain, Socket, Type};

use super::ring::Ring;
use super::{Card, Refusal};
use crate::kernel::check;
use crate::kernel::mapping::Mapping;
use crate::kernel::socket::{get_option, set_option};

pub(crate) const FRAME_LEN: usize = 2048;
const SEND_FRAMES: u32 = 2048;
/// The kernel frees a queue some time after its last socket has closed, such as that of the run before this one.
const LONGEST_RELEASE: Duration = Duration::from_secs(3);

/// What the halves share.
#[derive(Debug)]
pub(crate) struct XdpSocket {
    socket: Socket,
    frames: Mapping,
    pub(crate) is_zero_copy: bool,
}

/// The halves that were asked for.
pub(super) struct Halves {
    pub(super) socket: Arc<XdpSocket>,
    pub(super) receiver: Option<Receiver>,
    pub(super) sender: Option<Sender>,
}

/// Which halves a socket is to have.
#[derive(Clone, Copy)]
pub(super) struct Shape {
    /// A power of two, or zero for a socket that only sends.
    pub(super) receive_frames: u32,
    pub(super) sends: bool,
}

impl XdpSocket {
    /// The kernel picks zero-copy where the driver has it.
    pub(super) fn open(card: &Card, queue: usize, shape: Shape) -> Result<Halves, Refusal> {
        Self::try_open(card, queue as u32, shape).map_err(|error| match error.raw_os_error() {
            Some(libc::EBUSY) => Refusal::new(
                format!("another AF_XDP socket has queue {queue} of {}", card.name),
                "stop the program that has it, or use another interface",
            ),
            _ => Refusal::of_step(&format!("open an AF_XDP socket on queue {queue} of {}", card.name), &error),
        })
    }

    fn try_open(card: &Card, queue: u32, shape: Shape) -> io::Result<Halves> {
        let receive_frames = shape.receive_frames;
        let send_frames = if shape.sends { SEND_FRAMES } else { 0 };
        let socket = Socket::new(Domain::from(libc::AF_XDP), Type::from(libc::SOCK_RAW), None)?;
        let frames = register_frames(&socket, receive_frames + send_frames)?;
        // The kernel demands both rings of the frames, also where one is not used.
        set_option(&socket, SOL_XDP, libc::XDP_UMEM_FILL_RING, &receive_frames.max(1))?;
        set_option(&socket, SOL_XDP, libc::XDP_UMEM_COMPLETION_RING, &send_frames.max(1))?;
        if receive_frames > 0 {
            set_option(&socket, SOL_XDP, libc::XDP_RX_RING, &receive_frames)?;
        }
        if shape.sends {
            set_option(&socket, SOL_XDP, libc::XDP_TX_RING, &send_frames)?;
            // In copy mode, the frames that the card has yet to send count against this buffer.
            let room = 2 * SEND_FRAMES * FRAME_LEN as u32;
            set_option(&socket, libc::SOL_SOCKET, libc::SO_SNDBUFFORCE, &room)?;
        }
        // SAFETY: the struct holds only integers.
        let offsets: libc::xdp_mmap_offsets = unsafe { get_option(&socket, SOL_XDP, libc::XDP_MMAP_OFFSETS) }?;
        bind(&socket, card.index, queue)?;
        // SAFETY: as above.
        let options: libc::xdp_options = unsafe { get_option(&socket, SOL_XDP, libc::XDP_OPTIONS) }?;
        let is_zero_copy = options.flags & libc::XDP_OPTIONS_ZEROCOPY != 0;

        let socket = Arc::new(Self { socket, frames, is_zero_copy });
        let mut halves = Halves { socket: socket.clone(), receiver: None, sender: None };
        if receive_frames > 0 {
            halves.receiver = Some(Receiver::new(socket.clone(), &offsets, receive_frames)?);
        }
        if shape.sends {
            halves.sender = Some(Sender::new(socket, &offsets, receive_frames)?);
        }
        Ok(halves)
    }

    pub(crate) fn fd(&self) -> RawFd {
        self.socket.as_raw_fd()
    }

    /// Packets that the XDP program gave to this socket, and for which it had no room.
    pub(super) fn drops(&self) -> u64 {
        // SAFETY: the struct holds only integers.
        let statistics = unsafe { get_option::<libc::xdp_statistics>(&self.socket, SOL_XDP, libc::XDP_STATISTICS) };
        let Ok(statistics) = statistics else { return 0 };
        // With zero-copy, a packet that finds no free frame is dropped by the card, which counts it.
        statistics.rx_dropped + statistics.rx_ring_full
    }
}

fn register_frames(socket: &Socket, count: u32) -> io::Result<Mapping> {
    let len = count as usize * FRAME_LEN;
    let frames = Mapping::anonymous(len)?;
    // The kernel fills and pins them all below, so no worker stalls for one.
    frames.prefer_huge_pages();
    // SAFETY: the struct holds only integers.
    let mut registration: libc::xdp_umem_reg = unsafe { std::mem::zeroed() };
    registration.addr = frames.at(0, len) as u64;
    registration.len = len as u64;
    registration.chunk_size = FRAME_LEN as u32;
    set_option(socket, SOL_XDP, libc::XDP_UMEM_REG, &registration)?;
    Ok(frames)
}

fn bind(socket: &Socket, interface: u32, queue: u32) -> io::Result<()> {
    let address = libc::sockaddr_xdp {
        sxdp_family: libc::AF_XDP as u16,
        sxdp_flags: libc::XDP_USE_NEED_WAKEUP,
        sxdp_ifindex: interface,
        sxdp_queue_id: queue,
        sxdp_shared_umem_fd: 0,
    };
    let deadline = Instant::now() + LONGEST_RELEASE;
    loop {
        let length = size_of_val(&address) as libc::socklen_t;
        // SAFETY: the kernel reads `length` bytes of `address`.
        match check(unsafe { libc::bind(socket.as_raw_fd(), (&raw const address).cast(), length) }) {
            Err(error) if error.raw_os_error() == Some(libc::EBUSY) && Instant::now() < deadline => {
                std::thread::sleep(Duration::from_millis(10));
            }
            result => return result.map(drop),
        }
    }
}

/// The half that receives.
pub(crate) struct Receiver {
    pub(crate) socket: Arc<XdpSocket>,
    received: Ring<xdp_desc>,
    fill: Ring<u64>,
}

impl Receiver {
    /// It has the first `frames` frames.
    fn new(socket: Arc<XdpSocket>, offsets: &libc::xdp_mmap_offsets, frames: u32) -> io::Result<Self> {
        let fd = socket.socket.as_fd();
        let received = Ring::map(fd, libc::XDP_PGOFF_RX_RING as u64, offsets.rx, frames)?;
        let mut fill = Ring::map(fd, libc::XDP_UMEM_PGOFF_FILL_RING, offsets.fr, frames)?;
        for frame in 0..u64::from(frames) {
            fill.push(frame * FRAME_LEN as u64);
        }
        let receiver = Self { socket, received, fill };
        receiver.refill();
        Ok(receiver)
    }

    #[inline]
    pub(crate) fn has_frames(&self) -> bool {
        self.received.waiting() > 0
    }

    /// Gives `on_frame` at most so many frames.
    #[inline]
    pub(crate) fn receive(&mut self, most: u32, mut on_frame: impl FnMut(&[u8])) {
        let count = self.received.waiting().min(most);
        if count == 0 {
            return;
        }
        for _ in 0..count {
            let frame = self.received.pop();
            let len = frame.len as usize;
            let start = self.socket.frames.at(frame.addr as usize, len);
            // SAFETY: the bytes are mapped, and the frame is ours until the fill ring is published.
            on_frame(unsafe { std::slice::from_raw_parts(start, len) });
            self.fill.push(frame.addr - frame.addr % FRAME_LEN as u64);
        }
        self.received.release();
        self.refill();
    }

    fn refill(&self) {
        self.fill.publish();
        if self.socket.is_zero_copy && self.fill.needs_wakeup() {
            // It reads nothing, and only wakes the driver.
            _ = self.socket.socket.recv_with_flags(&mut [], libc::MSG_DONTWAIT);
        }
    }
}

/// The half that sends.
pub(crate) struct Sender {
    socket: Arc<XdpSocket>,
    to_send: Ring<xdp_desc>,
    completed: Ring<u64>,
    /// A stack, so that the frames in use stay in the cache.
    free: Vec<u64>,
}

impl Sender {
    /// It has the frames from `first_frame` on.
    fn new(socket: Arc<XdpSocket>, offsets: &libc::xdp_mmap_offsets, first_frame: u32) -> io::Result<Self> {
        let fd = socket.socket.as_fd();
        let to_send = Ring::map(fd, libc::XDP_PGOFF_TX_RING as u64, offsets.tx, SEND_FRAMES)?;
        let completed = Ring::map(fd, libc::XDP_UMEM_PGOFF_COMPLETION_RING, offsets.cr, SEND_FRAMES)?;
        let frames = first_frame..first_frame + SEND_FRAMES;
        let free = frames.map(|frame| u64::from(frame) * FRAME_LEN as u64).collect();
        Ok(Self { socket, to_send, completed, free })
    }

    /// Has `write` fill a frame and return its length. False if the card has all frames, and does not keep up.
    #[inline]
    pub(crate) fn push(&mut self, write: impl FnOnce(&mut [u8]) -> usize) -> bool {
        if self.free.is_empty() {
            self.flush();
        }
        let Some(address) = self.free.pop() else { return false };
        let start = self.socket.frames.at(address as usize, FRAME_LEN);
        // SAFETY: the frame is mapped, and as it was free, neither the kernel nor the other half has it.
        let len = write(unsafe { std::slice::from_raw_parts_mut(start, FRAME_LEN) });
        self.to_send.push(xdp_desc { addr: address, len: len as u32, options: 0 });
        true
    }

    /// Whether frames are waiting that only another `flush` will send.
    #[inline]
    pub(crate) fn has_backlog(&self) -> bool {
        self.to_send.untaken() > 0 && self.to_send.needs_wakeup()
    }

    /// Has the kernel send what was pushed.
    pub(crate) fn flush(&mut self) {
        self.to_send.publish();
        // In copy mode, one call sends about 32 frames.
        while self.has_backlog() {
            let before = self.to_send.untaken();
            // A frame that the driver drops fails with EBUSY, and counts among the interface's drops.
            _ = self.socket.socket.send_with_flags(&[], libc::MSG_DONTWAIT);
            if self.socket.is_zero_copy || self.to_send.untaken() == before {
                break;
            }
        }
        for _ in 0..self.completed.waiting() {
            self.free.push(self.completed.pop());
        }
        self.completed.release();
    }
}

//! Batched sends. Both drivers use `sendmmsg`: it costs less than a send through the ring, and it fails at once.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::os::fd::RawFd;

use arrayvec::ArrayVec;

use super::Descriptors;
use crate::Stats;
use crate::kernel::check;
use crate::kernel::control::{self, NAME_LEN, Outgoing};
use crate::link::Handle;
use crate::outbox::{BATCH, Outbox, Run};
use crate::socket::Sockets;

/// The descriptor to send on.
#[derive(Clone, Copy)]
struct Via {
    fd: RawFd,
    /// The address that it is connected to.
    peer: Option<SocketAddr>,
    /// The source address, where the descriptor is not bound to it.
    source: Option<IpAddr>,
}

impl Via {
    #[inline]
    fn of(descriptors: &mut Descriptors, local: SocketAddr, peer: Option<SocketAddr>) -> Self {
        let Some(fd) = descriptors.spare.in_use() else {
            return Self { fd: descriptors.for_sending(), peer, source: None };
        };
        let ip = local.ip();
        let source = if ip.is_unspecified() || ip.is_multicast() { None } else { Some(ip) };
        Self { fd, peer: None, source }
    }
}

pub(super) fn send(outbox: &mut Outbox, sockets: &mut Sockets, stats: &mut Stats) {
    for mut runs in outbox.runs.chunk_by(|a, b| a.envelope.socket == b.envelope.socket) {
        let Some(socket) = sockets.get_mut(runs[0].envelope.socket) else { continue };
        let Handle::Kernel(descriptors) = &mut socket.handle else { continue };
        let mut via = Via::of(descriptors, socket.local, socket.peer);
        let failures_before = stats.send_failures;
        // A new spare that does not help is not replaced in its turn.
        let mut may_renew = true;
        while let [first, rest @ ..] = runs {
            match send_runs(via, runs, &outbox.arena, stats) {
                Ok(done) => {
                    runs = &runs[done..];
                    may_renew = true;
                }
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                // This is the news about an earlier datagram, and reporting it has cleared it.
                Err(error) if error.kind() == io::ErrorKind::ConnectionRefused => stats.refusals += 1,
                Err(error) if error.kind() == io::ErrorKind::WouldBlock && may_renew => {
                    stats.full_send_buffers += 1;
                    descriptors.spare.renew(&descriptors.receiver, socket.local.port());
                    via = Via::of(descriptors, socket.local, socket.peer);
                    may_renew = false;
                }
                Err(error) => {
                    if salvage(via, *first, &error, &outbox.arena, stats) {
                        outbox.segmentation = false;
                        stats.segmentation_refused = true;
                    }
                    runs = rest;
                }
            }
        }
        socket.send_failures += stats.send_failures - failures_before;
    }
}

/// Deals with a send that failed. Returns whether segmentation alone was the cause.
fn salvage(via: Via, run: Run, error: &io::Error, arena: &[u8], stats: &mut Stats) -> bool {
    let may_be_offload =
        run.count > 1 && matches!(error.raw_os_error(), Some(libc::EIO | libc::EINVAL | libc::EMSGSIZE));
    let mut sent = 0;
    if may_be_offload {
        for single in run.singles() {
            if send_runs(via, &[single], arena, stats).is_ok() {
                sent += 1;
            }
        }
    }
    if sent < run.count {
        stats.send_failures += (run.count - sent) as u64;
        stats.last_send_error = error.raw_os_error();
    }
    sent > 0
}

struct Parts {
    name: [u8; NAME_LEN],
    control: Outgoing,
    payload: libc::iovec,
}

/// Returns how many runs were sent, which is at least one.
fn send_runs(via: Via, runs: &[Run], arena: &[u8], stats: &mut Stats) -> io::Result<usize> {
    let mut parts: ArrayVec<Parts, BATCH> = ArrayVec::new();
    for run in runs {
        let bytes = run.bytes(arena);
        let payload = libc::iovec { iov_base: bytes.as_ptr().cast_mut().cast(), iov_len: bytes.len() };
        parts.push(Parts { name: [0; NAME_LEN], control: Outgoing::EMPTY, payload });
    }
    let mut headers: ArrayVec<libc::mmsghdr, BATCH> = ArrayVec::new();
    for (Run { envelope, len, count, .. }, parts) in runs.iter().zip(&mut parts) {
        if let Some(source) = envelope.source.or(via.source) {
            parts.control.source(source);
        }
        if envelope.dscp != 0 {
            parts.control.dscp(envelope.dscp, envelope.destination.is_ipv4());
        }
        if *count > 1 {
            parts.control.segment_len(*len as u16);
        }
        let mut header = control::empty_header();
        if via.peer != Some(envelope.destination) {
            header.msg_namelen = control::write_name(envelope.destination, &mut parts.name) as _;
            header.msg_name = parts.name.as_mut_ptr().cast();
        }
        header.msg_control = parts.control.bytes.as_mut_ptr().cast();
        header.msg_controllen = parts.control.len as _;
        header.msg_iov = &raw mut parts.payload;
        header.msg_iovlen = 1;
        headers.push(libc::mmsghdr { msg_hdr: header, msg_len: 0 });
    }
    // SAFETY: each header points into `parts` and `arena`, which outlive the call and do not move during it.
    let done = check(unsafe { libc::sendmmsg(via.fd, headers.as_mut_ptr(), headers.len() as _, 0) })? as usize;
    for run in &runs[..done] {
        stats.count_sent(run);
    }
    Ok(done)
}

//! Asks an interface's driver how many queues it is using.

use std::os::fd::AsRawFd;

use socket2::{Domain, Socket, Type};

const ETHTOOL_GCHANNELS: u32 = 0x3C;

/// The queues that are in use.
pub(crate) struct Channels {
    pub(crate) receive: usize,
    pub(crate) send: usize,
}

/// A driver that does not say has one of each.
pub(crate) fn channels(interface: &str) -> Channels {
    // `struct ethtool_channels`: the command, four limits, and four counts.
    let mut reply = [ETHTOOL_GCHANNELS, 0, 0, 0, 0, 0, 0, 0, 0];
    // SAFETY: the struct holds only integers and a pointer, for which zero is valid.
    let mut request: libc::ifreq = unsafe { std::mem::zeroed() };
    for (to, from) in request.ifr_name[..libc::IFNAMSIZ - 1].iter_mut().zip(interface.bytes()) {
        *to = from as libc::c_char;
    }
    request.ifr_ifru.ifru_data = reply.as_mut_ptr().cast();
    if let Ok(socket) = Socket::new(Domain::IPV4, Type::DGRAM, None) {
        // SAFETY: the name ends with a zero, and `reply` has the size that this command writes.
        unsafe { libc::ioctl(socket.as_raw_fd(), libc::SIOCETHTOOL as _, &raw mut request) };
    }
    let [.., receive_only, send_only, _, combined] = reply.map(|count| count as usize);
    Channels { receive: (receive_only + combined).max(1), send: (send_only + combined).max(1) }
}

//! Opens TCP sockets, none of which blocks.

use std::io;
use std::net::{IpAddr, SocketAddr};

use socket2::{Domain, Socket, Type};

use super::socket::{set_option, share};
use crate::SocketSpec;
use crate::socket::Steering;

/// The kernel caps it at `net.core.somaxconn`.
const BACKLOG: i32 = 65_535;

fn open(address: SocketAddr) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM.nonblocking(), None)?;
    socket.set_tcp_nodelay(true)?;
    if address.is_ipv6() {
        socket.set_only_v6(true)?;
        socket.set_freebind_v6(true)?;
    }
    Ok(socket)
}

/// `position` is the worker's among those that share the port.
pub(crate) fn listen(spec: &SocketSpec, steering: Steering, position: usize) -> io::Result<Socket> {
    let socket = open(spec.address)?;
    socket.set_reuse_address(true)?;
    socket.set_reuse_port(steering.workers > 1)?;
    socket.bind_device(spec.device.as_ref().map(String::as_bytes))?;
    socket.bind(&spec.address.into())?;
    socket.listen(BACKLOG)?;
    if steering.workers > 1 {
        share(&socket, steering, position + 1)?;
    }
    Ok(socket)
}

/// With our address and the peer's.
pub(crate) fn accept(listener: &Socket) -> io::Result<(Socket, IpAddr, SocketAddr)> {
    let (socket, peer) = listener.accept4(libc::SOCK_NONBLOCK | libc::SOCK_CLOEXEC)?;
    let local = socket.local_addr()?.as_socket().ok_or(io::ErrorKind::AddrNotAvailable)?;
    let peer = peer.as_socket().ok_or(io::ErrorKind::AddrNotAvailable)?;
    Ok((socket, local.ip(), peer))
}

pub(crate) fn connect(from: IpAddr, to: SocketAddr, dscp: u8) -> io::Result<Socket> {
    let socket = open(to)?;
    let class = u32::from(dscp) << 2;
    if to.is_ipv4() {
        socket.set_tos_v4(class)?;
    } else {
        socket.set_tclass_v6(class)?;
    }
    // The port is then chosen at the connect, and need only be free towards this peer. The option serves IPv6 too.
    set_option(&socket, libc::IPPROTO_IP, libc::IP_BIND_ADDRESS_NO_PORT, &1)?;
    socket.bind(&SocketAddr::new(from, 0).into())?;
    match socket.connect(&to.into()) {
        Err(error) if error.raw_os_error() != Some(libc::EINPROGRESS) => Err(error),
        _ => Ok(socket),
    }
}

//! Opens UDP sockets and sets their options.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::os::fd::AsRawFd;

use libc::c_int;
use socket2::{Domain, InterfaceIndexOrAddress, Socket, Type};

use super::check;
use crate::SocketSpec;
use crate::socket::Steering;

/// The most that the header holds. Some protocols demand it, and none that we carry minds it.
const HOP_LIMIT: u32 = 255;
/// Groups from the ranges for documentation (RFC 6676). A socket that is bound to one, and has not joined it, gets nothing.
const UNUSED_GROUP_V4: Ipv4Addr = Ipv4Addr::new(233, 252, 0, 1);
const UNUSED_GROUP_V6: Ipv6Addr = Ipv6Addr::new(0xFF0E, 0, 0, 0, 0, 0xDB8, 0, 1);
/// The larger it is, the less often a spare sender must be replaced. The kernel may grant less.
const SPARE_BUFFER: usize = 8 << 20;

pub(crate) fn bind(spec: &SocketSpec, join_port: bool) -> io::Result<(Socket, SocketAddr)> {
    let socket = configured(spec)?;
    if join_port {
        socket.set_reuse_port(true)?;
    }
    let mut address = spec.address;
    if let Some(interface) = spec.multicast_interface {
        use_multicast(&socket, &mut address, interface)?;
    }
    socket.bind(&address.into())?;
    if let Some(peer) = spec.peer {
        socket.connect(&peer.into())?;
    }
    let local = socket.local_addr()?.as_socket().ok_or(io::ErrorKind::AddrNotAvailable)?;
    Ok((socket, local))
}

/// A second socket on the receiver's port. It is connected to its own address, so no datagram from outside matches it.
pub(crate) fn bind_sender(spec: &SocketSpec, receiver: &Socket, local: SocketAddr) -> io::Result<Socket> {
    let sender = configured(spec)?;
    sender.set_reuse_address(true)?;
    receiver.set_reuse_address(true)?;
    let bound = sender.bind(&local.into()).and_then(|()| sender.connect(&local.into()));
    // From here on the port is again closed to other programs.
    receiver.set_reuse_address(false)?;
    bound.map(|()| sender)
}

/// A socket that sends from the receiver's port with a send buffer of its own. Each send must name its source address.
///
/// It is opened while traffic flows. On the receiver's own address it would take datagrams until it was connected.
pub(crate) fn bind_spare_sender(spec: &SocketSpec, receiver: &Socket, port: u16) -> io::Result<Socket> {
    let spare = configured(spec)?;
    spare.set_send_buffer_size(SPARE_BUFFER)?;
    if let Some(interface) = spec.multicast_interface {
        send_multicast_on(&spare, spec.address.is_ipv4(), interface)?;
    }
    // Sockets on other addresses may have the same port, and spare senders too.
    spare.set_reuse_address(true)?;
    let group: IpAddr = if spec.address.is_ipv4() { UNUSED_GROUP_V4.into() } else { UNUSED_GROUP_V6.into() };
    let address = SocketAddr::new(group, port).into();
    if !spec.address.ip().is_unspecified() {
        spare.bind(&address)?;
        return Ok(spare);
    }
    // The receiver has the port on every address, and so have the other workers that share it.
    spare.set_reuse_port(receiver.reuse_port()?)?;
    let was_reusable = receiver.reuse_address()?;
    receiver.set_reuse_address(true)?;
    let bound = spare.bind(&address);
    receiver.set_reuse_address(was_reusable)?;
    bound.map(|()| spare)
}

fn send_multicast_on(socket: &Socket, is_ipv4: bool, interface: u32) -> io::Result<()> {
    if is_ipv4 {
        socket.set_multicast_ttl_v4(HOP_LIMIT)?;
        let any = libc::in_addr { s_addr: 0 };
        let choice = libc::ip_mreqn { imr_multiaddr: any, imr_address: any, imr_ifindex: interface as c_int };
        set_option(socket, libc::IPPROTO_IP, libc::IP_MULTICAST_IF, &choice)
    } else {
        socket.set_multicast_hops_v6(HOP_LIMIT)?;
        socket.set_multicast_if_v6(interface)
    }
}

/// A socket for each group, bound to the group's address, gets each datagram once and never meets the kernel's limit
/// of 20 groups on a socket.
fn use_multicast(socket: &Socket, address: &mut SocketAddr, interface: u32) -> io::Result<()> {
    // Groups share their ports with each other, with our unicast sockets and with other programs.
    socket.set_reuse_address(address.port() != 0)?;
    if let SocketAddr::V6(address) = address
        && address.ip().is_multicast()
    {
        address.set_scope_id(interface);
    }
    send_multicast_on(socket, address.is_ipv4(), interface)?;
    match address.ip() {
        IpAddr::V4(group) if group.is_multicast() => {
            socket.join_multicast_v4_n(&group, &InterfaceIndexOrAddress::Index(interface))
        }
        IpAddr::V6(group) if group.is_multicast() => socket.join_multicast_v6(&group, interface),
        _ => Ok(()),
    }
}

/// The index of the network interface with this name.
pub fn interface_index(name: &str) -> io::Result<u32> {
    let name = std::ffi::CString::new(name)?;
    // SAFETY: `name` is a C string that outlives the call.
    match unsafe { libc::if_nametoindex(name.as_ptr()) } {
        0 => Err(io::Error::last_os_error()),
        index => Ok(index),
    }
}

fn configured(spec: &SocketSpec) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(spec.address), Type::DGRAM.nonblocking(), None)?;
    let report_destination = c_int::from(spec.address.ip().is_unspecified());
    if spec.address.is_ipv4() {
        socket.set_ttl_v4(HOP_LIMIT)?;
        // Or a socket on the unspecified address would get the groups that any other socket has joined.
        socket.set_multicast_all_v4(false)?;
        socket.set_recv_tos_v4(spec.reports_dscp)?;
        set_option(&socket, libc::IPPROTO_IP, libc::IP_PKTINFO, &report_destination)?;
        if spec.never_fragments {
            set_option(&socket, libc::IPPROTO_IP, libc::IP_MTU_DISCOVER, &libc::IP_PMTUDISC_DO)?;
        }
    } else {
        socket.set_only_v6(true)?;
        socket.set_unicast_hops_v6(HOP_LIMIT)?;
        socket.set_multicast_all_v6(false)?;
        socket.set_recv_tclass_v6(spec.reports_dscp)?;
        socket.set_freebind_v6(spec.free_bind)?;
        set_option(&socket, libc::IPPROTO_IPV6, libc::IPV6_RECVPKTINFO, &report_destination)?;
    }
    if let Some(device) = &spec.device {
        socket.bind_device(Some(device.as_bytes()))?;
    }
    if spec.timestamps {
        set_option(&socket, libc::SOL_SOCKET, libc::SO_TIMESTAMPNS, &1)?;
    }
    if let Some(bytes) = spec.buffer_bytes {
        socket.set_recv_buffer_size(bytes)?;
        socket.set_send_buffer_size(bytes)?;
    }
    Ok(socket)
}

/// Lets later sockets join the first one's port. The last to join attaches the filter that picks among them.
pub(crate) fn share(socket: &Socket, steering: Steering, position: usize) -> io::Result<()> {
    use libc::{BPF_A, BPF_ABS, BPF_ALU, BPF_K, BPF_LD, BPF_MOD, BPF_RET, BPF_SUB, BPF_W};
    socket.set_reuse_port(true)?;
    if position + 1 < steering.workers as usize {
        return Ok(());
    }
    let destination_low_word = if steering.first.is_ipv4() { 16 } else { 36 };
    let step = |code: u32, k: u32| libc::sock_filter { code: code as u16, jt: 0, jf: 0, k };
    let mut filter = [
        step(BPF_LD | BPF_W | BPF_ABS, (libc::SKF_NET_OFF + destination_low_word) as u32),
        step(BPF_ALU | BPF_SUB | BPF_K, Steering::low_bits(steering.first)),
        step(BPF_ALU | BPF_MOD | BPF_K, steering.workers),
        step(BPF_RET | BPF_A, 0),
    ];
    let program = libc::sock_fprog { len: filter.len() as u16, filter: filter.as_mut_ptr() };
    set_option(socket, libc::SOL_SOCKET, libc::SO_ATTACH_REUSEPORT_CBPF, &program)
}

/// A kernel that lacks the option would ignore the control message, and send one long datagram.
pub(crate) fn can_segment(socket: &Socket) -> bool {
    set_option(socket, libc::SOL_UDP, libc::UDP_SEGMENT, &0).is_ok()
}

/// False before Linux 5.0, where datagrams then come one by one.
pub(crate) fn coalesce(socket: &Socket) -> bool {
    set_option(socket, libc::SOL_UDP, libc::UDP_GRO, &1).is_ok()
}

pub(crate) fn drops(socket: &Socket) -> u64 {
    const DROPS: usize = libc::SK_MEMINFO_DROPS as usize;
    // SAFETY: the option is an array of integers.
    let memory = unsafe { get_option::<[u32; DROPS + 1]>(socket, libc::SOL_SOCKET, libc::SO_MEMINFO) };
    memory.map_or(0, |memory| memory[DROPS].into())
}

/// A non-blocking socket that gets the kernel's messages to these groups of rtnetlink(7).
pub(crate) fn subscribe_to_routing(groups: &[u32]) -> io::Result<Socket> {
    let protocol = Some(libc::NETLINK_ROUTE.into());
    let socket = Socket::new(Domain::from(libc::AF_NETLINK), Type::DGRAM.nonblocking(), protocol)?;
    // SAFETY: the struct holds only integers.
    let mut address: libc::sockaddr_nl = unsafe { std::mem::zeroed() };
    address.nl_family = libc::AF_NETLINK as u16;
    for group in groups {
        address.nl_groups |= 1 << (group - 1);
    }
    let length = size_of_val(&address) as libc::socklen_t;
    // SAFETY: the kernel reads `length` bytes of `address`.
    check(unsafe { libc::bind(socket.as_raw_fd(), (&raw const address).cast(), length) })?;
    Ok(socket)
}

/// What an older kernel does not fill in is zero.
///
/// # Safety
/// Any bits must be a valid `T`.
pub(crate) unsafe fn get_option<T>(socket: &Socket, level: c_int, name: c_int) -> io::Result<T> {
    // SAFETY: the caller's promise covers zeros.
    let mut value: T = unsafe { std::mem::zeroed() };
    let mut length = size_of::<T>() as libc::socklen_t;
    // SAFETY: the kernel writes at most `length` bytes to `value`.
    check(unsafe { libc::getsockopt(socket.as_raw_fd(), level, name, (&raw mut value).cast(), &mut length) })?;
    Ok(value)
}

pub(crate) fn set_option<T>(socket: &Socket, level: c_int, name: c_int, value: &T) -> io::Result<()> {
    let length = size_of::<T>() as libc::socklen_t;
    // SAFETY: the kernel reads `length` bytes of `value`, and checks any pointer that it finds there.
    check(unsafe { libc::setsockopt(socket.as_raw_fd(), level, name, std::ptr::from_ref(value).cast(), length) })
        .map(drop)
}

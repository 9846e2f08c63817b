//! The DSCP of forwarded packets, as the kernel reports it to their receiver.

use std::io::IoSliceMut;
use std::net::ToSocketAddrs;
use std::os::fd::AsRawFd;

use nix::errno::Errno;
use nix::sys::socket::{ControlMessageOwned, MsgFlags, recvmsg, setsockopt, sockopt};

use crate::*;

/// Sends voice with DSCP 10, then 48, then 0, and returns the DSCP with which each packet arrives.
pub fn after_the_relay(talker: &UdpSocket, relay: impl ToSocketAddrs, listener: &UdpSocket) -> [u8; 3] {
    setsockopt(listener, sockopt::IpRecvTos, &true).unwrap();
    [10, 48, 0].map(|dscp: i32| {
        setsockopt(talker, sockopt::Ipv4Tos, &(dscp << 2)).unwrap();
        talker.send_to(b"voice with a DSCP", &relay).unwrap();
        receive_dscp(listener)
    })
}

fn receive_dscp(socket: &UdpSocket) -> u8 {
    let mut payload = [0; 100];
    let mut buffers = [IoSliceMut::new(&mut payload)];
    let mut control = nix::cmsg_space!(i32);
    loop {
        let message = match recvmsg::<()>(socket.as_raw_fd(), &mut buffers, Some(&mut control), MsgFlags::empty()) {
            Err(Errno::EINTR) => continue,
            result => result.unwrap(),
        };
        match message.cmsgs().unwrap().next() {
            Some(ControlMessageOwned::Ipv4Tos(tos)) => return tos >> 2,
            other => panic!("expected the TOS, and got {other:?}"),
        }
    }
}

#[test]
pub fn a_packet_of_an_ng_call_keeps_a_higher_dscp_only_if_that_is_trusted() {
    for (trust_dscp, expected) in [(false, [34, 34, 34]), (true, [34, 48, 34])] {
        let (_relay, controller) = start(|config| config.trust_dscp = trust_dscp);
        let caller = Ue::new();
        let callee = Ue::new();
        let [for_caller, _] = controller.connect("call", &caller, &callee, &[("TOS", "!i136e")]);
        assert_eq!(after_the_relay(&caller.0[0], for_caller[0], &callee.0[0]), expected, "trust_dscp = {trust_dscp}");
    }
}

//! Where a test's relay and UEs are: on loopback, or with the relay on XDP across a veth pair.

use std::cell::RefCell;
use std::net::IpAddr;
use std::process::Command;

use mcptt_netio::host::{PrivateLink, Visit};
use mcptt_relay::Shards;

use crate::*;

/// The link of one relay. The test's thread is at the UEs' end of the latest.
struct Linked {
    _visit: Visit,
    link: PrivateLink,
    relay: Shards,
}

thread_local! {
    /// `None` on loopback.
    static LINKS: RefCell<Option<Vec<Linked>>> = const { RefCell::new(None) };
}

/// Runs a test with each of its relays on XDP. Returns the packets that they forwarded in the kernel, and those that
/// they sent through AF_XDP.
pub fn on_xdp(test: impl FnOnce()) -> [u64; 2] {
    LINKS.set(Some(Vec::new()));
    test();
    let mut counts = [0, 0];
    for Linked { relay, .. } in LINKS.take().unwrap().into_iter().rev() {
        counts[0] += relay.counters().packets_forwarded_in_kernel;
        counts[1] += relay.counters().packets_sent_by_xdp;
    }
    counts
}

pub fn is_on_xdp() -> bool {
    LINKS.with_borrow(Option::is_some)
}

/// What stands for a loopback address of a UE.
pub fn ue_ip(loopback: &str) -> String {
    match loopback {
        _ if !is_on_xdp() => loopback.to_owned(),
        "::1" => PrivateLink::addresses(false)[0].to_string(),
        _ => loopback.replacen("127.", "10.", 1),
    }
}

/// The address of the relay's media ports, in a test on IPv4.
pub fn relay_ip() -> IpAddr {
    if is_on_xdp() { PrivateLink::addresses(true)[1] } else { [127, 0, 0, 1].into() }
}

pub fn start_relay(mut config: Config) -> Relay {
    if !is_on_xdp() {
        return Relay::start(&config).unwrap();
    }
    let ues = if config.interface.is_ipv4() { "10.0.0.0/8" } else { "fd00::/64" };
    let link = PrivateLink::new(ues.parse().unwrap(), 2).unwrap();
    let visit = link.generator.namespace.enter().unwrap();
    assert!(Command::new("ethtool").args(["-K", link.generator.interface, "gro", "on"]).status().unwrap().success());
    config.interface = link.target.address;
    config.listen_ng.set_ip(config.interface);
    if let Some(address) = &mut config.listen_sip {
        address.set_ip(config.interface);
    }
    config.allow_control = link.generator.address.to_string().parse().unwrap();
    config.xdp = Some(link.target.interface.to_owned());
    let relay = link.target.namespace.inside(|| Relay::start(&config)).unwrap().unwrap();
    let linked = Linked { _visit: visit, link, relay: relay.shards().clone() };
    LINKS.with_borrow_mut(|links| links.as_mut().unwrap().push(linked));
    relay
}

/// Runs `ip` on the latest relay's host.
pub fn ip_at_relay(arguments: &str) {
    let run = || Command::new("ip").args(arguments.split(' ')).status().unwrap();
    let status = LINKS.with_borrow(|links| links.as_ref().unwrap().last().unwrap().link.target.namespace.inside(run));
    assert!(status.unwrap().success(), "ip {arguments}");
}

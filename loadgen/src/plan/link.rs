//! Whether the UEs and a target on another host can reach each other, as far as this host can tell.

use std::net::IpAddr;

use ipnet::IpNet;
use mcptt_metrics::format;
use mcptt_netio::host::{Route, Topology};

use super::{HostCheck, Plan};
use crate::profile::XdpLink;

/// Stock Linux keeps 1,024 neighbours (`gc_thresh3`), and the target needs a few of those for other hosts.
const MOST_NEIGHBOURS: u64 = 1_000;

/// The UEs' addresses, and the first target that is on another host.
pub(crate) struct Link {
    /// The smallest prefix that holds every UE's address.
    prefix: IpNet,
    /// Of all shards, since they share the target.
    addresses: u64,
    target: IpAddr,
    route: Route,
    /// The UEs' addresses are part of the link's own network, so the target asks for each by ARP or neighbour discovery.
    is_on_link: bool,
    /// The host answers neighbour discovery only for an address that an interface has.
    are_assigned: bool,
}

impl Link {
    /// `None` if there is no such target, or no route to it.
    pub(crate) fn of(plan: &Plan, topology: &mut Topology) -> Option<Self> {
        let first = plan.ues.first_address;
        let last = plan.ues.address(plan.ues.count - 1);
        let (_, target) = plan.outside_addresses().find(|&(_, ip)| !topology.is_local(ip))?;
        let route = topology.route(None, target).ok()?;
        let on_link = || topology.addresses.iter().filter(|address| address.interface == route.interface);
        let is_assigned = |ip: IpAddr| on_link().any(|address| address.network.addr() == ip);
        Some(Self {
            prefix: plan.ues.prefix(),
            addresses: u64::from(plan.ues.address_count()) * u64::from(plan.shard.count),
            target,
            route,
            is_on_link: on_link().any(|address| address.network.contains(&last)),
            are_assigned: is_assigned(first) && is_assigned(last),
        })
    }

    /// What may keep the target from answering the UEs, unless it has a route that we cannot see.
    pub(crate) fn doubt(&self) -> Option<HostCheck> {
        if !self.is_on_link {
            return None;
        }
        let found = if self.target.is_ipv6() && !self.are_assigned {
            format!(
                "the UEs' addresses ({}) are in the link's own network, and this host answers no IPv6 neighbour \
                discovery for them",
                self.prefix
            )
        } else if self.addresses > MOST_NEIGHBOURS {
            format!(
                "the UEs' addresses are in the link's own network, so they take {} neighbour entries at the target, \
                and stock Linux has room for 1,024 (gc_thresh3)",
                format::count(self.addresses)
            )
        } else {
            return None;
        };
        Some(HostCheck { subject: "link", found, fix: Some(self.route_advice()) })
    }

    /// What to try when the target does not answer at all.
    pub(crate) fn advice_on_silence(&self, topology: &mut Topology) -> Option<String> {
        let next_hop = self.route.next_hop;
        if topology.silent_neighbours().is_ok_and(|silent| silent.contains(&next_hop)) {
            return Some(format!("Nothing on the link answers ARP or neighbour discovery for {next_hop}"));
        }
        if let Some(HostCheck { found, fix: Some(fix), .. }) = self.doubt() {
            return Some(format!("Also, {found}; {fix}"));
        }
        if self.is_on_link || self.are_assigned {
            return None;
        }
        Some(format!("If it is running, {}", self.route_advice()))
    }

    fn route_advice(&self) -> String {
        let advice = format!("give the target a route to {} through this host", self.prefix);
        match self.route.own_address {
            Some(own) if self.route.next_hop == self.target => {
                format!("{advice}, unless it has one: ip route add {} via {own}", self.prefix)
            }
            _ => format!("{advice}, unless it has one"),
        }
    }
}

/// The rows of `check` on the UEs' addresses and on the way to each target. There are none for a run on loopback.
pub(super) fn checks(plan: &Plan) -> Vec<HostCheck> {
    let first = plan.ues.first_address;
    let last = plan.ues.address(plan.ues.count - 1);
    let Ok(mut topology) = Topology::read() else { return Vec::new() };
    if first.is_loopback() || plan.has_private_link() {
        return Vec::new();
    }
    let prefix = plan.ues.prefix();
    let mut checks = Vec::new();
    if topology.is_local(first) && topology.is_local(last) {
        checks.push(HostCheck { subject: "addresses", found: format!("{first} to {last} are this host's"), fix: None });
    } else {
        let found = format!("{first} to {last} are not all this host's");
        checks.push(HostCheck {
            subject: "addresses",
            found,
            fix: Some(format!("ip route add local {prefix} dev lo")),
        });
    }
    if let Err(found) = check_routes(plan, &mut topology) {
        checks.push(HostCheck { subject: "route", found, fix: Some("add a route, or correct the address".to_owned()) });
    }
    checks.extend(Link::of(plan, &mut topology).and_then(|link| link.doubt()));
    checks.extend(xdp_doubt(plan, &mut topology));
    checks
}

/// Says so if the target is behind another interface than XDP's. That is no error, as a relay's media may take another
/// way than its control.
pub(crate) fn xdp_doubt(plan: &Plan, topology: &mut Topology) -> Option<HostCheck> {
    let Some(XdpLink::Named(named)) = &plan.xdp else { return None };
    let link = Link::of(plan, topology)?;
    let used = &topology.interface(link.route.interface)?.name;
    if used == named {
        return None;
    }
    Some(HostCheck {
        subject: "route",
        found: format!("the route to {} leads through {used} and not {named}, so its packets avoid XDP", link.target),
        fix: Some(format!("set ues.interface = {used:?}, unless the media takes {named}")),
    })
}

/// An error names the first target that the kernel would refuse to send to.
pub(crate) fn check_routes(plan: &Plan, topology: &mut Topology) -> Result<(), String> {
    let first = plan.ues.first_address;
    // Policy routing may pick the route by the source.
    let source = topology.is_local(first).then_some(first);
    for (key, ip) in plan.outside_addresses().filter(|(_, ip)| !ip.is_loopback()) {
        if let Err(error) = topology.route(source, ip) {
            return Err(format!("this host has no route to {ip}, which {key} names: {error}"));
        }
    }
    Ok(())
}

//! A run on the XDP backend: its private link, its AF_XDP sockets, and what the result says of them.

use mcptt_metrics::{Counter, Recorder, XdpSetup, format};
use mcptt_netio::Io;
use mcptt_netio::host::PrivateLink;
use mcptt_netio::xdp::{self, Addresses, Bypass, BypassSpec, Card, Refusal, Role};

use super::Error;
use super::collector::Collector;
use crate::plan::Plan;
use crate::profile::XdpLink;

/// The control sockets, and those that are opened and closed while a free port is sought.
const SPARE_SOCKETS: u64 = 1024;
/// A few packets go through the sockets while the next hop's address is not known.
const NOTABLE_BY_SOCKETS: f64 = 0.01;

/// `None` unless the run is on XDP, and names no interface.
pub(super) fn make_private_link(plan: &Plan) -> Result<Option<PrivateLink>, Error> {
    if !plan.has_private_link() {
        return Ok(None);
    }
    if plan.is_shard {
        return Err(Error::Setup("a shard on XDP needs ues.interface, since shards share no private link".to_owned()));
    }
    xdp::check_host(true).map_err(refused)?;
    let queues = plan.cores.len().max(plan.relay_cores.len());
    match PrivateLink::new(plan.ues.prefix(), queues) {
        Ok(link) => Ok(Some(link)),
        Err(error) => Err(Error::Setup(format!(
            "cannot make the private link: {error}; it needs a kernel with network namespaces and veth"
        ))),
    }
}

/// The workers' AF_XDP sockets.
pub(super) struct Xdp {
    pub(super) bypass: Bypass,
    card: Card,
}

impl Xdp {
    /// `None` on any other backend.
    pub(super) fn attach(plan: &Plan, link: Option<&PrivateLink>, ios: &mut [Io]) -> Result<Option<Self>, Error> {
        let interface = match (&plan.xdp, link) {
            (Some(XdpLink::Named(interface)), _) => interface.as_str(),
            (_, Some(link)) => link.generator.interface,
            _ => return Ok(None),
        };
        xdp::check_host(false).map_err(refused)?;
        let card = Card::find(interface, Role::Bypass { workers: ios.len() }).map_err(refused)?;
        let spec = BypassSpec {
            addresses: Addresses { first: plan.ues.first_address, count: plan.ues.address_count() },
            sockets: u32::try_from(plan.sockets_needed() + SPARE_SOCKETS).unwrap_or(u32::MAX),
            buffer_bytes: plan.tuning.socket_buffer,
        };
        let bypass = Bypass::attach(&card, &spec, ios).map_err(refused)?;
        Ok(Some(Self { bypass, card }))
    }

    pub(super) fn setup(&self, plan: &Plan) -> XdpSetup {
        let mut setup = XdpSetup::default();
        setup.interface.clone_from(&self.card.name);
        setup.mode = if self.bypass.is_zero_copy() { "zero-copy" } else { "copy" }.to_owned();
        setup.queues = self.card.queues;
        setup.veth = self.card.is_veth;
        setup.private = plan.has_private_link();
        setup
    }

    /// What is known before the run.
    pub(super) fn first_notes(&self, plan: &Plan) -> Vec<String> {
        let mut notes = Vec::new();
        if self.card.is_veth {
            notes.push(format!(
                "{} is a veth and not a network card, so the kernel's work at its other end runs on the sender's core \
                and counts as the sender's CPU time",
                self.card.name
            ));
        }
        if plan.has_private_link() && plan.sip.as_ref().is_some_and(|sip| sip.systems.len() > 1) {
            notes.push("an interface takes one XDP program, so the second system's relay uses sockets".to_owned());
        }
        notes
    }

    /// What is known after it.
    pub(super) fn last_notes(&self, totals: &Recorder, collector: &Collector) -> Vec<String> {
        let mut notes = Vec::new();
        let all = totals.get(Counter::PacketsSent) + totals.get(Counter::PacketsReceived);
        let by_xdp = totals.get(Counter::PacketsSentByXdp) + totals.get(Counter::PacketsReceivedByXdp);
        // A datagram from one of our UEs to another counts as sent and as received.
        let between_ues: u64 = collector.final_stats().map(|stats| 2 * stats.xdp_sent_to_own).sum();
        let by_sockets = all.saturating_sub(by_xdp + between_ues) as f64 / all.max(1) as f64;
        if by_xdp == 0 {
            notes.push(format!("no datagram went through AF_XDP on {}, so this run measured sockets", self.card.name));
        } else if by_sockets >= NOTABLE_BY_SOCKETS {
            notes.push(format!(
                "{} of the generator's datagrams went through sockets and not through AF_XDP, as do those that use \
                another interface than {}, wait for ARP or neighbour discovery, are multicast or need fragments",
                format::percent(by_sockets),
                self.card.name
            ));
        }
        let damaged: u64 = collector.final_stats().map(|stats| stats.xdp_damaged).sum();
        if damaged > 0 {
            notes.push(format!("{} datagrams had a wrong UDP checksum, and count as lost", format::count(damaged)));
        }
        let dropped = self.bypass.drops();
        if dropped > 0 {
            notes.push(format!(
                "{} of own_drops were in the AF_XDP receive rings: raise tuning.socket_buffer, or add workers",
                format::count(dropped)
            ));
        }
        notes
    }
}

fn refused(refusal: Refusal) -> Error {
    Error::Setup(refusal.to_string())
}

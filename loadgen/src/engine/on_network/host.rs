//! What the SIP agent asks of the worker, and the names of its UEs.

use std::net::{IpAddr, SocketAddr};

use mcptt_calls::User;
use mcptt_calls::client::Identity;
use mcptt_calls::sip::{Flow, Host, SessionId, Transport};
use mcptt_codec::sip::Uri;
use mcptt_metrics::{Counter, Hist};
use mcptt_netio::Nanos;

use super::{sip, system_of};
use crate::engine::context::{Cx, Timer};
use crate::engine::network::Channel;

impl Host for Cx<'_> {
    fn now(&self) -> Nanos {
        self.now
    }

    fn address(&self, ue: u32) -> SocketAddr {
        self.net.address(Channel::Sip, ue)
    }

    fn may_send_to(&self, ip: IpAddr) -> bool {
        self.plan.may_send_to(ip) && !ip.is_multicast()
    }

    fn send(&mut self, flow: &Flow, message: &[u8]) {
        let dscp = self.plan.private_calls.map_or(0, |calls| calls.dscp);
        let envelope = self.net.envelope(Channel::Sip, flow.local, flow.peer, dscp);
        match flow.transport {
            Transport::Udp => {
                self.reporter.sent_sip_datagram(message.len());
                self.io.send(&envelope, message);
            }
            Transport::Tcp { listens_on } => self.io.send_on_stream(&envelope, listens_on, message),
        }
        self.add(Counter::SipSent, self.has_started().into());
    }

    fn repeated(&mut self, due: Nanos) {
        self.count(Counter::SipRepeats);
        self.record_drift(Hist::DriftSip, due);
    }

    fn set_timer(&mut self, session: SessionId, next: Option<(bool, Nanos)>) {
        self.follow(Timer::SipSession, session.0, next);
    }
}

/// Whose a session is, packed into the number that the agent keeps for it.
#[derive(Clone, Copy)]
pub(super) enum Owner {
    Party(u32),
    Registration(u32),
    Guest(u32),
}

impl From<Owner> for u32 {
    fn from(owner: Owner) -> Self {
        match owner {
            Owner::Party(slot) => 3 * slot,
            Owner::Registration(ue) => 3 * ue + 1,
            Owner::Guest(guest) => 3 * guest + 2,
        }
    }
}

impl From<u32> for Owner {
    fn from(number: u32) -> Self {
        [Self::Party, Self::Registration, Self::Guest][number as usize % 3](number / 3)
    }
}

pub(super) struct Names {
    ue: u32,
    pub(super) user: String,
    client_id: String,
}

impl Names {
    pub(super) fn of(cx: &Cx<'_>, ue: u32) -> Self {
        let (User(number), sip) = (cx.net.user(ue), sip(cx));
        let user = ["sip:ue", itoa::Buffer::new().format(number), "@", &sip.systems[system_of(cx, ue)].domain].concat();
        let client_id =
            if sip.plain { String::new() } else { format!("urn:uuid:00000000-0000-4000-8000-{number:012}") };
        Self { ue, user, client_id }
    }

    /// `first_hop` is for a UE without a server.
    pub(super) fn identity<'a>(&'a self, cx: &Cx<'a>, first_hop: Option<SocketAddr>) -> Identity<'a> {
        let (sip, system) = (sip(cx), system_of(cx, self.ue));
        let peer = cx.net.sip_servers.get(system).copied().or(first_hop).unwrap_or(cx.address(self.ue));
        let (service, flow) = (&sip.systems[system].service, Flow::to(self.ue, peer, sip.tcp));
        Identity { user: &self.user, client_id: &self.client_id, service, flow }
    }
}

/// The UE of this worker that a URI such as `sip:ue7@…` names.
pub(super) fn ue_named(cx: &Cx<'_>, uri: &[u8]) -> Option<u32> {
    cx.net.ue(User(str::from_utf8(Uri::parse(uri)?.user.strip_prefix(b"ue")?).ok()?.parse().ok()?))
}

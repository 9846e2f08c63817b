//! Behind one address, the UE that a packet is for when its SSRC does not say: the one whose peer has sent it.

use std::collections::HashMap;
use std::net::SocketAddr;

use mcptt_codec::rtp::Packet;
use mcptt_metrics::Counter;
use mcptt_netio::Datagram;

use super::Media;
use super::leg::Peer;
use crate::engine::net::{Network, Turn};
use crate::model::{LegId, UeId};

/// The table grows beyond it only as far as the peers have different addresses.
const ADDRESSES_AT_START: usize = 4096;

/// The UEs whose peer is at one address.
#[derive(Clone, Copy)]
struct Listeners {
    in_call: u32,
    /// The numbers of those UEs, joined by exclusive or. If there is one, this is its number.
    joined: u32,
    /// The last one to have come or gone, whose packets may still be on their way.
    last: UeId,
}

#[derive(Default)]
pub(super) struct Peers {
    /// Empty unless all UEs share an address.
    by_address: HashMap<SocketAddr, Listeners>,
    /// Whether any peer so far was somebody else's UE.
    has_outside: bool,
}

impl Peers {
    pub(super) fn new(net: &Network) -> Self {
        let capacity = if net.is_shared() { ADDRESSES_AT_START } else { 0 };
        Self { by_address: HashMap::with_capacity(capacity), has_outside: false }
    }

    pub(super) fn add(&mut self, net: &Network, ue: UeId, peer: &Peer, is_outside: bool) {
        if !net.is_shared() || net.is_ours(peer.audio) {
            return;
        }
        self.has_outside |= is_outside;
        for address in peer.addresses() {
            let listeners = self.by_address.entry(address).or_insert(Listeners { in_call: 0, joined: 0, last: ue });
            listeners.in_call += 1;
            listeners.joined ^= ue.0;
            listeners.last = ue;
        }
    }

    /// The UE has left its call. It keeps the addresses until `forget`, or until another UE has a peer there.
    pub(super) fn leave(&mut self, ue: UeId, peer: &Peer) {
        for address in peer.addresses() {
            if let Some(listeners) = self.by_address.get_mut(&address) {
                listeners.in_call = listeners.in_call.saturating_sub(1);
                listeners.joined ^= ue.0;
                listeners.last = ue;
            }
        }
    }

    pub(super) fn forget(&mut self, ue: UeId, peer: &Peer) {
        for address in peer.addresses() {
            if self.by_address.get(&address).is_some_and(|listeners| listeners.in_call == 0 && listeners.last == ue) {
                self.by_address.remove(&address);
            }
        }
    }
}

impl Media {
    /// `None` for an address that is no peer's, or that of several calls.
    pub(crate) fn listener_of(&self, source: SocketAddr) -> Option<UeId> {
        let listeners = self.peers.by_address.get(&source)?;
        match listeners.in_call {
            0 => Some(listeners.last),
            1 => Some(UeId(listeners.joined)),
            _ => None,
        }
    }

    /// As `listener_of`, for the packets of somebody else's UE, whose SSRC may look like one of ours.
    pub(crate) fn listener_of_outsider(&self, source: SocketAddr) -> Option<UeId> {
        if !self.peers.has_outside {
            return None;
        }
        let ue = self.listener_of(source)?;
        self.legs.get(LegId::Private(ue))?.faces_outside.then_some(ue)
    }

    /// For a voice packet whose UE cannot be told. Returns whether it is of a call of ours, and so has been counted.
    pub(crate) fn count_if_unattributed(&self, turn: &mut Turn<'_>, datagram: &Datagram<'_>) -> bool {
        let Ok(packet) = Packet::parse(datagram.payload) else { return false };
        let is_ours = self.peers.by_address.contains_key(&datagram.source) || self.has_own_stamp(&packet, turn.now);
        if is_ours {
            let example = format_args!("SSRC {:#010x} from {}", packet.ssrc, datagram.source);
            turn.reporter.example(Counter::RtpUnattributed, example);
        }
        is_ours
    }
}

//! What the SDP in a capture says of each media address, whether SIP, MONP or SAP carried it.

use std::collections::HashMap;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher, Hash};
use std::net::SocketAddr;

use mcptt_codec::monp::{Announcement, Message};
use mcptt_codec::rtp::Format;
use mcptt_codec::sdp::{Origin, Sdp};
use mcptt_codec::{sap, sip};

/// For each of the two generations.
const MAX_ADDRESSES: usize = 250_000;

/// The latest `m=` line for an address.
pub(super) struct Description {
    /// Tells the call from others that use the address.
    pub(super) call: u64,
    /// Each with its payload type.
    formats: Vec<(u8, Format)>,
}

impl Description {
    pub(super) fn format(&self, payload_type: u8) -> Option<Format> {
        let (_, format) = self.formats.iter().find(|(listed, _)| *listed == payload_type)?;
        Some(*format)
    }
}

#[derive(Default)]
pub(super) struct Announced {
    /// When this is full it takes the place of `older`, whose streams keep the clock rate that they have.
    recent: HashMap<SocketAddr, Description>,
    older: HashMap<SocketAddr, Description>,
    inflater: sap::Inflater,
}

impl Announced {
    pub(super) fn at(&self, address: SocketAddr) -> Option<&Description> {
        self.recent.get(&address).or_else(|| self.older.get(&address))
    }

    pub(super) fn on_monp(&mut self, datagram: &[u8]) {
        match Message::parse(datagram) {
            Ok(Message::Setup { call, sdp, .. } | Message::Accept { call, sdp }) => {
                // An upgrade may swap the caller and the callee.
                self.add(hash((call.id, call.caller.min(call.callee))), sdp);
            }
            Ok(Message::Broadcast { call, sdp, .. } | Message::Announcement(Announcement { call, sdp, .. })) => {
                self.add(hash((call.id, call.group)), sdp);
            }
            _ => {}
        }
    }

    /// Returns whether the datagram is SIP.
    pub(super) fn on_sip(&mut self, datagram: &[u8]) -> bool {
        let Ok(message) = sip::Message::parse(datagram) else { return false };
        if let Some(sdp) = message.part(sip::SDP) {
            self.add(hash(message.call_id), sdp);
        }
        true
    }

    /// Returns whether the datagram is a SAP packet with SDP that can be read.
    pub(super) fn on_sap(&mut self, datagram: &[u8]) -> bool {
        let Ok(packet) = sap::Packet::parse(datagram) else { return false };
        if packet.encrypted {
            return false;
        }
        let inflated;
        let mut body = packet.body;
        if packet.compressed {
            let Ok(bytes) = self.inflater.inflate(body) else { return false };
            inflated = bytes.to_vec();
            body = &inflated;
        }
        let Ok(body) = sap::Body::parse(body) else { return false };
        let Ok(origin) = Origin::find(body.payload) else { return false };
        if !packet.deletion {
            self.add(hash((origin.user, origin.session, origin.address)), body.payload);
        }
        true
    }

    fn add(&mut self, call: u64, text: &[u8]) {
        let Ok(sdp) = Sdp::parse(text) else { return };
        for media in sdp.media() {
            let formats = media.rtp_formats();
            if media.address.port() == 0 || formats.is_empty() {
                continue;
            }
            if self.recent.len() == MAX_ADDRESSES {
                self.older = std::mem::take(&mut self.recent);
            }
            self.recent.insert(media.address, Description { call, formats });
        }
    }
}

fn hash(name: impl Hash) -> u64 {
    BuildHasherDefault::<DefaultHasher>::new().hash_one(name)
}

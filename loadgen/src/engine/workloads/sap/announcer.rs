//! The announcements and deletions that a member of a SAP call sends.

use mcptt_codec::sap::{self, Body, Packet, SDP_TYPE, SigningKey};
use mcptt_codec::sdp::{Agreement, Heading};
use mcptt_metrics::Counter;

use super::wire::send_to_group;
use crate::engine::net::{Network, Turn};
use crate::model::{Channel, UeId, random};
use crate::profile;

/// One version of a session, as its `o=` line names it.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct Session {
    pub(super) id: u64,
    pub(super) version: u32,
}

/// What one member announces.
pub(super) struct Announcer {
    ue: UeId,
    key: Option<SigningKey>,
    /// What `packet` was made for.
    pub(super) session: Session,
    /// It is signed once, and then sent as it is.
    pub(super) packet: Vec<u8>,
    /// In Unix seconds.
    pub(super) end_time: Option<u64>,
    /// Of the call that it is in, or is about to start or join.
    pub(super) media: Agreement,
}

impl Announcer {
    pub(super) fn new(ue: UeId, key: Option<SigningKey>, media: Agreement) -> Self {
        Self { ue, key, session: Session::default(), packet: Vec::new(), end_time: None, media }
    }
}

/// Makes the packets of all members, in buffers that it keeps.
pub(super) struct PacketWriter {
    config: profile::SapCalls,
    sdp: Vec<u8>,
    body: Vec<u8>,
    compressed: Vec<u8>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Kind {
    Announcement,
    /// Its SDP is only the `o=` line.
    Deletion,
}

impl PacketWriter {
    pub(super) fn new(config: profile::SapCalls) -> Self {
        Self { config, sdp: Vec::new(), body: Vec::new(), compressed: Vec::new() }
    }

    pub(super) fn announce(&mut self, turn: &mut Turn<'_>, member: &mut Announcer, session: Session) {
        if member.session == session {
            turn.buffer.extend_from_slice(&member.packet);
        } else {
            member.session = session;
            self.write_packet(turn.net, member, session, Kind::Announcement, turn.buffer);
            member.packet.clone_from(turn.buffer);
        }
        turn.count(Counter::GroupAnnouncements);
        turn.count(Counter::GroupPackets);
        send_to_group(turn, member.ue);
    }

    pub(super) fn delete(&mut self, turn: &mut Turn<'_>, member: &Announcer, session: Session) {
        // With hash zero a deletion names every version, so it cannot be sent for an old one.
        if self.config.zero_hash && session != member.session {
            return;
        }
        self.write_packet(turn.net, member, session, Kind::Deletion, turn.buffer);
        turn.count(Counter::GroupPackets);
        send_to_group(turn, member.ue);
    }

    /// Of the member's present session.
    pub(super) fn origin_line(&mut self, net: &Network, member: &Announcer) -> &[u8] {
        self.write_sdp(net, member, member.session, Kind::Deletion);
        &self.sdp
    }

    fn write_sdp(&mut self, net: &Network, member: &Announcer, session: Session, kind: Kind) {
        let heading = Heading {
            user: &net.user_id(member.ue),
            session: session.id,
            version: session.version,
            origin: net.address(Channel::Sap, member.ue).ip(),
            name: &net.groups.id(Channel::Sap, member.ue).unwrap_or_default(),
            end_time: member.end_time,
        };
        self.sdp.clear();
        match kind {
            Kind::Announcement => member.media.write_announcement_under(&heading, &mut self.sdp),
            Kind::Deletion => heading.write_origin(&mut self.sdp),
        }
    }

    fn write_packet(&mut self, net: &Network, member: &Announcer, session: Session, kind: Kind, out: &mut Vec<u8>) {
        self.write_sdp(net, member, session, kind);
        self.body.clear();
        Body { payload_type: self.config.payload_type.then_some(SDP_TYPE), payload: &self.sdp }.write(&mut self.body);
        if self.config.compress {
            self.compressed.clear();
            sap::deflate(&self.body, &mut self.compressed);
        }
        let packet = Packet {
            deletion: kind == Kind::Deletion,
            encrypted: false,
            compressed: self.config.compress,
            hash: if self.config.zero_hash { 0 } else { hash(net.user(member.ue).0, session) },
            origin: net.address(Channel::Sap, member.ue).ip(),
            authentication: &[],
            body: if self.config.compress { &self.compressed } else { &self.body },
        };
        match &member.key {
            Some(key) => packet.write_signed(key, out),
            None => packet.write(out).expect("there is no authentication data"),
        }
    }
}

/// It is never zero, and never the same for two versions in a row.
fn hash(user: u32, session: Session) -> u16 {
    let of_session = random::mix(session.id ^ u64::from(user)) % 0x8000;
    1 + of_session as u16 + (session.version % 0x7FFF) as u16
}

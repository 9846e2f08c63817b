//! What a call and a group of the ng protocol have in common.

use mcptt_netio::{Io, Nanos};

use crate::Config;
use crate::call::Call;
use crate::description::Description;
use crate::group::Group;
use crate::party::Party;
use crate::router::Router;
use crate::streams::Stream;
use crate::table::{Table, Traffic};

pub(crate) enum Kind {
    Call(Call),
    Group(Group),
}

pub(crate) struct Session {
    pub(crate) call_id: Box<[u8]>,
    pub(crate) kind: Kind,
    /// The media type of each `m=` line, such as `audio`.
    pub(crate) media_types: Vec<Box<[u8]>>,
    pub(crate) created: Nanos,
    pub(crate) last_signal: Nanos,
    pub(crate) dscp: u8,
}

/// What has come in on some streams.
#[derive(Default)]
pub(crate) struct Totals {
    pub(crate) media: Traffic,
    pub(crate) rtcp: Traffic,
}

impl Totals {
    pub(crate) fn add(&mut self, table: &Table, stream: &Stream) {
        for (sum, leg) in [&mut self.media, &mut self.rtcp].into_iter().zip(stream.legs()) {
            let traffic = table.traffic(leg);
            sum.packets += traffic.packets;
            sum.bytes += traffic.bytes;
            sum.errors += traffic.errors;
            sum.last_packet = sum.last_packet.max(traffic.last_packet);
        }
    }
}

impl Session {
    pub(crate) fn new(call_id: &[u8], kind: Kind, now: Nanos) -> Self {
        Self { call_id: call_id.into(), kind, media_types: Vec::new(), created: now, last_signal: now, dscp: 0 }
    }

    pub(crate) fn parties(&self) -> Box<dyn Iterator<Item = &Party> + '_> {
        match &self.kind {
            Kind::Call(call) => Box::new(call.parties()),
            Kind::Group(group) => Box::new(group.parties().iter()),
        }
    }

    pub(crate) fn is_empty(&self) -> bool {
        match &self.kind {
            Kind::Call(call) => call.is_empty(),
            Kind::Group(group) => group.parties().is_empty(),
        }
    }

    pub(crate) fn totals(&self, table: &Table) -> Totals {
        let mut totals = Totals::default();
        for stream in self.parties().flat_map(Party::streams) {
            totals.add(table, stream);
        }
        totals
    }

    /// When the latest request or packet came.
    pub(crate) fn last_activity(&self, table: &Table) -> Nanos {
        let totals = self.totals(table);
        self.last_signal.max(totals.media.last_packet).max(totals.rtcp.last_packet)
    }

    /// How long the session may be without packets and requests.
    pub(crate) fn timeout(&self, config: &Config) -> Nanos {
        match &self.kind {
            Kind::Call(call) => call.timeout(config),
            Kind::Group(_) => config.group_idle_timeout,
        }
    }

    /// When the session must be looked at again, if it was last active at `last_activity`.
    pub(crate) fn next_check(&self, last_activity: Nanos, config: &Config) -> Nanos {
        let expiry = last_activity + self.timeout(config);
        match &self.kind {
            Kind::Call(call) => call.next_deletion().map_or(expiry, |due| due.min(expiry)),
            Kind::Group(_) => expiry,
        }
    }

    /// Takes what a request that has succeeded says of the session as a whole.
    pub(crate) fn note(&mut self, request: &Description<'_>, now: Nanos) {
        self.last_signal = now;
        if let Some(dscp) = request.dscp {
            self.dscp = dscp;
        }
        for media in request.sdp.media().skip(self.media_types.len()) {
            self.media_types.push(media.kind.into());
        }
    }

    pub(crate) fn close(self, router: &mut Router, io: &mut Io) {
        match self.kind {
            Kind::Call(call) => call.close(router, io),
            Kind::Group(group) => group.close(router, io),
        }
    }
}

//! A session's state, under the keys that rtpengine uses.

use std::net::SocketAddr;

use mcptt_codec::ng::Writer;
use mcptt_netio::{Nanos, SECOND};

use crate::party::Party;
use crate::session::{Session, Totals};
use crate::streams::Stream;
use crate::table::{LegId, Table, Traffic};

/// A large group is listed only so far, so that the reply fits a datagram. The totals cover all of it.
const STREAMS_LISTED: usize = 64;

pub(crate) fn write(table: &Table, session: &Session, out: &mut Writer<'_>) {
    let listing = Listing { table, session, wall_clock_offset: mcptt_netio::wall_clock_offset() };
    out.key("created").integer(listing.unix_seconds(session.created));
    out.key("last signal").integer(listing.unix_seconds(session.last_signal));
    let most_parties = STREAMS_LISTED / session.media_types.len().max(2);
    // A tag is a key, so a party that is in several branches is listed for the first of them.
    let mut listed: Vec<&[u8]> = Vec::new();
    out.key("tags").dict(|tags| {
        for party in session.parties().take(most_parties) {
            if !listed.contains(&&*party.tag) {
                listed.push(&party.tag);
                tags.key(&party.tag).dict(|out| listing.write_party(party, out));
            }
        }
    });
    write_totals(&session.totals(table), out);
}

pub(crate) fn write_totals(totals: &Totals, out: &mut Writer<'_>) {
    out.key("totals").dict(|out| {
        write_stats(totals.media, out.key("RTP"));
        write_stats(totals.rtcp, out.key("RTCP"));
    });
}

/// The session that is being listed.
struct Listing<'a> {
    table: &'a Table,
    session: &'a Session,
    wall_clock_offset: Nanos,
}

impl Listing<'_> {
    /// What has not happened yet gets the time at which the session was created.
    fn unix_seconds(&self, time: Nanos) -> u64 {
        time.max(self.session.created).wrapping_add(self.wall_clock_offset) / SECOND
    }

    fn write_party(&self, party: &Party, out: &mut Writer<'_>) {
        out.key("tag").bytes(&party.tag);
        out.key("medias").list(|medias| {
            for (line, media_type) in self.session.media_types.iter().enumerate() {
                let Some(stream) = party.stream(line) else { continue };
                medias.dict(|out| {
                    out.key("index").integer(line + 1);
                    out.key("type").bytes(media_type);
                    out.key("streams").list(|legs| self.write_stream(stream, legs));
                });
            }
        });
    }

    fn write_stream(&self, stream: &Stream, legs: &mut Writer<'_>) {
        legs.dict(|out| self.write_leg(stream.media, stream.port, "RTP", out));
        if let Some(rtcp) = stream.rtcp {
            legs.dict(|out| self.write_leg(rtcp, stream.port + 1, "RTCP", out));
        }
    }

    fn write_leg(&self, id: LegId, port: u16, protocol: &str, out: &mut Writer<'_>) {
        let leg = self.table.leg(id);
        let traffic = self.table.traffic(id);
        out.key("local port").integer(port);
        out.key("last packet").integer(self.unix_seconds(traffic.last_packet));
        out.key("endpoint").dict(|out| {
            if let Some(peer) = leg.peer() {
                write_endpoint(peer, out);
            }
        });
        out.key("flags").list(|flags| {
            flags.bytes(protocol);
        });
        write_stats(traffic, out.key("stats"));
    }
}

fn write_endpoint(peer: SocketAddr, out: &mut Writer<'_>) {
    out.key("family").bytes(if peer.is_ipv4() { "IPv4" } else { "IPv6" });
    out.key("address").bytes(peer.ip().to_string());
    out.key("port").integer(peer.port());
}

fn write_stats(traffic: Traffic, out: &mut Writer<'_>) {
    out.dict(|out| {
        out.key("packets").integer(traffic.packets);
        out.key("bytes").integer(traffic.bytes);
        out.key("errors").integer(traffic.errors);
    });
}

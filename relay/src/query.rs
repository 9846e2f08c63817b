//! A session's state, under the keys that rtpengine uses.

use std::net::SocketAddr;

use mcptt_codec::ng::Writer;
use mcptt_netio::{Nanos, SECOND};

use crate::party::Party;
use crate::session::Session;
use crate::streams::Stream;
use crate::table::{LegId, Table};

/// A large group is listed only so far, so that the reply fits a datagram. The totals cover all of it.
const STREAMS_LISTED: usize = 64;

pub(crate) fn write(table: &Table, session: &Session, out: &mut Writer<'_>) {
    let listing = Listing { table, session, wall_clock_offset: mcptt_netio::wall_clock_offset() };
    out.key("created").integer(listing.unix_seconds(session.created));
    out.key("last signal").integer(listing.unix_seconds(session.last_signal));
    let parties_listed = STREAMS_LISTED / session.media_types.len().max(2);
    out.key("tags").dict(|tags| {
        for party in session.parties.iter().take(parties_listed) {
            tags.key(&party.tag).dict(|out| listing.write_party(party, out));
        }
    });
    write_totals(table, session, out);
}

pub(crate) fn write_totals(table: &Table, session: &Session, out: &mut Writer<'_>) {
    out.key("totals").dict(|totals| {
        write_stats(table, session.streams().map(|stream| stream.media), totals.key("RTP"));
        write_stats(table, session.streams().filter_map(|stream| stream.rtcp), totals.key("RTCP"));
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
        out.key("local port").integer(port);
        out.key("last packet").integer(self.unix_seconds(leg.traffic().last_packet));
        out.key("endpoint").dict(|out| {
            if let Some(peer) = leg.peer() {
                write_endpoint(peer, out);
            }
        });
        out.key("flags").list(|flags| {
            flags.bytes(protocol);
        });
        write_stats(self.table, std::iter::once(id), out.key("stats"));
    }
}

fn write_endpoint(peer: SocketAddr, out: &mut Writer<'_>) {
    out.key("family").bytes(if peer.is_ipv4() { "IPv4" } else { "IPv6" });
    out.key("address").bytes(peer.ip().to_string());
    out.key("port").integer(peer.port());
}

fn write_stats(table: &Table, legs: impl Iterator<Item = LegId>, out: &mut Writer<'_>) {
    let mut packets = 0;
    let mut bytes = 0;
    let mut errors = 0;
    for leg in legs {
        let traffic = table.leg(leg).traffic();
        packets += traffic.packets;
        bytes += traffic.bytes;
        errors += traffic.errors;
    }
    out.dict(|out| {
        out.key("packets").integer(packets);
        out.key("bytes").integer(bytes);
        out.key("errors").integer(errors);
    });
}

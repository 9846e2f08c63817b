//! A session's state, under the keys that rtpengine uses.

use std::net::SocketAddr;

use mcptt_codec::ng::Writer;
use mcptt_netio::{Nanos, SECOND};

use crate::party::Party;
use crate::router::{Leg, Router, Stream};
use crate::sessions::Session;

/// A large group is listed only so far, so that the reply fits a datagram. The totals cover all of it.
const STREAMS_LISTED: usize = 64;

pub(crate) fn write(router: &Router, session: &Session, out: &mut Writer<'_>) {
    let offset = mcptt_netio::wall_clock_offset();
    let unix = |time: Nanos| time.max(session.created).wrapping_add(offset) / SECOND;
    out.key("created").integer(unix(session.created)).key("last signal").integer(unix(session.last_signal));
    out.key("tags").dict(|tags| {
        for (tag, party) in session.parties.iter().take(STREAMS_LISTED / session.kinds.len().max(2)) {
            tags.key(tag).dict(|out| {
                out.key("tag")
                    .bytes(tag)
                    .key("medias")
                    .list(|medias| write_party(router, session, party, &unix, medias));
            });
        }
    });
    write_totals(router, session, out);
}

pub(crate) fn write_totals(router: &Router, session: &Session, out: &mut Writer<'_>) {
    out.key("totals").dict(|totals| {
        write_stats(totals.key("RTP"), session.streams().map(|stream| &router.legs[stream.media as usize]));
        write_stats(
            totals.key("RTCP"),
            session.streams().filter_map(|stream| Some(&router.legs[stream.rtcp? as usize])),
        );
    });
}

fn write_party(router: &Router, session: &Session, party: &Party, unix: &impl Fn(Nanos) -> u64, out: &mut Writer<'_>) {
    for ((stream, kind), index) in party.iter().zip(&session.kinds).zip(1_u32..) {
        let Some(stream @ Stream { port, .. }) = stream else { continue };
        out.dict(|media| {
            media.key("index").integer(index).key("type").bytes(kind).key("streams").list(|legs| {
                for (id, (port, role)) in stream.legs().zip([(*port, "RTP"), (port + 1, "RTCP")]) {
                    let leg = &router.legs[id as usize];
                    legs.dict(|out| {
                        out.key("local port").integer(port).key("last packet").integer(unix(leg.last_packet));
                        out.key("endpoint").dict(|out| leg.peer.into_iter().for_each(|peer| write_endpoint(peer, out)));
                        out.key("flags").list(|flags| _ = flags.bytes(role));
                        write_stats(out.key("stats"), std::iter::once(leg));
                    });
                }
            });
        });
    }
}

fn write_endpoint(peer: SocketAddr, out: &mut Writer<'_>) {
    out.key("family").bytes(if peer.is_ipv4() { "IPv4" } else { "IPv6" });
    out.key("address").bytes(peer.ip().to_string()).key("port").integer(peer.port());
}

fn write_stats<'a>(out: &mut Writer<'_>, legs: impl Iterator<Item = &'a Leg>) {
    let add =
        |[packets, bytes, errors]: [u64; 3], leg: &Leg| [packets + leg.packets, bytes + leg.bytes, errors + leg.errors];
    let [packets, bytes, errors] = legs.fold([0; 3], add);
    out.dict(|out| _ = out.key("packets").integer(packets).key("bytes").integer(bytes).key("errors").integer(errors));
}

//! From a peer's description to what a UE may agree to on this host. Whatever is refused is counted, with its cause.

use std::net::SocketAddr;

use mcptt_codec::sdp::{Abilities, Agreement, Refusal, Sdp};
use mcptt_metrics::Counter;

use crate::engine::net::{Network, Turn};
use crate::engine::reporter::Reporter;
use crate::model::{Channel, UeId};

pub(crate) fn take_offer(net: &Network, abilities: &Abilities, offer: &Sdp<'_>) -> Result<Agreement, Refusal> {
    within_reach(net, abilities.take_offer(offer)?)
}

pub(crate) fn take_answer(net: &Network, abilities: &Abilities, answer: &Sdp<'_>) -> Result<Agreement, Refusal> {
    within_reach(net, abilities.take_answer(answer)?)
}

/// The session that a member's group is told of. With multicast, its members listen at the announced addresses.
pub(crate) fn take_announcement(
    turn: &mut Turn<'_>,
    abilities: &Abilities,
    member: UeId,
    sdp: &Sdp<'_>,
) -> Option<Agreement> {
    const WHAT: &str = "an announcement";
    let mut session = accepted(turn.reporter, WHAT, sdp, abilities.take_announcement(sdp))?;
    // A session in one direction is one that its members only listen to.
    session.sends &= session.receives;
    if !turn.net.groups.is_multicast() {
        // The relay or the sender copies the packets, and each member has its own way there.
        let own = turn.net.group_session(member, abilities, session.has_queueing());
        session.audio = own.audio;
        session.floor = session.floor.and(own.floor);
        return Some(session);
    }
    let streams = [(Channel::GroupAudio, Some(session.audio)), (Channel::GroupFloor, session.floor_address())];
    for (channel, address) in streams {
        if let Some(address) = address
            && let Err(cause) = turn.net.listen_to_group(turn.io, channel, member, address)
        {
            turn.reporter.example(Counter::SdpRefused, format_args!("{WHAT} of {address}, because {cause}"));
            return None;
        }
    }
    Some(session)
}

/// Returns the agreement, or else counts the refusal. `what` names the description, as in "an offer".
pub(crate) fn accepted(
    reporter: &mut Reporter,
    what: &str,
    sdp: &Sdp<'_>,
    taken: Result<Agreement, Refusal>,
) -> Option<Agreement> {
    let refusal = match taken {
        Ok(agreement) => return Some(agreement),
        Err(refusal) => refusal,
    };
    let remedy = if refusal == Refusal::NoCodec { "; see voice.codecs and voice.accept" } else { "" };
    let Some(audio) = sdp.media().find(|media| media.kind == b"audio") else {
        reporter.example(Counter::SdpRefused, format_args!("{what}, because {refusal}"));
        return None;
    };
    let protocol = audio.protocol.escape_ascii();
    let formats = shortened(audio.formats);
    let first_codec = shortened(audio.attributes("rtpmap").next().unwrap_or(b"no rtpmap"));
    let address = audio.address;
    let example =
        format_args!("{what} of {protocol} {formats} ({first_codec}) at {address}, because {refusal}{remedy}");
    reporter.example(Counter::SdpRefused, example);
    None
}

fn shortened(text: &[u8]) -> impl std::fmt::Display {
    text[..text.len().min(60)].escape_ascii()
}

fn within_reach(net: &Network, mut agreement: Agreement) -> Result<Agreement, Refusal> {
    // Nothing is sent to an unspecified address, with which a peer holds the call.
    let is_usable = |address: SocketAddr| address.ip().is_unspecified() || net.may_call(address.ip());
    if !is_usable(agreement.audio) || !agreement.floor_address().is_none_or(is_usable) {
        return Err(Refusal::OutOfReach);
    }
    if agreement.rtcp.is_some_and(|address| !net.may_call(address.ip()) || address.port() == 0) {
        agreement.rtcp = None;
    }
    Ok(agreement)
}

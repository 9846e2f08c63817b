//! From the descriptions of a SIP call to its voice and floor control.

use mcptt_calls::network_floor::Side;
use mcptt_codec::monp::Commencement;
use mcptt_codec::sdp::{self, FloorTerms, Sdp, Speech};
use mcptt_netio::Nanos;

use super::{SipWorkload, Stage, sip};
use crate::engine::context::{Cx, Delivery};
use crate::engine::directory::ssrc;
use crate::engine::media::{Habits, LegId, Media, PREEMPTING_PRIORITY, Peer, Seat};
use crate::engine::network::{Channel, RelayId};

impl SipWorkload {
    /// Fills in what a UE says of floor control: of its own accord, or in answer to what was `offered`.
    pub(super) fn own_terms(
        &self,
        cx: &Cx<'_>,
        ue: u32,
        mut terms: FloorTerms,
        offered: Option<FloorTerms>,
    ) -> Option<FloorTerms> {
        terms.queueing = self.config.talk.queueing && offered.is_none_or(|offered| offered.queueing);
        terms.priority = offered.map_or(Some(PREEMPTING_PRIORITY), |offered| offered.priority);
        terms.floor_ssrc =
            Some(ssrc(cx.net.user(ue), false)).filter(|_| offered.is_none_or(|offered| offered.floor_ssrc.is_some()));
        self.config.floor_control.then_some(terms)
    }

    /// The next version of a party's description.
    pub(super) fn describe(&mut self, cx: &Cx<'_>, index: u32, side: Side, terms: Option<FloorTerms>) -> sdp::Party {
        let call = &mut self.calls[index as usize];
        let party = &mut call.parties[side as usize];
        let ue = party.ue.unwrap_or_default();
        party.version += 1;
        sdp::Party {
            session: call.number,
            version: party.version,
            audio: cx.net.address(Channel::Audio, ue),
            ssrc: Some(ssrc(cx.net.user(ue), false)).filter(|_| !sip(cx).plain),
            floor: terms.map(|terms| (cx.net.address(Channel::Floor, ue).port(), terms)),
        }
    }

    /// The party listens from now on. False if the other side's description is of no use.
    pub(super) fn open_media(
        &mut self,
        cx: &mut Cx<'_>,
        media: &mut Media,
        index: u32,
        side: Side,
        theirs: &Sdp<'_>,
    ) -> bool {
        let (Some(peer), call) = (peer_of(cx, theirs), &self.calls[index as usize]) else { return false };
        cx.reporter.sends_to(peer.audio.ip());
        if let (Some(ue), Some(caller), true) = (call.parties[side as usize].ue, call.parties[0].ue, self.config.media)
        {
            media.open(cx, LegId::private(ue), LegId::private(caller), Some(peer), RelayId::NONE);
        }
        true
    }

    /// `agreed` is the description that settles the terms, and `at` is when it came.
    pub(super) fn start_talking(
        &mut self,
        cx: &mut Cx<'_>,
        media: &mut Media,
        index: u32,
        side: Side,
        agreed: &Sdp<'_>,
        at: Nanos,
    ) {
        let call = &self.calls[index as usize];
        let (Some(ue), true) = (call.parties[side as usize].ue, self.config.media && !self.draining) else { return };
        let (leg, terms) = (LegId::private(ue), FloorTerms::of(agreed).filter(|_| self.config.floor_control));
        let (pressed, is_timed) = (call.planned, call.script.commencement != Commencement::Manual);
        match terms {
            Some(terms) => {
                let seat = Seat {
                    habits: Habits::Private,
                    queueing: terms.queueing,
                    originator: side == Side::Caller,
                    call_number: call.number,
                };
                media.start_served_floor(cx, leg, seat, terms);
            }
            None => media.talk_freely(cx, leg),
        }
        self.follow_emergency(media, index);
        if let Some(terms) = terms.filter(|terms| side == Side::Caller && terms.implicit_request) {
            media.take_request_of_call(cx, leg, is_timed.then_some(pressed), terms.granted, at);
        }
    }

    /// Keeps a floor message that has overtaken its call's answer (TS 24.380 clause 6.2.4.2). Returns whether it did.
    pub(in crate::engine) fn keeps_floor_packet(&mut self, delivery: &Delivery<'_>) -> bool {
        let Some(call) = self.ues[delivery.ue as usize].call.map(|index| &mut self.calls[index as usize]) else {
            return true;
        };
        let is_early = matches!(call.stage, Stage::Calling | Stage::Ringing) && call.parties[0].ue == Some(delivery.ue);
        if is_early {
            delivery.payload.clone_into(&mut call.parties[0].early);
        }
        // Once a user has fallen silent for good, the server's messages are of no interest.
        is_early || self.draining || !self.config.media || matches!(call.stage, Stage::Quiet | Stage::Ending)
    }
}

pub(super) fn peer_of(cx: &Cx<'_>, theirs: &Sdp<'_>) -> Option<Peer> {
    let speech = Speech::of(theirs).ok()?;
    let peer = Peer { audio: speech.audio, floor: speech.floor.map(|floor| floor.address) };
    peer.floor.iter().chain([&peer.audio]).all(|to| mcptt_calls::sip::Host::may_send_to(cx, to.ip())).then_some(peer)
}

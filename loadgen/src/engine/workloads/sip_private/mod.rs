//! Private calls over SIP (TS 24.379 clause 11.1).
//!
//! `caller` and `callee` set a call up, `changes` and `emergency` change it, and `ending` ends it. `descriptions` has
//! its offers and answers, and `media` takes those to voice and floor control. `guests` answers the calls from outside
//! that get no voice.

mod call;
mod callee;
mod caller;
mod changes;
mod descriptions;
mod emergency;
mod ending;
mod guests;
mod media;

use call::{Call, Stage};
use guests::Guests;
use mcptt_calls::floor::CallKind;
use mcptt_calls::network_floor::Side;
use mcptt_calls::sip::Notice;
use mcptt_codec::sdp::Abilities;
use mcptt_codec::sip::{Message, Method};
use mcptt_netio::{Datagram, Nanos, TimerKey};
use slab::Slab;

use super::demand::Demand;
use super::pool::{UePool, owner_of_ssrc};
use super::workload::{Services, SetUp, Workload};
use crate::engine::media::{Habits, HabitsId};
use crate::engine::net::{Delivery, Network, Turn};
use crate::engine::sip::{Owner, SipEvent};
use crate::engine::timer::Timer;
use crate::model::{CallId, Channel, PartyId, UeId};
use crate::profile::{PrivateCalls, Sip};

#[derive(Clone, Default)]
struct Ue {
    /// The call that has claimed it.
    call: Option<CallId>,
    /// Until the user cancels it, and so from call to call.
    in_emergency: bool,
}

struct SipWorkload {
    config: PrivateCalls,
    sip: Sip,
    abilities: Abilities,
    seed: u64,
    /// How long a caller waits for an answer, and how long a callee lets a call ring.
    caller_patience: Nanos,
    callee_patience: Nanos,
    habits: HabitsId,
    demand: Demand,
    ues: Vec<Ue>,
    calls: Slab<Call>,
    guests: Guests,
    incoming_calls: u64,
    /// Where to find a busy callee.
    last_established: UeId,
    /// Until it has, an INVITE in the name of one of our users is somebody else's.
    has_called: bool,
    /// The user answers, cancels or hangs up.
    user_timer: Timer<PartyId>,
    /// The user declares an emergency, or takes it back.
    emergency_timer: Timer<PartyId>,
}

pub(super) fn build(set_up: &mut SetUp<'_, '_>) -> Option<Box<dyn Workload>> {
    let plan = set_up.plan;
    let config = plan.private_calls?;
    let sip = plan.sip.clone()?;
    let count = set_up.net.ue_count;
    let habits = Habits { kind: CallKind::Private, talk: config.talk, members: None };
    Some(Box::new(SipWorkload {
        config,
        sip,
        abilities: plan.voice.abilities,
        seed: plan.seed,
        caller_patience: plan.private.t2_caller,
        callee_patience: plan.private.t2_callee,
        habits: set_up.services.media.add_habits(habits),
        demand: Demand::new(set_up, config),
        ues: vec![Ue::default(); count as usize],
        calls: Slab::new(),
        guests: Guests::new(plan.voice.abilities),
        incoming_calls: 0,
        last_established: UeId::FIRST,
        has_called: false,
        user_timer: set_up.timers.add(count),
        emergency_timer: set_up.timers.add(count),
    }))
}

impl Workload for SipWorkload {
    fn start(&mut self, turn: &mut Turn<'_>, _: &mut Services) {
        self.demand.start(turn);
    }

    fn on_timer(&mut self, turn: &mut Turn<'_>, services: &mut Services, fired: TimerKey, due: Nanos) {
        if let Some(planned) = self.demand.take_due(turn, fired) {
            self.on_arrival(turn, services, planned);
        } else if let Some(party) = self.user_timer.subject_of(fired) {
            self.on_user_timer(turn, services, party);
        } else if let Some(party) = self.emergency_timer.subject_of(fired) {
            self.on_emergency_timer(turn, services, party, due);
        }
    }

    fn channels(&self) -> &'static [Channel] {
        &[Channel::Sip, Channel::Audio, Channel::Floor, Channel::Rtcp]
    }

    fn addressee(&self, net: &Network, pool: &UePool, channel: Channel, datagram: &Datagram<'_>) -> Option<UeId> {
        match channel {
            // A server puts there what the UE has asked for in `mc_floor_ssrc`.
            Channel::Floor => owner_of_ssrc(net, channel, datagram.payload),
            _ => pool.partner_of_sender(net, channel, datagram.payload),
        }
    }

    fn on_packet(&mut self, turn: &mut Turn<'_>, _: &mut Services, delivery: &Delivery<'_>) -> bool {
        delivery.channel == Channel::Floor && self.keeps_floor_packet(delivery, turn.is_draining())
    }

    fn on_sip_event(&mut self, turn: &mut Turn<'_>, services: &mut Services, event: &SipEvent<'_>) {
        match event {
            SipEvent::Invite { flow, request } => self.on_invite(turn, services, *flow, request),
            SipEvent::Session { owner: Owner::Party(party), notice, message, at } => {
                self.on_notice(turn, services, *party, *notice, message.as_ref(), *at);
            }
            SipEvent::Session { owner: Owner::Guest(guest), notice, message, .. } => {
                self.guests.on_notice(turn, &mut services.sip().agent, *guest, *notice, message.as_ref());
            }
            SipEvent::Session { owner: Owner::SignIn(_), .. } | SipEvent::SignIn { .. } => {}
        }
    }

    fn begin_drain(&mut self, turn: &mut Turn<'_>, services: &mut Services, load_end: Nanos) {
        let hang_ups = self.demand.drain(turn, load_end, self.calls.len());
        self.hang_up_established(turn, hang_ups);
        self.guests.hang_up_all(turn, &mut services.sip().agent);
    }

    fn cut_short(&mut self, turn: &mut Turn<'_>, services: &mut Services) {
        self.cancel_unanswered(turn, &mut services.sip().agent);
    }

    fn live_calls(&self) -> usize {
        self.calls.len() + self.guests.len()
    }
}

impl SipWorkload {
    /// What the agent tells of a party's session. `at` is when the cause reached us.
    fn on_notice(
        &mut self,
        turn: &mut Turn<'_>,
        services: &mut Services,
        party: PartyId,
        notice: Notice,
        message: Option<&Message<'_>>,
        at: Nanos,
    ) {
        match (notice, message) {
            (Notice::Progress, Some(response)) => self.on_progress(turn.reporter, party.call, response, at),
            (Notice::Answered, Some(response)) => self.on_answered(turn, services, party.call, response, at),
            (Notice::Confirmed, ack) => self.on_confirmed(turn, services, party, ack),
            (Notice::Reinvite, Some(request)) => self.on_reinvite(turn, services, party, request),
            (Notice::Changed, Some(response)) => {
                if response.status() < Some(300) && response.method == Method::Invite {
                    self.on_reinvite_answered(turn, services, party, response);
                }
                self.on_changed(turn, &mut services.media, party, response, at);
            }
            (Notice::RefreshDue, _) => self.reinvite(turn, &mut services.sip().agent, party, None, false),
            (Notice::Ended(ending), message) => self.on_ended(turn, services, party, ending, message),
            _ => {}
        }
    }

    /// The user answers, cancels or hangs up, as the stage of its call allows.
    fn on_user_timer(&mut self, turn: &mut Turn<'_>, services: &mut Services, party: PartyId) {
        if self.calls[party.call.index()].awaits_outside_callee() {
            self.book_established(turn.reporter, party.call);
        }
        let call = &self.calls[party.call.index()];
        match (call.stage, party.side) {
            (Stage::Calling | Stage::Ringing | Stage::Unconfirmed, Side::Caller) => {
                self.stop_waiting(turn, &mut services.sip().agent, party.call)
            }
            (Stage::Calling | Stage::Ringing | Stage::Unconfirmed, Side::Callee) => {
                self.end_ringing(turn, services, party.call)
            }
            (Stage::Established, _) if self.config.media => self.fall_silent(turn, &mut services.media, party),
            _ => self.hang_up(turn, &mut services.sip().agent, party),
        }
    }

    fn is_in_emergency(&self, ue: Option<UeId>) -> bool {
        ue.is_some_and(|ue| self.ues[ue.index()].in_emergency)
    }
}

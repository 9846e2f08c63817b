//! Private calls over SIP: pairs UEs for each planned call, plays their users, and books one outcome for each.

mod callee;
mod caller;
mod emergency;
mod host;
mod media;
mod registration;

use std::collections::VecDeque;

use host::Owner;
use mcptt_calls::network_floor::Side;
use mcptt_calls::sip::{Agent, Ending, Event, Flow, Notice, SessionId};
use mcptt_codec::sip::Message;
use mcptt_metrics::Counter;
use mcptt_netio::{MILLISECOND, Nanos};
pub(super) use registration::Progress;
use registration::Roll;
use slab::Slab;

use super::context::{Cx, Delivery, Timer};
use super::demand::{self, Demand, PlannedCall};
use super::media::{LegId, Media};
use super::network::Channel;
use super::script::{Obstacle, Script};
use crate::plan::random;
use crate::profile::{PrivateCalls, Sip};

/// Both users fall silent this long before the BYE, which would otherwise overtake their last packets at the server.
const QUIET: Nanos = 40 * MILLISECOND;

#[derive(Clone, Default)]
struct Ue {
    /// The call that has claimed it.
    call: Option<u32>,
    /// Until the user cancels it, and so from call to call.
    in_emergency: bool,
    /// The other party of its latest call.
    partner: u32,
}

#[derive(Default)]
struct Party {
    /// `None` for a callee that is not ours to play.
    ue: Option<u32>,
    session: Option<SessionId>,
    /// Our last description.
    sdp: Vec<u8>,
    version: u32,
    /// What our open re-INVITE asks for, and when the user pressed for it.
    change: Option<(emergency::Change, Nanos)>,
    /// A floor message that has overtaken the answer.
    early: Vec<u8>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    Calling,
    Ringing,
    Established,
    /// Nobody talks any more.
    Quiet,
    Ending,
}

struct Call {
    number: u64,
    planned: Nanos,
    script: Script,
    stage: Stage,
    has_outcome: bool,
    was_offered: bool,
    is_emergency: bool,
    parties: [Party; 2],
}

pub(super) struct SipWorkload {
    config: PrivateCalls,
    demand: Demand,
    agent: Agent,
    roll: Roll,
    ues: Vec<Ue>,
    /// For each system, longest idle first.
    free: Vec<VecDeque<u32>>,
    calls: Slab<Call>,
    /// Calls from others that we have answered.
    guests: Slab<SessionId>,
    /// Where to find a busy callee.
    last_established: u32,
    has_called: bool,
    draining: bool,
}

fn sip<'a>(cx: &Cx<'a>) -> &'a Sip {
    cx.plan.sip.as_ref().expect("the workload exists only with its section")
}

fn system_of(cx: &Cx<'_>, ue: u32) -> usize {
    ue as usize % sip(cx).systems.len()
}

/// The index of a party's timers.
fn slot(call: u32, side: Side) -> u32 {
    2 * call + side as u32
}

fn from_slot(slot: u32) -> (u32, Side) {
    (slot / 2, Side::BOTH[slot as usize % 2])
}

impl SipWorkload {
    pub(super) fn new(cx: &mut Cx<'_>, config: PrivateCalls) -> Self {
        let (count, systems) = (cx.net.ue_count, sip(cx).systems.len());
        cx.reserve(&[Timer::SipSession, Timer::SipRefresh, Timer::CallUser, Timer::CallEmergency], count);
        let secret = random::mix(u64::from(cx.plan.run_id) << 32 | u64::from(cx.net.lane.index));
        Self {
            config,
            demand: Demand::new(cx, &config),
            agent: Agent::new(sip(cx).agent.clone(), secret),
            roll: Roll::new(cx),
            ues: vec![Ue::default(); count as usize],
            free: (0..systems).map(|system| (system as u32..count).step_by(systems).collect()).collect(),
            calls: Slab::new(),
            guests: Slab::new(),
            last_established: 0,
            has_called: false,
            draining: false,
        }
    }

    pub(super) fn start(&mut self, cx: &mut Cx<'_>) {
        self.demand.start(cx);
    }

    pub(super) fn on_arrival(&mut self, cx: &mut Cx<'_>, source: u32) -> Option<()> {
        let PlannedCall { number, at, script } = self.demand.take(cx, &self.config, source)?;
        cx.count(Counter::CallsPlanned);
        let home = random::mix(number) as usize % self.free.len();
        let away = (home + 1) % self.free.len();
        let is_busy = |&ue: &u32| self.ues[ue as usize].call.is_some() && script.obstacle == Some(Obstacle::BusyCallee);
        let busy = Some(self.last_established).filter(is_busy);
        let claims_callee = busy.is_none() && sip(cx).callee.is_none();
        if self.free[home].is_empty() || claims_callee && self.free[away].len() <= usize::from(home == away) {
            demand::fail(cx, Counter::CallsFailedNoFreeUe, 1);
            return None;
        }
        let caller = self.free[home].pop_front()?;
        let callee = if claims_callee { self.free[away].pop_front() } else { None };
        let parties = [Some(caller), callee].map(|ue| Party { ue, ..Party::default() });
        let call = Call {
            number,
            planned: at,
            script,
            stage: Stage::Calling,
            has_outcome: false,
            was_offered: false,
            is_emergency: false,
            parties,
        };
        let index = self.calls.insert(call) as u32;
        for (ue, partner) in [(Some(caller), callee), (callee, Some(caller))] {
            let Some(ue) = ue.map(|ue| &mut self.ues[ue as usize]) else { continue };
            (ue.call, ue.partner) = (Some(index), partner.unwrap_or(caller));
        }
        self.has_called = true;
        self.invite(cx, index, caller, callee.or(busy));
        Some(())
    }

    pub(super) fn on_packet(&mut self, cx: &mut Cx<'_>, media: &mut Media, delivery: &Delivery<'_>) {
        let flow = Flow::to(delivery.ue, delivery.source, delivery.channel == Channel::SipStream);
        let message = match self.agent.read(cx, flow, delivery.payload) {
            Ok(Some(message)) => message,
            Ok(None) => return,
            Err(error) => return cx.malformed("SIP", error),
        };
        cx.add(Counter::SipReceived, cx.has_started().into());
        match self.agent.receive(cx, flow, &message) {
            Some(Event::Invite) => self.on_invite(cx, media, flow, &message),
            Some(Event::Request) => self.agent.reply(cx, flow, &message, 403, |_| {}),
            event => self.on_event(cx, media, event, Some(&message), delivery.arrival),
        }
    }

    pub(super) fn on_session_timer(&mut self, cx: &mut Cx<'_>, media: &mut Media, session: u32) {
        let event = self.agent.expire(cx, SessionId(session));
        self.on_event(cx, media, event, None, cx.now);
    }

    fn on_event(
        &mut self,
        cx: &mut Cx<'_>,
        media: &mut Media,
        event: Option<Event>,
        message: Option<&Message<'_>>,
        at: Nanos,
    ) {
        let Some(Event::Session(owner, notice)) = event else { return };
        let (index, side) = match Owner::from(owner) {
            Owner::Registration(ue) => return self.roll.on_response(cx, &mut self.agent, ue, message, at),
            Owner::Guest(guest) => return self.on_guest_event(cx, guest, notice, message),
            Owner::Party(slot) => from_slot(slot),
        };
        match (notice, message) {
            (Notice::Progress, Some(response)) => self.on_progress(cx, index, response, at),
            (Notice::Answered, Some(response)) => self.on_answered(cx, media, index, response, at),
            (Notice::Confirmed, _) => self.on_confirmed(cx, media, index, side),
            (Notice::Reinvite, Some(request)) => self.on_reinvite(cx, media, index, side, request),
            (Notice::Changed, Some(response)) => self.on_changed(cx, media, index, side, response, at),
            (Notice::RefreshDue, _) => _ = self.reinvite(cx, index, side, None, false),
            (Notice::Ended(ending), message) => self.on_ended(cx, media, index, side, ending, message),
            _ => {}
        }
    }

    /// The user answers, cancels or hangs up, as the stage of its call allows.
    pub(super) fn on_user_timer(&mut self, cx: &mut Cx<'_>, media: &mut Media, slot: u32) {
        let (index, side) = from_slot(slot);
        let call = &mut self.calls[index as usize];
        match (call.stage, side) {
            (Stage::Calling | Stage::Ringing, Side::Caller) => self.give_up(cx, index, None),
            (Stage::Calling | Stage::Ringing, Side::Callee) => self.answer(cx, media, index),
            (Stage::Established, _) if self.config.media => {
                call.stage = Stage::Quiet;
                call.parties.iter().filter_map(|party| party.ue).for_each(|ue| media.mute(cx, LegId::private(ue)));
                cx.set(Timer::CallUser, slot, cx.now + QUIET);
            }
            _ => self.hang_up(cx, index, side),
        }
    }

    fn hang_up(&mut self, cx: &mut Cx<'_>, index: u32, side: Side) {
        let call = &mut self.calls[index as usize];
        call.stage = Stage::Ending;
        call.parties[side as usize].session.into_iter().for_each(|session| self.agent.hang_up(cx, session));
    }

    /// Has the user whom the script names hang up at this time, or else the one that is left.
    fn plan_hang_up(&self, cx: &mut Cx<'_>, index: u32, at: Nanos) {
        let call = &self.calls[index as usize];
        let is_callee = call.script.callee_releases && call.parties[1].session.is_some();
        let lead = if self.config.media && call.stage == Stage::Established { QUIET } else { 0 };
        cx.set(Timer::CallUser, slot(index, Side::BOTH[usize::from(is_callee)]), at.saturating_sub(lead).max(cx.now));
    }

    fn on_ended(
        &mut self,
        cx: &mut Cx<'_>,
        media: &mut Media,
        index: u32,
        side: Side,
        ending: Ending,
        message: Option<&Message<'_>>,
    ) {
        if side == Side::Caller {
            self.book_failure(cx, index, ending, message);
        }
        let call = &mut self.calls[index as usize];
        let is_up = matches!(call.stage, Stage::Established | Stage::Quiet);
        match ending {
            Ending::HungUp { acknowledged: false } => cx.count(Counter::CallsReleaseUnacknowledged),
            Ending::Bye if is_up => cx.count(Counter::CallsEndedByOthers),
            Ending::Lost => cx.count(Counter::CallsLost),
            _ => {}
        }
        if is_up {
            call.stage = Stage::Ending;
        }
        self.leave(cx, media, index, side);
    }

    /// One party's session is over. With the other's, so is the call.
    fn leave(&mut self, cx: &mut Cx<'_>, media: &mut Media, index: u32, side: Side) {
        let call = &mut self.calls[index as usize];
        call.parties[side as usize].session = None;
        call.parties[side as usize].ue.into_iter().for_each(|ue| media.close(cx, LegId::private(ue)));
        [Timer::CallUser, Timer::CallEmergency].into_iter().for_each(|timer| cx.cancel(timer, slot(index, side)));
        if call.parties.iter().any(|party| party.session.is_some()) {
            // The other hears of the end from its peer. If it does not, its user notices.
            if call.stage == Stage::Ending {
                cx.set(Timer::CallUser, slot(index, side.other()), cx.now + sip(cx).agent.timeout());
            }
            return;
        }
        for ue in self.calls.remove(index as usize).parties.iter().filter_map(|party| party.ue) {
            self.ues[ue as usize].call = None;
            self.free[system_of(cx, ue)].push_back(ue);
        }
    }

    /// No call starts after this. Established calls are hung up, and the others may still be answered.
    pub(super) fn begin_drain(&mut self, cx: &mut Cx<'_>, load_end: Nanos) {
        let spacing = self.demand.stop(cx, load_end, self.calls.len());
        self.draining = true;
        for (turn, (index, _)) in (0..).zip(self.calls.iter().filter(|(_, call)| call.stage == Stage::Established)) {
            self.plan_hang_up(cx, index as u32, cx.now + QUIET + turn * spacing);
        }
        self.guests.iter().for_each(|(_, &session)| self.agent.hang_up(cx, session));
    }

    /// The drain has had its time: calls that are still being set up are cancelled.
    pub(super) fn cut_short(&mut self, cx: &mut Cx<'_>) {
        let open: Vec<usize> =
            self.calls.iter().filter(|(_, call)| !call.has_outcome).map(|(index, _)| index).collect();
        open.into_iter().for_each(|index| self.give_up(cx, index as u32, Some(Counter::CallsFailedUnfinished)));
    }

    pub(super) fn live_calls(&self) -> usize {
        self.calls.len() + self.guests.len()
    }

    /// Behind one address, the UE that a packet from `sender` is for.
    pub(super) fn partner(&self, sender: u32) -> u32 {
        self.ues[sender as usize].partner
    }

    #[cfg(test)]
    pub(super) fn is_at_rest(&self) -> bool {
        self.free.iter().map(VecDeque::len).sum::<usize>() == self.ues.len() && self.agent.sessions() == 0
    }
}

//! The emulated user at the push-to-talk button, and what becomes of each press.

use fastrand::Rng;
use mcptt_calls::floor::{CallKind, Participant, Party, State, Urgency};
use mcptt_metrics::{Counter, Hist};
use mcptt_netio::{MILLISECOND, Nanos, SECOND};

use super::floor::{Floor, Input, PREEMPTING_PRIORITY, USUAL_PRIORITY};
use super::{Leg, LegId, Media};
use crate::engine::context::{Cx, Timer};

use crate::engine::network::Channel;
use crate::plan::distribution::Span;
use crate::plan::random::{self, Stream, chance};
use crate::profile::Talk;

pub(super) const UNUSABLE: &str = "a floor control message that no UE here can act on";
/// How much longer than the others someone who has just talked waits, so that the floor goes round.
const PATIENCE: Nanos = SECOND;

const MAX_WAIT: Nanos = 1_000_000 * SECOND;

/// A broadcast's originator talks for as long as the floor's timers let it, and then presses again.
const BROADCASTING: Talk =
    Talk { spurt: Span::Fixed(Nanos::MAX / 4), pause: Span::Fixed(0), contend: 0.0, preempt: 0.0, queueing: false };

/// Which workload's users a leg's user behaves as.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::engine) enum Habits {
    Private,
    Broadcast,
    GroupCall,
    SapCall,
}

/// How a leg takes part in floor control.
#[derive(Clone, Copy)]
pub(in crate::engine) struct Seat {
    pub(in crate::engine) habits: Habits,
    pub(in crate::engine) queueing: bool,
    pub(in crate::engine) originator: bool,
    /// Tells this call's random choices from every other's.
    pub(in crate::engine) call_number: u64,
}

#[derive(Clone, Copy)]
pub(super) struct Press {
    pub(super) at: Nanos,
    pub(super) queued: bool,
    /// Where its wait is recorded.
    pub(super) measure: Option<Hist>,
}

#[derive(Clone)]
pub(super) struct Talker {
    pub(super) floor: Floor,
    habits: Habits,
    random: Rng,
    /// The request that has had no answer yet.
    pub(super) press: Option<Press>,
    has_sent_voice: bool,
}

impl Talker {
    pub(super) fn give_up(self, cx: &mut Cx<'_>) {
        cx.add(Counter::FloorAbandoned, u64::from(self.press.is_some()));
    }

    pub(super) fn sent_voice(&mut self, cx: &mut Cx<'_>, id: LegId) {
        if !std::mem::replace(&mut self.has_sent_voice, true) {
            self.floor.sent_voice(cx);
            cx.io.timers.update(Timer::Floor.key(id.0), self.floor.deadline());
        }
    }

    /// With how many members share the floor, in a group.
    fn habits<'a>(&self, cx: &Cx<'a>) -> (&'a Talk, Option<u32>) {
        let plan = cx.plan;
        let habits = match self.habits {
            Habits::Private => plan.private_calls.as_ref().map(|calls| (&calls.talk, None)),
            Habits::GroupCall => plan.group_calls.as_ref().map(|calls| (&calls.talk, Some(calls.cycle.size.members))),
            Habits::SapCall => plan.sap_calls.as_ref().map(|calls| (&calls.talk, Some(calls.cycle.size.members))),
            Habits::Broadcast => None,
        };
        habits.unwrap_or((&BROADCASTING, None))
    }

    /// When the user next presses or lets go, now that the floor has gone from `before` to its present state.
    fn next_move(&mut self, (habits, members): (&Talk, Option<u32>), before: State) -> Option<Nanos> {
        let random = &mut self.random;
        match (before, self.floor.state()) {
            (_, State::HasPermission) => Some(habits.spurt.sample(random)),
            (_, State::NoPermission) if chance(random, habits.contend) => {
                Some((habits.spurt.sample(random) as f64 * random.f64()) as Nanos)
            }
            // The first of so many waits like this one comes after one pause, on average.
            (_, State::Silence | State::Start) if members.is_some() => Some(
                Span::Exponential {
                    mean: habits.pause.mean().max(MILLISECOND).saturating_mul(members?.into()).min(MAX_WAIT),
                }
                .sample(random),
            ),
            (State::PendingGranted, State::Silence) if matches!(self.floor, Floor::Served(_)) => {
                Some(habits.pause.sample(random) + PATIENCE)
            }
            (State::HasPermission, State::Silence) if self.habits == Habits::Private => {
                Some(habits.pause.sample(random) + PATIENCE)
            }
            (_, State::Silence | State::Start) => Some(habits.pause.sample(random)),
            _ => None,
        }
    }

    /// Books the end of the open request, if the floor's state has settled it. `at` is when the cause reached us.
    fn resolve_press(&mut self, cx: &mut Cx<'_>, denied: bool, at: Nanos) {
        let Some(press) = &mut self.press else { return };
        let outcome = match self.floor.state() {
            State::PendingRequest => return,
            State::Queued => {
                return cx.add(Counter::FloorQueued, u64::from(!std::mem::replace(&mut press.queued, true)));
            }
            State::HasPermission => {
                match press.measure {
                    Some(Hist::FloorAccess) if press.queued => cx.record(Hist::FloorQueueWait, press.at, at),
                    Some(hist) => cx.record(hist, press.at, at),
                    None => {}
                }
                Counter::FloorGranted
            }
            _ if denied => Counter::FloorDenied,
            _ => Counter::FloorAbandoned,
        };
        cx.count(outcome);
        self.press = None;
    }
}

impl Leg {
    /// Gives the floor machine one event, and then does what follows from it.
    pub(super) fn drive(&mut self, cx: &mut Cx<'_>, id: LegId, at: Nanos, input: Input<'_>) {
        let (Some(talker), peer, dscp) = (&mut self.talker, self.peer, self.dscp) else { return };
        let before = talker.floor.state();
        let denied = talker.floor.apply(cx, input, |cx| match peer.map(|peer| peer.floor) {
            Some(Some(to)) => cx.send(Channel::Floor, id.ue(), to, dscp.unwrap_or(0)),
            Some(None) => cx.buffer.clear(),
            None => _ = cx.send_to_group(Channel::GroupFloor, id.ue(), dscp),
        });
        cx.io.timers.update(Timer::Floor.key(id.0), talker.floor.deadline());
        let state = talker.floor.state();
        if state == before {
            return;
        }
        talker.resolve_press(cx, denied, at);
        let next_move = talker.next_move(talker.habits(cx), before);
        cx.io.timers.update(Timer::Talk.key(id.0), next_move.map(|wait| cx.now + wait));
        if state == State::HasPermission {
            talker.has_sent_voice = false;
            self.start_spurt(cx, id);
        } else {
            cx.cancel(Timer::Frame, id.0);
        }
    }

    /// The press counts if the machine takes it.
    pub(super) fn press(&mut self, cx: &mut Cx<'_>, id: LegId, input: Input<'_>, press: Press) {
        self.drive(cx, id, cx.now, input);
        if let Some(talker) = self
            .talker
            .as_mut()
            .filter(|talker| talker.floor.state() == State::PendingRequest && talker.press.is_none())
        {
            cx.count(Counter::FloorRequests);
            talker.press = Some(press);
        }
    }

    /// Where nobody has the floor at first, the caller is the first to ask.
    pub(super) fn plan_first_press(&mut self, cx: &mut Cx<'_>, id: LegId, is_caller: bool) {
        let Some(talker) = &mut self.talker else { return };
        let pause = talker.habits(cx).0.pause.sample(&mut talker.random);
        cx.set(Timer::Talk, id.0, cx.now + pause + if is_caller { 0 } else { PATIENCE });
    }
}

impl Media {
    pub(in crate::engine) fn start_floor(&mut self, cx: &mut Cx<'_>, id: LegId, seat: Seat) {
        let me = Party { user: cx.net.user(id.ue()), ssrc: id.ssrc(cx) };
        let kind = match seat.habits {
            Habits::Private => CallKind::Private,
            Habits::Broadcast => CallKind::Broadcast,
            Habits::GroupCall | Habits::SapCall => CallKind::Group,
        };
        self.seat(cx, id, seat, Floor::Peer(Participant::new(me, kind, seat.queueing)));
        self.give(cx, id, if seat.originator { Input::Originate } else { Input::Join });
    }

    pub(super) fn seat(&mut self, cx: &Cx<'_>, id: LegId, seat: Seat, floor: Floor) {
        let Some(leg) = self.legs.get_mut(id) else { return };
        let who = if id.is_group() { id.ssrc(cx) } else { seat.originator.into() };
        let random = random::stream(cx.plan.seed, Stream::Talkers, random::mix(seat.call_number) ^ u64::from(who));
        leg.is_established = true;
        leg.talker = Some(Talker { floor, habits: seat.habits, random, press: None, has_sent_voice: false });
    }

    fn give(&mut self, cx: &mut Cx<'_>, id: LegId, input: Input<'_>) {
        self.legs.get_mut(id).into_iter().for_each(|leg| leg.drive(cx, id, cx.now, input));
    }

    /// The call's type, and the DSCP that goes with it.
    pub(in crate::engine) fn set_urgency(&mut self, id: LegId, urgency: Urgency, dscp: u8) {
        let Some(leg) = self.legs.get_mut(id) else { return };
        leg.dscp = Some(dscp);
        leg.talker.iter_mut().for_each(|talker| talker.floor.set_urgency(urgency));
    }

    /// Everyone who may ask for the floor, and has not yet, presses.
    pub(in crate::engine) fn press_everywhere(&mut self, cx: &mut Cx<'_>, due: Nanos) {
        let is_idle = |talker: &Talker| {
            talker.habits != Habits::Broadcast && matches!(talker.floor.state(), State::Silence | State::NoPermission)
        };
        self.legs
            .iter()
            .filter(|(_, leg)| leg.talker.as_ref().is_some_and(is_idle))
            .for_each(|(id, _)| cx.set(Timer::Talk, id.0, due));
    }

    /// A member lets the button go before it leaves, or the others would wait out T203.
    pub(super) fn let_go(&mut self, cx: &mut Cx<'_>, id: LegId) {
        self.give(cx, id, Input::Release);
    }

    pub(in crate::engine) fn is_established(&mut self, id: LegId) -> bool {
        self.legs.get_mut(id).is_some_and(|leg| leg.is_established)
    }

    pub(in crate::engine) fn hear(&mut self, cx: &mut Cx<'_>, id: LegId, ssrc: u32) {
        self.give(cx, id, Input::Voice(ssrc));
    }

    pub(in crate::engine) fn on_floor_bytes(&mut self, cx: &mut Cx<'_>, id: LegId, datagram: &[u8], arrival: Nanos) {
        for message in mcptt_codec::floor::messages(datagram) {
            match (message, self.legs.get_mut(id)) {
                (Err(error), _) => cx.malformed("floor control", error),
                (Ok(message), Some(leg)) => leg.drive(cx, id, arrival, Input::Packet(&message)),
                (_, None) => cx.stray(UNUSABLE),
            }
        }
    }

    pub(in crate::engine) fn on_floor_timer(&mut self, cx: &mut Cx<'_>, id: LegId) {
        self.give(cx, id, Input::Expire);
    }

    /// The user presses the button, or lets it go.
    pub(in crate::engine) fn on_talk_timer(&mut self, cx: &mut Cx<'_>, id: LegId, due: Nanos) {
        let Some(leg) = self.legs.get_mut(id) else { return };
        let Some(talker) = &mut leg.talker else { return };
        if talker.floor.state() == State::HasPermission {
            return leg.drive(cx, id, cx.now, Input::Release);
        }
        let share = talker.habits(cx).0.preempt;
        let preempts = talker.floor.state() == State::NoPermission && chance(&mut talker.random, share);
        let measure = Some(if talker.floor.overrides() { Hist::EmergencyAccess } else { Hist::FloorAccess });
        let input = Input::Press(if preempts { PREEMPTING_PRIORITY } else { USUAL_PRIORITY });
        leg.press(cx, id, input, Press { at: due, queued: false, measure });
    }
}

//! The emulated user at the push-to-talk button, and its floor machine's way to the wire.

use fastrand::Rng;
use mcptt_calls::floor::{CallKind, Output, Participant, Party, Received, State, Urgency};
use mcptt_metrics::{Counter, Hist};
use mcptt_netio::{MILLISECOND, Nanos, SECOND};

use super::{Leg, LegId, Media};
use crate::engine::context::{Cx, Delivery, Timer};

use crate::engine::network::Channel;
use crate::plan::distribution::Span;
use crate::plan::random::{self, Stream, chance};
use crate::profile::Talk;

const USUAL_PRIORITY: u8 = 1;
const PREEMPTING_PRIORITY: u8 = 2;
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
struct Press {
    at: Nanos,
    queued: bool,
}

#[derive(Clone)]
pub(super) struct Talker {
    floor: Participant,
    habits: Habits,
    random: Rng,
    /// The request that has had no answer yet.
    press: Option<Press>,
    has_sent_voice: bool,
}

impl Talker {
    pub(super) fn give_up(self, cx: &mut Cx<'_>) {
        cx.add(Counter::FloorAbandoned, u64::from(self.press.is_some()));
    }

    pub(super) fn sent_voice(&mut self, cx: &mut Cx<'_>, id: LegId) {
        if !std::mem::replace(&mut self.has_sent_voice, true) {
            self.floor.sent_voice(&cx.plan.floor, cx.now);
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
                cx.record(if press.queued { Hist::FloorQueueWait } else { Hist::FloorAccess }, press.at, at);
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
    fn drive<O: std::ops::Deref<Target = [Output]>>(
        &mut self,
        cx: &mut Cx<'_>,
        id: LegId,
        at: Nanos,
        event: impl FnOnce(&mut Talker, &mut Cx<'_>) -> O,
    ) {
        let Some(talker) = &mut self.talker else { return };
        let (before, mut denied) = (talker.floor.state(), false);
        for &output in event(talker, cx).iter() {
            match output {
                Output::Send(message) => {
                    talker
                        .floor
                        .write(&cx.plan.floor, message, &cx.net.directory, cx.buffer)
                        .expect("the directory lists no longer ID than a field holds");
                    match self.peer.map(|peer| peer.floor) {
                        Some(Some(to)) => cx.send(Channel::Floor, id.ue(), to, self.dscp.unwrap_or(0)),
                        Some(None) => cx.buffer.clear(),
                        None => _ = cx.send_to_group(Channel::GroupFloor, id.ue(), self.dscp),
                    }
                }
                Output::Offered => talker.floor.accept(),
                Output::Denied { .. } => denied = true,
                Output::PreEmpted => cx.count(Counter::FloorPreempted),
                _ => {}
            }
        }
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
}

const NOTHING: &[Output] = &[];

impl Media {
    pub(in crate::engine) fn start_floor(&mut self, cx: &mut Cx<'_>, id: LegId, seat: Seat) {
        let Some(leg) = self.legs.get_mut(id) else { return };
        let me = Party { user: cx.net.user(id.ue()), ssrc: id.ssrc(cx) };
        let who = if id.is_group() { me.ssrc } else { seat.originator.into() };
        let random = random::stream(cx.plan.seed, Stream::Talkers, random::mix(seat.call_number) ^ u64::from(who));
        let kind = match seat.habits {
            Habits::Private => CallKind::Private,
            Habits::Broadcast => CallKind::Broadcast,
            Habits::GroupCall | Habits::SapCall => CallKind::Group,
        };
        let floor = Participant::new(me, kind, seat.queueing);
        leg.talker = Some(Talker { floor, habits: seat.habits, random, press: None, has_sent_voice: false });
        if seat.originator {
            leg.drive(cx, id, cx.now, |talker, _| talker.floor.originate(USUAL_PRIORITY));
        } else {
            leg.drive(cx, id, cx.now, |talker, cx| {
                talker.floor.join(&cx.plan.floor, cx.now);
                NOTHING
            });
        }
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
        let Some(leg) = self.legs.get_mut(id) else { return };
        leg.drive(cx, id, cx.now, |talker, cx| talker.floor.release(&cx.plan.floor, cx.now));
    }

    pub(in crate::engine) fn has_floor_control(&mut self, id: LegId) -> bool {
        self.legs.get_mut(id).is_some_and(|leg| leg.talker.is_some())
    }

    pub(in crate::engine) fn hear(&mut self, cx: &mut Cx<'_>, id: LegId, ssrc: u32) {
        let Some(leg) = self.legs.get_mut(id) else { return };
        leg.drive(cx, id, cx.now, |talker, cx| {
            talker.floor.receive_voice(&cx.plan.floor, cx.now, ssrc);
            NOTHING
        });
    }

    pub(in crate::engine) fn on_floor_packet(&mut self, cx: &mut Cx<'_>, delivery: &Delivery<'_>) {
        let id = LegId::of(delivery);
        for message in mcptt_codec::floor::messages(delivery.payload) {
            match (message.map(|message| Received::read(&message, &mut cx.net.directory)), self.legs.get_mut(id)) {
                (Err(error), _) => cx.malformed("floor control", error),
                (Ok(Ok(received)), Some(leg)) => {
                    leg.drive(cx, id, delivery.arrival, |talker, cx| {
                        talker.floor.receive(&cx.plan.floor, cx.now, &received)
                    });
                }
                _ => cx.stray("a floor control message that no UE here can act on"),
            }
        }
    }

    pub(in crate::engine) fn on_floor_timer(&mut self, cx: &mut Cx<'_>, id: LegId) {
        let Some(leg) = self.legs.get_mut(id) else { return };
        leg.drive(cx, id, cx.now, |talker, cx| talker.floor.expire(&cx.plan.floor, cx.now));
    }

    /// The user presses the button, or lets it go.
    pub(in crate::engine) fn on_talk_timer(&mut self, cx: &mut Cx<'_>, id: LegId, due: Nanos) {
        let Some(leg) = self.legs.get_mut(id) else { return };
        leg.drive(cx, id, cx.now, |talker, cx| {
            if talker.floor.state() == State::HasPermission {
                return talker.floor.release(&cx.plan.floor, cx.now);
            }
            let share = talker.habits(cx).0.preempt;
            let preempts = talker.floor.state() == State::NoPermission && chance(&mut talker.random, share);
            let outputs =
                talker.floor.press(&cx.plan.floor, cx.now, if preempts { PREEMPTING_PRIORITY } else { USUAL_PRIORITY });
            if !outputs.is_empty() {
                cx.count(Counter::FloorRequests);
                talker.press = Some(Press { at: due, queued: false });
            }
            outputs
        });
    }
}

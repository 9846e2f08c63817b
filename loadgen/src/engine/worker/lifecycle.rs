//! The course of a run on one worker: set-up, load, drain and clean-up, and the intervals that cut across them.

use std::sync::Arc;

use mcptt_metrics::{Counter, Hist, Interval, Phase};
use mcptt_netio::{Datagram, MILLISECOND, Nanos, SECOND, StreamEvent, TimerKey};

use super::dispatch::{Dispatch, TimerOwner};
use super::gauges::Gauges;
use super::relay_watch::{RelayWatch, check_set_up_reply};
use crate::engine::net::{Membership, Network, Reply, Request, SocketRole, Turn, count_if_forgotten};
use crate::engine::reporter::{Command, Report, SetUpFailure};
use crate::engine::sip::{Progress, Round};
use crate::engine::timer::{Timer, TimerKinds};
use crate::model::{Channel, LegId};
use crate::plan::Plan;
use crate::profile::RelayMode;

const HEARTBEAT: Nanos = 50 * MILLISECOND;
/// Lets the last packets that nobody counts on, such as a flood's, arrive.
const SHORTEST_DRAIN: Nanos = 100 * MILLISECOND;
/// After the drain, for the calls that it cut short to end.
pub(crate) const GRACE: Nanos = SECOND;
/// An overloaded worker ends an interval out of turn once it is this late, so that the run ends on time.
const OVERDUE: Nanos = 100 * MILLISECOND;

/// In the order in which a run passes them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Stage {
    Pinging,
    Joining,
    Registering,
    /// For the command to start, or to abort.
    Waiting,
    Loading,
    Draining,
    /// The drain has had its time, and the calls that were still being set up have been cancelled.
    CutShort,
    Unregistering,
    Deleting,
    Finished,
}

pub(super) struct Lifecycle {
    plan: Arc<Plan>,
    dispatch: Dispatch,
    stage: Stage,
    membership: Membership,
    relay_watch: RelayWatch,
    gauges: Gauges,
    /// From the start of the run. An interruption brings it forward.
    load_end: Nanos,
    /// When the drain really began, which a stall can put off.
    drain_start: Nanos,
    interval: Interval,
    interval_index: u32,
    interval_timer: Timer<()>,
    /// Shows a stall when nothing else is due, and watches the drain.
    heartbeat_timer: Timer<()>,
}

impl Lifecycle {
    /// Builds the workloads, and begins the set-up.
    pub(super) fn begin(plan: Arc<Plan>, turn: &mut Turn<'_>) -> Self {
        let mut timers = TimerKinds::new(&mut turn.io.timers);
        let interval_timer = timers.add(1);
        let heartbeat_timer = timers.add(1);
        let mut dispatch = Dispatch::new(&plan, turn.net, &mut timers);
        let mut lifecycle = Self {
            relay_watch: RelayWatch::begin(turn, &mut dispatch.services.relay),
            dispatch,
            stage: Stage::Pinging,
            membership: Membership::new(&plan.groups_via, turn.net),
            gauges: Gauges::default(),
            load_end: plan.load_end(),
            drain_start: 0,
            interval: plan.interval_from(0, plan.load_end()),
            interval_index: 0,
            interval_timer,
            heartbeat_timer,
            plan,
        };
        if turn.net.relays.is_empty() {
            lifecycle.begin_round(turn, Round::Register);
        }
        lifecycle
    }

    pub(super) fn is_finished(&self) -> bool {
        self.stage == Stage::Finished
    }

    #[cfg(test)]
    pub(super) fn is_at_rest(&self) -> bool {
        self.dispatch.is_at_rest()
    }

    pub(super) fn on_command(&mut self, turn: &mut Turn<'_>, command: Command) {
        match (command, self.stage) {
            (Command::Start(origin), Stage::Waiting) => self.start(turn, origin),
            (Command::Drain(at), Stage::Loading) => {
                let elapsed = at.saturating_sub(turn.course.origin);
                self.load_end = elapsed.max(self.interval.start + 1).min(self.load_end);
                self.interval = self.plan.interval_from(self.interval.start, self.load_end);
                self.schedule_interval_end(turn);
            }
            (Command::Abort, Stage::Pinging) => self.stage = Stage::Finished,
            (Command::Abort, Stage::Joining | Stage::Registering | Stage::Waiting) => {
                self.begin_round(turn, Round::Unregister);
            }
            _ => {}
        }
    }

    pub(super) fn on_datagram(&mut self, turn: &mut Turn<'_>, datagram: &Datagram<'_>) {
        match SocketRole::of_tag(datagram.tag) {
            SocketRole::Control => {
                if let Some((request, reply)) = self.dispatch.services.relay.on_datagram(turn, datagram) {
                    self.on_reply(turn, request, reply);
                }
                return;
            }
            SocketRole::Port(channel) if turn.has_started() || channel == Channel::Sip => {
                self.dispatch.on_unicast(turn, channel, datagram);
            }
            SocketRole::Subscription(index) if turn.has_started() => {
                self.dispatch.on_subscription(turn, turn.net.subscriptions[index], datagram);
            }
            // Other hosts send whether or not the run has started.
            _ => return,
        }
        self.follow_round(turn);
    }

    pub(super) fn on_stream_event(&mut self, turn: &mut Turn<'_>, event: &StreamEvent) {
        self.dispatch.services.sip().on_stream_event(turn, event);
    }

    pub(super) fn on_timer(&mut self, turn: &mut Turn<'_>, fired: TimerKey, due: Nanos) {
        let is_running = matches!(self.stage, Stage::Loading | Stage::Draining | Stage::CutShort);
        if is_running && self.dispatch.counts_as_lag(fired) {
            turn.reporter.record(Hist::ScheduleLag, due, turn.now);
        }
        match self.dispatch.owner_of(fired) {
            TimerOwner::Lifecycle if self.interval_timer.is(fired) => return self.end_interval(turn),
            TimerOwner::Lifecycle => self.on_heartbeat(turn),
            TimerOwner::RelayClient => {
                if let Some(request) = self.dispatch.services.relay.on_timer(turn, fired) {
                    self.on_reply(turn, request, Reply::TimedOut);
                }
            }
            _ => self.dispatch.on_timer(turn, fired, due),
        }
        self.follow_round(turn);
        if self.stage == Stage::Loading && turn.now > turn.course.origin + self.interval.end + OVERDUE {
            self.end_interval(turn);
        }
    }

    fn on_reply(&mut self, turn: &mut Turn<'_>, request: Request, reply: Reply<'_>) {
        match (self.stage, request) {
            (Stage::Pinging | Stage::Joining, _) => self.on_set_up_reply(turn, request, reply),
            (Stage::Deleting, _) => {
                count_if_forgotten(turn.reporter, reply);
                self.membership.on_deleted(reply);
                self.delete_groups(turn);
            }
            (_, Request::Ping(relay)) => self.relay_watch.on_ping_reply(turn, relay, reply, self.plan.relay.timeout),
            _ => self.dispatch.on_reply(turn, request, reply),
        }
    }

    fn on_set_up_reply(&mut self, turn: &mut Turn<'_>, request: Request, reply: Reply<'_>) {
        if let Err(failure) = check_set_up_reply(turn, request, reply) {
            if self.stage == Stage::Pinging {
                // No group has been joined, so there is none to delete.
                self.membership = Membership::default();
            }
            return self.end_set_up(turn, Err(failure));
        }
        let client = &mut self.dispatch.services.relay;
        if self.stage == Stage::Pinging && client.outstanding() > 0 {
            return;
        }
        self.stage = Stage::Joining;
        if self.membership.join(turn, client) {
            self.begin_round(turn, Round::Register);
        }
    }

    fn begin_round(&mut self, turn: &mut Turn<'_>, round: Round) {
        self.stage = match round {
            Round::Register => Stage::Registering,
            Round::Unregister => Stage::Unregistering,
        };
        if let Some(sip) = &mut self.dispatch.services.sip {
            sip.begin_round(turn, round);
        }
        self.follow_round(turn);
    }

    /// Moves on once all UEs have registered, or have left.
    fn follow_round(&mut self, turn: &mut Turn<'_>) {
        if !matches!(self.stage, Stage::Registering | Stage::Unregistering) {
            return;
        }
        let progress = match &mut self.dispatch.services.sip {
            Some(sip) => sip.follow_round(turn),
            None => Progress::Done,
        };
        match progress {
            Progress::UnderWay => {}
            _ if self.stage == Stage::Unregistering => self.delete_groups(turn),
            Progress::Done => self.end_set_up(turn, Ok(())),
            Progress::Failed(failure) => self.end_set_up(turn, Err(failure)),
        }
    }

    fn end_set_up(&mut self, turn: &mut Turn<'_>, result: Result<(), SetUpFailure>) {
        self.stage = Stage::Waiting;
        turn.reporter.send(Report::Ready(result));
    }

    fn start(&mut self, turn: &mut Turn<'_>, origin: Nanos) {
        self.stage = Stage::Loading;
        turn.course.origin = origin;
        turn.reporter.measures_from = origin + self.plan.ramp_up;
        self.gauges.start(turn.io);
        self.dispatch.start(turn);
        turn.set(self.heartbeat_timer, (), origin);
        self.schedule_interval_end(turn);
    }

    /// Ahead of whatever is planned for that very instant, which belongs to the next interval.
    fn schedule_interval_end(&self, turn: &mut Turn<'_>) {
        turn.update_precise(self.interval_timer, (), Some(turn.course.origin + self.interval.end - 1));
    }

    fn end_interval(&mut self, turn: &mut Turn<'_>) {
        let next = self.plan.interval_from(self.interval.end, self.load_end);
        if next.phase == Phase::Drain && self.stage == Stage::Loading {
            self.stage = Stage::Draining;
            self.drain_start = turn.now;
            self.dispatch.begin_drain(turn, self.load_end);
        }
        let ledger = &mut self.dispatch.services.media.ledger;
        ledger.add_own_drops(self.gauges.read(turn));
        ledger.end_interval(turn);
        let ends_phase = next.phase != self.interval.phase || next.storm != self.interval.storm;
        turn.reporter.measured(self.interval_index, self.interval, ends_phase);
        self.interval = next;
        self.interval_index += 1;
        self.schedule_interval_end(turn);
    }

    fn on_heartbeat(&mut self, turn: &mut Turn<'_>) {
        turn.set(self.heartbeat_timer, (), turn.now + HEARTBEAT);
        if let Some(watcher) = &mut turn.net.watcher {
            watcher.sweep(&mut turn.reporter.recorder, turn.now);
        }
        let watches_relays = self.plan.relay.mode == RelayMode::External && turn.net.ue_lane.index == 0;
        match self.stage {
            Stage::Loading if watches_relays => {
                self.relay_watch.send_due_pings(turn, &mut self.dispatch.services.relay)
            }
            Stage::Draining | Stage::CutShort => self.follow_drain(turn),
            _ => {}
        }
    }

    fn follow_drain(&mut self, turn: &mut Turn<'_>) {
        let elapsed = turn.now - self.drain_start;
        let is_out_of_time = self.stage == Stage::CutShort && elapsed >= self.plan.drain + GRACE;
        if self.stage == Stage::Draining && elapsed >= self.plan.drain {
            self.stage = Stage::CutShort;
            self.dispatch.cut_short(turn);
        }
        let is_quiet = self.dispatch.is_quiet() && elapsed >= SHORTEST_DRAIN;
        if (is_quiet || is_out_of_time) && self.dispatch.services.media.ledger.is_final(turn.now) {
            turn.cancel(self.heartbeat_timer, ());
            turn.reporter.add(Counter::CallsLiveAtEnd, self.dispatch.live_calls() as u64);
            self.begin_round(turn, Round::Unregister);
        }
    }

    /// Called until the relay has answered everything.
    fn delete_groups(&mut self, turn: &mut Turn<'_>) {
        self.stage = Stage::Deleting;
        if !self.membership.delete(turn, &mut self.dispatch.services.relay) {
            return;
        }
        self.stage = Stage::Finished;
        turn.cancel(self.interval_timer, ());
        if turn.has_started() {
            self.send_last_reports(turn);
        }
    }

    fn send_last_reports(&mut self, turn: &mut Turn<'_>) {
        self.dispatch.finish(turn);
        let media = &mut self.dispatch.services.media;
        media.ledger.add_own_drops(self.gauges.read(turn));
        media.finish(turn);
        let worst = media.worst_streams(listener_names(&self.plan, turn.net));
        turn.reporter.send(Report::WorstStreams(worst));
        if let Some(watcher) = turn.net.watcher.take() {
            let record = watcher.finish(&mut turn.reporter.recorder, turn.now);
            turn.reporter.send(Report::Watched(Box::new(record)));
        }
        let last = self.interval.spanning(self.interval.start, turn.now - turn.course.origin);
        turn.reporter.finish(self.interval_index, last, turn.io.stats());
    }
}

/// What the result calls a leg: its fixed pair, or else its UE.
fn listener_names(plan: &Plan, net: &Network) -> impl Fn(LegId) -> String {
    let streams: Vec<_> = plan.fixed_streams(net.lane).collect();
    move |leg| {
        // Each stream has two UEs.
        if let LegId::Private(ue) = leg
            && let Some(stream) = streams.get(ue.index() / 2)
        {
            return format!("{} to {}", stream.pair.relay, stream.pair.listener);
        }
        let channel = if leg.is_group() { Channel::GroupAudio } else { Channel::Audio };
        format!("ue{} at {}", net.user(leg.ue()).0, net.address(channel, leg.ue()))
    }
}

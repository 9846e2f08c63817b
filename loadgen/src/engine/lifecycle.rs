//! The course of a run on one worker: set-up, load, drain and clean-up, and the intervals that cut across them.

use mcptt_metrics::{Counter, Hist, Interval, Phase};
use mcptt_netio::{Datagram, MILLISECOND, Nanos, SECOND};

use super::context::{Cx, Timer};
use super::gauges::Gauges;
use super::membership::Membership;
use super::network::{CONTROL_TAG, Channel, RelayId};
use super::on_network::Progress;
use super::relay_client::{Owner, Reply, count_if_forgotten};
use super::reporter::{Command, Report, SetUpFailure};
use super::workloads::Workloads;
use crate::profile::RelayMode;

const HEARTBEAT: Nanos = 50 * MILLISECOND;
const PING_PERIOD: Nanos = SECOND;
/// Lets the last packets that nobody counts on, such as a flood's, arrive.
const SHORTEST_DRAIN: Nanos = 100 * MILLISECOND;
/// After the drain, for the calls that it cut short to end.
pub(crate) const GRACE: Nanos = SECOND;
/// An overloaded worker ends an interval out of turn once it is this late, so that the run ends on time.
const OVERDUE: Nanos = 100 * MILLISECOND;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Stage {
    Pinging,
    Joining,
    Registering,
    Waiting,
    Loading,
    Draining {
        cut_short: bool,
    },
    /// `ran` is false after a set-up that failed.
    Unregistering {
        ran: bool,
    },

    Deleting {
        ran: bool,
    },
    Finished,
}

pub(super) struct Lifecycle {
    pub(super) workloads: Workloads,
    stage: Stage,
    membership: Membership,
    gauges: Gauges,
    /// From the start of the run. An interruption brings it forward.
    load_end: Nanos,
    /// When the drain really began, which a stall can put off.
    drain_start: Nanos,
    interval: Interval,
    interval_index: u32,
    relays: Vec<RelayWatch>,
}

#[derive(Clone, Copy)]
struct RelayWatch {
    /// When to ask an outside relay next whether it is alive. `None` while that is open.
    next_ping: Option<Nanos>,
    is_silent: bool,
}

impl Lifecycle {
    pub(super) fn new(cx: &mut Cx<'_>) -> Self {
        cx.reserve(&[Timer::IntervalEnd, Timer::Heartbeat, Timer::Settle], 1);
        let mut this = Self {
            workloads: Workloads::new(cx),
            stage: Stage::Pinging,
            membership: Membership::new(cx.plan, cx.net),
            gauges: Gauges::default(),
            load_end: cx.plan.load_end(),
            drain_start: 0,
            interval: cx.plan.interval_from(0, cx.plan.load_end()),
            interval_index: 0,
            relays: vec![RelayWatch { next_ping: Some(0), is_silent: false }; cx.net.relays.len()],
        };
        for relay in (0..this.relays.len() as u8).map(RelayId) {
            this.workloads.services.relay.request(cx, relay, Owner::Ping(relay), "ping", |_| {});
        }
        if this.relays.is_empty() {
            this.register(cx);
        }
        this
    }

    pub(super) fn is_finished(&self) -> bool {
        self.stage == Stage::Finished
    }

    pub(super) fn on_command(&mut self, cx: &mut Cx<'_>, command: Command) {
        match (command, self.stage) {
            (Command::Start(_), Stage::Waiting) => {
                self.stage = Stage::Loading;
                self.gauges.start(cx);
                self.workloads.start(cx);
                cx.set(Timer::Heartbeat, 0, cx.origin);
                self.schedule_interval_end(cx);
            }
            (Command::Drain(at), Stage::Loading) => {
                self.load_end = at.saturating_sub(cx.origin).max(self.interval.start + 1).min(self.load_end);
                self.interval = cx.plan.interval_from(self.interval.start, self.load_end);
                self.schedule_interval_end(cx);
            }
            (Command::Abort, Stage::Pinging) => self.stage = Stage::Finished,
            (Command::Abort, Stage::Joining | Stage::Registering | Stage::Waiting) => self.unregister(cx, false),
            _ => {}
        }
    }

    pub(super) fn on_datagram(&mut self, cx: &mut Cx<'_>, datagram: &Datagram<'_>) {
        if datagram.tag != CONTROL_TAG {
            // Other hosts' multicast comes whether or not the run has started.
            if cx.has_started() || datagram.tag == Channel::Sip as u32 {
                self.workloads.on_datagram(cx, datagram);
                self.follow_registration(cx);
            }
        } else if let Some((owner, reply)) = self.workloads.services.relay.on_datagram(cx, datagram) {
            self.on_reply(cx, owner, reply);
        }
    }

    pub(super) fn on_timer(&mut self, cx: &mut Cx<'_>, timer: Timer, index: u32, due: Nanos) {
        let is_running = matches!(self.stage, Stage::Loading | Stage::Draining { .. });
        if is_running && self.workloads.is_planned(timer) {
            cx.record(Hist::ScheduleLag, due, cx.now);
        }
        match timer {
            Timer::IntervalEnd => return self.end_interval(cx),
            Timer::Heartbeat => self.on_heartbeat(cx),
            Timer::Settle => self.workloads.services.media.ledger.settle(cx, due),
            Timer::RelayRequest => {
                if let Some(owner) = self.workloads.services.relay.on_timer(cx, index) {
                    self.on_reply(cx, owner, Reply::TimedOut);
                }
            }
            _ => _ = self.workloads.on_timer(cx, timer, index, due),
        }
        self.follow_registration(cx);
        if self.stage == Stage::Loading && cx.now > cx.origin + self.interval.end + OVERDUE {
            self.end_interval(cx);
        }
    }

    fn on_reply(&mut self, cx: &mut Cx<'_>, owner: Owner, reply: Reply<'_>) {
        match (self.stage, owner) {
            (Stage::Pinging | Stage::Joining, _) => {
                let relay = &mut self.workloads.services.relay;
                match set_up_step(cx, owner, reply) {
                    Ok(()) if self.stage == Stage::Pinging && relay.outstanding() > 0 => {}
                    Ok(()) if !self.membership.join(cx, relay) => self.stage = Stage::Joining,
                    Err(why) if self.stage == Stage::Pinging => {
                        self.membership = Membership::default();
                        self.end_set_up(cx, Err(why));
                    }
                    Ok(()) => self.register(cx),
                    result => self.end_set_up(cx, result),
                }
            }
            (Stage::Deleting { ran }, _) => {
                count_if_forgotten(cx, reply);
                self.membership.on_deleted(&reply);
                self.clean_up(cx, ran);
            }
            (_, Owner::Ping(RelayId(relay))) => {
                let (watch, is_silent) = (&mut self.relays[usize::from(relay)], matches!(reply, Reply::TimedOut));
                if is_silent && !watch.is_silent {
                    let asked =
                        mcptt_metrics::format::nanos((cx.now - cx.origin).saturating_sub(cx.plan.relay.timeout));
                    let address = cx.net.relays[usize::from(relay)];
                    cx.reporter.example(
                        Counter::RelayOutages,
                        format_args!(
                            "the relay stopped answering at {address} by {asked} into the run, so it has died or hangs, \
                            or the packets between it and us are being dropped"
                        ),
                    );
                }
                *watch = RelayWatch { next_ping: Some(cx.now + PING_PERIOD), is_silent };
            }
            _ => self.workloads.on_reply(cx, owner, reply),
        }
    }

    fn register(&mut self, cx: &mut Cx<'_>) {
        self.stage = Stage::Registering;
        self.workloads.on_network.iter_mut().for_each(|calls| calls.begin_round(cx, false));
        self.follow_registration(cx);
    }

    fn unregister(&mut self, cx: &mut Cx<'_>, ran: bool) {
        self.stage = Stage::Unregistering { ran };
        self.workloads.on_network.iter_mut().for_each(|calls| calls.begin_round(cx, true));
        self.follow_registration(cx);
    }

    /// Moves on once all UEs have registered, or have left.
    fn follow_registration(&mut self, cx: &mut Cx<'_>) {
        let (Stage::Registering | Stage::Unregistering { .. }) = self.stage else { return };
        match (self.workloads.on_network.as_ref().map_or(Progress::Done, |calls| calls.round_progress(cx)), self.stage)
        {
            (Progress::UnderWay, _) => {}
            (_, Stage::Unregistering { ran }) => self.clean_up(cx, ran),
            (Progress::Done, _) => self.end_set_up(cx, Ok(())),
            (Progress::Failed(why), _) => self.end_set_up(cx, Err(why)),
        }
    }

    fn end_set_up(&mut self, cx: &mut Cx<'_>, result: Result<(), SetUpFailure>) {
        self.stage = Stage::Waiting;
        cx.reporter.send(Report::Ready(result));
    }

    /// Ahead of whatever is planned for that very instant, which belongs to the next interval.
    fn schedule_interval_end(&self, cx: &mut Cx<'_>) {
        cx.follow(Timer::IntervalEnd, 0, Some((true, cx.origin + self.interval.end - 1)));
    }

    fn end_interval(&mut self, cx: &mut Cx<'_>) {
        let next = cx.plan.interval_from(self.interval.end, self.load_end);
        if next.phase == Phase::Drain && self.stage == Stage::Loading {
            (self.stage, self.drain_start) = (Stage::Draining { cut_short: false }, cx.now);
            self.workloads.begin_drain(cx, self.load_end);
        }
        let ledger = &mut self.workloads.services.media.ledger;
        ledger.add_own_drops(self.gauges.read(cx));
        ledger.end_interval(cx);
        cx.reporter.measured(self.interval_index, std::mem::replace(&mut self.interval, next));
        self.interval_index += 1;
        self.schedule_interval_end(cx);
    }

    fn on_heartbeat(&mut self, cx: &mut Cx<'_>) {
        cx.set(Timer::Heartbeat, 0, cx.now + HEARTBEAT);
        cx.net.watcher.iter_mut().for_each(|watcher| watcher.sweep(&mut cx.reporter.recorder, cx.now));
        let watches =
            cx.plan.relay.mode == RelayMode::External && cx.net.ue_lane.index == 0 && self.stage == Stage::Loading;
        for (relay, watch) in (0..u8::MAX).map(RelayId).zip(&mut self.relays).filter(|_| watches) {
            if watch.next_ping.take_if(|due| *due <= cx.now).is_some() {
                self.workloads.services.relay.request(cx, relay, Owner::Ping(relay), "ping", |_| {});
            }
        }
        let (Stage::Draining { cut_short }, elapsed) = (self.stage, cx.now - self.drain_start) else { return };
        if !cut_short && elapsed >= cx.plan.drain {
            self.stage = Stage::Draining { cut_short: true };
            self.workloads.cut_short(cx);
        }
        let is_quiet = self.workloads.is_quiet() && elapsed >= SHORTEST_DRAIN;
        let is_out_of_time = cut_short && elapsed >= cx.plan.drain + GRACE;
        if (is_quiet || is_out_of_time) && self.workloads.services.media.ledger.is_final(cx) {
            cx.cancel(Timer::Heartbeat, 0);
            cx.add(Counter::CallsLiveAtEnd, self.workloads.live_calls() as u64);
            self.unregister(cx, true);
        }
    }

    /// Called until the relay has answered everything.
    fn clean_up(&mut self, cx: &mut Cx<'_>, ran: bool) {
        self.stage = Stage::Deleting { ran };
        if !self.membership.delete(cx, &mut self.workloads.services.relay) {
            return;
        }
        self.stage = Stage::Finished;
        cx.cancel(Timer::IntervalEnd, 0);
        if ran {
            self.workloads.discovery.iter_mut().for_each(|discovery| discovery.finish(cx));
            let media = &mut self.workloads.services.media;
            media.ledger.add_own_drops(self.gauges.read(cx));
            media.finish(cx);
            cx.reporter.send(Report::WorstStreams(media.worst_streams(cx)));
            if let Some(watcher) = cx.net.watcher.take() {
                let record = watcher.finish(&mut cx.reporter.recorder, cx.now);
                cx.reporter.send(Report::Watched(Box::new(record)));
            }
            let last = self.interval.spanning(self.interval.start, cx.now - cx.origin);
            cx.reporter.finish(self.interval_index, last, cx.io.stats());
        }
    }
}

fn set_up_step(cx: &mut Cx<'_>, owner: Owner, reply: Reply<'_>) -> Result<(), SetUpFailure> {
    let RelayId(relay) = match owner {
        Owner::Join { set, ue } => cx.net.relay_of_group(cx.net.groups.sets[usize::from(set)].block, ue),
        Owner::Ping(relay) => relay,
        _ => return Ok(()),
    };
    let relay = format!("the relay at {}", cx.net.relays[usize::from(relay)]);
    let cause = match (owner, reply) {
        (Owner::Join { set, ue }, Reply::Ok(body)) => match Membership::on_joined(cx, set, ue, body) {
            Ok(()) => return Ok(()),
            Err(why) => format!("{relay} took a group member, but {why}"),
        },
        (_, Reply::Ok(_)) => return Ok(()),
        (Owner::Ping(_), Reply::TimedOut) => {
            let cause = format!("{relay} does not answer an ng ping; is it running, and on that port?");
            return Err(SetUpFailure::NoAnswer(cause));
        }
        (_, Reply::TimedOut) => format!(
            "{relay} stopped answering while the groups were being joined; it has died, or requests overflow its socket (see net.core.rmem_max)"
        ),
        (Owner::Ping(_), Reply::Refused(reason)) => format!("{relay} refuses an ng ping: {}", reason.escape_ascii()),
        (_, Reply::Refused(reason)) => format!(
            "{relay} refuses to join a group: {}. Only mcptt-relay has that command; with another relay, set groups.via = \"unicast\"",
            reason.escape_ascii()
        ),
    };
    Err(SetUpFailure::Other(cause))
}

//! Registers every UE before the run, keeps it registered, and takes it off an outside server afterwards.

use mcptt_calls::client::{Outcome, Registration};
use mcptt_calls::sip::Agent;
use mcptt_codec::sip::Message;
use mcptt_metrics::{Counter, Hist};
use mcptt_netio::{Nanos, SECOND};

use super::caller::describe_failure;
use super::host::{Names, Owner};
use super::{SipWorkload, sip, system_of};
use crate::engine::SetUpFailure;
use crate::engine::context::{Cx, Timer};

/// Of the round that registers all UEs, or the one that takes them off.
pub(in crate::engine) enum Progress {
    UnderWay,
    Done,
    Failed(SetUpFailure),
}

pub(super) struct Roll {
    pub(super) registrations: Vec<Registration>,
    /// When each UE's open registration was due.
    planned: Vec<Nanos>,
    is_leaving: bool,
    began: Nanos,
    /// UEs whose turn in the round has come, and those of them that have their answer.
    started: u32,
    settled: u32,
    /// For each system.
    has_heard: [bool; 2],
    successes: u32,
    first_failure: Option<String>,
    /// When a server last answered, or was first asked.
    last_sign: Nanos,
}

impl Roll {
    pub(super) fn new(cx: &mut Cx<'_>) -> Self {
        let count = if sip(cx).plain { 0 } else { cx.net.ue_count as usize };
        cx.reserve(&[Timer::SipRoll], 1);
        Self {
            registrations: vec![Registration::default(); count],
            planned: vec![0; count],
            is_leaving: false,
            began: 0,
            started: 0,
            settled: 0,
            has_heard: [false; 2],
            successes: 0,
            first_failure: None,
            last_sign: 0,
        }
    }

    fn count(&self) -> u32 {
        self.registrations.len() as u32
    }

    fn register(&mut self, cx: &mut Cx<'_>, agent: &mut Agent, ue: u32, due: Nanos) {
        let (names, seconds) = (Names::of(cx, ue), if self.is_leaving { 0 } else { sip(cx).expires });
        let who = names.identity(cx, None);
        self.planned[ue as usize] = due;
        self.registrations[ue as usize].register(agent, cx, Owner::Registration(ue).into(), &who, seconds);
    }

    pub(super) fn on_response(
        &mut self,
        cx: &mut Cx<'_>,
        agent: &mut Agent,
        ue: u32,
        response: Option<&Message<'_>>,
        at: Nanos,
    ) {
        let (names, registration) = (Names::of(cx, ue), &mut self.registrations[ue as usize]);
        let who = names.identity(cx, None);
        let outcome = registration.on_response(agent, cx, Owner::Registration(ue).into(), &who, response);
        cx.io.timers.update(Timer::SipRefresh.key(ue), registration.deadline().filter(|_| !self.is_leaving));
        if response.is_some() {
            (self.has_heard[system_of(cx, ue)], self.last_sign) = (true, cx.now);
        }
        match outcome {
            Some(Outcome::Registered) => {
                cx.count(Counter::SipRegistrations);
                cx.record(Hist::Registration, self.planned[ue as usize], at);
                self.successes += 1;
            }
            Some(Outcome::Refreshed) => cx.count(Counter::SipRegistrationRefreshes),
            Some(Outcome::Failed) => {
                let what =
                    format!("{} got {}", names.user, response.map_or("no response".to_owned(), describe_failure));
                cx.reporter.example(Counter::SipRegistrationsFailed, format_args!("{what}"));
                self.first_failure.get_or_insert(what);
            }
            _ => {}
        }
        // Only a UE's first answer in a round counts towards its end.
        let is_of_round = outcome.is_some() && self.planned[ue as usize] == self.turn_of(cx, ue);
        self.settled += u32::from(is_of_round);
    }

    fn turn_of(&self, cx: &Cx<'_>, ue: u32) -> Nanos {
        self.began + (f64::from(cx.net.lane.global(ue)) * SECOND as f64 / sip(cx).register_rate) as Nanos
    }
}

impl SipWorkload {
    /// The round that `is_leaving` is skipped for an embedded server, which ends with the run.
    pub(in crate::engine) fn begin_round(&mut self, cx: &mut Cx<'_>, is_leaving: bool) {
        let roll = &mut self.roll;
        (0..roll.count()).for_each(|ue| cx.cancel(Timer::SipRefresh, ue));
        let skipped = if is_leaving && (sip(cx).is_embedded() || roll.successes == 0) { roll.count() } else { 0 };
        (roll.is_leaving, roll.began, roll.last_sign, roll.started, roll.settled) =
            (is_leaving, cx.now, cx.now, skipped, skipped);
        cx.io.timers.update(Timer::SipRoll.key(0), (skipped < roll.count()).then(|| roll.turn_of(cx, 0)));
    }

    /// It is the next UE's turn. After the last, the timer only wakes the worker to look at the round's progress.
    pub(in crate::engine) fn on_roll_timer(&mut self, cx: &mut Cx<'_>, due: Nanos) {
        let (ue, roll) = (self.roll.started, &mut self.roll);
        if ue < roll.count() {
            roll.started += 1;
            if roll.is_leaving && !roll.registrations[ue as usize].is_registered() {
                roll.settled += 1;
            } else {
                roll.register(cx, &mut self.agent, ue, due);
            }
        }
        let next = if roll.started < roll.count() {
            roll.turn_of(cx, roll.started)
        } else {
            cx.now + cx.plan.relay.timeout / 4
        };
        cx.set(Timer::SipRoll, 0, next);
    }

    pub(in crate::engine) fn on_refresh_timer(&mut self, cx: &mut Cx<'_>, ue: u32, due: Nanos) {
        self.roll.register(cx, &mut self.agent, ue, due);
    }

    pub(in crate::engine) fn round_progress(&self, cx: &mut Cx<'_>) -> Progress {
        let (roll, patience) = (&self.roll, cx.plan.relay.timeout.max(4 * sip(cx).agent.t1));
        let unheard =
            cx.net.sip_servers.iter().zip(roll.has_heard).take(roll.started as usize).find(|(_, has_heard)| !has_heard);
        let progress = match (roll.is_leaving, unheard, &roll.first_failure) {
            (true, ..) if roll.settled >= roll.count() || cx.now > roll.last_sign + patience => Progress::Done,
            (false, Some((server, _)), _) if cx.now > roll.turn_of(cx, 1) + patience => {
                let transport = if sip(cx).tcp { "TCP" } else { "UDP" };
                Progress::Failed(SetUpFailure::NoAnswer(format!(
                    "the SIP server at {server} does not answer a REGISTER; is it running, on that port and on {transport}?"
                )))
            }
            _ if roll.settled < roll.count() => return Progress::UnderWay,
            (_, _, Some(failure)) if roll.successes == 0 => Progress::Failed(SetUpFailure::Other(format!(
                "no UE could register: {failure}. Check sip.domain, sip.password and the server's user list"
            ))),
            _ => Progress::Done,
        };
        cx.cancel(Timer::SipRoll, 0);
        progress
    }
}

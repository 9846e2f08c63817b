//! Signs the UEs in before the run and out after it, one after the other at `sip.register_rate`.

use mcptt_calls::client::Step;
use mcptt_metrics::Counter;
use mcptt_netio::{Nanos, SECOND};

use super::agent::SipAgent;
use super::sign_in::{Milestone, SignIn};
use crate::engine::net::{Network, Turn};
use crate::engine::reporter::SetUpFailure;
use crate::engine::timer::{Timer, TimerKinds};
use crate::model::{Lane, UeId};
use crate::plan::Plan;
use crate::profile::Sip;

/// How long after its turn the set-up waits for a UE that the server has told to come back.
const LONGEST_DEFERRAL: Nanos = 60 * SECOND;

/// One pass over the UEs.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Round {
    Register,
    Unregister,
}

/// Of a round.
pub(crate) enum Progress {
    UnderWay,
    Done,
    Failed(SetUpFailure),
}

pub(super) struct Rounds {
    config: Sip,
    lane: Lane,
    /// How long a server may take to show that it is there.
    patience: Nanos,
    /// How many of the first UEs are in when the run starts.
    signed_in_at_start: u32,
    round: Round,
    began: Nanos,
    /// By UE, whether the round waits for it.
    is_awaited: Vec<bool>,
    /// How many of them it does.
    awaited: u32,
    /// The UEs before this one have had their turn.
    next: UeId,
    turns_taken: u32,
    /// For each system.
    has_heard: [bool; 2],
    successes: u32,
    /// When a server last answered.
    last_sign: Nanos,
    /// When the first request after that was sent.
    unanswered_since: Option<Nanos>,
    token_error: Option<String>,
    pub(super) timer: Timer<()>,
}

impl Rounds {
    pub(super) fn new(plan: &Plan, config: &Sip, net: &Network, timers: &mut TimerKinds<'_>) -> Self {
        Self {
            config: config.clone(),
            lane: net.lane,
            patience: plan.relay.timeout.max(config.patience()),
            signed_in_at_start: net.ue_count - plan.signed_out_at_start(net.lane),
            round: Round::Register,
            began: 0,
            is_awaited: Vec::new(),
            awaited: 0,
            next: UeId::FIRST,
            turns_taken: 0,
            has_heard: [false; 2],
            successes: 0,
            last_sign: 0,
            unanswered_since: None,
            token_error: None,
            timer: timers.add(1),
        }
    }

    pub(super) fn begin(&mut self, turn: &mut Turn<'_>, sign_in: &mut SignIn, round: Round) {
        // An embedded server ends with the run, and one that has never answered has nothing of ours.
        let is_worth_leaving = !self.config.is_embedded() && self.has_heard.contains(&true);
        self.is_awaited.clear();
        for ue in (0..sign_in.count()).map(UeId) {
            if round == Round::Register {
                self.is_awaited.push(ue.0 < self.signed_in_at_start);
            } else {
                sign_in.stop_refreshing(turn, ue);
                self.is_awaited.push(is_worth_leaving && !sign_in.is_out(ue));
            }
        }
        self.awaited = self.is_awaited.iter().filter(|&&is_awaited| is_awaited).count() as u32;
        self.round = round;
        self.began = turn.now;
        self.next = UeId::FIRST;
        self.turns_taken = 0;
        self.unanswered_since = None;
        turn.set(self.timer, (), self.time_of_turn(0));
    }

    /// A round that is over is also stopped.
    pub(super) fn follow(&mut self, turn: &mut Turn<'_>, sign_in: &mut SignIn) -> Progress {
        let progress = match self.round {
            Round::Register => self.progress_in(turn.net, sign_in, turn.now),
            Round::Unregister => self.progress_out(turn.now),
        };
        if matches!(progress, Progress::UnderWay) {
            return progress;
        }
        turn.cancel(self.timer, ());
        if self.round == Round::Unregister {
            turn.reporter.add(Counter::SipSignOutsFailed, self.awaited.into());
            sign_in.abandon();
        }
        progress
    }

    /// After the last UE, the timer only wakes the worker to look at the round's progress.
    pub(super) fn on_timer(&mut self, turn: &mut Turn<'_>, sign_in: &mut SignIn, agent: &mut SipAgent, due: Nanos) {
        if self.round == Round::Register && !sign_in.tokens.are_ready(turn.net) {
            self.token_error = sign_in.tokens.sign_some(&self.config, turn.net, turn.now).err();
            self.began = turn.io.now();
            let is_done = sign_in.tokens.are_ready(turn.net);
            return turn.set(self.timer, (), if is_done { self.time_of_turn(0) } else { self.began });
        }
        let Some(ue) = self.take_next_ue() else { return turn.set(self.timer, (), turn.now + self.patience / 4) };
        self.turns_taken += 1;
        self.unanswered_since.get_or_insert(turn.now);
        match self.round {
            Round::Register => sign_in.begin(turn, agent, ue, due),
            Round::Unregister => sign_in.sign_out(turn, agent, ue),
        }
        turn.set(self.timer, (), self.time_of_turn(self.turns_taken));
    }

    /// A server has answered a request of this UE.
    pub(super) fn on_sign_of_life(&mut self, ue: UeId, now: Nanos) {
        self.has_heard[self.config.system_of(ue)] = true;
        self.last_sign = now;
        self.unanswered_since = None;
    }

    pub(super) fn on_milestone(&mut self, turn: &mut Turn<'_>, ue: UeId, milestone: Milestone) {
        if !self.is_awaited[ue.index()] {
            return;
        }
        match milestone {
            Milestone::In => self.successes += 1,
            Milestone::Deferred { until } if until <= self.time_of_turn(ue.0) + LONGEST_DEFERRAL => return,
            Milestone::Deferred { .. } => turn.count(Counter::SipRegistrationsFailed),
            Milestone::Failed { .. } | Milestone::Out => {}
        }
        self.is_awaited[ue.index()] = false;
        self.awaited -= 1;
    }

    fn take_next_ue(&mut self) -> Option<UeId> {
        let skipped = self.is_awaited[self.next.index()..].iter().position(|&is_awaited| is_awaited);
        let Some(skipped) = skipped else {
            self.next = UeId(self.is_awaited.len() as u32);
            return None;
        };
        let ue = UeId(self.next.0 + skipped as u32);
        self.next = UeId(ue.0 + 1);
        Some(ue)
    }

    fn time_of_turn(&self, number: u32) -> Nanos {
        self.began + (f64::from(self.lane.global(number)) * SECOND as f64 / self.config.register_rate) as Nanos
    }

    fn progress_out(&self, now: Nanos) -> Progress {
        let have_all_had_turns = self.next.index() == self.is_awaited.len();
        let silent_since = self.unanswered_since.or(have_all_had_turns.then_some(self.last_sign));
        let has_given_up = silent_since.is_some_and(|since| now > since + self.patience);
        if self.awaited == 0 || has_given_up { Progress::Done } else { Progress::UnderWay }
    }

    fn progress_in(&self, net: &Network, sign_in: &SignIn, now: Nanos) -> Progress {
        if let Some(cause) = &self.token_error {
            return Progress::Failed(SetUpFailure::Other(format!("token.key cannot sign a token: {cause}")));
        }
        if !sign_in.tokens.are_ready(net) {
            return Progress::UnderWay;
        }
        // What TLS refuses of one UE, it refuses of all.
        if let Some(failure) = &sign_in.first_failure
            && self.successes == 0
            && (self.awaited == 0 || failure.is_of_tls && !self.has_heard.contains(&true))
        {
            let goal = if failure.step == Step::Register { "register" } else { "be authorised" };
            return Progress::Failed(SetUpFailure::Other(format!("no UE could {goal}: {}", failure.text)));
        }
        // The first UEs are one of each system.
        let asked = net.sip_servers.iter().take(self.turns_taken as usize);
        if let Some((server, _)) = asked.zip(self.has_heard).find(|(_, has_heard)| !has_heard)
            && now > self.time_of_turn(1) + self.patience
        {
            let transport = self.config.transport.name();
            return Progress::Failed(SetUpFailure::NoAnswer(format!(
                "the SIP server at {server} does not answer a REGISTER; is it running, on that port and on {transport}?"
            )));
        }
        if self.awaited == 0 { Progress::Done } else { Progress::UnderWay }
    }
}

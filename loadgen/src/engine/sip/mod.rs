//! The UEs' SIP agent and their sign-in, for every workload that calls over SIP.

mod agent;
mod connections;
mod failure;
mod host;
mod names;
mod rounds;
mod sign_in;
pub(crate) mod status;
mod tokens;

pub(crate) use agent::{Owner, SipAgent};
pub(crate) use failure::{describe_failure, warning_code};
use host::Equipment;
use mcptt_calls::sip::{Event, Flow, Notice};
use mcptt_codec::sip::Message;
use mcptt_metrics::Counter;
use mcptt_netio::{Nanos, TimerKey};
pub(crate) use names::{Names, ue_named};
use rounds::Rounds;
pub(crate) use rounds::{Progress, Round};
pub(crate) use sign_in::{Milestone, SignIn};

use super::net::{Delivery, Network, Turn};
use super::reporter::WireFormat;
use super::timer::TimerKinds;
use crate::model::{Channel, UeId};
use crate::plan::Plan;

/// What the agent passes on to the workloads.
pub(crate) enum SipEvent<'a> {
    /// One that belongs to no session yet.
    Invite { flow: Flow, request: Message<'a> },
    /// `message` is what has caused the notice, unless a timer has. `at` is when it reached us.
    Session { owner: Owner, notice: Notice, message: Option<Message<'a>>, at: Nanos },
    /// `at` is when the cause reached us.
    SignIn { ue: UeId, milestone: Milestone, at: Nanos },
}

/// The SIP side of all of a worker's UEs.
pub(crate) struct SipUes {
    pub(crate) agent: SipAgent,
    pub(crate) sign_in: SignIn,
    rounds: Rounds,
    /// The earliest time for the next UE that has lost its connection.
    next_reconnection: Nanos,
}

impl SipUes {
    /// `None` unless the run has calls over SIP.
    pub(crate) fn new(plan: &Plan, net: &Network, timers: &mut TimerKinds<'_>) -> Option<Self> {
        let config = plan.sip.as_ref()?;
        let dscp = plan.private_calls?.dscp;
        Some(Self {
            agent: SipAgent::new(Equipment::new(config, dscp, plan.seed, net, timers), plan.run_id, net),
            sign_in: SignIn::new(plan, config, net, timers),
            rounds: Rounds::new(plan, config, net, timers),
            next_reconnection: 0,
        })
    }

    pub(crate) fn begin_round(&mut self, turn: &mut Turn<'_>, round: Round) {
        self.rounds.begin(turn, &mut self.sign_in, round);
    }

    pub(crate) fn follow_round(&mut self, turn: &mut Turn<'_>) -> Progress {
        self.rounds.follow(turn, &mut self.sign_in)
    }

    pub(crate) fn on_packet<'a>(&mut self, turn: &mut Turn<'_>, delivery: &Delivery<'a>) -> Option<SipEvent<'a>> {
        let flow = Flow::to(delivery.ue.0, delivery.source, delivery.channel == Channel::SipStream);
        let (agent, mut host) = self.agent.with(turn);
        let read = agent.read(&mut host, flow, delivery.payload);
        let message = turn.reporter.parsed(WireFormat::SIP, read)??;
        if turn.has_started() {
            turn.count(Counter::SipReceived);
        }
        let (agent, mut host) = self.agent.with(turn);
        match agent.receive(&mut host, flow, &message)? {
            Event::Invite => Some(SipEvent::Invite { flow, request: message }),
            Event::Request => {
                self.agent.refuse(turn, flow, &message, status::FORBIDDEN);
                None
            }
            event => self.route(turn, event, Some(message), delivery.arrival),
        }
    }

    pub(crate) fn on_timer(&mut self, turn: &mut Turn<'_>, fired: TimerKey, due: Nanos) -> Option<SipEvent<'static>> {
        if self.rounds.timer.is(fired) {
            self.rounds.on_timer(turn, &mut self.sign_in, &mut self.agent, due);
            return None;
        }
        let Some(session) = self.agent.equipment.session_timer.subject_of(fired) else {
            self.sign_in.on_timer(turn, &mut self.agent, fired, due);
            return None;
        };
        let (agent, mut host) = self.agent.with(turn);
        let event = agent.expire(&mut host, session)?;
        self.route(turn, event, None, turn.now)
    }

    fn route<'a>(
        &mut self,
        turn: &mut Turn<'_>,
        event: Event,
        message: Option<Message<'a>>,
        at: Nanos,
    ) -> Option<SipEvent<'a>> {
        let Event::Session(owner, notice) = event else { return None };
        match Owner::from(owner) {
            Owner::SignIn(ue) => {
                if message.is_some() {
                    self.rounds.on_sign_of_life(ue, turn.now);
                }
                let milestone = self.sign_in.on_response(turn, &mut self.agent, ue, message.as_ref(), at)?;
                self.rounds.on_milestone(turn, ue, milestone);
                Some(SipEvent::SignIn { ue, milestone, at })
            }
            owner => Some(SipEvent::Session { owner, notice, message, at }),
        }
    }
}

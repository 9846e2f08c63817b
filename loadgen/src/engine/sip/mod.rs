//! The UEs' SIP agent and their sign-in, for every workload that calls over SIP.

mod agent;
mod names;
mod sign_in;
pub(crate) mod status;

pub(crate) use agent::{Owner, SipAgent, describe_failure, warning_code};
use mcptt_calls::sip::{Event, Flow, Notice};
use mcptt_codec::sip::Message;
use mcptt_metrics::Counter;
use mcptt_netio::{Nanos, TimerKey};
pub(crate) use names::{Names, ue_named};
pub(crate) use sign_in::{Progress, Round, SignIn};

use super::net::{Delivery, Network, Turn};
use super::reporter::WireFormat;
use super::timer::TimerKinds;
use crate::model::Channel;
use crate::plan::Plan;

/// What the agent passes on to the workloads.
pub(crate) enum SipEvent<'a> {
    /// One that belongs to no session yet.
    Invite { flow: Flow, request: Message<'a> },
    /// `message` is what has caused the notice, unless a timer has. `at` is when it reached us.
    Session { owner: Owner, notice: Notice, message: Option<Message<'a>>, at: Nanos },
}

/// The SIP side of all of a worker's UEs.
pub(crate) struct SipUes {
    pub(crate) agent: SipAgent,
    pub(crate) sign_in: SignIn,
}

impl SipUes {
    /// `None` unless the run has calls over SIP.
    pub(crate) fn new(plan: &Plan, net: &Network, timers: &mut TimerKinds<'_>) -> Option<Self> {
        let config = plan.sip.as_ref()?;
        let dscp = plan.private_calls?.dscp;
        Some(Self {
            agent: SipAgent::new(config, dscp, plan.run_id, net, timers),
            sign_in: SignIn::new(config, plan.relay.timeout, net, timers),
        })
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
        let Some(session) = self.agent.session_timer.subject_of(fired) else {
            self.sign_in.on_timer(turn, &mut self.agent, fired, due);
            return None;
        };
        let (agent, mut host) = self.agent.with(turn);
        let event = agent.expire(&mut host, session)?;
        self.route(turn, event, None, turn.now)
    }

    /// Keeps the events of the sign-in, and returns those of calls.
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
                self.sign_in.on_response(turn, &mut self.agent, ue, message.as_ref(), at);
                None
            }
            owner => Some(SipEvent::Session { owner, notice, message, at }),
        }
    }
}

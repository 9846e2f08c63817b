//! The two floor machines behind one face: the off-network one, and the participant that a server serves.

use mcptt_calls::floor::{Config, Output, Participant, Received, State, Urgency};
use mcptt_calls::network_floor::{self as served, Envelope, Message};
use mcptt_codec::floor;
use mcptt_metrics::Counter;
use mcptt_netio::Nanos;

use super::rules::FloorConfigs;
use crate::engine::net::Turn;

pub(super) const UNUSABLE: &str = "a floor control message that no UE here can act on";
pub(super) const USUAL_PRIORITY: u8 = 1;
pub(crate) const PREEMPTING_PRIORITY: u8 = 2;

#[derive(Clone, Copy)]
pub(super) enum Input<'a> {
    Originate,
    Join,
    Press(u8),
    /// A SIP request has carried the press.
    ImplicitPress,
    /// A SIP answer has carried the grant.
    ImplicitGrant,
    Release,
    Voice(u32),
    Packet(&'a floor::Message<'a>),
    Expire,
}

#[derive(Clone)]
pub(super) struct Served {
    machine: served::Participant,
    /// For the header of what we send.
    ssrc: u32,
    queueing: bool,
    emergency: bool,
    /// The user is in an emergency and the other is not.
    pub(super) overrides: bool,
}

#[derive(Clone)]
#[allow(clippy::large_enum_variant, reason = "a box would allocate for each call")]
pub(super) enum Floor {
    OffNetwork(Participant),
    OnNetwork(Served),
}

impl Floor {
    pub(super) fn on_network(ssrc: u32, queueing: bool) -> Self {
        Self::OnNetwork(Served {
            machine: served::Participant::default(),
            ssrc,
            queueing,
            emergency: false,
            overrides: false,
        })
    }

    /// In the off-network machine's terms, where a user who has let go and waits for the outcome is `PendingGranted`.
    pub(super) fn state(&self) -> State {
        let machine = match self {
            Self::OffNetwork(machine) => return machine.state(),
            Self::OnNetwork(served) => &served.machine,
        };
        match machine.state() {
            served::State::NoPermission if machine.is_taken() => State::NoPermission,
            served::State::NoPermission => State::Silence,
            served::State::PendingRequest => State::PendingRequest,
            served::State::HasPermission => State::HasPermission,
            served::State::PendingRelease => State::PendingGranted,
            served::State::Queued => State::Queued,
        }
    }

    pub(super) fn deadline(&self) -> Option<Nanos> {
        match self {
            Self::OffNetwork(machine) => machine.deadline(),
            Self::OnNetwork(served) => served.machine.deadline(),
        }
    }

    /// The SSRC that a server's latest Floor Granted has named for the voice (TS 24.380 clause 6.2.4.4.2).
    pub(super) fn granted_ssrc(&self) -> Option<u32> {
        match self {
            Self::OffNetwork(_) => None,
            Self::OnNetwork(served) => served.machine.granted_ssrc(),
        }
    }

    pub(super) fn overrides(&self) -> bool {
        matches!(self, Self::OnNetwork(Served { overrides: true, .. }))
    }

    pub(super) fn set_urgency(&mut self, urgency: Urgency) {
        match self {
            Self::OffNetwork(machine) => machine.set_urgency(urgency),
            Self::OnNetwork(served) => served.emergency = urgency == Urgency::Emergency,
        }
    }

    pub(super) fn sent_voice(&mut self, configs: &FloorConfigs, now: Nanos) {
        if let Self::OffNetwork(machine) = self {
            machine.sent_voice(&configs.off_network, now);
        }
    }

    /// `send` sends the buffer. Returns whether the user was denied the floor.
    pub(super) fn apply(
        &mut self,
        turn: &mut Turn<'_>,
        configs: &FloorConfigs,
        input: Input<'_>,
        send: impl Fn(&mut Turn<'_>),
    ) -> bool {
        match self {
            Self::OffNetwork(machine) => apply_off_network(machine, turn, &configs.off_network, input, send),
            Self::OnNetwork(served) => {
                let config = configs.on_network.as_ref().expect("only a SIP call has a floor control server");
                served.apply(turn, config, input, send)
            }
        }
    }
}

/// As [`Floor::apply`].
fn apply_off_network(
    machine: &mut Participant,
    turn: &mut Turn<'_>,
    config: &Config,
    input: Input<'_>,
    send: impl Fn(&mut Turn<'_>),
) -> bool {
    let now = turn.now;
    let outputs = match input {
        Input::Originate => machine.originate(USUAL_PRIORITY),
        Input::Press(priority) => machine.press(config, now, priority),
        Input::Release => machine.release(config, now),
        Input::Expire => machine.expire(config, now),
        Input::Packet(message) => {
            let Ok(received) = Received::read(message, &mut turn.net.directory) else {
                turn.reporter.stray(UNUSABLE);
                return false;
            };
            machine.receive(config, now, &received)
        }
        Input::Join => {
            machine.join(config, now);
            return false;
        }
        Input::Voice(ssrc) => {
            machine.receive_voice(config, now, ssrc);
            return false;
        }
        Input::ImplicitPress | Input::ImplicitGrant => return false,
    };
    let mut was_denied = false;
    for &output in outputs.iter() {
        match output {
            Output::Send(message) => {
                let written = machine.write(config, message, &turn.net.directory, turn.buffer);
                written.expect("the directory lists no longer ID than a field holds");
                send(turn);
            }
            Output::Offered => machine.accept(),
            Output::Denied { .. } => was_denied = true,
            Output::PreEmpted => turn.count(Counter::FloorPreempted),
            _ => {}
        }
    }
    was_denied
}

impl Served {
    /// As [`Floor::apply`].
    fn apply(
        &mut self,
        turn: &mut Turn<'_>,
        config: &served::Config,
        input: Input<'_>,
        send: impl Fn(&mut Turn<'_>),
    ) -> bool {
        let now = turn.now;
        let machine = &mut self.machine;
        let outputs = match input {
            Input::Press(priority) => {
                let preempts = self.overrides || priority >= PREEMPTING_PRIORITY;
                machine.press(config, now, priority, preempts)
            }
            Input::ImplicitGrant => machine.receive(config, now, &Message::Granted { seconds: 0, priority: 0 }.into()),
            Input::Release => machine.release(config, now),
            Input::Expire => machine.expire(config, now),
            Input::Packet(message) => machine.receive(config, now, &served::Received::read(message)),
            Input::ImplicitPress => {
                machine.request_implicitly(config, now, USUAL_PRIORITY);
                return false;
            }
            Input::Voice(_) => {
                machine.receive_voice(config, now);
                return false;
            }
            Input::Originate | Input::Join => return false,
        };
        let mut was_denied = false;
        for &output in outputs.iter() {
            match output {
                served::Output::Send(message) => {
                    let envelope = Envelope {
                        ssrc: self.ssrc,
                        wants_acks: config.acks,
                        emergency: self.emergency,
                        queueing: self.queueing,
                        talker: None,
                    };
                    message.write(&envelope, turn.buffer);
                    send(turn);
                }
                served::Output::Offered => machine.accept(),
                served::Output::Denied { .. } => was_denied = true,
                served::Output::Revoked { cause: floor::REVOKE_PRE_EMPTED } => turn.count(Counter::FloorPreempted),
                served::Output::Revoked { .. } => turn.count(Counter::FloorRevoked),
                _ => {}
            }
        }
        was_denied
    }
}

//! The two floor machines behind one face: the off-network one, and the participant that a server serves.

use mcptt_calls::floor::{Output, Participant, Received, State, Urgency};
use mcptt_calls::network_floor::{self as served, Envelope, Message};
use mcptt_codec::floor;
use mcptt_metrics::Counter;
use mcptt_netio::Nanos;

use crate::engine::context::Cx;

pub(super) const USUAL_PRIORITY: u8 = 1;
pub(in crate::engine) const PREEMPTING_PRIORITY: u8 = 2;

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
    Peer(Participant),
    Served(Served),
}

impl Floor {
    pub(super) fn served(ssrc: u32, queueing: bool) -> Self {
        Self::Served(Served {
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
            Self::Peer(machine) => return machine.state(),
            Self::Served(served) => &served.machine,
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
            Self::Peer(machine) => machine.deadline(),
            Self::Served(served) => served.machine.deadline(),
        }
    }

    pub(super) fn overrides(&self) -> bool {
        matches!(self, Self::Served(Served { overrides: true, .. }))
    }

    pub(super) fn set_urgency(&mut self, urgency: Urgency) {
        match self {
            Self::Peer(machine) => machine.set_urgency(urgency),
            Self::Served(served) => served.emergency = urgency == Urgency::Emergency,
        }
    }

    pub(super) fn sent_voice(&mut self, cx: &Cx<'_>) {
        if let Self::Peer(machine) = self {
            machine.sent_voice(&cx.plan.floor, cx.now);
        }
    }

    /// `send` sends the buffer. Returns whether the user was denied the floor.
    pub(super) fn apply(&mut self, cx: &mut Cx<'_>, input: Input<'_>, send: impl Fn(&mut Cx<'_>)) -> bool {
        match self {
            Self::Peer(machine) => apply_to_peer(machine, cx, input, send),
            Self::Served(served) => served.apply(cx, input, send),
        }
        .unwrap_or(false)
    }
}

fn apply_to_peer(
    machine: &mut Participant,
    cx: &mut Cx<'_>,
    input: Input<'_>,
    send: impl Fn(&mut Cx<'_>),
) -> Option<bool> {
    let (config, now, mut denied) = (&cx.plan.floor, cx.now, false);
    let outputs = match input {
        Input::Originate => machine.originate(USUAL_PRIORITY),
        Input::Press(priority) => machine.press(config, now, priority),
        Input::Release => machine.release(config, now),
        Input::Expire => machine.expire(config, now),
        Input::Packet(message) => {
            let received = Received::read(message, &mut cx.net.directory);
            machine.receive(config, now, &received.inspect_err(|_| cx.stray(super::talk::UNUSABLE)).ok()?)
        }
        Input::Join => {
            machine.join(config, now);
            return None;
        }
        Input::Voice(ssrc) => {
            machine.receive_voice(config, now, ssrc);
            return None;
        }
        Input::ImplicitPress | Input::ImplicitGrant => return None,
    };
    for &output in outputs.iter() {
        match output {
            Output::Send(message) => {
                machine
                    .write(config, message, &cx.net.directory, cx.buffer)
                    .expect("the directory lists no longer ID than a field holds");
                send(cx);
            }
            Output::Offered => machine.accept(),
            Output::Denied { .. } => denied = true,
            Output::PreEmpted => cx.count(Counter::FloorPreempted),
            _ => {}
        }
    }
    Some(denied)
}

impl Served {
    fn apply(&mut self, cx: &mut Cx<'_>, input: Input<'_>, send: impl Fn(&mut Cx<'_>)) -> Option<bool> {
        let (config, now, machine, mut denied) = (&cx.plan.sip.as_ref()?.floor, cx.now, &mut self.machine, false);
        let outputs = match input {
            Input::Press(priority) => {
                machine.press(config, now, priority, self.overrides || priority >= PREEMPTING_PRIORITY)
            }
            Input::ImplicitGrant => machine.receive(config, now, &Message::Granted { seconds: 0, priority: 0 }.into()),
            Input::Release => machine.release(config, now),
            Input::Expire => machine.expire(config, now),
            Input::Packet(message) => machine.receive(config, now, &served::Received::read(message)),
            Input::ImplicitPress => {
                machine.request_implicitly(config, now, USUAL_PRIORITY);
                return None;
            }
            Input::Voice(_) => {
                machine.receive_voice(config, now);
                return None;
            }
            Input::Originate | Input::Join => return None,
        };
        for &output in outputs.iter() {
            match output {
                served::Output::Send(message) => {
                    let (ssrc, emergency, queueing) = (self.ssrc, self.emergency, self.queueing);
                    message.write(
                        &Envelope { ssrc, wants_acks: config.acks, emergency, queueing, talker: None },
                        cx.buffer,
                    );
                    send(cx);
                }
                served::Output::Offered => machine.accept(),
                served::Output::Denied { .. } => denied = true,
                served::Output::Revoked { cause: floor::REVOKE_PRE_EMPTED } => cx.count(Counter::FloorPreempted),
                served::Output::Revoked { .. } => cx.count(Counter::FloorRevoked),
                _ => {}
            }
        }
        Some(denied)
    }
}

//! What the participant does with messages and RTP from the others.

use mcptt_codec::floor::{DENY_FLOOR_TAKEN, DENY_QUEUE_FULL, NOT_QUEUED};

use super::participant::send;
use super::{
    CallKind, Candidate, Claim, Config, MAX_QUEUE, Message, Output, Outputs, Participant, Party, Received, State,
    Timer, Urgency,
};
use crate::Nanos;

impl Participant {
    /// RTP arrives. Returns whether it is to be played. In a private call it is the other party's, whatever its SSRC.
    pub fn receive_voice(&mut self, config: &Config, now: Nanos, ssrc: u32) -> bool {
        match self.state {
            State::Start | State::Silence => self.listen(config, now),
            State::PendingGranted if self.is_current(ssrc) => self.listen(config, now),
            State::NoPermission if self.knows(ssrc) => self.candidate = Candidate::Nobody,
            State::PendingRequest if self.knows(ssrc) => self.sends = 1,
            State::Queued if self.arbitrates(ssrc) => {}
            _ => return false,
        }
        self.adopt(ssrc);
        self.deadlines.start(Timer::T203, now + config.t203);
        true
    }

    /// Handles a floor control message from another participant.
    pub fn receive(&mut self, config: &Config, now: Nanos, received: &Received) -> Outputs {
        match self.state {
            State::Start | State::Silence => self.receive_in_silence(config, now, received),
            State::NoPermission => self.receive_while_listening(config, now, received),
            State::PendingRequest => self.receive_while_requesting(config, now, received),
            State::HasPermission => self.arbitrate(config, now, received.sender, received.message),
            State::PendingGranted => self.receive_while_granting(config, now, received),
            State::Queued => self.receive_while_queued(config, now, received),
        }
    }

    fn receive_in_silence(&mut self, config: &Config, now: Nanos, received: &Received) -> Outputs {
        match received.message {
            Message::Taken(talker) => {
                self.listen(config, now);
                self.current = Some(talker.ssrc);
            }
            Message::Granted(to) if !self.is_me(to) => {
                self.listen(config, now);
                self.note_grant(config, now, received, to);
            }
            Message::Request { user, priority, .. }
                if self.kind == CallKind::Private && self.state == State::Silence =>
            {
                let party = Party { user, ssrc: received.sender };
                return self.hand_over(config, now, Claim { party, priority });
            }
            _ => {}
        }
        Outputs::none()
    }

    fn receive_while_listening(&mut self, config: &Config, now: Nanos, received: &Received) -> Outputs {
        let is_from_arbitrator = self.is_current(received.sender) || received.is_grant_without_ssrc;
        match received.message {
            Message::Granted(to) if is_from_arbitrator && !self.is_me(to) => self.note_grant(config, now, received, to),
            Message::Release(_) if self.arbitrates(received.sender) => self.fall_silent(config, now),
            _ => {}
        }
        Outputs::none()
    }

    fn receive_while_granting(&mut self, config: &Config, now: Nanos, received: &Received) -> Outputs {
        match received.message {
            Message::Request { .. } if self.is_current(received.sender) => {
                // Its user is pressing the button, so it will talk as soon as it hears the grant.
                self.waits_for_user = false;
                self.deadlines.stop(Timer::T233);
                return self.grant(config, now, self.sends.saturating_add(1));
            }
            Message::Request { user, .. } => return send(Message::Deny { user, cause: DENY_FLOOR_TAKEN }),
            Message::Release(user) if user == self.grantee.party.user => {
                self.waits_for_user = false;
                if self.queue.is_empty() && self.deadlines.is_running(Timer::T233) {
                    self.fall_silent(config, now);
                }
            }
            Message::Release(user) => self.queue.retain(|queued| queued.party.user != user),
            _ => {}
        }
        Outputs::none()
    }

    fn receive_while_requesting(&mut self, config: &Config, now: Nanos, received: &Received) -> Outputs {
        let Received { sender, message, .. } = *received;
        match message {
            Message::Request { priority, .. } if (priority, sender) > (self.priority, self.me.ssrc) => {
                self.restart_count(config, now);
            }
            Message::Taken(talker) => {
                self.current = Some(talker.ssrc);
                self.restart_count(config, now);
            }
            _ if !self.knows(sender) && !received.is_grant_without_ssrc => {}
            Message::Granted(to) if self.is_me(to) => {
                self.take_queue(received);
                self.take_floor();
            }
            Message::Granted(to) => {
                self.note_grant(config, now, received, to);
                self.restart_count(config, now);
            }
            Message::Deny { user, cause } if user == self.me.user => return self.denied(config, now, sender, cause),
            Message::Position { claim, position } if self.is_me(claim) => {
                self.adopt(sender);
                self.deadlines.stop(Timer::T201);
                // The standard counts on RTP to have started T203. Without it a vanished talker would strand us.
                self.deadlines.start_unless_running(Timer::T203, now + config.t203);
                self.state = State::Queued;
                return Outputs::one(Output::Position(position));
            }
            _ => {}
        }
        Outputs::none()
    }

    fn receive_while_queued(&mut self, config: &Config, now: Nanos, received: &Received) -> Outputs {
        if !self.arbitrates(received.sender) && !received.is_grant_without_ssrc {
            return Outputs::none();
        }
        match received.message {
            Message::Position { claim, position } if self.is_me(claim) => {
                self.adopt(received.sender);
                self.deadlines.stop(Timer::T204);
                return Outputs::one(Output::Position(position));
            }
            Message::Granted(to) if self.is_me(to) => {
                self.take_queue(received);
                if self.is_candidate(received.sender) {
                    self.current = Some(self.me.ssrc);
                    self.candidate = Candidate::Nobody;
                }
                if !self.deadlines.is_running(Timer::T233) {
                    self.deadlines.start(Timer::T233, now + config.t233);
                    return Outputs::one(Output::Offered);
                }
            }
            Message::Granted(to) => self.note_grant(config, now, received, to),
            Message::Deny { user, cause } if user == self.me.user => {
                return self.denied(config, now, received.sender, cause);
            }
            _ => {}
        }
        Outputs::none()
    }

    fn arbitrate(&mut self, config: &Config, now: Nanos, sender: u32, message: Message) -> Outputs {
        debug_assert_eq!(self.state, State::HasPermission, "only the talker arbitrates");
        match message {
            Message::Request { user, priority, urgency, can_queue } => {
                let claim = Claim { party: Party { user, ssrc: sender }, priority };
                let outranks = urgency == self.urgency && urgency != Urgency::Emergency && priority > self.priority;
                if urgency > self.urgency || outranks {
                    self.hand_over(config, now, claim).and(Output::PreEmpted)
                } else if self.queueing && can_queue {
                    self.enqueue(config, claim)
                } else {
                    send(Message::Deny { user, cause: DENY_FLOOR_TAKEN })
                }
            }
            Message::PositionRequest(user) => self.position_of(Party { user, ssrc: sender }),
            Message::Release(user) => {
                self.queue.retain(|queued| queued.party.user != user);
                Outputs::none()
            }
            _ => Outputs::none(),
        }
    }

    fn enqueue(&mut self, config: &Config, claim: Claim) -> Outputs {
        let user = claim.party.user;
        if self.queue.iter().all(|queued| queued.party.user != user) {
            if self.queue.len() >= config.queue_size.min(MAX_QUEUE) {
                return send(Message::Deny { user, cause: DENY_QUEUE_FULL });
            }
            let behind = self.queue.iter().take_while(|queued| queued.priority >= claim.priority).count();
            self.queue.insert(behind, claim);
        }
        self.position_of(claim.party)
    }

    fn position_of(&self, party: Party) -> Outputs {
        for (&claim, position) in self.queue.iter().zip(1..) {
            if claim.party.user == party.user {
                return send(Message::Position { claim, position });
            }
        }
        send(Message::Position { claim: Claim { party, priority: 0 }, position: NOT_QUEUED })
    }

    fn denied(&mut self, config: &Config, now: Nanos, sender: u32, cause: u16) -> Outputs {
        self.adopt(sender);
        self.listen(config, now);
        Outputs::one(Output::Denied { cause })
    }

    fn note_grant(&mut self, config: &Config, now: Nanos, granted: &Received, to: Claim) {
        self.candidate =
            if granted.is_grant_without_ssrc { Candidate::Unnamed } else { Candidate::Ssrc(to.party.ssrc) };
        self.deadlines.start(Timer::T203, now + config.t203);
    }

    fn restart_count(&mut self, config: &Config, now: Nanos) {
        self.sends = 1;
        self.deadlines.start(Timer::T201, now + config.t201);
    }

    fn take_queue(&mut self, granted: &Received) {
        self.queue = granted.queue.iter().copied().filter(|&claim| !self.is_me(claim)).collect();
    }

    fn is_me(&self, claim: Claim) -> bool {
        claim.party.user == self.me.user
    }

    /// A private call has only one other party. Its voice may have another SSRC than its floor control messages, as
    /// when a relay rewrites one of them.
    fn is_current(&self, ssrc: u32) -> bool {
        self.kind == CallKind::Private || self.current == Some(ssrc)
    }

    fn is_candidate(&self, ssrc: u32) -> bool {
        match self.candidate {
            Candidate::Nobody => false,
            Candidate::Ssrc(granted) => granted == ssrc,
            Candidate::Unnamed => self.current != Some(ssrc),
        }
    }

    fn arbitrates(&self, ssrc: u32) -> bool {
        self.is_current(ssrc) || self.is_candidate(ssrc)
    }

    fn knows(&self, ssrc: u32) -> bool {
        self.current.is_none() || self.arbitrates(ssrc)
    }

    fn adopt(&mut self, ssrc: u32) {
        if self.is_candidate(ssrc) {
            self.candidate = Candidate::Nobody;
        }
        self.current = Some(ssrc);
    }
}

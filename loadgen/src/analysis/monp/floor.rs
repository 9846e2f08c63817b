//! Who may talk in a private call, and who does (3GPP TS 24.380 clause 7.2.3).
//!
//! A UE's state cannot be seen, and what was sent to it may not have arrived. So a UE keeps the floor here until one of
//! its own messages shows that it has none. No timer ends that: a user may take a grant from the queue without any
//! message (clause 7.2.3.8.8), and then be silent for any time.

use mcptt_calls::floor::Config;
use mcptt_codec::floor::Kind;
use mcptt_netio::{MILLISECOND, Nanos, SECOND};

use super::Side;
use super::fault::{Clause, Fault, Violation};

/// Voice and floor control have their own ports, so one may overtake the other. A fault must last this many packets.
const LASTING: u32 = 10;
/// Packets that are further apart than this are not of one spurt.
const SPURT_GAP: Nanos = 100 * MILLISECOND;
/// A spurt that has lasted this long has reached the other side.
const LONGEST_DELAY: Nanos = 500 * MILLISECOND;
/// A larger step in the sequence numbers is not loss (`MAX_DROPOUT` in RFC 3550 appendix A.1).
const MAX_DROPOUT: u16 = 3000;

/// A way to break a subclause.
#[derive(Clone, Copy)]
struct Offence {
    clause: &'static str,
    detail: &'static str,
}

const NEVER_HAD_FLOOR: Offence =
    Offence { clause: "7.2.3.4.1", detail: "it sent voice without having been granted the floor, or having taken it" };
const RELEASED_FLOOR: Offence = Offence { clause: "7.2.3.5.5", detail: "it sent voice after its Floor Release" };
const GRANTED_TO_QUEUE: Offence =
    Offence { clause: "7.2.3.5.6", detail: "it sent voice after it had granted the floor to the queued user" };
const GRANTED_ON_REQUEST: Offence =
    Offence { clause: "7.2.3.5.7", detail: "it sent voice after it had granted the other user's request" };
const GRANTED_IN_SILENCE: Offence = Offence { clause: "7.2.3.3.5", ..GRANTED_ON_REQUEST };
const TOOK_WITHOUT_REQUEST: Offence = Offence {
    clause: "7.2.3.6.6",
    detail: "it sent Floor Taken without any Floor Request, and then voice while the other user did",
};
const TOOK_FROM_TALKER: Offence = Offence {
    clause: "7.2.3.6.2",
    detail: "it took the floor although the other user was talking and had answered its request",
};

impl Offence {
    fn violation(self, fault: Fault) -> Violation {
        Violation::new(fault, Clause::FloorControl(self.clause), self.detail)
    }
}

#[derive(Clone, Copy)]
enum Permission {
    /// It has none, and to talk would be this offence.
    Lacking(Offence),
    /// It may have one through packets that were lost.
    Presumed,
    Held,
    /// It took the floor when it should not have.
    Seized(Offence),
}

/// A Floor Request and its retransmissions.
#[derive(Clone, Copy)]
struct Request {
    began: Nanos,
    last: Nanos,
    sends: u8,
    /// The other side has granted, denied or queued it, or its sender has taken the floor.
    is_settled: bool,
    is_queued: bool,
}

impl Request {
    /// Whether a copy or a Floor Taken at this time can belong to it.
    fn is_recent(&self, timers: &Config, now: Nanos) -> bool {
        now < self.last + SECOND.max(4 * timers.t201)
    }

    /// Whether only one copy at the most is missing before its sender takes the floor (clause 7.2.3.6.6).
    fn may_have_run_out(&self, timers: &Config) -> bool {
        self.sends > 1 || timers.c201 <= 2
    }
}

#[derive(Clone, Copy)]
struct Spurt {
    began: Nanos,
    last: Nanos,
    /// Packets in a row that were an offence.
    offences: u32,
}

/// One side's part in floor control and voice.
#[derive(Clone, Copy)]
struct Talker {
    permission: Permission,
    request: Option<Request>,
    spurt: Option<Spurt>,
    last_sequence: Option<u16>,
}

/// Whom a Floor Granted names.
#[derive(Clone, Copy)]
pub(super) enum Grantee {
    /// The originator announces that it has the floor (clause 7.2.3.2.2).
    Sender,
    Receiver,
    Unknown,
}

pub(super) struct Floor {
    /// For each [`Side`].
    talkers: [Talker; 2],
    /// How long a request that has just got the floor took, until that is recorded.
    access_time: Option<Nanos>,
}

impl Default for Floor {
    /// The caller begins with the floor (clause 7.2.1).
    fn default() -> Self {
        let talkers = [Talker::new(Permission::Held), Talker::new(Permission::Lacking(NEVER_HAD_FLOOR))];
        Self { talkers, access_time: None }
    }
}

impl Floor {
    pub(super) fn take_access_time(&mut self) -> Option<Nanos> {
        self.access_time.take()
    }

    pub(super) fn has_sent_rtp(&self, side: Side) -> bool {
        self.talkers[side as usize].last_sequence.is_some()
    }

    /// Takes every RTP packet. Returns whether packets before it are missing.
    pub(super) fn note_rtp(&mut self, side: Side, sequence: u16) -> bool {
        let Some(last) = self.talkers[side as usize].last_sequence.replace(sequence) else { return false };
        (2..MAX_DROPOUT).contains(&sequence.wrapping_sub(last))
    }

    pub(super) fn on_speech(&mut self, now: Nanos, side: Side, follows_loss: bool) -> Option<Violation> {
        let (own, other) = self.own_and_other(side);
        let ongoing = own.spurt_at(now);
        // An outage that took the start of the spurt may have taken its Floor Requests and Floor Taken too.
        if ongoing.is_none() && follows_loss && matches!(own.permission, Permission::Lacking(_)) {
            own.permission = Permission::Presumed;
        }
        let spurt = own.spurt.insert(ongoing.unwrap_or(Spurt { began: now, last: now, offences: 0 }));
        spurt.last = now;

        // Lost messages can leave both sides with the floor (clause 7.1), so to talk at once is no fault in itself.
        let (fault, offence) = match own.permission {
            Permission::Lacking(offence) => (Fault::RtpWithoutFloor, offence),
            Permission::Seized(offence) if other.spurt_at(now).is_some() => (Fault::TwoTalkers, offence),
            _ => {
                spurt.offences = 0;
                return None;
            }
        };
        spurt.offences = spurt.offences.saturating_add(1);
        if spurt.offences == LASTING { Some(offence.violation(fault)) } else { None }
    }

    pub(super) fn on_message(&mut self, timers: &Config, now: Nanos, side: Side, kind: Kind, grantee: Grantee) {
        let (own, other) = self.own_and_other(side);
        match kind {
            Kind::Request => own.request_floor(timers, now),
            Kind::Granted => match grantee {
                Grantee::Sender => own.permission = Permission::Held,
                Grantee::Receiver => {
                    own.hand_over_to(other);
                    self.access_time = other.receive_grant(now);
                }
                Grantee::Unknown => self.access_time = other.receive_grant(now),
            },
            Kind::Taken => self.access_time = own.take_floor(timers, now, other),
            Kind::Release => own.release(),
            Kind::Deny | Kind::QueuePositionInfo => other.receive_refusal(timers, kind),
            _ => {}
        }
    }

    fn own_and_other(&mut self, side: Side) -> (&mut Talker, &mut Talker) {
        let [caller, callee] = &mut self.talkers;
        match side {
            Side::Caller => (caller, callee),
            Side::Callee => (callee, caller),
        }
    }
}

impl Talker {
    fn new(permission: Permission) -> Self {
        Self { permission, request: None, spurt: None, last_sequence: None }
    }

    fn spurt_at(&self, now: Nanos) -> Option<Spurt> {
        self.spurt.filter(|spurt| now < spurt.last + SPURT_GAP)
    }

    fn request_floor(&mut self, timers: &Config, now: Nanos) {
        let mut request = Request { began: now, last: now, sends: 1, is_settled: false, is_queued: false };
        if let Some(earlier) = self.request {
            // A copy may cross the answer, or follow one that was lost.
            let is_copy =
                if earlier.is_settled { now < earlier.last + 4 * timers.t201 } else { earlier.is_recent(timers, now) };
            if is_copy {
                request = Request { last: now, sends: earlier.sends.saturating_add(1), ..earlier };
            }
        }
        self.request = Some(request);
        match self.permission {
            Permission::Lacking(_) if request.may_have_run_out(timers) => self.permission = Permission::Presumed,
            // A new request shows that it has no floor, but a grant may be on its way to it.
            Permission::Held | Permission::Seized(_) if request.sends == 1 => self.permission = Permission::Presumed,
            _ => {}
        }
    }

    /// Floor Deny or Floor Queue Position Info. It may be lost, or come after the floor has been taken.
    fn receive_refusal(&mut self, timers: &Config, kind: Kind) {
        let Some(request) = &mut self.request else { return };
        let is_first_answer = !request.is_settled;
        request.is_settled = true;
        request.is_queued = kind == Kind::QueuePositionInfo;
        if is_first_answer && !request.may_have_run_out(timers) && matches!(self.permission, Permission::Presumed) {
            self.permission = Permission::Lacking(NEVER_HAD_FLOOR);
        }
    }

    /// Returns how long the request has waited, if it was open.
    fn receive_grant(&mut self, now: Nanos) -> Option<Nanos> {
        self.permission = Permission::Held;
        self.settle_request(now)
    }

    /// As `receive_grant`.
    fn take_floor(&mut self, timers: &Config, now: Nanos, other: &Self) -> Option<Nanos> {
        let request = self.request.filter(|request| request.is_recent(timers, now));
        let was_answered = request.is_some_and(|request| request.is_settled);
        // Each of the talker's packets sets C201 back, so only a limit of 1 can be reached while it talks.
        let has_heard_talker = other.spurt_at(now).is_some_and(|spurt| now >= spurt.began + LONGEST_DELAY);
        self.permission = match self.permission {
            Permission::Held | Permission::Seized(_) => self.permission,
            Permission::Lacking(_) if request.is_none() && timers.c201 > 2 => Permission::Seized(TOOK_WITHOUT_REQUEST),
            _ if was_answered && has_heard_talker && timers.c201 > 1 => Permission::Seized(TOOK_FROM_TALKER),
            _ => Permission::Held,
        };
        self.settle_request(now)
    }

    fn settle_request(&mut self, now: Nanos) -> Option<Nanos> {
        let request = self.request.as_mut()?;
        if request.is_settled {
            return None;
        }
        request.is_settled = true;
        Some(now.saturating_sub(request.began))
    }

    fn hand_over_to(&mut self, grantee: &Self) {
        // A retransmitted Floor Granted changes nothing.
        if matches!(self.permission, Permission::Lacking(_)) && matches!(grantee.permission, Permission::Held) {
            return;
        }
        let offence = match self.permission {
            _ if grantee.request.is_some_and(|request| request.is_queued) => GRANTED_TO_QUEUE,
            Permission::Lacking(_) => GRANTED_IN_SILENCE,
            _ => GRANTED_ON_REQUEST,
        };
        self.permission = Permission::Lacking(offence);
        self.request = None;
    }

    /// It gives up the floor, or withdraws its request.
    fn release(&mut self) {
        if !matches!(self.permission, Permission::Lacking(_)) {
            self.permission = Permission::Lacking(RELEASED_FLOOR);
        }
        self.request = None;
    }
}

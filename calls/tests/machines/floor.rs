use mcptt_calls::User;
use mcptt_calls::floor::{Message::*, Output::*, State::*, *};

use crate::{MS, S};

/// Our SSRC lies between those of A and B.
pub const ME: Party = Party { user: User(0), ssrc: 50 };
pub const A: Party = Party { user: User(1), ssrc: 10 };
pub const B: Party = Party { user: User(2), ssrc: 90 };
pub const C: Party = Party { user: User(3), ssrc: 70 };

pub fn claim(party: Party, priority: u8) -> Claim {
    Claim { party, priority }
}

pub fn request(party: Party, priority: u8) -> Message {
    Request { user: party.user, priority, urgency: Urgency::Normal, can_queue: true }
}

#[derive(Clone)]
pub struct Ue {
    pub config: Config,
    pub floor: Participant,
    now: u64,
}

impl Ue {
    fn new(kind: CallKind) -> Self {
        Self { config: Config::default(), floor: Participant::new(ME, kind, true), now: 0 }
    }

    fn joined(kind: CallKind) -> Self {
        let mut ue = Self::new(kind);
        ue.floor.join(&ue.config, 0);
        ue
    }

    pub fn listening_to_a() -> Self {
        let mut ue = Self::joined(CallKind::Group);
        assert!(ue.voice(A));
        ue
    }

    pub fn requesting() -> Self {
        let mut ue = Self::listening_to_a();
        assert_eq!(ue.press(), [Send(request(ME, 1))]);
        ue
    }

    fn queued() -> Self {
        let mut ue = Self::requesting();
        assert_eq!(ue.hear(A, position(ME, 1, 2)), [Output::Position(2)]);
        ue
    }

    pub fn talking() -> Self {
        let mut ue = Self::new(CallKind::Group);
        assert_eq!(*ue.floor.originate(1), [Send(Granted(claim(ME, 1)))]);
        ue
    }

    /// The floor is granted to A, and B still waits.
    fn handing_over() -> Self {
        let mut ue = Self::talking();
        ue.hear(A, request(A, 1));
        ue.hear(B, request(B, 1));
        assert_eq!(ue.release(), [Send(Granted(claim(A, 1)))]);
        ue
    }

    pub fn hear(&mut self, from: Party, message: Message) -> Vec<Output> {
        self.floor.receive(&self.config, self.now, &Received::new(from.ssrc, message, &[])).to_vec()
    }

    pub fn voice(&mut self, from: Party) -> bool {
        self.floor.receive_voice(&self.config, self.now, from.ssrc)
    }

    fn press(&mut self) -> Vec<Output> {
        self.floor.press(&self.config, self.now, 1).to_vec()
    }

    fn release(&mut self) -> Vec<Output> {
        self.floor.release(&self.config, self.now).to_vec()
    }

    fn wait(&mut self) -> Vec<Output> {
        self.now = self.floor.deadline().unwrap();
        self.floor.expire(&self.config, self.now).to_vec()
    }

    /// The state, and how far off the next timer is.
    #[track_caller]
    fn is(&self, state: State, timer: Option<u64>) {
        assert_eq!((self.floor.state(), self.floor.deadline().map(|due| due - self.now)), (state, timer));
    }

    #[track_caller]
    fn is_silent(&self) {
        self.is(Silence, Some(600 * S));
    }

    #[track_caller]
    fn is_listening(&self) {
        self.is(NoPermission, Some(4 * S));
    }

    fn run_out_of_grants(&mut self) {
        for _ in 0..self.config.c205 {
            self.wait();
        }
    }

    fn repeats_before_taking(&mut self) -> usize {
        (0..).find(|_| self.wait() == [Send(Taken(ME))]).unwrap()
    }
}

fn position(party: Party, priority: u8, position: u8) -> Message {
    Message::Position { claim: claim(party, priority), position }
}

fn deny(party: Party, cause: u16) -> Message {
    Deny { user: party.user, cause }
}

#[test]
fn a_call_starts_by_its_kind_and_our_role() {
    Ue::talking().is(HasPermission, None);
    Ue::joined(CallKind::Group).is_silent();
    Ue::joined(CallKind::Private).is_listening();
    Ue::joined(CallKind::Broadcast).is_listening();
}

#[test]
fn silence_ends_with_a_talker_or_with_t230() {
    for quiet in [Ue::new(CallKind::Group), Ue::joined(CallKind::Group)] {
        for message in [Taken(A), Granted(claim(A, 0))] {
            let mut ue = quiet.clone();
            ue.hear(B, message);
            ue.is_listening();
            ue.hear(A, Release(A.user));
            ue.is_silent();
        }
        let mut ue = quiet.clone();
        assert_eq!(ue.press(), [Send(request(ME, 1))]);
        ue.is(PendingRequest, Some(40 * MS));
    }
    let mut ue = Ue::joined(CallKind::Group);
    assert_eq!(ue.wait(), [Inactive]);
    ue.is(Start, None);
    assert!(ue.voice(A));
    ue.is_listening();
}

#[test]
fn only_a_private_call_grants_from_silence() {
    assert_eq!(Ue::joined(CallKind::Group).hear(A, request(A, 3)), []);
    let mut ue = Ue::joined(CallKind::Private);
    ue.wait();
    ue.is_silent();
    assert_eq!(ue.hear(A, request(A, 3)), [Send(Granted(claim(A, 3)))]);
    ue.is(PendingGranted, Some(80 * MS));
}

#[test]
fn a_broadcast_listener_cannot_ask() {
    let mut ue = Ue::joined(CallKind::Broadcast);
    assert_eq!(ue.press(), []);
    ue.wait();
    assert_eq!(ue.press(), []);
}

#[test]
fn a_listener_follows_the_arbitrator_alone() {
    let mut ue = Ue::listening_to_a();
    ue.now = S;
    assert!(!ue.voice(B));
    ue.hear(B, Release(B.user));
    ue.hear(C, Granted(claim(B, 0)));
    ue.is(NoPermission, Some(3 * S));
    ue.hear(A, Granted(claim(B, 0)));
    ue.is_listening();
    ue.now = 2 * S;
    assert!(ue.voice(B) && !ue.voice(A));
    ue.is_listening();
    ue.wait();
    ue.is_silent();
}

#[test]
fn an_unopposed_request_wins_after_120_ms() {
    let mut ue = Ue::joined(CallKind::Group);
    ue.press();
    assert_eq!([ue.wait(), ue.wait(), ue.wait()], [[Send(request(ME, 1))], [Send(request(ME, 1))], [Send(Taken(ME))]]);
    assert_eq!(ue.now, 120 * MS);
    ue.is(HasPermission, None);
}

#[test]
fn a_stronger_rival_or_a_talker_restarts_the_count() {
    let nearly_won = || {
        let mut ue = Ue::requesting();
        ue.wait();
        ue.wait();
        ue
    };
    for (from, message, repeats) in [
        (A, request(A, 2), 2),
        (B, request(B, 1), 2),
        (A, request(A, 1), 0),
        (B, request(B, 0), 0),
        (B, Taken(B), 2),
        (A, Granted(claim(B, 0)), 2),
        (C, Granted(claim(B, 0)), 0),
    ] {
        let mut ue = nearly_won();
        ue.hear(from, message);
        assert_eq!(ue.repeats_before_taking(), repeats, "{message:?}");
    }
    let mut ue = nearly_won();
    assert!(ue.voice(A));
    assert_eq!(ue.repeats_before_taking(), 2);
}

#[test]
fn a_request_is_granted_denied_or_withdrawn() {
    let mut ue = Ue::requesting();
    for (from, message) in [(B, Granted(claim(ME, 1))), (A, deny(B, 1)), (A, position(B, 1, 1))] {
        assert_eq!(ue.hear(from, message), []);
        ue.is(PendingRequest, Some(40 * MS));
    }
    ue.hear(A, Granted(claim(ME, 1)));
    ue.is(HasPermission, None);

    let mut ue = Ue::requesting();
    assert_eq!(ue.hear(A, deny(ME, 7)), [Denied { cause: 7 }]);
    ue.is_listening();

    let mut ue = Ue::requesting();
    assert_eq!(ue.release(), [Send(Release(ME.user))]);
    ue.is_silent();
}

#[test]
fn the_talker_is_warned_at_27_s_and_stopped_at_30_s() {
    let mut ue = Ue::talking();
    ue.floor.sent_voice(&ue.config, 0);
    ue.floor.sent_voice(&ue.config, S);
    assert_eq!((ue.wait(), ue.now), (vec![TalkTimeWarning], 27 * S));
    ue.floor.sent_voice(&ue.config, 28 * S);
    assert_eq!((ue.wait(), ue.now), (vec![Send(Release(ME.user))], 30 * S));
    ue.is_silent();
}

#[test]
fn the_talker_ignores_a_second_talker_and_releases() {
    let mut ue = Ue::talking();
    assert!(!ue.voice(A));
    assert_eq!(ue.hear(A, Taken(A)), []);
    assert_eq!(ue.release(), [Send(Release(ME.user))]);
    ue.is_silent();
}

#[test]
fn who_pre_empts_follows_the_table() {
    use Urgency::*;
    // Each row: the call, the request, and whether it wins at our priority and at a higher one.
    for (call, urgency, wins) in [
        (Normal, Normal, [false, true]),
        (ImminentPeril, Normal, [false, false]),
        (Emergency, Normal, [false, false]),
        (Normal, ImminentPeril, [true, true]),
        (ImminentPeril, ImminentPeril, [false, true]),
        (Emergency, ImminentPeril, [false, false]),
        (Normal, Emergency, [true, true]),
        (ImminentPeril, Emergency, [true, true]),
        (Emergency, Emergency, [false, false]),
    ] {
        for (priority, wins) in [1, 2].into_iter().zip(wins) {
            let mut ue = Ue::talking();
            ue.floor.set_urgency(call);
            let outputs = ue.hear(A, Request { user: A.user, priority, urgency, can_queue: false });
            let expected =
                if wins { vec![Send(Granted(claim(A, priority))), PreEmpted] } else { vec![Send(deny(A, 1))] };
            assert_eq!(outputs, expected, "{urgency:?} at {priority} in a {call:?} call");
        }
    }
}

#[test]
fn without_queueing_a_request_is_denied() {
    let mut ue = Ue { floor: Participant::new(ME, CallKind::Group, false), ..Ue::talking() };
    _ = ue.floor.originate(1);
    assert_eq!(ue.hear(A, request(A, 1)), [Send(deny(A, 1))]);
}

#[test]
fn the_queue_is_ordered_by_priority_and_bounded() {
    let mut ue = Ue::talking();
    ue.config.queue_size = 2;
    assert_eq!(ue.hear(A, request(A, 0)), [Send(position(A, 0, 1))]);
    assert_eq!(ue.hear(B, request(B, 1)), [Send(position(B, 1, 1))]);
    assert_eq!(ue.hear(A, request(A, 0)), [Send(position(A, 0, 2))]);
    assert_eq!(ue.hear(C, request(C, 1)), [Send(deny(C, 7))]);
    assert_eq!(ue.hear(C, PositionRequest(C.user)), [Send(position(C, 0, 254))]);
    ue.hear(B, Release(B.user));
    assert_eq!(ue.hear(A, PositionRequest(A.user)), [Send(position(A, 0, 1))]);
}

#[test]
fn a_handover_ends_when_the_grantee_talks() {
    let mut ue = Ue::handing_over();
    assert_eq!(ue.floor.queue(), [claim(B, 1)]);
    assert_eq!(ue.press(), []);
    assert_eq!(ue.hear(A, request(A, 1)), [Send(Granted(claim(A, 1)))]);
    assert_eq!(ue.hear(C, request(C, 9)), [Send(deny(C, 1))]);
    assert!(!ue.voice(B) && ue.voice(A));
    ue.is_listening();
}

#[test]
fn an_unused_grant_passes_down_the_queue() {
    let mut ue = Ue::handing_over();
    for grantee in [A, B] {
        for _ in 0..3 {
            assert_eq!(ue.wait(), [Send(Granted(claim(grantee, 1)))]);
        }
        assert_eq!(ue.wait(), []);
        ue.is(PendingGranted, Some(3 * S));
        if grantee == A {
            let mut abandoned = ue.clone();
            abandoned.hear(B, Release(B.user));
            assert_eq!(abandoned.wait(), [Send(Release(ME.user))]);
            abandoned.is_silent();
            assert_eq!(ue.wait(), [Send(Granted(claim(B, 1)))]);
        }
    }
    assert_eq!(ue.wait(), [Send(Release(ME.user))]);
    ue.is_silent();
}

#[test]
fn the_only_queued_user_has_t233_to_take_its_grant() {
    let mut ue = Ue::talking();
    ue.hear(A, request(A, 1));
    ue.release();
    ue.run_out_of_grants();
    ue.is(PendingGranted, Some(3 * S));
    assert_eq!(ue.press(), []);

    let mut withdrawn = ue.clone();
    withdrawn.hear(A, Release(A.user));
    withdrawn.is_silent();

    ue.now += 2900 * MS;
    assert!(ue.voice(A));
    ue.is_listening();
}

#[test]
fn a_grant_that_is_not_from_the_queue_does_not_wait_for_the_user() {
    let mut ue = Ue::talking();
    assert_eq!(ue.hear(A, request(A, 2)), [Send(Granted(claim(A, 2))), PreEmpted]);
    ue.run_out_of_grants();
    ue.is_silent();
}

#[test]
fn in_a_private_call_every_ssrc_is_the_other_partys() {
    let rewritten = Party { ssrc: 777, ..A };
    let mut ue = Ue::new(CallKind::Private);
    _ = ue.floor.originate(1);
    ue.hear(A, request(A, 2));
    assert!(ue.voice(rewritten));
    ue.is_listening();

    let mut released = ue.clone();
    released.hear(A, Release(A.user));
    released.is_silent();

    ue.press();
    assert_eq!(ue.clone().hear(A, deny(ME, 1)), [Denied { cause: 1 }]);
    assert_eq!(ue.hear(A, position(ME, 1, 1)), [Output::Position(1)]);
    assert!(ue.voice(rewritten));
    assert_eq!(ue.hear(A, Granted(claim(ME, 1))), [Offered]);
}

#[test]
fn a_queued_user_takes_the_floor_and_the_queue() {
    let mut ue = Ue::queued();
    ue.floor.accept();
    ue.is(Queued, Some(4 * S));
    let granted = Received::new(A.ssrc, Granted(claim(ME, 1)), &[claim(B, 0)]);
    assert_eq!(*ue.floor.receive(&ue.config, 0, &granted), [Offered]);
    assert_eq!(*ue.floor.receive(&ue.config, 80 * MS, &granted), []);
    ue.is(Queued, Some(3 * S));

    let mut slow = ue.clone();
    slow.wait();
    slow.is_silent();

    ue.floor.accept();
    ue.is(HasPermission, None);
    assert_eq!(ue.release(), [Send(Granted(claim(B, 0)))]);
}

#[test]
fn a_queued_user_follows_the_floor_to_the_next_talker() {
    let mut ue = Ue::queued();
    assert_eq!(ue.hear(B, Granted(claim(ME, 1))), []);
    assert!(!ue.voice(B));
    ue.hear(A, Granted(claim(B, 1)));
    assert_eq!(ue.clone().hear(B, Granted(claim(ME, 1))), [Offered]);
    ue.now = S;
    assert!(ue.voice(B));
    ue.is(Queued, Some(4 * S));
    assert_eq!(ue.hear(B, deny(ME, 1)), [Denied { cause: 1 }]);
    ue.is_listening();
}

#[test]
fn a_queued_user_withdraws_or_asks_again_when_the_talker_vanishes() {
    let mut ue = Ue::queued();
    assert_eq!(ue.release(), [Send(Release(ME.user))]);
    ue.is_listening();

    let mut never_heard_voice = Ue::joined(CallKind::Group);
    never_heard_voice.press();
    never_heard_voice.hear(A, position(ME, 1, 1));
    for mut ue in [Ue::queued(), never_heard_voice] {
        assert_eq!(ue.wait(), [Send(request(ME, 1))]);
        ue.is(PendingRequest, Some(40 * MS));
        assert!(ue.voice(B));
    }
}

#[test]
fn a_position_request_is_sent_three_times() {
    let mut ue = Ue::queued();
    assert_eq!(*ue.floor.ask_position(&ue.config, 0), [Send(PositionRequest(ME.user))]);
    let mut answered = ue.clone();
    assert_eq!(answered.hear(A, position(ME, 1, 1)), [Output::Position(1)]);
    answered.is(Queued, Some(4 * S));

    assert_eq!([ue.wait(), ue.wait()], [[Send(PositionRequest(ME.user))]; 2]);
    assert_eq!((ue.wait(), ue.now), (vec![], 240 * MS));
    ue.is_silent();
}

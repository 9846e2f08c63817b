use mcptt_calls::User;
use mcptt_calls::broadcast::{Output::*, State::*, *};

use crate::S;

pub const CALL: CallKey = CallKey { originator: User(1), id: 100 };
pub const NEXT: CallKey = CallKey { originator: User(2), id: 200 };

fn config(acknowledge: bool) -> Config {
    let mut config = Config::default();
    config.acknowledge = acknowledge;
    config
}

fn originator() -> BroadcastCall {
    let mut ue = BroadcastCall::default();
    let outputs = ue.start(&config(false), 0, CALL);
    assert_eq!(*outputs, [SendBroadcast { call: CALL, repeat_due: None }, MediaUp { originator: true }]);
    ue
}

fn listener() -> BroadcastCall {
    let mut ue = BroadcastCall::default();
    assert_eq!(*ue.receive_broadcast(&config(false), 0, CALL), [MediaUp { originator: false }]);
    ue
}

fn asked() -> BroadcastCall {
    let mut ue = BroadcastCall::default();
    assert_eq!(*ue.receive_broadcast(&config(true), 0, CALL), [Incoming]);
    ue
}

fn gone() -> BroadcastCall {
    let mut ue = listener();
    assert_eq!(*ue.release(&config(false), S), [MediaDown]);
    ue
}

#[track_caller]
fn is(ue: &BroadcastCall, state: State, timer: Option<(Timer, u64)>) {
    assert_eq!((ue.state(), ue.next_timer()), (state, timer));
    assert_eq!(ue.key().is_none(), state == S1StartStop);
}

#[test]
fn the_originator_repeats_until_tbz_and_then_ends_the_call() {
    let mut ue = originator();
    for due in (1..100).map(|repeat| repeat * 3 * S) {
        is(&ue, S2InProgress, Some((Timer::Tbb, due)));
        assert_eq!(*ue.expire(&config(false), due), [SendBroadcast { call: CALL, repeat_due: Some(due) }]);
    }
    assert_eq!(*ue.expire(&config(false), 300 * S), [MediaDown, SendEnd(CALL)]);
    is(&ue, S1StartStop, None);
}

#[test]
fn the_originator_releases() {
    let mut ue = originator();
    assert_eq!(*ue.release(&config(false), S), [MediaDown, SendEnd(CALL)]);
    is(&ue, S1StartStop, None);
}

#[test]
fn the_originator_ignores_what_it_hears() {
    let mut ue = originator();
    assert_eq!(*ue.receive_broadcast(&config(false), S, CALL), []);
    assert_eq!(*ue.receive_broadcast(&config(false), S, NEXT), []);
    assert_eq!(*ue.receive_end(CALL), []);
    assert_eq!(*ue.start(&config(false), S, NEXT), []);
    assert_eq!((ue.key(), ue.is_originator()), (Some(CALL), true));
}

#[test]
fn the_user_accepts_rejects_or_does_nothing() {
    let (config, mut ue) = (config(true), asked());
    assert_eq!(*ue.receive_broadcast(&config, 3 * S, CALL), []);
    is(&ue, S3PendingUser, Some((Timer::Tby, 30 * S)));
    assert_eq!(*ue.accept(&config, 4 * S), [MediaUp { originator: false }]);
    is(&ue, S2InProgress, Some((Timer::Tbz, 304 * S)));

    let mut ue = asked();
    assert_eq!(*ue.release(&config, S), []);
    assert_eq!(*ue.accept(&config, S), []);
    is(&ue, S4IgnoringSameCall, Some((Timer::Tbz, 301 * S)));

    let mut ue = asked();
    assert_eq!(*ue.expire(&config, 30 * S), [Unanswered]);
    is(&ue, S4IgnoringSameCall, Some((Timer::Tbz, 330 * S)));
}

#[test]
fn a_repeat_restarts_tbz_and_tbz_forgets_the_call() {
    for (mut ue, state, at_the_end) in
        [(listener(), S2InProgress, vec![MediaDown]), (gone(), S4IgnoringSameCall, vec![])]
    {
        is(&ue, state, Some((Timer::Tbz, 300 * S)));
        assert_eq!(*ue.receive_broadcast(&config(false), 3 * S, CALL), []);
        is(&ue, state, Some((Timer::Tbz, 303 * S)));
        assert_eq!(*ue.expire(&config(false), 303 * S), *at_the_end);
        is(&ue, S1StartStop, None);
    }
}

#[test]
fn end_applies_in_every_state_but_only_to_the_same_call() {
    for (mut ue, expected) in [(listener(), vec![MediaDown]), (asked(), vec![]), (gone(), vec![])] {
        assert_eq!((ue.receive_end(NEXT).len(), ue.key()), (0, Some(CALL)));
        assert_eq!(*ue.receive_end(CALL), *expected);
        is(&ue, S1StartStop, None);
    }
}

#[test]
fn the_next_call_replaces_one_whose_end_was_lost() {
    assert_eq!(*listener().receive_broadcast(&config(false), S, NEXT), [MediaDown, MediaUp { originator: false }]);
    assert_eq!(*gone().receive_broadcast(&config(true), S, NEXT), [Incoming]);
    let outputs = listener().start(&config(false), S, NEXT);
    assert_eq!(*outputs, [MediaDown, SendBroadcast { call: NEXT, repeat_due: None }, MediaUp { originator: true }]);
}

//! What TS 24.379 lets a UE send, and what it does not.

use mcptt_metrics::{Counter, Hist};

use super::script::*;

const NEXT_CALL: Call = Call { id: 8, ..CALL };
const ROBERT: Ue = Ue { user: "sip:robert@test", ..BOB };

fn clause(number: &str) -> String {
    format!("TS 24.379 clause {number}")
}

fn calling(kind: [u8; 2]) -> Script {
    let mut script = Script::default();
    script.signal(ANN, CALL.setup(kind));
    script
}

#[test]
fn either_party_may_cancel_an_emergency() {
    for (canceller, other) in [(ANN, BOB), (BOB, ANN)] {
        for upgrade in [CALL, SWAPPED] {
            let mut script = Script::in_call(AUTOMATIC);
            script.set_up(upgrade, EMERGENCY);
            script.signal(canceller, upgrade.message(CANCEL));
            script.signal(other, Call { callee: other, ..upgrade }.message(CANCEL_ACK));
            script.hang_up(upgrade);
            script.has_no_finding();
        }
    }
}

#[test]
fn a_cancel_ack_must_name_its_sender_as_the_callee() {
    let mut script = Script::in_call(EMERGENCY);
    script.signal(ANN, CALL.message(CANCEL));
    script.signal(BOB, Call { callee: ANN, ..CALL }.message(CANCEL_ACK));
    script.has_finding(BOB, "wrong_user_id", &clause("11.2.3.4.6.5"));
}

#[test]
fn either_party_may_upgrade_again_after_the_implicit_downgrade() {
    let mut script = Script::in_call(EMERGENCY);
    for upgrade in [SWAPPED, SWAPPED, CALL] {
        script.wait(181_000);
        script.repeat(upgrade.caller, &upgrade.setup(EMERGENCY), 3);
        script.repeat(upgrade.callee, &upgrade.accept(), 3);
        script.signal(upgrade.caller, upgrade.message(ACCEPT_ACK));
    }
    script.hang_up(CALL);
    assert_eq!(script.has_no_finding().counter(Counter::CallsPlanned), 1);
}

#[test]
fn a_call_goes_on_after_a_refused_upgrade() {
    let mut script = Script::in_call(AUTOMATIC);
    for _ in 0..4 {
        script.wait(100);
        script.signal(BOB, SWAPPED.setup(EMERGENCY));
        script.signal(ANN, SWAPPED.reject(1));
    }
    script.signal(BOB, SWAPPED.message(RELEASE));
    script.signal(ANN, CALL.message(RELEASE_ACK));
    script.has_no_finding();
}

#[test]
fn the_accept_for_an_upgrade_is_not_retransmitted() {
    let mut script = Script::default();
    for id in 0..3 {
        let call = Call { id, ..CALL };
        script.set_up(call, AUTOMATIC);
        script.wait(3000);
        script.signal(ANN, call.setup(EMERGENCY));
        script.signal(BOB, call.accept());
        script.wait(3000);
        script.hang_up(call);
    }
    script.has_no_finding();
}

#[test]
fn a_late_copy_of_an_emergency_request_gets_one_more_accept() {
    let mut script = calling(EMERGENCY);
    script.repeat(BOB, &CALL.accept(), 3);
    script.signal(ANN, CALL.message(ACCEPT_ACK));
    script.signal(ANN, CALL.setup(EMERGENCY));
    script.signal(BOB, CALL.accept());
    script.has_no_finding();
}

#[test]
fn retransmissions_may_cross_their_answers() {
    let mut script = calling(AUTOMATIC);
    let accept = CALL.accept();
    let release = CALL.message(RELEASE);
    script.repeat(BOB, &accept, 1);
    script.signal(ANN, CALL.setup(AUTOMATIC));
    script.signal(ANN, CALL.message(ACCEPT_ACK));
    script.repeat(BOB, &accept, 1);
    script.signal(ANN, CALL.message(ACCEPT_ACK));
    script.repeat(ANN, &release, 1);
    script.repeat(BOB, &release, 3);
    script.repeat(ANN, &release, 2);
    script.has_no_finding();
}

#[test]
fn an_accept_that_crosses_a_cancellation_is_not_retransmitted() {
    let mut script = Script::default();
    for id in 0..3 {
        let call = Call { id, ..CALL };
        script.signal(ANN, call.setup(AUTOMATIC));
        script.signal(ANN, call.message(RELEASE));
        script.signal(BOB, call.accept());
        script.wait(3000);
    }
    script.signal(ANN, NEXT_CALL.setup(AUTOMATIC));
    script.repeat(ANN, &NEXT_CALL.message(RELEASE), 3);
    script.has_no_finding();
}

#[test]
fn a_release_ack_may_carry_the_stored_identifier() {
    let mut script = calling(AUTOMATIC);
    script.signal(BOB, CALL.reject(1));
    // Bob misses this request.
    script.signal(ANN, NEXT_CALL.setup(MANUAL));
    script.signal(ANN, NEXT_CALL.message(RELEASE));
    script.signal(BOB, CALL.message(RELEASE_ACK));
    script.has_no_finding();
}

#[test]
fn a_callee_that_missed_the_cancellation_answers_late() {
    let mut script = calling(MANUAL);
    script.signal(BOB, CALL.message(RINGING));
    script.repeat(ANN, &CALL.message(RELEASE), 3);
    script.wait(29_000);
    script.repeat(ANN, &NEXT_CALL.setup(MANUAL), 3);
    script.signal(BOB, CALL.reject(4));
    script.has_no_finding();
}

#[test]
fn a_ue_may_still_be_in_a_call_that_began_before_the_capture() {
    let mut script = calling(AUTOMATIC);
    script.signal(BOB, Call { id: 6, ..CALL }.reject(2));
    script.signal(BOB, Call { id: 6, ..CALL }.message(RELEASE));
    script.has_no_finding();
}

#[test]
fn a_later_call_may_draw_the_same_identifier() {
    let mut script = calling(AUTOMATIC);
    script.signal(BOB, CALL.reject(1));
    script.wait(1100);
    script.repeat(ANN, &CALL.setup(MANUAL), 3);
    script.signal(BOB, CALL.message(RINGING));
    script.signal(BOB, CALL.accept());
    script.signal(ANN, CALL.message(ACCEPT_ACK));
    let summary = script.has_no_finding();
    assert_eq!(summary.counter(Counter::CallsPlanned), 2);
    assert_eq!(summary.counter(Counter::CallsEstablished), 1);
}

#[test]
fn a_callee_answers_under_its_own_user_id_and_keeps_to_it() {
    let as_answered = Call { callee: ROBERT, ..CALL };
    let mut script = calling(AUTOMATIC);
    script.signal(BOB, as_answered.accept());
    script.signal(ANN, CALL.message(ACCEPT_ACK));
    script.signal(ANN, CALL.message(RELEASE));
    script.signal(BOB, as_answered.message(RELEASE_ACK));
    assert_eq!(script.has_no_finding().counter(Counter::CallsEstablished), 1);

    let mut script = calling(MANUAL);
    script.signal(BOB, CALL.message(RINGING));
    script.signal(BOB, as_answered.accept());
    script.has_finding(BOB, "wrong_user_id", &clause("11.2.2.4.4.3"));
}

#[test]
fn monp_may_come_from_any_port_and_have_optional_elements() {
    let mut script = Script::default();
    let location_and_unknown_elements = b"\x78\x00\x02\x01\x02\x90\x21\x01\x00";
    script.source_port = Some(40_001);
    script.signal(ANN, [&CALL.setup(EMERGENCY), &location_and_unknown_elements[..]].concat());
    script.source_port = Some(40_002);
    script.signal(BOB, CALL.accept());
    script.source_port = Some(40_003);
    script.signal(ANN, CALL.message_with(ACCEPT_ACK, &[], b"\x90"));
    script.signal(ANN, b"\x15\x01\x02".to_vec());
    script.hang_up(CALL);
    let summary = script.has_no_finding();
    assert_eq!(summary.counter(Counter::CallsEstablished), 1);
    assert_eq!(summary.histogram(Hist::CallSetup).count, 1);
}

#[test]
fn a_wrong_answer_cites_the_procedure_that_sends_it() {
    let stranger = Ue { user: "sip:eve@test", ..ANN };
    for (kind_of_call, from, message, kind, number) in [
        (AUTOMATIC, BOB, NEXT_CALL.accept(), "wrong_call_id", "11.2.2.4.3.2"),
        (MANUAL, BOB, NEXT_CALL.message(RINGING), "wrong_call_id", "11.2.2.4.4.1"),
        (MANUAL, BOB, NEXT_CALL.reject(0), "wrong_call_id", "11.2.2.4.4.7"),
        (MANUAL, ANN, NEXT_CALL.message(RELEASE), "wrong_call_id", "11.2.2.4.2.9"),
        (AUTOMATIC, BOB, SWAPPED.accept(), "wrong_user_id", "11.2.2.4.3.2"),
        (AUTOMATIC, BOB, Call { caller: stranger, ..CALL }.reject(1), "wrong_user_id", "11.2.2.4.3.1"),
        (AUTOMATIC, BOB, CALL.message(RINGING), "unexpected_message", "11.2.2.4.4.1"),
        (MANUAL, ANN, CALL.message(RINGING), "unexpected_message", "11.2.2.4.4.1"),
        (AUTOMATIC, ANN, CALL.accept(), "unexpected_message", "11.2.2.4.3.2"),
        (AUTOMATIC, ANN, CALL.message(ACCEPT_ACK), "unexpected_message", "11.2.2.4.2.8"),
        (AUTOMATIC, BOB, CALL.message(RELEASE_ACK), "unexpected_message", "11.2.2.4.4.8"),
        (AUTOMATIC, BOB, CALL.accept()[..9].to_vec(), "malformed", "15.1.7"),
        (AUTOMATIC, BOB, b"\x09\x00\x07\x00\x00\x00\x00".to_vec(), "malformed", "15.1.6"),
        (AUTOMATIC, BOB, CALL.reject(5), "malformed", "15.2.1"),
        (AUTOMATIC, BOB, CALL.message_with(10, &[], &element("hello")), "malformed", "11.2.1.1.2"),
    ] {
        let mut script = calling(kind_of_call);
        script.signal(from, message);
        script.has_finding(from, kind, &clause(number));
    }
}

#[test]
fn a_wrong_message_in_a_call_cites_the_procedure_that_sends_it() {
    for (message, kind, number) in [
        (NEXT_CALL.message(RELEASE), "wrong_call_id", "11.2.2.4.5.1"),
        (NEXT_CALL.message(CANCEL), "wrong_call_id", "11.2.3.4.6.1"),
        (SWAPPED.message(RELEASE), "wrong_user_id", "11.2.2.4.5.1"),
        (CALL.message(ACCEPT_ACK), "unexpected_message", "11.2.2.4.2.8"),
        (CALL.message(RELEASE_ACK), "unexpected_message", "11.2.2.4.5.4"),
    ] {
        let mut script = Script::in_call(EMERGENCY);
        script.signal(BOB, message);
        script.has_finding(BOB, kind, &clause(number));
    }
}

#[test]
fn an_accept_after_a_reject_is_a_finding_unless_the_callee_was_busy() {
    let answered = |reason| {
        let mut script = calling(AUTOMATIC);
        script.signal(BOB, CALL.reject(reason));
        script.signal(BOB, CALL.accept());
        script
    };
    answered(1).has_finding(BOB, "unexpected_message", &clause("11.2.2.4.3.2"));
    answered(2).has_no_finding();
}

/// Three calls, in each of which `converse` leaves a message unanswered after so many sends.
fn unanswered(sends: [usize; 3], converse: fn(&mut Script, Call, usize)) -> Script {
    let mut script = Script::default();
    for (id, sends) in (0..).zip(sends) {
        converse(&mut script, Call { id, ..CALL }, sends);
        script.wait(3000);
    }
    script
}

#[track_caller]
fn check_counter(ue: Ue, too_few: &str, too_many: &str, converse: fn(&mut Script, Call, usize)) {
    unanswered([2, 3, 2], converse).has_no_finding();
    unanswered([2, 2, 2], converse).has_finding(ue, "too_few_sends", &clause(too_few));
    unanswered([3, 4, 3], converse).has_finding(ue, "too_many_sends", &clause(too_many));
}

#[test]
fn each_counter_cites_its_own_procedure() {
    check_counter(ANN, "11.2.2.4.2.2", "11.2.2.4.2.2", |script, call, sends| {
        script.repeat(ANN, &call.setup(AUTOMATIC), sends);
    });
    check_counter(ANN, "11.2.3.4.5.2", "11.2.3.4.5.2", |script, call, sends| {
        script.set_up(call, AUTOMATIC);
        script.repeat(ANN, &call.setup(EMERGENCY), sends);
    });
    check_counter(BOB, "11.2.2.4.3.3", "11.2.2.4.3.5", |script, call, sends| {
        script.signal(ANN, call.setup(AUTOMATIC));
        script.repeat(BOB, &call.accept(), sends);
    });
    check_counter(BOB, "11.2.2.4.4.4", "11.2.2.4.4.6", |script, call, sends| {
        script.signal(ANN, call.setup(MANUAL));
        script.repeat(BOB, &call.accept(), sends);
    });
    check_counter(BOB, "11.2.2.4.5.2", "11.2.2.4.5.3", |script, call, sends| {
        script.set_up(call, AUTOMATIC);
        script.repeat(BOB, &call.message(RELEASE), sends);
    });
}

#[test]
fn three_short_series_prove_nothing_on_a_link_that_loses_packets() {
    let mut script = unanswered([2, 2, 2], |script, call, sends| script.repeat(ANN, &call.setup(AUTOMATIC), sends));
    script.signal(ANN, NEXT_CALL.setup(AUTOMATIC));
    script.wait(79);
    script.signal(ANN, NEXT_CALL.setup(AUTOMATIC));
    assert_eq!(script.has_no_finding().counter(Counter::WireCopiesLost), 1);
}

use mcptt_calls::User;
use mcptt_calls::private::{Output::*, State::*, *};
use mcptt_codec::monp::Commencement::{self, Automatic, Manual};
use mcptt_codec::monp::Reason;

use crate::{MS, S};

pub const CALL: CallKey = CallKey { peer: User(1), id: 100 };
pub const OTHER: CallKey = CallKey { peer: User(2), id: 200 };

#[derive(Clone, Default)]
struct Ue {
    config: Config,
    machine: PrivateCall,
    now: u64,
}

impl Ue {
    fn calling(commencement: Commencement) -> Self {
        let mut ue = Self::default();
        assert_eq!(*ue.machine.call(&ue.config, 0, CALL, commencement), [caller(Signal::Setup(commencement.into()))]);
        ue
    }

    fn called(commencement: Commencement) -> Self {
        let mut ue = Self::default();
        ue.setup(CALL, commencement, Media::Usable);
        ue
    }

    fn in_call() -> Self {
        let mut ue = Self::calling(Automatic);
        ue.receive(Signal::Accept);
        ue
    }

    fn finished() -> Self {
        let mut ue = Self::in_call();
        ue.receive(Signal::Release);
        ue
    }

    fn releasing() -> Self {
        let mut ue = Self::in_call();
        assert_eq!(ue.release(), [caller(Signal::Release)]);
        ue
    }

    fn setup(&mut self, key: CallKey, commencement: Commencement, media: Media) -> Vec<Output> {
        self.machine.receive_setup(&self.config, self.now, key, commencement, media).to_vec()
    }

    fn receive(&mut self, signal: Signal) -> Vec<Output> {
        self.machine.receive(&self.config, self.now, CALL, signal).to_vec()
    }

    fn release(&mut self) -> Vec<Output> {
        self.machine.release(&self.config, self.now).to_vec()
    }

    fn wait(&mut self) -> Vec<Output> {
        self.now = self.machine.deadline().unwrap();
        assert_eq!(*self.machine.expire(&self.config, self.now - 1), [], "nothing happens early");
        self.machine.expire(&self.config, self.now).to_vec()
    }

    #[track_caller]
    fn is(&self, state: State, timer: Timer, due: u64) {
        assert_eq!((self.machine.state(), self.machine.next_timer()), (state, Some((timer, due))));
    }

    #[track_caller]
    fn is_finished(&self) {
        self.is(S1IgnoringSameCall, Timer::Tz, self.now + S);
    }

    #[track_caller]
    fn repeats_twice(&mut self, role: Role, signal: Signal, timer: Timer) {
        let start = self.now;
        for due in [start + 40 * MS, start + 80 * MS] {
            assert_eq!(self.wait(), [Send { call: CALL, role, signal, repeat: Some((timer, due)) }]);
        }
    }
}

fn caller(signal: Signal) -> Output {
    Send { call: CALL, role: Role::Caller, signal, repeat: None }
}

fn callee(signal: Signal) -> Output {
    Send { call: CALL, role: Role::Callee, signal, repeat: None }
}

#[test]
fn an_automatic_call_is_sent_three_times_and_given_up_at_120_ms() {
    let mut ue = Ue::calling(Automatic);
    ue.repeats_twice(Role::Caller, Signal::Setup(Automatic.into()), Timer::T1);
    ue.is(S2WaitingForResponse, Timer::T1, 120 * MS);
    assert_eq!(ue.wait(), [Ended(Ending::Unreachable)]);
    ue.is_finished();
}

#[test]
fn a_limit_of_zero_or_one_sends_once() {
    for limit in [0, 1] {
        let mut ue = Ue::calling(Automatic);
        ue.config.setup_sends = limit;
        assert_eq!(ue.wait(), [Ended(Ending::Unreachable)]);
    }
}

#[test]
fn a_manual_call_repeats_despite_ringing_and_then_waits_for_t2() {
    for (rings, ending) in [(true, Ending::NoAnswer), (false, Ending::Unreachable)] {
        let mut ue = Ue::calling(Manual);
        if rings {
            assert_eq!(ue.receive(Signal::Ringing), [Ringing]);
            assert_eq!(ue.receive(Signal::Ringing), []);
        }
        ue.repeats_twice(Role::Caller, Signal::Setup(Manual.into()), Timer::T1);
        ue.is(S2WaitingForResponse, Timer::T2, 30 * S + 80 * MS);
        assert_eq!(ue.wait(), [Ended(ending)]);
        ue.is_finished();
    }
}

#[test]
fn the_caller_reads_each_reason_in_its_dialect() {
    for (dialect, commencement, reason, ending) in [
        (Dialect::Published, Manual, Reason::Reject, Ending::Rejected),
        (Dialect::Published, Manual, Reason::Busy, Ending::Busy),
        (Dialect::Published, Manual, Reason::MediaFailure, Ending::MediaFailure),
        (Dialect::Published, Manual, Reason::Failed, Ending::NoAnswer),
        (Dialect::Published, Automatic, Reason::Failed, Ending::Failed),
        (Dialect::Published, Automatic, Reason::SecurityFailure, Ending::Failed),
        (Dialect::Draft, Manual, Reason::Reject, Ending::Rejected),
        (Dialect::Draft, Manual, Reason::MediaFailure, Ending::NoAnswer),
        (Dialect::Draft, Manual, Reason::Busy, Ending::Busy),
    ] {
        let mut ue = Ue::calling(commencement);
        ue.config.dialect = dialect;
        assert_eq!(ue.receive(Signal::Reject(reason)), [Ended(ending)]);
        ue.is_finished();
    }
}

#[test]
fn accept_establishes_the_call_and_is_acknowledged_each_time() {
    let mut ue = Ue::calling(Automatic);
    assert_eq!(ue.receive(Signal::Accept), [caller(Signal::AcceptAck), MediaUp, Established(Role::Caller)]);
    assert_eq!(ue.receive(Signal::Accept), [caller(Signal::AcceptAck)]);
    ue.is(S4InCall, Timer::T5, 255 * S);
}

#[test]
fn the_caller_cancels() {
    let mut ue = Ue::calling(Manual);
    assert_eq!(ue.release(), [caller(Signal::Release)]);
    ue.is(S3WaitingForRelease, Timer::T3, 40 * MS);
    assert_eq!(ue.receive(Signal::Accept), []);
    assert_eq!(ue.clone().receive(Signal::ReleaseAck), [Ended(Ending::Cancelled)]);
    ue.repeats_twice(Role::Caller, Signal::Release, Timer::T3);
    assert_eq!(ue.wait(), [Ended(Ending::Cancelled)]);
}

#[test]
fn an_automatic_call_is_accepted_from_s0_and_from_s1() {
    let mut remembering = Ue::default();
    remembering.setup(OTHER, Automatic, Media::Unusable);
    for mut ue in [Ue::default(), remembering] {
        assert_eq!(ue.setup(CALL, Automatic, Media::Usable), [callee(Signal::Accept), MediaUp]);
        ue.is(S5Pending, Timer::T4, 40 * MS);
        assert_eq!(ue.receive(Signal::AcceptAck), [Established(Role::Callee)]);
        ue.is(S4InCall, Timer::T5, 255 * S);
    }
}

#[test]
fn the_first_rtp_packet_establishes_the_call_once() {
    let mut ue = Ue::called(Automatic);
    assert_eq!(*ue.machine.receive_media(&ue.config, 0), [Established(Role::Callee)]);
    assert_eq!(*ue.machine.receive_media(&ue.config, 0), []);
    assert_eq!(ue.receive(Signal::AcceptAck), []);
}

#[test]
fn accept_is_sent_three_times_and_then_the_call_fails() {
    let mut ue = Ue::called(Automatic);
    ue.repeats_twice(Role::Callee, Signal::Accept, Timer::T4);
    assert_eq!(ue.wait(), [MediaDown, Ended(Ending::AcceptUnacknowledged)]);
    ue.is_finished();
}

#[test]
fn a_manual_call_rings_until_the_user_accepts() {
    let mut ue = Ue::default();
    assert_eq!(ue.setup(CALL, Manual, Media::Usable), [callee(Signal::Ringing), Incoming(Manual)]);
    assert_eq!(ue.receive(Signal::AcceptAck), []);
    assert_eq!(*ue.machine.receive_media(&ue.config, 0), []);
    ue.is(S5Pending, Timer::T2, 30 * S);
    ue.now = S;
    assert_eq!(*ue.machine.accept(&ue.config, S), [callee(Signal::Accept), MediaUp]);
    assert_eq!(*ue.machine.accept(&ue.config, S), []);
    assert_eq!(*ue.machine.reject(&ue.config, S), []);
    ue.repeats_twice(Role::Callee, Signal::Accept, Timer::T4);
}

#[test]
fn the_user_rejects() {
    let mut ue = Ue::called(Manual);
    assert_eq!(*ue.machine.reject(&ue.config, 0), [callee(Signal::Reject(Reason::Reject)), Ended(Ending::Rejected)]);
    ue.is_finished();
}

#[test]
fn no_answer_and_unusable_media_are_refused_in_the_dialect() {
    for (dialect, no_answer, unusable) in [
        (Dialect::Published, Reason::Failed, Reason::MediaFailure),
        (Dialect::Draft, Reason::MediaFailure, Reason::Reject),
    ] {
        let mut ue = Ue::called(Manual);
        ue.config.dialect = dialect;
        assert_eq!(ue.wait(), [callee(Signal::Reject(no_answer)), Ended(Ending::NoAnswer)]);
        ue.is_finished();
        for commencement in [Automatic, Manual] {
            ue.machine = PrivateCall::default();
            let outputs = ue.setup(CALL, commencement, Media::Unusable);
            assert_eq!(outputs, [callee(Signal::Reject(unusable)), Ended(Ending::MediaFailure)]);
            ue.is_finished();
        }
    }
}

#[test]
fn pending_media_holds_the_automatic_answer_back() {
    let mut ue = Ue::default();
    assert_eq!(ue.setup(CALL, Automatic, Media::Pending), [Incoming(Automatic)]);
    assert_eq!(*ue.machine.clone().accept(&ue.config, 0), [callee(Signal::Accept), MediaUp]);
    let refusal = [callee(Signal::Reject(Reason::MediaFailure)), Ended(Ending::MediaFailure)];
    assert_eq!(*ue.machine.fail_media(&ue.config, 0), refusal);
}

#[test]
fn a_cancel_ends_a_pending_call() {
    let (ack, cancelled) = (callee(Signal::ReleaseAck), Ended(Ending::Cancelled));
    for (commencement, expected) in [(Manual, vec![ack, cancelled]), (Automatic, vec![ack, MediaDown, cancelled])] {
        let mut ue = Ue::called(commencement);
        assert_eq!(ue.receive(Signal::Release), expected);
        ue.is_finished();
    }
}

#[test]
fn a_second_caller_hears_busy_under_its_own_identifier() {
    for mut ue in [Ue::in_call(), Ue::calling(Manual), Ue::called(Manual), Ue::releasing()] {
        let before = (ue.machine.state(), ue.machine.next_timer(), ue.machine.key());
        let busy = Send { call: OTHER, role: Role::Callee, signal: Signal::Reject(Reason::Busy), repeat: None };
        assert_eq!(ue.setup(OTHER, Automatic, Media::Usable), [busy]);
        assert_eq!((ue.machine.state(), ue.machine.next_timer(), ue.machine.key()), before);
    }
}

#[test]
fn repeated_and_crossing_setups_are_dropped() {
    for mut ue in [Ue::called(Manual), Ue::called(Automatic), Ue::in_call(), Ue::finished()] {
        assert_eq!(ue.setup(CALL, Automatic, Media::Usable), []);
    }
    assert_eq!(Ue::calling(Automatic).setup(CallKey { id: 5, ..CALL }, Automatic, Media::Usable), []);
}

#[test]
fn another_peer_may_use_the_remembered_identifier() {
    assert_eq!(Ue::finished().setup(CallKey { id: CALL.id, ..OTHER }, Automatic, Media::Usable).len(), 2);
}

#[test]
fn messages_of_another_call_are_dropped() {
    for mut ue in [Ue::calling(Manual), Ue::called(Automatic), Ue::in_call(), Ue::releasing(), Ue::finished()] {
        use Signal::*;
        for signal in [Ringing, Accept, Reject(Reason::Busy), Release, ReleaseAck, AcceptAck] {
            for key in [CallKey { id: 5, ..CALL }, CallKey { id: CALL.id, ..OTHER }] {
                assert_eq!(*ue.machine.receive(&ue.config, 0, key, signal), []);
            }
        }
    }
}

#[test]
fn either_side_releases() {
    let mut ue = Ue::releasing();
    assert_eq!(ue.receive(Signal::Release), [], "crossing releases are left to the timers");
    assert_eq!(ue.receive(Signal::ReleaseAck), [MediaDown, Ended(Ending::Released)]);
    ue.is_finished();

    let mut ue = Ue::called(Automatic);
    ue.receive(Signal::AcceptAck);
    assert_eq!(ue.release(), [callee(Signal::Release)]);
    ue.repeats_twice(Role::Callee, Signal::Release, Timer::T3);
    assert_eq!(ue.wait(), [MediaDown, Ended(Ending::ReleaseUnacknowledged)]);
    ue.is_finished();
}

#[test]
fn release_is_acknowledged_again_without_restarting_tz() {
    let mut ue = Ue::in_call();
    assert_eq!(ue.receive(Signal::Release), [caller(Signal::ReleaseAck), MediaDown, Ended(Ending::ReleasedByPeer)]);
    ue.now = 40 * MS;
    assert_eq!(ue.receive(Signal::Release), [caller(Signal::ReleaseAck)]);
    ue.is(S1IgnoringSameCall, Timer::Tz, S);
}

#[test]
fn t5_releases_the_call_without_a_message() {
    let mut ue = Ue::in_call();
    assert_eq!(ue.wait(), [MediaDown, Ended(Ending::MaxDuration)]);
    ue.is_finished();
}

#[test]
fn tz_forgets_the_call_and_cannot_reset_the_next() {
    let mut ue = Ue::finished();
    assert_eq!(ue.wait(), []);
    assert_eq!((ue.machine.state(), ue.machine.key(), ue.machine.deadline()), (S0StartStop, None, None));

    let mut ue = Ue::finished();
    assert_eq!(ue.machine.call(&ue.config, 990 * MS, OTHER, Automatic).len(), 1);
    ue.is(S2WaitingForResponse, Timer::T1, 1030 * MS);
    assert_eq!(*ue.machine.call(&ue.config, S, CALL, Automatic), []);
}

const EMERGENCY: Request = Request { commencement: Automatic, emergency: true };

impl Ue {
    fn upgrade(&mut self) -> Vec<Output> {
        self.machine.upgrade(&self.config, self.now).to_vec()
    }

    fn hear_emergency_request(&mut self, media: Media) -> Vec<Output> {
        self.machine.receive_setup(&self.config, self.now, CALL, EMERGENCY, media).to_vec()
    }

    fn cancel_emergency(&mut self) -> Vec<Output> {
        self.machine.cancel_emergency(&self.config, self.now).to_vec()
    }

    fn in_emergency() -> Self {
        let mut ue = Self::default();
        assert_eq!(*ue.machine.call(&ue.config, 0, CALL, EMERGENCY), [caller(Signal::Setup(EMERGENCY))]);
        assert_eq!(ue.receive(Signal::Accept)[2..], [Established(Role::Caller), Emergency(true)]);
        ue
    }
}

#[test]
fn an_emergency_call_falls_back_silently_after_tfp8() {
    let mut callee = Ue::default();
    callee.hear_emergency_request(Media::Usable);
    assert_eq!(callee.receive(Signal::AcceptAck), [Established(Role::Callee), Emergency(true)]);
    for mut ue in [Ue::in_emergency(), callee] {
        assert_eq!((ue.wait(), ue.now), (vec![Emergency(false)], 180 * S));
        ue.is(S4InCall, Timer::T5, 255 * S);
    }
}

#[test]
fn whoever_upgrades_becomes_the_caller() {
    let mut ue = Ue::called(Automatic);
    assert_eq!(ue.upgrade(), []);
    ue.receive(Signal::AcceptAck);
    assert_eq!(ue.upgrade(), [caller(Signal::Setup(EMERGENCY)), Emergency(true)]);
    assert_eq!(ue.upgrade(), []);

    let mut refused = ue.clone();
    assert_eq!(refused.receive(Signal::Reject(Reason::MediaFailure)), [Emergency(false)]);
    refused.is(S4InCall, Timer::T5, 255 * S);

    let mut unanswered = ue.clone();
    unanswered.repeats_twice(Role::Caller, Signal::Setup(EMERGENCY), Timer::T1);
    assert_eq!(unanswered.wait(), [MediaDown, Ended(Ending::ChangeUnacknowledged)]);

    assert_eq!(ue.receive(Signal::Accept), [caller(Signal::AcceptAck), Upgraded]);
    assert_eq!(ue.receive(Signal::Accept), [caller(Signal::AcceptAck)]);
    ue.is(S4InCall, Timer::Tfp8, 180 * S);
}

#[test]
fn an_upgrade_is_accepted_each_time_unless_its_media_is_unusable() {
    let mut ue = Ue::in_call();
    assert_eq!(ue.hear_emergency_request(Media::Unusable), [callee(Signal::Reject(Reason::MediaFailure))]);
    assert_eq!(ue.hear_emergency_request(Media::Usable), [callee(Signal::Accept), Emergency(true)]);
    ue.now = S;
    assert_eq!(ue.hear_emergency_request(Media::Usable), [callee(Signal::Accept)]);
    ue.is(S4InCall, Timer::Tfp8, 180 * S);
}

#[test]
fn an_emergency_is_cancelled_by_either_side() {
    assert_eq!(Ue::in_call().cancel_emergency(), []);
    let mut ue = Ue::in_emergency();
    assert_eq!(ue.cancel_emergency(), [caller(Signal::EmergencyCancel), Emergency(false)]);
    let mut unanswered = ue.clone();
    unanswered.repeats_twice(Role::Caller, Signal::EmergencyCancel, Timer::Tfp6);
    assert_eq!(unanswered.wait(), [MediaDown, Ended(Ending::ChangeUnacknowledged)]);
    assert_eq!(ue.receive(Signal::EmergencyCancelAck), []);
    ue.is(S4InCall, Timer::T5, 255 * S);

    let mut ue = Ue::in_emergency();
    assert_eq!(ue.receive(Signal::EmergencyCancel), [caller(Signal::EmergencyCancelAck), Emergency(false)]);
    assert_eq!(ue.receive(Signal::EmergencyCancel), [caller(Signal::EmergencyCancelAck)]);
    ue.is(S4InCall, Timer::T5, 255 * S);
}

use mcptt_calls::User;
use mcptt_calls::floor::Urgency::{self, *};
use mcptt_calls::group::{Output::*, State::*, *};

use crate::{MS, S};

pub const ME: User = User(0);
const A: User = User(1);
const B: User = User(2);
/// The clock starts here, and with no offset is Unix time too.
const START: u64 = 1000;
pub const THEIRS: Call = Call {
    id: 500,
    originator: A,
    started_at: START,
    refresh: 10 * S,
    call_type: CallType { urgency: Normal, changed_at: START, changed_by: A },
};

pub fn announce(call: Call) -> Signal {
    Signal::Announcement { call, confirm: false, probe_response: false }
}

pub fn typed(urgency: Urgency, changed_at: u64, changed_by: User) -> Call {
    Call { call_type: CallType { urgency, changed_at, changed_by }, ..THEIRS }
}

/// Every random draw is a half.
#[derive(Clone)]
struct Ue {
    config: Config,
    machine: GroupCall,
    now: u64,
}

impl Ue {
    fn new() -> Self {
        Self { config: Config::default(), machine: GroupCall::new(ME), now: START * S }
    }

    fn probing() -> Self {
        let mut ue = Self::new();
        assert_eq!(ue.start(), [Send(Signal::Probe)]);
        ue
    }

    fn in_call(call: Call) -> Self {
        let mut ue = Self::new();
        assert_eq!(ue.hear(announce(call)), [MediaUp { originator: false }]);
        ue
    }

    fn start(&mut self) -> Vec<Output> {
        self.machine.start(&self.config, self.now, Normal, &mut || 0.5).to_vec()
    }

    fn release(&mut self) -> Vec<Output> {
        self.machine.release(&self.config, self.now).to_vec()
    }

    fn hear(&mut self, signal: Signal) -> Vec<Output> {
        self.machine.receive(&self.config, self.now, signal, &mut || 0.5).to_vec()
    }

    fn wait(&mut self) -> Vec<Output> {
        self.now = self.machine.deadline().unwrap();
        self.machine.expire(&self.config, self.now, &mut || 0.5).to_vec()
    }

    /// The state, and how many milliseconds off the next timer is.
    #[track_caller]
    fn is(&self, state: State, timer: Option<u64>) {
        assert_eq!(
            (self.machine.state(), self.machine.deadline().map(|due| (due - self.now + MS / 2) / MS)),
            (state, timer)
        );
    }

    fn urgency(&self) -> Urgency {
        self.machine.call().unwrap().call_type.urgency
    }
}

#[test]
fn four_probes_go_unanswered_and_the_call_is_announced_at_150_ms() {
    let mut ue = Ue::probing();
    ue.config.confirm = true;
    for millis in [40, 80, 120] {
        assert_eq!((ue.wait(), ue.now), (vec![Send(Signal::Probe)], START * S + millis * MS));
    }
    let call = Call { id: 32768, originator: ME, ..typed(Normal, START, ME) };
    assert_eq!(
        ue.wait(),
        [Send(Signal::Announcement { call, confirm: true, probe_response: false }), MediaUp { originator: true }]
    );
    assert_eq!(ue.now, START * S + 150 * MS);
    ue.is(S3InCall, Some(10_000));
    assert_eq!(ue.wait(), [Send(announce(call))]);
}

#[test]
fn a_prober_joins_the_running_call_without_confirming() {
    let mut ue = Ue::probing();
    assert_eq!(
        ue.hear(Signal::Announcement { call: THEIRS, confirm: true, probe_response: true }),
        [MediaUp { originator: false }]
    );
    ue.is(S3InCall, Some(10_000));
}

#[test]
fn an_announcement_is_confirmed_when_asked_and_after_the_user_has_accepted() {
    let joined = [MediaUp { originator: false }, Send(Signal::Accept { id: 500, urgency: Normal })];
    for (confirm, state, outputs) in
        [(false, S4PendingUser, &joined[..1]), (true, S5PendingUserWithConfirm, &joined[..])]
    {
        let announcement = Signal::Announcement { call: THEIRS, confirm, probe_response: false };
        assert_eq!(Ue::new().hear(announcement), outputs);
        let mut ue = Ue::new();
        ue.config.acknowledge = true;
        assert_eq!(ue.hear(announcement), [Incoming]);
        ue.is(state, Some(30_000));
        assert_eq!(*ue.machine.clone().accept(&ue.config, ue.now, &mut || 0.5), *outputs);
        let mut rejecting = ue.clone();
        assert_eq!((rejecting.release(), ue.wait()), (vec![], vec![Unanswered]));
        [rejecting, ue].iter().for_each(|ue| ue.is(S6Ignoring, Some(30_000)));
    }
}

#[test]
fn a_probe_is_answered_soon_unless_another_member_answers_first() {
    let response = Signal::Announcement { call: THEIRS, confirm: false, probe_response: true };
    let mut ue = Ue::in_call(THEIRS);
    ue.hear(Signal::Probe);
    ue.now += 20 * MS;
    ue.hear(Signal::Probe);
    ue.hear(announce(THEIRS));
    ue.is(S3InCall, Some(22));
    let mut suppressed = ue.clone();
    suppressed.hear(response);
    assert_eq!(ue.wait(), [Send(response)]);
    for mut ue in [ue, suppressed] {
        ue.is(S3InCall, Some(10_000));
        assert_eq!(ue.wait(), [Send(announce(THEIRS))]);
    }
}

#[test]
fn only_an_identical_announcement_suppresses_ours() {
    for (heard, next) in [(THEIRS, 10_000), (typed(Normal, START - 1, A), 5_000), (Call { id: 501, ..THEIRS }, 5_000)] {
        let mut ue = Ue::in_call(THEIRS);
        ue.now += 5 * S;
        assert_eq!(ue.hear(announce(heard)), []);
        ue.is(S3InCall, Some(next));
    }
}

#[test]
fn calls_merge_by_type_then_age_then_identifier() {
    let other = |id, started_at, urgency| Call { id, originator: B, started_at, ..typed(urgency, START, B) };
    for (heard, wins) in [
        (other(900, START + 5, ImminentPeril), true),
        (other(900, START - 1, Normal), true),
        (other(100, START + 1, Normal), false),
        (other(499, START, Normal), true),
        (other(501, START, Normal), false),
    ] {
        let mut ue = Ue::in_call(THEIRS);
        let expected =
            if wins { (vec![Merged, MediaDown, MediaUp { originator: false }], heard) } else { (vec![], THEIRS) };
        assert_eq!((ue.hear(announce(heard)), ue.machine.call().unwrap()), expected);
    }
}

#[test]
fn a_call_that_was_left_is_ignored_until_it_falls_silent_or_the_user_returns() {
    let mut ue = Ue::in_call(THEIRS);
    assert_eq!(ue.release(), [MediaDown]);
    ue.now += 20 * S;
    assert_eq!(ue.hear(announce(THEIRS)), []);
    ue.is(S6Ignoring, Some(30_000));
    assert_eq!(ue.clone().start(), [MediaUp { originator: false }]);
    ue.wait();
    ue.is(S1StartStop, None);
}

#[test]
fn a_release_while_probing_waits_out_tfg1() {
    let mut ue = Ue::probing();
    ue.release();
    ue.is(S7ReleasedWhileProbing, Some(150));
    assert_eq!(ue.clone().start(), [Send(Signal::Probe)]);
    let mut answered = ue.clone();
    answered.hear(announce(THEIRS));
    answered.is(S6Ignoring, Some(30_000));
    assert_eq!(ue.wait(), []);
    ue.is(S1StartStop, None);
}

#[test]
fn tfg6_counts_from_the_calls_start_and_may_be_over_at_once() {
    for (age, left) in [(595, 5_000), (700, 0)] {
        let mut ue = Ue::new();
        ue.config.max_duration = 600 * S;
        ue.hear(announce(Call { started_at: START - age, ..THEIRS }));
        ue.is(S3InCall, Some(left));
        assert_eq!(ue.wait(), [MediaDown]);
    }
}

#[test]
fn an_upgrade_is_announced_at_once_and_its_end_is_sent_five_times() {
    for urgency in [ImminentPeril, Emergency] {
        let mut ue = Ue::in_call(THEIRS);
        ue.now += 2 * S;
        assert_eq!(
            *ue.machine.upgrade(&ue.config, ue.now, urgency),
            [Send(announce(typed(urgency, START + 2, ME))), TypeChanged(urgency)]
        );
        assert_eq!(*ue.machine.upgrade(&ue.config, ue.now, ImminentPeril), []);
        let end = Send(Signal::End { of: urgency, id: 500, originator: A, to: typed(Normal, START + 3, ME).call_type });
        assert_eq!(*ue.machine.downgrade(&ue.config, ue.now), [end, TypeChanged(Normal)]);
        for second in 3..7 {
            assert_eq!((ue.wait(), ue.now), (vec![end], (START + second) * S));
        }
        ue.is(S3InCall, Some(4_000));
    }
}

#[test]
fn a_heard_type_is_adopted_by_the_rules() {
    let own = typed(ImminentPeril, START, A);
    for (heard, urgency) in [
        (typed(Emergency, START + 1, A), Emergency),
        (typed(Emergency, START, A), ImminentPeril),
        (typed(Normal, START - 1, A), ImminentPeril),
        (typed(Emergency, START - 1, B), Emergency),
        (typed(Normal, START - 1, B), Normal),
    ] {
        let mut ue = Ue::in_call(own);
        assert_eq!(
            (ue.hear(announce(heard)).len(), ue.urgency()),
            (usize::from(urgency != ImminentPeril), urgency),
            "{heard:?}"
        );
    }
    let mut ue = Ue::in_call(typed(Emergency, START, A));
    ue.hear(announce(typed(ImminentPeril, START + 1, B)));
    let end = |of, id| Signal::End { of, id, originator: A, to: typed(Normal, START + 1, B).call_type };
    assert_eq!(
        [end(ImminentPeril, 500), end(Emergency, 501), end(Emergency, 500)].map(|end| ue.hear(end)),
        [vec![], vec![], vec![TypeChanged(Normal)]]
    );
}

#[test]
fn an_emergency_falls_back_silently() {
    let mut ue = Ue::in_call(typed(Emergency, START - 175, B));
    assert_eq!((ue.wait(), ue.machine.call()), (vec![TypeChanged(Normal)], Some(typed(Normal, START + 5, A))));
}

#[test]
fn an_alert_repeats_until_it_is_cancelled() {
    use {AlertOutput::Send, AlertSignal::*};
    let (config, mut alerts) = (Config::default(), Alerts::new(ME));
    assert_eq!(*alerts.raise(&config, 0), [Send(Alert, ME)]);
    assert_eq!((alerts.deadline(), alerts.expire(&config, 5 * S).to_vec()), (Some(5 * S), vec![Send(Alert, ME)]));
    assert_eq!((alerts.cancel().to_vec(), alerts.cancel().len(), alerts.deadline()), (vec![Send(Cancel, ME)], 0, None));
}

#[test]
fn anothers_alert_is_acknowledged_once_and_listed_until_cancelled_or_silent() {
    use {AlertOutput::*, AlertSignal::*};
    let (config, mut alerts) = (Config::default(), Alerts::new(ME));
    let mut hear = |now, signal, user| alerts.receive(&config, now, signal, user).to_vec();
    assert_eq!(
        [hear(0, Alert, A), hear(0, Ack, A), hear(0, Cancel, B)],
        [vec![Listed(A), AlertOutput::Send(Ack, A)], vec![], vec![]]
    );
    hear(S, Alert, B);
    assert_eq!(
        [hear(5 * S, Alert, A), hear(5 * S, Cancel, B)],
        [vec![], vec![Unlisted(B), AlertOutput::Send(CancelAck, B)]]
    );
    assert_eq!((alerts.deadline(), alerts.expire(&config, 35 * S).to_vec()), (Some(35 * S), vec![Unlisted(A)]));
    let firsts = (10..15).map(|user| alerts.receive(&config, 40 * S, Alert, User(user))[0]);
    assert_eq!(firsts.last(), Some(Unlisted(User(10))));
}

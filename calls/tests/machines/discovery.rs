use mcptt_calls::User;
use mcptt_calls::discovery::{Output::*, *};

use crate::{MS, S};

const A: User = User(1);
const B: User = User(2);
const THERE: Binding = Binding { layer_2_id: 5, address: std::net::IpAddr::V4(std::net::Ipv4Addr::new(192, 0, 2, 1)) };

struct Ue {
    config: Config,
    machine: Discoverer,
    now: u64,
}

impl Ue {
    fn new(change: impl FnOnce(&mut Config)) -> Self {
        let mut config = Config::default();
        change(&mut config);
        Self { machine: Discoverer::new(&config, 0, &mut || 0.5), config, now: 0 }
    }

    fn find(&mut self, users: &[User]) -> Vec<Output> {
        self.machine.find(&self.config, self.now, users, 1).to_vec()
    }

    fn learn(&mut self, user: User, answers: Option<u16>) -> Vec<Output> {
        self.machine.learn(self.now, user, THERE, 10 * S, answers).to_vec()
    }

    fn wait(&mut self) -> (u64, Vec<Output>) {
        self.now = self.machine.deadline().unwrap();
        ((self.now + MS / 2) / MS, self.machine.expire(&self.config, self.now, &mut || 0.25).to_vec())
    }
}

#[test]
fn a_request_is_repeated_for_those_who_have_not_answered() {
    let mut ue = Ue::new(|_| {});
    assert_eq!(
        [ue.find(&[A, B]), ue.find(&[A]), ue.learn(A, Some(1))],
        [vec![Request { transaction: 1 }], vec![], vec![]]
    );
    assert_eq!((ue.wait(), ue.machine.missing()), ((40, vec![Request { transaction: 1 }]), &[B][..]));
    assert_eq!((ue.learn(B, Some(1)), ue.machine.deadline()), (vec![Found { at: 40 * MS }], None));
    assert_eq!(ue.machine.binding(B, ue.now), Some(THERE));
}

#[test]
fn a_user_who_never_answers_is_unreachable() {
    for (solicit, request) in [(true, vec![Request { transaction: 1 }]), (false, vec![])] {
        let mut ue = Ue::new(|config| config.solicit = solicit);
        assert_eq!(ue.find(&[A]), request);
        assert_eq!([ue.wait(), ue.wait(), ue.wait()], [(40, request.clone()), (80, request), (120, vec![Unreachable])]);
    }
}

#[test]
fn an_entry_serves_until_it_is_stale_wrong_or_pushed_out() {
    let mut ue = Ue::new(|config| config.table_size = 1);
    ue.learn(A, None);
    assert_eq!(ue.find(&[A]), [Known]);
    ue.now = 10 * S;
    assert_eq!(
        [ue.find(&[A]), ue.learn(A, None)],
        [vec![Stale, Request { transaction: 1 }], vec![Found { at: 10 * S }]]
    );
    ue.learn(B, None);
    assert_eq!(ue.machine.binding(A, ue.now), None);
    ue.machine.forget(B);
    assert_eq!(ue.machine.binding(B, ue.now), None);
}

#[test]
fn a_group_lookup_ends_with_the_last_response_of_a_period() {
    let mut ue = Ue::new(|_| {});
    ue.find(&[]);
    assert_eq!(ue.wait().1, [Request { transaction: 1 }]);
    for (millis, user, answers) in [(41, A, Some(1)), (45, B, Some(1)), (50, A, None), (51, A, Some(9))] {
        ue.now = millis * MS;
        assert_eq!(ue.learn(user, answers), []);
    }
    assert_eq!(ue.wait(), (80, vec![Found { at: 45 * MS }]));
}

#[test]
fn announcements_repeat_and_a_new_layer_2_id_is_announced_at_once() {
    let mut ue = Ue::new(|config| (config.announce_every, config.refresh_every) = (Some(2 * S), Some(6 * S)));
    let before = ue.machine.layer_2_id();
    assert_eq!(
        [ue.wait(), ue.wait(), ue.wait()],
        [(1000, vec![Announce]), (2900, vec![Announce]), (3000, vec![Refreshed, Announce])]
    );
    assert_ne!(ue.machine.layer_2_id(), before);
    ue.machine.go_quiet();
    assert_eq!(ue.machine.deadline(), None);
}

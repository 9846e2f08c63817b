use mcptt_calls::network_floor::Message::*;
use mcptt_calls::network_floor::Side::{Callee as B, Caller as A};
use mcptt_calls::network_floor::{
    Config, Envelope, Message, Output, Participant, Received, Server, ServerOutput, Side, State,
};
use mcptt_codec::floor::{self, Kind};

const S: u64 = 1_000_000_000;

struct Floor(Server, Config);

fn sent(outputs: &[ServerOutput]) -> Vec<(Side, Message)> {
    outputs
        .iter()
        .filter_map(|output| if let ServerOutput::Send(to, message) = *output { Some((to, message)) } else { None })
        .collect()
}

impl Floor {
    /// The caller has had the floor since time zero.
    fn taken(queueing: bool) -> Self {
        let mut floor = Self(Server::default(), Config::default());
        floor.0.seats.iter_mut().for_each(|seat| (seat.queueing, seat.max_priority) = (queueing, 5));
        assert_eq!(
            sent(&floor.0.start(&floor.1, 0, true)),
            [(A, Granted { seconds: 30, priority: 0 }), (B, Taken { sequence: 1 })]
        );
        floor
    }

    fn gets(&mut self, second: u64, from: Side, message: Message) -> Vec<(Side, Message)> {
        sent(&self.0.receive(&self.1, second * S, from, &message.into()))
    }

    fn hears(&mut self, second: u64, from: Side) -> Vec<(Side, Message)> {
        sent(&self.0.receive_voice(&self.1, second * S, from))
    }

    /// What the timers send to one side up to this second, and when.
    fn until(&mut self, second: u64, to: Side) -> Vec<(u64, Message)> {
        let mut seen = Vec::new();
        while let Some(due) = self.0.deadline().filter(|&due| due <= second * S) {
            seen.extend(
                sent(&self.0.expire(&self.1, due))
                    .into_iter()
                    .filter(|sent| sent.0 == to)
                    .map(|sent| (due / S, sent.1)),
            );
        }
        seen
    }
}

#[test]
fn a_silent_talker_loses_the_floor_and_an_idle_floor_ends_the_call() {
    let mut floor = Floor::taken(true);
    assert_eq!(
        floor.until(33, B),
        (0..10).map(|repeat| (4 + repeat, Idle { sequence: 2 + repeat as u16 })).collect::<Vec<_>>()
    );
    assert_eq!((floor.0.deadline(), &*floor.0.expire(&floor.1, 34 * S)), (Some(34 * S), &[ServerOutput::Inactive][..]));
}

#[test]
fn a_burst_is_revoked_after_t2_and_cut_after_t3() {
    let mut floor = Floor::taken(true);
    let mut seen = Vec::new();
    for second in 1..=34 {
        seen.extend(floor.until(second, A));
        assert_eq!((floor.hears(second, A), floor.0.talker()), (vec![], Some(A).filter(|_| second < 34)));
        if second == 11 {
            assert_eq!(floor.gets(11, A, Request { priority: 0 }), [(A, Granted { seconds: 20, priority: 0 })]);
        }
    }
    assert_eq!(
        seen,
        [(31, Revoke { cause: 2 }), (32, Revoke { cause: 2 }), (33, Revoke { cause: 2 }), (34, Idle { sequence: 2 })]
    );
}

#[test]
fn a_second_request_is_denied_or_queued_and_a_grant_from_the_queue_is_repeated() {
    assert_eq!(Floor::taken(false).gets(1, B, Request { priority: 1 }), [(B, Deny { cause: 1 })]);
    let (mut floor, first) = (Floor::taken(true), [(B, Position { position: 1, priority: 1 })]);
    assert_eq!([floor.gets(1, B, Request { priority: 1 }), floor.gets(1, B, PositionRequest)], [first, first]);
    assert_eq!(floor.gets(1, B, Release), [(B, Taken { sequence: 2 })]);
    assert_eq!(floor.gets(1, B, PositionRequest), [(B, Position { position: 254, priority: 0 })]);
    floor.gets(1, B, Request { priority: 1 });
    let grant = Granted { seconds: 30, priority: 1 };
    assert_eq!(floor.gets(2, A, Release), [(B, grant), (A, Taken { sequence: 3 })]);
    assert_eq!(floor.until(6, B), [(3, grant), (4, grant), (6, Idle { sequence: 4 })]);
}

#[test]
fn priority_pre_empts_within_the_users_limit_and_an_emergency_unless_both_are_in_one() {
    for (emergencies, limit, priority, preempts) in [
        ([false, false], 5, 2, true),
        ([false, false], 1, 9, false),
        ([false, true], 0, 0, true),
        ([true, true], 5, 5, false),
        ([true, false], 5, 5, false),
    ] {
        let mut floor = Floor::taken(false);
        (floor.0.seats[0].in_emergency, floor.0.seats[1].in_emergency, floor.0.seats[1].max_priority) =
            (emergencies[0], emergencies[1], limit);
        assert_eq!(
            floor.gets(1, B, Request { priority }),
            [if preempts { (A, Revoke { cause: 4 }) } else { (B, Deny { cause: 1 }) }]
        );
        floor.gets(1, A, Release);
        assert_eq!(floor.0.talker(), preempts.then_some(B));
    }
}

#[test]
fn voice_without_the_floor_is_warned_until_it_is_released() {
    let mut floor = Floor::taken(true);
    assert_eq!([floor.hears(0, B), floor.hears(0, B)], [vec![(B, Revoke { cause: 3 })], vec![]]);
    assert_eq!(floor.until(1, B), [(1, Revoke { cause: 3 })]);
    assert_eq!(
        (floor.gets(1, B, Release), floor.until(3, B), floor.0.talker()),
        (vec![(B, Taken { sequence: 2 })], vec![], Some(A))
    );
}

#[test]
fn a_participant_repeats_and_gives_up() {
    let (config, mut ue) = (Config::default(), Participant::default());
    let run_out = |ue: &mut Participant| {
        let mut sent = Vec::new();
        while let Some(due) = ue.deadline() {
            sent.extend(ue.expire(&config, due).iter().map(|output| (due / S, *output)));
        }
        assert_eq!(ue.state(), State::NoPermission);
        sent
    };
    let (request, release, ask) =
        (Output::Send(Request { priority: 3 }), Output::Send(Release), Output::Send(PositionRequest));
    assert_eq!(
        (&*ue.press(&config, 0, 3, false), run_out(&mut ue)),
        (&[request][..], vec![(1, request), (2, request)])
    );
    let queue = |ue: &mut Participant| {
        ue.request_implicitly(&config, 0, 3);
        assert!(
            ue.receive(&config, 0, &Position { position: 1, priority: 3 }.into()).is_empty()
                && ue.state() == State::Queued
        );
    };
    queue(&mut ue);
    assert_eq!(
        (&*ue.ask_position(&config, 0), run_out(&mut ue)),
        (&[ask][..], vec![(1, ask), (2, ask), (3, release), (4, release), (5, release)])
    );
    queue(&mut ue);
    assert_eq!(
        (&*ue.receive(&config, 0, &Granted { seconds: 1, priority: 3 }.into()), run_out(&mut ue)),
        (&[Output::Offered][..], vec![(2, release)])
    );
    queue(&mut ue);
    _ = ue.receive(&config, 0, &Granted { seconds: 1, priority: 3 }.into());
    ue.accept();
    assert_eq!(*ue.receive(&config, 0, &Revoke { cause: 4 }.into()), [Output::Revoked { cause: 4 }, release]);
}

#[test]
fn messages_have_the_bytes_that_wireshark_reads() {
    for (message, from_server, wants_acks, hex) in [
        (Request { priority: 5 }, false, true, "80cc0004 11111111 4d435054 00020500 0d028400"),
        (
            Granted { seconds: 30, priority: 5 },
            true,
            true,
            "91cc0007 55555555 4d435054 0102001e 0e061111 11110000 00020500 0d028400",
        ),
        (Ack(Kind::Granted), false, true, "8acc0004 11111111 4d435054 0a020000 0c020100"),
        (
            Taken { sequence: 1 },
            true,
            false,
            "82cc000b 55555555 4d435054 040d7369 703a6140 6d632e74 65737400 05020001 08020001 0d028400 0e061111 11110000",
        ),
        (Idle { sequence: 2 }, true, false, "85cc0004 55555555 4d435054 08020002 0d028400"),
    ] {
        let (talker, mut bytes) = (from_server.then_some((&b"sip:a@mc.test"[..], 0x1111_1111)), Vec::new());
        let ssrc = if from_server { 0x5555_5555 } else { 0x1111_1111 };
        message.write(&Envelope { ssrc, wants_acks, emergency: false, queueing: true, talker }, &mut bytes);
        assert_eq!(bytes.iter().map(|byte| format!("{byte:02x}")).collect::<String>(), hex.replace(' ', ""));
        let received = Received::read(&floor::messages(&bytes).next().unwrap().unwrap());
        assert_eq!(
            (received.message, received.ack),
            (Some(message).filter(|_| !hex.starts_with("8a")), hex.starts_with("91").then_some(Ack(Kind::Granted)))
        );
    }
}

#[test]
fn a_participant_keeps_the_ssrc_that_its_grant_names() {
    let read = |bytes: &[u8]| Received::read(&floor::messages(bytes).next().unwrap().unwrap());
    let naming_grant = read(b"\x81\xcc\x00\x04UUUUMCPT\x0e\x06\x12\x34\x56\x78\0\0");
    let plain_grant = read(b"\x81\xcc\x00\x02UUUUMCPT");
    let taken = read(b"\x82\xcc\x00\x04UUUUMCPT\x0e\x06\x00\x00\x00\x09\0\0");
    let config = Config::default();
    let mut ue = Participant::default();

    _ = ue.press(&config, 0, 1, false);
    _ = ue.receive(&config, 0, &naming_grant);
    assert_eq!(ue.granted_ssrc(), Some(0x1234_5678));
    _ = ue.receive(&config, 0, &plain_grant);
    assert_eq!(ue.granted_ssrc(), Some(0x1234_5678), "it holds for the whole talk burst");

    _ = ue.release(&config, 0);
    _ = ue.receive(&config, 0, &taken);
    assert_eq!(ue.granted_ssrc(), Some(0x1234_5678), "Floor Taken names the other user's");
    _ = ue.press(&config, 0, 1, false);
    _ = ue.receive(&config, 0, &plain_grant);
    assert_eq!(ue.granted_ssrc(), None);

    _ = ue.receive(&config, 0, &naming_grant);
    assert_eq!(ue.granted_ssrc(), Some(0x1234_5678), "Floor Granted may follow a grant in the SIP answer");
}

//! One generator tests another, whose timers and faults are known.

use std::collections::BTreeMap;

use mcptt_metrics::Counter::*;
use mcptt_metrics::{Conduct, Wire};

use super::*;

const THEM: &str = "duration=20s ues.count=50 ues.first_address=127.2.0.1 ues.first_number=1000 ues.port=8809 private_calls.answer_others=true \
    private_calls.talk=400ms private_calls.hold=1500ms";
const US: &str = "duration=20s ues.count=50 ues.port=8810 private_calls.talk=400ms private_calls.hold=1500ms private_calls.contend=0.5 private_calls.preempt=0.5";
const CALL_THEM: &str = "private_calls.callees=sip:ue1007@mcptt.test=127.2.0.8 private_calls.rate=0.4";
const CALL_US: &str = "private_calls.callees=sip:ue3@mcptt.test=127.1.0.4:8810 private_calls.rate=0.4";
const ANSWER: &str = "private_calls.answer_others=true private_calls.rate=0";

fn facing(ours: &str, theirs: &str) -> Scenario {
    // The simulator has one host, on which only one generator can take a port for all addresses.
    Scenario {
        peer: Some(Scenario::new(THEM).set("ues.addressing=socket-per-ue").set(theirs).settings),
        ..Scenario::new(US).set(ours)
    }
}

fn wire(outcome: &Outcome) -> &Wire {
    outcome.summary.run.wire.as_ref().unwrap()
}

/// The median drift in milliseconds, and the numbers of sends that were seen.
fn timer(conduct: &Conduct, name: &str) -> (f64, String) {
    let timer = &conduct.timers[name];
    assert_eq!(
        (timer.drift_min_us, timer.early == 0),
        (timer.drift_max_us, timer.drift_p50_us >= Some(0.0)),
        "{timer:?}"
    );
    (timer.drift_p50_us.unwrap() / 1e3, timer.sends.keys().cloned().collect())
}

fn findings(outcome: &Outcome) -> Vec<&str> {
    wire(outcome).total.findings.keys().map(String::as_str).collect()
}

#[test]
fn we_call_and_answer_another_generator_and_find_nothing_wrong_with_it() {
    let varied = "private_calls.manual=0.5 private_calls.upgrade=0.5 private_calls.contend=0.5";
    for addressing in ["address-per-ue", "socket-per-ue", "shared"] {
        let calling =
            facing(&format!("{CALL_THEM} {varied} ues.addressing={addressing}"), "private_calls.rate=0").run();
        let address = if addressing == "shared" { "127.1.0.1:" } else { "127.1.0.4:" };
        let called = facing(
            &format!("{ANSWER} ues.addressing={addressing}"),
            &format!("{} {varied}", CALL_US.replace("127.1.0.4:", address)),
        )
        .run();
        assert_eq!(
            [calling.get(CallsEstablished), called.get(IncomingCallsEstablished), called.get(CallsPlanned)],
            [8, 8, 0]
        );
        for outcome in [calling, called] {
            assert_eq!(
                [RtpLost, WireFindings, Stray, Malformed].map(|counter| outcome.get(counter)),
                [0; 4],
                "{}",
                outcome.summary
            );
            assert!(
                outcome.at_rest && outcome.get(RtpFromOutside) > 30 && outcome.get(FloorGranted) > 0,
                "{}",
                outcome.summary
            );
        }
    }
}

#[test]
fn an_outage_in_an_outside_talkers_voice_is_loss_however_long() {
    let one_call = "duration=25min interval=5min timers.t5=1h private_calls.hold=1h private_calls.floor_control=false";
    for length in [100, 3_500, 70_000] {
        let mut count = 0;
        let outage = move |packet: &Packet| {
            if !is_rtp(packet) || packet.source.ip().to_string() != "127.2.0.8" {
                return Fate::Deliver;
            }
            count += 1;
            if (200..200 + length).contains(&count) { Fate::Lose } else { Fate::Deliver }
        };
        let ours = format!("{CALL_THEM} {one_call} private_calls.rate=0.0001");
        let outcome = facing(&ours, &format!("{one_call} private_calls.rate=0")).filter(outage).run();
        assert_eq!([RtpLost, RtpSequenceJumps, RtpWithoutClockRate].map(|name| outcome.get(name)), [length, 0, 0]);
        assert_eq!(outcome.micros(Hist::MediaJitter), [0, 0]);
    }
}

#[test]
fn an_outside_talker_who_spoke_to_others_between_two_calls_has_lost_nothing() {
    let callees = "private_calls.callees=sip:ue1007@mcptt.test=127.2.0.8 private_calls.rate=0.4 ues.count=2";
    let outcome = facing(&format!("{callees} private_calls.floor_control=false"), "private_calls.rate=0").run();
    assert!(outcome.get(RtpSequenceJumps) > 0 && outcome.get(RtpLost) == 0, "{}", outcome.summary);
}

#[test]
fn timers_that_are_set_wrong_are_reported_with_that_amount() {
    let wrong = "timers.t1=80ms timers.t3=33ms timers.t4=55ms";
    let callee = facing(
        &format!("{CALL_THEM} private_calls.hold=700ms private_calls.withhold_accept_ack=0.5 private_calls.withhold_release_ack=0.5"),
        &format!("private_calls.rate=0 private_calls.hold=500ms {wrong}"),
    )
    .run();
    let conduct = &wire(&callee).ues["sip:ue1007@mcptt.test"];
    assert_eq!([timer(conduct, "t3"), timer(conduct, "t4")], [(-7.0, "3".into()), (15.0, "3".into())]);
    assert_eq!([callee.micros(Hist::WireDriftT3), callee.micros(Hist::WireDriftT4)], [[7000; 2], [15_010; 2]]);
    let caller = facing(&format!("{ANSWER} private_calls.withhold_accept=1"), &format!("{CALL_US} {wrong}")).run();
    assert_eq!(
        (
            timer(&wire(&caller).total, "t1"),
            caller.get(IncomingCalls),
            caller.get(WireFindings) + callee.get(WireFindings)
        ),
        ((40.0, "3".into()), 8, 0)
    );

    let group =
        "groups.interface=lo broadcast_calls.groups=1 broadcast_calls.members=2 broadcast_calls.hold=1h timers.tbb=1s";
    let listener = facing(
        &format!("{group} broadcast_calls.originate=false private_calls.rate=0"),
        &format!("{group} private_calls.rate=0 timers.tbb=1250ms"),
    );
    let mut copies = 0..;
    let heard = listener
        .filter(move |packet| {
            if matches!(monp(packet), Some(Message::Broadcast { .. })) && copies.next().unwrap() % 5 == 1 {
                Fate::Lose
            } else {
                Fate::Deliver
            }
        })
        .run();
    assert_eq!((timer(&wire(&heard).total, "tbb").0, heard.get(WireCopiesLost)), (250.0, 3));
}

#[test]
fn a_wrong_number_of_sends_is_a_finding_and_loss_is_not() {
    let silent = format!("{ANSWER} private_calls.withhold_accept=1");
    for (sends, expected) in [(2, &["too_few_sends"][..]), (3, &[]), (5, &["too_many_sends"])] {
        let outcome = facing(&silent, &format!("{CALL_US} ues.count=1 timers.setup_sends={sends}")).run();
        assert_eq!(
            (&findings(&outcome)[..], timer(&wire(&outcome).total, "t1")),
            (expected, (0.0, sends.to_string())),
            "{}",
            outcome.summary
        );
    }
    let mut copies = 0..;
    let lossy = facing(&silent, &format!("{CALL_US} ues.count=1"))
        .filter(move |_| if copies.next().unwrap() % 4 == 1 { Fate::Lose } else { Fate::Deliver })
        .run();
    assert_eq!((findings(&lossy), timer(&wire(&lossy).total, "t1").0, lossy.get(WireCopiesLost)), (vec![], 0.0, 2));
}

#[test]
fn each_fault_in_a_call_is_found_by_its_kind() {
    use mcptt_codec::floor::{Header, Kind};
    use mcptt_codec::monp::{CallType, Commencement, PrivateCall};

    use crate::analysis::monp::{Record, Seen, Watcher};
    let sdp = |host: u8| {
        format!(
            "v=0\nc=IN IP4 127.0.0.{host}\nm=audio 2 RTP/AVP 97\na=rtpmap:97 AMR-WB/16000\nm=application 4 udp MCPTT\n"
        )
    };
    let (offer, answer, call) = (sdp(1), sdp(2), PrivateCall { id: 7, caller: b"sip:a", callee: b"sip:b" });
    let signal = |message: Message<'_>| {
        (8809, {
            let mut bytes = Vec::new();
            message.write(&mut bytes).map(|()| bytes).unwrap()
        })
    };
    let floor = |kind: Kind| {
        (4, {
            let mut bytes = Vec::new();
            Header { kind, ack_wanted: false, ssrc: 1 }.write([], &mut bytes).map(|()| bytes).unwrap()
        })
    };
    let (accept, voice) = (|call| signal(Message::Accept { call, sdp: answer.as_bytes() }), (2, [0x80, 97].repeat(10)));
    let from_b = |packets: Vec<(u16, Vec<u8>)>| packets.into_iter().map(|packet| (2, packet)).collect::<Vec<_>>();
    let both_talk = [(1, voice.clone()), (2, voice.clone())].into_iter().cycle().take(40);
    for (packets, expected) in [
        (from_b(vec![accept(PrivateCall { id: 8, ..call })]), "wrong_call_id"),
        (from_b(vec![accept(PrivateCall { caller: b"sip:b", callee: b"sip:a", ..call })]), "wrong_user_id"),
        (from_b(vec![signal(Message::Ringing(call))]), "unexpected_message"),
        (from_b(vec![accept(call), signal(Message::ReleaseAck(call))]), "unexpected_message"),
        (from_b(vec![(8809, vec![0x0A, 0])]), "malformed"),
        (from_b(vec![signal(Message::Accept { call, sdp: b"hello" })]), "malformed"),
        (from_b([vec![accept(call), floor(Kind::Request)], vec![voice.clone(); 30]].concat()), "rtp_without_floor"),
        (from_b(vec![accept(call), floor(Kind::Taken)]).into_iter().chain(both_talk).collect(), "two_talkers"),
    ] {
        let (mut watcher, mut recorder) =
            (Watcher::new(&Profile::read(Scenario::new(ANSWER).settings).unwrap(), false), Recorder::default());
        let setup = signal(Message::Setup {
            call,
            commencement: Commencement::Automatic,
            call_type: CallType::Private,
            sdp: offer.as_bytes(),
        });
        for (step, (host, (port, payload))) in (0..).zip([(1, setup)].iter().chain(&packets)) {
            let [source, destination] = [*host, 3 - host].map(|host| ([127, 0, 0, host], *port).into());
            let seen = Seen { at: step * 10 * MS, source, destination, payload, is_judged: *host == 2 };
            if *port == 8809 {
                watcher.on_monp(&mut recorder, &seen)
            } else {
                assert!(watcher.on_media(&mut recorder, &seen, *port == 4))
            }
        }
        let wire = Record::report(&[watcher.finish(&mut recorder, SECOND)]).unwrap();
        assert_eq!(wire.ues["sip:b"].findings, BTreeMap::from([(expected.to_owned(), 1)]));
        assert!(wire.examples[expected].clause.starts_with("TS 24.3") && !wire.examples[expected].bytes.is_empty());
    }
}

use mcptt_metrics::Counter::*;

use super::*;

const ONE_CALL: &str =
    "duration=1s ues.count=2 private_calls.rate=1 private_calls.hold=500ms private_calls.callee_releases=0";

/// The type octet of each MONP message, and the millisecond in which it was sent.
fn ladder(outcome: &Outcome) -> Vec<(u64, u8)> {
    outcome
        .packets
        .iter()
        .filter(|packet| monp(packet).is_some())
        .map(|packet| (packet.sent / MS, packet.payload[0]))
        .collect()
}

fn losing(code: u8, mut count: u32) -> impl FnMut(&Packet) -> Fate {
    move |packet| {
        let is_lost = count > 0 && monp(packet).is_some() && packet.payload[0] == code;
        count -= u32::from(is_lost);
        if is_lost { Fate::Lose } else { Fate::Deliver }
    }
}

#[test]
fn an_automatic_call_is_five_messages_and_its_times_are_the_networks() {
    let outcome = Scenario::new(ONE_CALL).set("private_calls.talk=1min").capture().run();
    assert_eq!(ladder(&outcome), [(0, 0x08), (0, 0x0A), (0, 0x0E), (500, 0x0C), (500, 0x0D)]);
    // Six hops of 50 µs: two for each request to the relay, and two between the UEs.
    assert_eq!(
        [Hist::CallSetup, Hist::RelayControl, Hist::MediaLatency].map(|hist| outcome.micros(hist)[1]),
        [300, 100, 100]
    );
    assert_eq!([RtpSent, RtpExpected, RtpReceived, RelayRequests].map(|counter| outcome.get(counter)), [25, 25, 25, 4]);
    assert_eq!((outcome.relay.sessions_created, outcome.relay.sessions_live, outcome.relay.own_ports_live), (1, 0, 0));
    assert!(outcome.at_rest);
}

#[test]
fn a_manual_call_rings_once_and_its_answer_time_is_not_set_up_time() {
    let outcome = Scenario::new(ONE_CALL).set("private_calls.manual=1 private_calls.answer=200ms").capture().run();
    assert_eq!(ladder(&outcome)[..6], [(0, 0x08), (0, 0x09), (40, 0x08), (80, 0x08), (200, 0x0A), (200, 0x0E)]);
    assert_eq!([Hist::CallSetup, Hist::CallRinging, Hist::DriftT1].map(|hist| outcome.samples(hist)), [0, 1, 2]);
}

#[test]
fn each_lost_message_is_made_up_for_by_its_timer() {
    let setup = Scenario::new(ONE_CALL).filter(losing(0x08, 2)).run();
    assert!((80_200..80_400).contains(&setup.micros(Hist::CallSetup)[1]), "latency counts from the planned press");
    let accept = Scenario::new(ONE_CALL).filter(losing(0x0A, 1)).run();
    let release = Scenario::new(ONE_CALL).filter(losing(0x0D, 1)).run();
    let silent_ack = Scenario::new(ONE_CALL).set("private_calls.media=false").filter(losing(0x0E, 1)).run();
    let spoken_ack = Scenario::new(ONE_CALL).filter(losing(0x0E, 1)).run();
    for (outcome, repeats, by_media) in [
        (setup, [2, 0, 0], 0),
        (accept, [1, 0, 1], 0),
        (release, [0, 1, 0], 0),
        (silent_ack, [0, 0, 1], 0),
        (spoken_ack, [0, 0, 0], 1),
    ] {
        assert_eq!([Hist::DriftT1, Hist::DriftT3, Hist::DriftT4].map(|hist| outcome.samples(hist)), repeats);
        assert_eq!(
            (outcome.get(CallsEstablished), outcome.get(CallsEstablishedByMedia), outcome.get(RtpLost)),
            (1, by_media, 0)
        );
    }
}

#[test]
fn each_scripted_failure_has_its_cause_in_both_dialects() {
    let users = "duration=10s ues.count=4000 private_calls.rate=400 private_calls.media=false timers.t2=1s private_calls.manual=0.5 \
        private_calls.reject=0.1 private_calls.no_answer=0.2 private_calls.cancel=0.3 private_calls.busy=0.1 private_calls.unusable_media=0.1";
    for (dialect, rejected) in [("published", 0.04), ("draft", 0.14)] {
        let outcome = Scenario::new(users).set(&format!("dialect={dialect}")).run();
        for (cause, share) in [
            (CallsFailedRejected, rejected),
            (CallsFailedNoAnswer, 0.08),
            (CallsFailedCancelled, 0.12),
            (CallsFailedBusy, 0.1),
            (CallsEstablished, 0.56),
        ] {
            outcome.has_share(cause, share, 4000);
        }
        assert_eq!(outcome.get(CallsFailedMedia) > 0, dialect == "published");
        assert_eq!(
            [CallsFailedUnreachable, CallsFailedOther, CallsFailedUnfinished].map(|cause| outcome.get(cause)),
            [0; 3]
        );
        assert!(outcome.at_rest);
    }
}

#[test]
fn a_call_without_a_free_ue_is_counted() {
    let outcome = Scenario::new("duration=1s ues.count=21 private_calls.hold=5s validity.not_placed=90%").run();
    assert_eq!(
        [CallsPlanned, CallsEstablished, CallsFailedNoFreeUe].map(|counter| outcome.get(counter)),
        [100, 10, 90]
    );
}

#[test]
fn t5_ends_a_long_call_without_a_message() {
    let outcome = Scenario::new(ONE_CALL).set("timers.t5=200ms").capture().run();
    assert_eq!((ladder(&outcome).len(), outcome.get(CallsMaxDuration), outcome.get(RtpLost)), (3, 1, 0));
}

#[test]
fn calls_that_outlast_the_drain_are_cancelled_and_counted() {
    let outcome = Scenario::new("duration=1s private_calls.manual=1 private_calls.no_answer=1").run();
    assert_eq!(
        (outcome.get(CallsFailedUnfinished), outcome.get(CallsLiveAtEnd), outcome.relay.sessions_live),
        (100, 0, 0)
    );
    assert!(outcome.at_rest);
}

#[test]
fn only_the_floors_holder_talks_and_at_50_packets_a_second() {
    let call = "duration=60s ues.count=2 private_calls.rate=0.01 private_calls.hold=1h private_calls.talk=1s private_calls.contend=0.5";
    for (options, [queued, denied, preempted]) in [
        ("", [true, false, false]),
        ("private_calls.queueing=false", [false, true, false]),
        ("private_calls.preempt=0.5", [true, false, true]),
    ] {
        let outcome = Scenario::new(call).set(options).capture().run();
        assert_eq!(
            [FloorQueued, FloorDenied, FloorPreempted].map(|counter| outcome.get(counter) > 0),
            [queued, denied, preempted]
        );
        assert_eq!(outcome.micros(Hist::FloorAccess), [200, 200], "a request and a grant, two hops each");
        assert_eq!(
            outcome.samples(Hist::FloorAccess) + outcome.samples(Hist::FloorQueueWait),
            outcome.get(FloorGranted)
        );
        let voice: Vec<_> = outcome.packets.iter().filter(|packet| is_rtp(packet) && !is_from_relay(packet)).collect();
        for pair in voice.windows(2) {
            let starts_spurt = pair[1].payload[1] & 0x80 != 0;
            assert!(starts_spurt || pair[1].source == pair[0].source && pair[1].sent - pair[0].sent == 20 * MS);
        }
        let spurts = voice.iter().filter(|packet| packet.payload[1] & 0x80 != 0).count() as u64;
        assert!(spurts > 30 && spurts <= outcome.get(FloorGranted) + 1);
    }
}

#[test]
fn without_floor_control_both_sides_talk_spread_over_the_frame() {
    let calls = "duration=1s private_calls.rate=1000 private_calls.arrivals=burst private_calls.burst=1000 private_calls.floor_control=false";
    let outcome = Scenario::new(calls).capture().run();
    assert!((99_000..=100_000).contains(&outcome.get(RtpReceived)) && outcome.get(FloorRequests) == 0);
    let mut per_millisecond = [0; 20];
    for packet in outcome
        .packets
        .iter()
        .filter(|packet| is_rtp(packet) && !is_from_relay(packet) && packet.sent / (20 * MS) == 10)
    {
        per_millisecond[(packet.sent / MS % 20) as usize] += 1;
    }
    assert!(per_millisecond.iter().all(|count| (60..140).contains(count)), "{per_millisecond:?}");
}

#[test]
fn the_ramp_up_counts_in_the_sums_but_not_in_the_histograms() {
    let outcome = Scenario::new("ramp_up=2s duration=1500ms private_calls.media=false").run();
    assert_eq!(outcome.per_interval(CallsPlanned), [25, 75, 100, 50, 0]);
    assert_eq!((outcome.samples(Hist::CallSetup), outcome.summary.rates["calls_planned"].mean_per_s), (150, 100.0));
}

#[test]
fn the_plan_does_not_depend_on_the_number_of_workers() {
    let calls = "duration=3s private_calls.arrivals=poisson private_calls.manual=0.5 private_calls.reject=0.3 private_calls.hold=exp(200ms)";
    let totals = |more: &str| {
        let outcome = Scenario::new(calls).set(more).run();
        [CallsPlanned, CallsEstablished, CallsFailedRejected].map(|counter| outcome.get(counter))
    };
    assert_eq!(totals("workers=1"), totals("workers=3 relay.workers=2"));
    assert_ne!(totals("workers=1"), totals("seed=2"));
}

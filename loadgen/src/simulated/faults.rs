use mcptt_metrics::Counter::*;

use super::*;

/// Twenty streams of 100 packets each.
const STREAMS: &str = "duration=3s private_calls.rate=100 private_calls.stop=100ms private_calls.floor_control=false";

/// Applies `fate` to the voice that the relay sends, which is also given a running number.
fn relay_that(mut fate: impl FnMut(u64, &Packet) -> Fate + Send + 'static) -> impl FnMut(&Packet) -> Fate + Send {
    let mut numbers = 0..;
    move |packet| {
        if is_rtp(packet) && is_from_relay(packet) { fate(numbers.next().unwrap(), packet) } else { Fate::Deliver }
    }
}

#[test]
fn thousands_of_ues_come_to_rest_with_the_sums_balanced_at_any_loss() {
    let everything = "duration=4s drain=10s workers=2 relay.workers=2 ues.count=3000 timers.t2=2s timers.tbb=500ms timers.tby=1s \
        private_calls.rate=400 private_calls.arrivals=poisson private_calls.hold=exp(600ms) private_calls.talk=exp(300ms) \
        private_calls.pause=50ms private_calls.manual=0.3 private_calls.reject=0.1 private_calls.no_answer=0.1 private_calls.cancel=0.1 \
        private_calls.busy=0.05 private_calls.unusable_media=0.05 private_calls.contend=0.4 private_calls.preempt=0.3 \
        broadcast_calls.hold=1s broadcast_calls.acknowledge=true broadcast_calls.answer=100ms broadcast_calls.leave=0.2 sap_flood.rate=500";
    for (seed, loss) in (0..).zip([0.0, 0.05, 0.1, 0.2, 0.3, 0.4, 0.5]) {
        let addressing = ["address-per-ue", "socket-per-ue"][seed % 2];
        let mut random = fastrand::Rng::with_seed(seed as u64);
        // Requests to the relay are repeated too, but a set-up that loses half of them would never get to the run.
        let lossy = move |packet: &Packet| {
            let is_control = packet.payload[0].is_ascii_digit();
            if random.f64() < if is_control { loss / 20.0 } else { loss } { Fate::Lose } else { Fate::Deliver }
        };
        let mut scenario =
            Scenario::new(everything).set(&format!("seed={seed} ues.addressing={addressing}")).filter(lossy);
        (scenario.faults.duplication, scenario.faults.delay) = (loss / 5.0, MS / 10..=MS + (loss * 100.0) as u64 * MS);
        let outcome = scenario.run();
        assert!(
            outcome.at_rest && outcome.get(CallsLiveAtEnd) == 0 && outcome.relay.sessions_live == 0,
            "{}",
            outcome.summary
        );
        assert!(outcome.get(CallsEstablished) > 500 && outcome.get(CallsFailedNoFreeUe) + outcome.get(Malformed) == 0);
        // Voice crosses the network twice, and duplicates make up for a little of the loss.
        let (measured, twice) = (outcome.summary.ratios["rtp_loss"].unwrap(), 1.0 - (1.0 - loss) * (1.0 - loss));
        assert!((twice * 0.75..=twice * 1.05).contains(&measured), "{measured} at {loss}");
    }
}

#[test]
fn a_silent_stream_and_a_lost_tail_are_loss() {
    let clean = Scenario::new(STREAMS).run();
    assert_eq!([RtpExpected, RtpReceived, RtpListenersWithGaps].map(|counter| clean.get(counter)), [2000, 2000, 0]);
    let to_first_ue = |_, packet: &Packet| {
        if packet.destination.ip().to_string() == "127.1.0.1" { Fate::Lose } else { Fate::Deliver }
    };
    let silent = Scenario::new(STREAMS).filter(relay_that(to_first_ue)).run();
    assert_eq!([RtpLost, RtpListenersWithGaps].map(|counter| silent.get(counter)), [100, 1]);
    let tail = Scenario::new(STREAMS)
        .filter(relay_that(|number, _| if number >= 1993 { Fate::Lose } else { Fate::Deliver }))
        .run();
    assert_eq!(tail.per_interval(RtpLost), [0, 0, 7, 0], "booked to the interval in which they were sent");
}

#[test]
fn our_own_full_socket_is_not_charged_to_the_relay() {
    let fates = |number: u64, _: &Packet| {
        [Fate::Overflow, Fate::Overflow, Fate::Lose].get(number as usize % 100).copied().unwrap_or(Fate::Deliver)
    };
    let outcome = Scenario::new(STREAMS).filter(relay_that(fates)).run_unchecked();
    assert_eq!([RtpOwnDrops, OwnDrops, RtpLost].map(|counter| outcome.get(counter)), [40, 40, 20]);
    assert!(
        outcome.summary.reasons.len() == 1 && outcome.summary.reasons[0].contains("own sockets and queues dropped 40")
    );
}

#[test]
fn impairments_are_measured_as_what_they_are() {
    let impaired = |options: &str| Scenario::new(STREAMS).set(options).run();
    let lossy = impaired("impair.media_loss=10%");
    lossy.has_share(RtpDroppedOnPurpose, 0.1, 2000);
    let doubled = impaired("impair.media_duplication=10%");
    assert!(doubled.get(RtpDuplicates) > 100 && doubled.get(RtpDuplicates) == doubled.get(DuplicatedOnPurpose));
    let shuffled = impaired("impair.media_reordering=5%");
    shuffled.has_share(RtpReordered, 0.05, 2000);
    let delayed = impaired("impair.media_delay=2s");
    assert_eq!((delayed.micros(Hist::MediaLatency)[0] / 10_000, delayed.micros(Hist::MediaJitter)[1]), (200, 0));
    // The mean difference of two uniform delays is a third of their range.
    let jittery = impaired("impair.media_delay=uniform(0ms,9ms)");
    assert!((2_500..3_300).contains(&jittery.micros(Hist::MediaJitter)[0]));
    assert!([lossy, doubled, shuffled, delayed, jittery].iter().all(|outcome| outcome.get(RtpLost) == 0));
}

#[test]
fn a_packet_past_the_loss_timeout_is_lost_and_late() {
    let mut scenario = Scenario::new(STREAMS).set("relay.mode=none voice.loss_timeout=20ms");
    scenario.faults.delay = 0..=30 * MS;
    let outcome = scenario.run();
    outcome.has_share(RtpLost, 1.0 / 3.0, outcome.get(RtpExpected));
    assert_eq!(outcome.get(RtpLost), outcome.get(RtpLate));
}

#[test]
fn sequence_numbers_wrap_without_false_loss() {
    let long = "duration=25min interval=5min ues.count=2 timers.t5=1h private_calls.rate=0.0001 private_calls.hold=1h private_calls.floor_control=false";
    let outcome = Scenario::new(long).run();
    assert_eq!(
        [RtpReceived, RtpLost, RtpReordered, RtpDuplicates].map(|counter| outcome.get(counter)),
        [150_000, 0, 0, 0]
    );
}

#[test]
fn a_frozen_generator_is_invalid_even_when_nothing_was_due() {
    for load in ["private_calls.rate=100", "private_calls.rate=0.01 private_calls.hold=10ms"] {
        let outcome =
            Scenario { freeze: Some((SECOND, SECOND)), ..Scenario::new("duration=3s").set(load) }.run_unchecked();
        assert!(outcome.summary.reasons.iter().all(|reason| reason.contains("ran late")), "{}", outcome.summary);
        assert_eq!((outcome.summary.verdict, outcome.get(RtpLost)), (Verdict::Invalid, 0));
    }
}

#[test]
fn a_relay_that_dies_fails_the_calls_after_it_and_the_run_still_ends() {
    let dies = |packet: &Packet| {
        if is_from_relay(packet) && packet.sent > 2 * SECOND + 5 * MS { Fate::Lose } else { Fate::Deliver }
    };
    let outcome =
        Scenario::new("duration=3s private_calls.rate=100 broadcast_calls.groups=100 broadcast_calls.members=2")
            .filter(dies)
            .run();
    assert_eq!([CallsEstablished, CallsFailedRelay].map(|counter| outcome.get(counter)), [100, 200]);
    assert!(outcome.get(RtpLost) > 1000 && outcome.get(RelayTimeouts) > 200);
}

//! Our own calls through a relay that changes their voice, or its RTP header.

use std::collections::HashMap;
use std::net::SocketAddr;

use mcptt_codec::ng::{self, Dict, Writer};
use mcptt_codec::rtp;
use mcptt_metrics::Counter::*;

use super::stranger::{Event, Stranger, address_in};
use super::*;

const NG: u16 = 2223;
const FIRST_PORT: u16 = 30_000;
const RELAY: &str = "duration=6s ues.count=8 relay.mode=external relay.control=127.0.0.2:2223 private_calls.rate=10 \
    private_calls.stop=200ms private_calls.hold=4s private_calls.talk=500ms private_calls.pause=200ms";
const STREAMS: &str = "private_calls.floor_control=false";

/// A packet that a relay sends, and how many milliseconds later.
type Forwarded = (u64, Vec<u8>);
/// Makes each voice packet of one stream into those that the relay sends.
type Filter = Box<dyn FnMut(rtp::Packet<'_>) -> Vec<Forwarded> + Send>;

/// An ng relay with ports of its own for each call. It leaves the formats in the SDP as they are.
fn relay(new_filter: impl Fn() -> Filter + Send + 'static) -> Stranger {
    let mut calls: Vec<Vec<u8>> = Vec::new();
    // By the port that a party sends to: where its packets go.
    let mut routes: HashMap<u16, SocketAddr> = HashMap::new();
    let mut filters: HashMap<u16, Filter> = HashMap::new();
    let mut delayed: Vec<(u64, u16, Vec<u8>)> = Vec::new();
    Stranger::new((FIRST_PORT..FIRST_PORT + 32).chain([NG]), move |sockets, event| {
        match event {
            Event::Packet { port: NG, source, payload } => {
                let (cookie, body) = ng::split(payload).unwrap();
                let request = Dict::parse(body).unwrap();
                let mut text = String::from_utf8(request.bytes("sdp").unwrap_or_default().to_vec()).unwrap();
                if let Some(sdp) = request.bytes("sdp") {
                    let call = request.bytes("call-id").unwrap().to_vec();
                    let is_answer = calls.contains(&call);
                    let number = calls.iter().position(|known| *known == call).unwrap_or(calls.len());
                    calls.resize(calls.len().max(number + 1), call);
                    let first = FIRST_PORT + 8 * number as u16 + 4 * u16::from(is_answer);
                    for (port, kind) in [(first, "audio"), (first + 2, "application")] {
                        if text.contains(&format!("m={kind}")) {
                            let party = address_in(sdp, kind);
                            routes.insert(port, party);
                            routes.insert(port + 1, SocketAddr::new(party.ip(), party.port() + 1));
                            text = text.replace(&format!("m={kind} {}", party.port()), &format!("m={kind} {port}"));
                            text = text.replace(&party.ip().to_string(), "127.0.0.2");
                        }
                    }
                }
                let mut reply = Vec::new();
                Writer::message(&mut reply, cookie, |out| _ = out.key("result").bytes("ok").key("sdp").bytes(&text));
                sockets.send(NG, source, reply);
            }
            Event::Packet { port, payload, .. } if port % 4 == 0 => {
                let packets = filters.entry(port).or_insert_with(&new_filter)(rtp::Packet::parse(payload).unwrap());
                delayed.extend(packets.into_iter().map(|(delay, packet)| (sockets.ms + delay, port, packet)));
            }
            Event::Packet { port, payload, .. } => {
                // Floor control must not overtake the voice.
                delayed.push((sockets.ms + 50, port, payload.to_vec()))
            }
            Event::Tick => {}
        }
        let now = sockets.ms;
        for (_, port, packet) in delayed.extract_if(.., |(due, ..)| *due <= now) {
            // It leaves by the port that the other party sends to.
            sockets.send(FIRST_PORT + ((port - FIRST_PORT) ^ 4), routes[&port], packet);
        }
    })
}

fn written(packet: rtp::Packet<'_>) -> Vec<u8> {
    let mut bytes = Vec::new();
    packet.write(&mut bytes).unwrap();
    bytes
}

#[derive(Clone, Copy, Debug)]
enum Clock {
    /// It starts from the first timestamp that it gets.
    Kept,
    Own,
    /// Its own, which stands still in the pauses.
    ClosesPauses,
}

/// To PCMA, 50 ms later. It drops the packets with these numbers.
fn to_pcma(clock: Clock, lost: &'static [u32]) -> Filter {
    let mut count = 0;
    let mut first = None;
    Box::new(move |packet| {
        count += 1;
        let first = *first.get_or_insert(packet.timestamp);
        let elapsed = packet.timestamp.wrapping_sub(first) / 2;
        let timestamp = match clock {
            Clock::Kept => first.wrapping_add(elapsed),
            Clock::Own => elapsed.wrapping_sub(999),
            Clock::ClosesPauses => 160 * count,
        };
        let packet = rtp::Packet {
            payload_type: 8,
            ssrc: 7,
            sequence: count as u16,
            timestamp,
            payload: &[0x5A; 160],
            marker: false,
        };
        if lost.contains(&count) { Vec::new() } else { vec![(50, written(packet))] }
    })
}

#[track_caller]
fn takes_about(outcome: &Outcome, millis: u64) {
    // The relay's clock ticks every 10 ms.
    let expected = (millis - 1) * 1000..(millis + 11) * 1000;
    assert!(outcome.micros(Hist::MediaLatency).iter().all(|micros| expected.contains(micros)), "{}", outcome.summary);
}

#[test]
fn transcoded_packets_have_arrived_and_their_place_gives_their_latency() {
    for clock in [Clock::Kept, Clock::Own, Clock::ClosesPauses] {
        for keys in [STREAMS, "", "ues.addressing=shared", "interval=100ms"] {
            let outcome = Scenario::new(RELAY).set(keys).with(relay(move || to_pcma(clock, &[10, 11, 26]))).run();
            let arrived = outcome.get(RtpSent) - 12;
            let counters = [RtpLost, RtpReceived, RtpChanged, RtpDuplicates, RtpIgnored, RtpLate];
            assert_eq!(counters.map(|name| outcome.get(name)), [12, arrived, arrived, 0, 0, 0], "{clock:?} {keys}");
            assert_eq!(outcome.samples(Hist::MediaLatency) + outcome.get(RtpHeldBack), arrived);
            takes_about(&outcome, 50);
        }
    }
}

#[test]
fn a_transcoded_stream_that_starts_late_has_its_loss_and_no_false_latency() {
    let late = |clock: Clock| {
        move || -> Filter {
            let mut count = 0;
            let mut transcode = to_pcma(clock, &[]);
            Box::new(move |packet| {
                count += 1;
                if count > 75 { transcode(packet) } else { Vec::new() }
            })
        }
    };
    let with_our_timestamps = Scenario::new(RELAY).set(STREAMS).with(relay(late(Clock::Kept))).run();
    assert_eq!(with_our_timestamps.get(RtpLost), 4 * 75);
    takes_about(&with_our_timestamps, 50);
    let without = Scenario::new(RELAY).set(STREAMS).with(relay(late(Clock::Own))).run();
    // The stream is tied to the newest packet, so those that were on their way then are missed at its end.
    assert!((4 * 75..4 * 79).contains(&without.get(RtpLost)), "{}", without.summary);
    assert_eq!(without.samples(Hist::MediaLatency), 0);
}

#[test]
fn a_transcoder_may_join_packets_and_cut_them() {
    let repacking = |out_ms: u32| {
        move || -> Filter {
            let mut held_ms = 0;
            let mut sent = 0;
            Box::new(move |_| {
                held_ms += 20;
                let mut packets = Vec::new();
                while held_ms >= out_ms {
                    held_ms -= out_ms;
                    sent += 1;
                    packets.push((
                        0,
                        stranger::rtp(8, sent, u32::from(sent) * 8 * out_ms, &vec![0x5A; 8 * out_ms as usize]),
                    ));
                }
                packets
            })
        }
    };
    for (out_ms, longest_us) in [(10, 0), (40, 20_000)] {
        let outcome = Scenario::new(RELAY).set(STREAMS).with(relay(repacking(out_ms))).run();
        // One packet of a stream may be left in the transcoder.
        assert!(
            outcome.get(RtpLost) <= 4 && outcome.get(RtpDuplicates) + outcome.get(RtpIgnored) == 0,
            "{}",
            outcome.summary
        );
        assert_eq!(outcome.micros(Hist::MediaLatency)[1] / 1000 * 1000, longest_us);
    }
}

#[test]
fn a_relay_may_rewrite_ssrc_and_sequence_numbers_in_every_addressing_mode() {
    let rewriting = || -> Filter {
        Box::new(|packet| vec![(0, written(rtp::Packet { ssrc: 7, sequence: packet.sequence ^ 0x8000, ..packet }))])
    };
    for addressing in ["address-per-ue", "socket-per-ue", "shared"] {
        for keys in [STREAMS, "private_calls.contend=0.5"] {
            let scenario = Scenario::new(RELAY).set(keys).set(&format!("ues.addressing={addressing}"));
            let outcome = scenario.with(relay(rewriting)).run();
            let faults = [RtpLost, RtpChanged, RtpMisrouted, RtpIgnored, Stray].map(|counter| outcome.get(counter));
            assert!(faults == [0; 5] && outcome.get(RtpReceived) > 200, "{addressing}: {}", outcome.summary);
        }
    }
}

#[test]
fn every_codec_packing_and_packet_time_is_measured_between_our_own_ues() {
    for keys in [
        "voice.codecs=PCMA voice.ptime=30ms",
        "voice.codecs=PCMU voice.ptime=160ms",
        "voice.codecs=AMR voice.amr_bitrate=4.75",
        "voice.codecs=AMR voice.amr_bitrate=5.9 voice.octet_align=true",
        "voice.codecs=AMR voice.amr_bitrate=6.7 voice.ptime=40ms",
        "voice.codecs=AMR,PCMA voice.accept=PCMA,AMR-WB group_calls.media=false",
        "voice.bitrate=6.6 voice.ptime=240ms",
        "voice.bitrate=23.85 voice.octet_align=true voice.ptime=60ms voice.rtcp_mux=true",
    ] {
        let calls = "duration=4s ues.count=40 private_calls.rate=3 private_calls.talk=500ms voice.rtcp_interval=300ms \
            group_calls.groups=2 group_calls.members=3 group_calls.talk=500ms";
        for transport in ["", "sip.server=embedded"] {
            // An MCPTT server insists on AMR-WB.
            if !transport.is_empty() && keys.contains("codecs") {
                continue;
            }
            let outcome = Scenario::new(calls).set(keys).set(transport).run();
            let faults = [CallsFailed, RtpLost, RtpChanged, RtpNotAsAgreed, RtpIgnored, RtcpPeerLost, Malformed, Stray];
            assert_eq!(faults.map(|counter| outcome.get(counter)), [0; 8], "{keys} {transport}: {}", outcome.summary);
            assert!(outcome.get(RtpReceived) > 50 && outcome.get(RtcpPeerExpected) > 20, "{keys}: {}", outcome.summary);
            assert_eq!(outcome.get(RtcpReceived), outcome.get(RtcpSent), "{keys} {transport}");
            assert_eq!([Hist::MediaJitter, Hist::RtcpPeerJitter].map(|hist| outcome.micros(hist)[1]), [0, 0], "{keys}");
            assert!(outcome.micros(Hist::RtcpRoundTrip)[1] < 1000 && outcome.at_rest, "{}", outcome.summary);
        }
    }
}

#[test]
fn a_generator_that_is_late_at_an_intervals_end_loses_no_transcoded_packet() {
    let keys = "interval=100ms validity.lag_p99=1s validity.lag_max=1s";
    let scenario = Scenario::new(RELAY).set(STREAMS).set(keys).with(relay(|| to_pcma(Clock::Kept, &[])));
    let outcome = Scenario { freeze: Some((950 * MS, 120 * MS)), ..scenario }.run();
    assert_eq!([RtpLost, RtpLate].map(|counter| outcome.get(counter)), [0, 0]);
}

#[test]
fn voice_whose_listener_cannot_be_told_makes_the_run_invalid() {
    let pairs = "duration=2s ues.count=8 ues.addressing=shared sip.plain=true sip.server=127.0.0.2:5060 \
        sip.callee=sip:desk@example.org private_calls.rate=10 private_calls.stop=200ms";
    let outcome = Scenario::new(pairs).with(super::phones::desk_on_one_port()).run_unchecked();
    assert!(outcome.get(RtpUnattributed) > 100 && outcome.get(Stray) == 0, "{}", outcome.summary);
    assert!(outcome.summary.verdict == Verdict::Invalid && outcome.summary.reasons[0].contains("ues.addressing"));
}

/// Of the packet with this number.
type IsLost = fn(u16) -> bool;

/// As rtpengine: each frame is pushed out by the next, and the timestamps show neither pauses nor what never came.
fn holding_one_frame(never_came: IsLost, hides_loss: bool) -> Filter {
    let mut count = 0;
    let mut frames = 0;
    Box::new(move |_| {
        count += 1;
        if never_came(count) {
            return Vec::new();
        }
        frames += 1;
        let sequence = if hides_loss { frames } else { count };
        let packet = stranger::rtp(8, sequence, 160 * u32::from(frames), &[0x5A; 160]);
        if frames == 1 { Vec::new() } else { vec![(50, packet)] }
    })
}

#[test]
fn loss_before_a_transcoder_is_loss_and_not_latency() {
    let losses: [(IsLost, u64); 2] = [(|count| count % 20 == 10, 10), (|count| (50..125).contains(&count), 75)];
    for (never_came, lost) in losses {
        let outcome = Scenario::new(RELAY).set(STREAMS).with(relay(move || holding_one_frame(never_came, false))).run();
        assert_eq!([RtpLost, RtpLate].map(|counter| outcome.get(counter)), [4 * (lost + 1), 0], "{}", outcome.summary);
        takes_about(&outcome, 70);
    }
}

#[test]
fn loss_that_a_transcoder_hides_is_not_made_worse_and_is_remarked_on() {
    let hiding = || holding_one_frame(|count| (20..95).contains(&count), true);
    let outcome = Scenario::new(RELAY).set(STREAMS).with(relay(hiding)).run();
    assert!(
        (4 * 76..4 * 86).contains(&outcome.get(RtpLost)) && outcome.get(RtpWithoutLatency) > 300,
        "{}",
        outcome.summary
    );
}

#[test]
fn a_frame_that_waits_for_the_next_talk_spurt_is_neither_latency_nor_jitter() {
    for pause in ["200ms", "4s"] {
        let keys = format!("duration=20s private_calls.hold=19s private_calls.pause={pause}");
        let outcome = Scenario::new(RELAY).set(&keys).with(relay(|| holding_one_frame(|_| false, false))).run();
        assert!(outcome.get(RtpHeldBack) >= 4 && outcome.get(RtpWithoutLatency) == 0, "{}", outcome.summary);
        assert_eq!(outcome.samples(Hist::MediaLatency) + outcome.get(RtpHeldBack), outcome.get(RtpChanged));
        assert!(outcome.micros(Hist::MediaJitter)[1] < 1000, "{}", outcome.summary);
        takes_about(&outcome, 70);
    }
}

use super::*;

const WIDEBAND: Option<Format> = Some(Format::Media { clock_rate: 16_000 });

#[derive(Clone, Copy)]
struct Sent {
    ms: u64,
    sequence: u16,
    timestamp: u32,
    marker: bool,
    payload_type: u8,
    length: usize,
}

/// Frames of 20 ms at 16 kHz. Sequence numbers and timestamps both wrap early on.
fn frames(numbers: impl IntoIterator<Item = u32>) -> Vec<Sent> {
    let frame = |number: u32| Sent {
        ms: 20 * u64::from(number),
        sequence: (number + 65_500) as u16,
        timestamp: (320 * number).wrapping_sub(20_000),
        marker: false,
        payload_type: 97,
        length: 33,
    };
    numbers.into_iter().map(frame).collect()
}

fn rebase(packets: &mut [Sent], numbers: i32, ticks: i32) {
    for packet in packets {
        packet.sequence = packet.sequence.wrapping_add(numbers as u16);
        packet.timestamp = packet.timestamp.wrapping_add_signed(ticks);
    }
}

#[derive(Debug, Default)]
struct Figures {
    received: u32,
    lost: u32,
    jumps: u32,
    duplicates: u32,
    late: u32,
    jitter: Vec<Nanos>,
}

impl Figures {
    fn worst_jitter(&self) -> Nanos {
        *self.jitter.iter().max().unwrap()
    }
}

/// `format` is that of payload type 97.
fn feed(meter: &mut Meter, packets: &[Sent], format: Option<Format>) -> Figures {
    let mut figures = Figures::default();
    for &Sent { ms, sequence, timestamp, marker, payload_type, length } in packets {
        let packet = Packet { marker, payload_type, sequence, timestamp, ssrc: 1, payload: &[0; 160][..length] };
        let arrival = SECOND + ms * MILLISECOND;
        let reading = meter.place(&packet, if payload_type == 97 { format } else { None }, arrival);
        match reading.order {
            Order::Next { missing } => figures.lost += missing,
            Order::Jump => figures.jumps += 1,
            Order::Reordered { was_missing } => figures.lost -= u32::from(was_missing),
            Order::Duplicate => figures.duplicates += 1,
            Order::TooOld => figures.late += 1,
        }
        if !matches!(reading.order, Order::Duplicate | Order::TooOld) {
            figures.received += 1;
            figures.jitter.extend(meter.update_jitter(&packet, &reading, arrival));
        }
    }
    figures
}

fn measure(packets: &[Sent], format: Option<Format>) -> Figures {
    feed(&mut Meter::new(1), packets, format)
}

#[test]
fn an_outage_of_any_length_is_loss() {
    for format in [WIDEBAND, None] {
        for start in [5, 100] {
            for length in [1, 4, 5, 100, 2_999, 3_000, 3_100, 32_768, 65_400, 65_535, 65_536, 200_000] {
                let figures = measure(&frames((0..start).chain(start + length..start + length + 100)), format);
                assert_eq!((figures.lost, figures.jumps, figures.worst_jitter()), (length, 0, 0), "{length}");
            }
        }
    }
}

#[test]
fn an_outage_is_loss_when_a_queue_empties_just_before_its_end() {
    let mut packets = frames((0..110).chain(400..500));
    for packet in &mut packets[100..110] {
        packet.ms = 7_999;
    }
    assert_eq!(measure(&packets, WIDEBAND).lost, 290);
}

#[test]
fn an_outage_in_discontinuous_transmission_is_loss_and_the_silence_is_not() {
    // After 50 frames of speech there is a silence descriptor every 160 ms.
    let mut packets = frames((0..50).chain((0..5_000).map(|count| 50 + 8 * count)));
    for (sequence, packet) in (0..).zip(&mut packets) {
        packet.sequence = sequence;
    }
    packets.drain(1_000..4_500);
    packets.drain(100..130);
    let figures = measure(&packets, WIDEBAND);
    assert_eq!((figures.lost, figures.worst_jitter()), (3_530, 0));
}

#[test]
fn a_new_base_is_neither_loss_nor_jitter() {
    for format in [WIDEBAND, None] {
        for numbers in [0, 20, 200, 1_000, 5_000, 32_768, -1, -20, -200, -1_000, -9_000] {
            for ticks in [0, 1_000, -160, 80_000, 320 * 1_000, 1 << 30, -(1 << 30)] {
                let mut packets = frames((0..400).filter(|&number| number != 350));
                rebase(&mut packets[300..], numbers, ticks);
                let figures = measure(&packets, format);
                let found = (figures.received, figures.lost, figures.jumps, figures.worst_jitter());
                assert_eq!(found, (399, 1, u32::from(numbers != 0), 0), "{numbers} and {ticks}");
            }
        }
    }
}

#[test]
fn a_stream_that_is_played_again_costs_one_packet_or_none_with_a_marker() {
    for marker in [false, true] {
        let mut packets = frames((0..500).chain(0..500));
        for packet in &mut packets[500..] {
            packet.ms += 10_000;
        }
        packets[500].marker = marker;
        let figures = measure(&packets, WIDEBAND);
        assert_eq!((figures.received, figures.lost, figures.worst_jitter()), (999 + u32::from(marker), 0, 0));
    }
}

#[test]
fn speech_to_others_is_no_loss_but_a_lost_tail_is() {
    let two_spurts = |left_out: u32| {
        let mut packets = frames((0..100).chain(5_000..5_100));
        rebase(&mut packets[100..], left_out as i32 - 4_900, 0);
        packets
    };
    for (left_out, lost) in [(0, 0), (2, 2), (4, 4), (5, 0), (500, 0), (4_900, 0)] {
        let mut packets = two_spurts(left_out);
        packets[100].marker = true;
        assert_eq!(measure(&packets, WIDEBAND).lost, lost, "{left_out}");

        let packets = two_spurts(left_out);
        let mut meter = Meter::new(1);
        feed(&mut meter, &packets[..100], WIDEBAND);
        meter.start_call();
        assert_eq!(feed(&mut meter, &packets[100..], WIDEBAND).lost, 0, "{left_out}");
    }
}

#[test]
fn a_marker_on_every_packet_hides_nothing() {
    let mut packets = frames((0..100).chain(200..300));
    for packet in &mut packets {
        packet.marker = true;
    }
    let figures = measure(&packets, WIDEBAND);
    assert_eq!((figures.lost, figures.jitter.len()), (100, 198));
}

#[test]
fn timestamps_that_stand_still_between_spurts_are_no_jitter() {
    for loses_marker in [false, true] {
        let mut packets = frames(0..200);
        for packet in &mut packets[100..] {
            packet.ms += 700;
        }
        packets[100].marker = true;
        if loses_marker {
            packets.remove(100);
        }
        assert_eq!(measure(&packets, WIDEBAND).worst_jitter(), 0);
    }
}

#[test]
fn jitter_follows_rfc_3550_and_a_long_delay_is_in_it() {
    let mut packets = frames([61, 62, 63, 65]);
    packets[2].ms += 16;
    assert_eq!(measure(&packets, WIDEBAND).jitter, [0, 1_000_000, 1_937_500]);

    let mut packets = frames(0..20);
    for packet in &mut packets[10..] {
        packet.ms += 1_600;
    }
    assert_eq!(measure(&packets, WIDEBAND).worst_jitter(), 100 * MILLISECOND);
}

#[test]
fn events_and_comfort_noise_count_for_sequence_and_not_for_jitter() {
    for format in [WIDEBAND, None] {
        for (payload_type, length) in [(101, 4), (101, 14), (13, 1), (98, 1), (98, 11)] {
            for step in [1, 2] {
                let mut packets = frames(0..200);
                let timestamp = packets[100].timestamp;
                for packet in packets[100..130].iter_mut().step_by(step) {
                    *packet = Sent { payload_type, length, timestamp, ..*packet };
                }
                packets[100].marker = true;
                packets.remove(110);
                let figures = measure(&packets, format);
                assert_eq!((figures.received, figures.lost, figures.jumps, figures.worst_jitter()), (199, 1, 0, 0));
            }
        }
    }
}

#[test]
fn the_clock_rate_is_measured_through_jitter_and_an_opening_burst() {
    let mut random = fastrand::Rng::with_seed(1);
    for rate in [8_000, 11_025, 16_000, 22_050, 24_000, 32_000, 44_100, 48_000, 90_000, 13_000] {
        let mut packets = frames(0..500);
        for (number, packet) in (0..).zip(&mut packets) {
            packet.timestamp = number * rate / 50;
            packet.ms = packet.ms.max(400) + random.u64(0..20);
        }
        let mut meter = Meter::new(1);
        let figures = feed(&mut meter, &packets, None);
        assert_eq!(meter.clock.rate(), (rate != 13_000).then_some(rate));
        assert_eq!(figures.jitter.is_empty(), rate == 13_000);
    }
}

#[test]
fn loss_is_exact_under_random_loss_reordering_and_duplication() {
    for seed in 0..50 {
        let mut random = fastrand::Rng::with_seed(seed);
        let longest_delay = [30, 200, 900][seed as usize % 3];
        let mut arrivals = frames(0..10);
        let mut lost = 0;
        for packet in frames(10..2_000) {
            let copies = [0, 1, 1, 1, 1, 1, 2][random.usize(..7)];
            lost += u32::from(copies == 0);
            for _ in 0..copies {
                arrivals.push(Sent { ms: packet.ms + random.u64(..longest_delay), ..packet });
            }
        }
        arrivals.extend(frames(2_000..2_100));
        arrivals.sort_by_key(|packet| packet.ms);
        let figures = measure(&arrivals, [WIDEBAND, None][seed as usize % 2]);
        assert_eq!((figures.received, figures.lost, figures.jumps), (2_100 - lost, lost, 0), "seed {seed}");
    }
}

#[test]
fn old_copies_in_a_row_are_no_restart_and_no_loss() {
    for copies in [2, 10] {
        let mut packets = frames((0..250).chain(100..100 + copies).chain(250..500));
        for copy in &mut packets[250..][..copies as usize] {
            copy.ms = 4_981;
        }
        let figures = measure(&packets, WIDEBAND);
        assert_eq!((figures.received, figures.lost, figures.duplicates, figures.jumps), (500, 0, copies, 0));

        // With a marker bit the first copy looks like a restart, until the stream goes on.
        packets[250].marker = true;
        assert_eq!(measure(&packets, WIDEBAND).lost, 0);
        packets.remove(250 + copies as usize);
        assert_eq!(measure(&packets, WIDEBAND).lost, 1);
    }
}

#[test]
fn one_very_late_packet_is_no_restart() {
    let mut packets = frames((0..100).chain(101..500).chain([100]).chain(500..600));
    packets[499].ms = 9_990;
    let figures = measure(&packets, WIDEBAND);
    assert_eq!((figures.lost, figures.late, figures.jumps), (1, 1, 0));
}

#[test]
fn no_header_or_time_makes_the_meter_panic_or_give_back_more_than_was_missing() {
    let mut random = fastrand::Rng::with_seed(2);
    let mut packet = frames([0])[0];
    let mut packets = Vec::new();
    for _ in 0..50_000 {
        packet.ms = [packet.ms + 20, packet.ms + 20, random.u64(..1 << 20), random.u64(..1 << 43)][random.usize(..4)];
        let step = [1, 1, random.i16(-9..9), random.i16(..)][random.usize(..4)];
        packet.sequence = packet.sequence.wrapping_add_signed(step);
        packet.timestamp = packet.timestamp.wrapping_add([320, 65_535, 0, random.u32(..)][random.usize(..4)]);
        packets.push(Sent { marker: random.bool(), length: random.usize(..40), ..packet });
    }
    for clock_rate in [1, 16_000, u32::MAX] {
        let figures = measure(&packets, Some(Format::Media { clock_rate }));
        assert_eq!(figures.received + figures.duplicates + figures.late, 50_000);
    }
}

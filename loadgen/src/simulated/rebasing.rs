//! Our own talkers behind a relay that rewrites their RTP headers.

use std::net::SocketAddr;

use mcptt_metrics::Counter::*;
use mcptt_netio::{Datagram, Envelope, Io, Nanos, SocketSpec, TimerKey};

use super::*;

const RELAY: &str = "127.0.0.1:4000";
const LISTENER: &str = "127.0.0.1:5000";

/// Sends, for the Nth packet that it gets, what its function returns.
struct Relay<F> {
    forward: F,
    count: u32,
}

impl<F: FnMut(u32, &[u8]) -> Vec<Vec<u8>>> Worker for Relay<F> {
    fn on_datagram(&mut self, io: &mut Io, datagram: &Datagram<'_>) {
        let envelope = Envelope::new(datagram.socket, LISTENER.parse::<SocketAddr>().unwrap());
        for packet in (self.forward)(self.count, datagram.payload) {
            io.send(&envelope, &packet);
        }
        self.count += 1;
    }

    fn on_timer(&mut self, _: &mut Io, _: TimerKey, _: Nanos) {}

    fn is_finished(&self) -> bool {
        false
    }
}

/// One stream of 200 packets.
fn through(forward: impl FnMut(u32, &[u8]) -> Vec<Vec<u8>>) -> Summary {
    let pairs = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&pairs, format!("relay,listener\n{RELAY},{LISTENER}\n")).unwrap();
    let mut settings = Scenario::new("duration=4s").settings;
    settings.assign(&format!("relay.pairs={}", pairs.path().display()));
    let plan = Arc::new(Plan::new(&Profile::read(settings).unwrap(), &[]));

    let mut simulator = Simulator::new(plan.seed, Faults::default());
    let mut relay_io = simulator.io().unwrap();
    relay_io.bind(&SocketSpec::new(RELAY.parse().unwrap(), 0)).unwrap();
    let mut relay = Relay { forward, count: 0 };
    let mut ios = [simulator.io().unwrap()];
    let network = Network::bind(&plan, &mut ios, &crate::run::introduce(&plan, &[])).unwrap().remove(0);
    let mut collector = Collector::default();
    let mut engine = Engine::new(plan.clone(), network, collector.add_worker(ios[0].waker()));

    let mut totals = Totals::default();
    collector.command(Command::Start(simulator.now() + 100 * MS));
    for _ in 0..400 {
        simulator.run_until(simulator.now() + 50 * MS, &mut [(&mut relay_io, &mut relay), (&mut ios[0], &mut engine)]);
        collector.poll();
        collector.drain_intervals(false, |interval, recorder: &mut Recorder| totals.add(interval, recorder));
    }
    let summary = Summary::new(Run::default(), &totals, &plan.criteria, Vec::new());
    assert!(engine.is_finished() && summary.verdict == Verdict::Pass, "{summary}");
    summary
}

fn rebased(datagram: &[u8], numbers: i16, ticks: i32) -> Vec<u8> {
    let mut packet = mcptt_codec::rtp::Packet::parse(datagram).unwrap();
    packet.sequence = packet.sequence.wrapping_add_signed(numbers);
    packet.timestamp = packet.timestamp.wrapping_add_signed(ticks);
    let mut bytes = Vec::new();
    packet.write(&mut bytes).unwrap();
    bytes
}

fn fates(summary: &Summary) -> [u64; 5] {
    [RtpReceived, RtpLost, RtpLate, RtpDuplicates, RtpReordered].map(|counter| summary.counter(counter))
}

#[test]
fn a_new_base_is_neither_loss_nor_jitter() {
    for (numbers, ticks) in [(5000, 0), (-5000, 0), (-20, 0), (0, 320), (0, -7), (-300, -1_000_000), (9, 1 << 30)] {
        let summary = through(|count, packet| match count {
            ..50 => vec![packet.to_vec()],
            120 => vec![],
            _ => vec![rebased(packet, numbers, ticks)],
        });
        assert_eq!(fates(&summary), [199, 1, 0, 0, 0], "{numbers} and {ticks}");
        assert_eq!(summary.histogram(Hist::MediaJitter).max_us, Some(0.0), "{numbers} and {ticks}");
    }
}

#[test]
fn a_relay_that_numbers_packets_itself_hides_neither_duplicates_nor_reordering() {
    let mut held = Vec::new();
    let mut sequence = 0_u16;
    let summary = through(|count, packet| {
        let mut packets = vec![packet.to_vec()];
        match count {
            30 => packets.push(packet.to_vec()),
            60 => held = packets.remove(0),
            62 => packets.push(held.clone()),
            _ => {}
        }
        for packet in &mut packets {
            sequence += 1;
            packet[2..4].copy_from_slice(&sequence.to_be_bytes());
        }
        packets
    });
    assert_eq!(fates(&summary), [200, 0, 0, 1, 1]);
}

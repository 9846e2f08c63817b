//! Turns the running totals of the driver and the kernel into an interval's counts.

use mcptt_metrics::Counter;
use mcptt_netio::{Io, MICROSECOND};

use crate::engine::net::{Network, Turn};
use crate::model::Channel;

/// The totals at the last reading.
#[derive(Default)]
pub(super) struct Gauges {
    work: [u64; 6],
    faults: [u64; 4],
    voice_drops: u64,
}

impl Gauges {
    /// Leaves the set-up's traffic and CPU time out, but not its faults.
    pub(super) fn start(&mut self, io: &Io) {
        self.work = work(io).map(|(_, total)| total);
    }

    /// Returns how many more voice packets than at the last reading could be missing through our own sockets' fault.
    pub(super) fn read(&mut self, turn: &mut Turn<'_>) -> u64 {
        turn.io.flush();
        let totals = work(turn.io).into_iter().chain(faults(turn.io, turn.net));
        for ((counter, total), last) in totals.zip(self.work.iter_mut().chain(&mut self.faults)) {
            turn.reporter.add(counter, total.saturating_sub(*last));
            *last = total;
        }
        let private = turn.net.own_drops(turn.io, Channel::Audio).deliveries;
        let in_groups = turn.net.own_drops(turn.io, Channel::GroupAudio).deliveries;
        let increase = (private + in_groups).saturating_sub(self.voice_drops);
        self.voice_drops = private + in_groups;
        increase
    }
}

fn work(io: &Io) -> [(Counter, u64); 6] {
    let stats = io.stats();
    [
        (Counter::PacketsSent, stats.sent),
        (Counter::PacketsReceived, stats.received),
        (Counter::PacketsSegmented, stats.segmented),
        (Counter::BytesSent, stats.sent_bytes),
        (Counter::BytesReceived, stats.received_bytes),
        (Counter::GeneratorCpuUs, mcptt_netio::thread_cpu_time() / MICROSECOND),
    ]
}

fn faults(io: &Io, net: &Network) -> [(Counter, u64); 4] {
    let mut own_drops = net.control.map_or(0, |control| io.receive_drops(control) + io.send_failures(control));
    let mut sap_drops = 0;
    for channel in Channel::ALL {
        let drops = net.own_drops(io, channel);
        own_drops += drops.on_receipt + drops.on_sending;
        if channel == Channel::Sap {
            sap_drops = drops.on_receipt;
        }
    }
    let stats = io.stats();
    [
        (Counter::OwnDrops, own_drops),
        (Counter::SapOwnDrops, sap_drops),
        (Counter::Malformed, stats.oversized),
        (Counter::SipBrokenConnections, stats.broken_streams),
    ]
}

//! Turns the running totals of the driver and the kernel into an interval's counts.

use mcptt_metrics::Counter;
use mcptt_netio::{Io, MICROSECOND};

use crate::engine::net::{Network, OwnDrops, Turn};
use crate::model::Channel;

/// The totals at the last reading.
#[derive(Default)]
pub(super) struct Gauges {
    work: [u64; 9],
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
        let drops = Channel::ALL.map(|channel| turn.net.own_drops(turn.io, channel));
        let totals = work(turn.io).into_iter().chain(faults(turn.io, turn.net, &drops));
        for ((counter, total), last) in totals.zip(self.work.iter_mut().chain(&mut self.faults)) {
            turn.reporter.add(counter, total.saturating_sub(*last));
            *last = total;
        }
        let private = drops[Channel::Audio as usize].deliveries;
        let in_groups = drops[Channel::GroupAudio as usize].deliveries;
        let increase = (private + in_groups).saturating_sub(self.voice_drops);
        self.voice_drops = private + in_groups;
        increase
    }
}

fn work(io: &Io) -> [(Counter, u64); 9] {
    let stats = io.stats();
    [
        (Counter::PacketsSent, stats.sent),
        (Counter::PacketsReceived, stats.received),
        (Counter::PacketsSegmented, stats.segmented),
        (Counter::PacketsSentByXdp, stats.xdp_sent),
        (Counter::PacketsReceivedByXdp, stats.xdp_received),
        (Counter::PacketsHandedOver, stats.xdp_handed_over),
        (Counter::BytesSent, stats.sent_bytes),
        (Counter::BytesReceived, stats.received_bytes),
        (Counter::GeneratorCpuUs, mcptt_netio::thread_cpu_time() / MICROSECOND),
    ]
}

/// `drops` are by channel.
fn faults(io: &Io, net: &Network, drops: &[OwnDrops]) -> [(Counter, u64); 4] {
    let mut own_drops = net.control.map_or(0, |control| io.receive_drops(control) + io.send_failures(control));
    for of_channel in drops {
        own_drops += of_channel.on_receipt + of_channel.on_sending;
    }
    let stats = io.stats();
    [
        (Counter::OwnDrops, own_drops),
        (Counter::SapOwnDrops, drops[Channel::Sap as usize].on_receipt),
        (Counter::Malformed, stats.oversized),
        (Counter::SipBrokenConnections, stats.broken_streams),
    ]
}

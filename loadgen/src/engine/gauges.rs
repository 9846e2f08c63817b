//! Turns the running totals of the driver and the kernel into an interval's counts.

use mcptt_metrics::Counter;
use mcptt_netio::MICROSECOND;

use super::context::Cx;
use super::network::Channel;

const COUNTERS: [Counter; 10] = [
    Counter::PacketsSent,
    Counter::PacketsReceived,
    Counter::PacketsSegmented,
    Counter::BytesSent,
    Counter::BytesReceived,
    Counter::OwnDrops,
    Counter::SapOwnDrops,
    Counter::Malformed,
    Counter::SipBrokenConnections,
    Counter::GeneratorCpuUs,
];

#[derive(Default)]
pub(super) struct Gauges {
    last: [u64; COUNTERS.len()],
    voice_drops: u64,
}

impl Gauges {
    /// Leaves the set-up's traffic and CPU time out, but not its faults.
    pub(super) fn start(&mut self, cx: &Cx<'_>) {
        let stats = cx.io.stats();
        self.last[..5].copy_from_slice(&[
            stats.sent,
            stats.received,
            stats.segmented,
            stats.sent_bytes,
            stats.received_bytes,
        ]);
        self.last[COUNTERS.len() - 1] = cpu_us();
    }

    /// Returns how many more voice packets than at the last reading could be missing through our own sockets' fault.
    pub(super) fn read(&mut self, cx: &mut Cx<'_>) -> u64 {
        cx.io.flush();
        let (stats, drops) = (cx.io.stats(), Channel::ALL.map(|channel| cx.net.own_drops(cx.io, channel)));
        let of = |channel: Channel| drops[channel as usize];
        let control = cx.net.control.map_or(0, |control| cx.io.receive_drops(control) + cx.io.send_failures(control));
        let totals = [
            stats.sent,
            stats.received,
            stats.segmented,
            stats.sent_bytes,
            stats.received_bytes,
            drops.iter().map(|drops| drops.datagrams).sum::<u64>() + control,
            of(Channel::Sap).on_receipt,
            stats.oversized,
            stats.broken_streams,
            cpu_us(),
        ];
        for ((counter, total), last) in COUNTERS.into_iter().zip(totals).zip(&mut self.last) {
            cx.add(counter, total.saturating_sub(std::mem::replace(last, total)));
        }
        let voice_drops = of(Channel::Audio).deliveries + of(Channel::GroupAudio).deliveries;
        voice_drops.saturating_sub(std::mem::replace(&mut self.voice_drops, voice_drops))
    }
}

fn cpu_us() -> u64 {
    mcptt_netio::thread_cpu_time() / MICROSECOND
}

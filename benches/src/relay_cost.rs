//! What one packet costs a relay that carries 2,000 one-to-one streams on loopback, each UE at its own address.

use std::ops::Range;
use std::time::Duration;

use mcptt_metrics::{Counter, Hist, Recorder};

use crate::Result;
use crate::network::Network;
use crate::relays::{Contender, RunningRelay};
use crate::report::{Report, compare};
use crate::rig::{Generator, Rig, version};

/// The seconds of a run in which all calls are up. The first two are the ramp-up.
const STEADY: Range<usize> = 2..4;
pub(crate) const STEADY_TIME: Duration = Duration::from_secs((STEADY.end - STEADY.start) as u64);
const SET_UP: Duration = Duration::from_millis(250);
pub(crate) const FIGURES: [&str; 7] =
    ["CPU µs/packet", "kernel %", "system calls/packet", "wake-ups/s", "p50 µs", "p99 µs", "loss %"];

pub(crate) fn run(rig: &Rig, report: &mut Report) -> Result<()> {
    let contenders = [
        ("mcptt-relay", Contender::Ours(&[])),
        ("rtpengine", Contender::Rtpengine),
        ("tokio-uring", Contender::TokioUring),
        ("mcptt-relay, mio", Contender::Ours(&["--backend=mio"])),
        ("  gather = 0", Contender::Ours(&["--set=gather=0"])),
        ("  gather = 1ms", Contender::Ours(&["--set=gather=1ms"])),
        ("  busy_poll = 1ms", Contender::Ours(&["--set=busy_poll=1ms"])),
        ("  ports = per-leg", Contender::Ours(&["--set=ports=per-leg"])),
    ];
    let peer = version("rtpengine", "--version", "rtpengine-daemon")?;
    let title = format!("Relaying 2,000 streams of 50 packets/s on one core (rtpengine {peer}, in user space)");
    compare(&title, rig.rounds, FIGURES, &contenders, |&contender| carry(rig, contender, &calls(2000), 100_000.0))?;

    let idle = compare("An idle relay, for 2 s", 1, ["CPU µs/s"], &[("mcptt-relay, busy_poll = 1ms", ())], |()| {
        let relay = Contender::Ours(&["--set=busy_poll=1ms"]).start(rig, &Network::Loopback)?;
        std::thread::sleep(Duration::from_millis(300));
        Ok([relay.process.usages(["relay-"], Duration::from_secs(2))?[0].cores * 1e6])
    })?;
    report.at_most("CPU of an idle relay's workers, µs/s", &idle[0][0], 0.0);
    Ok(())
}

pub(crate) fn calls(streams: u32) -> String {
    format!("streams = {streams}\nprivate_calls.dscp = 0")
}

/// Returns the [`FIGURES`]. `packets` is how many the listeners of `load` should get in a second.
pub(crate) fn carry(rig: &Rig, contender: Contender, load: &str, packets: f64) -> Result<[f64; 7]> {
    let relay = contender.start(rig, &Network::Loopback)?;
    let load = Load::until_steady(rig, &Network::Loopback, &relay, load)?;
    let usage = relay.process.usage(STEADY_TIME)?;
    let calls = relay.process.system_calls_per_s(&rig.fresh_path())?;
    let kernel = relay.process.kernel_percent(&rig.fresh_path())?;
    let steady = load.finish(packets)?;
    Ok([
        usage.cores * 1e6 / steady.arrived_per_s,
        kernel,
        calls / packets,
        usage.wakes_per_s,
        steady.p50_us,
        steady.p99_us,
        steady.loss_percent,
    ])
}

/// A generator that loads a relay for [`STEADY_TIME`], and then for two seconds more, which a profiler may disturb.
pub(crate) struct Load(Generator);

/// What the generator saw in the steady time.
pub(crate) struct Steady {
    pub(crate) arrived_per_s: f64,
    pub(crate) p50_us: f64,
    pub(crate) p99_us: f64,
    pub(crate) loss_percent: f64,
}

impl Load {
    /// Returns when the steady time begins.
    pub(crate) fn until_steady(rig: &Rig, network: &Network, relay: &RunningRelay, keys: &str) -> Result<Self> {
        let profile = format!(
            "ramp_up = '{}s'\nduration = '{}s'\nrelay = {{ mode = 'external', control = '{}' }}\n\
            ues.first_address = '{}'\n{keys}",
            STEADY.start,
            STEADY.len() + 2,
            relay.control,
            network.first_ue()
        );
        let generator = rig.generate(&profile, true)?;
        std::thread::sleep(Duration::from_secs(STEADY.start as u64) + SET_UP);
        Ok(Self(generator))
    }

    /// `packets` is how many the listeners should get in a second.
    pub(crate) fn finish(self, packets: f64) -> Result<Steady> {
        let run = self.0.finish()?;
        let mut steady = Recorder::default();
        for next in run.intervals()?.take(STEADY.end).skip(STEADY.start) {
            steady.add(&next?.1);
        }
        let per_second = |counter: Counter| steady.get(counter) as f64 / STEADY.len() as f64;
        let expected = per_second(Counter::RtpExpected);
        if expected < 0.97 * packets {
            return Err(format!("only {expected} of {packets} packets a second were offered:\n{}", run.summary).into());
        }
        let missing = per_second(Counter::RtpLost) + per_second(Counter::RtpOwnDrops);
        let latency = steady.figures(Hist::MediaLatency);
        let (p50_us, p99_us) = latency.p50_us.zip(latency.p99_us).ok_or("no packet arrived")?;
        Ok(Steady { arrived_per_s: expected - missing, p50_us, p99_us, loss_percent: 100.0 * missing / expected })
    }
}

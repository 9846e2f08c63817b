//! What one packet costs a relay that carries 2,000 one-to-one streams, each UE at its own address.

use std::ops::Range;
use std::time::Duration;

use mcptt_metrics::{Counter, Hist, Recorder};

use crate::Result;
use crate::relays::Contender;
use crate::report::{Report, compare};
use crate::rig::{Rig, version};

/// The seconds of a run in which all calls are up. The first two are the ramp-up.
const STEADY: Range<usize> = 2..4;
const SET_UP: Duration = Duration::from_millis(150);
pub(crate) const FIGURES: [&str; 7] =
    ["CPU µs/packet", "kernel %", "system calls/packet", "wake-ups/s", "p50 µs", "p99 µs", "loss %"];

pub(crate) fn run(rig: &Rig, report: &mut Report) -> Result<()> {
    let contenders = [
        ("mcptt-relay", Contender::Ours(&[])),
        ("bare loop", Contender::Bare(&[])),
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
    let results =
        compare(&title, rig.rounds, FIGURES, &contenders, |&contender| carry(rig, contender, &calls(2000), 100_000.0))?;
    report.at_least("rtpengine's CPU per packet over ours", &results[2][0].over(&results[0][0]), 2.5);
    report.at_most("our CPU per packet over the bare loop's", &results[0][0].over(&results[1][0]), 1.1);

    let idle = compare("An idle relay, for 2 s", 1, ["CPU µs/s"], &[("mcptt-relay, busy_poll = 1ms", ())], |()| {
        let relay = Contender::Ours(&["--set=busy_poll=1ms"]).start(rig)?;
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
    let relay = contender.start(rig)?;
    let control = relay.control;
    let profile = format!(
        "ramp_up = '2s'\nduration = '{}s'\nrelay = {{ mode = 'external', control = '{control}' }}\n{load}",
        STEADY.len() + 2
    );
    let generator = rig.generate(&profile, true)?;
    std::thread::sleep(Duration::from_secs(STEADY.start as u64) + SET_UP);
    let usage = relay.process.usage(Duration::from_secs(STEADY.len() as u64))?;
    let calls = relay.process.system_calls_per_s(&rig.fresh_path())?;
    let kernel = relay.process.kernel_percent(&rig.fresh_path())?;
    let run = generator.finish()?;
    // What follows these seconds is disturbed by perf.
    let mut steady = Recorder::default();
    for next in run.intervals()?.take(STEADY.end).skip(STEADY.start) {
        steady.add(&next?.1);
    }
    let [expected, lost] =
        [Counter::RtpExpected, Counter::RtpLost].map(|counter| steady.get(counter) as f64 / STEADY.len() as f64);
    if expected < 0.97 * packets {
        return Err(format!("only {expected} of {packets} packets a second were offered:\n{}", run.summary).into());
    }
    let latency = steady.figures(Hist::MediaLatency);
    let (p50, p99) = latency.p50_us.zip(latency.p99_us).ok_or("no packet arrived")?;
    Ok([
        usage.cores * 1e6 / (expected - lost),
        kernel,
        calls / packets,
        usage.wakes_per_s,
        p50,
        p99,
        100.0 * lost / expected,
    ])
}

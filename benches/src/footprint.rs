//! The generator's own timer drift and memory.

use std::time::SystemTime;

use mcptt_metrics::{Counter, Hist};

use crate::Result;
use crate::report::{Report, compare};
use crate::rig::{Rig, built_in};

const MIB: f64 = (1 << 20) as f64;

pub(crate) fn drift(rig: &Rig, report: &mut Report) -> Result<()> {
    let figures = ["drift_t1 p50 µs", "p99 µs", "samples"];
    let results = compare(
        "Timer drift in the mixed profile",
        rig.rounds,
        figures,
        &[("io_uring", "uring"), ("mio", "mio")],
        |backend| {
            let run = rig.generate(&format!("backend = '{backend}'\n{}", built_in("mixed")?), false)?.finish()?;
            let drift = run.summary.histogram(Hist::DriftT1);
            Ok([drift.p50_us.ok_or("T1 never fired")?, drift.p99_us.ok_or("T1 never fired")?, drift.count as f64])
        },
    )?;
    report.at_most("drift_t1 p50 in mixed, µs", &results[0][0], 50.0);
    Ok(())
}

pub(crate) fn memory(rig: &Rig, report: &mut Report) -> Result<()> {
    let all_in_calls = "duration = '6s'\nues.count = 100000\n\
        private_calls = { rate = 10000, stop = '5s', hold = '1h', talk = '40ms', pause = '1h' }";
    let profiles = [
        ("mixed", built_in("mixed")?.replace("count = 2000", "count = 100000")),
        ("all in calls at once", all_in_calls.to_owned()),
    ];
    let title = "Memory of 100,000 UEs, with the embedded relay";
    let results =
        compare(title, rig.rounds, ["peak resident MiB", "UEs", "calls established"], &profiles, |profile| {
            let summary = rig.generate(profile, false)?.finish()?.summary;
            let peak = summary.peak_memory_bytes.ok_or("the kernel does not tell the peak")?;
            Ok([peak as f64 / MIB, summary.run.ues as f64, summary.counter(Counter::CallsEstablished) as f64])
        })?;
    report.at_most("100,000 UEs, all in calls, MiB", &results[1][0], 256.0);
    Ok(())
}

/// Calls take the UEs that have been idle longest, so with a million no call finds its UEs in the cache.
pub(crate) fn million(rig: &Rig, report: &mut Report) -> Result<()> {
    let title = "2,000 calls/s of half a second, with floor control and voice, among more and more UEs. No relay";
    let figures = ["peak resident MiB", "ready after s", "CPU µs/packet"];
    let results =
        compare(title, rig.rounds, figures, &[("10,000 UEs", 10_000), ("1,000,000 UEs", 1_000_000)], |ues| {
            let profile = format!(
                "duration = '4s'\nrelay.mode = 'none'\ntuning.tick = '1ms'\nues.count = {ues}\n\
            private_calls = {{ rate = 2000, hold = '500ms' }}"
            );
            let (launched, summary) = (SystemTime::now(), rig.generate(&profile, true)?.finish()?.summary);
            let ready = humantime::parse_rfc3339(&summary.run.started_at)?.duration_since(launched)?;
            let peak = summary.peak_memory_bytes.ok_or("the kernel does not tell the peak")?;
            let cost =
                summary.counter(Counter::GeneratorCpuUs) as f64 / summary.counter(Counter::PacketsReceived) as f64;
            Ok([peak as f64 / MIB, ready.as_secs_f64(), cost])
        })?;
    report.at_most("1,000,000 UEs, MiB", &results[1][0], 1024.0);
    report.at_most("1,000,000 UEs, seconds until ready", &results[1][1], 2.0);
    report.at_most("their CPU per packet over that of 10,000", &results[1][2].over(&results[0][2]), 1.5);
    Ok(())
}

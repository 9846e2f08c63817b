//! The generator's own timer drift and memory.

use mcptt_metrics::{Counter, Hist};

use crate::Result;
use crate::report::{Report, compare};
use crate::rig::Rig;

const MIB: f64 = (1 << 20) as f64;

fn mixed() -> Result<&'static str> {
    Ok(mcptt_loadgen::BUILT_IN.iter().find(|(name, _)| *name == "mixed").ok_or("there is no mixed profile")?.1)
}

pub(crate) fn drift(rig: &Rig, report: &mut Report) -> Result<()> {
    let figures = ["drift_t1 p50 µs", "p99 µs", "samples"];
    let results = compare(
        "Timer drift in the mixed profile",
        rig.rounds,
        figures,
        &[("io_uring", "uring"), ("mio", "mio")],
        |backend| {
            let run = rig.generate(&format!("backend = '{backend}'\n{}", mixed()?), false)?.finish()?;
            let drift = run.summary.histogram(Hist::DriftT1);
            Ok([drift.p50_us.ok_or("T1 never fired")?, drift.p99_us.ok_or("T1 never fired")?, drift.count as f64])
        },
    )?;
    report.at_most("drift_t1 p50 in mixed, µs", results[0][0].median(), 50.0);
    Ok(())
}

pub(crate) fn memory(rig: &Rig, report: &mut Report) -> Result<()> {
    let all_in_calls = "duration = '6s'\nues.count = 100000\n\
        private_calls = { rate = 10000, stop = '5s', hold = '1h', talk = '40ms', pause = '1h' }";
    let profiles = [
        ("mixed", mixed()?.replace("count = 2000", "count = 100000")),
        ("all in calls at once", all_in_calls.to_owned()),
    ];
    let title = "Memory of 100,000 UEs, with the embedded relay";
    let results =
        compare(title, rig.rounds, ["peak resident MiB", "UEs", "calls established"], &profiles, |profile| {
            let summary = rig.generate(profile, false)?.finish()?.summary;
            let peak = summary.peak_memory_bytes.ok_or("the kernel does not tell the peak")?;
            Ok([peak as f64 / MIB, summary.run.ues as f64, summary.counter(Counter::CallsEstablished) as f64])
        })?;
    report.at_most("100,000 UEs, all in calls, MiB", results[1][0].median(), 256.0);
    Ok(())
}

//! What an off-network private call without media costs, both sides together, beside its five datagrams alone.

use std::time::Duration;

use mcptt_metrics::Counter;

use crate::Result;
use crate::process::Process;
use crate::report::{Report, compare};
use crate::rig::{Rig, pinned};

const CALLS_PER_SECOND: u32 = 20_000;
const SECONDS: u32 = 5;

pub(crate) fn run(rig: &Rig, report: &mut Report) -> Result<()> {
    let contenders =
        [("mcptt-loadgen, tick = 1ms", Some("1ms")), ("mcptt-loadgen", Some("0s")), ("five bare datagrams", None)];
    let title = "20,000 private calls/s among 10,000 UEs, with no media and no relay";
    let results = compare(title, rig.rounds, ["CPU µs/call", "kernel %"], &contenders, |tick| {
        tick.map_or_else(|| bare(rig), |tick| ours(rig, tick))
    })?;
    report.at_least(
        "our private calls per CPU second over the bare datagrams', tick = 1ms",
        &results[2][0].over(&results[0][0]),
        0.7,
    );
    Ok(())
}

fn cost_of(rig: &Rig, process: &Process) -> Result<[f64; 2]> {
    std::thread::sleep(Duration::from_millis(1500));
    let usage = process.usage(Duration::from_secs(2))?;
    Ok([usage.cores * 1e6 / f64::from(CALLS_PER_SECOND), process.kernel_percent(&rig.fresh_path())?])
}

fn ours(rig: &Rig, tick: &str) -> Result<[f64; 2]> {
    let profile = format!(
        "duration = '{SECONDS}s'\nrelay.mode = 'none'\ntuning.tick = '{tick}'\nues.count = 10000\n\
        private_calls = {{ rate = {CALLS_PER_SECOND}, hold = '0s', media = false, dscp = 0 }}"
    );
    let generator = rig.generate(&profile, true)?;
    let (cost, summary) = (cost_of(rig, &generator.process)?, generator.finish()?.summary);
    let is_whole = summary.counter(Counter::CallsEstablished) == u64::from(CALLS_PER_SECOND * SECONDS);
    if is_whole { Ok(cost) } else { Err(format!("some calls failed:\n{summary}").into()) }
}

fn bare(rig: &Rig) -> Result<[f64; 2]> {
    let mut command = pinned(&[rig.load_core], rig.compile("bare_calls", include_str!("../peers/bare_calls.c"))?);
    let process = Process::start(command.args([CALLS_PER_SECOND / 1000, SECONDS].map(|number| number.to_string())))?;
    let cost = cost_of(rig, &process)?;
    if process.wait()? == Some(0) { Ok(cost) } else { Err("it failed".into()) }
}

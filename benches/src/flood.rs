//! How many 300-octet packets one core can send to a reader on the other.

use std::time::Duration;

use mcptt_metrics::Counter;

use crate::Result;
use crate::process::Process;
use crate::report::{Report, compare};
use crate::rig::{Rig, free_address, pinned, version};

const SECONDS: u32 = 3;
const START_UP: Duration = Duration::from_millis(300);

pub(crate) fn run(rig: &Rig, report: &mut Report) -> Result<()> {
    let contenders =
        [("mcptt-loadgen", Some(true)), ("mcptt-loadgen, no offload", Some(false)), ("iperf3 -u -b 0 -l 300", None)];
    let title = format!("A flood of 300-octet packets from one core ({})", version("iperf3", "--version", "iperf3")?);
    let results = compare(&title, rig.rounds, ["packets sent/s"], &contenders, |offload| {
        offload.map_or_else(|| iperf3(rig), |offload| ours(rig, offload)).map(|rate| [rate])
    })?;
    report.at_least("our flood over iperf3's, with offload", &results[0][0].over(&results[2][0]), 4.0);
    Ok(())
}

fn ours(rig: &Rig, offload: bool) -> Result<f64> {
    let (target, sink) = (free_address()?, rig.compile("sink", include_str!("../peers/sink.c"))?);
    let _reader = Process::start(pinned(&[rig.target_core], sink).arg(target.port().to_string()))?;
    std::thread::sleep(START_UP);
    let profile = format!(
        "duration = '{SECONDS}s'\nrelay.mode = 'none'\ntuning.segmentation = {offload}\n\
        sap_flood = {{ rate = 'max', size = 300, target = '{target}' }}"
    );
    let summary = rig.generate(&profile, true)?.finish()?.summary;
    Ok(summary.counter(Counter::PacketsSent) as f64 / summary.measured_s)
}

fn iperf3(rig: &Rig) -> Result<f64> {
    let port = free_address()?.port().to_string();
    let _server =
        Process::start(pinned(&[rig.target_core], "iperf3").args(["-s", "-1", "-B", "127.0.0.1", "-p", &port]))?;
    std::thread::sleep(START_UP);
    let flags = ["-c", "127.0.0.1", "-p", &port, "-u", "-b", "0", "-l", "300", "-J", "-t", &SECONDS.to_string()];
    let result: serde_json::Value =
        serde_json::from_str(&Process::output(pinned(&[rig.load_core], "iperf3").args(flags))?)?;
    let sent = &result["end"]["sum"];
    let rate = sent["packets"].as_f64().zip(sent["seconds"].as_f64()).map(|(packets, seconds)| packets / seconds);
    Ok(rate.ok_or_else(|| format!("iperf3 said {}", result["error"]))?)
}

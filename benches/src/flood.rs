//! How many 300-octet packets one core can send to a reader on the other.

use std::time::Duration;

use mcptt_metrics::Counter;

use crate::Result;
use crate::network::{Network, ON_XDP};
use crate::process::Process;
use crate::report::{Report, compare};
use crate::rig::{Rig, pinned, version};

const SECONDS: u32 = 3;
const START_UP: Duration = Duration::from_millis(300);
const NO_OFFLOAD: &str = "tuning.segmentation = false";
const IPERF3: &str = "iperf3 -u -b 0 -l 300";

pub(crate) fn on_sockets(rig: &Rig, report: &mut Report) -> Result<()> {
    let contenders = [("mcptt-loadgen", Some("")), ("mcptt-loadgen, no offload", Some(NO_OFFLOAD)), (IPERF3, None)];
    let results = compare(&title("on loopback")?, rig.rounds, ["packets sent/s"], &contenders, |&keys| {
        flood(rig, &Network::Loopback, keys)
    })?;
    report.at_least("our flood over iperf3's, with offload", &results[0][0].over(&results[2][0]), 4.0);
    Ok(())
}

pub(crate) fn on_xdp(rig: &Rig, report: &mut Report) -> Result<()> {
    let contenders = [
        ("mcptt-loadgen on XDP", (Some(ON_XDP), false)),
        (IPERF3, (None, false)),
        ("mcptt-loadgen on sockets, no offload", (Some(NO_OFFLOAD), false)),
        ("mcptt-loadgen on XDP, target with RPS", (Some(ON_XDP), true)),
        ("iperf3, target with RPS", (None, true)),
    ];
    let results = compare(&title("across veth")?, rig.rounds, ["packets sent/s"], &contenders, |&(keys, has_rps)| {
        let network = Network::veth(1)?;
        if has_rps {
            network.receive_at_target_on(rig.target_core)?;
        }
        flood(rig, &network, keys)
    })?;
    report.at_least("our flood on XDP over iperf3's", &results[0][0].over(&results[1][0]), 3.0);
    println!(
        "With the target's receiving on its own core, ours over iperf3's is {}",
        results[3][0].over(&results[4][0])
    );
    Ok(())
}

fn title(place: &str) -> Result<String> {
    Ok(format!("A flood of 300-octet packets from one core, {place} ({})", version("iperf3", "--version", "iperf3")?))
}

/// `keys` are of our profile, or `None` for iperf3.
fn flood(rig: &Rig, network: &Network, keys: Option<&str>) -> Result<[f64; 1]> {
    let rate = match keys {
        Some(keys) => ours(rig, network, keys)?,
        None => iperf3(rig, network)?,
    };
    Ok([rate])
}

fn ours(rig: &Rig, network: &Network, keys: &str) -> Result<f64> {
    let target = network.free_at_target()?;
    let mut sink = pinned(&[rig.target_core], rig.compile("sink", include_str!("../peers/sink.c"))?);
    let _reader =
        network.at_target(|| Process::start(sink.args([target.ip().to_string(), target.port().to_string()])))?;
    std::thread::sleep(START_UP);
    let profile = format!(
        "duration = '{SECONDS}s'\nrelay.mode = 'none'\nues.first_address = '{}'\n{keys}\n\
        sap_flood = {{ rate = 'max', size = 300, target = '{target}' }}",
        network.first_ue()
    );
    let summary = rig.generate(&profile, true)?.finish()?.summary;
    Ok(summary.counter(Counter::PacketsSent) as f64 / summary.measured_s)
}

fn iperf3(rig: &Rig, network: &Network) -> Result<f64> {
    let target = network.free_at_target()?;
    let (ip, port) = (target.ip().to_string(), target.port().to_string());
    let mut server = pinned(&[rig.target_core], "iperf3");
    let _server = network.at_target(|| Process::start(server.args(["-s", "-1", "-B", &ip, "-p", &port])))?;
    std::thread::sleep(START_UP);
    let flags = ["-c", &ip, "-p", &port, "-u", "-b", "0", "-l", "300", "-J", "-t", &SECONDS.to_string()];
    let result: serde_json::Value =
        serde_json::from_str(&Process::output(pinned(&[rig.load_core], "iperf3").args(flags))?)?;
    let sent = &result["end"]["sum"];
    let rate = sent["packets"].as_f64().zip(sent["seconds"].as_f64()).map(|(packets, seconds)| packets / seconds);
    Ok(rate.ok_or_else(|| format!("iperf3 said {}", result["error"]))?)
}

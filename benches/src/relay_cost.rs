//! What one packet costs a relay that carries 2,000 one-to-one streams, each UE at its own address.

use std::ops::Range;
use std::time::Duration;

use crate::Result;
use crate::relays::Contender;
use crate::report::{Report, compare};
use crate::rig::{Rig, version};

/// The seconds of a run in which all calls are up.
const STEADY: Range<usize> = 3..8;

pub(crate) struct Carried {
    pub(crate) cpu_us_per_packet: f64,
    pub(crate) p50_us: f64,
    pub(crate) p99_us: f64,
    pub(crate) loss_percent: f64,
}

pub(crate) fn run(rig: &Rig, report: &mut Report) -> Result<()> {
    let contenders = [
        ("mcptt-relay", Contender::Ours(&[])),
        ("mcptt-relay, gather = 0", Contender::Ours(&["--set=gather=0"])),
        ("mcptt-relay, mio", Contender::Ours(&["--backend=mio"])),
        ("bare loop", Contender::Bare),
        ("rtpengine", Contender::Rtpengine),
    ];
    let peer = version("rtpengine", "--version", "rtpengine-daemon")?;
    let title = format!("Relaying 2,000 streams of 50 packets/s on one core (rtpengine {peer}, in user space)");
    let results =
        compare(&title, rig.rounds, ["CPU µs/packet", "p50 µs", "p99 µs", "loss %"], &contenders, |&contender| {
            let carried = carry(rig, contender, 2000)?;
            Ok([carried.cpu_us_per_packet, carried.p50_us, carried.p99_us, carried.loss_percent])
        })?;
    let cost = |index: usize| results[index][0].median();
    report.at_least("rtpengine's CPU per packet over ours", cost(4) / cost(0), 2.0);
    report.at_most("our CPU per packet over the bare loop's", cost(0) / cost(3), 1.25);
    Ok(())
}

/// Full-duplex calls, so two streams each, are set up in the first two seconds and held to the end.
pub(crate) fn carry(rig: &Rig, contender: Contender, streams: u32) -> Result<Carried> {
    let relay = contender.start(rig)?;
    let profile = format!(
        "duration = '{}s'\nues.count = {streams}\nrelay = {{ mode = 'external', control = '{}' }}\n\
        private_calls = {{ rate = {}, stop = '2s', hold = '1h', floor_control = false, dscp = 0 }}",
        STEADY.end + 1,
        relay.control,
        f64::from(streams) / 4.0,
    );
    let generator = rig.generate(&profile, true)?;
    std::thread::sleep(Duration::from_secs(STEADY.start as u64));
    let cpu_share = relay.process.cpu_share(Duration::from_secs(STEADY.len() as u64))?;
    let run = generator.finish()?;
    let (offered, lost) = (f64::from(streams) * 50.0, run.mean("rtp_lost", STEADY)?);
    let (forwarded, expected) = (run.mean("rtp_expected", STEADY)? - lost, run.mean("rtp_expected", STEADY)?);
    if expected < 0.99 * offered {
        return Err(format!("only {expected} of {offered} packets a second were offered:\n{}", run.summary).into());
    }
    // Medians of each second's percentile would hide a bad second, so these are of the whole run.
    let latency = run.summary.histogram(mcptt_metrics::Hist::MediaLatency);
    Ok(Carried {
        cpu_us_per_packet: cpu_share * 1e6 / forwarded,
        p50_us: latency.p50_us.ok_or("no packet arrived")?,
        p99_us: latency.p99_us.ok_or("no packet arrived")?,
        loss_percent: 100.0 * lost / expected,
    })
}

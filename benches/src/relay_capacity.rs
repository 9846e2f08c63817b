//! How many streams one core of a relay carries, as `mcptt-loadgen search` finds it.

use mcptt_metrics::{Limit, Search};

use crate::Result;
use crate::process::Process;
use crate::relays::Contender;
use crate::report::{Report, compare};
use crate::rig::{Rig, pinned};

pub(crate) fn run(rig: &Rig, report: &mut Report) -> Result<()> {
    let contenders = [("mcptt-relay", Contender::Ours(&[])), ("rtpengine", Contender::Rtpengine)];
    let title = "Streams on one core with loss under 0.1% and p99 under 5 ms, to within 10%";
    let figures = ["passes at", "does not at", "the generator was the limit"];
    let results = compare(title, rig.rounds, figures, &contenders, |&contender| search(rig, contender))?;
    report.at_least("our streams on one core over rtpengine's", &results[0][0].over(&results[1][0]), 3.0);
    Ok(())
}

fn search(rig: &Rig, contender: Contender) -> Result<[f64; 3]> {
    let relay = contender.start(rig)?;
    let profile = format!(
        "duration = '2s'\nstreams = 1500\nrelay = {{ mode = 'external', control = '{}' }}\nprivate_calls.dscp = 0\ntuning.tick = '200us'\n\
        thresholds = {{ rtp_loss = '<0.1%', 'media_latency.p99' = '<5ms' }}",
        relay.control
    );
    let mut command = pinned(&[rig.load_core], rig.program("mcptt-loadgen"));
    let folder = rig.add_profile(
        command.args(["search", "--vary=streams", "--precision=10%", "--min=100", "--rest=0"]),
        &profile,
    )?;
    Process::start(&mut command)?.wait()?;
    let found = Search::open(&folder).ok_or("the search did not start")??;
    let (lower, upper) = found.lower.zip(found.upper).ok_or_else(|| format!("there is no bracket:\n{found}"))?;
    Ok([lower, upper, f64::from(found.limit == Some(Limit::Generator))])
}

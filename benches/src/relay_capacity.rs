//! How many streams a relay carries, as `mcptt-loadgen search` finds it.

use mcptt_metrics::{Limit, Search};

use crate::Result;
use crate::network::{Network, ON_XDP, RELAY_ON_XDP};
use crate::process::Process;
use crate::relays::Contender;
use crate::report::{Report, compare};
use crate::rig::{Rig, pinned};

const FIGURES: [&str; 3] = ["passes at", "does not at", "the generator was the limit"];

/// One search.
#[derive(Clone, Copy)]
struct Setup {
    relay: Contender,
    /// The generator has a worker on each of so many cores.
    workers: usize,
    first_try: u32,
}

pub(crate) fn on_sockets(rig: &Rig, _: &mut Report) -> Result<()> {
    let setup = |relay: Contender| Setup { relay, workers: 1, first_try: 1500 };
    let contenders = [("mcptt-relay", setup(Contender::Ours(&[]))), ("rtpengine", setup(Contender::Rtpengine))];
    let title = "Streams on one core with loss under 0.1% and p99 under 5 ms, to within 10%, on loopback";
    compare(title, rig.rounds, FIGURES, &contenders, |&setup| {
        search(rig, &Network::Loopback, setup, "tuning.tick = '200us'")
    })?;
    Ok(())
}

/// rtpengine needs one of the two cores. A relay that forwards in the kernel leaves both to the generator.
pub(crate) fn on_xdp(rig: &Rig, report: &mut Report) -> Result<()> {
    let ours = Contender::Ours(&[RELAY_ON_XDP]);
    let contenders = [
        ("mcptt-relay on XDP, two workers", Setup { relay: ours, workers: 2, first_try: 7000 }),
        ("rtpengine, one worker", Setup { relay: Contender::Rtpengine, workers: 1, first_try: 1200 }),
        ("mcptt-relay on XDP, one worker", Setup { relay: ours, workers: 1, first_try: 3500 }),
    ];
    let title = "Streams with loss under 0.1% and p99 under 5 ms, to within 10%, from a generator on XDP across veth";
    let results = compare(title, rig.rounds, FIGURES, &contenders, |&setup| {
        search(rig, &Network::veth(setup.workers)?, setup, ON_XDP)
    })?;
    report.at_least("our streams on XDP over rtpengine's", &results[0][0].over(&results[1][0]), 6.0);
    Ok(())
}

fn search(rig: &Rig, network: &Network, setup: Setup, keys: &str) -> Result<[f64; 3]> {
    let relay = setup.relay.start(rig, network)?;
    let profile = format!(
        "duration = '2s'\nramp_up = '2s'\nstreams = {}\nworkers = {}\nues.first_address = '{}'\n{keys}\n\
        relay = {{ mode = 'external', control = '{}' }}\nprivate_calls.dscp = 0\n\
        thresholds = {{ rtp_loss = '<0.1%', 'media_latency.p99' = '<5ms' }}",
        setup.first_try,
        setup.workers,
        network.first_ue(),
        relay.control
    );
    let mut command = pinned(&[rig.load_core, rig.target_core][..setup.workers], rig.program("mcptt-loadgen"));
    let folder = rig.add_profile(
        command.args(["search", "--vary=streams", "--precision=10%", "--min=100", "--rest=0"]),
        &profile,
    )?;
    Process::start(&mut command)?.wait()?;
    let found = Search::open(&folder).ok_or("the search did not start")??;
    let (lower, upper) = found.lower.zip(found.upper).ok_or_else(|| format!("there is no bracket:\n{found}"))?;
    Ok([lower, upper, f64::from(found.limit == Some(Limit::Generator))])
}

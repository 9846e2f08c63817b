//! Runs our programs and their peers in turn on the same work, pinned alike, and prints medians, spread and ratios.

mod allocation;
mod false_alarms;
mod fan_out;
mod flood;
mod footprint;
mod machine;
mod network;
mod private_calls;
mod process;
mod relay_bare;
mod relay_capacity;
mod relay_cost;
mod relays;
mod report;
mod retransmission;
mod rig;
mod scaling;
mod sharing;
mod sign_in;
mod sip;
mod spread;
mod xdp;

use std::process::ExitCode;

use clap::Parser;
use report::Report;
use rig::Rig;

type Result<T> = std::result::Result<T, Box<dyn std::error::Error>>;
type Experiment = fn(&Rig, &mut Report) -> Result<()>;

const EXPERIMENTS: &[(&str, Experiment)] = &[
    ("xdp-cost", xdp::cost),
    ("xdp-capacity", relay_capacity::on_xdp),
    ("xdp-fan-out", xdp::fan_out),
    ("xdp-flood", flood::on_xdp),
    ("xdp-sip", sip::on_xdp),
    ("relay-cost", relay_cost::run),
    ("relay-bare", relay_bare::run),
    ("relay-capacity", relay_capacity::on_sockets),
    ("fan-out", fan_out::run),
    ("sip-cost", sip::on_sockets),
    ("sign-in-cost", sign_in::cost),
    ("tls", sign_in::tls),
    ("private-calls", private_calls::run),
    ("retransmission", retransmission::run),
    ("flood", flood::on_sockets),
    ("million", footprint::million),
    ("spread", spread::run),
    ("sharing", sharing::run),
    ("scaling", scaling::run),
    ("registrations", sip::registrations),
    ("drift", footprint::drift),
    ("memory", footprint::memory),
    ("allocation", allocation::run),
];
/// It is no experiment of speed, and runs only when it is named.
const FALSE_ALARMS: &str = "false-alarms";

/// Needs root, two cores, a C compiler, clang, taskset, ethtool, nft, the peers, valgrind, GNU time and perf.
/// Exits with 1 if a target is missed.
#[derive(Parser)]
struct Arguments {
    /// Which to run [default: all but false-alarms]
    #[arg(value_parser = clap::builder::PossibleValuesParser::new(names()))]
    experiments: Vec<String>,
    /// How often each contender runs
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u32).range(1..))]
    rounds: u32,
    #[command(flatten)]
    false_alarms: false_alarms::Arguments,
}

fn names() -> impl Iterator<Item = &'static str> {
    EXPERIMENTS.iter().map(|(name, _)| *name).chain([FALSE_ALARMS])
}

fn main() -> ExitCode {
    match run(&Arguments::parse()) {
        Ok(all_met) => ExitCode::from(u8::from(!all_met)),
        Err(error) => {
            eprintln!("error: {error}");
            ExitCode::from(2)
        }
    }
}

fn run(arguments: &Arguments) -> Result<bool> {
    let is_named = |name: &str| arguments.experiments.iter().any(|wanted| wanted == name);
    let mut experiments = EXPERIMENTS.to_vec();
    if !arguments.experiments.is_empty() {
        experiments.retain(|(name, _)| is_named(name));
    }
    let mut report = Report::default();
    if !experiments.is_empty() {
        let rig = Rig::new(arguments.rounds)?;
        println!("{}", rig.describe());
        for (_, experiment) in experiments {
            experiment(&rig, &mut report)?;
        }
    }
    if is_named(FALSE_ALARMS) {
        false_alarms::run(&arguments.false_alarms)?;
    }
    Ok(report.finish())
}

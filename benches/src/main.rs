//! Runs our programs and their peers in turn on the same work, pinned alike, and prints medians, spread and ratios.

mod allocation;
mod flood;
mod footprint;
mod process;
mod relay_cost;
mod relays;
mod report;
mod rig;
mod sip;

use std::process::ExitCode;

use clap::Parser;
use report::Report;
use rig::Rig;

type Result<T> = std::result::Result<T, Box<dyn std::error::Error>>;
type Experiment = fn(&Rig, &mut Report) -> Result<()>;

const EXPERIMENTS: &[(&str, Experiment)] = &[
    ("relay-cost", relay_cost::run),
    ("flood", flood::run),
    ("sip-cost", sip::cost),
    ("registrations", sip::registrations),
    ("drift", footprint::drift),
    ("memory", footprint::memory),
    ("allocation", allocation::run),
];

/// Needs two cores, a C compiler, taskset and the peers. Exits with 1 if a target is missed.
#[derive(Parser)]
struct Arguments {
    /// Which to run [default: all]
    #[arg(value_parser = clap::builder::PossibleValuesParser::new(EXPERIMENTS.iter().map(|(name, _)| *name)))]
    experiments: Vec<String>,
    /// How often each contender runs
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u32).range(1..))]
    rounds: u32,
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
    let (rig, mut report) = (Rig::new(arguments.rounds)?, Report::default());
    println!("{}", rig.describe());
    for (name, experiment) in EXPERIMENTS {
        if arguments.experiments.is_empty() || arguments.experiments.iter().any(|wanted| wanted == name) {
            experiment(&rig, &mut report)?;
        }
    }
    Ok(report.finish())
}

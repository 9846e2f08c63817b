//! The loads that are run, the faults that are planted in them, and the making of the runs.

use std::path::{Path, PathBuf};
use std::process::Command;

use mcptt_metrics::Stored;

use super::mock_relay::{Behaviour, MockRelay};
use crate::Result;
use crate::process::Process;

/// A round has one run with each fault, so that a slow minute of the machine hits every kind of run.
const ROUNDS: usize = 7;
const EQUAL_RUNS_IN_A_ROUND: usize = 4;

const SHORT_RUN: &str = "
duration = '1s'
interval = '100ms'
voice.loss_timeout = '200ms'
";

/// The delay makes call set-up take a little over 60 ms, so that a threshold can be set just above it.
const CALLS: &str = "
ues.count = 1000
impair.signalling_delay = '30ms'
timers = { t1 = '200ms', t3 = '200ms', t4 = '200ms' }
private_calls = { rate = 300, hold = '400ms', talk = '150ms', pause = '50ms' }
thresholds = { 'call_setup.p50' = '64.5ms' }
";

/// One kind of run.
pub(super) struct Variant {
    folder: &'static str,
    pub(super) title: &'static str,
    /// With a mock relay the load is voice streams. Without, it is private calls through the embedded relay.
    relay: Option<Behaviour>,
    setting: Option<&'static str>,
}

pub(super) struct Fault {
    pub(super) base: &'static Variant,
    pub(super) new: Variant,
    /// The beginning of the name of the figure that must show it. `None` if a threshold must.
    pub(super) figure: Option<&'static str>,
}

const fn calls(folder: &'static str, title: &'static str, setting: &'static str) -> Variant {
    Variant { folder, title, relay: None, setting: Some(setting) }
}

const fn streams(folder: &'static str, title: &'static str, behaviour: Behaviour) -> Variant {
    Variant { folder, title, relay: Some(behaviour), setting: None }
}

const PLAIN_CALLS: Variant = Variant { folder: "calls", title: "private calls", relay: None, setting: None };
const CLEAN: Variant = streams("streams", "streams without loss", Behaviour::Clean);
const BURSTY: Variant = streams("bursty", "streams with 1% loss in bursts", Behaviour::BurstyLoss(0.01));

pub(super) const EQUAL: [Variant; 3] = [PLAIN_CALLS, CLEAN, BURSTY];

pub(super) const FAULTS: [Fault; 10] = [
    Fault {
        base: &PLAIN_CALLS,
        new: calls("slow-setup", "time: call set-up 30% slower", "impair.signalling_delay=39ms"),
        figure: Some("call_setup."),
    },
    Fault {
        base: &PLAIN_CALLS,
        new: calls("slow-voice", "time: voice 1 ms later", "impair.media_delay=1ms"),
        figure: Some("media_latency."),
    },
    Fault {
        base: &CLEAN,
        new: streams("stall", "time: the relay stalls for 120 ms", Behaviour::Stall),
        figure: Some("media_latency."),
    },
    Fault {
        base: &PLAIN_CALLS,
        new: calls("less-voice", "rate: 30% less voice arrives", "impair.media_loss=30%"),
        figure: Some("rtp_received.rate"),
    },
    Fault {
        base: &CLEAN,
        new: streams("outage", "loss: 0% to 30%, in one outage", Behaviour::Outage),
        figure: Some("rtp_loss"),
    },
    Fault {
        base: &CLEAN,
        new: streams("steady-loss", "loss: 0% to a steady 2%", Behaviour::SteadyLoss(0.02)),
        figure: Some("rtp_loss"),
    },
    Fault {
        base: &BURSTY,
        new: streams("more-bursts", "loss: 1% to 10%, in bursts", Behaviour::BurstyLoss(0.1)),
        figure: Some("rtp_loss"),
    },
    Fault {
        base: &PLAIN_CALLS,
        new: calls("failed-calls", "call failure: 0% to 20%", "private_calls.unusable_media=20%"),
        figure: Some("call_failure"),
    },
    Fault {
        base: &PLAIN_CALLS,
        new: calls("duplicates", "fault counter: 1% of voice comes twice", "impair.media_duplication=1%"),
        figure: Some("rtp_duplicates"),
    },
    Fault {
        base: &PLAIN_CALLS,
        new: calls("threshold", "threshold: missed by a change of 8%", "impair.signalling_delay=32.5ms"),
        figure: None,
    },
];

/// Makes the runs that `folder` does not have yet. `generator` is asked for the program only if there are any.
pub(super) fn make_missing_runs(folder: &Path, generator: impl FnOnce() -> Result<PathBuf>) -> Result<()> {
    let mut planned = Vec::new();
    for round in 0..ROUNDS {
        for variant in &EQUAL {
            for turn in 0..EQUAL_RUNS_IN_A_ROUND {
                planned.push((variant, variant.path(folder, round * EQUAL_RUNS_IN_A_ROUND + turn)));
            }
        }
        for fault in &FAULTS {
            planned.push((&fault.new, fault.new.path(folder, round)));
        }
    }
    planned.retain(|(_, path)| !Stored::is_at(path));
    if planned.is_empty() {
        return Ok(());
    }
    let generator = generator()?;
    println!("\nMaking {} runs of one second", planned.len());
    for (variant, path) in planned {
        variant.run(&generator, &path)?;
    }
    Ok(())
}

impl Variant {
    pub(super) fn folder(&self, all_runs: &Path) -> PathBuf {
        all_runs.join(self.folder)
    }

    fn path(&self, all_runs: &Path, number: usize) -> PathBuf {
        self.folder(all_runs).join(format!("{number:03}"))
    }

    fn run(&self, generator: &Path, out: &Path) -> Result<()> {
        // The same names in every run, so that the profiles do not differ.
        let all_runs = out.ancestors().nth(2).ok_or("the run has no folder")?;
        let pairs = all_runs.join("pairs.csv");
        let profile = all_runs.join("load.toml");
        let relay = self.relay.map(|behaviour| MockRelay::start(behaviour, &pairs)).transpose()?;
        let mut command = Command::new(generator);
        command.arg("run").arg(&profile).arg("--out").arg(out);
        if relay.is_some() {
            std::fs::write(&profile, SHORT_RUN)?;
            command.arg("--set").arg(format!("relay.pairs={}", pairs.display()));
        } else {
            std::fs::write(&profile, [SHORT_RUN, CALLS].concat())?;
        }
        if let Some(setting) = self.setting {
            command.args(["--set", setting]);
        }
        let code = Process::start(&mut command)?.wait()?;
        if !Stored::is_at(out) {
            return Err(format!("{command:?} exited with {code:?} and left no result").into());
        }
        Ok(())
    }
}

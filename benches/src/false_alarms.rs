//! How often `compare` finds a regression between real runs of one profile.

use std::path::PathBuf;

use mcptt_metrics::format::{columns, percent};
use mcptt_metrics::{CompareError, Comparison, Rules};

use crate::Result;
use crate::report::{Report, Samples};
use crate::rig::{Rig, built_in, pinned};

const RUNS: usize = 40;

pub(crate) fn run(rig: &Rig, _: &mut Report) -> Result<()> {
    println!("\n{RUNS} runs of mixed, compared in every window of neighbours and in both directions\n");
    let mut command = pinned(&[rig.load_core, rig.target_core], rig.program("mcptt-loadgen"));
    let folder = rig.add_profile(command.args(["run", &format!("--repeat={RUNS}")]), built_in("mixed")?)?;
    crate::process::Process::start(&mut command)?.wait()?;
    let runs: Vec<PathBuf> = (1..=RUNS).map(|number| folder.join(format!("{number:03}"))).collect();
    let reversed: Vec<PathBuf> = runs.iter().rev().cloned().collect();
    let mut rows = vec![["base against new", "false alarms", "noise of media_latency.p50"].map(str::to_owned).to_vec()];
    for (base, new) in [(5, 5), (3, 3), (5, 1), (1, 1)] {
        let (mut alarms, mut noise) = (0, Samples::default());
        for window in runs.windows(base + new).chain(reversed.windows(base + new)) {
            let comparison =
                match Comparison::new(&set(rig, &window[..base])?, &set(rig, &window[base..])?, &Rules::default()) {
                    Err(CompareError::Unusable(_)) => continue,
                    comparison => comparison?,
                };
            alarms += usize::from(comparison.regression);
            let median = comparison.figures.iter().find(|change| change.figure == "media_latency.p50");
            noise.0.push(
                median.and_then(|median| Some(median.noise?[1] / median.base? - 1.0)).ok_or("there was no voice")?,
            );
        }
        let typical = if noise.0.is_empty() { "-".to_owned() } else { percent(noise.median()) };
        rows.push(vec![format!("{base} against {new}"), format!("{alarms} of {}", noise.0.len()), typical]);
    }
    print!("{}", columns(&rows));
    Ok(())
}

fn set(rig: &Rig, runs: &[PathBuf]) -> Result<PathBuf> {
    let folder = rig.fresh_path();
    std::fs::create_dir(&folder)?;
    for (number, run) in runs.iter().enumerate() {
        std::os::unix::fs::symlink(run, folder.join(number.to_string()))?;
    }
    Ok(folder)
}

//! How often `compare` finds a regression between equal real runs, and how often it finds a planted fault.

mod loads;
mod mock_relay;

use std::path::{Path, PathBuf};
use std::thread;

use loads::{EQUAL, FAULTS, Fault, Variant};
use mcptt_metrics::format::columns;
use mcptt_metrics::{Comparison, Judgement, Rules, Stored, Verdict};

use crate::Result;
use crate::rig::Rig;

/// The runs in the base, and in the new side.
const PAIRINGS: [(usize, usize); 5] = [(5, 5), (3, 3), (5, 1), (1, 5), (1, 1)];

#[derive(clap::Args)]
#[group(skip)]
pub(crate) struct Arguments {
    /// Where false-alarms keeps its runs. Those that are there already are judged again, and not run again
    #[arg(long, value_name = "DIR", default_value = "target/false-alarms")]
    runs: PathBuf,
    /// The mcptt-loadgen that makes those runs [default: a release build of this checkout]
    #[arg(long, value_name = "PROGRAM")]
    generator: Option<PathBuf>,
}

/// How many comparisons found what was looked for.
#[derive(Default)]
struct Tally {
    found: usize,
    comparisons: usize,
}

impl Tally {
    fn add(&mut self, is_found: bool) {
        self.found += usize::from(is_found);
        self.comparisons += 1;
    }

    fn cell(&self) -> String {
        format!("{} of {}", self.found, self.comparisons)
    }
}

pub(crate) fn run(arguments: &Arguments) -> Result<()> {
    std::fs::create_dir_all(&arguments.runs)?;
    let folder = arguments.runs.canonicalize()?;
    loads::make_missing_runs(&folder, || match &arguments.generator {
        Some(program) => Ok(program.clone()),
        None => Ok(Rig::new(1)?.program("mcptt-loadgen")),
    })?;
    println!("\nRegressions found, by runs in the base against runs in the new side. The runs are in {folder:?}\n");
    let mut head = vec![String::new()];
    head.extend(PAIRINGS.map(|(base, new)| format!("{base} against {new}")));
    let mut rows = vec![head];
    let folder = &folder;
    // Thousands of comparisons are made, so each row has a thread.
    thread::scope(|scope| -> Result<()> {
        let mut threads = Vec::new();
        for variant in &EQUAL {
            threads.push(scope.spawn(move || row_of_alarms(variant, folder).map_err(|error| error.to_string())));
        }
        for fault in &FAULTS {
            threads.push(scope.spawn(move || row_of_detections(fault, folder).map_err(|error| error.to_string())));
        }
        for thread in threads {
            rows.push(thread.join().map_err(|_| "a comparison panicked")??);
        }
        Ok(())
    })?;
    print!("{}", columns(&rows));
    Ok(())
}

fn row_of_alarms(variant: &Variant, folder: &Path) -> Result<Vec<String>> {
    let runs = valid_runs(&variant.folder(folder))?;
    let mut row = vec![format!("false alarms: {}", variant.title)];
    for pairing in PAIRINGS {
        row.push(false_alarms(&runs, pairing)?.cell());
    }
    Ok(row)
}

fn row_of_detections(fault: &Fault, folder: &Path) -> Result<Vec<String>> {
    let equal = valid_runs(&fault.base.folder(folder))?;
    let faulty = valid_runs(&fault.new.folder(folder))?;
    let mut row = vec![fault.new.title.to_owned()];
    for pairing in PAIRINGS {
        row.push(detections(fault, &equal, &faulty, pairing)?.cell());
    }
    Ok(row)
}

/// In the order in which they were made.
fn valid_runs(folder: &Path) -> Result<Vec<PathBuf>> {
    let mut runs = Vec::new();
    for entry in std::fs::read_dir(folder)? {
        runs.push(entry?.path());
    }
    runs.sort();
    let mut valid = Vec::new();
    for run in runs {
        if Stored::open(&run)?.summary.verdict != Verdict::Invalid {
            valid.push(run);
        }
    }
    Ok(valid)
}

/// Compares every window of neighbours, in both directions.
fn false_alarms(runs: &[PathBuf], (base_runs, new_runs): (usize, usize)) -> Result<Tally> {
    let reversed: Vec<PathBuf> = runs.iter().rev().cloned().collect();
    let mut tally = Tally::default();
    for window in runs.windows(base_runs + new_runs).chain(reversed.windows(base_runs + new_runs)) {
        tally.add(compare(&window[..base_runs], &window[base_runs..])?.regression);
    }
    Ok(tally)
}

/// Compares every window of equal runs with a window of faulty ones, taking those in turn.
fn detections(
    fault: &Fault,
    equal: &[PathBuf],
    faulty: &[PathBuf],
    (base_runs, new_runs): (usize, usize),
) -> Result<Tally> {
    let mut tally = Tally::default();
    for (base, new) in equal.windows(base_runs).zip(faulty.windows(new_runs).cycle()) {
        tally.add(shows(&compare(base, new)?, fault));
    }
    Ok(tally)
}

/// An alarm on some other figure does not count.
fn shows(comparison: &Comparison, fault: &Fault) -> bool {
    let Some(figure) = fault.figure else {
        return comparison.thresholds.iter().any(|threshold| threshold.judgement == Judgement::Regression);
    };
    let mut regressions = comparison.figures.iter().filter(|change| change.judgement == Judgement::Regression);
    regressions.any(|change| change.figure.starts_with(figure))
}

fn compare(base: &[PathBuf], new: &[PathBuf]) -> Result<Comparison> {
    Ok(Comparison::new(set(base)?.path(), set(new)?.path(), &Rules::default())?)
}

fn set(runs: &[PathBuf]) -> Result<tempfile::TempDir> {
    let folder = tempfile::tempdir()?;
    for (number, run) in runs.iter().enumerate() {
        std::os::unix::fs::symlink(run, folder.path().join(number.to_string()))?;
    }
    Ok(folder)
}

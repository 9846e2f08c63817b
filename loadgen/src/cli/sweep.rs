//! `run --sweep`: the same run for each value of some keys, in one table.

use std::fs;

use mcptt_loadgen::Profile;
use mcptt_metrics::{Counter, FolderError, Hist, Summary, format};
use mcptt_settings::printable;
use serde_json::json;

use super::progress::Terminal;
use super::run::{Arguments, announce_folder, choose_folder, exit};
use super::{Exit, Outcome, print, say};

const MAX_RUNS: usize = 1000;

/// A column is shown if some run has something in it.
const COUNTERS: [Counter; 7] = [
    Counter::CallsEstablished,
    Counter::CallsFailed,
    Counter::GroupJoins,
    Counter::GroupPackets,
    Counter::SapSent,
    Counter::Deliveries,
    Counter::RtpLost,
];
const TIMES: [Hist; 6] =
    [Hist::CallSetup, Hist::GroupSetup, Hist::GroupJoin, Hist::Discovery, Hist::FloorAccess, Hist::MediaLatency];

/// One value for each swept key.
type Point<'a> = Vec<(&'a str, &'a str)>;

pub(super) fn sweep(arguments: &Arguments) -> Outcome {
    // Every profile is checked before the first run sends anything.
    let points = points(&arguments.sweep)?;
    let profiles = points.iter().map(|point| profile_at(arguments, point)).collect::<Result<Vec<_>, _>>()?;
    let (folder, _) = choose_folder(arguments.out.as_deref(), &format!("{}-sweep", profiles[0].name()))?;
    if fs::read_dir(&folder).is_ok_and(|mut entries| entries.next().is_some()) {
        return Err(FolderError::InUse(folder).into());
    }
    let (mut terminal, mut runs, mut worst) = (Terminal::new()?, Vec::new(), Exit::Pass);
    for (number, (point, profile)) in (1..).zip(points.iter().zip(&profiles)) {
        let values: Vec<String> = point.iter().map(|(key, value)| format!("{key}={value}")).collect();
        say(&format!("run {number} of {}: {}", points.len(), printable(&values.join(" "))));
        let result = mcptt_loadgen::run(profile, &folder.join(format!("{number:03}")), &mut terminal);
        terminal.finish();
        match result {
            Ok(summary) => {
                worst = worst.max(exit(summary.verdict, &terminal));
                runs.push(summary);
            }
            Err(error) if runs.is_empty() => return Err(error.into()),
            Err(error) => {
                say(&format!("error: {error}"));
                worst = if terminal.was_interrupted() { Exit::Interrupted } else { Exit::BadInput };
            }
        }
        if matches!(worst, Exit::Interrupted | Exit::BadInput) {
            break;
        }
    }
    let (document, path) = (format!("{:#}\n", document(&points, &runs)), folder.join("sweep.json"));
    print(&if arguments.profile.json { document.clone() } else { table(&points, &runs) });
    if let Err(error) = fs::write(&path, document) {
        say(&format!("error: {}", FolderError::Write(path, error)));
        return Ok(Exit::BadInput);
    }
    announce_folder(&folder, arguments.profile.json);
    Ok(worst)
}

/// The last key changes fastest.
fn points(sweeps: &[String]) -> Result<Vec<Point<'_>>, String> {
    let mut points = vec![Point::new()];
    for sweep in sweeps {
        let (key, values) =
            sweep.split_once('=').ok_or_else(|| format!("--sweep {}: expected KEY=A,B,C", printable(sweep)))?;
        // A comma inside brackets belongs to a value, as in uniform(1s, 3s).
        let mut depth = 0;
        let values = values.split(|letter: char| {
            depth += i32::from(letter == '(') - i32::from(letter == ')');
            letter == ',' && depth == 0
        });
        let values: Vec<&str> = values.map(str::trim).collect();
        if points.len() * values.len() > MAX_RUNS || points[0].iter().any(|(known, _)| *known == key) {
            return Err(format!(
                "--sweep {}: a key is swept once, and a sweep has at most {MAX_RUNS} runs",
                printable(sweep)
            ));
        }
        points = points
            .iter()
            .flat_map(|point| values.iter().map(move |&value| [point, &[(key, value)][..]].concat()))
            .collect();
    }
    Ok(points)
}

fn profile_at(arguments: &Arguments, point: &Point<'_>) -> Result<Profile, mcptt_settings::Error> {
    let mut settings = arguments.profile.settings()?;
    point.iter().for_each(|(key, value)| settings.set(key, value, &format!("--sweep {key}={value}")));
    Profile::read(settings)
}

fn document(points: &[Point<'_>], runs: &[Summary]) -> serde_json::Value {
    let run = |(number, (point, summary)): (u32, (&Point<'_>, &Summary))| {
        let values: serde_json::Map<_, _> = point.iter().map(|&(key, value)| (key.to_owned(), value.into())).collect();
        json!({ "values": values, "folder": format!("{number:03}"), "summary": summary })
    };
    let done: Vec<_> = (1..).zip(points.iter().zip(runs)).map(run).collect();
    json!({ "format_version": mcptt_metrics::FORMAT_VERSION, "planned_runs": points.len(), "runs": done })
}

fn table(points: &[Point<'_>], runs: &[Summary]) -> String {
    let mut rows: Vec<Vec<String>> = vec![points[0].iter().map(|(key, _)| printable(key)).collect()];
    rows.extend(points.iter().take(runs.len()).map(|point| point.iter().map(|(_, value)| printable(value)).collect()));
    let mut add = |title: String, cell: &dyn Fn(&Summary) -> Option<String>| {
        if runs.iter().any(|run| cell(run).is_some_and(|cell| cell != "0")) {
            let cells = [title].into_iter().chain(runs.iter().map(|run| cell(run).unwrap_or("-".to_owned())));
            rows.iter_mut().zip(cells).for_each(|(row, cell)| row.push(cell));
        }
    };
    add("verdict".to_owned(), &|run| Some(format!("{:?}", run.verdict).to_lowercase()));
    COUNTERS
        .into_iter()
        .for_each(|counter| add(counter.name().to_owned(), &|run| Some(format::count(run.counter(counter)))));
    TIMES
        .into_iter()
        .for_each(|hist| add(format!("{}.p95", hist.name()), &|run| run.histogram(hist).p95_us.map(format::micros)));
    add("recovery".to_owned(), &|run| Some(format::micros(run.storm.as_ref()?.recovery_s? * 1e6)));
    let reasons = (1..).zip(runs).flat_map(|(number, run)| {
        run.reasons.iter().map(move |reason| format!("run {number}: {}\n", printable(reason)))
    });
    format::columns(&rows) + &reasons.collect::<String>()
}

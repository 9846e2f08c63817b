//! `run --sweep` and `run --repeat`: several runs into one folder, and one table.

use mcptt_loadgen::Profile;
use mcptt_metrics::Series;
use mcptt_settings::{Effects, printable};

use super::folders::{Destination, announce};
use super::hosts::Hosts;
use super::run::{Arguments, exit};
use super::watch::Watcher;
use super::{Exit, Outcome, print, say};

pub(super) const MAX_RUNS: u16 = 999;

/// One value for each swept key.
type Point<'a> = Vec<(&'a str, &'a str)>;

pub(super) fn run(arguments: &Arguments, hosts: &mut Hosts) -> Outcome {
    // Every profile is checked before the first run sends anything.
    let points = match arguments.repeat {
        Some(runs) => vec![Point::new(); runs.into()],
        None => points(&arguments.sweep)?,
    };
    let profiles = points.iter().map(|point| profile_at(arguments, point)).collect::<Result<Vec<_>, _>>()?;
    Effects::refuse_flags(&profiles.iter().map(Profile::effects).collect::<Vec<_>>())?;
    let name = format!("{}-{}", profiles[0].name(), if arguments.repeat.is_some() { "set" } else { "sweep" });
    let mut watcher = Watcher::new(&arguments.watch, true)?;
    let folder = Destination::empty(arguments.out.as_deref(), &name)?;
    let (mut series, mut worst) = (Series::new(points.len()), Exit::Pass);
    for (number, (point, profile)) in (1..).zip(points.iter().zip(&profiles)) {
        let values: String = point.iter().map(|(key, value)| format!(" {key}={value}")).collect();
        say(&format!("run {number} of {}{}", points.len(), printable(&values.replacen(' ', ": ", 1))));
        let path = folder.path.join(series.next_folder());
        let result = hosts.run(profile, &path, &mut watcher);
        let saved = result.and_then(|summary| {
            worst = worst.max(exit(summary.verdict, &watcher));
            series.add(point, summary);
            Ok(series.save(&folder.path)?)
        });
        match saved {
            Ok(()) => {}
            Err(error) if series.runs.is_empty() => return Err(error.into()),
            Err(error) => {
                say(&format!("error: {error}"));
                worst = if watcher.was_interrupted() { Exit::Interrupted } else { Exit::BadInput };
            }
        }
        if matches!(worst, Exit::Interrupted | Exit::BadInput) {
            break;
        }
    }
    print(&if arguments.profile.json { series.to_json() } else { series.to_string() });
    announce(&folder.path, arguments.profile.json);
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
        if points.len() * values.len() > MAX_RUNS.into() || points[0].iter().any(|(known, _)| *known == key) {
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

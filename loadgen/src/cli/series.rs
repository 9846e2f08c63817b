//! `run --sweep` and `run --repeat`.

use mcptt_loadgen::Profile;
use mcptt_settings::secrets::is_password;
use mcptt_settings::{Effects, printable};

use super::folders::{Destination, announce};
use super::watch::{self, Watcher};
use super::{Exit, Outcome, ProfileArguments, print, say};
use crate::campaign::series::{self, MAX_RUNS, Point};
use crate::campaign::{Follower, Hosts};

/// The arguments of `run` that a series takes.
pub(super) struct Arguments<'a> {
    pub(super) profile: &'a ProfileArguments,
    pub(super) sweep: &'a [String],
    pub(super) repeat: Option<u16>,
    pub(super) out: Option<&'a std::path::Path>,
    pub(super) watch: &'a watch::Arguments,
}

pub(super) fn run(arguments: &Arguments<'_>, hosts: &mut Hosts) -> Outcome {
    let (points, kind) = match arguments.repeat {
        Some(runs) => (vec![Point::new(); runs.into()], "set"),
        None => (points(arguments.sweep)?, "sweep"),
    };
    // Every profile is checked before the first run sends anything.
    let mut runs = Vec::new();
    for point in points {
        let profile = profile_at(arguments.profile, &point)?;
        runs.push((point, profile));
    }
    let effects: Vec<&Effects> = runs.iter().map(|(_, profile)| profile.effects()).collect();
    Effects::refuse_flags(&effects)?;
    let mut watcher = Watcher::new(arguments.watch, true)?;
    let (_, first) = &runs[0];
    let folder = Destination::empty(arguments.out, &format!("{}-{kind}", first.name()))?;

    let mut worst = Exit::Pass;
    let (series, ending) =
        series::run(&runs, &folder.path, hosts, &mut watcher, |summary| worst = worst.max(summary.verdict.into()));
    if let Err(error) = ending {
        if series.runs.is_empty() {
            return Err(error.into());
        }
        say(&format!("error: {error}"));
        worst = Exit::BadInput;
    }
    print(&if arguments.profile.json { series.to_json() } else { series.to_string() });
    announce(&folder.path, arguments.profile.json);
    Ok(if watcher.was_interrupted() { Exit::Interrupted } else { worst })
}

/// Every combination of the swept values. The last key changes fastest.
fn points(sweeps: &[String]) -> Result<Vec<Point<'_>>, String> {
    let mut points = vec![Point::new()];
    for sweep in sweeps {
        let Some((key, values)) = sweep.split_once('=') else {
            return Err(format!("--sweep {}: expected KEY=A,B,C", printable(sweep)));
        };
        if is_password(key) {
            return Err("--sweep takes no password, because the table would show it".to_owned());
        }
        let values = split_values(values);
        let is_repeated = points[0].iter().any(|(known, _)| *known == key);
        if is_repeated || points.len() * values.len() > MAX_RUNS.into() {
            let sweep = printable(sweep);
            return Err(format!("--sweep {sweep}: a key is swept once, and a sweep has at most {MAX_RUNS} runs"));
        }
        for point in std::mem::take(&mut points) {
            for &value in &values {
                let mut longer = point.clone();
                longer.push((key, value));
                points.push(longer);
            }
        }
    }
    Ok(points)
}

/// A comma inside brackets belongs to a value, as in `uniform(1s, 3s)`.
fn split_values(text: &str) -> Vec<&str> {
    let mut depth = 0;
    let is_separator = |letter: char| {
        match letter {
            '(' => depth += 1,
            ')' => depth -= 1,
            _ => {}
        }
        letter == ',' && depth == 0
    };
    text.split(is_separator).map(str::trim).collect()
}

fn profile_at(arguments: &ProfileArguments, point: &Point<'_>) -> Result<Profile, mcptt_settings::Error> {
    let mut settings = arguments.settings()?;
    for (key, value) in point {
        settings.set(key, value, &format!("--sweep {key}={value}"));
    }
    Profile::read(settings)
}

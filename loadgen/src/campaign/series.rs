//! A sweep or a set: several runs into one folder, and one table.

use std::path::Path;

use mcptt_loadgen::{Error, Profile};
use mcptt_metrics::{Series, Summary};
use mcptt_settings::printable;

use super::follower::Follower;
use super::hosts::Hosts;

pub(crate) const MAX_RUNS: u16 = 999;

/// One value for each swept key.
pub(crate) type Point<'a> = Vec<(&'a str, &'a str)>;

/// Makes the runs, and saves the table after each. It stops at an error or an interruption, and returns what it has.
///
/// `on_result` sees each run's summary.
pub(crate) fn run(
    runs: &[(Point<'_>, Profile)],
    folder: &Path,
    hosts: &mut Hosts,
    follower: &mut impl Follower,
    mut on_result: impl FnMut(&Summary),
) -> (Series, Result<(), Error>) {
    let mut series = Series::new(runs.len());
    for (number, (point, profile)) in (1..).zip(runs) {
        follower.tell(&heading(number, runs.len(), point));
        let summary = match hosts.run(profile, &folder.join(series.next_folder()), follower) {
            Ok(summary) => summary,
            Err(error) => return (series, Err(error)),
        };
        on_result(&summary);
        series.add(point, summary);
        if let Err(error) = series.save(folder) {
            return (series, Err(error.into()));
        }
        if follower.was_interrupted() {
            break;
        }
    }
    (series, Ok(()))
}

fn heading(number: usize, count: usize, point: &Point<'_>) -> String {
    if point.is_empty() {
        return format!("run {number} of {count}");
    }
    let values: Vec<String> = point.iter().map(|(key, value)| format!("{key}={value}")).collect();
    format!("run {number} of {count}: {}", printable(&values.join(" ")))
}

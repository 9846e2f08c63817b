//! Merges result folders, once it has checked that they are the shards of one run.

use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use mcptt_settings::printable;

use super::Merger;
use crate::compare::setup::differences;
use crate::{Criteria, Difference, FolderError, ReadError, ResultFolder, Shard, Stored, Summary, format};

/// Keys that describe a host and not the load.
const OF_HOST: [&str; 8] =
    ["workers", "backend", "tuning.", "pcap.", "relay.workers", "relay.pid", "groups.interface", "ues.first_address"];
/// Starts may be this far apart, or this share of the duration if that is more.
const START_SKEW: (f64, f64) = (0.25, 0.01);

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum MergeError {
    #[error(transparent)]
    Read(#[from] ReadError),
    #[error(transparent)]
    Folder(#[from] FolderError),
}

/// Each path is a shard's folder, or holds some. A missing, repeated or mismatched shard makes the result invalid, and
/// the last two kinds are left out of it.
pub fn merge(paths: &[PathBuf], out: &Path) -> Result<Summary, MergeError> {
    let mut given = Vec::new();
    for path in paths {
        given.extend(Stored::open_set(path)?);
    }
    let first = given.iter().find(|stored| stored.summary.run.shard.is_some());
    let first = first.ok_or_else(|| {
        ReadError::new(paths.first().map_or(out, PathBuf::as_path), "it is not the result of a run with --shard")
    })?;
    let (shards, mut faults) = choose(first, &given)?;
    let (started, skew) = starts(&shards)?;
    let (mut folder, mut merger) = (ResultFolder::create(out, &first.profile)?, Merger::new(shards.len()));
    if let Err(error) = add_intervals(&shards, started, &mut merger, &mut folder) {
        folder.discard();
        return Err(error);
    }
    let mut settings = first.settings()?;
    let (is_embedded, measured) = (settings.values().get("relay.mode") == Some(&"embedded"), first.summary.measured_s);
    let apart = (skew.as_secs_f64() > START_SKEW.0.max(START_SKEW.1 * measured)).then(|| {
        format!(
            "the shards started up to {} apart, so the rates are sums that no moment had; use --start-at",
            format::micros(skew.as_secs_f64() * 1e6)
        )
    });
    // With a relay of its own in each shard, or with nothing outside at all, no target has had less than its load.
    let has_common_target = !is_embedded && names_a_target(&settings)
        || settings.values().get("sap_flood.target").is_some_and(|&target| target != "ues");
    faults.extend(apart.clone().filter(|_| has_common_target));
    let summaries: Vec<&Summary> = shards.iter().map(|shard| &shard.summary).collect();
    let mut summary = merger.summary(&summaries, &Criteria::read(&mut settings), faults);
    summary.run.notes.extend(apart.filter(|_| !has_common_target));
    folder.finish(&summary)?;
    Ok(summary)
}

fn names_a_target(settings: &mcptt_settings::Settings) -> bool {
    let values = settings.values();
    let is_set = |key: &str, inner: &str| values.get(key).is_some_and(|&value| value != inner);
    is_set("relay.mode", "none") || is_set("sip.server", "none") || is_set("private_calls.callees", "ues")
}

/// The shards of the same run as `first`, in their order, and what is wrong with the others.
fn choose<'a>(first: &Stored, given: &'a [Stored]) -> Result<(Vec<&'a Stored>, Vec<String>), ReadError> {
    let count = first.summary.run.shard.map_or(1, |shard| shard.count).min(Shard::MOST);
    let (mut slots, mut faults): (Vec<Option<&Stored>>, _) = (vec![None; count as usize], Vec::new());
    let name = |stored: &Stored| printable(&stored.path.to_string_lossy());
    for stored in given {
        let mismatch = differences(first, stored)?.into_iter().find(matters).map(|difference| difference.cells());
        let fault = match (stored.summary.run.shard, mismatch) {
            (None, _) => "is not a shard".to_owned(),
            (Some(shard), _) if shard.count != count || shard.index >= count => {
                format!("is shard {shard}, which does not match the {count} shards of {}", name(first))
            }
            (Some(shard), Some(cells)) => {
                format!(
                    "is shard {shard}, but does not match {}: {} is {} here, and {} there",
                    name(first),
                    cells[0],
                    cells[2],
                    cells[1]
                )
            }
            (Some(shard), None) => match slots[shard.index as usize] {
                Some(earlier) => format!("repeats shard {shard}, which {} already is", name(earlier)),
                None => {
                    slots[shard.index as usize] = Some(stored);
                    continue;
                }
            },
        };
        faults.push(format!("{} {fault}; it was left out", name(stored)));
    }
    let missing = (0..count).filter(|&index| slots[index as usize].is_none());
    faults.extend(missing.map(|index| format!("shard {index}/{count} is missing")));
    Ok((slots.into_iter().flatten().collect(), faults))
}

/// Each host has the profile's files in a place of its own, so only their names must agree.
fn matters(difference: &Difference) -> bool {
    let file = |value: &Option<String>| {
        value.as_deref().map(Path::new).filter(|path| path.is_absolute())?.file_name().map(ToOwned::to_owned)
    };
    let is_same_file = file(&difference.base).is_some() && file(&difference.base) == file(&difference.new);
    let is_of_load = |key: &str| key != "shard" && !OF_HOST.iter().any(|own| key.starts_with(own)) && !is_same_file;
    difference.of == "version" || difference.of.strip_prefix("profile.").is_some_and(is_of_load)
}

/// The earliest, and how much later the latest is.
fn starts(shards: &[&Stored]) -> Result<(SystemTime, Duration), ReadError> {
    let start = |shard: &&Stored| {
        humantime::parse_rfc3339(&shard.summary.run.started_at)
            .map_err(|error| ReadError::new(&shard.path, format!("started_at: {error}")))
    };
    let starts = shards.iter().map(start).collect::<Result<Vec<_>, _>>()?;
    let (earliest, latest) = (starts.iter().min().copied().unwrap_or(SystemTime::UNIX_EPOCH), starts.iter().max());
    Ok((earliest, latest.and_then(|latest| latest.duration_since(earliest).ok()).unwrap_or_default()))
}

fn add_intervals(
    shards: &[&Stored],
    started: SystemTime,
    merger: &mut Merger,
    folder: &mut ResultFolder,
) -> Result<(), MergeError> {
    folder.begin(started, &crate::Run::default())?;
    let mut readers = shards.iter().map(|shard| shard.intervals()).collect::<Result<Vec<_>, _>>()?;
    while let Some(shard) = merger.laggard() {
        match readers[shard].next().transpose()? {
            Some((interval, recorder)) => merger.add(shard, interval, recorder),
            None => merger.close(shard),
        }
        while let Some((interval, recorder)) = merger.pop() {
            folder.append(interval, &recorder)?;
        }
    }
    Ok(())
}

//! Merges result folders, once it has checked that they are the shards of one run.

use std::ffi::OsStr;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use mcptt_settings::printable;

use super::Merger;
use crate::compare::setup::differences;
use crate::{Criteria, Difference, FolderError, ReadError, ResultFolder, Shard, Stored, Summary, format};

/// Keys that describe a host and not the load.
const OF_HOST: [&str; 9] = [
    "workers",
    "backend",
    "tuning.",
    "pcap.",
    "relay.workers",
    "relay.pid",
    "groups.interface",
    "ues.first_address",
    "ues.interface",
];
/// The shards' starts may always be this many seconds apart.
const SKEW_ALLOWED_S: f64 = 0.25;
/// Or this share of the duration, if that is more.
const SKEW_ALLOWED_SHARE: f64 = 0.01;

/// Why shards could not be merged.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum MergeError {
    /// A shard's result could not be read.
    #[error(transparent)]
    Read(#[from] ReadError),
    /// The merged result could not be written.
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
    let mut faults = Vec::new();
    let shards = choose(first, &given, &mut faults)?;
    let starts = Starts::of(&shards)?;
    let mut folder = ResultFolder::create(out, &first.profile)?;
    let mut merger = Merger::new(shards.len());
    if let Err(error) = add_intervals(&shards, starts.earliest, &mut merger, &mut folder) {
        folder.discard();
        return Err(error);
    }
    let mut settings = first.settings()?;
    let mut notes = Vec::new();
    if let Some(complaint) = starts.complaint(first.summary.measured_s) {
        if has_common_target(&settings) {
            faults.push(complaint);
        } else {
            notes.push(complaint);
        }
    }
    let summaries: Vec<&Summary> = shards.iter().map(|shard| &shard.summary).collect();
    let mut summary = merger.summary(&summaries, &Criteria::read(&mut settings), faults);
    summary.run.notes.extend(notes);
    folder.finish(&summary)?;
    Ok(summary)
}

/// With a relay of its own in each shard, or with nothing outside at all, no target has had less than its load.
fn has_common_target(settings: &mcptt_settings::Settings) -> bool {
    let values = settings.values();
    let is_set = |key: &str, inner: &str| values.get(key).is_some_and(|&value| value != inner);
    if is_set("sap_flood.target", "ues") {
        return true;
    }
    if values.get("relay.mode") == Some(&"embedded") {
        return false;
    }
    is_set("relay.mode", "none") || is_set("sip.server", "none") || is_set("private_calls.callees", "ues")
}

/// The shards of the same run as `first`, in their order. What is wrong with the others is added to `faults`.
fn choose<'a>(first: &Stored, given: &'a [Stored], faults: &mut Vec<String>) -> Result<Vec<&'a Stored>, ReadError> {
    let count = first.summary.run.shard.map_or(1, |shard| shard.count).min(Shard::MOST);
    let mut slots: Vec<Option<&Stored>> = vec![None; count as usize];
    for stored in given {
        let differences = differences(first, stored)?;
        match slot_of(stored, first, &differences, &slots) {
            Ok(index) => slots[index] = Some(stored),
            Err(fault) => faults.push(format!("{} {fault}; it was left out", name(stored))),
        }
    }
    for (index, slot) in slots.iter().enumerate() {
        if slot.is_none() {
            faults.push(format!("shard {index}/{count} is missing"));
        }
    }
    Ok(slots.into_iter().flatten().collect())
}

/// The free slot that `stored` belongs in, or else what is wrong with it.
fn slot_of(
    stored: &Stored,
    first: &Stored,
    differences: &[Difference],
    slots: &[Option<&Stored>],
) -> Result<usize, String> {
    let Some(shard) = stored.summary.run.shard else { return Err("is not a shard".to_owned()) };
    let count = slots.len();
    let index = shard.index as usize;
    if shard.count as usize != count || index >= count {
        return Err(format!("is shard {shard}, which does not match the {count} shards of {}", name(first)));
    }
    if let Some(difference) = differences.iter().find(|difference| matters(difference)) {
        let [what, there, here] = difference.cells();
        let first = name(first);
        return Err(format!("is shard {shard}, but does not match {first}: {what} is {here} here, and {there} there"));
    }
    if let Some(earlier) = slots[index] {
        return Err(format!("repeats shard {shard}, which {} already is", name(earlier)));
    }
    Ok(index)
}

fn name(stored: &Stored) -> String {
    printable(&stored.path.to_string_lossy())
}

/// Whether shards that differ so cannot be of one run.
fn matters(difference: &Difference) -> bool {
    let Some(key) = difference.of.strip_prefix("profile.") else { return difference.of == "version" };
    if key == "shard" || OF_HOST.iter().any(|own| key.starts_with(own)) {
        return false;
    }
    // Each host has the profile's files in a place of its own, so only their names must agree.
    let file = file_name(difference.base.as_deref());
    let is_same_file = file.is_some() && file == file_name(difference.new.as_deref());
    !is_same_file
}

/// `None` unless the value is a whole path.
fn file_name(value: Option<&str>) -> Option<&OsStr> {
    let path = Path::new(value?);
    if path.is_absolute() { path.file_name() } else { None }
}

/// When the shards began.
struct Starts {
    earliest: SystemTime,
    /// How much later the latest began.
    skew: Duration,
}

impl Starts {
    fn of(shards: &[&Stored]) -> Result<Self, ReadError> {
        let mut starts = Vec::new();
        for shard in shards {
            let start = humantime::parse_rfc3339(&shard.summary.run.started_at)
                .map_err(|error| ReadError::new(&shard.path, format!("started_at: {error}")))?;
            starts.push(start);
        }
        let earliest = starts.iter().min().copied().unwrap_or(SystemTime::UNIX_EPOCH);
        let latest = starts.iter().max().copied().unwrap_or(earliest);
        Ok(Self { earliest, skew: latest.duration_since(earliest).unwrap_or_default() })
    }

    /// `None` if they are close enough for a run of this length.
    fn complaint(&self, measured_s: f64) -> Option<String> {
        let skew_s = self.skew.as_secs_f64();
        if skew_s <= SKEW_ALLOWED_S.max(SKEW_ALLOWED_SHARE * measured_s) {
            return None;
        }
        let skew = format::micros(skew_s * 1e6);
        Some(format!(
            "the shards started up to {skew} apart, so for part of the run only some of them made load, and the merged \
            rates are too high for that part; give them all the same --start-at"
        ))
    }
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

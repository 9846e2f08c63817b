//! Reads a result folder back, also one whose run was killed.

mod intervals;

use std::path::{Path, PathBuf};
use std::{fs, io};

pub(crate) use intervals::{Entries, Entry, Rows};
use mcptt_settings::{Settings, printable};
use serde::de::DeserializeOwned;

use crate::folder::{INTERVALS, PROFILE, STARTED, SUMMARY};
use crate::{Criteria, FORMAT_VERSION, Interval, Recorder, Run, Summary, Totals, Verdict, format};

/// Far above the summary of a run with thousands of outside UEs.
const MAX_DOCUMENT_BYTES: u64 = 256 << 20;

/// Why a stored result could not be read. The message names the file and the cause.
#[derive(Debug, thiserror::Error)]
#[error("{}: {}", printable(&.path.to_string_lossy()), printable(.cause))]
pub struct ReadError {
    path: PathBuf,
    cause: String,
}

impl ReadError {
    pub(crate) fn new(path: &Path, cause: impl ToString) -> Self {
        Self { path: path.to_owned(), cause: cause.to_string() }
    }

    pub(crate) fn unreadable(path: &Path, error: &io::Error) -> Self {
        Self::new(path, format!("cannot read it: {error}"))
    }
}

/// One run's folder.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Stored {
    /// Where the folder is.
    pub path: PathBuf,
    /// The run's result. For a run that was killed, it is made of the intervals on disk, and is invalid and partial.
    pub summary: Summary,
    /// The resolved profile, as TOML.
    pub profile: String,
}

impl Stored {
    /// Whether `path` is the folder of a run, finished or not.
    pub fn is_at(path: &Path) -> bool {
        path.join(SUMMARY).is_file() || path.join(STARTED).is_file()
    }

    /// Reads the summary and the profile of the run at `path`.
    pub fn open(path: &Path) -> Result<Self, ReadError> {
        if !Self::is_at(path) {
            fs::read_dir(path).map_err(|error| ReadError::unreadable(path, &error))?;
            return Err(ReadError::new(path, format!("it is not a result folder, as it has no {SUMMARY}")));
        }
        let profile = read_text(&path.join(PROFILE))?;
        let file = path.join(SUMMARY);
        let summary = if file.is_file() { read_document(&file)? } else { salvage(path, &profile)? };
        Ok(Self { path: path.to_owned(), summary, profile })
    }

    /// The run at `path`, or else those in its subfolders, by name. A summary stands for its folder.
    pub(crate) fn open_set(path: &Path) -> Result<Vec<Self>, ReadError> {
        let path = folder_of_summary(path).unwrap_or(path);
        if path.is_file() {
            return Err(ReadError::new(path, "it is a file; name a result folder, which also has the histograms"));
        }
        let mut runs = Vec::new();
        if !Self::is_at(path) {
            for folder in subfolders(path)? {
                if Self::is_at(&folder) {
                    runs.push(Self::open(&folder)?);
                }
            }
        }
        if runs.is_empty() {
            runs.push(Self::open(path)?);
        }
        Ok(runs)
    }

    /// Gives each interval in turn, with what was measured in it. Those of the ramp-up have no histograms.
    pub fn intervals(
        &self,
    ) -> Result<impl Iterator<Item = Result<(Interval, Recorder), ReadError>> + use<>, ReadError> {
        intervals::with_histograms(&self.path)
    }

    pub(crate) fn is_usable(&self) -> bool {
        self.summary.verdict != Verdict::Invalid && !self.summary.run.partial
    }

    pub(crate) fn settings(&self) -> Result<Settings, ReadError> {
        settings(&self.path, &self.profile)
    }
}

/// `None` unless `path` is a `summary.json`.
fn folder_of_summary(path: &Path) -> Option<&Path> {
    if !path.ends_with(SUMMARY) || !path.is_file() {
        return None;
    }
    let parent = path.parent()?;
    Some(if parent == Path::new("") { Path::new(".") } else { parent })
}

pub(crate) fn subfolders(path: &Path) -> Result<Vec<PathBuf>, ReadError> {
    let unreadable = |error: io::Error| ReadError::unreadable(path, &error);
    let mut folders = Vec::new();
    for entry in fs::read_dir(path).map_err(unreadable)? {
        let child = entry.map_err(unreadable)?.path();
        if child.is_dir() {
            folders.push(child);
        }
    }
    folders.sort();
    Ok(folders)
}

fn read_text(path: &Path) -> Result<String, ReadError> {
    mcptt_settings::read_text(path, MAX_DOCUMENT_BYTES >> 20).map_err(|cause| ReadError::new(path, cause))
}

/// Reads one of our JSON files, unless a later release has changed its meaning.
pub(crate) fn read_document<T: DeserializeOwned>(path: &Path) -> Result<T, ReadError> {
    #[derive(serde::Deserialize)]
    struct Versioned {
        format_version: Option<u32>,
    }
    let text = read_text(path)?;
    let damaged = |error: serde_json::Error| {
        ReadError::new(path, format!("it is damaged, or mcptt-bench did not write it: {error}"))
    };
    let versioned: Versioned = serde_json::from_str(&text).map_err(damaged)?;
    if let Some(version) = versioned.format_version
        && version > FORMAT_VERSION
    {
        let cause = format!("it has format version {version}, and this release reads up to {FORMAT_VERSION}; upgrade");
        return Err(ReadError::new(path, cause));
    }
    serde_json::from_str(&text).map_err(damaged)
}

fn settings(folder: &Path, profile: &str) -> Result<Settings, ReadError> {
    Settings::parse(PROFILE, profile).map_err(|error| ReadError::new(folder, error))
}

fn salvage(folder: &Path, profile: &str) -> Result<Summary, ReadError> {
    let mut run: Run = read_document(&folder.join(STARTED))?;
    let mut totals = Totals::default();
    let mut end = 0;
    for next in intervals::with_histograms(folder)? {
        let (interval, recorder) = next?;
        totals.add(interval, &recorder);
        end = interval.end;
    }
    run.partial = true;
    let cause = format!(
        "the run has no summary, so it was killed or is still going; {INTERVALS} has its first {}",
        format::nanos(end)
    );
    let mut summary = Summary::new(run, &totals, &Criteria::read(&mut settings(folder, profile)?), vec![cause]);
    // Calls were in flight, so the sums are not expected to balance.
    summary.reasons.truncate(1);
    summary.peak_memory_bytes = None;
    Ok(summary)
}

//! Where results go.

use std::path::{Path, PathBuf};
use std::time::SystemTime;
use std::{fs, io};

use mcptt_metrics::FolderError;
use mcptt_settings::printable;

use super::{print, say};

/// A result's folder. One that we made is taken away again if nothing was put in it.
pub(super) struct Destination {
    pub(super) path: PathBuf,
    is_ours: bool,
}

impl Destination {
    /// `out`, or else a new folder under `results`. Those of the same second get a number after the time.
    pub(super) fn new(out: Option<&Path>, name: &str) -> Result<Self, FolderError> {
        if let Some(path) = out {
            return Ok(Self { path: path.to_owned(), is_ours: !path.exists() });
        }
        let parent = Path::new("results");
        let time = humantime::format_rfc3339_seconds(SystemTime::now()).to_string().replace(['-', ':'], "");
        fs::create_dir_all(parent).map_err(|error| FolderError::Write(parent.to_owned(), error))?;
        let mut number = 1;
        loop {
            let path =
                parent.join(if number > 1 { format!("{name}-{time}-{number}") } else { format!("{name}-{time}") });
            match fs::create_dir(&path) {
                Ok(()) => return Ok(Self { path, is_ours: true }),
                Err(error) if error.kind() == io::ErrorKind::AlreadyExists => number += 1,
                Err(error) => return Err(FolderError::Write(path, error)),
            }
        }
    }

    /// For a folder of several runs, which no single run would find in use.
    pub(super) fn empty(out: Option<&Path>, name: &str) -> Result<Self, FolderError> {
        let folder = Self::new(out, name)?;
        let has_entries = fs::read_dir(&folder.path).is_ok_and(|mut entries| entries.next().is_some());
        if has_entries {
            return Err(FolderError::InUse(folder.path.clone()));
        }
        Ok(folder)
    }
}

impl Drop for Destination {
    fn drop(&mut self) {
        if self.is_ours {
            _ = fs::remove_dir(&self.path);
        }
    }
}

pub(super) fn announce(path: &Path, json: bool) {
    let saved = format!("result: {}", printable(&path.to_string_lossy()));
    if json { say(&saved) } else { print(&(saved + "\n")) }
}

//! The notes and warnings of results that are made of several runs.

use crate::{Run, Steal, format};

/// A run, and how a reader would call it, as in "trial 007".
pub type LabelledRun<'a> = (String, &'a Run);

/// The notes that all the runs have, and then each one's own under its label.
pub fn combined_notes(runs: &[LabelledRun<'_>]) -> Vec<String> {
    let Some((_, first)) = runs.first() else { return Vec::new() };
    let is_common = |note: &String| runs.iter().all(|(_, run)| run.notes.contains(note));
    let mut notes: Vec<String> = first.notes.iter().filter(|note| is_common(note)).cloned().collect();
    for (label, run) in runs {
        for note in run.notes.iter().filter(|note| !is_common(note)) {
            notes.push(format!("{label}: {note}"));
        }
    }
    notes
}

/// One note for all the runs from which a hypervisor took CPU time. `None` if it took it from none.
pub(crate) fn steal_note(runs: &[&Run]) -> Option<String> {
    let mut shares = Vec::new();
    for run in runs {
        let of_hosts = run.notes.iter().filter_map(|note| Steal::share_in(note));
        shares.extend(of_hosts.reduce(f64::max));
    }
    let most = shares.iter().copied().reduce(f64::max)?;
    if runs.len() == 1 {
        return Some(Steal::note(most));
    }
    Some(format!(
        "the hypervisor took up to {} of the CPU time away in {} of {} runs, so their times include waits for a core",
        format::percent(most),
        shares.len(),
        runs.len()
    ))
}

/// Each warning that any of the runs has, once.
pub(crate) fn all_warnings<'a>(runs: impl IntoIterator<Item = &'a Run>) -> Vec<String> {
    let mut warnings = Vec::new();
    for run in runs {
        for warning in &run.warnings {
            if !warnings.contains(warning) {
                warnings.push(warning.clone());
            }
        }
    }
    warnings
}

/// `notes` repeats the warnings for programs that know only that field. A reader is shown each once.
pub(crate) fn without_warnings(notes: &[String], warnings: &[String]) -> Vec<String> {
    let is_warning = |note: &String| warnings.iter().any(|warning| note.ends_with(warning.as_str()));
    notes.iter().filter(|note| !is_warning(note)).cloned().collect()
}

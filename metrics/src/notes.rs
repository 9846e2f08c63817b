//! The notes and warnings of results that are made of several runs.

use crate::Run;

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

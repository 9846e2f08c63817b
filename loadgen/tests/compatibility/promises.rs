//! Sets of names that may grow and must not shrink.

use std::collections::{BTreeMap, BTreeSet};

use crate::{read, recorded_programs, release_folder};

/// Names by subject. A fixture has a line for each subject, as in `run flags: --json, --out`.
#[derive(Default)]
pub struct Promises(BTreeMap<String, BTreeSet<String>>);

impl Promises {
    pub fn add(&mut self, subject: &str, name: &str) {
        self.0.entry(subject.to_owned()).or_default().insert(name.to_owned());
    }

    /// Each subject with each of its names.
    pub fn iter(&self) -> impl Iterator<Item = (&str, &str)> {
        self.0.iter().flat_map(|(subject, names)| names.iter().map(move |name| (subject.as_str(), name.as_str())))
    }

    /// Checks that all which the release had is still here, and returns what it had.
    #[track_caller]
    pub fn keep(self, fixture: &str) -> Self {
        let path = release_folder().join(format!("promised/{fixture}.txt"));
        if recorded_programs().is_some() {
            std::fs::write(&path, self.to_text()).unwrap();
        }
        let released = Self::parse(&read(&path));
        assert!(!released.0.is_empty(), "{} is empty", path.display());
        let mut gone = Self::default();
        for (subject, name) in released.iter() {
            if !self.0.get(subject).is_some_and(|names| names.contains(name)) {
                gone.add(subject, name);
            }
        }
        assert!(gone.0.is_empty(), "the release had these, which are gone or have changed:\n{}", gone.to_text());
        released
    }

    fn parse(text: &str) -> Self {
        let mut promises = Self::default();
        for line in text.lines() {
            let (subject, names) = line.split_once(": ").unwrap();
            for name in names.split(", ") {
                promises.add(subject, name);
            }
        }
        promises
    }

    fn to_text(&self) -> String {
        let mut text = String::new();
        for (subject, names) in &self.0 {
            let names: Vec<&str> = names.iter().map(String::as_str).collect();
            text += &format!("{subject}: {}\n", names.join(", "));
        }
        text
    }
}

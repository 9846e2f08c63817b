//! Keys that a user has set, and that turn out to have no effect.
//!
//! One on the command line is refused. One in a file only gets a warning, since a stored file must keep working.

use crate::error::{Origin, Problem};
use crate::{Error, Settings, parse, printable};

/// A key as the user has set it.
#[derive(Clone, Debug)]
struct Choice {
    key: String,
    value: String,
    origin: Origin,
    /// A resolved profile sets every key, so a value that is the default says nothing of what its user expects.
    is_default: bool,
}

#[derive(Clone, Debug)]
struct Finding {
    choice: Choice,
    /// What is wrong, as a clause that follows the key's name.
    complaint: String,
    may_refuse: bool,
}

/// Collects the keys that do not do what their user will expect.
#[derive(Clone, Debug, Default)]
pub struct Effects {
    choices: Vec<Choice>,
    findings: Vec<Finding>,
}

impl Settings {
    /// Says that the file's keys are the program's own, so that a user who switches some of them off gets no warning.
    #[doc(hidden)]
    pub fn mark_as_built_in(&mut self) {
        self.is_built_in = true;
    }

    /// Call it once every key has been read.
    #[doc(hidden)]
    pub fn effects(&self) -> Effects {
        let mut choices: Vec<Choice> = Vec::new();
        for entry in &self.entries {
            let Some(value) = &entry.value else { continue };
            let is_in_users_file = entry.origin.line_number().is_some() && !self.is_built_in;
            if !is_in_users_file && !entry.origin.is_flag() {
                continue;
            }
            let default = self.defaults.iter().find(|default| default.key == entry.key);
            let is_default =
                default.is_some_and(|default| are_equal(value, &default.value)) && !entry.origin.is_varied();
            choices.retain(|earlier| earlier.key != entry.key);
            choices.push(Choice {
                key: entry.key.clone(),
                value: value.clone(),
                origin: entry.origin.clone(),
                is_default,
            });
        }
        Effects { choices, findings: Vec::new() }
    }
}

/// Whether two texts spell one value, as `0.5s` and `500ms` do.
fn are_equal(one: &str, other: &str) -> bool {
    fn agree<T: PartialEq>(parse: fn(&str) -> Result<T, String>, one: &str, other: &str) -> bool {
        parse(one).is_ok() && parse(one) == parse(other)
    }
    one.eq_ignore_ascii_case(other)
        || agree(parse::duration, one, other)
        || agree(parse::number, one, other)
        || agree(parse::share, one, other)
        || agree(parse::boolean, one, other)
}

impl Effects {
    /// Another key has switched these off. `names` are keys of the section with blanks between them, and one that
    /// ends in `*` stands for all that begin so.
    pub fn switched_off(&mut self, section: &str, names: &str, cause: &str) {
        self.add_each(section, names, cause, true);
    }

    /// Nothing in this run reads these. That is never refused, since a script may pass the same flags to every profile.
    pub fn unused(&mut self, section: &str, names: &str, cause: &str) {
        self.add_each(section, names, cause, false);
    }

    /// The key is set, and will mislead. `complaint` is a clause that follows its name. On the command line even
    /// the default value counts.
    pub fn misleading(&mut self, key: &str, complaint: &str) {
        let Some(choice) = self.choice(key) else { return };
        if choice.origin.is_flag() || !choice.is_default {
            self.add(choice.clone(), complaint.to_owned(), true);
        }
    }

    /// As `misleading`, for what some users do on purpose. It is never refused.
    pub fn doubtful(&mut self, key: &str, complaint: &str) {
        if let Some(choice) = self.choice(key) {
            self.add(choice.clone(), complaint.to_owned(), false);
        }
    }

    /// What the user has set the key to.
    pub fn value(&self, key: &str) -> Option<&str> {
        self.choice(key).map(|choice| choice.value.as_str())
    }

    /// Each key that the user has set, with its value.
    pub fn values(&self) -> impl Iterator<Item = (&str, &str)> {
        self.choices.iter().map(|choice| (choice.key.as_str(), choice.value.as_str()))
    }

    /// Whether a flag has set the key, and not a file.
    pub fn is_on_command_line(&self, key: &str) -> bool {
        self.choice(key).is_some_and(|choice| choice.origin.is_flag())
    }

    /// One line for each cause, with all the keys that it applies to.
    pub fn warnings(&self) -> Vec<String> {
        let mut warnings = Vec::new();
        for alike in self.findings.chunk_by(|one, next| one.complaint == next.complaint) {
            let keys: Vec<&str> = alike.iter().map(|finding| finding.choice.key.as_str()).collect();
            warnings.push(format!("{}: {}", printable(&keys.join(", ")), alike[0].complaint));
        }
        warnings
    }

    /// Refuses the flags that have no effect in any of these runs. A sweep may switch a key off in some of its runs.
    pub fn refuse_flags(runs: &[&Self]) -> Result<(), Error> {
        let Some(first) = runs.first() else { return Ok(()) };
        let mut problems = Vec::new();
        for Finding { choice, complaint, .. } in first.refusable() {
            let is_idle_in = |run: &&Self| run.refusable().any(|finding| finding.choice.key == choice.key);
            if runs.iter().all(is_idle_in) {
                problems.push(Problem::new(choice.origin.clone(), Some(&choice.key), complaint));
            }
        }
        if problems.is_empty() { Ok(()) } else { Err(Error(problems)) }
    }

    fn refusable(&self) -> impl Iterator<Item = &Finding> {
        self.findings.iter().filter(|finding| finding.may_refuse && finding.choice.origin.is_flag())
    }

    fn choice(&self, key: &str) -> Option<&Choice> {
        self.choices.iter().find(|choice| choice.key == key)
    }

    fn add_each(&mut self, section: &str, names: &str, cause: &str, may_refuse: bool) {
        for name in names.split_whitespace() {
            let key = if section.is_empty() { name.to_owned() } else { format!("{section}.{name}") };
            let is_meant = |choice: &&Choice| match key.strip_suffix('*') {
                Some(start) => choice.key.starts_with(start),
                None => choice.key == key,
            };
            let meant: Vec<Choice> = self.choices.iter().filter(is_meant).cloned().collect();
            for choice in meant.into_iter().filter(|choice| !choice.is_default) {
                self.add(choice, format!("no effect, because {cause}"), may_refuse);
            }
        }
    }

    /// A key's first cause is enough.
    fn add(&mut self, choice: Choice, complaint: String, may_refuse: bool) {
        if self.findings.iter().all(|finding| finding.choice.key != choice.key) {
            self.findings.push(Finding { choice, complaint, may_refuse });
        }
    }
}

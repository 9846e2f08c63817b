//! What two runs did not have in common: their profile, their backend, their host.

use std::collections::{BTreeMap, BTreeSet};

use serde::Serialize;

use crate::{ReadError, Stored};

/// One way in which the set-ups of two runs differ.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Difference {
    /// Such as `backend`, `host.cpu` or `profile.private_calls.rate`.
    pub of: String,
    /// The base's value. Null if it has none.
    pub base: Option<String>,
    /// The new side's value. Null if it has none.
    pub new: Option<String>,
}

impl Difference {
    /// Another seed draws other calls of the same load.
    pub(crate) fn is_of_load(&self) -> bool {
        self.of.starts_with("profile.") && !self.is_of_seed()
    }

    pub(crate) fn is_of_seed(&self) -> bool {
        self.of == "profile.seed"
    }

    /// What differs, the base's value and the new side's.
    pub(crate) fn cells(&self) -> [String; 3] {
        let side = |value: &Option<String>| mcptt_settings::printable(value.as_deref().unwrap_or("not set"));
        [mcptt_settings::printable(&self.of), side(&self.base), side(&self.new)]
    }
}

pub(crate) fn differences(base: &Stored, new: &Stored) -> Result<Vec<Difference>, ReadError> {
    let base = facts(base)?;
    let new = facts(new)?;
    let names: BTreeSet<&String> = base.keys().chain(new.keys()).collect();
    let mut differences = Vec::new();
    for name in names {
        let base = base.get(name);
        let new = new.get(name);
        if base != new {
            differences.push(Difference { of: name.clone(), base: base.cloned(), new: new.cloned() });
        }
    }
    Ok(differences)
}

fn facts(stored: &Stored) -> Result<BTreeMap<String, String>, ReadError> {
    let run = &stored.summary.run;
    let settings = stored.settings()?;
    let mut facts = BTreeMap::new();
    for (key, value) in settings.values() {
        // A process's number differs every night, and changes nothing. A password is not to be shown.
        if key != "relay.pid" && !mcptt_settings::secrets::is_password(key) {
            facts.insert(format!("profile.{key}"), value.to_owned());
        }
    }
    facts.insert("version".to_owned(), run.version.clone());
    facts.insert("backend".to_owned(), run.backend_with_mode());
    facts.insert("workers".to_owned(), run.workers.to_string());
    if let Some(shard) = run.shard {
        facts.insert("profile.shard".to_owned(), shard.to_string());
    }
    if !run.shards.is_empty() {
        facts.insert("shards".to_owned(), run.shards.len().to_string());
    }
    for (name, value) in run.host.facts() {
        facts.insert(format!("host.{name}"), value);
    }
    Ok(facts)
}

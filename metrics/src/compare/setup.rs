//! What two runs did not have in common: their profile, their backend, their host.

use std::collections::{BTreeMap, BTreeSet};

use serde::Serialize;

use crate::{ReadError, Stored};

#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Difference {
    /// Such as `backend`, `host.cpu` or `profile.private_calls.rate`.
    pub of: String,
    /// Null where a side does not have it.
    pub base: Option<String>,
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

    pub(crate) fn cells(&self) -> Vec<String> {
        let side = |value: &Option<String>| mcptt_settings::printable(value.as_deref().unwrap_or("not set"));
        vec![mcptt_settings::printable(&self.of), side(&self.base), side(&self.new)]
    }
}

pub(crate) fn differences(base: &Stored, new: &Stored) -> Result<Vec<Difference>, ReadError> {
    let (base, new) = (facts(base)?, facts(new)?);
    let names: BTreeSet<&String> = base.keys().chain(new.keys()).collect();
    let differing = names.into_iter().filter(|&name| base.get(name) != new.get(name));
    Ok(differing
        .map(|name| Difference { of: name.clone(), base: base.get(name).cloned(), new: new.get(name).cloned() })
        .collect())
}

fn facts(stored: &Stored) -> Result<BTreeMap<String, String>, ReadError> {
    let (run, settings) = (&stored.summary.run, stored.settings()?);
    // A process's number differs every night, and changes nothing.
    let keys = settings.values().into_iter().filter(|(key, _)| *key != "relay.pid");
    let mut facts: BTreeMap<_, _> = keys.map(|(key, value)| (format!("profile.{key}"), value.to_owned())).collect();
    let own =
        [("version", run.version.clone()), ("backend", run.backend.clone()), ("workers", run.workers.to_string())];
    facts.extend(own.map(|(name, value)| (name.to_owned(), value)));
    facts.extend(run.shard.map(|shard| ("profile.shard".to_owned(), shard.to_string())));
    facts.extend((!run.shards.is_empty()).then(|| ("shards".to_owned(), run.shards.len().to_string())));
    facts.extend(run.host.facts().into_iter().map(|(name, value)| (format!("host.{name}"), value)));
    Ok(facts)
}

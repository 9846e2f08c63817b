//! A workload profile: its keys, their defaults and their limits. `docs/profiles.md` is the reference.

mod environment;
mod impair;
mod timers;
mod workloads;

use std::path::Path;

pub(crate) use environment::{Addressing, GroupsVia, Relay, RelayMode, Tuning, Ues, Voice};
pub(crate) use impair::{Impair, Impairment};
use mcptt_calls::{broadcast, floor, private};
use mcptt_metrics::Criteria;
use mcptt_netio::{BackendChoice, Nanos};
use mcptt_settings::{Error, Settings, parse};
pub(crate) use workloads::{BroadcastCalls, GroupSize, PrivateCalls, SapFlood, Talk};

use crate::plan::Lane;

macro_rules! built_in {
    ($($name:literal),+) => { &[$(($name, include_str!(concat!("../../profiles/", $name, ".toml")))),+] };
}

/// The name and the text of each profile that is built into the program.
pub const BUILT_IN: &[(&str, &str)] = built_in!["mixed", "private-calls", "broadcast", "sap-flood"];

/// A profile that has been checked, with every default filled in.
#[derive(Clone, Debug)]
pub struct Profile {
    name: String,
    resolved: String,
    pub(crate) duration: Nanos,
    pub(crate) ramp_up: Nanos,
    pub(crate) drain: Nanos,
    pub(crate) interval: Nanos,
    pub(crate) seed: u64,
    pub(crate) workers: Option<u32>,
    pub(crate) backend: BackendChoice,
    pub(crate) ues: Ues,
    pub(crate) relay: Relay,
    pub(crate) groups_via: GroupsVia,
    pub(crate) voice: Voice,
    pub(crate) impair: Impair,
    pub(crate) private: private::Config,
    pub(crate) broadcast: broadcast::Config,
    pub(crate) floor: floor::Config,
    pub(crate) private_calls: Option<PrivateCalls>,
    pub(crate) broadcast_calls: Option<BroadcastCalls>,
    pub(crate) sap_flood: Option<SapFlood>,
    pub(crate) tuning: Tuning,
    pub(crate) criteria: Criteria,
}

impl Profile {
    /// The text of a file or, where there is no such file, of a built-in profile. Override keys, and then `read` it.
    pub fn settings(path_or_name: impl AsRef<Path>) -> Result<Settings, Error> {
        let path = path_or_name.as_ref();
        let is_file = path.exists() && !path.is_dir();
        match BUILT_IN.iter().find(|(name, _)| !is_file && Path::new(name) == path) {
            Some((name, text)) => Settings::parse(name, text),
            None if path.exists() => Settings::load(path),
            None => {
                let stem = path.file_stem().unwrap_or_default().to_string_lossy();
                let hint = mcptt_settings::suggestion(&stem, BUILT_IN.iter().map(|(name, _)| *name));
                Err(Error::new(&path.to_string_lossy(), format!("there is no such file or built-in profile{hint}")))
            }
        }
    }

    pub fn read(mut settings: Settings) -> Result<Self, Error> {
        let mut profile = Self::read_keys(&mut settings);
        if settings.is_sound() {
            profile.check_across_keys(&mut settings);
        }
        profile.resolved = settings.finish()?;
        Ok(profile)
    }

    /// The file's name without its folder and ending, or the built-in name.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// As TOML. Running it repeats the run.
    pub fn resolved(&self) -> &str {
        &self.resolved
    }

    fn read_keys(settings: &mut Settings) -> Self {
        let duration = settings.get("duration", "10s", parse::duration_in("1ms", "30d"));
        let ramp_up = settings.get("ramp_up", "0s", parse::duration_in("0", "1d"));
        let drain = settings.get("drain", "3s", parse::duration_in("0", "1h"));
        let interval = settings.get("interval", "1s", parse::duration_in("100ms", "1h"));
        let seed = settings.get("seed", "1", parse::integer(0..=u64::MAX));
        let workers = settings.get("workers", "auto", parse::or_word("auto", parse::integer(1..=256)));
        let backend = settings.get("backend", "auto", |text| text.to_lowercase().parse().map_err(str::to_owned));
        let (ues, relay) = (Ues::read(settings), Relay::read(settings));
        let (private, mut broadcast, floor) = timers::read(settings);
        let private_calls = settings.section("private_calls", |settings| PrivateCalls::read(settings, duration));
        let broadcast_calls = settings.section("broadcast_calls", BroadcastCalls::read);
        broadcast.acknowledge = broadcast_calls.as_ref().is_some_and(|calls| calls.acknowledge);
        Self {
            name: Path::new(settings.name()).file_stem().unwrap_or_default().to_string_lossy().into_owned(),
            resolved: String::new(),
            sap_flood: settings.section("sap_flood", |settings| SapFlood::read(settings, duration)),
            groups_via: GroupsVia::read(settings, relay.mode),
            voice: Voice::read(settings),
            impair: Impair::read(settings),
            tuning: Tuning::read(settings),
            criteria: Criteria::read(settings),
            duration,
            ramp_up,
            drain,
            interval,
            seed,
            workers,
            backend,
            ues,
            relay,
            private,
            broadcast,
            floor,
            private_calls,
            broadcast_calls,
        }
    }

    fn check_across_keys(&self, settings: &mut Settings) {
        if self.private_calls.is_none() && self.broadcast_calls.is_none() && self.sap_flood.is_none() {
            settings.reject_whole("there is no workload; add [private_calls], [broadcast_calls] or [sap_flood]");
        }
        if let Err((key, cause)) = self.fits(self.workers.unwrap_or(1)) {
            settings.reject(key, cause);
        }
        let ours = self.ues.first_address;
        let control = if let RelayMode::External(control) = self.relay.mode { Some(control) } else { None };
        for (key, theirs) in
            [("relay.control", control), ("sap_flood.target", self.sap_flood.and_then(|flood| flood.target))]
        {
            match theirs.map(|address| address.ip()) {
                Some(ip) if ip.is_unspecified() => settings.reject(key, format!("{ip} is not an address to send to")),
                Some(ip) if ip.is_ipv4() != ours.is_ipv4() || ours.is_loopback() && !ip.is_loopback() => {
                    settings.reject(
                        key,
                        format!("UEs at {ours} cannot reach {ip}; set ues.first_address to an address that can"),
                    );
                }
                _ => {}
            }
        }
    }

    /// Whether so many workers can each have whole calls and whole groups. An error is a key and a cause.
    pub(crate) fn fits(&self, workers: u32) -> Result<(), (&'static str, String)> {
        if workers > 1 && self.ues.addressing == Addressing::Shared && self.ues.port.is_some() {
            return Err(("workers", "one address and one port can serve only one worker".to_owned()));
        }
        let needed = (0..workers).map(|index| {
            let lane = Lane { index, count: workers };
            let members = |size: GroupSize| u64::from(lane.share(size.groups)) * u64::from(size.members);
            let in_groups = self.broadcast_calls.map_or(0, |calls| members(calls.size));
            let in_flood = self.sap_flood.map_or(0, |flood| flood.ues().into());
            let here = in_groups.max(in_flood).max(if self.private_calls.is_some() { 2 } else { 0 });
            (here * u64::from(workers) + u64::from(index) + 1).saturating_sub(workers.into())
        });
        match needed.max().filter(|&needed| needed > self.ues.count.into()) {
            Some(needed) if workers > 1 => Err((
                "ues.count",
                format!("each call and group stays on one of the {workers} workers, which takes at least {needed} UEs"),
            )),
            Some(needed) => Err(("ues.count", format!("the workloads need at least {needed} UEs"))),
            None => Ok(()),
        }
    }
}

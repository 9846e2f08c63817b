//! The profile at each value of the key that a search varies.

use std::error::Error;

use mcptt_loadgen::{Estimate, Profile};
use mcptt_netio::Nanos;
use mcptt_settings::{Effects, Settings, parse, printable};

use super::bracket::{Probe, Range};

/// For a key that is off, or at `max`.
const DEFAULT_START: f64 = 100.0;
/// How far a search goes from its start by default. Every load has a bound.
const REACH_UP: f64 = 1024.0;
const REACH_DOWN: f64 = 64.0;
const MOST_UES: u64 = 10_000_000;

/// What the user asks of a search.
pub(crate) struct Options {
    /// The one that is varied.
    pub(crate) key: String,
    pub(crate) from: Option<f64>,
    pub(crate) min: Option<f64>,
    pub(crate) max: Option<f64>,
    /// How far apart the ends of the bracket may be, as a share.
    pub(crate) precision: f64,
    /// The length of a short trial, and the pause after a bad one.
    pub(crate) short: Nanos,
    pub(crate) rest: Nanos,
    pub(crate) max_trials: usize,
    /// `ues.count` is not to be raised.
    pub(crate) keeps_ue_count: bool,
}

pub(super) struct Load {
    settings: Settings,
    pub(super) key: String,
    /// Of a short trial, if the profile can be that short.
    short: Option<String>,
    /// `ues.count` may be raised to what a value needs.
    grows: bool,
    shards: u32,
}

impl Load {
    pub(super) fn new(settings: Settings, options: &Options, shards: u32) -> Result<(Self, Range), Box<dyn Error>> {
        let mut load = Self { settings, key: options.key.clone(), short: None, grows: false, shards };
        let own = load.settings.values().get(load.key.as_str()).and_then(|value| parse::number(value).ok());
        let unvaried = Profile::read(load.settings.clone()).ok();
        let resolved = unvaried.and_then(|profile| parse::number(&resolved(&profile, &load.key)?).ok());
        let (min, max) = (options.min.unwrap_or(0.0), options.max.unwrap_or(f64::MAX));
        if min > max || options.from.is_some_and(|from| !(min..=max).contains(&from)) {
            return Err("--min, --from and --max must be in that order".into());
        }
        let start =
            options.from.or(own).or(resolved).filter(|&start| start > 0.0).unwrap_or(DEFAULT_START).clamp(min, max);
        let is_derived = load.key == "ues.count" || load.key == "streams" && !load.settings.has("ues.count");
        load.grows = !is_derived && !options.keeps_ue_count && load.has_free_addresses(start);
        let first = load.profile(Probe { value: start, is_long: true }).map_err(|error| {
            format!("{error}\n--vary takes a key whose value is a number, and the search starts at {start} unless --from says otherwise")
        })?;
        Effects::refuse_flags(&[first.effects()])?;
        if !first.has_thresholds() {
            let example = "--set thresholds.rtp_loss=0.1%";
            return Err(format!(
                "{} has no thresholds, so no load can fail; add one, as in {example}",
                printable(first.name())
            )
            .into());
        }
        if self::resolved(&first, "duration").and_then(|long| parse::duration(&long).ok()) > Some(options.short) {
            load.short = Some(format!("{}ns", options.short));
            load.short = load.short.clone().filter(|_| load.profile(Probe { value: start, is_long: false }).is_ok());
        }
        let range = load.range(start, options);
        Ok((load, range))
    }

    pub(super) fn has_short(&self) -> bool {
        self.short.is_some()
    }

    pub(super) fn profile(&self, probe: Probe) -> Result<Profile, mcptt_settings::Error> {
        let own = self.with_ues(probe, None);
        let Some(roomy) = self.grows.then(|| self.with_ues(probe, Some(MOST_UES)).ok()).flatten() else { return own };
        // Calls come and go by chance, so the average need is not enough.
        let needed = Estimate::new(&roomy).ues_needed as f64;
        let wanted = (needed * 1.25 + 10.0 * (needed * f64::from(self.shards)).sqrt()) as u64;
        own.ok()
            .filter(|own| u64::from(Estimate::new(own).ues) >= wanted)
            .map_or_else(|| self.with_ues(probe, Some(wanted.min(MOST_UES))), Ok)
    }

    fn with_ues(&self, probe: Probe, count: Option<u64>) -> Result<Profile, mcptt_settings::Error> {
        let mut settings = self.settings.clone();
        settings.set(&self.key, &probe.value.to_string(), &format!("--vary {} at {}", self.key, probe.value));
        self.short.iter().filter(|_| !probe.is_long).for_each(|short| settings.set("duration", short, "--short"));
        count.iter().for_each(|count| settings.set("ues.count", &count.to_string(), "the search"));
        let profile = Profile::read(settings)?;
        // The first shard has the most groups, and the last the fewest UEs.
        [0, self.shards - 1]
            .into_iter()
            .filter(|_| self.shards > 1)
            .try_for_each(|shard| profile.shard(shard, self.shards).map(drop))?;
        Ok(profile)
    }

    /// Loopback has addresses to spare, and only the embedded server with no user list knows any user that we make up.
    fn has_free_addresses(&self, value: f64) -> bool {
        self.with_ues(Probe { value, is_long: true }, Some(MOST_UES)).is_ok_and(|profile| {
            let is_one_of = |key: &str, values: &[&str]| {
                resolved(&profile, key).is_none_or(|value| values.contains(&value.as_str()))
            };
            resolved(&profile, "ues.first_address")
                .and_then(|ip| parse::ip(&ip).ok())
                .is_some_and(|ip| ip.is_loopback())
                && is_one_of("sip.server", &["embedded"])
                && is_one_of("server.users", &["auto"])
        })
    }

    /// Its ends are values that the profile takes.
    fn range(&self, start: f64, options: &Options) -> Range {
        let takes = |value: f64| self.profile(Probe { value, is_long: true }).is_ok();
        let takes_step = |step: f64| takes(start + step) || start > step && takes(start - step);
        let grain =
            [None, Some(1.0)].into_iter().find(|grain| takes_step(grain.unwrap_or(1.0 / 1024.0))).unwrap_or(Some(2.0));
        let mut range = Range { start, min: start, max: start, precision: options.precision, grain };
        let farthest = |wanted: f64| {
            let (mut good, mut bad) = (start, wanted);
            for _ in 0..if takes(wanted) { 0 } else { 24 } {
                let middle = range.round(good.midpoint(bad));
                *(if middle > 0.0 && takes(middle) { &mut good } else { &mut bad }) = middle;
            }
            if takes(wanted) { wanted } else { good }
        };
        let min = options.min.unwrap_or(range.round(start / REACH_DOWN).max(grain.unwrap_or(0.0)));
        (range.min, range.max) = (farthest(min), farthest(options.max.unwrap_or(range.round(start * REACH_UP))));
        range
    }
}

fn resolved(profile: &Profile, key: &str) -> Option<String> {
    Settings::parse(profile.name(), profile.resolved()).ok()?.values().get(key).map(|&value| value.to_owned())
}

//! The profile at each value of the key that a search varies.

use std::error::Error;

use mcptt_loadgen::{Estimate, Profile};
use mcptt_netio::Nanos;
use mcptt_settings::secrets::is_password;
use mcptt_settings::{Effects, Settings, parse, printable};

use super::bracket::{Probe, Range};

/// For a key that is off, or at `max`.
const DEFAULT_START: f64 = 100.0;
/// How far a search goes from its start by default. Every load has a bound.
const REACH_UP: f64 = 1024.0;
const REACH_DOWN: f64 = 64.0;
/// A key that takes a step this small is not limited to whole numbers.
const FRACTIONAL_STEP: f64 = 1.0 / 1024.0;
/// How often the distance to a value that the profile refuses is halved.
const BISECTIONS: u32 = 24;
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
        if is_password(&options.key) {
            return Err("--vary takes no password, because the result would show it".into());
        }
        let mut load = Self { settings, key: options.key.clone(), short: None, grows: false, shards };
        let start = load.start(options)?;
        let is_derived = load.key == "ues.count" || (load.key == "streams" && !load.settings.has("ues.count"));
        load.grows = !is_derived && !options.keeps_ue_count && load.has_free_addresses(start);
        let first = load.profile(Probe { value: start, is_long: true }).map_err(|error| {
            format!("{error}\n--vary takes a key whose value is a number, and the search starts at {start} unless --from says otherwise")
        })?;
        Effects::refuse_flags(&[first.effects()])?;
        if !first.has_thresholds() {
            let example = "--set thresholds.rtp_loss=0.1%";
            let name = printable(first.name());
            return Err(format!("{name} has no thresholds, so no load can fail; add one, as in {example}").into());
        }
        let long = resolved(&first, "duration").and_then(|long| parse::duration(&long).ok());
        if long.is_some_and(|long| long > options.short) {
            load.short = Some(format!("{}ns", options.short));
            if load.profile(Probe { value: start, is_long: false }).is_err() {
                load.short = None;
            }
        }
        let range = load.range(start, options);
        Ok((load, range))
    }

    /// The first value to try.
    fn start(&self, options: &Options) -> Result<f64, &'static str> {
        let min = options.min.unwrap_or(0.0);
        let max = options.max.unwrap_or(f64::MAX);
        if min > max || options.from.is_some_and(|from| !(min..=max).contains(&from)) {
            return Err("--min, --from and --max must be in that order");
        }
        let start = match options.from.or_else(|| self.unvaried_value()) {
            Some(value) if value > 0.0 => value,
            _ => DEFAULT_START,
        };
        Ok(start.clamp(min, max))
    }

    /// The number that the settings give the key, or else the one that it resolves to.
    fn unvaried_value(&self) -> Option<f64> {
        if let Some(text) = self.settings.values().get(self.key.as_str())
            && let Ok(value) = parse::number(text)
        {
            return Some(value);
        }
        let profile = Profile::read(self.settings.clone()).ok()?;
        parse::number(&resolved(&profile, &self.key)?).ok()
    }

    pub(super) fn has_short(&self) -> bool {
        self.short.is_some()
    }

    pub(super) fn profile(&self, probe: Probe) -> Result<Profile, mcptt_settings::Error> {
        let own = self.with_ues(probe, None);
        if !self.grows {
            return own;
        }
        let Ok(roomy) = self.with_ues(probe, Some(MOST_UES)) else { return own };
        // Calls come and go by chance, so the average need is not enough.
        let needed = Estimate::new(&roomy).ues_needed as f64;
        let wanted = (needed * 1.25 + 10.0 * (needed * f64::from(self.shards)).sqrt()) as u64;
        if let Ok(own) = own
            && u64::from(Estimate::new(&own).ues) >= wanted
        {
            return Ok(own);
        }
        self.with_ues(probe, Some(wanted.min(MOST_UES)))
    }

    fn with_ues(&self, probe: Probe, count: Option<u64>) -> Result<Profile, mcptt_settings::Error> {
        let mut settings = self.settings.clone();
        settings.set(&self.key, &probe.value.to_string(), &format!("--vary {} at {}", self.key, probe.value));
        if !probe.is_long
            && let Some(short) = &self.short
        {
            settings.set("duration", short, "--short");
        }
        if let Some(count) = count {
            settings.set("ues.count", &count.to_string(), "the search");
        }
        let profile = Profile::read(settings)?;
        if self.shards > 1 {
            // The first shard has the most groups, and the last the fewest UEs.
            profile.shard(0, self.shards)?;
            profile.shard(self.shards - 1, self.shards)?;
        }
        Ok(profile)
    }

    /// Loopback has addresses to spare, and only the embedded server with no user list knows any user that we make up.
    fn has_free_addresses(&self, value: f64) -> bool {
        let Ok(profile) = self.with_ues(Probe { value, is_long: true }, Some(MOST_UES)) else { return false };
        let first_address = resolved(&profile, "ues.first_address").and_then(|ip| parse::ip(&ip).ok());
        let is_absent_or = |key: &str, wanted: &str| resolved(&profile, key).is_none_or(|value| value == wanted);
        first_address.is_some_and(|ip| ip.is_loopback())
            && is_absent_or("sip.server", "embedded")
            && is_absent_or("server.users", "auto")
            && is_absent_or("sip.users", "numbered")
    }

    /// Its ends are values that the profile takes.
    fn range(&self, start: f64, options: &Options) -> Range {
        let grain = self.grain(start);
        let mut range = Range { start, min: start, max: start, precision: options.precision, grain };
        let default_min = range.round(start / REACH_DOWN).max(grain.unwrap_or(0.0));
        let default_max = range.round(start * REACH_UP);
        range.min = self.farthest_towards(options.min.unwrap_or(default_min), &range);
        range.max = self.farthest_towards(options.max.unwrap_or(default_max), &range);
        range
    }

    /// `None` if the key takes fractions. Else it takes whole numbers, or only even ones.
    fn grain(&self, start: f64) -> Option<f64> {
        let takes_step = |step: f64| self.takes(start + step) || (start > step && self.takes(start - step));
        if takes_step(FRACTIONAL_STEP) {
            None
        } else if takes_step(1.0) {
            Some(1.0)
        } else {
            Some(2.0)
        }
    }

    /// The value nearest to `wanted` that the profile takes, on the way there from the range's start.
    fn farthest_towards(&self, wanted: f64, range: &Range) -> f64 {
        if self.takes(wanted) {
            return wanted;
        }
        let mut taken = range.start;
        let mut refused = wanted;
        for _ in 0..BISECTIONS {
            let middle = range.round(taken.midpoint(refused));
            if middle > 0.0 && self.takes(middle) {
                taken = middle;
            } else {
                refused = middle;
            }
        }
        taken
    }

    fn takes(&self, value: f64) -> bool {
        self.profile(Probe { value, is_long: true }).is_ok()
    }
}

fn resolved(profile: &Profile, key: &str) -> Option<String> {
    let settings = Settings::parse(profile.name(), profile.resolved()).ok()?;
    settings.values().get(key).map(|&value| value.to_owned())
}

//! From a profile to what each worker does, and when.

mod estimate;
mod host;
pub(crate) mod link;
mod memory;
mod sockets;
pub(crate) mod target_process;

use std::ops::Deref;

pub use estimate::Estimate;
pub use host::HostCheck;
use mcptt_metrics::{Interval, Phase, StormPhase};
use mcptt_netio::Nanos;
use mcptt_netio::host::Cores;
pub(crate) use memory::Memory;

use crate::model::Lane;
use crate::profile::Profile;
use crate::profile::RelayMode;

/// With fewer UEs than this for each, more workers would only leave some without a free pair.
const UES_PER_WORKER: u32 = 500;

/// A profile, fitted to this machine.
#[derive(Debug)]
pub(crate) struct Plan {
    profile: Profile,
    /// One for each worker.
    pub(crate) cores: Vec<Option<usize>>,
    /// One for each worker of the embedded relay.
    pub(crate) relay_cores: Vec<Option<usize>>,
    pub(crate) shares_cores: bool,
    /// The cores that a cgroup's CPU quota pays for, where that is fewer than the CPU set has.
    pub(crate) cpu_quota: Option<usize>,
    /// Not drawn from the seed: an outside relay remembers cookies and call-ids from one run to the next.
    pub(crate) run_id: u32,
    /// Added to the monotonic clock for the time in a voice packet, so that another process could read it too.
    pub(crate) wall_offset: Nanos,
}

impl Deref for Plan {
    type Target = Profile;

    fn deref(&self) -> &Profile {
        &self.profile
    }
}

impl Plan {
    /// Within the host's CPU quota, if it has one.
    pub(crate) fn on(profile: &Profile, cores: &Cores) -> Self {
        let mut plan = Self::new(profile, &cores.allowed[..cores.usable()]);
        plan.cpu_quota = cores.quota;
        // Under a quota the cores are shared with others, so the scheduler knows best which of them are free.
        if cores.quota.is_some() {
            plan.cores.fill(None);
            plan.relay_cores.fill(None);
        }
        plan
    }

    pub(crate) fn new(profile: &Profile, allowed: &[usize]) -> Self {
        // Shards on one host each get their part of its cores, or share them all if there are too few.
        let (place, neighbours) = profile.place_on_host;
        let own = allowed
            .chunks_exact((allowed.len() / neighbours).max(1))
            .nth(place)
            .filter(|_| allowed.len() >= neighbours);
        let allowed = own.unwrap_or_default();
        let quarter = allowed.len().div_ceil(4).max(1);
        let relay_workers = match profile.relay.mode {
            RelayMode::Embedded => profile.relay.workers.unwrap_or(quarter),
            _ => 0,
        };
        // A worker on the target's core would starve it, and the target would get the blame.
        let others = relay_workers + if profile.has_local_target() { quarter } else { 0 };
        let workers = profile.workers.unwrap_or_else(|| {
            let most = (allowed.len().saturating_sub(others) as u32).min(profile.ues.count / UES_PER_WORKER);
            (2..=most).rev().find(|&workers| profile.fits(workers).is_ok()).unwrap_or(1)
        }) as usize;
        let shares_cores = workers + relay_workers > allowed.len();
        // Threads that must share are better left to the scheduler.
        let core = |index: usize| allowed.get(index).copied().filter(|_| profile.tuning.pin && !shares_cores);
        let (cores, relay_cores) =
            ((0..workers).map(core).collect(), (workers..workers + relay_workers).map(core).collect());
        let (mut profile, wall_offset) = (profile.clone(), mcptt_netio::wall_clock_offset());
        profile.group.wall_offset = wall_offset;
        Self { profile, cores, relay_cores, shares_cores, cpu_quota: None, run_id: fastrand::u32(..), wall_offset }
    }

    pub(crate) fn lanes(&self) -> impl Iterator<Item = Lane> + use<> {
        let (shard, workers) = (self.shard, self.cores.len() as u32);
        (0..workers).map(move |worker| Lane::new(shard, worker, workers))
    }

    /// When the load stops, from the start of the run.
    pub(crate) fn load_end(&self) -> Nanos {
        self.ramp_up + self.duration
    }

    /// The interval that begins at `start`, in a run whose load stops at `load_end`. None spans two phases, of the run or of its storm.
    pub(crate) fn interval_from(&self, start: Nanos, load_end: Nanos) -> Interval {
        let (phase, phase_start, phase_end) = match start {
            _ if start >= load_end => (Phase::Drain, load_end, Nanos::MAX),
            _ if start < self.ramp_up => (Phase::RampUp, 0, self.ramp_up.min(load_end)),
            _ => (Phase::Measure, self.ramp_up, load_end),
        };
        let end = (start + self.interval - (start - phase_start) % self.interval).min(phase_end);
        let edges = self.storm_edges();
        let mut interval =
            Interval::new(start, edges.into_iter().flatten().filter(|&edge| edge > start).fold(end, Nanos::min), phase);
        interval.storm =
            edges.map(|edges| StormPhase::ALL[edges.iter().filter(|&&edge| edge.min(load_end) <= start).count()]);
        interval
    }

    /// When the storm starts and stops, from the start of the run.
    pub(crate) fn storm_edges(&self) -> Option<[Nanos; 2]> {
        self.storm().map(|window| [window.start, window.stop].map(|edge| self.ramp_up + edge))
    }

    /// How long the UEs take turns to register, and again to leave.
    pub(crate) fn registration_time(&self) -> Nanos {
        let rate = self.sip.as_ref().filter(|sip| !sip.plain).map(|sip| sip.register_rate);
        rate.map_or(0, |rate| {
            (f64::from(self.ues.count) * f64::from(self.shard.count) / rate * mcptt_netio::SECOND as f64) as Nanos
        })
    }

    /// A packet that has not arrived this long after it was sent is lost.
    pub(crate) fn loss_timeout(&self) -> Nanos {
        self.voice.loss_timeout + self.impair.longest_media_delay()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_cpu_quota_sets_the_number_of_workers() {
        let mut settings = Profile::settings("private-calls").unwrap();
        settings.assign("ues.count=100000");
        let profile = Profile::read(settings).unwrap();
        let mut cores = Cores { allowed: Vec::from_iter(0..64), quota: None };
        assert_eq!(Plan::on(&profile, &cores).cores.len(), 48);
        cores.quota = Some(4);
        let plan = Plan::on(&profile, &cores);
        assert_eq!((&plan.cores[..], &plan.relay_cores[..]), (&[None; 3][..], &[None][..]));
        assert!(Estimate::of(&plan).warnings[0].starts_with("a CPU quota allows 4 cores"));
    }

    #[test]
    fn a_target_on_this_host_is_left_the_last_quarter_of_the_cores() {
        let planned = |keys: &str, cores: usize| {
            let mut settings = mcptt_settings::Settings::default();
            format!("ues.count=10000 private_calls.rate=1 {keys}")
                .split_whitespace()
                .for_each(|key| settings.assign(key));
            let plan = Plan::new(&Profile::read(settings).unwrap(), &Vec::from_iter(0..cores));
            let warning = Estimate::of(&plan).warnings.into_iter().find(|warning| warning.contains("on this host"));
            (plan.cores.iter().flatten().count(), warning)
        };
        let remote =
            "relay.mode=external ues.first_address=192.0.2.1 ues.addressing=shared relay.control=192.0.2.2:2223";
        assert_eq!(planned(remote, 8), (8, None));
        assert_eq!(planned("relay.mode=embedded", 8), (6, None));
        for (keys, cores, workers, named) in [
            ("relay.mode=external", 8, 6, "cores 0 to 5"),
            ("relay.mode=external", 2, 1, "core 0"),
            ("relay.mode=external", 1, 1, "core 0"),
            ("relay.mode=external workers=2", 2, 2, "cores 0 to 1"),
            ("sap_flood.target=127.0.0.1:9875", 8, 4, "cores 0 to 5"),
            ("sip.server=127.0.0.1:5060", 8, 6, "cores 0 to 5"),
            (&format!("{remote} relay.pid=1"), 8, 6, "cores 0 to 5"),
        ] {
            let (pinned, warning) = planned(keys, cores);
            assert!(pinned == workers && warning.as_ref().unwrap().contains(named), "{keys}: {pinned}, {warning:?}");
        }
    }
}

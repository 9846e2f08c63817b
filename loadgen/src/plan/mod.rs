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
        let allowed = own_cores(profile, allowed);
        let quarter = allowed.len().div_ceil(4).max(1);
        let relay_workers = match profile.relay.mode {
            RelayMode::Embedded => profile.relay.workers.unwrap_or(quarter),
            _ => 0,
        };
        // A worker on the target's core would starve it, and the target would get the blame.
        let target_cores = if profile.has_local_target() { quarter } else { 0 };
        let free_cores = allowed.len().saturating_sub(relay_workers + target_cores);
        let workers = profile.workers.unwrap_or_else(|| default_workers(profile, free_cores)) as usize;
        let threads = workers + relay_workers;
        let shares_cores = threads > allowed.len();
        // Threads that must share are better left to the scheduler.
        let is_pinned = profile.tuning.pin && !shares_cores;
        let core = |index: usize| if is_pinned { Some(allowed[index]) } else { None };

        let wall_offset = mcptt_netio::wall_clock_offset();
        let mut profile = profile.clone();
        profile.group.wall_offset = wall_offset;
        Self {
            profile,
            cores: (0..workers).map(core).collect(),
            relay_cores: (workers..threads).map(core).collect(),
            shares_cores,
            cpu_quota: None,
            run_id: fastrand::u32(..),
            wall_offset,
        }
    }

    pub(crate) fn lanes(&self) -> impl Iterator<Item = Lane> + use<> {
        let shard = self.shard;
        let workers = self.cores.len() as u32;
        (0..workers).map(move |worker| Lane::new(shard, worker, workers))
    }

    /// When the load stops, from the start of the run.
    pub(crate) fn load_end(&self) -> Nanos {
        self.ramp_up + self.duration
    }

    /// The interval that begins at `start`, in a run whose load stops at `load_end`. None spans two phases, of the run
    /// or of its storm.
    pub(crate) fn interval_from(&self, start: Nanos, load_end: Nanos) -> Interval {
        let (phase, span) = if start >= load_end {
            (Phase::Drain, load_end..Nanos::MAX)
        } else if start < self.ramp_up {
            (Phase::RampUp, 0..self.ramp_up.min(load_end))
        } else {
            (Phase::Measure, self.ramp_up..load_end)
        };
        let into_interval = (start - span.start) % self.interval;
        let mut end = (start + self.interval - into_interval).min(span.end);
        let Some(edges) = self.storm_edges() else { return Interval::new(start, end, phase) };

        let mut edges_passed = 0;
        for edge in edges {
            if edge > start {
                end = end.min(edge);
            }
            if edge.min(load_end) <= start {
                edges_passed += 1;
            }
        }
        let mut interval = Interval::new(start, end, phase);
        interval.storm = Some(StormPhase::ALL[edges_passed]);
        interval
    }

    /// When the storm starts and stops, from the start of the run.
    pub(crate) fn storm_edges(&self) -> Option<[Nanos; 2]> {
        let window = self.storm()?;
        Some([self.ramp_up + window.start, self.ramp_up + window.stop])
    }

    /// How long the UEs take turns to register, and again to leave.
    pub(crate) fn registration_time(&self) -> Nanos {
        let Some(sip) = &self.sip else { return 0 };
        if !sip.steps.registers {
            return 0;
        }
        let ues_of_all_shards = f64::from(self.ues.count) * f64::from(self.shard.count);
        (ues_of_all_shards / sip.register_rate * mcptt_netio::SECOND as f64) as Nanos
    }

    /// How many of the lane's UEs start the run signed out. They are its last.
    pub(crate) fn signed_out_at_start(&self, lane: Lane) -> u32 {
        self.sign_ins.map_or(0, |sign_ins| lane.in_shard().share(sign_ins.signed_out_of(self.ues.count)))
    }

    /// A packet that has not arrived this long after it was sent is lost.
    pub(crate) fn loss_timeout(&self) -> Nanos {
        self.voice.loss_timeout + self.impair.longest_media_delay()
    }
}

/// Shards on one host each get their part of its cores. If there are too few, none has a core of its own.
fn own_cores<'a>(profile: &Profile, allowed: &'a [usize]) -> &'a [usize] {
    let (index, shards_on_host) = profile.place_on_host;
    let cores_each = allowed.len() / shards_on_host;
    if cores_each == 0 {
        return &[];
    }
    allowed.chunks_exact(cores_each).nth(index).unwrap_or_default()
}

/// The most workers that the cores, the UEs and the groups allow.
fn default_workers(profile: &Profile, free_cores: usize) -> u32 {
    let most = (free_cores as u32).min(profile.ues.count / UES_PER_WORKER);
    for workers in (2..=most).rev() {
        if profile.fits(workers).is_ok() {
            return workers;
        }
    }
    1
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
            for assignment in format!("ues.count=10000 private_calls.rate=1 {keys}").split_whitespace() {
                settings.assign(assignment);
            }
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

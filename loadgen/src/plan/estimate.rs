//! The load that a profile will make, worked out before any of it is sent.

use std::fmt;

use mcptt_metrics::format;
use mcptt_netio::host::Cores;
use mcptt_netio::{Nanos, SECOND};
use serde::Serialize;

use super::Plan;
use crate::model::Lane;
use crate::model::arrivals::Shape;
use crate::profile::Profile;
use crate::profile::{Cycle, PrivateCalls, RelayMode, SapEnding};

const FRAMES_PER_SECOND: f64 = 50.0;

/// Figures that depend on chance are averages, and assume that every call is answered.
#[derive(Clone, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct Estimate {
    pub workers: usize,
    pub relay_workers: usize,
    pub ues: u32,
    /// For the groups, and for the calls at the busiest time.
    pub ues_needed: u64,
    pub private_calls: u64,
    /// At the busiest time.
    pub concurrent_calls: u64,
    /// Of broadcast, group and SAP calls.
    pub group_members: u64,
    pub rtp_sent_per_s: u64,
    pub rtp_expected_per_s: u64,
    /// Null for a flood at full speed.
    pub sap_packets: Option<u64>,
    pub warnings: Vec<String>,
}

impl Estimate {
    pub fn new(profile: &Profile) -> Self {
        Self::of(&Plan::on(profile, &Cores::of_this_host()))
    }

    pub(crate) fn of(plan: &Plan) -> Self {
        let (workers, relay_workers, ues) = (plan.cores.len(), plan.relay_cores.len(), plan.ues.count);
        let mut estimate = Self { workers, relay_workers, ues, sap_packets: Some(0), ..Self::default() };
        estimate.ues_needed = plan.least_ues(workers as u32);
        let part = 1.0 / f64::from(plan.shard.count);
        if let Some(calls) = &plan.private_calls {
            estimate.add_private_calls(plan, calls);
        }
        let cycles = [
            plan.broadcast_calls.map(|calls| calls.cycle),
            plan.group_calls.map(|calls| calls.cycle),
            plan.sap_calls.map(|calls| calls.cycle),
        ];
        for Cycle { size, hold, gap, media, .. } in cycles.into_iter().flatten() {
            let on_air = if media {
                hold.mean() as f64 / (hold.mean() + gap.mean()).min(plan.duration).max(hold.mean()) as f64
            } else {
                0.0
            };
            let groups = Lane::new(plan.shard, 0, 1).share(size.groups);
            let sent = f64::from(groups) * on_air * FRAMES_PER_SECOND;
            estimate.group_members += u64::from(groups) * u64::from(size.members);
            estimate.rtp_sent_per_s += sent as u64;
            estimate.rtp_expected_per_s += (sent * f64::from(size.members - 1)) as u64;
        }
        if plan
            .group_calls
            .is_some_and(|calls| calls.cycle.gap.mean() <= plan.group.tfg5 && calls.cycle.hold.mean() < plan.duration)
        {
            estimate.warnings.push(
                "group_calls.gap is not above timers.tfg5, so members will ignore their group's next call".to_owned(),
            );
        }
        if plan
            .sap_calls
            .is_some_and(|calls| !calls.sign && calls.ending == SapEnding::Deletion && calls.cycle.originate)
        {
            estimate.warnings.push(
                "sap_calls.sign is false, so deletions will be ignored and members will stay in the call".to_owned(),
            );
        }
        if let Some(flood) = &plan.sap_flood {
            estimate.sap_packets = (!flood.flat_out).then(|| (flood.schedule.total(plan.ramp_up) as f64 * part) as u64);
        }
        if let Some(quota) = plan.cpu_quota {
            let quota = format::plural(quota, "core");
            let threads = format::plural(workers + relay_workers, "worker");
            estimate.warnings.push(format!("a CPU quota allows {quota}; the run has {threads}, and pins none"));
        }
        if plan.shares_cores {
            let threads = workers + relay_workers;
            estimate
                .warnings
                .push(format!("{threads} workers share fewer cores, unpinned, so times include waits for a core"));
        }
        if plan.has_local_target() {
            let pinned: Vec<usize> = plan.cores.iter().chain(&plan.relay_cores).flatten().copied().collect();
            let ours = match pinned[..] {
                [] => "the generator's cores".to_owned(),
                [only] => format!("the generator's core {only}"),
                [first, .., last] => format!("the generator's cores {first} to {last}"),
            };
            estimate.warnings.push(format!(
                "the target is on this host: keep it off {ours}, or the latencies will include its waits for that core"
            ));
        }
        estimate
    }

    fn add_private_calls(&mut self, plan: &Plan, calls: &PrivateCalls) {
        let own =
            |calls: u64| (calls + u64::from(plan.shard.count - 1 - plan.shard.index)) / u64::from(plan.shard.count);
        self.private_calls = calls.schedule.total(plan.ramp_up);
        let live_for = |time: f64| {
            let at_once = if let Shape::Burst { size } = calls.schedule.shape { size as f64 } else { 1.0 };
            ((calls.schedule.peak_rate() * time / at_once).ceil() * at_once).min(self.private_calls as f64)
        };
        let (hold, talk, pause) =
            (seconds(calls.hold.mean()), seconds(calls.talk.spurt.mean()), seconds(calls.talk.pause.mean()));
        let talkers = match (calls.media, calls.floor_control && !plan.sip.as_ref().is_some_and(|sip| sip.plain)) {
            (false, _) => 0.0,
            (true, false) => 2.0,
            (true, true) => talk / (talk + pause),
        };
        let ringing = calls.no_answer * seconds(plan.private.t2_callee) + seconds(calls.answer.mean());
        let linger = if plan.relay.mode != RelayMode::None && calls.media && plan.sip.is_none() { 0.1 } else { 0.0 };
        let in_storm = plan.call_storm.map_or(0, |storm| storm.calls * (1 + storm.hold.mean() / storm.waves.every));
        let needed = 2 * own(live_for(hold + calls.manual * ringing + linger) as u64 + in_storm);
        self.concurrent_calls = own(live_for(hold) as u64 + in_storm);
        self.private_calls =
            own(self.private_calls) + own(plan.call_storm.map_or(0, |storm| storm.schedule().total(0)));
        self.rtp_sent_per_s =
            ((self.concurrent_calls as f64 * talkers + own(plan.pairs.len() as u64) as f64) * FRAMES_PER_SECOND) as u64;
        self.rtp_expected_per_s = self.rtp_sent_per_s;
        self.ues_needed = self.ues_needed.max(needed);
        let callees = own(plan.outsiders.callees.len() as u64);
        if (1..needed / 2).contains(&callees) {
            self.warnings
                .push(format!("about {} calls will be open at once, but there are {callees} callees", needed / 2));
        }
        if needed > u64::from(self.ues) {
            let (needed, ues) = (format::count(needed), format::count(self.ues.into()));
            self.warnings.push(format!("the calls need about {needed} UEs at once, but ues.count is {ues}"));
        }
    }
}

fn seconds(time: Nanos) -> f64 {
    time as f64 / SECOND as f64
}

impl fmt::Display for Estimate {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let rows = [
            ("UEs", Some(self.ues.into())),
            ("workers", Some(self.workers as u64)),
            ("relay workers", Some(self.relay_workers as u64)),
            ("private calls", Some(self.private_calls)),
            ("private calls at once", Some(self.concurrent_calls)),
            ("members of call groups", Some(self.group_members)),
            ("RTP packets sent a second", Some(self.rtp_sent_per_s)),
            ("RTP packets heard a second", Some(self.rtp_expected_per_s)),
            ("SAP packets", self.sap_packets),
        ];
        let row =
            |(name, count): (&str, Option<u64>)| vec![name.to_owned(), count.map_or("max".to_owned(), format::count)];
        out.write_str(&format::columns(&rows.into_iter().filter(|row| row.1 != Some(0)).map(row).collect::<Vec<_>>()))?;
        self.warnings.iter().try_for_each(|warning| writeln!(out, "warning: {warning}"))
    }
}

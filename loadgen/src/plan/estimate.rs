//! The load that a profile will make, worked out before any of it is sent.

use std::fmt;
use std::net::SocketAddr;

use mcptt_codec::monp::PORT;
use mcptt_metrics::format;
use mcptt_netio::host::Cores;
use mcptt_netio::{Nanos, SECOND};
use serde::Serialize;

use super::Plan;
use crate::model::Lane;
use crate::model::arrivals::Shape;
use crate::model::directory::numbered_user;
use crate::profile::Profile;
use crate::profile::{Cycle, PrivateCalls, RelayMode, SapEnding, SignIns};

/// The load that a profile will make on this host.
///
/// Figures that depend on chance are averages, and assume that every call is answered.
#[derive(Clone, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct Estimate {
    /// The generator's worker threads.
    pub workers: usize,
    /// The embedded relay's worker threads, or zero without it.
    pub relay_workers: usize,
    /// The UEs that the profile has.
    pub ues: u32,
    /// The UEs that are needed for the groups, and for the calls at the busiest time.
    pub ues_needed: u64,
    /// The private calls of the whole run.
    pub private_calls: u64,
    /// The private calls that are up at the busiest time.
    pub concurrent_calls: u64,
    /// The sign-ins that `[sign_ins]` plans.
    pub sign_ins: u64,
    /// The members of the groups of broadcast, group and SAP calls.
    pub group_members: u64,
    /// The voice packets that the talkers send in a second.
    pub rtp_sent_per_s: u64,
    /// The voice packets that the listeners should receive in a second.
    pub rtp_expected_per_s: u64,
    /// The packets of the SAP flood. `None`, or null in JSON, for a flood at full speed.
    pub sap_packets: Option<u64>,
    /// What may keep the run from making this load, or distort its figures.
    pub warnings: Vec<String>,
}

impl Estimate {
    /// Works the load out for this host's cores. It sends nothing.
    pub fn new(profile: &Profile) -> Self {
        Self::of(&Plan::on(profile, &Cores::of_this_host()))
    }

    pub(crate) fn of(plan: &Plan) -> Self {
        let workers = plan.cores.len();
        let mut estimate = Self {
            workers,
            relay_workers: plan.relay_cores.len(),
            ues: plan.ues.count,
            ues_needed: plan.least_ues(workers as u32),
            sap_packets: sap_packets(plan),
            ..Self::default()
        };
        estimate.warnings.extend(monp_port_warning(plan));
        if let Some(calls) = &plan.private_calls {
            estimate.add_private_calls(plan, calls);
        }
        if let Some(sign_ins) = &plan.sign_ins {
            estimate.add_sign_ins(plan, sign_ins);
        }
        let cycles = [
            plan.broadcast_calls.map(|calls| calls.cycle),
            plan.group_calls.map(|calls| calls.cycle),
            plan.sap_calls.map(|calls| calls.cycle),
        ];
        for cycle in cycles.into_iter().flatten() {
            estimate.add_groups(plan, &cycle);
        }
        estimate.warn_about_groups(plan);
        estimate.warn_about_cores(plan);
        estimate
    }

    fn add_private_calls(&mut self, plan: &Plan, calls: &PrivateCalls) {
        let mut storm_calls = 0;
        let mut storm_calls_at_once = 0;
        if let Some(storm) = plan.call_storm {
            let overlapping_waves = 1 + storm.hold.mean() / storm.waves.every;
            storm_calls = storm.schedule().total(0);
            storm_calls_at_once = storm.calls * overlapping_waves;
        }
        self.private_calls = own_share(plan, calls.schedule.total(plan.ramp_up)) + own_share(plan, storm_calls);
        let established = calls_at_once(plan, calls, seconds(calls.hold.mean()));
        self.concurrent_calls = own_share(plan, established + storm_calls_at_once);

        let pairs = own_share(plan, plan.pairs.len() as u64);
        let streams = self.concurrent_calls as f64 * talkers_per_call(plan, calls) + pairs as f64;
        self.rtp_sent_per_s = (streams * plan.voice.packets_per_second()) as u64;
        self.rtp_expected_per_s = self.rtp_sent_per_s;

        let open = calls_at_once(plan, calls, busy_seconds(plan, calls));
        self.add_ues_for_calls(plan, own_share(plan, open + storm_calls_at_once));
    }

    fn add_ues_for_calls(&mut self, plan: &Plan, open_calls: u64) {
        let needed = 2 * open_calls;
        self.ues_needed = self.ues_needed.max(needed);
        let callees = own_share(plan, plan.outsiders.callees.len() as u64);
        if callees > 0 && callees < open_calls {
            let warning = format!("about {open_calls} calls will be open at once, but there are {callees} callees");
            self.warnings.push(warning);
        }
        if needed > u64::from(self.ues) {
            let needed = format::count(needed);
            let ues = format::count(self.ues.into());
            self.warnings.push(format!("the calls need about {needed} UEs at once, but ues.count is {ues}"));
        }
    }

    /// It comes after the calls, which can have only the UEs that are in.
    fn add_sign_ins(&mut self, plan: &Plan, sign_ins: &SignIns) {
        let signed_out = u64::from(sign_ins.signed_out_of(self.ues));
        let calls_start = plan.private_calls.map_or(0, |calls| calls.schedule.start);
        let must_wait = self.private_calls > 0 && calls_start <= sign_ins.schedule.start;
        if must_wait && u64::from(self.ues) - signed_out < self.ues_needed {
            let warning = "the calls start while too few UEs are in; lower sign_ins.ues, or raise private_calls.start";
            self.warnings.push(warning.to_owned());
        }
        if sign_ins.is_once_each {
            self.sign_ins = signed_out;
            return;
        }
        self.sign_ins = own_share(plan, sign_ins.schedule.total(plan.ramp_up));
        let needed = own_share(plan, sign_ins.ues_in_use(plan.ramp_up));
        self.ues_needed = self.ues_needed.max((needed as f64 / sign_ins.ues).ceil() as u64);
        if needed > signed_out {
            self.warnings.push(format!(
                "the sign-ins need about {} UEs that are signed out, but there are {}; raise ues.count, or have UEs \
                leave again with sign_ins.stay",
                format::count(needed),
                format::count(signed_out)
            ));
        }
    }

    fn add_groups(&mut self, plan: &Plan, cycle: &Cycle) {
        let hold = cycle.hold.mean();
        let period = (hold + cycle.gap.mean()).min(plan.duration).max(hold);
        let on_air = if cycle.media { hold as f64 / period as f64 } else { 0.0 };
        let groups = Lane::new(plan.shard, 0, 1).share(cycle.size.groups);
        let sent = f64::from(groups) * on_air * plan.voice.packets_per_second();
        self.group_members += u64::from(groups) * u64::from(cycle.size.members);
        self.rtp_sent_per_s += sent as u64;
        self.rtp_expected_per_s += (sent * f64::from(cycle.size.members - 1)) as u64;
    }

    fn warn_about_groups(&mut self, plan: &Plan) {
        if let Some(calls) = &plan.group_calls
            && calls.cycle.gap.mean() <= plan.group.tfg5
            && calls.cycle.hold.mean() < plan.duration
        {
            let warning = "group_calls.gap is not above timers.tfg5, so members will ignore their group's next call";
            self.warnings.push(warning.to_owned());
        }
        if let Some(calls) = &plan.sap_calls
            && !calls.sign
            && calls.ending == SapEnding::Deletion
            && calls.cycle.originate
        {
            let warning = "sap_calls.sign is false, so deletions will be ignored and members will stay in the call";
            self.warnings.push(warning.to_owned());
        }
    }

    fn warn_about_cores(&mut self, plan: &Plan) {
        let threads = self.workers + self.relay_workers;
        if let Some(quota) = plan.cpu_quota {
            let quota = format::plural(quota, "core");
            let threads = format::plural(threads, "worker");
            self.warnings.push(format!("a CPU quota allows {quota}; the run has {threads}, and pins none"));
        }
        if plan.shares_cores {
            let warning = format!("{threads} workers share fewer cores, unpinned, so times include waits for a core");
            self.warnings.push(warning);
        }
        if plan.has_local_target() {
            let pinned: Vec<usize> = plan.cores.iter().chain(&plan.relay_cores).flatten().copied().collect();
            let ours = match pinned[..] {
                [] => "the generator's cores".to_owned(),
                [only] => format!("the generator's core {only}"),
                [first, .., last] => format!("the generator's cores {first} to {last}"),
            };
            self.warnings.push(format!(
                "the target is on this host: keep it off {ours}, or the latencies will include its waits for that core"
            ));
        }
    }
}

/// Another generator answers at any port, but a real UE only at the standard's (TS 24.379 clause 11.2.1.1.1).
fn monp_port_warning(plan: &Plan) -> Option<String> {
    let is_real_ue =
        |(id, address): &(String, SocketAddr)| address.port() == PORT && numbered_user(id.as_bytes()).is_none();
    let calls_real_ue = plan.outsiders.callees.iter().any(is_real_ue);
    let cannot_be_called = plan.outsiders.answers && plan.ues.port.is_none();
    if plan.ues.port == Some(PORT) || !calls_real_ue && !cannot_be_called {
        return None;
    }
    Some(format!("a real UE sends its messages to port {PORT}, where our UEs do not listen; set ues.port = {PORT}"))
}

/// This shard's part of a total. The first shards take the remainder.
fn own_share(plan: &Plan, total: u64) -> u64 {
    let later_shards = plan.shard.count - 1 - plan.shard.index;
    (total + u64::from(later_shards)) / u64::from(plan.shard.count)
}

/// How many of all shards' scheduled calls overlap at the peak rate, if each lasts `length` seconds.
fn calls_at_once(plan: &Plan, calls: &PrivateCalls, length: f64) -> u64 {
    let burst = match calls.schedule.shape {
        Shape::Burst { size } => size as f64,
        _ => 1.0,
    };
    let bursts = (calls.schedule.peak_rate() * length / burst).ceil();
    let total = calls.schedule.total(plan.ramp_up);
    (bursts * burst).min(total as f64) as u64
}

/// How long a call keeps its two UEs from taking another.
fn busy_seconds(plan: &Plan, calls: &PrivateCalls) -> f64 {
    let ringing = calls.no_answer * seconds(plan.private.t2_callee) + seconds(calls.answer.mean());
    let has_relay_session = plan.relay.mode != RelayMode::None && calls.media && plan.sip.is_none();
    let linger = if has_relay_session { 0.1 } else { 0.0 };
    seconds(calls.hold.mean()) + calls.manual * ringing + linger
}

/// On average, over the time of the call.
fn talkers_per_call(plan: &Plan, calls: &PrivateCalls) -> f64 {
    if !calls.media {
        return 0.0;
    }
    let is_plain_sip = plan.sip.as_ref().is_some_and(|sip| sip.plain);
    if !calls.floor_control || is_plain_sip {
        return 2.0;
    }
    let talk = seconds(calls.talk.spurt.mean());
    let pause = seconds(calls.talk.pause.mean());
    talk / (talk + pause)
}

/// `None` for a flood at full speed.
fn sap_packets(plan: &Plan) -> Option<u64> {
    let Some(flood) = &plan.sap_flood else { return Some(0) };
    if flood.flat_out {
        return None;
    }
    let fraction = 1.0 / f64::from(plan.shard.count);
    Some((flood.schedule.total(plan.ramp_up) as f64 * fraction) as u64)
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
            ("sign-ins", Some(self.sign_ins)),
            ("members of call groups", Some(self.group_members)),
            ("RTP packets sent a second", Some(self.rtp_sent_per_s)),
            ("RTP packets heard a second", Some(self.rtp_expected_per_s)),
            ("SAP packets", self.sap_packets),
        ];
        let mut table = Vec::new();
        for (name, count) in rows {
            let cell = match count {
                Some(0) => continue,
                Some(count) => format::count(count),
                None => "max".to_owned(),
            };
            table.push(vec![name.to_owned(), cell]);
        }
        out.write_str(&format::columns(&table))?;
        for warning in &self.warnings {
            writeln!(out, "warning: {warning}")?;
        }
        Ok(())
    }
}

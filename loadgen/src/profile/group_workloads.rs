//! The sections that make load in groups.

use mcptt_calls::sap::ReplyPolicy;
use mcptt_calls::{discovery, sap};
use mcptt_netio::{Nanos, SECOND};
use mcptt_settings::{Settings, kind};

use super::storms::Window;
use super::workloads::{MAX_RATE, Talk, read_dscp, read_schedule, read_shares, reject_idle, repeating_span, span};
use crate::model::arrivals::Schedule;
use crate::model::distribution::Span;

#[derive(Clone, Copy, Debug)]
pub(crate) struct GroupSize {
    pub(crate) groups: u32,
    /// In each group, with whoever talks.
    pub(crate) members: u32,
}

impl GroupSize {
    fn read(settings: &mut Settings, section: &str) -> Self {
        Self {
            groups: settings.read(&format!("{section}.groups"), "10", kind::integer(1..=1_000_000)),
            members: settings.read(&format!("{section}.members"), "20", kind::integer(1..=100_000)),
        }
    }
}

/// Each group has one call after another.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Cycle {
    pub(crate) size: GroupSize,
    pub(crate) window: Window,
    pub(crate) hold: Span,
    pub(crate) gap: Span,
    /// With `false` the members only take part in calls that others start.
    pub(crate) originate: bool,
    pub(crate) media: bool,
}

impl Cycle {
    fn read(settings: &mut Settings, section: &str, duration: Nanos, default_gap: &str) -> Self {
        Self {
            size: GroupSize::read(settings, section),
            window: Window::read(settings, section, duration),
            hold: settings.read(&format!("{section}.hold"), "8s", repeating_span()),
            gap: settings.read(&format!("{section}.gap"), default_gap, span()),
            originate: settings.read(&format!("{section}.originate"), "true", kind::boolean()),
            media: settings.read(&format!("{section}.media"), "true", kind::boolean()),
        }
    }
}

/// What the users do who are called.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Listeners {
    pub(crate) acknowledge: bool,
    pub(crate) answer: Span,
    pub(crate) reject: f64,
    pub(crate) no_answer: f64,
    pub(crate) leave: f64,
}

impl Listeners {
    fn read(settings: &mut Settings, section: &str) -> Self {
        let acknowledge = settings.read(&format!("{section}.acknowledge"), "false", kind::boolean());
        let answer = settings.read(&format!("{section}.answer"), "500ms", span());
        let [reject, no_answer] = read_shares(settings, section, ["reject", "no_answer"]);
        let shares = [("reject", reject), ("no_answer", no_answer)];
        reject_idle(settings, section, &shares, acknowledge, "users are asked only with acknowledge = true");
        Self {
            acknowledge,
            answer,
            reject,
            no_answer,
            leave: settings.read(&format!("{section}.leave"), "0", kind::share()),
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct BroadcastCalls {
    pub(crate) cycle: Cycle,
    pub(crate) listeners: Listeners,
    pub(crate) dscp: u8,
}

impl BroadcastCalls {
    pub(super) fn read(settings: &mut Settings, duration: Nanos) -> Self {
        const SECTION: &str = "broadcast_calls";
        let cycle = Cycle::read(settings, SECTION, duration, "500ms");
        let listeners = Listeners::read(settings, SECTION);
        Self { cycle, listeners, dscp: read_dscp(settings, SECTION, "46") }
    }
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct GroupCalls {
    pub(crate) cycle: Cycle,
    pub(crate) listeners: Listeners,
    pub(crate) starters: u32,
    pub(crate) confirm: bool,
    pub(crate) late: f64,
    pub(crate) emergency: f64,
    pub(crate) imminent_peril: f64,
    pub(crate) alert: f64,
    pub(crate) talk: Talk,
    pub(crate) dscp: u8,
    pub(crate) emergency_dscp: u8,
}

impl GroupCalls {
    pub(super) fn read(settings: &mut Settings, duration: Nanos) -> Self {
        const SECTION: &str = "group_calls";
        let cycle = Cycle::read(settings, SECTION, duration, "35s");
        let listeners = Listeners::read(settings, SECTION);
        let [emergency, imminent_peril] = read_shares(settings, SECTION, ["emergency", "imminent_peril"]);
        Self {
            cycle,
            listeners,
            starters: settings.read("group_calls.starters", "1", kind::integer(1..=cycle.size.members)),
            confirm: settings.read("group_calls.confirm", "false", kind::boolean()),
            late: settings.read("group_calls.late", "0", kind::share()),
            emergency,
            imminent_peril,
            alert: settings.read("group_calls.alert", "0", kind::share()),
            talk: Talk::read(settings, SECTION),
            dscp: read_dscp(settings, SECTION, "34"),
            emergency_dscp: settings.read("group_calls.emergency_dscp", "48", kind::integer(0..=63)),
        }
    }
}

/// How the members learn that a SAP call is over.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum SapEnding {
    Deletion,
    EndTime,
    /// The originator just stops announcing.
    Timeout,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct SapCalls {
    pub(crate) cycle: Cycle,
    pub(crate) ending: SapEnding,
    pub(crate) modify: f64,
    pub(crate) sign: bool,
    pub(crate) compress: bool,
    pub(crate) payload_type: bool,
    pub(crate) zero_hash: bool,
    pub(crate) talk: Talk,
    pub(crate) dscp: u8,
}

impl SapCalls {
    pub(super) fn read(settings: &mut Settings, duration: Nanos, machine: &mut sap::Config) -> Self {
        const SECTION: &str = "sap_calls";
        let cycle = Cycle::read(settings, SECTION, duration, "500ms");
        let policies =
            [("always", ReplyPolicy::Always), ("once", ReplyPolicy::Once), ("backoff", ReplyPolicy::Backoff)];
        machine.reply = settings.read("sap_calls.reply", "once", kind::choice(&policies));
        let reply_cap = settings.read("sap_calls.reply_cap", "5", kind::number_in(0.001..=10_000.0));
        machine.reply_spacing = (SECOND as f64 / reply_cap) as Nanos;
        machine.backoff = settings.read("sap_calls.backoff", "100ms", kind::duration());
        let endings =
            [("deletion", SapEnding::Deletion), ("end-time", SapEnding::EndTime), ("timeout", SapEnding::Timeout)];
        let mut flag =
            |name: &str, default: &str| settings.read(&format!("{SECTION}.{name}"), default, kind::boolean());
        Self {
            cycle,
            sign: flag("sign", "true"),
            compress: flag("compress", "false"),
            payload_type: flag("payload_type", "true"),
            zero_hash: flag("zero_hash", "false"),
            ending: settings.read("sap_calls.ending", "deletion", kind::choice(&endings)),
            modify: settings.read("sap_calls.modify", "0", kind::share()),
            talk: Talk::read(settings, SECTION),
            dscp: read_dscp(settings, SECTION, "34"),
        }
    }
}

/// The `[sap]` section, which holds for every UE that hears SAP.
pub(super) fn read_sap(settings: &mut Settings) -> sap::Config {
    let mut config = sap::Config::default();
    config.shortest_interval = settings.read("sap.interval", "300s", kind::duration_in("10ms", "30d"));
    config.bandwidth = settings.read("sap.bandwidth", "4000", kind::integer(1..=1_000_000_000_000));
    config.shortest_timeout = settings.read("sap.timeout", "1h", kind::duration_in("10ms", "30d"));
    config.cache_size = settings.read("sap.cache", "1024", kind::integer(1..=10_000_000));
    config
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Discovery {
    pub(crate) size: GroupSize,
    pub(crate) schedule: Schedule,
    /// How many users a lookup is for. `None` is the whole group.
    pub(crate) targets: Option<usize>,
    pub(crate) absent: f64,
    pub(crate) call: f64,
}

impl Discovery {
    pub(super) fn read(settings: &mut Settings, duration: Nanos, machine: &mut discovery::Config) -> Self {
        const SECTION: &str = "discovery";
        let size = GroupSize::read(settings, SECTION);
        let rate = settings.read("discovery.rate", "100", kind::number_in(0.0..=MAX_RATE));
        let schedule = read_schedule(settings, SECTION, rate, duration);
        read_discoverer(settings, machine);
        let targets =
            settings.read("discovery.targets", "1", kind::or_word("group", kind::integer(1..=discovery::MAX_TARGETS)));
        let absent = settings.read("discovery.absent", "0", kind::share());
        let call = settings.read("discovery.call", "0", kind::share());
        if targets.unwrap_or(1) >= size.members as usize {
            settings.reject("discovery.members", "a group needs more members than a lookup has targets");
        }
        if targets.is_none() && !machine.solicit {
            settings.reject(
                "discovery.targets",
                "only a request can ask for the whole group, and the mode is \"unsolicited\"",
            );
        }
        reject_idle(settings, SECTION, &[("absent", absent)], targets.is_some(), "a lookup of the group names no user");
        Self { size, schedule, targets, absent, call }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum DiscoveryMode {
    Solicited,
    Unsolicited,
    Both,
}

/// The keys of `[discovery]` that configure each UE's state machine.
fn read_discoverer(settings: &mut Settings, machine: &mut discovery::Config) {
    let modes = [
        ("solicited", DiscoveryMode::Solicited),
        ("unsolicited", DiscoveryMode::Unsolicited),
        ("both", DiscoveryMode::Both),
    ];
    let mode = settings.read("discovery.mode", "solicited", kind::choice(&modes));
    let period = || kind::duration_in("10ms", "30d");
    let announce_every = settings.read("discovery.announce", "1s", period());
    machine.solicit = mode != DiscoveryMode::Unsolicited;
    machine.announce_every = if mode == DiscoveryMode::Solicited { None } else { Some(announce_every) };
    machine.refresh_every = settings.read("discovery.refresh", "never", kind::or_word("never", period()));
    machine.lifetime = settings.read("discovery.lifetime", "30s", kind::duration_in("1ms", "30d"));
    machine.retry = settings.read("discovery.retry", "40ms", kind::duration_in("1ms", "10s"));
    machine.sends = settings.read("discovery.sends", "3", kind::integer(1..=u8::MAX));
    machine.table_size = settings.read("discovery.table", "1024", kind::integer(1..=10_000_000));
}

//! The sections that make load in groups.

use mcptt_calls::sap::ReplyPolicy;
use mcptt_calls::{discovery, sap};
use mcptt_netio::{Nanos, SECOND};
use mcptt_settings::{Settings, parse};

use super::storms::Window;
use super::workloads::{MAX_RATE, Talk, read_dscp, read_schedule, read_shares, reject_idle, repeating_span};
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
            groups: settings.get(&format!("{section}.groups"), "10", parse::integer(1..=1_000_000)),
            members: settings.get(&format!("{section}.members"), "20", parse::integer(1..=100_000)),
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
            hold: settings.get(&format!("{section}.hold"), "8s", repeating_span),
            gap: settings.get(&format!("{section}.gap"), default_gap, Span::parse),
            originate: settings.get(&format!("{section}.originate"), "true", parse::boolean),
            media: settings.get(&format!("{section}.media"), "true", parse::boolean),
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
        let acknowledge = settings.get(&format!("{section}.acknowledge"), "false", parse::boolean);
        let answer = settings.get(&format!("{section}.answer"), "500ms", Span::parse);
        let [reject, no_answer] = read_shares(settings, section, ["reject", "no_answer"]);
        let shares = [("reject", reject), ("no_answer", no_answer)];
        reject_idle(settings, section, &shares, acknowledge, "users are asked only with acknowledge = true");
        Self {
            acknowledge,
            answer,
            reject,
            no_answer,
            leave: settings.get(&format!("{section}.leave"), "0", parse::share),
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
        let (cycle, listeners) =
            (Cycle::read(settings, SECTION, duration, "500ms"), Listeners::read(settings, SECTION));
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
        let (cycle, listeners) = (Cycle::read(settings, SECTION, duration, "35s"), Listeners::read(settings, SECTION));
        let [emergency, imminent_peril] = read_shares(settings, SECTION, ["emergency", "imminent_peril"]);
        Self {
            cycle,
            listeners,
            starters: settings.get("group_calls.starters", "1", parse::integer(1..=cycle.size.members)),
            confirm: settings.get("group_calls.confirm", "false", parse::boolean),
            late: settings.get("group_calls.late", "0", parse::share),
            emergency,
            imminent_peril,
            alert: settings.get("group_calls.alert", "0", parse::share),
            talk: Talk::read(settings, SECTION),
            dscp: read_dscp(settings, SECTION, "34"),
            emergency_dscp: settings.get("group_calls.emergency_dscp", "48", parse::integer(0..=63)),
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
        machine.reply = settings.get("sap_calls.reply", "once", parse::choice(&policies));
        machine.reply_spacing =
            (SECOND as f64 / settings.get("sap_calls.reply_cap", "5", parse::number_in(0.001..=10_000.0))) as Nanos;
        machine.backoff = settings.get("sap_calls.backoff", "100ms", parse::duration);
        let endings =
            [("deletion", SapEnding::Deletion), ("end-time", SapEnding::EndTime), ("timeout", SapEnding::Timeout)];
        let mut flag = |name: &str, default: &str| settings.get(&format!("{SECTION}.{name}"), default, parse::boolean);
        Self {
            cycle,
            sign: flag("sign", "true"),
            compress: flag("compress", "false"),
            payload_type: flag("payload_type", "true"),
            zero_hash: flag("zero_hash", "false"),
            ending: settings.get("sap_calls.ending", "deletion", parse::choice(&endings)),
            modify: settings.get("sap_calls.modify", "0", parse::share),
            talk: Talk::read(settings, SECTION),
            dscp: read_dscp(settings, SECTION, "34"),
        }
    }
}

/// The `[sap]` section, which holds for every UE that hears SAP.
pub(super) fn read_sap(settings: &mut Settings) -> sap::Config {
    let mut config = sap::Config::default();
    config.shortest_interval = settings.get("sap.interval", "300s", parse::duration_in("10ms", "30d"));
    config.bandwidth = settings.get("sap.bandwidth", "4000", parse::integer(1..=1_000_000_000_000));
    config.shortest_timeout = settings.get("sap.timeout", "1h", parse::duration_in("10ms", "30d"));
    config.cache_size = settings.get("sap.cache", "1024", parse::integer(1..=10_000_000));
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
        let (size, rate) = (
            GroupSize::read(settings, SECTION),
            settings.get("discovery.rate", "100", parse::number_in(0.0..=MAX_RATE)),
        );
        let schedule = read_schedule(settings, SECTION, rate, duration);
        let modes = [("solicited", (true, false)), ("unsolicited", (false, true)), ("both", (true, true))];
        let (solicit, announce) = settings.get("discovery.mode", "solicited", parse::choice(&modes));
        let period = parse::duration_in("10ms", "30d");
        let announce_every = settings.get("discovery.announce", "1s", &period);
        (machine.solicit, machine.announce_every) = (solicit, announce.then_some(announce_every));
        machine.refresh_every = settings.get("discovery.refresh", "never", parse::or_word("never", &period));
        machine.lifetime = settings.get("discovery.lifetime", "30s", parse::duration_in("1ms", "30d"));
        machine.retry = settings.get("discovery.retry", "40ms", parse::duration_in("1ms", "10s"));
        machine.sends = settings.get("discovery.sends", "3", parse::integer(1..=u8::MAX));
        machine.table_size = settings.get("discovery.table", "1024", parse::integer(1..=10_000_000));
        let targets =
            settings.get("discovery.targets", "1", parse::or_word("group", parse::integer(1..=discovery::MAX_TARGETS)));
        let [absent, call] =
            ["absent", "call"].map(|name| settings.get(&format!("{SECTION}.{name}"), "0", parse::share));
        if targets.unwrap_or(1) >= size.members as usize {
            settings.reject("discovery.members", "a group needs more members than a lookup has targets");
        }
        if targets.is_none() && !solicit {
            settings.reject(
                "discovery.targets",
                "only a request can ask for the whole group, and the mode is \"unsolicited\"",
            );
        }
        reject_idle(settings, SECTION, &[("absent", absent)], targets.is_some(), "a lookup of the group names no user");
        Self { size, schedule, targets, absent, call }
    }
}

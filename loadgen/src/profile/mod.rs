//! A workload profile: its keys, their defaults and their limits. `docs/profiles.md` is the reference.

mod checks;
mod effects;
mod environment;
mod group_workloads;
mod groups;
mod ids;
mod impair;
mod outsiders;
#[cfg(test)]
mod schema;
mod shards;
mod sign_ins;
mod sip;
mod storms;
mod streams;
mod timers;
mod voice;
mod workloads;
mod xdp;

use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;

pub(crate) use environment::{Addressing, Pcap, Relay, RelayMode, Tuning, Ues};
pub(crate) use group_workloads::{
    BroadcastCalls, Cycle, Discovery, GroupCalls, GroupSize, Listeners, SapCalls, SapEnding,
};
pub(crate) use groups::{Block, GroupKind, GroupsVia, Multicast};
pub(crate) use impair::{Impair, Impairment};
use mcptt_calls::{broadcast, discovery, floor, group, private, sap};
use mcptt_codec::sdp::Rtcp;
use mcptt_metrics::{Criteria, Shard};
use mcptt_netio::{Backend, BackendChoice, Nanos};
use mcptt_settings::kind::Kind;
use mcptt_settings::{Effects, Error, Form, Settings, kind};
pub(crate) use outsiders::Outsiders;
pub(crate) use sign_ins::SignIns;
pub(crate) use sip::{Holder, Sip, SipServer, SipTransport, System, Tokens};
pub(crate) use storms::{CallStorm, FloodKind, RetransmissionStorm, SapFlood, Waves, Window};
pub(crate) use streams::FixedStream;
pub(crate) use voice::Voice;
pub(crate) use workloads::{PrivateCalls, Talk};
pub(crate) use xdp::XdpLink;

use crate::model::directory::GivenIds;
use crate::model::{Lane, UeId};

macro_rules! built_in {
    ($($name:literal),+) => { &[$(($name, include_str!(concat!("../../profiles/", $name, ".toml")))),+] };
}

/// The name and the text of each profile that is built into the program.
pub const BUILT_IN: &[(&str, &str)] = built_in![
    "mixed",
    "private-calls",
    "broadcast",
    "group-calls",
    "group-join",
    "discovery",
    "sap-flood",
    "sap-storm",
    "call-storm",
    "floor-storm",
    "on-network",
    "two-systems",
    "emergency",
    "ue-under-test",
    "relay-under-test",
    "sign-in-storm",
    "server-under-test"
];

/// A JSON Schema of profiles, for editors.
pub const SCHEMA: &str = include_str!("../../profiles/profile.schema.json");

/// A profile that has been checked, with every default filled in.
#[derive(Clone, Debug)]
pub struct Profile {
    name: String,
    resolved: String,
    files: Vec<(String, PathBuf)>,
    effects: Effects,
    notes: Vec<String>,
    pub(crate) shard: Shard,
    /// Its result is for merging, even if it is the only shard.
    pub(crate) is_shard: bool,
    /// Which of how many shards on this host it is.
    pub(crate) place_on_host: (usize, usize),
    /// Of each shard's first UE, if the profile lists several.
    first_addresses: Vec<IpAddr>,
    pub(crate) duration: Nanos,
    pub(crate) ramp_up: Nanos,
    pub(crate) drain: Nanos,
    pub(crate) interval: Nanos,
    pub(crate) seed: u64,
    pub(crate) workers: Option<u32>,
    pub(crate) backend: BackendChoice,
    /// `None` on any other backend.
    pub(crate) xdp: Option<XdpLink>,
    pub(crate) ues: Ues,
    pub(crate) ids: Arc<GivenIds>,
    pub(crate) relay: Relay,
    /// What the key `streams` asks for, or zero.
    streams: u32,
    pub(crate) pairs: Vec<streams::Pair>,
    pub(crate) groups_via: GroupsVia,
    pub(crate) voice: Voice,
    pub(crate) impair: Impair,
    pub(crate) private: private::Config,
    pub(crate) broadcast: broadcast::Config,
    pub(crate) floor: floor::Config,
    pub(crate) group: group::Config,
    pub(crate) sap: sap::Config,
    pub(crate) discoverer: discovery::Config,
    pub(crate) private_calls: Option<PrivateCalls>,
    pub(crate) sip: Option<Sip>,
    pub(crate) sign_ins: Option<SignIns>,
    pub(crate) outsiders: Outsiders,
    pub(crate) broadcast_calls: Option<BroadcastCalls>,
    pub(crate) sap_flood: Option<SapFlood>,
    pub(crate) group_calls: Option<GroupCalls>,
    pub(crate) sap_calls: Option<SapCalls>,
    pub(crate) discovery: Option<Discovery>,
    pub(crate) call_storm: Option<CallStorm>,
    pub(crate) retransmission_storm: Option<RetransmissionStorm>,
    pub(crate) discovery_storm: Option<Waves>,
    pub(crate) floor_storm: Option<Waves>,
    pub(crate) tuning: Tuning,
    pub(crate) pcap: Pcap,
    pub(crate) criteria: Criteria,
}

// Released with both. Its TLS and token keys are trait objects, but never change.
impl std::panic::UnwindSafe for Profile {}
impl std::panic::RefUnwindSafe for Profile {}

impl Profile {
    /// The text of a file or, where there is no such file, of a built-in profile. Override keys, and then `read` it.
    pub fn settings(path_or_name: impl AsRef<Path>) -> Result<Settings, Error> {
        let path = path_or_name.as_ref();
        let is_file = path.exists() && !path.is_dir();
        if !is_file && let Some((name, text)) = BUILT_IN.iter().find(|(name, _)| Path::new(name) == path) {
            let mut settings = Settings::parse(name, text)?;
            settings.mark_as_built_in();
            return Ok(settings);
        }
        if path.exists() {
            return Settings::load(path);
        }
        let stem = path.file_stem().unwrap_or_default().to_string_lossy();
        let hint = mcptt_settings::suggestion(&stem, BUILT_IN.iter().map(|(name, _)| *name));
        Err(Error::new(&path.to_string_lossy(), format!("there is no such file or built-in profile{hint}")))
    }

    /// Reads and checks every key. The error has all the problems that were found.
    pub fn read(mut settings: Settings) -> Result<Self, Error> {
        let mut profile = Self::read_keys(&mut settings);
        if settings.is_sound() {
            profile.check_across_keys(&mut settings);
        }
        profile.files = settings.files().to_vec();
        profile.notes = settings.notes().to_vec();
        let mut effects = settings.effects();
        profile.resolved = settings.finish()?;
        profile.find_idle_keys(&mut effects);
        profile.effects = effects;
        Ok(profile)
    }

    /// The keys that the user has set, and which of them have no effect.
    #[doc(hidden)]
    pub fn effects(&self) -> &Effects {
        &self.effects
    }

    /// One for each group of keys that will not do what they say.
    #[doc(hidden)]
    pub fn warnings(&self) -> Vec<String> {
        let mut effects = self.effects.clone();
        if self.pcap.file.is_none() {
            effects.unused("pcap", "*", "there is no --pcap");
        }
        effects.warnings()
    }

    /// What was noticed in the files that the profile names.
    #[doc(hidden)]
    pub fn notes(&self) -> &[String] {
        &self.notes
    }

    /// The file's name without its folder and ending, or the built-in name.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// As TOML. Running it repeats the run.
    pub fn resolved(&self) -> &str {
        &self.resolved
    }

    /// Each key that names a file, with that file.
    pub fn files(&self) -> &[(String, PathBuf)] {
        &self.files
    }

    /// Whether a run can fail, and not only be invalid.
    pub fn has_thresholds(&self) -> bool {
        self.criteria.has_thresholds()
    }

    /// Whether the load meets anything but the generator's own UEs.
    pub fn has_target(&self) -> bool {
        let floods_others = self.sap_flood.is_some_and(|flood| flood.target.is_some());
        let meets_others = self.sip.is_some() || self.outsiders.are_there() || self.groups_via.multicast().is_some();
        self.relay.mode != RelayMode::None || floods_others || meets_others
    }

    /// Has the run write what it sends and receives to a pcap file, which must be absent or empty.
    pub fn capture_to(&mut self, file: &Path) {
        self.pcap.file = Some(file.to_owned());
    }

    /// Whether the UEs of private calls have a port for RTCP. Fixed pairs have no SDP to name one.
    pub(crate) fn has_rtcp(&self) -> bool {
        let has_voice = self.private_calls.is_some_and(|calls| calls.media) && self.pairs.is_empty();
        has_voice && self.voice.abilities.rtcp != Rtcp::Off
    }

    /// From the start of the first storm to the stop of the last. SAP calls and sign-ins are one if they do not fill the run.
    pub(crate) fn storm(&self) -> Option<Window> {
        let is_part_of_run = |window: &Window| window.stop - window.start < self.duration;
        let windows = [
            self.sap_flood.map(|flood| Window { start: flood.schedule.start, stop: flood.schedule.stop }),
            self.sap_calls.map(|calls| calls.cycle.window).filter(is_part_of_run),
            self.sign_ins.map(|sign_ins| sign_ins.window()).filter(is_part_of_run),
            self.call_storm.map(|storm| storm.waves.window),
            self.retransmission_storm.map(|storm| storm.window),
            self.discovery_storm.map(|waves| waves.window),
            self.floor_storm.map(|waves| waves.window),
        ];
        windows.into_iter().flatten().reduce(|a, b| Window { start: a.start.min(b.start), stop: a.stop.max(b.stop) })
    }

    /// A lane's Nth pair has its UE 2N for the talker, and the next for the listener.
    pub(crate) fn fixed_streams(&self, lane: Lane) -> impl Iterator<Item = FixedStream> {
        let stream = |(number, &pair): (u32, &streams::Pair)| FixedStream {
            pair,
            talker: UeId(2 * number),
            listener: UeId(2 * number + 1),
        };
        (0..).zip(lane.items(&self.pairs)).map(stream)
    }

    /// A key's default may depend on the keys that are read before it, and the resolved profile has them in this order.
    fn read_keys(settings: &mut Settings) -> Self {
        let (streams, pairs) = streams::read(settings);
        let duration = settings.read("duration", "10s", kind::duration_in("1ms", "30d"));
        let ramp_up = settings.read("ramp_up", "0s", kind::duration_in("0", "1d"));
        let drain = settings.read("drain", "3s", kind::duration_in("0", "1h"));
        let interval = settings.read("interval", "1s", kind::duration_in("100ms", "1h"));
        let seed = settings.read("seed", "1", kind::integer(0..=u64::MAX));
        let workers = settings.read("workers", "auto", kind::or_word("auto", kind::integer(1..=256)));
        let backend = settings.read("backend", "auto", Kind::new(Form::Text, backend_choice));

        // Whom the UEs talk to decides whether they need our relay.
        let needs_sip = ["server", "tls", "token", "sign_ins"].iter().any(|section| settings.has(section));
        if needs_sip && !settings.has("sip") {
            settings.set("sip.server", "embedded", "the default");
        }
        if settings.has("sign_ins") && !settings.has("private_calls") && !settings.has("call_storm") {
            // Voice takes most of a UE's memory.
            settings.set("private_calls.rate", "0", "the default");
            settings.set("private_calls.media", "false", "the default");
        }
        let mut sip = settings.section("sip", Sip::read);
        let outsiders = settings.section("private_calls", Outsiders::read).unwrap_or_default();
        let needs_relay = sip.as_ref().is_none_or(Sip::is_embedded) && !outsiders.are_there();
        let xdp = XdpLink::read(settings, backend);
        if xdp == Some(XdpLink::Private)
            && let Some(sip) = &mut sip
        {
            // As on loopback, so that a profile makes the same load there, and needs no connection for each UE.
            sip.max_udp.get_or_insert(usize::MAX);
            sip.embedded.max_udp.get_or_insert(usize::MAX);
        }
        let users = sip.as_ref().and_then(|sip| sip.users.as_deref());
        let (ues, first_addresses) = Ues::read(settings, users, xdp == Some(XdpLink::Private));
        let relay = Relay::read(settings, if needs_relay { "embedded" } else { "none" });

        // The workloads, some of which have a say in their state machines' settings.
        let timers::Machines { private, mut broadcast, mut group, floor } = timers::read(settings);
        let mut sap = group_workloads::read_sap(settings);
        let mut discoverer = discovery::Config::default();
        imply(settings, "discovery", settings.has("discovery_storm"));
        let discovery = settings.section("discovery", |settings| Discovery::read(settings, duration, &mut discoverer));
        let calls_discovered_users = discovery.is_some_and(|discovery| discovery.call > 0.0);
        let needs_private_calls = settings.has("call_storm") || sip.is_some() || calls_discovered_users;
        imply(settings, "private_calls", needs_private_calls);
        let private_calls = settings.section("private_calls", |settings| PrivateCalls::read(settings, duration));
        let broadcast_calls = settings.section("broadcast_calls", |settings| BroadcastCalls::read(settings, duration));
        broadcast.acknowledge = broadcast_calls.is_some_and(|calls| calls.listeners.acknowledge);
        let group_calls = settings.section("group_calls", |settings| GroupCalls::read(settings, duration));
        group.acknowledge = group_calls.is_some_and(|calls| calls.listeners.acknowledge);
        group.confirm = group_calls.is_some_and(|calls| calls.confirm);

        Self {
            name: Path::new(settings.name()).file_stem().unwrap_or_default().to_string_lossy().into_owned(),
            resolved: String::new(),
            files: Vec::new(),
            effects: Effects::default(),
            notes: Vec::new(),
            shard: Shard::WHOLE,
            is_shard: false,
            place_on_host: (0, 1),
            first_addresses,
            sign_ins: settings.section("sign_ins", |settings| SignIns::read(settings, duration)),
            sap_flood: settings.section("sap_flood", |settings| SapFlood::read(settings, duration)),
            sap_calls: settings.section("sap_calls", |settings| SapCalls::read(settings, duration, &mut sap)),
            call_storm: settings.section("call_storm", |settings| CallStorm::read(settings, duration)),
            retransmission_storm: settings
                .section("retransmission_storm", |settings| RetransmissionStorm::read(settings, duration)),
            discovery_storm: settings
                .section("discovery_storm", |settings| Waves::read(settings, "discovery_storm", duration)),
            floor_storm: settings.section("floor_storm", |settings| Waves::read(settings, "floor_storm", duration)),
            groups_via: GroupsVia::read(settings, relay.mode, &ues),
            voice: Voice::read(settings, sip.as_ref()),
            ids: Arc::new(ids::read(settings, ues.first_number)),
            impair: Impair::read(settings),
            tuning: Tuning::read(settings, xdp.is_some()),
            pcap: Pcap::read(settings),
            criteria: read_criteria(settings),
            duration,
            ramp_up,
            drain,
            interval,
            seed,
            workers,
            backend,
            xdp,
            ues,
            relay,
            streams,
            pairs,
            private,
            broadcast,
            floor,
            group,
            sap,
            discoverer,
            private_calls,
            outsiders,
            sip,
            broadcast_calls,
            group_calls,
            discovery,
        }
    }
}

fn backend_choice(text: &str) -> Result<BackendChoice, String> {
    match text.to_lowercase().as_str() {
        "xdp" => Ok(BackendChoice::Only(Backend::Xdp)),
        name => name.parse().map_err(|_| "expected auto, uring, mio or xdp".to_owned()),
    }
}

fn read_criteria(settings: &mut Settings) -> Criteria {
    settings.declare("validity.lag_p99", Form::TextOrZero);
    settings.declare("validity.lag_max", Form::TextOrZero);
    settings.declare("validity.own_drops", Form::Number);
    settings.declare("validity.not_placed", Form::Number);
    Criteria::read(settings)
}

/// A workload that another one builds on is there, with no load of its own, even if the profile leaves it out.
fn imply(settings: &mut Settings, section: &str, is_needed: bool) {
    if is_needed && !settings.has(section) {
        settings.set(&format!("{section}.rate"), "0", "the default");
    }
}

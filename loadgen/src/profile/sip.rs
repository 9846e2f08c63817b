//! The `[sip]` section, which makes the private calls on-network ones.

use std::net::SocketAddr;

use mcptt_calls::network_floor;
use mcptt_calls::sip::{Config, Priorities};
use mcptt_codec::sip::{PORT, Uri};
use mcptt_netio::SECOND;
use mcptt_relay::ServerConfig;
use mcptt_settings::{Settings, parse};

use super::workloads::MAX_RATE;
use super::{Profile, RelayMode};
use crate::model::UeId;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum SipServer {
    Embedded,
    /// Plain calls go straight from UE to UE.
    None,
    /// The first hop, which may be a proxy.
    At(SocketAddr),
}

/// An MCPTT system, as its UEs see it.
#[derive(Clone, Debug)]
pub(crate) struct System {
    pub(crate) server: SipServer,
    pub(crate) domain: String,
    /// The public service identity of its participating function.
    pub(crate) service: String,
}

#[derive(Clone, Debug)]
pub(crate) struct Sip {
    /// One or two. With two, every call goes from one to the other.
    pub(crate) systems: Vec<System>,
    pub(crate) tcp: bool,
    pub(crate) plain: bool,
    pub(crate) port: Option<u16>,
    pub(crate) callee: Option<String>,
    pub(crate) expires: u32,
    pub(crate) register_rate: f64,
    pub(crate) implicit_request: f64,
    pub(crate) force_answer: f64,
    pub(crate) alert: f64,
    pub(crate) agent: Config,
    pub(crate) priorities: Priorities,
    pub(crate) floor: network_floor::Config,
    pub(crate) embedded: ServerConfig,
}

impl Sip {
    pub(super) fn read(settings: &mut Settings) -> Self {
        let plain = settings.get("sip.plain", "false", parse::boolean);
        let server = |text: &str| match text.to_lowercase().as_str() {
            "embedded" => Ok(SipServer::Embedded),
            "none" => Ok(SipServer::None),
            _ => parse::address(PORT)(text)
                .map(SipServer::At)
                .map_err(|cause| format!("{cause}; it may also be \"embedded\" or \"none\"")),
        };
        let servers = [
            settings.get("sip.server", if plain { "none" } else { "embedded" }, server),
            settings.get("sip.partner_server", "embedded", server),
        ];
        let domains = [("sip.domain", "mcptt.test"), ("sip.partner_domain", "partner.test")]
            .map(|(key, default)| settings.get(key, default, parse::host_name));
        let services = [("sip.service", &domains[0]), ("sip.partner_service", &domains[1])].map(|(key, domain)| {
            settings.get(key, "auto", parse::or_word("auto", uri)).unwrap_or(format!("sip:mcptt-pf@{domain}"))
        });
        let count = settings.get("sip.systems", "1", parse::integer(1..=2));
        let (mut agent, priorities) = ServerConfig::read_client(settings, "sip");
        let password = settings.get("sip.password", "mcptt", |text| Ok(text.to_owned()));
        let embedded = ServerConfig::read(settings, &domains.each_ref().map(String::as_str)[..count], &password);
        (agent.password, agent.session_expires) = (Some(password), if plain { 0 } else { agent.session_expires });
        let systems = servers.into_iter().zip(domains).zip(services).map(|((server, domain), service)| System {
            server,
            domain,
            service,
        });
        Self {
            systems: systems.take(count).collect(),
            tcp: settings.get("sip.transport", "udp", parse::choice(&[("udp", false), ("tcp", true)])),
            port: settings.get("sip.port", "auto", parse::or_word("auto", parse::integer(1..=u16::MAX))),
            callee: settings.get("sip.callee", "ues", parse::or_word("ues", uri)),
            expires: (settings.get("sip.expires", "600000s", parse::duration_in("1s", "365d")) / SECOND) as u32,
            register_rate: settings.get("sip.register_rate", "2000", parse::number_in(1.0..=MAX_RATE)),
            implicit_request: settings.get("sip.implicit_request", "100%", parse::share),
            force_answer: settings.get("sip.force_answer", "0", parse::share),
            alert: settings.get("sip.alert", "0", parse::share),
            floor: read_floor(settings),
            plain,
            agent,
            priorities,
            embedded,
        }
    }

    /// A worker's UEs are dealt out to the systems in turn.
    pub(crate) fn system_of(&self, ue: UeId) -> usize {
        ue.index() % self.systems.len()
    }

    pub(crate) fn is_embedded(&self) -> bool {
        self.systems[0].server == SipServer::Embedded
    }

    pub(super) fn check(&self, profile: &Profile, settings: &mut Settings) {
        let (first, last) = (&self.systems[0], &self.systems[self.systems.len() - 1]);
        let calls = profile.private_calls;
        let problems = [
            (self.plain && self.is_embedded(), "sip.server", "the embedded server takes no plain calls"),
            (
                !self.plain && self.systems.iter().any(|system| system.server == SipServer::None),
                "sip.server",
                "only plain calls need no server",
            ),
            (
                self.is_embedded() && profile.relay.mode != RelayMode::Embedded,
                "sip.server",
                "the embedded server runs in the embedded relay; for another, give its address",
            ),
            (
                self.is_embedded() != (last.server == SipServer::Embedded),
                "sip.partner_server",
                "both servers must be embedded, or both have an address",
            ),
            (self.plain && self.systems.len() > 1, "sip.systems", "plain calls know no MCPTT systems"),
            (
                self.systems.len() > 1 && first.domain == last.domain,
                "sip.partner_domain",
                "the two systems need different domains",
            ),
            (
                self.is_embedded() && self.embedded.machine.domain != first.domain,
                "server.domain",
                "it must be the UEs' domain; set sip.domain instead",
            ),
            (
                self.callee.is_some() && first.server == SipServer::None,
                "sip.callee",
                "set sip.server to where it can be reached",
            ),
            (
                self.plain && calls.is_some_and(|calls| calls.emergency + calls.upgrade > 0.0),
                "sip.plain",
                "plain calls have no emergencies",
            ),
            (
                profile.discovery.is_some_and(|discovery| discovery.call > 0.0),
                "discovery.call",
                "a discovered user is called off-network, and [sip] makes all calls on-network",
            ),
        ];
        problems
            .into_iter()
            .filter(|(applies, ..)| *applies)
            .take(1)
            .for_each(|(_, key, cause)| settings.reject(key, cause));
    }
}

fn uri(text: &str) -> Result<String, String> {
    let is_uri = Uri::parse(text.as_bytes()).is_some() && text.len() <= 255;
    if is_uri { Ok(text.to_owned()) } else { Err("expected a URI such as sip:bob@example.org".to_owned()) }
}

fn read_floor(settings: &mut Settings) -> network_floor::Config {
    let mut floor = network_floor::Config::default();
    for (name, default, timer) in [
        ("t100", "1s", &mut floor.t100),
        ("t101", "1s", &mut floor.t101),
        ("t103", "4s", &mut floor.t103),
        ("t104", "1s", &mut floor.t104),
        ("t132", "2s", &mut floor.t132),
    ] {
        *timer = settings.get(&format!("sip.{name}"), default, parse::duration_in("1ms", "30d"));
    }
    for (name, limit) in [("c100", &mut floor.c100), ("c101", &mut floor.c101), ("c104", &mut floor.c104)] {
        *limit = settings.get(&format!("sip.{name}"), "3", parse::integer(1..=u8::MAX));
    }
    floor.acks = settings.get("sip.floor_acks", "false", parse::boolean);
    floor
}

//! The `[sip]` section, which makes the private calls on-network ones.

use std::net::SocketAddr;

use mcptt_calls::network_floor;
use mcptt_calls::sip::{Config, Priorities};
use mcptt_codec::sip::{PORT, Uri};
use mcptt_codec::voice::Encoding;
use mcptt_netio::SECOND;
use mcptt_relay::ServerConfig;
use mcptt_settings::kind::Kind;
use mcptt_settings::{Form, Settings, kind, parse};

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
        let plain = settings.read("sip.plain", "false", kind::boolean());
        let usual_server = if plain { "none" } else { "embedded" };
        let server = settings.read("sip.server", usual_server, sip_server());
        let partner_server = settings.read("sip.partner_server", "embedded", sip_server());
        let domain = settings.read("sip.domain", "mcptt.test", kind::host_name());
        let partner_domain = settings.read("sip.partner_domain", "partner.test", kind::host_name());
        let service = read_service(settings, "sip.service", &domain);
        let partner_service = read_service(settings, "sip.partner_service", &partner_domain);
        let mut systems = vec![
            System { server, domain, service },
            System { server: partner_server, domain: partner_domain, service: partner_service },
        ];
        systems.truncate(settings.read("sip.systems", "1", kind::integer(1..=2)));

        let (mut agent, priorities) = ServerConfig::read_client(settings, "sip");
        let password = settings.read("sip.password", "mcptt", kind::text());
        let domains: Vec<&str> = systems.iter().map(|system| system.domain.as_str()).collect();
        let embedded = ServerConfig::read(settings, &domains, &password);
        agent.password = Some(password);
        if plain {
            agent.session_expires = 0;
        }
        Self {
            systems,
            tcp: settings.read("sip.transport", "udp", kind::choice(&[("udp", false), ("tcp", true)])),
            port: settings.read("sip.port", "auto", kind::or_word("auto", kind::integer(1..=u16::MAX))),
            callee: settings.read("sip.callee", "ues", kind::or_word("ues", Kind::new(Form::Text, uri))),
            expires: (settings.read("sip.expires", "600000s", kind::duration_in("1s", "365d")) / SECOND) as u32,
            register_rate: settings.read("sip.register_rate", "2000", kind::number_in(1.0..=MAX_RATE)),
            implicit_request: settings.read("sip.implicit_request", "100%", kind::share()),
            force_answer: settings.read("sip.force_answer", "0", kind::share()),
            alert: settings.read("sip.alert", "0", kind::share()),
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
        if let Err((key, cause)) = self.check_servers(profile).and_then(|()| self.check_calls(profile)) {
            settings.reject(key, cause);
        }
    }

    /// An error is a key and a cause.
    fn check_servers(&self, profile: &Profile) -> Result<(), (&'static str, &'static str)> {
        let first = &self.systems[0];
        let partner = self.systems.get(1);
        if self.plain && self.is_embedded() {
            return Err(("sip.server", "the embedded server takes no plain calls"));
        }
        if !self.plain && self.systems.iter().any(|system| system.server == SipServer::None) {
            return Err(("sip.server", "only plain calls need no server"));
        }
        if self.is_embedded() && profile.relay.mode != RelayMode::Embedded {
            return Err((
                "sip.server",
                "the embedded server runs in the embedded relay; for another, give its address",
            ));
        }
        if partner.is_some_and(|partner| self.is_embedded() != (partner.server == SipServer::Embedded)) {
            return Err(("sip.partner_server", "both servers must be embedded, or both have an address"));
        }
        if self.plain && partner.is_some() {
            return Err(("sip.systems", "plain calls know no MCPTT systems"));
        }
        if partner.is_some_and(|partner| partner.domain == first.domain) {
            return Err(("sip.partner_domain", "the two systems need different domains"));
        }
        if self.is_embedded() && self.embedded.machine.domain != first.domain {
            return Err(("server.domain", "it must be the UEs' domain; set sip.domain instead"));
        }
        Ok(())
    }

    /// As `check_servers`.
    fn check_calls(&self, profile: &Profile) -> Result<(), (&'static str, &'static str)> {
        if self.callee.is_some() && self.systems[0].server == SipServer::None {
            return Err(("sip.callee", "set sip.server to where it can be reached"));
        }
        if self.plain && profile.private_calls.is_some_and(|calls| calls.emergency + calls.upgrade > 0.0) {
            return Err(("sip.plain", "plain calls have no emergencies"));
        }
        if profile.discovery.is_some_and(|discovery| discovery.call > 0.0) {
            let cause = "a discovered user is called off-network, and [sip] makes all calls on-network";
            return Err(("discovery.call", cause));
        }
        let mut offered = profile.voice.abilities.offered.into_iter().flatten();
        if self.is_embedded() && !offered.any(|format| format.encoding == Encoding::AmrWb) {
            return Err(("voice.codecs", "an MCPTT server refuses an offer without AMR-WB; add it, in any place"));
        }
        Ok(())
    }
}

/// Its form is a number, since a port alone is an address.
fn sip_server() -> Kind<'static, SipServer> {
    Kind::new(Form::Number, |text| match text.to_lowercase().as_str() {
        "embedded" => Ok(SipServer::Embedded),
        "none" => Ok(SipServer::None),
        _ => match parse::address(PORT)(text) {
            Ok(address) => Ok(SipServer::At(address)),
            Err(cause) => Err(format!("{cause}; it may also be \"embedded\" or \"none\"")),
        },
    })
}

fn read_service(settings: &mut Settings, key: &str, domain: &str) -> String {
    let service = settings.read(key, "auto", kind::or_word("auto", Kind::new(Form::Text, uri)));
    service.unwrap_or_else(|| format!("sip:mcptt-pf@{domain}"))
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
        *timer = settings.read(&format!("sip.{name}"), default, kind::duration_in("1ms", "30d"));
    }
    for (name, limit) in [("c100", &mut floor.c100), ("c101", &mut floor.c101), ("c104", &mut floor.c104)] {
        *limit = settings.read(&format!("sip.{name}"), "3", kind::integer(1..=u8::MAX));
    }
    floor.acks = settings.read("sip.floor_acks", "false", kind::boolean());
    floor
}

//! The `[sip]` section, which makes the private calls on-network ones.

mod headers;
mod steps;
mod tls;
mod tokens;
mod users;

use std::net::SocketAddr;
use std::sync::Arc;

use mcptt_calls::network_floor;
use mcptt_calls::server::Users;
use mcptt_calls::sip::{Config, Priorities};
use mcptt_calls::subscribers::Subscribers;
use mcptt_codec::sip::{PORT, TLS_PORT, Uri};
use mcptt_codec::voice::Encoding;
use mcptt_relay::ServerConfig;
use mcptt_settings::hosts::{Hosts, name_and_port};
use mcptt_settings::kind::Kind;
use mcptt_settings::secrets::HIDDEN;
use mcptt_settings::{Form, Settings, kind};
use steps::Steps;
use tls::Tls;
pub(crate) use tokens::{Holder, Tokens};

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

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum SipTransport {
    Udp,
    Tcp,
    Tls,
}

impl SipTransport {
    const NAMES: &[(&str, Self)] = &[("udp", Self::Udp), ("tcp", Self::Tcp), ("tls", Self::Tls)];

    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Udp => "UDP",
            Self::Tcp => "TCP",
            Self::Tls => "TLS",
        }
    }

    pub(crate) fn has_connections(self) -> bool {
        self != Self::Udp
    }
}

/// An MCPTT system, as its UEs see it.
#[derive(Clone, Debug)]
pub(crate) struct System {
    pub(crate) server: SipServer,
    /// What the profile calls the server, unless it gives an IP address.
    host_name: Option<String>,
    pub(crate) domain: String,
    /// The public service identity of its participating function.
    pub(crate) service: String,
}

impl System {
    /// Its keys start with `prefix`. `usual` has the defaults of its server and its domain.
    fn read(settings: &mut Settings, prefix: &str, usual: (&str, &str), transport: SipTransport) -> Self {
        let port = if transport == SipTransport::Tls { TLS_PORT } else { PORT };
        let hosts = Hosts::beside(settings, "ues.first_address");
        let (server, host_name) = settings.read(&format!("{prefix}server"), usual.0, sip_server(hosts, port));
        let domain = settings.read(&format!("{prefix}domain"), usual.1, kind::host_name());
        let service = read_service(settings, &format!("{prefix}service"), &domain);
        Self { server, host_name, domain, service }
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Sip {
    /// One or two. With two, every call goes from one to the other.
    pub(crate) systems: Vec<System>,
    pub(crate) transport: SipTransport,
    /// It is there if the transport is TLS.
    pub(crate) tls: Option<Tls>,
    /// The longest request that goes by UDP. `None` goes by the path.
    pub(crate) max_udp: Option<usize>,
    pub(crate) plain: bool,
    pub(crate) port: Option<u16>,
    pub(crate) callee: Option<String>,
    /// The UE with number N plays the Nth. Without them it is `sip:ueN`.
    pub(crate) users: Option<Arc<Subscribers>>,
    pub(crate) steps: Steps,
    pub(crate) tokens: Option<Tokens>,
    /// The share of the SIMs that make the network resynchronise.
    pub(crate) resync: f64,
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
    /// How long a server that is there takes at the most to answer, even if two copies of a request are lost.
    pub(crate) fn patience(&self) -> mcptt_netio::Nanos {
        4 * self.agent.t1
    }

    pub(super) fn read(settings: &mut Settings) -> Self {
        let plain = settings.read("sip.plain", "false", kind::boolean());
        let transport = settings.read("sip.transport", "udp", kind::choice(SipTransport::NAMES));
        let users = users::read(settings);
        let usual_server = if plain { "none" } else { "embedded" };
        let usual_domain = users.as_ref().and_then(users::domain_of).unwrap_or("mcptt.test".to_owned());
        let mut systems = vec![
            System::read(settings, "sip.", (usual_server, &usual_domain), transport),
            System::read(settings, "sip.partner_", ("embedded", "partner.test"), transport),
        ];
        systems.truncate(settings.read("sip.systems", "1", kind::integer(1..=2)));

        let (mut agent, priorities) = ServerConfig::read_client(settings, "sip");
        agent.headers = settings.read("sip.headers", "none", headers::kind());
        let password = settings.read("sip.password", "mcptt", kind::text());
        let domains: Vec<&str> = systems.iter().map(|system| system.domain.as_str()).collect();
        let mut embedded = ServerConfig::read(settings, &domains, &password);
        agent.password = Some(password);
        if plain {
            agent.session_expires = 0;
        }
        let has_tls = transport == SipTransport::Tls;
        let mut sip = Self {
            tls: Tls::read(settings, has_tls, &systems, &mut embedded.tls),
            tokens: settings.section("token", Tokens::read).flatten(),
            max_udp: mcptt_relay::read_max_udp(settings, "sip"),
            port: settings.read("sip.port", "auto", kind::or_word("auto", kind::integer(1..=u16::MAX))),
            callee: settings.read("sip.callee", "ues", kind::or_word("ues", Kind::new(Form::Text, uri))),
            users: users.map(Arc::new),
            steps: Steps::read(settings, plain),
            resync: settings.read("sip.resync", "0", kind::share()),
            register_rate: settings.read("sip.register_rate", "2000", kind::number_in(1.0..=MAX_RATE)),
            implicit_request: settings.read("sip.implicit_request", "100%", kind::share()),
            force_answer: settings.read("sip.force_answer", "0", kind::share()),
            alert: settings.read("sip.alert", "0", kind::share()),
            floor: read_floor(settings),
            systems,
            transport,
            plain,
            agent,
            priorities,
            embedded,
        };
        if sip.is_embedded() {
            sip.provision_embedded_server(settings);
        }
        sip
    }

    /// It knows the UEs' users and the issuer of their tokens, unless `[server]` names others.
    fn provision_embedded_server(&mut self, settings: &mut Settings) {
        let machine = &mut self.embedded.machine;
        if let Some(users) = &self.users
            && let Some(user) = &self.embedded.unlisted_user
        {
            machine.users = Arc::new(Users::of(Subscribers::clone(users), user));
        }
        if let Some(tokens) = &self.tokens
            && machine.tokens.is_none()
        {
            machine.tokens = tokens.issuer.verifier().map_err(|cause| settings.reject("token.key", cause)).ok();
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
        for check in [Self::check_servers, Self::check_sign_in, Self::check_calls] {
            if let Err((key, cause)) = check(self, profile) {
                return settings.reject(key, cause);
            }
        }
        let Some(users) = &self.users else { return };
        let first = u64::from(profile.ues.first_number);
        if first + u64::from(profile.ues.count) > users.count() {
            let skipped = if first > 0 { format!(", of whom ues.first_number skips {first}") } else { String::new() };
            let cause = format!("each UE needs a user of its own, and sip.users has {}{skipped}", users.count());
            settings.reject("ues.count", cause);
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
    fn check_sign_in(&self, profile: &Profile) -> Result<(), (&'static str, &'static str)> {
        let has_server = self.systems[0].server != SipServer::None;
        if self.steps.registers && !has_server {
            return Err(("sip.server", "the UEs are to register, so give the registrar's address"));
        }
        if self.tls.is_some() && !has_server {
            return Err(("sip.transport", "TLS needs sip.server, because the UEs cannot check each other"));
        }
        if profile.sign_ins.is_some() && !self.steps.registers {
            return Err(("sip.sign_in", "[sign_ins] needs at least the step register"));
        }
        if self.users.is_some() && self.systems.len() > 1 {
            return Err((users::KEY, "a list is of one system, and sip.systems is 2"));
        }
        if !self.is_embedded() && self.agent.password.as_deref() == Some(HIDDEN) {
            return Err(("sip.password", "a result does not keep the password; give it again"));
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

/// With its host name, if it is given by one. Its form is a number, since a port alone is an address.
fn sip_server(hosts: Hosts, usual_port: u16) -> Kind<'static, (SipServer, Option<String>)> {
    Kind::new(Form::Number, move |text| match text.to_lowercase().as_str() {
        "embedded" => Ok((SipServer::Embedded, None)),
        "none" => Ok((SipServer::None, None)),
        _ => match hosts.address(usual_port)(text) {
            Ok(address) => Ok((SipServer::At(address), name_and_port(text).map(|(name, _)| name.to_owned()))),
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

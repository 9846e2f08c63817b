//! The `[server]` section, which the relay's settings and a profile both have.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use mcptt_calls::server::{self, User, Users};
use mcptt_calls::sip::{Priorities, Reliability};
use mcptt_netio::SECOND;
use mcptt_netio::host::Topology;
use mcptt_settings::hosts::Hosts;
use mcptt_settings::kind::Kind;
use mcptt_settings::list::with_sip_scheme;
use mcptt_settings::{Form, Settings, kind, parse};

use super::security::{ServerTls, read_authentication};

const USERS_KEY: &str = "server.users";

/// The settings of the MCPTT server.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ServerConfig {
    /// Its users, timers and limits.
    pub machine: server::Config,
    /// Each one's domain, and where its server listens.
    pub partners: Vec<(String, SocketAddr)>,
    /// The most TCP connections that it keeps.
    pub max_connections: usize,
    /// The longest request that it sends by UDP. `None` goes by its interface.
    #[doc(hidden)]
    pub max_udp: Option<usize>,
    #[doc(hidden)]
    pub tls: ServerTls,
    /// What each user is like, unless `server.users` lists them.
    #[doc(hidden)]
    pub unlisted_user: Option<User>,
}

// Released with both. Its TLS and token keys are trait objects, but never change.
impl std::panic::UnwindSafe for ServerConfig {}
impl std::panic::RefUnwindSafe for ServerConfig {}

impl ServerConfig {
    /// The first of `domains` and `password` are defaults. With no user list, every `sip:ueN` of `domains` is a user.
    pub fn read(settings: &mut Settings, domains: &[&str], password: &str) -> Self {
        let mut machine = server::Config::default();
        machine.domain = settings.read("server.domain", domains.first().unwrap_or(&"mcptt.test"), kind::host_name());
        machine.service = settings.read("server.service", "mcptt-pf", Kind::new(Form::Text, service));
        let mut anyone = User::default();
        anyone.password = settings.read("server.password", password, kind::text());
        let domains = std::iter::once(machine.domain.as_str()).chain(domains.iter().skip(1).copied());
        let users = settings.read(USERS_KEY, "auto", kind::text());
        machine.users = Arc::new(read_users(settings, &users, domains, &anyone));
        read_authentication(settings, &mut machine);
        machine.priorities = read_priorities(settings, "server");
        machine.progress = settings.read("server.progress", "false", kind::boolean());
        machine.ring_timeout = settings.read("server.ring_timeout", "20s", kind::duration_in("10ms", "1h"));
        machine.max_duration = settings.read("server.max_duration", "1h", kind::duration_in("10ms", "365d"));
        machine.max_calls = settings.read("server.max_calls", "100k", kind::integer(0..=10_000_000));
        machine.retry_after = settings.read("server.retry_after", "5s", whole_seconds(0));
        machine.max_registered = settings.read("server.max_registered", "1M", kind::integer(1..=100_000_000));
        machine.max_expires = settings.read("server.max_expires", "600000s", whole_seconds(1));
        machine.dscp = settings.read("server.dscp", "34", kind::integer(0..=63));
        machine.emergency_dscp = settings.read("server.emergency_dscp", "48", kind::integer(0..=63));
        machine.partners_by_tcp =
            settings.read("server.partner_transport", "udp", kind::choice(&[("udp", false), ("tcp", true)]));
        read_sip_timers(settings, "server", &mut machine.sip);
        machine.sip.reliability = read_prack(settings, "server");
        read_floor(settings, &mut machine);
        let hosts = Hosts::beside(settings, "listen_sip");
        Self {
            partners: settings.read("server.partners", "", Kind::new(Form::Text, |text| partners(text, hosts))),
            max_udp: read_max_udp(settings, "server"),
            tls: ServerTls::read(settings),
            unlisted_user: (users == "auto").then_some(anyone),
            max_connections: settings.read("server.max_connections", "100k", kind::integer(1..=10_000_000)),
            machine,
        }
    }

    /// The keys that a section for SIP clients has too.
    pub fn read_client(settings: &mut Settings, section: &str) -> (mcptt_calls::sip::Config, Priorities) {
        let mut config = mcptt_calls::sip::Config::default();
        read_sip_timers(settings, section, &mut config);
        config.reliability = read_prack(settings, section);
        (config, read_priorities(settings, section))
    }
}

/// In octets. `None` goes by the path.
pub fn read_max_udp(settings: &mut Settings, section: &str) -> Option<usize> {
    let octets = kind::or_word("auto", kind::or_word("none", kind::integer(200..=65_535)));
    let chosen = settings.read(&format!("{section}.max_udp"), "auto", octets)?;
    Some(chosen.unwrap_or(usize::MAX))
}

/// The longest request that may go by UDP on the way to or from this address (RFC 3261 section 18.1.1).
pub fn max_udp_at(ip: IpAddr) -> usize {
    const ROOM_FOR_RESPONSE: usize = 200;
    const FOR_UNKNOWN_PATH: usize = 1300;
    if ip.is_loopback() {
        return usize::MAX;
    }
    match path_mtu(ip) {
        Some(mtu) => (mtu as usize).saturating_sub(ROOM_FOR_RESPONSE),
        None => FOR_UNKNOWN_PATH,
    }
}

/// For an address that one of our interfaces has, it is that interface's.
fn path_mtu(ip: IpAddr) -> Option<u32> {
    let mut topology = Topology::read().ok()?;
    if let Some(own) = topology.interface_with(ip) {
        return Some(own.mtu);
    }
    let route = topology.route(None, ip).ok()?;
    route.mtu.or(Some(topology.interface(route.interface)?.mtu))
}

fn read_prack(settings: &mut Settings, section: &str) -> Reliability {
    let options =
        [("off", Reliability::Off), ("supported", Reliability::Supported), ("required", Reliability::Required)];
    settings.read(&format!("{section}.prack"), "supported", kind::choice(&options))
}

fn read_floor(settings: &mut Settings, machine: &mut server::Config) {
    let floor = &mut machine.floor;
    for (name, default, timer) in [
        ("t1", "4s", &mut floor.t1),
        ("t2", "30s", &mut floor.t2),
        ("t3", "3s", &mut floor.t3),
        ("t4", "30s", &mut floor.t4),
        ("t7", "1s", &mut floor.t7),
        ("t8", "1s", &mut floor.t8),
        ("t20", "1s", &mut floor.t20),
    ] {
        *timer = settings.read(&format!("server.floor_{name}"), default, kind::duration_in("1ms", "365d"));
    }
    floor.c7 = settings.read("server.floor_c7", "10", kind::integer(1..=u8::MAX));
    floor.c20 = settings.read("server.floor_c20", "3", kind::integer(1..=u8::MAX));
    floor.acks = settings.read("server.floor_acks", "false", kind::boolean());
    floor.preempting_priority = settings.read("server.preempting_priority", "2", kind::integer(1..=u8::MAX));
}

fn read_sip_timers(settings: &mut Settings, section: &str, config: &mut mcptt_calls::sip::Config) {
    config.t1 = settings.read(&format!("{section}.t1"), "500ms", kind::duration_in("1ms", "1min"));
    config.t2 = settings.read(&format!("{section}.t2"), "4s", kind::duration_in("1ms", "10min"));
    config.session_expires = settings.read(&format!("{section}.session_expires"), "1h", whole_seconds(0));
    config.min_session_expires = settings.read(&format!("{section}.min_session_expires"), "90s", whole_seconds(1));
}

fn read_priorities(settings: &mut Settings, section: &str) -> Priorities {
    let Priorities { normal, emergency } = Priorities::default();
    Priorities {
        normal: settings.read(&format!("{section}.normal_priority"), &normal, kind::token()),
        emergency: settings.read(&format!("{section}.emergency_priority"), &emergency, kind::token()),
    }
}

fn whole_seconds(least: u32) -> Kind<'static, u32> {
    let form = if least == 0 { Form::TextOrZero } else { Form::Text };
    Kind::new(form, move |text| {
        let time = parse::duration(text)?;
        match u32::try_from(time / SECOND) {
            Ok(seconds) if time % SECOND == 0 && seconds >= least => Ok(seconds),
            _ => Err(format!("SIP counts this in whole seconds, from {least}")),
        }
    })
}

/// `text` is the key's value.
fn read_users<'a>(settings: &mut Settings, text: &str, domains: impl Iterator<Item = &'a str>, anyone: &User) -> Users {
    let mut users = Users::default();
    let ids: Vec<String> = if text == "auto" {
        domains.map(|domain| format!("sip:ue{{0..{}}}@{domain}", u32::MAX)).collect()
    } else if text.starts_with("sip:") {
        items(text).map(|id| with_sip_scheme(id).into_owned()).collect()
    } else {
        super::user_list::read(settings, USERS_KEY, text, anyone, &mut users);
        return users;
    };
    for id in ids {
        if let Err(cause) = users.add(&id, None, anyone.clone()) {
            settings.reject(USERS_KEY, format!("{id}: {cause}"));
            break;
        }
    }
    users
}

/// A whole URI, or a user part, which may be empty.
fn service(text: &str) -> Result<String, String> {
    const MAX_URI: usize = 255;
    let is_uri = text.len() <= MAX_URI && mcptt_codec::sip::Uri::parse(text.as_bytes()).is_some();
    if is_uri || text.is_empty() {
        return Ok(text.to_owned());
    }
    parse::token(text).map_err(|cause| format!("{cause}, or a URI such as sip:pf.example.org"))
}

fn partners(text: &str, hosts: Hosts) -> Result<Vec<(String, SocketAddr)>, String> {
    let partner = |item: &str| {
        let (domain, address) =
            item.split_once('=').ok_or("expected DOMAIN=ADDRESS, as in partner.test=127.0.0.2:5060")?;
        Ok((parse::host_name(domain)?, hosts.address(mcptt_codec::sip::PORT)(address)?))
    };
    items(text).map(partner).collect()
}

fn items(list: &str) -> impl Iterator<Item = &str> {
    list.split([',', ' ']).filter(|item| !item.is_empty())
}

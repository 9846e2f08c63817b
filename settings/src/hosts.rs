//! Addresses that may be given as host names.

use std::net::{IpAddr, SocketAddr, ToSocketAddrs};
use std::sync::{Mutex, PoisonError};

use crate::{Settings, parse};

/// Each name is looked up once, so that all runs of a search or a sweep go to one target.
static KNOWN: Mutex<Vec<(String, Vec<IpAddr>)>> = Mutex::new(Vec::new());

/// Looks names up with the system's resolver.
#[derive(Clone, Copy, Debug, Default)]
pub struct Hosts {
    /// Which address to take of a host that has both kinds.
    prefers_ipv6: bool,
}

impl Hosts {
    /// For peers of the address that this key holds.
    pub fn beside(settings: &Settings, key: &str) -> Self {
        Self { prefers_ipv6: settings.values().get(key).is_some_and(|address| address.contains(':')) }
    }

    /// As [`parse::ip`], or a host name.
    pub fn ip(self) -> impl Fn(&str) -> Result<IpAddr, String> {
        move |text| match parse::ip(text) {
            Ok(ip) => Ok(ip),
            Err(_) if is_host_name(text) => self.look_up(text),
            Err(cause) => Err(cause + " or a host name"),
        }
    }

    /// As [`parse::address`], with a host name in place of the IP address.
    pub fn address(self, default_port: u16) -> impl Fn(&str) -> Result<SocketAddr, String> {
        move |text| {
            let cause = match parse::address(default_port)(text) {
                Ok(address) => return Ok(address),
                Err(cause) => cause,
            };
            let Some((name, port)) = name_and_port(text) else { return Err(cause + ", or a host name") };
            Ok(SocketAddr::new(self.look_up(name)?, port.unwrap_or(default_port)))
        }
    }

    fn look_up(self, name: &str) -> Result<IpAddr, String> {
        let mut known = KNOWN.lock().unwrap_or_else(PoisonError::into_inner);
        let place = match known.iter().position(|(other, _)| other == name) {
            Some(place) => place,
            None => {
                let found = (name, 0).to_socket_addrs();
                let found = found.map_err(|error| format!("the host name {name} cannot be resolved: {error}"))?;
                known.push((name.to_owned(), found.map(|address| address.ip()).collect()));
                known.len() - 1
            }
        };
        let (_, addresses) = &known[place];
        let preferred = addresses.iter().find(|ip| ip.is_ipv6() == self.prefers_ipv6);
        preferred.or(addresses.first()).copied().ok_or_else(|| format!("the host name {name} has no address"))
    }
}

/// The host name in a text such as `pcscf.lab:5061`, and its port. `None` for an IP address.
pub fn name_and_port(text: &str) -> Option<(&str, Option<u16>)> {
    let (name, port) = match text.split_once(':') {
        Some((name, port)) => (name, Some(port.parse().ok()?)),
        None => (text, None),
    };
    is_host_name(name).then_some((name, port))
}

/// The last label starts with a letter, so that a mistyped IP address is never looked up (RFC 1123 section 2.1).
fn is_host_name(text: &str) -> bool {
    let name = text.strip_suffix('.').unwrap_or(text);
    let is_label = |label: &str| {
        (1..=63).contains(&label.len())
            && label.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte))
    };
    let last = name.rsplit('.').next().unwrap_or_default();
    name.len() <= 253 && name.split('.').all(is_label) && last.starts_with(|letter: char| letter.is_ascii_alphabetic())
}

#[test]
fn only_what_looks_like_a_name_is_taken_for_one() {
    assert_eq!(name_and_port("pcscf.lab:5061"), Some(("pcscf.lab", Some(5061))));
    assert_eq!(name_and_port("sip-core"), Some(("sip-core", None)));
    for text in ["10.1.2", "10.1.2.300:5060", "0x7f.1", "::1", "sip:pcscf.lab", "a b", "a..b", "", "pcscf.lab:99999"] {
        assert_eq!(name_and_port(text), None, "{text}");
    }
}

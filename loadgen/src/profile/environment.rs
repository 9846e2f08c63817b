//! The sections that say where a run takes place, whatever its workloads.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use ipnet::IpNet;
use mcptt_calls::subscribers::Subscribers;
use mcptt_metrics::Shard;
use mcptt_netio::{MICROSECOND, Nanos};
use mcptt_relay::PortMode;
use mcptt_settings::hosts::Hosts;
use mcptt_settings::kind::Kind;
use mcptt_settings::{Form, Settings, kind, parse};

/// A relay's number fits a byte, with one value to spare.
const MOST_RELAYS: usize = 255;
const MOST_UES: u32 = 10_000_000;
const MOST_FLAGS: usize = 32;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Addressing {
    /// A socket for each worker and port, which serves all its UEs' addresses.
    AddressPerUe,
    SocketPerUe,
    /// All UEs are behind one address.
    Shared,
}

impl Addressing {
    const NAMES: &[(&str, Self)] =
        &[("address-per-ue", Self::AddressPerUe), ("socket-per-ue", Self::SocketPerUe), ("shared", Self::Shared)];

    pub(crate) fn name(self) -> &'static str {
        Self::NAMES[self as usize].0
    }
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Ues {
    pub(crate) count: u32,
    pub(crate) addressing: Addressing,
    pub(crate) first_address: IpAddr,
    /// In the first UE's user ID and SSRCs. Processes that meet in a group need ranges of their own.
    pub(crate) first_number: u32,
    /// For MONP. `None` picks a free one.
    pub(crate) port: Option<u16>,
}

impl Ues {
    /// Also returns the first address of each shard, where there are several.
    pub(super) fn read(
        settings: &mut Settings,
        users: Option<&Subscribers>,
        has_private_link: bool,
    ) -> (Self, Vec<IpAddr>) {
        let first_number: u32 = settings.read("ues.first_number", "0", kind::integer(0..=1_000_000_000));
        let usual_count = match users {
            Some(users) => users.count().saturating_sub(first_number.into()).clamp(1, MOST_UES.into()),
            None => 2000,
        };
        let count = settings.read("ues.count", &usual_count.to_string(), kind::integer(1..=MOST_UES));
        let addressing = settings.read("ues.addressing", "address-per-ue", kind::choice(Addressing::NAMES));
        let addresses = Kind::new(Form::Addresses, parse::list(Shard::MOST as usize, Hosts::default().ip()));
        let usual_first = if has_private_link { "10.1.0.1" } else { "127.1.0.1" };
        let firsts = settings.read("ues.first_address", usual_first, addresses);
        let ues = Self {
            count,
            addressing,
            first_address: firsts[0],
            first_number,
            port: settings.read("ues.port", "auto", kind::or_word("auto", kind::integer(1..=u16::MAX))),
        };
        let first = ues.first_address;
        let is_like_first = |ip: &IpAddr| ip.is_ipv4() == first.is_ipv4() && ip.is_loopback() == first.is_loopback();
        if !firsts.iter().all(is_like_first) {
            settings.reject("ues.first_address", "the addresses are not of one kind");
        } else if firsts.len() == 1
            && let Err(cause) = ues.check_range()
        {
            settings.reject("ues.first_address", cause);
        }
        (ues, if firsts.len() > 1 { firsts } else { Vec::new() })
    }

    pub(super) fn check_range(&self) -> Result<(), String> {
        let first = self.first_address;
        let last = self.address(self.count - 1);
        let is_unicast =
            |ip: IpAddr| !ip.is_multicast() && !ip.is_unspecified() && ip != IpAddr::from([127, 255, 255, 255]);
        if is_unicast(first) && is_unicast(last) && first <= last && first.is_loopback() == last.is_loopback() {
            return Ok(());
        }
        let cause = format!("{first} to {last} is not a range of unicast addresses of one kind");
        Err(cause + "; for a single address, set ues.addressing = \"shared\"")
    }

    /// Of the UE with this number among all lanes.
    pub(crate) fn address(&self, number: u32) -> IpAddr {
        offset_address(self.first_address, if self.addressing == Addressing::Shared { 0 } else { number })
    }

    pub(crate) fn number(&self, address: IpAddr) -> Option<u32> {
        let offset = match (self.first_address, address) {
            (IpAddr::V4(first), IpAddr::V4(ip)) => ip.to_bits().checked_sub(first.to_bits()),
            (IpAddr::V6(first), IpAddr::V6(ip)) => u32::try_from(ip.to_bits().checked_sub(first.to_bits())?).ok(),
            _ => None,
        };
        offset.filter(|&number| number < self.address_count())
    }

    pub(crate) fn address_count(&self) -> u32 {
        if self.addressing == Addressing::Shared { 1 } else { self.count }
    }

    /// The smallest that holds every UE's address.
    pub(crate) fn prefix(&self) -> IpNet {
        covering_prefix(self.first_address, self.address(self.count - 1))
    }
}

pub(super) fn offset_address(first: IpAddr, offset: u32) -> IpAddr {
    match first {
        IpAddr::V4(first) => Ipv4Addr::from_bits(first.to_bits().wrapping_add(offset)).into(),
        IpAddr::V6(first) => Ipv6Addr::from_bits(first.to_bits().wrapping_add(offset.into())).into(),
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum RelayMode {
    Embedded,
    None,
    External,
    /// It has no control protocol, and `relay.pairs` says what it forwards.
    Fixed,
}

impl RelayMode {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Embedded => "embedded",
            Self::None => "none",
            Self::External => "external",
            Self::Fixed => "fixed",
        }
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Relay {
    pub(crate) mode: RelayMode,
    /// Of the external relays.
    pub(crate) controls: Vec<SocketAddr>,
    pub(crate) timeout: Nanos,
    pub(crate) workers: Option<usize>,
    pub(crate) ports: PortMode,
    pub(crate) gather: Nanos,
    pub(crate) pid: Option<u32>,
    /// For each ng offer.
    pub(crate) flags: Vec<String>,
}

impl Relay {
    pub(super) fn read(settings: &mut Settings, default_mode: &str) -> Self {
        let names_control = settings.has("relay.control") && !settings.has("relay.mode");
        let modes = [RelayMode::Embedded, RelayMode::None, RelayMode::Fixed, RelayMode::External]
            .map(|mode| (mode.name(), mode));
        let mode = settings.read("relay.mode", default_mode, kind::choice(&modes));
        let address = Hosts::beside(settings, "ues.first_address").address(mcptt_relay::NG_PORT);
        let addresses = Kind::new(Form::Addresses, parse::list(MOST_RELAYS, address));
        let controls = settings.read("relay.control", "127.0.0.1:2223", addresses);
        if names_control {
            settings.reject("relay.control", "it is used only with relay.mode = \"external\"");
        }
        Self {
            mode,
            controls: if mode == RelayMode::External { controls } else { Vec::new() },
            timeout: settings.read("relay.timeout", "2s", kind::duration_in("4ms", "30s")),
            workers: settings.read("relay.workers", "auto", kind::or_word("auto", kind::integer(1..=256))),
            ports: settings.read("relay.ports", "shared", kind::choice(PortMode::NAMES)),
            pid: settings.read("relay.pid", "none", kind::or_word("none", kind::integer(1..=u32::MAX))),
            flags: settings.read("relay.flags", "none", ng_flags()),
            gather: settings.read("relay.gather", "0s", kind::duration_in("0", "10ms")),
        }
    }
}

fn ng_flags() -> Kind<'static, Vec<String>> {
    let flag = |text: &str| {
        let is_flag = (1..=200).contains(&text.len()) && text.bytes().all(|byte| byte.is_ascii_graphic());
        if is_flag { Ok(text.to_owned()) } else { Err("a flag is a word such as codec-transcode-PCMA".to_owned()) }
    };
    Kind::new(Form::Addresses, move |text| match text {
        "" | "none" => Ok(Vec::new()),
        _ => parse::list(MOST_FLAGS, flag)(text),
    })
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Tuning {
    pub(crate) pin: bool,
    pub(crate) spin: Nanos,
    pub(crate) spin_share: f64,
    pub(crate) slack: Nanos,
    pub(crate) tick: Nanos,
    pub(crate) segmentation: bool,
    pub(crate) socket_buffer: usize,
}

impl Tuning {
    pub(super) fn read(settings: &mut Settings, is_on_xdp: bool) -> Self {
        const USUAL_SPIN: Nanos = 100 * MICROSECOND;
        let pin = settings.read("tuning.pin", "true", kind::boolean());
        let spin = settings.read("tuning.spin", "100us", kind::duration_in("0", "1s"));
        // Whoever asks for a longer spin means to pay for it.
        let usual_share = if spin > USUAL_SPIN { "100%" } else { "30%" };
        Self {
            pin,
            spin,
            spin_share: settings.read("tuning.spin_share", usual_share, kind::share()),
            // On XDP, a wake-up costs more than a packet.
            slack: settings.read(
                "tuning.slack",
                if is_on_xdp { "200us" } else { "0s" },
                kind::duration_in("0", "10ms"),
            ),
            tick: settings.read("tuning.tick", "0s", kind::duration_in("0", "10ms")),
            segmentation: settings.read("tuning.segmentation", "true", kind::boolean()),
            socket_buffer: settings.read("tuning.socket_buffer", "8M", kind::integer(1..=1_000_000_000)),
        }
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Pcap {
    /// It is no key, so that running a result's profile again writes over nothing.
    pub(crate) file: Option<std::path::PathBuf>,
    pub(crate) max_bytes: usize,
    pub(crate) signalling_only: bool,
}

impl Pcap {
    pub(super) fn read(settings: &mut Settings) -> Self {
        let max_bytes = settings.read("pcap.max_bytes", "1000M", kind::integer(1000..=usize::MAX));
        Self { file: None, max_bytes, signalling_only: settings.read("pcap.signalling_only", "false", kind::boolean()) }
    }
}

fn covering_prefix(first: IpAddr, last: IpAddr) -> IpNet {
    let mut prefix = IpNet::from(first);
    while !prefix.contains(&last) {
        let Some(wider) = prefix.supernet() else { break };
        prefix = wider;
    }
    prefix
}

#[test]
fn the_prefix_is_the_smallest_that_holds_the_range() {
    for (first, last, prefix) in [
        ("10.1.0.1", "10.1.0.1", "10.1.0.1/32"),
        ("10.1.0.1", "10.1.7.208", "10.1.0.0/21"),
        ("10.1.0.255", "10.1.1.0", "10.1.0.0/23"),
        ("fd00:1::1", "fd00:1::8a", "fd00:1::/120"),
    ] {
        assert_eq!(covering_prefix(first.parse().unwrap(), last.parse().unwrap()).to_string(), prefix);
    }
}

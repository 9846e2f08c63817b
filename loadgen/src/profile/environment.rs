//! The sections that say where a run takes place, whatever its workloads.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use mcptt_codec::amr::{FrameType, Packing};
use mcptt_codec::sdp::Codec;
use mcptt_metrics::Shard;
use mcptt_netio::Nanos;
use mcptt_relay::PortMode;
use mcptt_settings::{Settings, parse};

/// A relay's number fits a byte, with one value to spare.
const MOST_RELAYS: usize = 255;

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
    pub(super) fn read(settings: &mut Settings) -> (Self, Vec<IpAddr>) {
        let count = settings.get("ues.count", "2000", parse::integer(1..=10_000_000));
        let addressing = settings.get("ues.addressing", "address-per-ue", parse::choice(Addressing::NAMES));
        let firsts = settings.get("ues.first_address", "127.1.0.1", parse::list(Shard::MOST as usize, parse::ip));
        let ues = Self {
            count,
            addressing,
            first_address: firsts[0],
            first_number: settings.get("ues.first_number", "0", parse::integer(0..=1_000_000_000)),
            port: settings.get("ues.port", "auto", parse::or_word("auto", parse::integer(1..=u16::MAX))),
        };
        let is_of_one_kind =
            |ip: &IpAddr| (ip.is_ipv4(), ip.is_loopback()) == (firsts[0].is_ipv4(), firsts[0].is_loopback());
        match ues.check_range() {
            _ if !firsts.iter().all(is_of_one_kind) => {
                settings.reject("ues.first_address", "the addresses are not of one kind")
            }
            Err(cause) if firsts.len() == 1 => settings.reject("ues.first_address", cause),
            _ => {}
        }
        (ues, if firsts.len() > 1 { firsts } else { Vec::new() })
    }

    pub(super) fn check_range(&self) -> Result<(), String> {
        let (first, last) = (self.first_address, self.address(self.count - 1));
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
        offset.filter(|&number| number < if self.addressing == Addressing::Shared { 1 } else { self.count })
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
}

impl Relay {
    pub(super) fn read(settings: &mut Settings, default_mode: &str) -> Self {
        let names_control = settings.has("relay.control") && !settings.has("relay.mode");
        let modes = [RelayMode::Embedded, RelayMode::None, RelayMode::Fixed, RelayMode::External]
            .map(|mode| (mode.name(), mode));
        let mode = settings.get("relay.mode", default_mode, parse::choice(&modes));
        let controls = settings.get(
            "relay.control",
            "127.0.0.1:2223",
            parse::list(MOST_RELAYS, parse::address(mcptt_relay::NG_PORT)),
        );
        if names_control {
            settings.reject("relay.control", "it is used only with relay.mode = \"external\"");
        }
        Self {
            mode,
            controls: if mode == RelayMode::External { controls } else { Vec::new() },
            timeout: settings.get("relay.timeout", "2s", parse::duration_in("4ms", "30s")),
            workers: settings.get("relay.workers", "auto", parse::or_word("auto", parse::integer(1..=256))),
            ports: settings.get("relay.ports", "shared", parse::choice(PortMode::NAMES)),
            pid: settings.get("relay.pid", "none", parse::or_word("none", parse::integer(1..=u32::MAX))),
            gather: settings.get("relay.gather", "0s", parse::duration_in("0", "10ms")),
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Voice {
    pub(crate) frame_type: FrameType,
    pub(crate) packing: Packing,
    pub(crate) loss_timeout: Nanos,
    /// Whether outside talkers are generators on this host's clock, so that their packets' latency can be told.
    pub(crate) same_clock: bool,
}

impl Voice {
    /// Any dynamic payload type would do.
    pub(crate) const PAYLOAD_TYPE: u8 = 97;

    pub(super) fn read(settings: &mut Settings) -> Self {
        let frame_type = settings.get("voice.bitrate", "12.65", |text| {
            let mode = FrameType::MODE_RATES.iter().position(|&rate| parse::number(text) == Ok(rate));
            let frame_type = mode.and_then(|mode| FrameType::new(mode as u8).ok());
            frame_type.ok_or_else(|| format!("AMR-WB has these rates in kbit/s: {:?}", FrameType::MODE_RATES))
        });
        let packing = match settings.get("voice.octet_align", "false", parse::boolean) {
            true => Packing::OctetAligned,
            false => Packing::BandwidthEfficient,
        };
        Self {
            frame_type,
            packing,
            same_clock: settings.get("voice.same_clock", "false", parse::boolean),
            loss_timeout: settings.get("voice.loss_timeout", "1s", parse::duration_in("20ms", "5s")),
        }
    }

    pub(crate) fn codec(&self) -> Codec {
        Codec::AmrWb { payload_type: Self::PAYLOAD_TYPE, packing: self.packing }
    }
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Tuning {
    pub(crate) pin: bool,
    pub(crate) spin: Nanos,
    pub(crate) tick: Nanos,
    pub(crate) segmentation: bool,
    pub(crate) socket_buffer: usize,
}

impl Tuning {
    pub(super) fn read(settings: &mut Settings) -> Self {
        Self {
            pin: settings.get("tuning.pin", "true", parse::boolean),
            spin: settings.get("tuning.spin", "100us", parse::duration_in("0", "1s")),
            tick: settings.get("tuning.tick", "0s", parse::duration_in("0", "10ms")),
            segmentation: settings.get("tuning.segmentation", "true", parse::boolean),
            socket_buffer: settings.get("tuning.socket_buffer", "8M", parse::integer(1..=1_000_000_000)),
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
        let max_bytes = settings.get("pcap.max_bytes", "1000M", parse::integer(1000..=usize::MAX));
        Self { file: None, max_bytes, signalling_only: settings.get("pcap.signalling_only", "false", parse::boolean) }
    }
}

//! The relay's settings.

use std::net::{IpAddr, SocketAddr};
use std::ops::RangeInclusive;

use mcptt_codec::sip::{PORT, TLS_PORT};
use mcptt_netio::host::Cores;
use mcptt_netio::{BackendChoice, Nanos};
use mcptt_settings::hosts::Hosts;
use mcptt_settings::{Effects, Settings, parse};

use crate::{Networks, ServerConfig};

/// How streams get their ports.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum PortMode {
    /// One port for each worker, where the source address names the leg.
    Shared,
    /// A port of its own for each leg.
    PerLeg,
}

impl PortMode {
    /// Each mode under its name in the settings.
    pub const NAMES: &[(&str, Self)] = &[("shared", Self::Shared), ("per-leg", Self::PerLeg)];
}

/// The relay's settings. The default has the default of every key.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Config {
    /// The address of the media ports.
    pub interface: IpAddr,
    /// Where to listen for ng requests. Port 0 picks a free one.
    pub listen_ng: SocketAddr,
    /// Who may send ng requests, besides this host's loopback addresses.
    pub allow_control: Networks,
    /// For UDP and TCP. Without it there is no MCPTT server.
    pub listen_sip: Option<SocketAddr>,
    /// Where that server also takes SIP over TLS.
    pub listen_tls: Option<SocketAddr>,
    /// The settings of the MCPTT server.
    pub server: ServerConfig,
    /// One worker for each entry, pinned to that core if there is one.
    pub cores: Vec<Option<usize>>,
    /// How the workers wait for datagrams.
    pub backend: BackendChoice,
    /// The network interface on which an XDP program forwards the one-to-one legs.
    pub xdp: Option<String>,
    /// How many legs that program has room for. Each worker has an equal part, and forwards further legs itself.
    pub xdp_legs: usize,
    /// Whether streams share a port.
    pub ports: PortMode,
    /// The media ports are taken from it in pairs.
    pub port_range: RangeInclusive<u16>,
    /// Whether a stream with RTCP takes its first packet's source for its peer, as a party behind a NAT needs.
    pub latch_audio: bool,
    /// The same for a stream without RTCP, such as floor control.
    pub latch_floor: bool,
    /// Whether a packet keeps its own DSCP where that is higher than its session's.
    pub trust_dscp: bool,
    /// A call of the ng protocol ends after so long without a packet or a request.
    pub idle_timeout: Nanos,
    /// The same for a call that has no answer yet. `None` is an hour, or `idle_timeout` if that is longer.
    pub offer_timeout: Option<Nanos>,
    /// The same for a call with a stream that is on hold or one-way. `None` is as for `offer_timeout`.
    pub silent_timeout: Option<Nanos>,
    /// The same for a group.
    pub group_idle_timeout: Nanos,
    /// Streams of all parties together, where RTCP counts as one of its own. It bounds the relay's memory.
    pub max_legs: usize,
    /// See [`mcptt_netio::Tuning::gather`].
    pub gather: Nanos,
    /// See [`mcptt_netio::Tuning::busy_poll`].
    pub busy_poll: Nanos,
    /// Whether copies for one address may leave in one send (UDP segmentation offload).
    pub segmentation: bool,
    /// The bytes to ask of the kernel for the buffers of the shared ports, the SIP port and the control port.
    pub socket_buffer: usize,
    /// Whether to count the host's drops. A generator that embeds the relay counts them as its own.
    #[doc(hidden)]
    pub watches_host: bool,
}

impl Default for Config {
    fn default() -> Self {
        Self::read(&mut Settings::default())
    }
}

impl Config {
    /// Problems are left in `settings`, for its `finish` to report.
    pub fn read(settings: &mut Settings) -> Self {
        let interface = settings.get("interface", "127.0.0.1", media_address);
        let listen_ng = settings.get("listen_ng", "127.0.0.1:2223", Hosts::default().address(crate::NG_PORT));
        let allow_control = settings.get("allow_control", "", str::parse);
        let listen_sip = read_sip_address(settings, "listen_sip", PORT, interface);
        let listen_tls = read_sip_address(settings, "listen_tls", TLS_PORT, interface);
        if settings.is_sound() && listen_tls.is_some() && listen_sip.is_none() {
            settings.reject("listen_tls", "it adds a port to the MCPTT server, which needs listen_sip too");
        }
        let workers = settings.get("workers", "auto", parse::or_word("auto", parse::integer(1..=256)));
        let xdp = settings.get("xdp", "none", parse::or_word("none", |name: &str| Ok(name.to_owned())));
        let pin = settings.get("pin", "true", parse::boolean);
        let cores = place_workers(workers, pin, &Cores::of_this_host());
        let port_min = settings.get("port_min", "30000", parse::integer(1024..=65534));
        let port_max = settings.get("port_max", "40000", parse::integer(1025..=65535));
        if settings.is_sound() && port_max <= u16::next_multiple_of(port_min, 2) {
            settings.reject("port_max", "the range from port_min must hold an even port and the odd one above it");
        }
        if settings.is_sound() && interface.is_loopback() && xdp.is_some() {
            settings.reject("xdp", "XDP sees no packets for a loopback address; set interface to the card's address");
        }
        let timeout = || parse::duration_in("10ms", "365d");
        Self {
            interface,
            listen_ng,
            allow_control,
            listen_sip,
            listen_tls,
            server: ServerConfig::read(settings, &[], "mcptt"),
            cores,
            backend: settings.get("backend", "auto", backend_choice),
            xdp,
            xdp_legs: settings.get("xdp_legs", "125k", parse::integer(1..=10_000_000)),
            ports: settings.get("ports", "shared", parse::choice(PortMode::NAMES)),
            port_range: port_min..=port_max,
            latch_audio: settings.get("latch_audio", "false", parse::boolean),
            latch_floor: settings.get("latch_floor", "false", parse::boolean),
            trust_dscp: settings.get("trust_dscp", "false", parse::boolean),
            idle_timeout: settings.get("idle_timeout", "60s", timeout()),
            offer_timeout: settings.get("offer_timeout", "auto", parse::or_word("auto", timeout())),
            silent_timeout: settings.get("silent_timeout", "auto", parse::or_word("auto", timeout())),
            group_idle_timeout: settings.get("group_idle_timeout", "1h", timeout()),
            max_legs: settings.get("max_legs", "1M", parse::integer(1..=100_000_000)),
            gather: settings.get("gather", "250us", parse::duration_in("0", "10ms")),
            busy_poll: settings.get("busy_poll", "0s", parse::duration_in("0", "1s")),
            segmentation: settings.get("segmentation", "true", parse::boolean),
            socket_buffer: settings.get("socket_buffer", "8M", parse::integer(1..=1_000_000_000)),
            watches_host: true,
        }
    }

    /// The keys of `settings`, from which this was read, that will not do what their user expects.
    #[doc(hidden)]
    pub fn effects(&self, settings: &Settings) -> Effects {
        let mut effects = settings.effects();
        if self.listen_sip.is_none() {
            effects.switched_off("server", "*", "there is no MCPTT server without listen_sip");
        }
        if self.listen_tls.is_none() {
            effects.switched_off("server", "certificate key client_ca", "there is no listen_tls");
        }
        if self.xdp.is_none() {
            effects.switched_off("", "xdp_legs", "there is no xdp");
        }
        if self.busy_poll > 0 {
            effects.unused("", "gather", "busy_poll overrides it");
        }
        if self.listen_ng.ip().is_loopback() {
            effects.unused("", "allow_control", "only this host can reach listen_ng on loopback");
        } else if self.interface.is_loopback() {
            let complaint = format!(
                "other hosts can control the relay, but their UEs cannot reach its media ports on {}; set interface to \
                an address of this host that they can reach",
                self.interface
            );
            // A controller on this host may be all that is meant.
            if effects.value("interface").is_some() || self.listen_ng.ip().is_unspecified() {
                effects.doubtful("listen_ng", &complaint);
            } else {
                effects.misleading("listen_ng", &complaint);
            }
        }
        effects
    }
}

/// Of the MCPTT server.
fn read_sip_address(settings: &mut Settings, key: &str, usual_port: u16, interface: IpAddr) -> Option<SocketAddr> {
    let hosts = Hosts::beside(settings, "interface");
    let address = settings.get(key, "none", parse::or_word("none", hosts.address(usual_port)))?;
    if settings.is_sound()
        && let Err(cause) = check_sip_address(address.ip(), interface)
    {
        settings.reject(key, cause);
    }
    Some(address)
}

fn backend_choice(text: &str) -> Result<BackendChoice, String> {
    match text.to_lowercase().as_str() {
        "xdp" => Err("the relay takes XDP with --xdp INTERFACE, beside any backend".to_owned()),
        name => name.parse().map_err(str::to_owned),
    }
}

fn media_address(text: &str) -> Result<IpAddr, String> {
    let ip = Hosts::default().ip()(text)?;
    if ip.is_unspecified() || ip.is_multicast() {
        return Err(format!("{ip} cannot be given to UEs to send to"));
    }
    Ok(ip)
}

fn check_sip_address(ip: IpAddr, interface: IpAddr) -> Result<(), String> {
    if ip.is_unspecified() || ip.is_multicast() {
        return Err(format!("{ip} cannot be given to UEs to send to; name one address"));
    }
    if ip.is_ipv4() != interface.is_ipv4() || ip.is_loopback() != interface.is_loopback() {
        return Err(format!("UEs that reach {ip} cannot reach the media ports on {interface}; set interface too"));
    }
    Ok(())
}

/// One entry for each worker.
fn place_workers(workers: Option<usize>, pin: bool, cores: &Cores) -> Vec<Option<usize>> {
    let count = workers.unwrap_or(cores.usable().max(1));
    // Under a quota the cores are shared with others, so the scheduler knows best which of them are free.
    if !pin || cores.quota.is_some() {
        return vec![None; count];
    }
    // From the last core down, since a generator on the same host takes them from the first one up.
    let mut free = cores.allowed.iter().rev().cycle().copied();
    (0..count).map(|_| free.next()).collect()
}

#[test]
fn a_cpu_quota_sets_the_number_of_workers() {
    let mut cores = Cores { allowed: vec![0, 1, 2, 3], quota: None };
    assert_eq!(place_workers(None, true, &cores), [Some(3), Some(2), Some(1), Some(0)]);
    cores.quota = Some(2);
    assert_eq!(place_workers(None, true, &cores), [None, None]);
    assert_eq!(place_workers(Some(3), true, &cores), [None; 3]);
}

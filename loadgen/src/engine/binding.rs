//! Opens every socket of every lane, so that a host that says no does so before any traffic.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use mcptt_netio::{Envelope, Io, SocketId, SocketSpec};

use super::groups::{Groups, channels_of};
use super::network::{CONTROL_TAG, Channel, FIRST_SUBSCRIPTION_TAG, Network, Port, Servers, Subscription};
use crate::Error;
use crate::plan::{Lane, Plan};
use crate::profile::Addressing;
use crate::watch::Watcher;

/// For callers from outside, beside one each way for every UE.
const SPARE_CONNECTIONS: usize = 10_000;

struct Binder<'a> {
    plan: &'a Plan,
    multicast_interface: Option<u32>,
}

impl Network {
    pub(crate) fn bind(plan: &Plan, ios: &mut [Io], servers: &Servers) -> Result<Vec<Self>, Error> {
        let find = |name: &str| {
            mcptt_netio::interface_index(name)
                .map_err(|error| Error::Setup(format!("groups.interface {name:?}: {error}")))
        };
        let multicast_interface =
            plan.groups_via.multicast().map(|multicast| find(&multicast.interface)).transpose()?;
        let binder = Binder { plan, multicast_interface };
        [0, plan.ues.count - 1]
            .into_iter()
            .try_for_each(|number| check_is_local(&mut ios[0], plan.ues.address(number)))?;
        let new = |lane: Lane| Self {
            lane,
            ue_lane: lane.in_shard(),
            ue_count: lane.in_shard().share(plan.ues.count),
            ues: plan.ues,
            directory: Default::default(),
            groups: Groups::new(plan, lane),
            control: None,
            relays: servers.relays.clone(),
            watcher: (plan.outsiders.are_there() || multicast_interface.is_some()).then(|| Watcher::new(plan, false)),
            sip_servers: servers.sip.clone(),
            flood: None,
            ports: Default::default(),
            subscriptions: Vec::new(),
        };
        let mut networks: Vec<Self> = plan.lanes().map(new).collect();
        for channel in
            Channel::ALL.into_iter().filter(|&channel| plan.lanes().any(|lane| binder.users(channel, lane) > 0))
        {
            for (network, port) in networks.iter_mut().zip(binder.bind_channel(channel, ios)?) {
                network.ports[channel as usize] = port;
            }
        }
        for (network, io) in networks.iter_mut().zip(ios) {
            io.set_segmentation(plan.tuning.segmentation && !io.stats().segmentation_refused);
            binder.bind_own(network, io)?;
        }
        Ok(networks)
    }
}

/// How many descriptors the UEs' sockets and connections take.
pub(crate) fn sockets_needed(plan: &Plan) -> u64 {
    let binder = Binder { plan, multicast_interface: None };
    let of_lane = |lane: Lane| {
        let sockets = |channel: Channel| match binder.users(channel, lane) {
            users if plan.ues.addressing == Addressing::SocketPerUe => u64::from(users),
            users => u64::from(users.min(1)),
        };
        let groups = plan.groups_via.multicast().map_or(0, |_| Groups::new(plan, lane).multicast_groups().len());
        Channel::ALL.into_iter().map(sockets).sum::<u64>() + (groups + plan.pairs_of(lane).count()) as u64
    };
    let connections = plan.sip.as_ref().filter(|sip| sip.tcp).map_or(0, |sip| 1 + u64::from(sip.is_embedded()));
    plan.lanes().map(of_lane).sum::<u64>() + connections * u64::from(plan.ues.count)
}

impl Binder<'_> {
    /// How many of a lane's first UEs it takes to cover all who use the channel.
    fn users(&self, channel: Channel, lane: Lane) -> u32 {
        let callers = self.plan.private_calls.map_or(0, |_| lane.in_shard().share(self.plan.ues.count));
        let blocks = self.plan.blocks(lane).into_iter().filter(|block| channels_of(block.kind).contains(&channel));
        let members = blocks.map(|block| block.ues().end).max().unwrap_or(0);
        match channel {
            Channel::Sip if self.plan.sip.is_some() => callers,
            Channel::Monp | Channel::MonpFromCallee if self.plan.sip.is_some() => members,
            Channel::MonpFromCallee if self.plan.ues.addressing != Addressing::Shared => 0,
            Channel::Floor if self.plan.private_calls.is_some_and(|calls| !calls.floor_control) => 0,
            Channel::Monp | Channel::MonpFromCallee | Channel::Audio | Channel::Floor => callers.max(members),
            _ => members,
        }
    }

    /// Returns each lane's port.
    fn bind_channel(&self, channel: Channel, ios: &mut [Io]) -> Result<Vec<Port>, Error> {
        let ues = &self.plan.ues;
        let (first, port) = match channel {
            Channel::Monp => (ues.first_address, ues.port.unwrap_or(0)),
            Channel::Sip => (ues.first_address, self.plan.sip.as_ref().and_then(|sip| sip.port).unwrap_or(0)),
            _ => (ues.first_address, 0),
        };
        let mut spec = self.spec((first, port).into(), channel as u32);
        // Behind one address, the copies of a group's packet are one flow.
        spec.coalesces =
            channel == Channel::GroupAudio && ues.addressing == Addressing::Shared && self.plan.tuning.segmentation;
        spec.large = channel == Channel::Sip || spec.coalesces;
        spec.never_fragments = first.is_loopback() || matches!(channel, Channel::Audio | Channel::GroupAudio);
        let framing = mcptt_relay::sip_framing(2 * ues.count as usize + SPARE_CONNECTIONS);
        let open = |ios: &mut [Io], spec: &SocketSpec| {
            let ids = if channel == Channel::Sip {
                Io::bind_with_streams(ios, spec, first, framing)
            } else {
                Io::bind_steered(ios, spec, first)
            };
            ids.map_err(|error| bind_error(spec, error))
        };
        if ues.addressing == Addressing::AddressPerUe {
            spec.address.set_ip(if first.is_ipv4() {
                Ipv4Addr::UNSPECIFIED.into()
            } else {
                Ipv6Addr::UNSPECIFIED.into()
            });
            spec.device = first.is_loopback().then(|| "lo".to_owned());
            let ids = open(ios, &spec)?;
            let number = ios[0].local_address(ids[0]).port();
            return Ok(ids.into_iter().map(|id| Port { number, sockets: vec![id] }).collect());
        }
        let bind_lane = |(lane, io): (Lane, &mut Io)| {
            let mut lane_port = Port { number: port, sockets: Vec::new() };
            for ue in 0..if ues.addressing == Addressing::Shared { 1 } else { self.users(channel, lane) } {
                spec.address = (ues.address(lane.in_shard().global(ue)), lane_port.number).into();
                let id = open(std::slice::from_mut(io), &spec)?[0];
                lane_port.number = io.local_address(id).port();
                lane_port.sockets.push(id);
            }
            Ok(lane_port)
        };
        self.plan.lanes().zip(ios).map(bind_lane).collect()
    }

    /// The sockets that belong to a lane as a whole.
    fn bind_own(&self, network: &mut Network, io: &mut Io) -> Result<(), Error> {
        if let Some(relay) = network.relays.first() {
            let from = if network.relays.iter().all(|relay| relay.ip().is_loopback()) {
                relay.ip()
            } else {
                self.plan.ues.first_address
            };
            let mut spec = self.spec((from, 0).into(), CONTROL_TAG);
            (spec.large, spec.buffer_bytes) = (true, spec.buffer_bytes.max(Some(LEAST_CONTROL_BUFFER)));
            network.control = Some(bind(io, &spec)?);
        }
        if let Some((target, dscp)) = self.plan.sap_flood.and_then(|flood| Some((flood.target?, flood.dscp))) {
            let mut spec = self.spec((network.address(Channel::Sap, 0).ip(), 0).into(), Channel::Sap as u32);
            (spec.peer, spec.send_only, spec.timestamps) = (Some(target), true, false);
            network.flood = Some(Envelope::new(bind(io, &spec)?, target).with_dscp(dscp));
        }
        for (tag, (address, channel, ues)) in (FIRST_SUBSCRIPTION_TAG..).zip(network.groups.multicast_groups()) {
            network.subscriptions.push(Subscription { socket: bind(io, &self.spec(address, tag))?, channel, ues });
        }
        for (number, pair) in (0..).zip(self.plan.pairs_of(network.lane)) {
            let socket =
                bind(io, &self.spec(pair.listener, FIRST_SUBSCRIPTION_TAG + network.subscriptions.len() as u32))?;
            network.subscriptions.push(Subscription {
                socket,
                channel: Channel::Audio,
                ues: 2 * number + 1..2 * number + 2,
            });
        }
        Ok(())
    }

    fn spec(&self, address: SocketAddr, tag: u32) -> SocketSpec {
        let mut spec = SocketSpec::new(address, tag);
        (spec.timestamps, spec.buffer_bytes) = (true, Some(self.plan.tuning.socket_buffer));
        spec.multicast_interface = self.multicast_interface.filter(|_| tag != CONTROL_TAG);
        spec.free_bind = true;
        spec
    }
}

/// Small buffers for traffic must not lose the replies that set the run up.
const LEAST_CONTROL_BUFFER: usize = 1 << 20;

/// IPv4 lets us bind to any address that a local route makes ours. IPv6 does not, so there we read the routes.
fn check_is_local(io: &mut Io, address: IpAddr) -> Result<(), Error> {
    const LOCAL_FLAG: u32 = 0x8000_0000;
    let covers = |route: &str, address: Ipv6Addr| {
        let fields: Vec<&str> = route.split_whitespace().collect();
        let number = |index: usize| u128::from_str_radix(fields.get(index)?, 16).ok();
        let differing = (number(0)? ^ address.to_bits()).leading_zeros();
        Some(number(8)? as u32 & LOCAL_FLAG != 0 && u128::from(differing) >= number(1)?)
    };
    let routes = || std::fs::read_to_string("/proc/self/net/ipv6_route").unwrap_or_default();
    match address {
        IpAddr::V6(address) if routes().lines().any(|route| covers(route, address) == Some(true)) => Ok(()),
        _ => bind(io, &SocketSpec::new((address, 0).into(), CONTROL_TAG)).map(|probe| io.close(probe)),
    }
}

fn bind(io: &mut Io, spec: &SocketSpec) -> Result<SocketId, Error> {
    io.bind(spec).map_err(|error| bind_error(spec, error))
}

fn bind_error(spec: &SocketSpec, error: io::Error) -> Error {
    const TOO_MANY_OPEN_FILES: i32 = 24;
    const NO_SUCH_ADDRESS_FAMILY: i32 = 97;
    let fix = match (error.kind(), error.raw_os_error()) {
        (_, Some(TOO_MANY_OPEN_FILES)) => {
            "raise ulimit -n; ues.addressing = \"socket-per-ue\" needs several descriptors for each UE"
        }
        (_, Some(NO_SUCH_ADDRESS_FAMILY)) => "this host has no IPv6; give ues.first_address an IPv4 address",
        _ if spec.address.ip().is_multicast() => {
            "check that groups.interface is up, and that no program has the port to itself"
        }
        (io::ErrorKind::AddrInUse, _) => "stop the program that has the port, or set ues.port and sip.port to \"auto\"",
        (io::ErrorKind::AddrNotAvailable, _) => {
            "every UE's address must be this host's: add the range with `ip route add local PREFIX dev lo`, or set ues.addressing = \"shared\""
        }
        (io::ErrorKind::PermissionDenied, _) if spec.device.is_some() => {
            "before Linux 5.7, set ues.addressing = \"socket-per-ue\""
        }
        _ => "check ues.first_address and ues.port",
    };
    Error::Setup(format!("cannot bind {}: {error}; {fix}", spec.address))
}

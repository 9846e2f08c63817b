//! Opens every socket of every lane, so that a host that says no does so before any traffic.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use mcptt_netio::{Envelope, Io, SocketId, SocketSpec};

use super::groups::Groups;
use super::network::{Network, Port, Servers, SocketRole, Subscription};
use crate::analysis::monp::Watcher;
use crate::model::directory::Directory;
use crate::model::{Channel, Error, Lane, UeId, UeRange};
use crate::plan::Plan;
use crate::profile::Addressing;

/// For callers from outside, beside one each way for every UE.
const SPARE_CONNECTIONS: usize = 10_000;
/// Half of all free ports are odd, and few have a neighbour that is taken.
const TRIES_FOR_RTP_PORT: usize = 100;
/// Bounds the sockets that other people's announcements can make a worker open.
const MOST_ANNOUNCED_ADDRESSES: usize = 256;

struct Binder<'a> {
    plan: &'a Plan,
    multicast_interface: Option<u32>,
}

impl Network {
    /// One for each worker, in the order of `ios`.
    pub(crate) fn bind(plan: &Plan, ios: &mut [Io], servers: &Servers) -> Result<Vec<Self>, Error> {
        let binder = Binder { plan, multicast_interface: multicast_interface(plan)? };
        check_is_local(&mut ios[0], plan.ues.address(0))?;
        check_is_local(&mut ios[0], plan.ues.address(plan.ues.count - 1))?;
        let mut networks: Vec<Self> = plan.lanes().map(|lane| Self::unbound(plan, lane, servers)).collect();
        for channel in Channel::ALL {
            // RTCP is bound together with the audio.
            if channel != Channel::Rtcp && binder.is_used(channel) {
                binder.bind_channel(channel, &mut networks, ios)?;
            }
        }
        secure_sip(plan, &networks, ios).map_err(|cause| Error::Setup(format!("cannot set up TLS: {cause}")))?;
        for (network, io) in networks.iter_mut().zip(ios) {
            io.set_segmentation(plan.tuning.segmentation && !io.stats().segmentation_refused);
            binder.bind_control(network, io)?;
            binder.bind_flood(network, io)?;
            binder.bind_subscriptions(network, io)?;
        }
        Ok(networks)
    }

    /// Has the member's group listen at a multicast address that an announcement names. An error is the cause.
    pub(crate) fn listen_to_group(
        &mut self,
        io: &mut Io,
        channel: Channel,
        member: UeId,
        address: SocketAddr,
    ) -> Result<(), String> {
        let (Some(block), Some(spec)) = (self.groups.block_of(channel, member), &self.subscription_spec) else {
            return Err("the group uses no multicast".to_owned());
        };
        let ues = block.members_of(block.group_of(member));
        if self.groups.route(channel, member) == Some(address) || self.announced.contains(&(address, ues.first())) {
            return Ok(());
        }
        if !address.ip().is_multicast() || address.is_ipv4() != self.ues.first_address.is_ipv4() {
            return Err("that is not a multicast address of the UEs' IP version".to_owned());
        }
        if self.announced.len() == MOST_ANNOUNCED_ADDRESSES {
            return Err(format!("a worker joins at most {MOST_ANNOUNCED_ADDRESSES} addresses besides its groups' own"));
        }
        let mut spec = spec.clone();
        spec.address = address;
        spec.tag = SocketRole::Subscription(self.subscriptions.len()).tag();
        let socket = io.bind(&spec).map_err(|error| format!("it cannot be joined: {error}"))?;
        self.subscriptions.push(Subscription { socket, channel, ues });
        self.announced.push((address, ues.first()));
        Ok(())
    }

    fn unbound(plan: &Plan, lane: Lane, servers: &Servers) -> Self {
        let meets_outsiders = plan.outsiders.are_there();
        let hears_others = meets_outsiders || plan.groups_via.multicast().is_some();
        Self {
            lane,
            ue_lane: lane.in_shard(),
            ue_count: lane.in_shard().share(plan.ues.count),
            ues: plan.ues,
            directory: Directory::new(plan.ids.clone()),
            groups: Groups::new(plan, lane),
            echoes: Default::default(),
            control: None,
            relays: servers.relays.clone(),
            sip_servers: servers.sip.clone(),
            meets_outsiders,
            watcher: hears_others.then(|| Watcher::new(plan, false)),
            flood: None,
            ports: Default::default(),
            subscriptions: Vec::new(),
            announced: Vec::new(),
            subscription_spec: None,
        }
    }
}

fn secure_sip(plan: &Plan, networks: &[Network], ios: &mut [Io]) -> Result<(), String> {
    let Some(tls) = plan.sip.as_ref().and_then(|sip| sip.tls.as_ref()) else { return Ok(()) };
    let client = tls.client(&networks[0].sip_servers)?;
    let server = tls.server()?;
    for (network, io) in networks.iter().zip(ios) {
        for &socket in &network.ports[Channel::Sip as usize].sockets {
            io.secure_streams(socket, Some(client.clone()), Some(server.clone()));
        }
    }
    Ok(())
}

fn multicast_interface(plan: &Plan) -> Result<Option<u32>, Error> {
    let Some(multicast) = plan.groups_via.multicast() else { return Ok(None) };
    let name = &multicast.interface;
    match mcptt_netio::interface_index(name) {
        Ok(index) => Ok(Some(index)),
        Err(error) => Err(Error::Setup(format!("groups.interface {name:?}: {error}"))),
    }
}

impl Binder<'_> {
    fn is_used(&self, channel: Channel) -> bool {
        self.plan.lanes().any(|lane| self.plan.users_of(channel, lane) > 0)
    }

    fn bind_channel(&self, channel: Channel, networks: &mut [Network], ios: &mut [Io]) -> Result<(), Error> {
        if self.plan.ues.addressing == Addressing::AddressPerUe {
            // The workers share one port, and the kernel steers each datagram by its destination.
            let is_ipv4 = self.plan.ues.first_address.is_ipv4();
            let any: IpAddr = if is_ipv4 { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
            return self.bind_first(channel, any, networks, ios);
        }
        for (network, io) in networks.iter_mut().zip(ios) {
            self.bind_to_each_address(channel, network, io)?;
        }
        Ok(())
    }

    /// The lane's first socket picks the port, and its others take the same.
    fn bind_to_each_address(&self, channel: Channel, network: &mut Network, io: &mut Io) -> Result<(), Error> {
        let lane = network.lane;
        let address_of = |number: u32| self.plan.ues.address(lane.in_shard().global(number));
        let addresses = if network.is_shared() { 1 } else { self.plan.users_of(channel, lane) };
        if addresses == 0 {
            return Ok(());
        }
        self.bind_first(channel, address_of(0), std::slice::from_mut(network), std::slice::from_mut(io))?;
        let has_rtcp = channel == Channel::Audio && self.is_used(Channel::Rtcp);
        for channel in std::iter::once(channel).chain(has_rtcp.then_some(Channel::Rtcp)) {
            let port = &mut network.ports[channel as usize];
            for number in 1..addresses {
                let spec = self.port_spec(channel, (address_of(number), port.number).into());
                port.sockets.push(self.open(channel, &spec, std::slice::from_mut(io))?[0]);
            }
        }
        Ok(())
    }

    /// Gives each of these lanes its first socket for the channel, all on one port.
    fn bind_first(&self, channel: Channel, ip: IpAddr, networks: &mut [Network], ios: &mut [Io]) -> Result<(), Error> {
        let fixed_port = match channel {
            Channel::Audio => return self.bind_rtp_and_rtcp(ip, networks, ios),
            Channel::Monp => self.plan.ues.port,
            Channel::Sip => self.plan.sip.as_ref().and_then(|sip| sip.port),
            _ => None,
        };
        let ids = self.open(channel, &self.port_spec(channel, (ip, fixed_port.unwrap_or(0)).into()), ios)?;
        give_ports(channel, &ids, networks, ios);
        Ok(())
    }

    /// RTP has an even port, and RTCP the one above it (RFC 3550 section 11).
    fn bind_rtp_and_rtcp(&self, ip: IpAddr, networks: &mut [Network], ios: &mut [Io]) -> Result<(), Error> {
        let mut failure = Error::Setup(format!("cannot find an even port for RTP at {ip}"));
        for _ in 0..TRIES_FOR_RTP_PORT {
            let rtp = self.open(Channel::Audio, &self.port_spec(Channel::Audio, (ip, 0).into()), ios)?;
            let port = ios[0].local_address(rtp[0]).port();
            if port.is_multiple_of(2) {
                let rtcp_spec = self.port_spec(Channel::Rtcp, (ip, port + 1).into());
                let rtcp = if self.is_used(Channel::Rtcp) {
                    self.open(Channel::Rtcp, &rtcp_spec, ios)
                } else {
                    Ok(Vec::new())
                };
                match rtcp {
                    Ok(rtcp) => {
                        give_ports(Channel::Audio, &rtp, networks, ios);
                        give_ports(Channel::Rtcp, &rtcp, networks, ios);
                        return Ok(());
                    }
                    Err(error) => failure = error,
                }
            }
            for (io, id) in ios.iter_mut().zip(rtp) {
                io.close(id);
            }
        }
        Err(failure)
    }

    fn port_spec(&self, channel: Channel, address: SocketAddr) -> SocketSpec {
        let ues = &self.plan.ues;
        let is_on_loopback = ues.first_address.is_loopback();
        let mut spec = self.spec(address, SocketRole::Port(channel));
        // Behind one address, the copies of a group's packet are one flow.
        spec.coalesces =
            channel == Channel::GroupAudio && ues.addressing == Addressing::Shared && self.plan.tuning.segmentation;
        spec.large = channel == Channel::Sip || spec.coalesces;
        spec.never_fragments = is_on_loopback || channel.is_voice();
        if is_on_loopback && address.ip().is_unspecified() {
            spec.device = Some("lo".to_owned());
        }
        spec
    }

    fn open(&self, channel: Channel, spec: &SocketSpec, ios: &mut [Io]) -> Result<Vec<SocketId>, Error> {
        let ues = &self.plan.ues;
        let ids = if channel == Channel::Sip {
            let framing = mcptt_relay::sip_framing(2 * ues.count as usize + SPARE_CONNECTIONS);
            Io::bind_with_streams(ios, spec, ues.first_address, framing)
        } else {
            Io::bind_steered(ios, spec, ues.first_address)
        };
        ids.map_err(|error| bind_error(spec, error))
    }

    fn bind_control(&self, network: &mut Network, io: &mut Io) -> Result<(), Error> {
        let Some(first) = network.relays.first() else { return Ok(()) };
        let are_all_local = network.relays.iter().all(|relay| relay.ip().is_loopback());
        let from = if are_all_local { first.ip() } else { self.plan.ues.first_address };
        let mut spec = self.spec((from, 0).into(), SocketRole::Control);
        spec.large = true;
        spec.buffer_bytes = spec.buffer_bytes.max(Some(LEAST_CONTROL_BUFFER));
        network.control = Some(bind(io, &spec)?);
        Ok(())
    }

    fn bind_flood(&self, network: &mut Network, io: &mut Io) -> Result<(), Error> {
        let Some(flood) = self.plan.sap_flood else { return Ok(()) };
        let Some(target) = flood.target else { return Ok(()) };
        let from = network.address(Channel::Sap, UeId::FIRST).ip();
        let mut spec = self.spec((from, 0).into(), SocketRole::Port(Channel::Sap));
        spec.peer = Some(target);
        spec.send_only = true;
        spec.timestamps = false;
        network.flood = Some(Envelope::new(bind(io, &spec)?, target).with_dscp(flood.dscp));
        Ok(())
    }

    fn bind_subscriptions(&self, network: &mut Network, io: &mut Io) -> Result<(), Error> {
        let mut subscriptions = Vec::new();
        let mut subscribe = |address: SocketAddr, channel: Channel, ues: UeRange| -> Result<(), Error> {
            let socket = bind(io, &self.spec(address, SocketRole::Subscription(subscriptions.len())))?;
            subscriptions.push(Subscription { socket, channel, ues });
            Ok(())
        };
        for group in network.groups.multicast_groups() {
            subscribe(group.address, group.channel, group.members)?;
        }
        for stream in self.plan.fixed_streams(network.lane) {
            subscribe(stream.pair.listener, Channel::Audio, UeRange::new(stream.listener, 1))?;
        }
        network.subscriptions = subscriptions;
        if network.groups.is_multicast() {
            let anywhere = SocketAddr::from((Ipv4Addr::UNSPECIFIED, 0));
            network.subscription_spec = Some(self.spec(anywhere, SocketRole::Subscription(0)));
        }
        Ok(())
    }

    fn spec(&self, address: SocketAddr, role: SocketRole) -> SocketSpec {
        let mut spec = SocketSpec::new(address, role.tag());
        spec.timestamps = true;
        spec.buffer_bytes = Some(self.plan.tuning.socket_buffer);
        spec.free_bind = true;
        spec.bypasses_kernel = true;
        if role != SocketRole::Control {
            spec.multicast_interface = self.multicast_interface;
        }
        spec
    }
}

/// `ids` has a socket for each lane, or none at all.
fn give_ports(channel: Channel, ids: &[SocketId], networks: &mut [Network], ios: &[Io]) {
    for ((network, io), &id) in networks.iter_mut().zip(ios).zip(ids) {
        network.ports[channel as usize] = Port { number: io.local_address(id).port(), sockets: vec![id] };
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
        _ => bind(io, &SocketSpec::new((address, 0).into(), SocketRole::Control.tag())).map(|probe| io.close(probe)),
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

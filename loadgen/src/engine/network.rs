//! A worker's sockets, and the addresses of its UEs on them.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use mcptt_calls::User;
use mcptt_netio::{Envelope, Io, SocketId, SocketSpec};

use super::groups::GroupSet;
use crate::Error;
use crate::plan::{Lane, Plan};
use crate::profile::{Addressing, Ues};

/// A port that UEs have. Private calls and groups have their own media ports, so a relay can tell them apart.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Channel {
    Monp,
    /// Behind one address, a callee sends MONP from here. Nothing in a message says which party it is for.
    MonpFromCallee,
    Audio,
    Floor,
    GroupAudio,
    GroupFloor,
    Sap,
}

impl Channel {
    pub(super) const ALL: [Self; 7] =
        [Self::Monp, Self::MonpFromCallee, Self::Audio, Self::Floor, Self::GroupAudio, Self::GroupFloor, Self::Sap];
    /// The tag of the ng socket. The others' tags are their channels.
    pub(super) const CONTROL_TAG: u32 = Self::ALL.len() as u32;

    /// How many of a lane's UEs use the channel, which are always its first ones.
    fn users(self, plan: &Plan, lane: Lane) -> u32 {
        let callers = plan.private_calls.map_or(0, |_| lane.share(plan.ues.count));
        let members = plan.broadcast_calls.map_or(0, |calls| lane.share(calls.size.groups) * calls.size.members);
        match self {
            Self::Monp => callers.max(members),
            Self::MonpFromCallee if plan.ues.addressing != Addressing::Shared => 0,
            Self::Floor if plan.private_calls.is_some_and(|calls| !calls.floor_control) => 0,
            Self::MonpFromCallee | Self::Audio | Self::Floor => callers,
            Self::GroupAudio | Self::GroupFloor => members,
            Self::Sap => plan.sap_flood.map_or(0, |flood| flood.ues()),
        }
    }
}

#[derive(Clone, Default)]
struct Port {
    number: u16,
    /// One for all UEs, or one for each.
    sockets: Vec<SocketId>,
}

pub(crate) struct Network {
    pub(super) lane: Lane,
    /// How many UEs this lane has.
    pub(super) ue_count: u32,
    pub(super) groups: Vec<GroupSet>,
    pub(super) control: Option<Envelope>,
    ues: Ues,
    ports: [Port; Channel::ALL.len()],
}

impl Network {
    /// Binds every socket of every lane, so that a host that says no does so before any traffic.
    pub(crate) fn bind(plan: &Plan, ios: &mut [Io], relay: Option<SocketAddr>) -> Result<Vec<Self>, Error> {
        let new = |lane: Lane| Self {
            lane,
            ue_count: lane.share(plan.ues.count),
            groups: GroupSet::all(plan, lane),
            control: None,
            ues: plan.ues,
            ports: Default::default(),
        };
        let mut networks: Vec<Self> = plan.lanes().map(new).collect();
        for number in [0, plan.ues.count - 1] {
            let probe =
                bind(&mut ios[0], &SocketSpec::new((plan.ues.address(number), 0).into(), Channel::CONTROL_TAG))?;
            ios[0].close(probe);
        }
        let fullest = networks[0].lane;
        for channel in Channel::ALL.into_iter().filter(|channel| channel.users(plan, fullest) > 0) {
            for (network, port) in networks.iter_mut().zip(bind_channel(plan, channel, ios)?) {
                network.ports[channel as usize] = port;
            }
        }
        for (network, io) in networks.iter_mut().zip(ios) {
            io.set_segmentation(plan.tuning.segmentation && !io.stats().segmentation_refused);
            if let Some(relay) = relay {
                let from = if relay.ip().is_loopback() { relay.ip() } else { plan.ues.first_address };
                let mut spec = socket_spec(plan, (from, 0).into(), Channel::CONTROL_TAG);
                spec.large = true;
                network.control = Some(Envelope::new(bind(io, &spec)?, relay));
            }
        }
        Ok(networks)
    }

    pub(super) fn is_shared(&self) -> bool {
        self.ues.addressing == Addressing::Shared
    }

    pub(super) fn user(&self, ue: u32) -> User {
        User(self.lane.global(ue))
    }

    /// `None` for a user that is not one of this lane's.
    pub(super) fn ue(&self, user: User) -> Option<u32> {
        self.lane.local(user.0).filter(|&ue| ue < self.ue_count)
    }

    pub(super) fn ue_at(&self, address: IpAddr) -> Option<u32> {
        self.ue(User(self.ues.number(address)?))
    }

    pub(super) fn address(&self, channel: Channel, ue: u32) -> SocketAddr {
        SocketAddr::new(self.ues.address(self.lane.global(ue)), self.ports[channel as usize].number)
    }

    pub(super) fn envelope(&self, channel: Channel, ue: u32, to: SocketAddr, dscp: u8) -> Envelope {
        let index = if self.ues.addressing == Addressing::SocketPerUe { ue as usize } else { 0 };
        let socket = self.ports[channel as usize].sockets.get(index).copied().unwrap_or(SocketId::NONE);
        let source = (self.ues.addressing == Addressing::AddressPerUe).then(|| self.address(channel, ue).ip());
        Envelope::new(socket, to).with_source(source).with_dscp(dscp)
    }

    /// Datagrams that the channel's sockets have so far dropped on receipt, and that they have failed to send.
    pub(super) fn own_drops(&self, io: &Io, channel: Channel) -> (u64, u64) {
        let sockets = self.ports[channel as usize].sockets.iter();
        sockets.fold((0, 0), |(dropped, unsent), &id| (dropped + io.receive_drops(id), unsent + io.send_failures(id)))
    }
}

/// Returns each lane's port.
fn bind_channel(plan: &Plan, channel: Channel, ios: &mut [Io]) -> Result<Vec<Port>, Error> {
    let (first, port) = (plan.ues.first_address, plan.ues.port.filter(|_| channel == Channel::Monp).unwrap_or(0));
    let mut spec = socket_spec(plan, (first, port).into(), channel as u32);
    if plan.ues.addressing == Addressing::AddressPerUe {
        spec.address.set_ip(if first.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() });
        spec.device = first.is_loopback().then(|| "lo".to_owned());
        let ids = Io::bind_steered(ios, &spec, first).map_err(|error| bind_error(&spec, error))?;
        let number = ios[0].local_address(ids[0]).port();
        return Ok(ids.into_iter().map(|id| Port { number, sockets: vec![id] }).collect());
    }
    let bind_lane = |(lane, io): (Lane, &mut Io)| {
        let mut lane_port = Port { number: port, sockets: Vec::new() };
        for ue in 0..if plan.ues.addressing == Addressing::Shared { 1 } else { channel.users(plan, lane) } {
            spec.address = (plan.ues.address(lane.global(ue)), lane_port.number).into();
            let id = bind(io, &spec)?;
            lane_port.number = io.local_address(id).port();
            lane_port.sockets.push(id);
        }
        Ok(lane_port)
    };
    plan.lanes().zip(ios).map(bind_lane).collect()
}

fn socket_spec(plan: &Plan, address: SocketAddr, tag: u32) -> SocketSpec {
    let mut spec = SocketSpec::new(address, tag);
    (spec.timestamps, spec.buffer_bytes) = (true, Some(plan.tuning.socket_buffer));
    spec
}

fn bind(io: &mut Io, spec: &SocketSpec) -> Result<SocketId, Error> {
    io.bind(spec).map_err(|error| bind_error(spec, error))
}

fn bind_error(spec: &SocketSpec, error: io::Error) -> Error {
    const TOO_MANY_OPEN_FILES: i32 = 24;
    let fix = match error.kind() {
        io::ErrorKind::AddrInUse => "stop the program that has the port, or set ues.port = \"auto\"",
        io::ErrorKind::AddrNotAvailable => {
            "the UEs' addresses must be this host's; see ues.first_address and ues.addressing"
        }
        _ if error.raw_os_error() == Some(TOO_MANY_OPEN_FILES) => {
            "raise ulimit -n, or use fewer sockets with ues.addressing = \"address-per-ue\""
        }
        io::ErrorKind::PermissionDenied if spec.device.is_some() => {
            "before Linux 5.7, set ues.addressing = \"socket-per-ue\""
        }
        _ => "check ues.first_address and ues.port",
    };
    Error::Setup(format!("cannot bind {}: {error}; {fix}", spec.address))
}

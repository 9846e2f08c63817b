//! Has a generator's workers send and receive their UDP through AF_XDP. The program is `bpf/receive.c`.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use aya::maps::{HashMap, MapData, XskMap};

use super::next_hops::{self, NextHopWatch};
use super::program::{Attachment, Program, Source, address_bytes, join};
use super::routes::Routes;
use super::socket::{Shape, XdpSocket};
use super::{Card, Refusal};
use crate::kernel::mapping::Mapping;
use crate::link::xdp::{Inbound, Inbox, Outbound, Ports, XdpLink};
use crate::socket::Steering;
use crate::{Io, Nanos};

/// About what a voice packet takes of a socket's buffer, so that a ring holds as many as that buffer would.
const BUFFER_BYTES_FOR_EACH_FRAME: usize = 1024;
const LEAST_FRAMES: usize = 64;
const MOST_FRAMES: usize = 1 << 18;

/// Addresses in a row.
#[derive(Clone, Copy, Debug)]
pub struct Addresses {
    /// The lowest.
    pub first: IpAddr,
    /// At least one.
    pub count: u32,
}

impl Addresses {
    #[inline]
    pub(crate) fn contains(self, address: IpAddr) -> bool {
        match (self.first, address) {
            (IpAddr::V4(first), IpAddr::V4(ip)) => ip.to_bits().wrapping_sub(first.to_bits()) < self.count,
            (IpAddr::V6(first), IpAddr::V6(ip)) => ip.to_bits().wrapping_sub(first.to_bits()) < self.count.into(),
            _ => false,
        }
    }
}

/// What a [`Bypass`] is to serve.
#[derive(Clone, Copy, Debug)]
pub struct BypassSpec {
    /// The only addresses that a socket on the unspecified address receives for.
    pub addresses: Addresses,
    /// The most sockets that the workers will have open together.
    pub sockets: u32,
    /// Each receive ring holds about as many packets as a socket buffer of this size.
    pub buffer_bytes: usize,
}

/// Our program on an interface, and a socket on each of its queues. Dropping it detaches the program.
#[derive(Debug)]
pub struct Bypass {
    _attachment: Attachment,
    _next_hops: NextHopWatch,
    sockets: Vec<Arc<XdpSocket>>,
    inboxes: Arc<[Inbox]>,
}

impl Bypass {
    /// It must come before the workers bind any socket. Queue `n` is read by worker `n % workers.len()`.
    pub fn attach(card: &Card, spec: &BypassSpec, workers: &mut [Io]) -> Result<Self, Refusal> {
        assert!(workers.len() <= card.send_queues, "the card was checked for these workers");
        let set_up = |error: io::Error| Refusal::of_step("set up AF_XDP", &error);
        let Addresses { first, count } = spec.addresses;
        let is_ipv6 = u16::from(first.is_ipv6());
        let settings: [u8; 28] =
            join(&[&address_bytes(first), &count.to_ne_bytes(), &card.mac, &is_ipv6.to_ne_bytes()]);
        let sizes = [("endpoints", spec.sockets), ("queues", card.queues as u32)];
        let mut program = Program::load(Source::Receive, &settings, &sizes)?;
        let endpoints = Endpoints(Arc::new(Mutex::new(program.take_map("endpoints"))));
        let mut queues: XskMap<MapData> = program.take_map("queues");
        // Some drivers allow zero-copy only once they have a program.
        let attachment = program.attach(card)?;

        let table = Mapping::anonymous(next_hops::TABLE_LEN).map_err(set_up)?;
        let next_hops = NextHopWatch::start(card.index, first.is_ipv4(), table, Vec::new()).map_err(set_up)?;
        let inboxes: Arc<[Inbox]> = workers.iter().map(|io| Inbox::new(io.waker(), spec.buffer_bytes)).collect();
        let frames = (spec.buffer_bytes / BUFFER_BYTES_FOR_EACH_FRAME).clamp(LEAST_FRAMES, MOST_FRAMES);
        let receive_frames = frames.next_power_of_two() as u32;

        let mut sockets = Vec::new();
        let worker_count = workers.len();
        for (worker, io) in workers.iter_mut().enumerate() {
            let mut receivers = Vec::new();
            let mut sender = None;
            for queue in (worker..card.queues).step_by(worker_count) {
                let halves = XdpSocket::open(card, queue, Shape { receive_frames, sends: queue == worker })?;
                queues
                    .set(queue as u32, halves.socket.fd(), 0)
                    .map_err(|error| Refusal::of_step("give the XDP program its sockets", &error))?;
                sockets.push(halves.socket);
                receivers.extend(halves.receiver);
                sender = sender.or(halves.sender);
            }
            let routes = Routes::new(card.index, spec.addresses, next_hops.hops.clone()).map_err(set_up)?;
            let outbound = Outbound::new(sender.expect("each worker has a queue"), routes, card.mac);
            let inbound = Inbound::new(worker, receivers, inboxes.clone());
            io.use_xdp(XdpLink::new(outbound).with_inbound(inbound, Ports::new(worker, endpoints.clone())));
        }
        Ok(Self { _attachment: attachment, _next_hops: next_hops, sockets, inboxes })
    }

    /// Whether the card reads and writes our frames itself. Otherwise the kernel copies them.
    pub fn is_zero_copy(&self) -> bool {
        self.sockets.iter().all(|socket| socket.is_zero_copy)
    }

    /// Packets so far for which a receive ring had no room, or the worker that they were handed to.
    pub fn drops(&self) -> u64 {
        let in_rings: u64 = self.sockets.iter().map(|socket| socket.drops()).sum();
        let in_inboxes: u64 = self.inboxes.iter().map(Inbox::drops).sum();
        in_rings + in_inboxes
    }
}

/// What the program writes over a frame's Ethernet addresses.
pub(crate) struct Metadata {
    /// By the host's monotonic clock.
    pub(crate) arrival: Nanos,
    /// The one that has the datagram's socket.
    pub(crate) worker: usize,
}

impl Metadata {
    #[inline]
    pub(crate) fn of(frame: &[u8]) -> Option<Self> {
        let (arrival, rest) = frame.split_first_chunk()?;
        Some(Self { arrival: u64::from_ne_bytes(*arrival), worker: u32::from_ne_bytes(*rest.first_chunk()?) as usize })
    }
}

type EndpointMap = HashMap<MapData, [u8; 20], [u8; 12]>;

/// The addresses and ports whose datagrams the program takes, each with the worker that they are for.
#[derive(Clone)]
pub(crate) struct Endpoints(Arc<Mutex<EndpointMap>>);

impl Endpoints {
    /// The workers of `steering` are counted from `first_worker`.
    pub(crate) fn insert(&self, local: SocketAddr, first_worker: usize, steering: Steering) -> io::Result<()> {
        let fields = [first_worker as u32, steering.workers, Steering::low_bits(steering.first)].map(u32::to_ne_bytes);
        let owner: [u8; 12] = join(&[fields.as_flattened()]);
        self.map().insert(Self::key(local), owner, 0).map_err(io::Error::other)
    }

    pub(crate) fn remove(&self, local: SocketAddr) {
        // Of the workers that share a port, the first has removed it already.
        _ = self.map().remove(&Self::key(local));
    }

    fn key(local: SocketAddr) -> [u8; 20] {
        join(&[&address_bytes(local.ip()), &u32::from(local.port()).to_ne_bytes()])
    }

    fn map(&self) -> MutexGuard<'_, EndpointMap> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

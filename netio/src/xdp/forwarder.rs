//! Has the kernel forward a relay's one-to-one flows, and its workers send through AF_XDP. The program is
//! `bpf/forward.c`.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::os::fd::AsFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use aya::maps::{HashMap, Map, MapData, PerCpuArray};

use super::next_hops::{self, NextHopWatch};
use super::program::{Attachment, Program, Source, address_bytes, join};
use super::routes::Routes;
use super::socket::{Shape, XdpSocket};
use super::{Addresses, Card, Refusal};
use crate::kernel::clock::HostClock;
use crate::kernel::mapping::Mapping;
use crate::link::xdp::{Outbound, XdpLink};
use crate::{Io, Nanos};

/// `struct tally`: packets, bytes, the last arrival, and padding.
const TALLY_WORDS: usize = 4;

type RuleMap = HashMap<MapData, [u8; 20], [u8; 32]>;

/// What a [`Forwarder`] is to serve.
#[derive(Clone, Copy, Debug)]
pub struct ForwarderSpec {
    /// The address of the relay's ports.
    pub address: IpAddr,
    /// Whether a packet keeps its own DSCP where that is higher than its rule's.
    pub trusts_dscp: bool,
    /// How many rules and tallies each worker can have.
    pub rules_per_worker: u32,
}

/// Our program on an interface. Dropping it detaches the program.
pub struct Forwarder {
    _attachment: Attachment,
    _next_hops: NextHopWatch,
    forwarded: PerCpuArray<MapData, u64>,
    /// How many of the workers have a queue to send on. The others send through their sockets.
    pub senders: usize,
    /// Whether the card reads their frames itself. Otherwise the kernel copies them.
    pub is_zero_copy: bool,
}

impl Forwarder {
    /// It must come before the workers bind any socket. It also returns each worker's rules.
    pub fn attach(card: &Card, spec: &ForwarderSpec, workers: &mut [Io]) -> Result<(Self, Vec<Rules>), Refusal> {
        let set_up = |error: io::Error| Refusal::of_step("set up XDP", &error);
        let flags = [spec.address.is_ipv6().into(), spec.trusts_dscp.into()];
        let settings: [u8; 24] = join(&[&address_bytes(spec.address), &card.mac, &flags]);
        let all_rules = spec.rules_per_worker * workers.len() as u32;
        let sizes = [("rules", all_rules), ("tallies", all_rules), ("next_hops", next_hops::MAX_NEXT_HOPS)];
        let mut program = Program::load(Source::Forward, &settings, &sizes)?;
        let rules = program.take_any_map("rules");
        let forwarded = program.take_map("forwarded");
        let tallies_len = all_rules as usize * TALLY_WORDS * size_of::<u64>();
        let tallies = Arc::new(map_array(program.take_any_map("tallies"), tallies_len).map_err(set_up)?);
        let table = map_array(program.take_any_map("next_hops"), next_hops::TABLE_LEN).map_err(set_up)?;
        let wakers = workers.iter().map(Io::waker).collect();
        let next_hops = NextHopWatch::start(card.index, spec.address.is_ipv4(), table, wakers).map_err(set_up)?;
        let attachment = program.attach(card)?;

        let own = Addresses { first: spec.address, count: 1 };
        let new_routes = || Routes::new(card.index, own, next_hops.hops.clone()).map_err(set_up);
        let senders = card.send_queues.min(workers.len());
        let mut is_zero_copy = true;
        let mut all_rules = Vec::new();
        for (worker, io) in workers.iter_mut().enumerate() {
            if worker < senders {
                let halves = XdpSocket::open(card, worker, Shape { receive_frames: 0, sends: true })?;
                is_zero_copy &= halves.socket.is_zero_copy;
                let sender = halves.sender.expect("the socket was opened to send");
                io.use_xdp(XdpLink::new(Outbound::new(sender, new_routes()?, card.mac)));
            }
            all_rules.push(Rules {
                map: duplicate(&rules).map_err(set_up)?,
                tallies: tallies.clone(),
                first_tally: worker as u32 * spec.rules_per_worker,
                capacity: spec.rules_per_worker,
                routes: new_routes()?,
                clock: HostClock::read(),
            });
        }
        Ok((Self { _attachment: attachment, _next_hops: next_hops, forwarded, senders, is_zero_copy }, all_rules))
    }

    /// The packets that the program has forwarded so far.
    pub fn forwarded(&self) -> u64 {
        self.forwarded.get(&0, 0).map_or(0, |by_core| by_core.iter().sum())
    }
}

fn map_array(map: Map, len: usize) -> io::Result<Mapping> {
    let Map::Array(array) = map else { panic!("the program declares an array") };
    Mapping::of(array.fd().as_fd(), 0, len)
}

/// Each worker has a descriptor of its own, so that none waits for another.
fn duplicate(map: &Map) -> io::Result<RuleMap> {
    let Map::HashMap(map) = map else { panic!("the program declares a hash map") };
    let copy = MapData::from_fd(map.fd().as_fd().try_clone_to_owned()?).map_err(io::Error::other)?;
    Map::HashMap(copy).try_into().map_err(io::Error::other)
}

/// The datagrams from one address and port to one of the relay's ports.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Flow {
    /// The address and port of the party.
    pub peer: SocketAddr,
    /// The relay's port.
    pub local_port: u16,
}

impl Flow {
    fn to_bytes(self) -> [u8; 20] {
        join(&[&address_bytes(self.peer.ip()), &self.peer.port().to_be_bytes(), &self.local_port.to_be_bytes()])
    }
}

/// Which datagrams to forward, and how.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Rule {
    /// The way that they come in.
    pub from: Flow,
    /// The way that they go out.
    pub to: Flow,
    /// The DSCP that they go out with.
    pub dscp: u8,
    /// Only RTP with a payload is forwarded. All else reaches the socket.
    pub is_voice_only: bool,
}

/// What the program has forwarded under one tally.
#[derive(Clone, Copy, Debug, Default)]
pub struct Tally {
    /// Datagrams.
    pub packets: u64,
    /// Their UDP payload.
    pub bytes: u64,
    /// When the latest came, to within a tick of the kernel, or zero.
    pub last_arrival: Nanos,
}

/// One worker's part of the program's tables. The worker numbers its tallies from zero.
pub struct Rules {
    map: RuleMap,
    tallies: Arc<Mapping>,
    first_tally: u32,
    capacity: u32,
    routes: Routes,
    clock: HostClock,
}

impl Rules {
    /// Sets or replaces the rule for `rule.from`, in force when this returns. False, with nothing changed, if there
    /// is no such tally, or if the interface does not lead to the destination.
    pub fn insert(&mut self, rule: &Rule, tally: u32) -> bool {
        if tally >= self.capacity {
            return false;
        }
        let Some(way) = self.routes.way_to(rule.to.peer.ip()) else { return false };
        let value: [u8; 32] = join(&[
            &rule.to.to_bytes(),
            &(self.first_tally + tally).to_ne_bytes(),
            &way.next_hop.0.to_ne_bytes(),
            &way.max_payload.to_ne_bytes(),
            &[rule.dscp, rule.is_voice_only.into()],
        ]);
        self.map.insert(rule.from.to_bytes(), value, 0).is_ok()
    }

    /// From now on the flow's datagrams reach the socket.
    pub fn remove(&mut self, from: Flow) {
        // The only failure is that there is no such rule.
        _ = self.map.remove(&from.to_bytes());
    }

    /// Whether the host's routes have changed since the last call, so that every rule must be inserted again.
    #[inline]
    pub fn are_outdated(&mut self) -> bool {
        self.routes.refresh()
    }

    /// It needs no system call.
    pub fn tally(&self, tally: u32) -> Tally {
        let [packets, bytes, last_arrival, _] = self.words_of(tally) else { return Tally::default() };
        Tally {
            packets: packets.load(Ordering::Relaxed),
            bytes: bytes.load(Ordering::Relaxed),
            last_arrival: match last_arrival.load(Ordering::Relaxed) {
                0 => 0,
                time => self.clock.to_ours(time),
            },
        }
    }

    /// For a tally that no rule has any more.
    pub fn reset(&self, tally: u32) {
        for word in self.words_of(tally) {
            word.store(0, Ordering::Relaxed);
        }
    }

    fn words_of(&self, tally: u32) -> &[AtomicU64] {
        if tally >= self.capacity {
            return &[];
        }
        &self.tallies.words()[(self.first_tally + tally) as usize * TALLY_WORDS..][..TALLY_WORDS]
    }
}

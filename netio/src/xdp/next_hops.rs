//! The Ethernet addresses of the gateways and peers on an interface.
//!
//! ARP and neighbour discovery stay with the kernel. A thread copies its neighbour table into memory that the workers
//! and the XDP program read, and tells the workers when a route has changed.

use std::collections::HashMap;
use std::io;
use std::net::IpAddr;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use crate::Waker;
use crate::host::{Changes, Topology};
use crate::kernel::event::{Event, await_readable};
use crate::kernel::mapping::Mapping;

/// Packets for any further ones take the kernel's way.
pub(super) const MAX_NEXT_HOPS: u32 = 65_536;
/// `struct next_hop` of the relay's program: the address with a mark that it is known, and a mark that it is used.
const WORDS_EACH: usize = 2;
pub(super) const TABLE_LEN: usize = MAX_NEXT_HOPS as usize * WORDS_EACH * size_of::<u64>();
/// How often the kernel is told of the next hops that are in use, since it sees none of that traffic.
const CONFIRM_PERIOD: Duration = Duration::from_secs(2);
/// The least time between two readings of the kernel's table.
const REST: Duration = Duration::from_millis(2);

/// A place in the table.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct NextHop(pub(super) u32);

#[derive(Debug)]
pub(crate) struct NextHops {
    table: Mapping,
    places: Mutex<HashMap<IpAddr, NextHop>>,
    route_changes: AtomicU64,
    /// Wakes the thread.
    wake: Event,
    is_stopped: AtomicBool,
}

impl NextHops {
    /// Has the thread find the address of a new one. `None` if the table is full.
    pub(super) fn place_of(&self, ip: IpAddr) -> Option<NextHop> {
        let mut places = self.places();
        if let Some(&place) = places.get(&ip) {
            return Some(place);
        }
        let place = NextHop(places.len() as u32);
        if place.0 == MAX_NEXT_HOPS {
            return None;
        }
        places.insert(ip, place);
        self.used_mark(place).store(1, Ordering::Relaxed);
        self.wake.raise();
        Some(place)
    }

    /// For a packet that is about to be sent there. `None` until the neighbour has answered.
    #[inline]
    pub(crate) fn mac_of(&self, hop: NextHop) -> Option<[u8; 6]> {
        let [mac @ .., _, is_known] = self.address(hop).load(Ordering::Relaxed).to_ne_bytes();
        // Not written each time, since all cores read this cache line.
        if self.used_mark(hop).load(Ordering::Relaxed) == 0 {
            self.used_mark(hop).store(1, Ordering::Relaxed);
        }
        (is_known != 0).then_some(mac)
    }

    /// It goes up whenever the host's routes or interfaces have changed.
    #[inline]
    pub(super) fn route_changes(&self) -> u64 {
        self.route_changes.load(Ordering::Relaxed)
    }

    fn set_mac(&self, hop: NextHop, mac: Option<[u8; 6]>) {
        let word = mac.map_or(0, |mac| u64::from_ne_bytes(super::program::join(&[&mac, &[1, 1]])));
        self.address(hop).store(word, Ordering::Relaxed);
    }

    #[inline]
    fn address(&self, hop: NextHop) -> &AtomicU64 {
        &self.table.words()[hop.0 as usize * WORDS_EACH]
    }

    #[inline]
    fn used_mark(&self, hop: NextHop) -> &AtomicU64 {
        &self.table.words()[hop.0 as usize * WORDS_EACH + 1]
    }

    fn places(&self) -> MutexGuard<'_, HashMap<IpAddr, NextHop>> {
        self.places.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// Keeps the table up to date until it is dropped.
#[derive(Debug)]
pub(super) struct NextHopWatch {
    pub(super) hops: Arc<NextHops>,
    thread: Option<JoinHandle<()>>,
}

impl NextHopWatch {
    /// `table` has [`TABLE_LEN`] bytes of zeros. The `workers` are woken after each change of a route.
    pub(super) fn start(interface: u32, is_ipv4: bool, table: Mapping, workers: Vec<Waker>) -> io::Result<Self> {
        let hops = Arc::new(NextHops {
            table,
            places: Mutex::default(),
            route_changes: AtomicU64::new(0),
            wake: Event::new()?,
            is_stopped: AtomicBool::new(false),
        });
        let copier = Copier {
            hops: hops.clone(),
            interface,
            topology: Topology::read()?,
            changes: Changes::subscribe(is_ipv4)?,
            workers,
            seen: 0,
            confirmed: Instant::now(),
        };
        let thread = thread::Builder::new().name("next-hops".into()).spawn(move || copier.run())?;
        Ok(Self { hops, thread: Some(thread) })
    }
}

impl Drop for NextHopWatch {
    fn drop(&mut self) {
        self.hops.is_stopped.store(true, Ordering::Relaxed);
        self.hops.wake.raise();
        if let Some(thread) = self.thread.take() {
            _ = thread.join();
        }
    }
}

/// What the thread has.
struct Copier {
    hops: Arc<NextHops>,
    interface: u32,
    topology: Topology,
    changes: Changes,
    workers: Vec<Waker>,
    /// How many places the last copy had.
    seen: u32,
    confirmed: Instant,
}

impl Copier {
    fn run(mut self) {
        loop {
            await_readable([self.changes.fd(), self.hops.wake.fd()], CONFIRM_PERIOD);
            self.hops.wake.clear();
            if self.hops.is_stopped.load(Ordering::Relaxed) {
                return;
            }
            if self.changes.have_routes_changed() {
                self.hops.route_changes.fetch_add(1, Ordering::Relaxed);
                for worker in &self.workers {
                    worker.wake();
                }
            }
            let began = Instant::now();
            // A copy that fails leaves the table as it was, until the next one.
            _ = self.copy();
            // With thousands of neighbours there is always news, and the workers need the cores.
            thread::sleep(REST.max(20 * began.elapsed()).min(Duration::from_millis(200)));
        }
    }

    fn copy(&mut self) -> io::Result<()> {
        let places = self.hops.places().clone();
        let neighbours = self.topology.neighbours(self.interface)?;
        let is_time_to_confirm = self.confirmed.elapsed() >= CONFIRM_PERIOD;
        if is_time_to_confirm {
            self.confirmed = Instant::now();
        }
        for (&ip, &hop) in &places {
            let neighbour = neighbours.get(&ip);
            self.hops.set_mac(hop, neighbour.and_then(|neighbour| neighbour.mac));
            let is_new = hop.0 >= self.seen;
            if !is_new && !is_time_to_confirm {
                continue;
            }
            let is_used = self.hops.used_mark(hop).swap(0, Ordering::Relaxed) != 0;
            if is_used && neighbour.is_none_or(|neighbour| neighbour.is_in_doubt) {
                // If the kernel's table is full, the packets take the kernel's way, which counts their drops.
                _ = self.topology.use_neighbour(self.interface, ip);
            }
        }
        self.seen = places.len() as u32;
        Ok(())
    }
}

//! The packets that the relay's host drops outside the relay's sockets.
//!
//! A thread of its own asks the kernel, since that may wait for a lock. It does so only while the workers have traffic.

use std::io;
use std::net::IpAddr;
use std::sync::{Arc, Mutex, PoisonError};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use crossbeam_channel::{Receiver, RecvTimeoutError, Sender, select};
use mcptt_netio::host::{DropWatch, Drops};

/// The least time between two readings.
const PERIOD: Duration = Duration::from_millis(100);

/// The latest reading, as the workers see it.
pub(crate) struct HostDrops {
    latest: Mutex<Drops>,
    asks: Sender<()>,
    asked: Receiver<()>,
}

impl HostDrops {
    pub(crate) fn new() -> Self {
        let (asks, asked) = crossbeam_channel::bounded(1);
        Self { latest: Mutex::default(), asks, asked }
    }

    pub(crate) fn latest(&self) -> Drops {
        *self.latest.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Has a new reading taken soon. It never waits.
    pub(crate) fn ask_for_reading(&self) {
        _ = self.asks.try_send(());
    }
}

/// Takes the readings until it is dropped.
pub(crate) struct HostWatch {
    reader: Arc<Reader>,
    /// Dropping it ends the thread.
    keep_going: Option<Sender<()>>,
    thread: Option<JoinHandle<()>>,
}

struct Reader {
    watch: Mutex<DropWatch>,
    drops: Arc<HostDrops>,
}

impl Reader {
    fn read(&self) {
        let mut watch = self.watch.lock().unwrap_or_else(PoisonError::into_inner);
        // The counts are totals, so the next reading makes up for one that fails.
        if let Ok(drops) = watch.read() {
            *self.drops.latest.lock().unwrap_or_else(PoisonError::into_inner) = drops;
        }
    }

    fn serve(&self, keep_going: &Receiver<()>) {
        loop {
            select! {
                recv(self.drops.asked) -> _ => self.read(),
                recv(keep_going) -> _ => return,
            }
            if keep_going.recv_timeout(PERIOD) == Err(RecvTimeoutError::Disconnected) {
                return;
            }
        }
    }
}

impl HostWatch {
    /// `media` is the address of the media ports.
    pub(crate) fn start(media: IpAddr, drops: Arc<HostDrops>) -> io::Result<Self> {
        let mut watch = DropWatch::start()?;
        for interface in interfaces_of(media, &mut watch) {
            watch.watch(interface);
        }
        let reader = Arc::new(Reader { watch: Mutex::new(watch), drops });
        let (keep_going, told_to_go_on) = crossbeam_channel::bounded(0);
        let theirs = reader.clone();
        let thread = thread::Builder::new().name("host-drops".into()).spawn(move || theirs.serve(&told_to_go_on))?;
        Ok(Self { reader, keep_going: Some(keep_going), thread: Some(thread) })
    }

    pub(crate) fn read_now(&self) {
        self.reader.read();
    }
}

impl Drop for HostWatch {
    fn drop(&mut self) {
        self.keep_going = None;
        if let Some(thread) = self.thread.take() {
            _ = thread.join();
        }
    }
}

/// The interfaces that the media can pass.
fn interfaces_of(media: IpAddr, watch: &mut DropWatch) -> Vec<u32> {
    let topology = &mut watch.topology;
    let loopback = topology.route(None, media).ok().map(|route| route.interface);
    if media.is_loopback() {
        return Vec::from_iter(loopback);
    }
    let assigned = topology.addresses.iter().find(|address| address.network.addr() == media);
    match assigned.map(|address| address.interface) {
        Some(own) if Some(own) != loopback => [own].into_iter().chain(loopback).collect(),
        // A service address that is on no link is reached through any of them.
        _ => topology.interfaces.iter().map(|interface| interface.index).collect(),
    }
}

//! A relay with fixed ports that loses or delays voice on purpose. `[impair]` cannot stand in for it, since what that
//! drops is not counted as loss.

use std::hash::{BuildHasher, RandomState};
use std::io;
use std::net::{SocketAddr, UdpSocket};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use crate::Result;

const STREAMS: usize = 40;
/// In packets of one stream.
const MEAN_BURST: f64 = 5.0;
/// A stream has 50 packets in a run.
const OUTAGE: std::ops::Range<u32> = 20..35;
const STALL: Duration = Duration::from_millis(120);

#[derive(Clone, Copy)]
pub(super) enum Behaviour {
    Clean,
    /// Loses this share of the packets, one at a time.
    SteadyLoss(f64),
    /// Loses about this share of the packets, in bursts.
    BurstyLoss(f64),
    /// Forwards nothing for 30% of the run.
    Outage,
    /// Stops once, and then forwards what has queued.
    Stall,
}

/// It stops when it is dropped.
pub(super) struct MockRelay {
    stop: Arc<AtomicBool>,
    threads: Vec<JoinHandle<io::Result<()>>>,
}

impl MockRelay {
    /// Writes its ports to `pairs`, as `relay.pairs` takes them.
    pub(super) fn start(behaviour: Behaviour, pairs: &Path) -> Result<Self> {
        let mut relay = Self { stop: Arc::default(), threads: Vec::new() };
        let mut rows = "relay,listener\n".to_owned();
        // They are held until all are chosen, so that no port is chosen twice.
        let mut listeners = Vec::new();
        for _ in 0..STREAMS {
            let socket = UdpSocket::bind("127.0.0.1:0")?;
            socket.set_read_timeout(Some(Duration::from_millis(50)))?;
            let listener = UdpSocket::bind("127.0.0.2:0")?;
            let destination = listener.local_addr()?;
            listeners.push(listener);
            rows += &format!("{},{destination}\n", socket.local_addr()?);
            let stop = Arc::clone(&relay.stop);
            relay.threads.push(thread::spawn(move || forward(&socket, destination, behaviour, &stop)));
        }
        std::fs::write(pairs, rows)?;
        Ok(relay)
    }
}

impl Drop for MockRelay {
    fn drop(&mut self) {
        self.stop.store(true, Ordering::Relaxed);
        for thread in self.threads.drain(..) {
            if let Ok(Err(error)) = thread.join() {
                eprintln!("warning: the mock relay could not forward a stream: {error}");
            }
        }
    }
}

fn forward(socket: &UdpSocket, destination: SocketAddr, behaviour: Behaviour, stop: &AtomicBool) -> io::Result<()> {
    let random = RandomState::new();
    let mut packet = [0; 2048];
    let mut number = 0;
    let mut is_lost = false;
    while !stop.load(Ordering::Relaxed) {
        let Ok(length) = socket.recv(&mut packet) else { continue };
        let draw = random.hash_one(number) as f64 / u64::MAX as f64;
        is_lost = match behaviour {
            Behaviour::Clean | Behaviour::Stall => false,
            Behaviour::SteadyLoss(share) => draw < share,
            Behaviour::BurstyLoss(_) if is_lost => draw > 1.0 / MEAN_BURST,
            Behaviour::BurstyLoss(share) => draw < share / (1.0 - share) / MEAN_BURST,
            Behaviour::Outage => OUTAGE.contains(&number),
        };
        if matches!(behaviour, Behaviour::Stall) && number == OUTAGE.start {
            thread::sleep(STALL);
        }
        if !is_lost {
            socket.send_to(&packet[..length], destination)?;
        }
        number += 1;
    }
    Ok(())
}

//! The worker loop.

use std::io;
use std::thread::{self, JoinHandle};

use crate::kernel::{clock, process};
use crate::link::kernel::driver::Wait;
use crate::link::kernel::streams;
use crate::link::xdp;
use crate::spinning::Spinning;
use crate::{Datagram, Driver, Io, MICROSECOND, Nanos, StreamEvent, TimerKey, Timers};

/// Timers in one turn of the loop, after which the sockets get theirs.
const TIMERS_PER_TURN: usize = 32;

/// The application on one core. Its handlers must not block.
pub trait Worker {
    /// Runs first, on the worker's own thread.
    fn on_start(&mut self, _io: &mut Io) {}

    /// A datagram, or a message over TCP, has arrived.
    fn on_datagram(&mut self, io: &mut Io, datagram: &Datagram<'_>);

    /// The timer is no longer set, and `due` is when it should have fired.
    fn on_timer(&mut self, io: &mut Io, key: TimerKey, due: Nanos);

    /// Another thread has called [`crate::Waker::wake`], once or more.
    fn on_wake(&mut self, _io: &mut Io) {}

    /// A TCP connection has been secured, or has ended. It is never called from within a send or a flush.
    #[doc(hidden)]
    fn on_stream_event(&mut self, _io: &mut Io, _event: &StreamEvent) {}

    /// The loop ends once this is true.
    fn is_finished(&self) -> bool;
}

/// How a worker's thread waits, which trades CPU time against delay.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Tuning {
    /// The core to pin the thread to.
    pub core: Option<usize>,
    /// How long before a precise timer the worker stops sleeping.
    pub spin: Nanos,
    /// The most of its time that the worker may spend so. While precise timers come too often for that, it sleeps up
    /// to each.
    pub spin_share: f64,
    /// After a timer has fired, one that is not precise does not end a sleep sooner than this. So one wake-up serves
    /// many timers where they are dense, and a lone timer is on time.
    pub slack: Nanos,
    /// Under load the worker reads its sockets only this often, so that one wake-up serves many datagrams.
    /// It adds up to that to a datagram's delay, and on io_uring up to twice that. Zero wakes for each one.
    pub gather: Nanos,
    /// A worker that has caught up sleeps this long, whatever falls due or arrives meanwhile. Zero turns it off.
    pub tick: Nanos,
    /// For so long after a datagram the worker polls and does not sleep. It overrides `gather`.
    pub busy_poll: Nanos,
}

impl Default for Tuning {
    fn default() -> Self {
        Self { core: None, spin: 100 * MICROSECOND, spin_share: 1.0, slack: 0, gather: 0, tick: 0, busy_poll: 0 }
    }
}

/// Runs a worker on a thread of its own until it is finished. The thread fails only if its driver does.
pub fn spawn<W: Worker + Send + 'static>(
    name: String,
    tuning: Tuning,
    driver: Driver,
    mut io: Io,
    mut worker: W,
) -> io::Result<JoinHandle<io::Result<W>>> {
    thread::Builder::new().name(name).spawn(move || {
        if let Some(core) = tuning.core {
            process::pin_to(core).map_err(|error| {
                io::Error::other(format!(
                    "cannot pin to core {core}: {error}; set pin = false, or tuning.pin = false in a profile"
                ))
            })?;
        }
        process::prefer_punctuality();
        run(driver, &mut io, &mut worker, tuning).map(|()| worker)
    })
}

fn run(mut driver: Driver, io: &mut Io, worker: &mut impl Worker, tuning: Tuning) -> io::Result<()> {
    driver.start(io)?;
    worker.on_start(io);
    let mut gathering = Gathering { period: tuning.gather, ..Gathering::default() };
    let mut spinning = Spinning::new(tuning.spin, tuning.spin_share);
    let mut received_before = 0;
    let mut polls_until = 0;
    let mut slack_until = 0;
    loop {
        let has_fired = fire_timers(io, worker);
        if worker.is_finished() {
            return Ok(());
        }
        let now = clock::now();
        if tuning.tick > 0 {
            poll_and_nap(&mut driver, io, worker, now, now + tuning.tick)?;
            continue;
        }
        if io.stats.received != received_before {
            received_before = io.stats.received;
            polls_until = now + tuning.busy_poll;
        }
        if has_fired {
            let is_behind = io.timers.earliest().is_some_and(|due| due <= now);
            slack_until = if is_behind { 0 } else { now + tuning.slack };
        }
        let lead = spinning.lead(now, io.timers.earliest_precise());
        let wake_at = earlier(wake_time(&io.timers, lead, slack_until), link_due(io, now));
        let mut wait = match wake_at {
            _ if now < polls_until => Wait::No,
            Some(at) if at <= now => Wait::No,
            Some(at) => Wait::Until(at),
            None => Wait::Forever,
        };
        if let Wait::Until(at) = wait
            && spinning.naps_instead(now, io.timers.earliest_precise())
        {
            poll_and_nap(&mut driver, io, worker, now, at)?;
            continue;
        }
        let next_read = gathering.next_read(now, io.stats.received);
        if wait != Wait::No
            && let Some(next_read) = next_read
        {
            clock::sleep_until(wake_at.map_or(next_read, |at| at.min(next_read)));
            wait = Wait::No;
        }
        poll(&mut driver, io, worker, wait)?;
    }
}

/// Waits, gives the worker its datagrams and a turn of the streams, and sends its answers.
fn poll(driver: &mut Driver, io: &mut Io, worker: &mut impl Worker, wait: Wait) -> io::Result<()> {
    let received_before = io.stats.received;
    driver.poll(io, worker, wait)?;
    xdp::receive(io, worker);
    // Forwarded voice must not wait for the streams.
    io.flush();
    if streams::due(io).is_some() {
        streams::serve(io, worker, io.stats.received - received_before);
        io.flush();
    }
    Ok(())
}

/// Reads what has arrived. If there was nothing and nothing is due, it sleeps, and no datagram wakes it.
fn poll_and_nap(
    driver: &mut Driver,
    io: &mut Io,
    worker: &mut impl Worker,
    now: Nanos,
    until: Nanos,
) -> io::Result<()> {
    let received_before = io.stats.received + io.stats.stream_received;
    poll(driver, io, worker, Wait::No)?;
    let has_received = io.stats.received + io.stats.stream_received != received_before;
    let next_due = earlier(io.timers.earliest(), streams::due(io));
    if !has_received && next_due.is_none_or(|due| due > now) {
        clock::sleep_until(until);
    }
    Ok(())
}

/// When the link has work for the worker that no descriptor will announce.
fn link_due(io: &mut Io, now: Nanos) -> Option<Nanos> {
    let of_xdp = io.link.as_xdp().and_then(|link| link.due(now));
    earlier(of_xdp, streams::due(io))
}

fn earlier(one: Option<Nanos>, other: Option<Nanos>) -> Option<Nanos> {
    match (one, other) {
        (Some(one), Some(other)) => Some(one.min(other)),
        _ => one.or(other),
    }
}

/// When the worker must be awake: at the next timer but not before `slack_until`, or `spin` before the next precise one.
fn wake_time(timers: &Timers, spin: Nanos, slack_until: Nanos) -> Option<Nanos> {
    let earliest = timers.earliest()?.max(slack_until);
    match timers.earliest_precise() {
        Some(precise) => Some(earliest.min(precise.saturating_sub(spin))),
        None => Some(earliest),
    }
}

/// Returns whether any was due.
pub(crate) fn fire_timers(io: &mut Io, worker: &mut (impl Worker + ?Sized)) -> bool {
    let now = io.now();
    let mut has_fired = false;
    for _ in 0..TIMERS_PER_TURN {
        let Some((key, due)) = io.timers.pop_due(now) else { break };
        worker.on_timer(io, key, due);
        has_fired = true;
    }
    io.flush();
    has_fired
}

pub(crate) fn deliver(io: &mut Io, worker: &mut (impl Worker + ?Sized), datagram: &Datagram<'_>) {
    if datagram.by_stream {
        io.stats.stream_received += 1;
    } else {
        io.stats.received += 1;
        io.stats.received_bytes += datagram.payload.len() as u64;
    }
    io.tap_received(datagram);
    worker.on_datagram(io, datagram);
}

/// Decides when a nap is cheaper than a wake-up for each datagram.
#[derive(Default)]
struct Gathering {
    period: Nanos,
    window_start: Nanos,
    received_at_window_start: u64,
    received_before: u64,
    busy: bool,
}

impl Gathering {
    const PERIODS_PER_WINDOW: u64 = 16;
    /// Below this many datagrams in a period, naps would cost as many wake-ups as they save.
    const WORTHWHILE: u64 = 2;
    /// A read this large may have left more behind: one entry into a ring serves only 20 sockets.
    const BACKLOG: u64 = 16;

    fn next_read(&mut self, now: Nanos, received: u64) -> Option<Nanos> {
        if self.period == 0 {
            return None;
        }
        let periods = (now - self.window_start) / self.period;
        if periods >= Self::PERIODS_PER_WINDOW {
            self.busy = received - self.received_at_window_start >= periods * Self::WORTHWHILE;
            self.window_start = now;
            self.received_at_window_start = received;
        }
        let last_read = received - self.received_before;
        self.received_before = received;
        (self.busy && last_read < Self::BACKLOG).then_some(now + self.period)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn slack_holds_back_no_precise_timer() {
        let mut timers = Timers::default();
        timers.set(TimerKey { kind: 0, index: 0 }, 110);
        assert_eq!([0, 300].map(|slack_until| wake_time(&timers, 20, slack_until)), [Some(110), Some(300)]);
        timers.set_precise(TimerKey { kind: 0, index: 1 }, 200);
        assert_eq!(wake_time(&timers, 20, 300), Some(180));
    }

    #[test]
    fn a_busy_worker_naps_only_when_it_has_caught_up() {
        let mut gathering = Gathering { period: 10, ..Gathering::default() };
        let naps = [(100, 3), (200, 1000), (210, 1020), (220, 1025), (100_000, 1026)];
        assert_eq!(naps.map(|(now, received)| gathering.next_read(now, received)), [None, None, None, Some(230), None]);
    }
}

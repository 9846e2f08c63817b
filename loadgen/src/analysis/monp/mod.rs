//! Follows off-network calls from their packets alone, live or in a capture: the timers of the UEs under test, and
//! where they break the protocol. What a lost packet could explain is never held against a UE.

mod calls;
mod floor;
mod record;
mod repeats;

use std::collections::HashMap;
use std::net::{IpAddr, SocketAddr};

use calls::Call;
use mcptt_codec::monp::Message;
use mcptt_metrics::{Counter, Recorder};
use mcptt_netio::{Nanos, SECOND};
pub(crate) use record::Record;
use record::{Expected, Fault, Timer};
use repeats::{Series, SeriesName};

use crate::profile::Profile;

/// For calls, and for the messages that are being repeated. It bounds the memory that strangers can take.
const MAX_WATCHED: usize = 200_000;
/// How long after its last packet a call that is over is forgotten.
const MEMORY_OF_ENDED_CALL: Nanos = 5 * SECOND;
/// The same for a call that has only fallen silent.
const MEMORY_OF_SILENT_CALL: Nanos = 600 * SECOND;
/// How much of a message is kept as an example.
const EXAMPLE_BYTES: usize = 512;

/// A datagram, as it passed the point of observation.
#[derive(Clone, Copy)]
pub(crate) struct Seen<'a> {
    pub(crate) at: Nanos,
    pub(crate) source: SocketAddr,
    pub(crate) destination: SocketAddr,
    pub(crate) payload: &'a [u8],
    /// The sender is under test, and not one of our own UEs.
    pub(crate) is_judged: bool,
}

/// A party to a private call, by its role in the first SETUP REQUEST.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Side {
    Caller,
    Callee,
}

impl Side {
    fn other(self) -> Self {
        match self {
            Self::Caller => Self::Callee,
            Self::Callee => Self::Caller,
        }
    }
}

/// The user IDs and the call identifier that each message of a private call carries.
#[derive(Clone, PartialEq, Eq, Hash)]
struct CallKey {
    caller: Box<[u8]>,
    callee: Box<[u8]>,
    id: u16,
}

impl CallKey {
    fn user(&self, side: Side) -> &[u8] {
        match side {
            Side::Caller => &self.caller,
            Side::Callee => &self.callee,
        }
    }

    /// The copies of the message that `sender` retransmits on `timer`.
    fn series(&self, sender: Side, timer: Timer) -> SeriesName<'_> {
        SeriesName { sender: self.user(sender), timer, receiver: self.user(sender.other()), call_id: self.id }
    }
}

/// The way that one party's voice or floor control takes.
#[derive(PartialEq, Eq, Hash)]
struct MediaPath {
    /// The host alone, since SDP does not tell the port that media is sent from.
    source: IpAddr,
    destination: SocketAddr,
}

struct MediaSender {
    call: CallKey,
    side: Side,
}

pub(crate) struct Watcher {
    /// For each [`Timer`].
    expected: [Expected; 4],
    /// Whether the calls' outcomes and times are booked here, as nobody else does for a capture.
    keeps_books: bool,
    calls: HashMap<CallKey, Call>,
    /// The latest call between two hosts, the lower address first.
    latest: HashMap<[IpAddr; 2], CallKey>,
    /// Who sends on each path that SDP has announced.
    media: HashMap<MediaPath, MediaSender>,
    /// The messages that may still be retransmitted.
    series: HashMap<repeats::SeriesKey, Series>,
    record: Record,
    next_sweep: Nanos,
}

impl Watcher {
    pub(crate) fn new(profile: &Profile, keeps_books: bool) -> Self {
        let private = &profile.private;
        let expected = [
            Expected { period: private.t1, sends: private.setup_sends },
            Expected { period: private.t3, sends: private.release_sends },
            Expected { period: private.t4, sends: private.accept_sends },
            Expected { period: profile.broadcast.tbb, sends: 0 },
        ];
        Self {
            expected,
            keeps_books,
            calls: HashMap::new(),
            latest: HashMap::new(),
            media: HashMap::new(),
            series: HashMap::new(),
            record: Record::new(expected),
            next_sweep: 0,
        }
    }

    pub(crate) fn on_monp(&mut self, recorder: &mut Recorder, seen: &Seen<'_>) {
        self.sweep(recorder, seen.at);
        if seen.is_judged {
            recorder.count(Counter::WireMessages, 1);
        }
        match Message::parse(seen.payload) {
            Ok(Message::Broadcast { call, .. }) => {
                let name =
                    SeriesName { sender: call.originator, timer: Timer::Tbb, receiver: call.group, call_id: call.id };
                self.on_send(recorder, seen, name);
            }
            Ok(message) => self.on_private(recorder, seen, &message),
            Err(mcptt_codec::monp::Error::OtherService(_)) => {}
            Err(error) => {
                let sender = self.sender_of(seen);
                self.fault(recorder, seen, Fault::Malformed, &sender, format!("MONP: {error}"));
            }
        }
    }

    /// Closes what has been idle for long enough. It does its work once a second at the most.
    pub(crate) fn sweep(&mut self, recorder: &mut Recorder, now: Nanos) {
        if now < self.next_sweep {
            return;
        }
        self.next_sweep = now + SECOND;
        self.close_idle_series(recorder, now);
        for (_, mut call) in self.calls.extract_if(|_, call| now > call.remembered_until()) {
            let outcome = call.outcome_of_silence();
            call.conclude(recorder, self.keeps_books, outcome);
        }
        self.latest.retain(|_, key| self.calls.contains_key(key));
        self.media.retain(|_, sender| self.calls.contains_key(&sender.call));
    }

    pub(crate) fn finish(mut self, recorder: &mut Recorder, now: Nanos) -> Record {
        self.close_all_series(recorder, now);
        for call in self.calls.values_mut() {
            let was_cut = now < call.last_seen + SECOND || call.has_rung;
            let outcome = if was_cut { Counter::CallsFailedUnfinished } else { call.outcome_of_silence() };
            call.conclude(recorder, self.keeps_books, outcome);
        }
        self.record.judge_counts(recorder);
        self.record
    }

    /// The user at a packet's source if its latest call tells, and otherwise the address.
    fn sender_of(&self, seen: &Seen<'_>) -> Vec<u8> {
        if let Some(key) = self.latest.get(&hosts(seen))
            && let Some(call) = self.calls.get(key)
        {
            return key.user(call.sender_of(seen)).to_vec();
        }
        seen.source.ip().to_string().into_bytes()
    }

    fn fault(&mut self, recorder: &mut Recorder, seen: &Seen<'_>, fault: Fault, ue: &[u8], detail: String) {
        if seen.is_judged {
            self.record.add_fault(recorder, fault, ue, detail, seen.payload);
        }
    }
}

/// The same for both directions.
fn hosts(seen: &Seen<'_>) -> [IpAddr; 2] {
    let source = seen.source.ip();
    let destination = seen.destination.ip();
    [source.min(destination), source.max(destination)]
}

//! Follows off-network calls from their packets alone, live or in a capture: the timers of the UEs under test, and
//! where they break the protocol. What the standard allows, or a lost packet could explain, is never held against a UE.

mod call;
mod fault;
mod floor;
mod identity;
mod media;
mod record;
mod repeats;
mod signalling;

use std::collections::HashMap;
use std::net::{IpAddr, SocketAddr};

use call::Call;
use fault::Violation;
use mcptt_codec::keep_alive::is_keep_alive;
use mcptt_codec::monp::{Message, PrivateCall};
use mcptt_metrics::{Counter, Recorder};
use mcptt_netio::{Nanos, SECOND};
pub(crate) use record::Record;
use record::{Expected, Timer};
use repeats::{Procedure, Series, SeriesName};
use signalling::Link;

use crate::model::PrivateMessage;
use crate::profile::Profile;

/// For calls, and for the messages that are being repeated. It bounds the memory that strangers can take.
const MAX_WATCHED: usize = 200_000;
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
    fn of(call: &PrivateCall<'_>) -> Self {
        Self { caller: call.caller.into(), callee: call.callee.into(), id: call.id }
    }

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

pub(crate) struct Watcher {
    /// For each [`Timer`].
    expected: [Expected; 4],
    call_timers: mcptt_calls::private::Config,
    floor_timers: mcptt_calls::floor::Config,
    /// Whether the calls' outcomes and times are booked here, as nobody else does for a capture.
    keeps_books: bool,
    calls: HashMap<CallKey, Call>,
    /// By their two hosts, the lower address first.
    links: HashMap<[IpAddr; 2], Link>,
    /// Who sends on each path that SDP has announced. The latest call's sender comes last.
    paths: HashMap<media::Path, Vec<media::Sender>>,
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
            call_timers: private.clone(),
            floor_timers: profile.floor.clone(),
            keeps_books,
            calls: HashMap::new(),
            links: HashMap::new(),
            paths: HashMap::new(),
            series: HashMap::new(),
            record: Record::new(expected),
            next_sweep: 0,
        }
    }

    /// A keep-alive is no message and no fault. Counting it is left to the caller.
    pub(crate) fn on_monp(&mut self, recorder: &mut Recorder, seen: &Seen<'_>) {
        self.sweep(recorder, seen.at);
        if is_keep_alive(seen.payload) {
            return;
        }
        if seen.is_judged {
            recorder.count(Counter::WireMessages, 1);
        }
        match Message::parse(seen.payload) {
            Ok(Message::Broadcast { call, .. }) => {
                let name =
                    SeriesName { sender: call.originator, timer: Timer::Tbb, receiver: call.group, call_id: call.id };
                self.on_send(recorder, seen, name, Procedure::Broadcast);
            }
            Ok(message) => {
                if let Some(private) = PrivateMessage::of(&message) {
                    self.on_private(recorder, seen, &private);
                }
            }
            Err(mcptt_codec::monp::Error::OtherService(_)) => {}
            Err(error) => {
                let sender = self.sender_of(seen);
                self.report(recorder, seen, &sender, Violation::malformed_monp(seen.payload, error));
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
        self.links.retain(|_, link| self.calls.contains_key(&link.latest_call));
        self.forget_paths_of_forgotten_calls();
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
        match self.latest_call(seen) {
            Some((key, call)) => key.user(call.sender_of(seen)).to_vec(),
            None => seen.source.ip().to_string().into_bytes(),
        }
    }

    fn report(&mut self, recorder: &mut Recorder, seen: &Seen<'_>, ue: &[u8], violation: Violation) {
        if seen.is_judged {
            self.record.add_finding(recorder, ue, violation, seen.payload);
        }
    }
}

/// The same for both directions.
fn hosts(seen: &Seen<'_>) -> [IpAddr; 2] {
    let source = seen.source.ip();
    let destination = seen.destination.ip();
    [source.min(destination), source.max(destination)]
}

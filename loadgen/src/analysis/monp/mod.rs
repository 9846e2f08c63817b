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
use record::{Fault, Timer};
use repeats::Series;

use crate::profile::Profile;

/// For calls, and for the messages that are being repeated. It bounds the memory that strangers can take.
const MAX_WATCHED: usize = 200_000;
/// A call that is over is forgotten after the first, and one that has fallen silent after the second.
const MEMORY: [Nanos; 2] = [5 * SECOND, 600 * SECOND];

#[derive(Clone, Copy)]
pub(crate) struct Seen<'a> {
    pub(crate) at: Nanos,
    pub(crate) source: SocketAddr,
    pub(crate) destination: SocketAddr,
    pub(crate) payload: &'a [u8],
    /// The sender is under test, and not one of our own UEs.
    pub(crate) is_judged: bool,
}

/// The caller's ID, the callee's, and the call identifier.
type CallKey = (Box<[u8]>, Box<[u8]>, u16);

pub(crate) struct Watcher {
    /// The period and the number of sends that each [`Timer`] should have.
    expected: [(Nanos, u8); 4],
    /// Whether the calls' outcomes and times are booked here, as nobody else does for a capture.
    keeps_books: bool,
    calls: HashMap<CallKey, Call>,
    /// The latest call between two hosts, the lower address first.
    latest: HashMap<[IpAddr; 2], CallKey>,
    /// From a sender's host and the address that it sends media to, to its call and its side of that.
    media: HashMap<(IpAddr, SocketAddr), (CallKey, usize)>,

    series: HashMap<repeats::Key, Series>,
    record: Record,
    next_sweep: Nanos,
}

impl Watcher {
    pub(crate) fn new(profile: &Profile, keeps_books: bool) -> Self {
        let private = &profile.private;
        let expected = [
            (private.t1, private.setup_sends),
            (private.t3, private.release_sends),
            (private.t4, private.accept_sends),
            (profile.broadcast.tbb, 0),
        ];
        let (calls, latest, media, series) = Default::default();
        Self { expected, keeps_books, calls, latest, media, series, record: Record::new(expected), next_sweep: 0 }
    }

    pub(crate) fn on_monp(&mut self, recorder: &mut Recorder, seen: &Seen<'_>) {
        self.sweep(recorder, seen.at);
        recorder.count(Counter::WireMessages, seen.is_judged.into());
        match Message::parse(seen.payload) {
            Ok(Message::Broadcast { call, .. }) => {
                self.on_send(recorder, seen, (call.originator, Timer::Tbb, call.group, call.id))
            }
            Ok(message) => self.on_private(recorder, seen, &message),
            Err(mcptt_codec::monp::Error::OtherService(_)) => {}
            Err(error) => self.fault(recorder, seen, Fault::Malformed, &self.sender_at(seen), format!("MONP: {error}")),
        }
    }

    /// Closes what has been idle for long enough. It does its work once a second at the most.
    pub(crate) fn sweep(&mut self, recorder: &mut Recorder, now: Nanos) {
        if now >= self.next_sweep {
            self.next_sweep = now + SECOND;
            self.close_series(recorder, now, false);
            let forgotten: Vec<Call> = self
                .calls
                .extract_if(|_, call| now > call.last_seen + MEMORY[usize::from(!call.is_over)])
                .map(|(_, call)| call)
                .collect();
            forgotten.into_iter().for_each(|mut call| call.conclude(recorder, self.keeps_books, call.silence()));
            self.latest.retain(|_, key| self.calls.contains_key(key));
            self.media.retain(|_, (key, _)| self.calls.contains_key(key));
        }
    }

    pub(crate) fn finish(mut self, recorder: &mut Recorder, now: Nanos) -> Record {
        self.close_series(recorder, now, true);
        for call in self.calls.values_mut() {
            let was_cut = now < call.last_seen + SECOND || call.has_rung;
            call.conclude(
                recorder,
                self.keeps_books,
                if was_cut { Counter::CallsFailedUnfinished } else { call.silence() },
            );
        }
        self.record.judge_counts(recorder);
        self.record
    }

    /// The user at a packet's source if its latest call tells, and otherwise the address.
    fn sender_at(&self, seen: &Seen<'_>) -> Vec<u8> {
        let call = self.latest.get(&hosts(seen)).and_then(|key| Some((key, self.calls.get(key)?)));
        call.map_or_else(|| seen.source.ip().to_string().into(), |(key, call)| party(key, call.side_at(seen)).to_vec())
    }

    fn fault(&mut self, recorder: &mut Recorder, seen: &Seen<'_>, fault: Fault, ue: &[u8], detail: String) {
        if seen.is_judged {
            self.record.add_fault(recorder, fault, ue, detail, seen.payload);
        }
    }
}

fn hosts(seen: &Seen<'_>) -> [IpAddr; 2] {
    let (source, destination) = (seen.source.ip(), seen.destination.ip());
    [source.min(destination), source.max(destination)]
}

/// Side 0 is the caller.
fn party(key: &CallKey, side: usize) -> &[u8] {
    if side == 0 { &key.0 } else { &key.1 }
}

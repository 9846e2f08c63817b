//! What every part of a worker needs while it handles one event.

use std::fmt::{Debug, Display};
use std::net::SocketAddr;

use mcptt_codec::sdp::{Floor, Speech};
use mcptt_metrics::{Counter, Hist};
use mcptt_netio::{Io, Nanos, TimerKey};

use super::network::{Channel, Network, RelayId};
use super::reporter::Reporter;
use crate::plan::Plan;
use crate::watch::Seen;

macro_rules! timer_kinds {
    ($($(#[$doc:meta])* $kind:ident),+ $(,)?) => {
        /// The kinds of timer. Each says what its index is, if it has one.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub(super) enum Timer { $($(#[$doc])* $kind),+ }

        impl Timer {
            pub(super) const ALL: &[Self] = &[$(Self::$kind),+];
        }
    };
}

timer_kinds! {
    IntervalEnd,
    /// Shows a stall when nothing else is due, and watches the drain.
    Heartbeat,
    Settle,
    /// A slot of the relay client.
    RelayRequest,
    /// A slot of the packets that are held back.
    Held,
    /// Zero for the ordinary calls, and one for a storm's.
    CallArrival,
    /// A UE.
    CallMachine,
        /// A UE, or a party of a SIP call.
    CallUser,
    /// As `CallUser`.
    CallEmergency,
    /// A session.
    SipSession,
    /// A UE.
    SipRefresh,
    SipRoll,
    /// A call.
    CallLinger,
    /// A group.
    BroadcastSchedule,
    /// A UE.
    BroadcastMachine,
    /// A UE.
    BroadcastUser,
    /// A group.
    GroupSchedule,
    /// A UE.
    GroupMachine,
    /// A UE.
    GroupUser,
    /// A UE.
    GroupAlert,
    /// A group.
    SapSchedule,
    /// A UE.
    SapMachine,
    /// A UE.
    SapCache,
    DiscoveryArrival,
    /// A UE.
    DiscoveryMachine,
    DiscoveryStorm,
    FloorStorm,
    /// A leg.
    Floor,
    /// A leg.
    Talk,
    /// A leg.
    Frame,
    Flood,
}

impl Timer {
    pub(super) fn key(self, index: u32) -> TimerKey {
        TimerKey { kind: self as u8, index }
    }
}

/// A datagram, once it is known which UE it is for.
#[derive(Clone, Copy)]
pub(super) struct Delivery<'a> {
    pub(super) channel: Channel,
    pub(super) ue: u32,
    pub(super) source: SocketAddr,
    /// It came by multicast, and not from one of this lane's UEs.
    pub(super) from_outside: bool,
    pub(super) arrival: Nanos,
    pub(super) payload: &'a [u8],
}

pub(super) struct Cx<'a> {
    pub(super) io: &'a mut Io,
    pub(super) now: Nanos,
    /// When the run started.
    pub(super) origin: Nanos,
    pub(super) plan: &'a Plan,
    pub(super) net: &'a mut Network,
    pub(super) reporter: &'a mut Reporter,
    /// The datagram that is being built. Sending it empties it.
    pub(super) buffer: &'a mut Vec<u8>,
}

impl Cx<'_> {
    /// False during the set-up.
    pub(super) fn has_started(&self) -> bool {
        self.origin > 0
    }

    pub(super) fn count(&mut self, counter: Counter) {
        self.reporter.recorder.count(counter, 1);
    }

    pub(super) fn add(&mut self, counter: Counter, amount: u64) {
        self.reporter.recorder.count(counter, amount);
    }

    pub(super) fn record(&mut self, hist: Hist, from: Nanos, to: Nanos) {
        self.reporter.recorder.record(hist, to.saturating_sub(from));
    }

    /// Besides `record`, for a run with several relays.
    pub(super) fn record_for_relay(&mut self, relay: RelayId, hist: Hist, time: Nanos) {
        let is_past_ramp_up = self.now >= self.origin + self.plan.ramp_up;
        self.reporter.of_relay(relay, |tally| _ = is_past_ramp_up.then(|| tally.record(hist, time)));
    }

    /// Hands what has been sent to the kernel, and records how long after `due` that was done.
    pub(super) fn record_drift(&mut self, hist: Hist, due: Nanos) {
        self.io.flush();
        self.record(hist, due, self.io.now());
    }

    pub(super) fn malformed(&mut self, format: &'static str, cause: impl Display + Debug) {
        self.reporter.malformed(format, cause);
    }

    /// A well-formed datagram that is for nobody here.
    pub(super) fn stray(&mut self, what: &'static str) {
        self.reporter.example(Counter::Stray, format_args!("{what}"));
    }

    pub(super) fn set(&mut self, timer: Timer, index: u32, due: Nanos) {
        self.io.timers.set(timer.key(index), due);
    }

    pub(super) fn cancel(&mut self, timer: Timer, index: u32) {
        self.io.timers.cancel(timer.key(index));
    }

    /// Follows a machine's next deadline. A precise one is worth spinning for.
    pub(super) fn follow(&mut self, timer: Timer, index: u32, next: Option<(bool, Nanos)>) {
        match next {
            Some((true, due)) => self.io.timers.set_precise(timer.key(index), due),
            _ => self.io.timers.update(timer.key(index), next.map(|(_, due)| due)),
        }
    }

    pub(super) fn reserve(&mut self, timers: &[Timer], count: u32) {
        timers.iter().for_each(|&timer| self.io.timers.reserve(timer as u8, count as usize));
    }

    pub(super) fn send(&mut self, channel: Channel, ue: u32, to: SocketAddr, dscp: u8) {
        self.io.send(&self.net.envelope(channel, ue, to, dscp), self.buffer);
        let is_outward = self.plan.outsiders.are_there() && !self.net.is_ours(to);
        if is_outward {
            let seen = Seen {
                at: self.now,
                source: self.net.address(channel, ue),
                destination: to,
                payload: self.buffer,
                is_judged: false,
            };
            watch(self.net, self.reporter, channel, &seen);
        }
        self.add(Counter::DeliveriesOffered, (!is_outward).into());
        self.buffer.clear();
    }

    /// The description of the UE's group's media.
    pub(super) fn group_speech(&self, ue: u32, queueing: bool) -> Speech {
        let floor = Some(Floor { address: self.net.group_address(Channel::GroupFloor, ue), queueing });
        Speech { audio: self.net.group_address(Channel::GroupAudio, ue), codec: self.plan.voice.codec(), floor }
    }
}

/// Shows the watcher a packet to or from somebody else's UE.
pub(super) fn watch(net: &mut Network, reporter: &mut Reporter, channel: Channel, seen: &Seen<'_>) {
    match (&mut net.watcher, channel) {
        (Some(watcher), Channel::Monp) => watcher.on_monp(&mut reporter.recorder, seen),
        (Some(watcher), Channel::Audio | Channel::Floor) => {
            _ = watcher.on_media(&mut reporter.recorder, seen, channel == Channel::Floor)
        }
        _ => {}
    }
}

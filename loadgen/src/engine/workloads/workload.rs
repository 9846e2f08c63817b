//! What a worker asks of a workload, and what it gives it.

use mcptt_codec::monp::Message;
use mcptt_netio::{Datagram, Nanos, TimerKey};

use super::pool::UePool;
use crate::engine::media::Media;
use crate::engine::net::{Delivery, Network, RelayClient, Reply, Request, Turn};
use crate::engine::reporter::Reporter;
use crate::engine::sip::{SipEvent, SipUes};
use crate::engine::timer::TimerKinds;
use crate::model::{Channel, UeId};
use crate::plan::Plan;

/// Room for the description of a call, so that writing it does not allocate.
pub(super) const USUAL_SDP_LEN: usize = 512;

/// Makes a workload, if the profile has it and this worker has a share of it.
pub(crate) type Build = fn(&mut SetUp<'_, '_>) -> Option<Box<dyn Workload>>;

/// What a workload is made from. It copies the settings that it needs, and makes its own kinds of timer.
pub(crate) struct SetUp<'a, 'queue> {
    pub(crate) plan: &'a Plan,
    pub(crate) net: &'a mut Network,
    pub(crate) services: &'a mut Services,
    pub(crate) timers: &'a mut TimerKinds<'queue>,
}

/// What the workloads have in common.
pub(crate) struct Services {
    pub(crate) media: Media,
    pub(crate) relay: RelayClient,
    pub(crate) sip: Option<SipUes>,
    pub(crate) pool: UePool,
    /// A workload leaves it here, and the worker passes it to the others.
    pub(crate) found_call: Option<FoundCall>,
}

impl Services {
    pub(crate) fn sip(&mut self) -> &mut SipUes {
        self.sip.as_mut().expect("only a run with [sip] has SIP workloads and timers")
    }
}

/// A private call to a user that discovery has found.
pub(crate) struct FoundCall {
    pub(crate) number: u64,
    pub(crate) caller: UeId,
    pub(crate) callee: UeId,
    /// The callee has moved to another layer-2 ID, so its radio would not pass the call up.
    pub(crate) outdated: bool,
    /// The caller was in no call when its lookup began.
    pub(crate) had_free_ue: bool,
}

/// One kind of load. Most methods do nothing unless the workload needs them.
pub(crate) trait Workload: Send {
    /// The run starts at `turn.course.origin`, which is a little after now.
    fn start(&mut self, turn: &mut Turn<'_>, services: &mut Services);

    /// One of the timers that it has made.
    fn on_timer(&mut self, turn: &mut Turn<'_>, services: &mut Services, fired: TimerKey, due: Nanos);

    /// Whether the timer's lateness goes into `schedule_lag`.
    fn counts_as_lag(&self, _fired: TimerKey) -> bool {
        true
    }

    /// The channels that it listens on. MONP goes to `on_monp`, SIP to `on_sip_event`, and the rest to `on_packet`.
    /// A group's voice and floor control go to `media` alone.
    fn channels(&self) -> &'static [Channel] {
        &[]
    }

    /// Behind one address, the UE that a datagram is for, if this workload can tell.
    fn addressee(&self, _net: &Network, _pool: &UePool, _channel: Channel, _datagram: &Datagram<'_>) -> Option<UeId> {
        None
    }

    /// Returns whether it has taken the packet, which keeps a floor message from floor control. It sees a private
    /// call's voice only until that call is established.
    fn on_packet(&mut self, _turn: &mut Turn<'_>, _services: &mut Services, _delivery: &Delivery<'_>) -> bool {
        false
    }

    /// As `on_packet`, for MONP, which the worker has parsed.
    fn on_monp(
        &mut self,
        _turn: &mut Turn<'_>,
        _services: &mut Services,
        _delivery: &Delivery<'_>,
        _message: &Message<'_>,
    ) -> bool {
        false
    }

    /// For a workload that has the SIP channel.
    fn on_sip_event(&mut self, _turn: &mut Turn<'_>, _services: &mut Services, _event: &SipEvent<'_>) {}

    /// Every workload sees each reply, so a workload that asks the relay needs kinds of `Request` of its own.
    fn on_relay_reply(&mut self, _turn: &mut Turn<'_>, _services: &mut Services, _request: Request, _reply: Reply<'_>) {
    }

    fn on_found_call(&mut self, _turn: &mut Turn<'_>, _services: &mut Services, _found: &FoundCall) {}

    /// The first step of the drain, so that the calls end in peace. `load_end` is from the start of the run.
    fn stop_storm(&mut self, _turn: &mut Turn<'_>, _load_end: Nanos) {}

    /// No call starts after this, and those that are up are ended.
    fn begin_drain(&mut self, _turn: &mut Turn<'_>, _services: &mut Services, _load_end: Nanos) {}

    /// The drain has had its time: calls that are still being set up are cancelled.
    fn cut_short(&mut self, _turn: &mut Turn<'_>, _services: &mut Services) {}

    /// Those that the drain waits for.
    fn live_calls(&self) -> usize {
        0
    }

    /// Whether the drain need not wait for it.
    fn is_quiet(&self) -> bool {
        self.live_calls() == 0
    }

    /// Counts what is still open when the run ends.
    fn finish(&mut self, _reporter: &mut Reporter) {}

    /// Whether every machine is back in its start state.
    #[cfg(test)]
    fn is_at_rest(&self) -> bool {
        true
    }
}

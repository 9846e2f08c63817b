//! Off-network private calls (TS 24.379 clause 11.2).
//!
//! Each UE has a state machine from `mcptt_calls`. After every input to one, `events::apply` acts on its outputs, which
//! may give the next input at once. A call goes like this:
//!
//! 1. `users::on_arrival` claims two UEs and opens the call, with an offer from `descriptions`.
//! 2. `relay::offer_to_relay` asks the relay, if there is one. `users::place` then starts the caller's machine.
//! 3. `signalling::send` writes the SETUP REQUEST, and `signalling::on_setup` gives it to the callee's machine.
//! 4. `users::prepare_answer` passes the answer through the relay, and `users::send_answer` has it accepted.
//! 5. `events::open_media` and `events::on_established` hand each UE to `media`, for voice and floor control.
//! 6. `users::on_user_timer` hangs up, and each machine's end comes to `events::on_ended`.
//! 7. `users::close_if_over` has the call deleted at the relay, and then frees the UEs.

mod call;
mod descriptions;
mod events;
mod outsiders;
mod relay;
mod signalling;
mod upgrades;
mod users;

use call::Call;
use descriptions::SpareTexts;
use mcptt_calls::floor::CallKind;
use mcptt_calls::private::{self, CallKey, PrivateCall, Signal};
use mcptt_codec::monp::Message;
use mcptt_codec::sdp::Abilities;
use mcptt_netio::{Datagram, Nanos, TimerKey};
use outsiders::Outsiders;
use slab::Slab;

use super::demand::Demand;
use super::pool::UePool;
use super::workload::{FoundCall, Services, SetUp, Workload};
use crate::engine::media::{Habits, HabitsId};
use crate::engine::net::{Delivery, Network, Reply, Request, Turn};
use crate::engine::timer::Timer;
use crate::model::{CallId, Channel, PrivateMessage, UeId};
use crate::plan::{Estimate, Plan};
use crate::profile::PrivateCalls;

#[derive(Clone, Default)]
struct Ue {
    machine: PrivateCall,
    /// The call that the machine is in, or is about to start.
    call: Option<CallId>,
    /// The answer that it keeps from an outsider.
    withheld: Option<(CallKey, Signal)>,
    /// That answer has fallen due.
    has_withheld: bool,
}

impl Ue {
    fn plan_to_withhold(&mut self, key: CallKey, signal: Option<Signal>) {
        self.withheld = signal.map(|signal| (key, signal));
        self.has_withheld = false;
    }

    /// In the call that it is in.
    fn withholds(&self, signal: Signal) -> bool {
        self.machine.key().is_some_and(|key| self.withheld == Some((key, signal)))
    }
}

struct PrivateWorkload {
    config: PrivateCalls,
    machine_config: private::Config,
    abilities: Abilities,
    /// For each offer to a relay.
    relay_flags: Vec<String>,
    seed: u64,
    habits: HabitsId,
    demand: Demand,
    outsiders: Outsiders,
    /// Our own, and then the outsiders, whose machines are never run.
    ues: Vec<Ue>,
    calls: Slab<Call>,
    /// Where to find a busy callee.
    last_established: UeId,
    spare_texts: SpareTexts,
    /// The machine's next deadline.
    machine_timer: Timer<UeId>,
    /// The user answers, cancels or hangs up.
    user_timer: Timer<UeId>,
    /// The user declares an emergency, or takes it back.
    emergency_timer: Timer<UeId>,
    /// The call is deleted at the relay.
    linger_timer: Timer<CallId>,
}

pub(super) fn build(set_up: &mut SetUp<'_, '_>) -> Option<Box<dyn Workload>> {
    let plan = set_up.plan;
    if plan.sip.is_some() {
        return None;
    }
    let config = plan.private_calls?;
    let count = set_up.net.ue_count;
    let outsiders = Outsiders::new(&plan.outsiders, set_up.net, &mut set_up.services.pool);
    let habits = Habits { kind: CallKind::Private, talk: config.talk, members: None };
    Some(Box::new(PrivateWorkload {
        config,
        machine_config: plan.private.clone(),
        abilities: plan.voice.abilities,
        relay_flags: plan.relay.flags.clone(),
        seed: plan.seed,
        habits: set_up.services.media.add_habits(habits),
        demand: Demand::new(set_up, config),
        ues: vec![Ue::default(); count as usize + outsiders.len()],
        outsiders,
        calls: Slab::with_capacity(count as usize / 2 + 1),
        last_established: UeId::FIRST,
        spare_texts: SpareTexts::new(most_calls(plan, count)),
        machine_timer: set_up.timers.add(count),
        user_timer: set_up.timers.add(count),
        emergency_timer: set_up.timers.add(count),
        linger_timer: set_up.timers.add(count),
    }))
}

/// That a worker with so many UEs is likely to have at once.
fn most_calls(plan: &Plan, ue_count: u32) -> usize {
    const SPARE: u64 = 64;
    let expected = Estimate::of(plan).concurrent_calls / plan.cores.len() as u64;
    (expected + expected / 2 + SPARE).min(u64::from(ue_count) / 2 + 1) as usize
}

impl Workload for PrivateWorkload {
    fn start(&mut self, turn: &mut Turn<'_>, _: &mut Services) {
        self.demand.start(turn);
    }

    fn on_timer(&mut self, turn: &mut Turn<'_>, services: &mut Services, fired: TimerKey, due: Nanos) {
        if let Some(planned) = self.demand.take_due(turn, fired) {
            self.on_arrival(turn, services, planned);
        } else if let Some(ue) = self.machine_timer.subject_of(fired) {
            let outputs = self.ues[ue.index()].machine.expire(&self.machine_config, turn.now);
            self.apply(turn, services, ue, turn.now, &outputs);
        } else if let Some(ue) = self.user_timer.subject_of(fired) {
            self.on_user_timer(turn, services, ue);
        } else if let Some(ue) = self.emergency_timer.subject_of(fired) {
            self.on_emergency_timer(turn, services, ue, due);
        } else if let Some(call) = self.linger_timer.subject_of(fired) {
            self.delete_at_relay(turn, &mut services.relay, call);
        }
    }

    fn channels(&self) -> &'static [Channel] {
        &[Channel::Monp, Channel::MonpFromCallee, Channel::Audio, Channel::Floor, Channel::Rtcp]
    }

    fn addressee(&self, net: &Network, pool: &UePool, channel: Channel, datagram: &Datagram<'_>) -> Option<UeId> {
        if channel.is_monp() {
            return self.addressee_of_message(net, pool, datagram);
        }
        pool.partner_of_sender(net, channel, datagram.payload)
    }

    fn on_packet(&mut self, turn: &mut Turn<'_>, services: &mut Services, delivery: &Delivery<'_>) -> bool {
        if delivery.channel != Channel::Audio {
            return false;
        }
        self.on_early_voice(turn, services, delivery.ue);
        true
    }

    fn on_monp(
        &mut self,
        turn: &mut Turn<'_>,
        services: &mut Services,
        delivery: &Delivery<'_>,
        message: &Message<'_>,
    ) -> bool {
        let Some(message) = PrivateMessage::of(message) else { return false };
        self.on_message(turn, services, delivery, message);
        true
    }

    fn on_relay_reply(&mut self, turn: &mut Turn<'_>, services: &mut Services, request: Request, reply: Reply<'_>) {
        match request {
            Request::Offer(call) => self.on_offered(turn, services, call, reply),
            Request::Answer(call) => self.on_answered(turn, services, call, reply),
            Request::DeleteCall(call) => self.on_deleted(turn, &mut services.pool, call, reply),
            _ => {}
        }
    }

    fn on_found_call(&mut self, turn: &mut Turn<'_>, services: &mut Services, found: &FoundCall) {
        self.call_found_user(turn, services, found);
    }

    fn begin_drain(&mut self, turn: &mut Turn<'_>, _: &mut Services, load_end: Nanos) {
        let hang_ups = self.demand.drain(turn, load_end, self.calls.len());
        self.hang_up_established(turn, hang_ups);
    }

    fn cut_short(&mut self, turn: &mut Turn<'_>, _: &mut Services) {
        self.cancel_all(turn);
    }

    fn live_calls(&self) -> usize {
        self.calls.len()
    }

    #[cfg(test)]
    fn is_at_rest(&self) -> bool {
        self.ues.iter().all(|ue| ue.machine.state() == private::State::S0StartStop)
    }
}

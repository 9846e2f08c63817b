//! Floor control for a leg: how it starts, and the packets, timers and presses that drive it.

use mcptt_calls::floor::{CallKind, Participant, Party, State, Urgency};
use mcptt_codec::rtcp::{RECEIVER_REPORT, SENDER_REPORT};
use mcptt_metrics::Counter;
use mcptt_netio::Nanos;

use super::Media;
use super::floor::{Floor, Input, PREEMPTING_PRIORITY, UNUSABLE, USUAL_PRIORITY};
use super::rules::HabitsId;
use super::talker::{Press, Talker};
use crate::engine::net::{Network, Turn};
use crate::engine::reporter::WireFormat;
use crate::model::LegId;
use crate::model::random::{self, Stream, chance};

/// How a leg takes part in floor control.
#[derive(Clone, Copy)]
pub(crate) struct FloorRole {
    pub(crate) habits: HabitsId,
    pub(crate) queueing: bool,
    pub(crate) originator: bool,
    /// The call's type as it starts.
    pub(crate) urgency: Urgency,
    /// Tells this call's random choices from every other's.
    pub(crate) call_number: u64,
}

impl Media {
    /// Off the network, where the participants arbitrate among themselves.
    pub(crate) fn start_floor(&mut self, turn: &mut Turn<'_>, id: LegId, role: FloorRole) {
        let me = Party { user: turn.net.user(id.ue()), ssrc: turn.net.ssrc(id) };
        let participant = Participant::new(me, self.rules.habits(role.habits).kind, role.queueing);
        self.add_talker(turn.net, id, role, Floor::OffNetwork(participant));
        self.drive(turn, id, if role.originator { Input::Originate } else { Input::Join });
    }

    pub(super) fn add_talker(&mut self, net: &Network, id: LegId, role: FloorRole, mut floor: Floor) {
        let Some(leg) = self.legs.get_mut(id) else { return };
        floor.set_urgency(role.urgency);
        // Which UEs have a private call depends on the timing, so there the role stands for the user.
        let who = if id.is_group() { net.ssrc(id) } else { role.originator.into() };
        let random = random::stream(self.rules.seed, Stream::Talkers, random::mix(role.call_number) ^ u64::from(who));
        leg.is_established = true;
        leg.talker = Some(Talker { floor, habits: role.habits, random, press: None, has_sent_voice: false });
    }

    pub(super) fn drive(&mut self, turn: &mut Turn<'_>, id: LegId, input: Input<'_>) {
        if let Some(leg) = self.legs.get_mut(id) {
            leg.drive(turn, &self.rules, id, turn.now, input);
        }
    }

    /// The call's type, and the DSCP that goes with it.
    pub(crate) fn set_urgency(&mut self, id: LegId, urgency: Urgency, dscp: u8) {
        let Some(leg) = self.legs.get_mut(id) else { return };
        leg.dscp = Some(dscp);
        if let Some(talker) = &mut leg.talker {
            talker.floor.set_urgency(urgency);
        }
    }

    /// Everyone who may ask for the floor, and has not yet, presses.
    pub(crate) fn press_everywhere(&self, turn: &mut Turn<'_>, due: Nanos) {
        for (id, leg) in self.legs.iter() {
            let Some(talker) = &leg.talker else { continue };
            let may_ask = self.rules.habits(talker.habits).kind != CallKind::Broadcast;
            if may_ask && matches!(talker.floor.state(), State::Silence | State::NoPermission) {
                turn.set(self.rules.talk_timer, id, due);
            }
        }
    }

    /// A member lets the button go before it leaves, or the others would wait out T203.
    pub(super) fn let_go(&mut self, turn: &mut Turn<'_>, id: LegId) {
        self.drive(turn, id, Input::Release);
    }

    /// Tells floor control whose voice has come.
    pub(crate) fn hear(&mut self, turn: &mut Turn<'_>, id: LegId, ssrc: u32) {
        self.drive(turn, id, Input::Voice(ssrc));
    }

    pub(crate) fn on_floor_datagram(&mut self, turn: &mut Turn<'_>, id: LegId, datagram: &[u8], arrival: Nanos) {
        if mcptt_codec::floor::is_protected(datagram) {
            let example = format_args!("an encrypted floor control packet, which our UEs cannot read");
            return turn.reporter.example(Counter::FloorProtected, example);
        }
        for message in mcptt_codec::floor::messages(datagram) {
            // Floor control is RTCP, so a stack may send reports with it or beside it.
            if let Err(mcptt_codec::floor::Error::NotApp(packet_type @ 192..=223)) = message {
                if matches!(packet_type, SENDER_REPORT | RECEIVER_REPORT) {
                    turn.count(Counter::RtcpReceived);
                }
                continue;
            }
            let Some(message) = turn.reporter.parsed(WireFormat::FLOOR, message) else { continue };
            match self.legs.get_mut(id) {
                Some(leg) => leg.drive(turn, &self.rules, id, arrival, Input::Packet(&message)),
                None => turn.reporter.stray(UNUSABLE),
            }
        }
    }

    pub(super) fn on_floor_timer(&mut self, turn: &mut Turn<'_>, id: LegId) {
        self.drive(turn, id, Input::Expire);
    }

    /// The user presses the button, or lets it go.
    pub(super) fn on_talk_timer(&mut self, turn: &mut Turn<'_>, id: LegId, due: Nanos) {
        let Some(leg) = self.legs.get_mut(id) else { return };
        let Some(talker) = &mut leg.talker else { return };
        let state = talker.floor.state();
        if state == State::HasPermission {
            return leg.drive(turn, &self.rules, id, turn.now, Input::Release);
        }
        let share = self.rules.habits(talker.habits).talk.preempt;
        let preempts = state == State::NoPermission && chance(&mut talker.random, share);
        let priority = if preempts { PREEMPTING_PRIORITY } else { USUAL_PRIORITY };
        let press = Press::in_call(due, talker.floor.overrides());
        leg.press(turn, &self.rules, id, Input::Press(priority), press);
    }
}

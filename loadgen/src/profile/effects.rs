//! The keys that do nothing in this profile, because another key switches them off or no workload reads them.

use mcptt_calls::sap::ReplyPolicy;
use mcptt_calls::subscribers::Row;
use mcptt_codec::sdp::Rtcp;
use mcptt_codec::voice::Encoding;
use mcptt_metrics::Ratio;
use mcptt_settings::{Effects, parse};

use super::{Cycle, GroupsVia, Listeners, Profile, RelayMode};
use crate::model::Lane;
use crate::model::arrivals::{Schedule, Shape};

const TALK_KEYS: &str = "talk pause contend preempt";
const PRIVATE_CALL_TIMERS: &str = "t1 t3 t4 t5 tz tfp6 tfp8 cfp6 setup_sends release_sends accept_sends";
const FLOOR_TIMERS: &str = "t20* t23* c20*";

impl Profile {
    pub(super) fn find_idle_keys(&self, effects: &mut Effects) {
        self.idle_relay_keys(effects);
        self.idle_private_call_keys(effects);
        self.idle_sip_keys(effects);
        self.idle_sign_in_keys(effects);
        self.idle_group_keys(effects);
        self.idle_sap_and_discovery_keys(effects);
        self.idle_timers(effects);
        self.idle_impairments(effects);
        self.idle_voice_keys(effects);
        if self.tuning.tick > 0 {
            effects.switched_off("tuning", "spin spin_share", "a worker with a tuning.tick never spins");
            effects.switched_off("tuning", "slack", "tuning.tick takes its place");
        }
        if self.xdp.is_none() {
            effects.switched_off("ues", "interface", "backend is not \"xdp\"");
        }
        self.find_keys_against_streams(effects);
        find_bare_limits(effects);
    }

    fn has_groups(&self) -> bool {
        !self.blocks(Lane::WHOLE).is_empty()
    }

    fn has_off_network_calls(&self) -> bool {
        self.private_calls.is_some() && self.sip.is_none()
    }

    /// Whether any call of that kind has voice and floor control.
    fn has_floor_control(&self, on_network: bool) -> bool {
        let in_private_calls = self.private_calls.is_some_and(|calls| calls.media && calls.floor_control);
        if on_network {
            return in_private_calls && self.sip.as_ref().is_some_and(|sip| !sip.plain);
        }
        (in_private_calls && self.sip.is_none())
            || self.group_calls.is_some_and(|calls| calls.cycle.media)
            || self.sap_calls.is_some_and(|calls| calls.cycle.media)
            || self.broadcast_calls.is_some_and(|calls| calls.cycle.media)
    }

    fn idle_relay_keys(&self, effects: &mut Effects) {
        let mode = self.relay.mode;
        let cause = format!("relay.mode is \"{}\"", mode.name());
        if mode == RelayMode::Fixed {
            effects.switched_off("", "streams", "relay.pairs gives the streams");
            if effects.value("relay.mode").is_some_and(|chosen| !chosen.eq_ignore_ascii_case(mode.name())) {
                effects.misleading("relay.mode", "no effect, because relay.pairs makes the mode \"fixed\"");
            }
            effects.misleading("relay.control", "no effect, because a relay with relay.pairs has no control protocol");
        } else if mode != RelayMode::External {
            let complaint = format!("no effect, because {cause}; to test that relay, set relay.mode = \"external\"");
            effects.misleading("relay.control", &complaint);
        }
        if mode != RelayMode::Embedded {
            effects.switched_off("relay", "workers ports gather", &format!("{cause}, and not \"embedded\""));
        }
        if matches!(mode, RelayMode::None | RelayMode::Fixed) && self.sip.is_none() {
            effects.unused("relay", "timeout", &cause);
        }
        if matches!(mode, RelayMode::None | RelayMode::Fixed) || !self.has_off_network_calls() {
            effects.switched_off("relay", "flags", "no private call sends an offer to an ng relay");
        }
        if !self.can_have_target_process() {
            effects.switched_off("relay", "pid", &format!("{cause}, and the profile names no other target"));
        }
        let carries_groups = self.has_groups() && self.groups_via == GroupsVia::Relay;
        if mode == RelayMode::External && !self.has_off_network_calls() && !carries_groups {
            effects.unused("relay", "mode control", "no workload goes through an ng relay, so it is only pinged");
        }
    }

    /// Whether another program can take part in the run, as a target or as a caller.
    pub(crate) fn can_have_target_process(&self) -> bool {
        self.targets().next().is_some()
            || self.outsiders.are_there()
            || self.groups_via.multicast().is_some()
            || self.sip.as_ref().is_some_and(|sip| sip.port.is_some())
    }

    fn idle_private_call_keys(&self, effects: &mut Effects) {
        const SECTION: &str = "private_calls";
        let Some(calls) = &self.private_calls else { return };
        idle_arrival_keys(effects, SECTION, &calls.schedule);
        idle_talk_keys(effects, SECTION, calls.media);
        if !calls.floor_control {
            effects.switched_off(SECTION, &format!("{TALK_KEYS} queueing"), "private_calls.floor_control is false");
        }
        if calls.cancel == 0.0 {
            effects.unused(SECTION, "cancel_after", "private_calls.cancel is 0");
        }
        // Other people's UEs may ask for manual commencement, and may declare an emergency.
        if self.outsiders.are_there() {
            return;
        }
        effects.switched_off(SECTION, "withhold_*", "there are no private_calls.callees, and answer_others is false");
        if calls.manual == 0.0 {
            effects.unused(SECTION, "answer", "private_calls.manual is 0");
        }
        if calls.emergency + calls.upgrade == 0.0 {
            let cause = "private_calls.emergency and private_calls.upgrade are 0";
            effects.switched_off(SECTION, "emergency_cancel emergency_dscp", cause);
            effects.switched_off("sip", "alert", cause);
        }
    }

    fn idle_sip_keys(&self, effects: &mut Effects) {
        let Some(sip) = &self.sip else { return };
        if !sip.is_embedded() {
            effects.switched_off("server", "*", "[server] is for the embedded server, and sip.server names another");
        }
        if sip.systems.len() == 1 {
            effects.switched_off("sip", "partner_*", "sip.systems is 1");
            effects.unused("server", "partner_transport", "sip.systems is 1");
        }
        if sip.callee.is_some() {
            effects.unused("private_calls", "reject busy", "sip.callee is not one of our UEs");
        }
        if sip.plain {
            let of_mcptt = "service token_in implicit_request force_answer alert session_expires \
                normal_priority emergency_priority floor_acks t10* t132 c10*";
            effects.switched_off("sip", of_mcptt, "sip.plain is true");
            effects.switched_off(
                "private_calls",
                &format!("{TALK_KEYS} queueing"),
                "plain calls have no floor control",
            );
        } else if !self.has_floor_control(true) {
            effects.unused("sip", "floor_acks t10* t132 c10*", "no SIP call has floor control");
        }
        let cause = "it is for off-network private calls, and [sip] makes them on-network";
        effects.switched_off("", "dialect", cause);
        effects.switched_off("timers", PRIVATE_CALL_TIMERS, &format!("{cause}; SIP's timers are in [sip]"));
        if !self.has_groups() {
            effects.switched_off("ues", "port", &format!("{cause}; SIP's port is sip.port"));
            effects.switched_off("ues", "user_ids", cause);
        }
    }

    fn idle_sign_in_keys(&self, effects: &mut Effects) {
        let Some(sip) = &self.sip else { return };
        let rows = sip.users.as_ref().map_or(&[][..], |users| users.rows());
        if !sip.steps.registers {
            let cause = "the UEs do not register; see sip.sign_in";
            effects.switched_off("sip", "expires register_rate retry token_in", cause);
            switch_off_tokens(effects, cause);
        } else if sip.plain {
            switch_off_tokens(effects, "sip.plain is true");
        } else if sip.tokens.is_none() && !rows.iter().any(Row::has_token) {
            effects.switched_off("sip", "token_in", "there is no [token], and sip.users has no tokens");
        }
        if sip.steps.affiliates {
            effects.doubtful("sip.sign_in", "affiliate is left out, because the profile has no on-network groups");
        }
        if !rows.iter().any(Row::has_sim) {
            effects.switched_off("sip", "resync", "sip.users has no SIM keys");
        }
        if sip.transport.has_connections() {
            effects.switched_off("sip", "max_udp", "sip.transport is not \"udp\"");
        }
        match &sip.tls {
            Some(tls) if !tls.verifies() => effects.switched_off("tls", "ca", "tls.verify is false"),
            Some(_) => {}
            None => {
                let cause = "sip.transport is not \"tls\"";
                effects.switched_off("tls", "*", cause);
                effects.switched_off("server", "certificate key client_ca", cause);
            }
        }
        let Some(sign_ins) = &self.sign_ins else { return };
        if sign_ins.is_once_each {
            effects.switched_off("sign_ins", "arrivals end_rate steps burst", "sign_ins.rate is \"auto\"");
        }
        idle_arrival_keys(effects, "sign_ins", &sign_ins.schedule);
    }

    fn idle_group_keys(&self, effects: &mut Effects) {
        if !self.has_groups() {
            effects.unused("groups", "*", "the profile has no groups");
        }
        if self.groups_via.multicast().is_none() {
            effects.switched_off(
                "groups",
                "interface first_address sap_address media_port",
                "the groups use no multicast",
            );
        }
        if let Some(calls) = &self.broadcast_calls {
            idle_cycle_keys(effects, "broadcast_calls", &calls.cycle, Some(calls.listeners));
        }
        if let Some(calls) = &self.group_calls {
            idle_cycle_keys(effects, "group_calls", &calls.cycle, Some(calls.listeners));
        }
        if let Some(calls) = &self.sap_calls {
            idle_cycle_keys(effects, "sap_calls", &calls.cycle, None);
        }
        if let Some(calls) = &self.group_calls
            && calls.cycle.originate
            && calls.emergency + calls.imminent_peril + calls.alert == 0.0
            && self.groups_via.multicast().is_none()
        {
            effects.switched_off("group_calls", "emergency_dscp", "no group call has an emergency");
        }
    }

    fn idle_sap_and_discovery_keys(&self, effects: &mut Effects) {
        if self.sap.reply != ReplyPolicy::Always {
            effects.switched_off("sap_calls", "reply_cap", "sap_calls.reply is not \"always\"");
        }
        if self.sap.reply != ReplyPolicy::Backoff {
            effects.switched_off("sap_calls", "backoff", "sap_calls.reply is not \"backoff\"");
        }
        if let Some(flood) = &self.sap_flood {
            if flood.flat_out {
                effects.switched_off("sap_flood", "arrivals end_rate steps burst", "sap_flood.rate is \"max\"");
            }
            idle_arrival_keys(effects, "sap_flood", &flood.schedule);
            if flood.target.is_some() {
                effects.switched_off("sap_flood", "listeners", "the flood goes to sap_flood.target");
            } else if self.sap_calls.is_some() {
                effects.switched_off("sap_flood", "listeners", "the flood goes to the first group of [sap_calls]");
            }
        }
        if self.sap_calls.is_none() && self.sap_flood.is_none_or(|flood| flood.target.is_some()) {
            effects.unused("sap", "*", "none of our UEs hears SAP");
        }
        let Some(discovery) = &self.discovery else { return };
        idle_arrival_keys(effects, "discovery", &discovery.schedule);
        if self.discoverer.announce_every.is_none() {
            effects.switched_off("discovery", "announce", "discovery.mode is \"solicited\"");
        }
    }

    fn idle_timers(&self, effects: &mut Effects) {
        if self.private_calls.is_none() {
            let cause = "the profile has no private calls";
            effects.unused("timers", &format!("{PRIVATE_CALL_TIMERS} t2_*"), cause);
            effects.unused("", "dialect", cause);
        }
        // By multicast, other people's broadcasts are held to Tbb too.
        if self.broadcast_calls.is_none() && self.groups_via.multicast().is_none() {
            effects.unused("timers", "tb*", "the profile has no [broadcast_calls]");
        }
        if self.group_calls.is_none() {
            effects.unused("timers", "tfg* tfe* cfg* refresh", "the profile has no [group_calls]");
        }
        if !self.has_floor_control(false) {
            effects.unused("timers", FLOOR_TIMERS, "no off-network call has floor control");
        }
    }

    fn idle_voice_keys(&self, effects: &mut Effects) {
        let abilities = &self.voice.abilities;
        let offered: Vec<Encoding> = abilities.offered.into_iter().flatten().map(|format| format.encoding).collect();
        // Any other program may offer our UEs a codec that they do not offer themselves.
        if !self.can_have_target_process() {
            if !offered.iter().any(|&encoding| abilities.accepted.contains(&Some(encoding))) {
                effects.doubtful("voice.accept", "it has none of voice.codecs, so our UEs refuse each other's calls");
            }
            if !offered.contains(&Encoding::AmrWb) {
                effects.unused("voice", "bitrate", "voice.codecs has no AMR-WB");
            }
            if !offered.contains(&Encoding::Amr) {
                effects.unused("voice", "amr_bitrate", "voice.codecs has no AMR");
            }
        }
        if !offered.iter().any(|encoding| encoding.is_amr()) {
            effects.unused("voice", "octet_align", "voice.codecs has neither AMR-WB nor AMR");
        }
        if abilities.rtcp == Rtcp::Off {
            effects.switched_off("voice", "rtcp_*", "voice.rtcp is false");
        } else if !self.has_rtcp() {
            effects.unused("voice", "rtcp rtcp_*", "only private calls with voice have RTCP");
        }
    }

    fn idle_impairments(&self, effects: &mut Effects) {
        let classes = [self.impair.signalling, self.impair.floor, self.impair.media];
        if classes.iter().flatten().all(|class| class.reordering == 0.0) {
            effects.switched_off("impair", "reorder_delay", "nothing is reordered");
        }
        if self.sip.as_ref().is_some_and(|sip| sip.transport.has_connections()) && !self.has_groups() {
            effects.switched_off(
                "impair",
                "signalling_*",
                "[impair] leaves TCP alone, and sip.transport is not \"udp\"",
            );
        }
        if !self.has_floor_control(false) && !self.has_floor_control(true) {
            effects.switched_off("impair", "floor_*", "no call has floor control");
            if !self.private_calls.is_some_and(|calls| calls.media) {
                effects.switched_off("impair", "media_*", "no call has voice");
                effects.unused("voice", "bitrate amr_bitrate loss_timeout same_clock", "no call has voice");
            }
        }
    }
}

fn idle_cycle_keys(effects: &mut Effects, section: &str, cycle: &Cycle, listeners: Option<Listeners>) {
    idle_talk_keys(effects, section, cycle.media);
    if listeners.is_some_and(|listeners| !listeners.acknowledge) {
        effects.switched_off(section, "answer", &format!("{section}.acknowledge is false"));
    }
    if !cycle.originate {
        let cause = format!("{section}.originate is false");
        if listeners.is_none_or(|listeners| listeners.leave == 0.0) {
            effects.unused(section, "hold", &cause);
        }
        effects.switched_off(section, "gap starters late emergency imminent_peril alert ending modify", &cause);
    }
}

fn idle_arrival_keys(effects: &mut Effects, section: &str, schedule: &Schedule) {
    if !matches!(schedule.shape, Shape::Burst { .. }) {
        effects.switched_off(section, "burst", &format!("{section}.arrivals is not \"burst\""));
    }
    if !matches!(schedule.shape, Shape::Step { .. }) {
        effects.switched_off(section, "steps", &format!("{section}.arrivals is not \"step\""));
    }
}

fn idle_talk_keys(effects: &mut Effects, section: &str, has_media: bool) {
    if !has_media {
        effects.switched_off(section, TALK_KEYS, &format!("{section}.media is false"));
    }
}

/// Whoever limits a share to a bare 1 means 1%, and would get a threshold that nothing can miss.
fn find_bare_limits(effects: &mut Effects) {
    let mut bare = Vec::new();
    for (key, limit) in effects.values() {
        let figure = key.rsplit('.').next().unwrap_or(key);
        let upper_limit = limit.trim_start_matches(['<', '=', ' ']);
        let limits_a_share = matches!(key, "validity.own_drops" | "validity.not_placed")
            || key.starts_with("thresholds.") && Ratio::from_name(figure).is_some();
        if limits_a_share && parse::number(upper_limit) == Ok(1.0) {
            bare.push(key.to_owned());
        }
    }
    let complaint = "a limit of 1 is 100%, which says nothing; write \"1%\", or \"100%\" if you mean that";
    for key in bare {
        // Scripts switch this check off with a 1.
        if key == "validity.own_drops" {
            effects.doubtful(&key, complaint);
        } else {
            effects.misleading(&key, complaint);
        }
    }
}

fn switch_off_tokens(effects: &mut Effects, cause: &str) {
    effects.switched_off("token", "*", cause);
    // It is the default, but to name it turns the section on.
    if effects.value("token.key") == Some("generated") {
        effects.misleading("token.key", &format!("has no effect, because {cause}"));
    }
}

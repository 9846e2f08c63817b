//! Whether keys that are each in order also fit together.

use std::net::{IpAddr, SocketAddr};

use mcptt_settings::Settings;

use super::{Addressing, Profile, RelayMode, SipServer};
use crate::model::Lane;

impl Profile {
    pub(super) fn check_across_keys(&self, settings: &mut Settings) {
        self.check_xdp(settings);
        if !settings.is_sound() {
            return;
        }
        self.check_groups(settings);
        self.check_storms(settings);
        if let Err((key, cause)) = self.fits(self.workers.unwrap_or(1)) {
            settings.reject(key, cause);
        }
        self.check_private_calls(settings);
        self.check_addresses(settings);
        self.check_ids(settings);
    }

    fn check_groups(&self, settings: &mut Settings) {
        let blocks = self.blocks(Lane::WHOLE);
        if self.private_calls.is_none() && self.sap_flood.is_none() && blocks.is_empty() {
            settings.reject_whole(
                "there is no workload; add a section such as [private_calls], [group_calls] or [sap_flood]",
            );
        }
        let multicast = self.groups_via.multicast();
        if multicast.is_none() && blocks.iter().any(|block| block.members < 2) {
            settings.reject_whole("a group needs two members, unless others join it by multicast");
        }
        let last_group = blocks.last().map_or(0, |block| block.first_number + block.groups - 1);
        if multicast.is_some_and(|multicast| !multicast.address(last_group).is_multicast()) {
            settings
                .reject("groups.first_address", "the groups' addresses would run past the end of the multicast range");
        }
    }

    fn check_storms(&self, settings: &mut Settings) {
        let group_cycles = [self.group_calls.map(|calls| calls.cycle), self.sap_calls.map(|calls| calls.cycle)];
        let has_floor = self.private_calls.is_some_and(|calls| calls.media && calls.floor_control);
        if self.floor_storm.is_some() && !has_floor && !group_cycles.iter().flatten().any(|cycle| cycle.media) {
            settings.reject(
                "floor_storm",
                "nobody can press; add [group_calls], [sap_calls] or [private_calls] with floor control",
            );
        }
        if self.sign_ins.is_some_and(|sign_ins| sign_ins.signed_out_of(self.ues.count) == 0) {
            settings.reject("sign_ins.ues", "with that share, no UE starts the run signed out");
        }
        if self.discovery_storm.is_some() && !self.discoverer.solicit {
            settings
                .reject("discovery.mode", "a discovery storm is made of requests, which \"unsolicited\" does not send");
        }
    }

    fn check_private_calls(&self, settings: &mut Settings) {
        if let Some(sip) = &self.sip {
            sip.check(self, settings);
        }
        if self.sip.is_some() && self.outsiders.are_there() {
            settings.reject(
                "private_calls",
                "callees and answer_others are for off-network UEs; with [sip], set sip.callee",
            );
        }
        let has_calls = self.private_calls.is_none_or(|calls| calls.schedule.total(self.ramp_up) > 0 || !calls.media)
            || self.call_storm.is_some()
            || self.outsiders.are_there();
        if self.relay.mode == RelayMode::Fixed && (self.pairs.is_empty() || has_calls) {
            settings.reject(
                "relay.pairs",
                "a fixed relay needs its pairs, and carries their streams in place of private calls",
            );
        }
    }

    fn check_addresses(&self, settings: &mut Settings) {
        let ours = self.ues.first_address;
        let listeners = self.pairs.iter().map(|pair| ("relay.pairs", pair.listener.ip()));
        for (key, ip) in self.outside_addresses().chain(listeners) {
            if ip.is_unspecified() || ip.is_multicast() {
                settings.reject(key, format!("{ip} is not an address to send to"));
            } else if ip.is_ipv4() != ours.is_ipv4() || ours.is_loopback() && !ip.is_loopback() {
                settings.reject(
                    key,
                    format!("UEs at {ours} cannot reach {ip}; set ues.first_address to an address that can"),
                );
            }
        }
    }

    /// The other programs that the profile sends to, each with the key that names it.
    fn named_targets(&self) -> Vec<(&'static str, SocketAddr)> {
        let mut targets = Vec::new();
        if let Some(target) = self.sap_flood.and_then(|flood| flood.target) {
            targets.push(("sap_flood.target", target));
        }
        let systems = self.sip.iter().flat_map(|sip| &sip.systems);
        for (key, system) in ["sip.server", "sip.partner_server"].into_iter().zip(systems) {
            if let SipServer::At(address) = system.server {
                targets.push((key, address));
            }
        }
        targets.extend(self.relay.controls.iter().map(|&control| ("relay.control", control)));
        targets.extend(self.outsiders.callees.iter().map(|&(_, address)| ("private_calls.callees", address)));
        targets.extend(self.pairs.iter().map(|pair| ("relay.pairs", pair.relay)));
        targets
    }

    pub(crate) fn targets(&self) -> impl Iterator<Item = SocketAddr> {
        self.named_targets().into_iter().map(|(_, address)| address)
    }

    /// The addresses of `targets`, each with the key that names it.
    pub(crate) fn outside_addresses(&self) -> impl Iterator<Item = (&'static str, IpAddr)> {
        self.named_targets().into_iter().map(|(key, address)| (key, address.ip()))
    }

    /// Whether the load goes to another process of this host, which then needs cores too.
    pub(crate) fn has_local_target(&self) -> bool {
        self.relay.pid.is_some() || self.outside_addresses().any(|(_, ip)| ip.is_loopback())
    }

    fn plans_private_calls(&self) -> bool {
        self.call_storm.is_some() || self.private_calls.is_some_and(|calls| calls.schedule.total(self.ramp_up) > 0)
    }

    /// The fewest UEs with which each of so many workers has its groups, and one call.
    pub(crate) fn least_ues(&self, workers: u32) -> u64 {
        let needs_no_pair = self.outsiders.are_there() || self.sign_ins.is_some() && !self.plans_private_calls();
        let in_call = self.private_calls.map_or(0, |_| if needs_no_pair { 1 } else { 2 });
        let needed = |index: u32| {
            let lane = Lane::new(self.shard, index, workers);
            let in_groups = self.blocks(lane).iter().map(|block| block.ues().end()).max().unwrap_or(1);
            let here = u64::from(in_groups.max(in_call)).max(2 * self.fixed_streams(lane).count() as u64);
            (here * u64::from(workers) + u64::from(index) + 1).saturating_sub(workers.into())
        };
        (0..workers).map(needed).max().unwrap_or(0)
    }

    /// Whether so many workers can each have whole calls and whole groups. An error is a key and a cause.
    pub(crate) fn fits(&self, workers: u32) -> Result<(), (&'static str, String)> {
        let has_fixed_port = self.ues.port.is_some() || self.sip.as_ref().is_some_and(|sip| sip.port.is_some());
        if workers > 1 && self.ues.addressing == Addressing::Shared && has_fixed_port {
            return Err(("workers", "one address and one port can serve only one worker".to_owned()));
        }
        if (1..(workers * self.shard.count) as usize).contains(&self.outsiders.callees.len()) {
            return Err(("workers", "each worker needs a callee of its own".to_owned()));
        }
        let needed = self.least_ues(workers);
        if needed <= u64::from(self.ues.count) {
            return Ok(());
        }
        let cause = if workers > 1 {
            format!("each call and group stays on one of the {workers} workers, which takes at least {needed} UEs")
        } else {
            format!("the workloads need at least {needed} UEs")
        };
        Err(("ues.count", cause))
    }
}

//! Which UEs are free for a private call, on or off the network, and how they are paired.

use std::collections::VecDeque;

use crate::engine::net::Network;
use crate::model::{Channel, UeId};
use crate::plan::Plan;

/// Where the SSRC is in RTP, and in RTCP, of which floor control messages are a kind (RFC 3550 sections 5.1 and 6.4).
const SSRC_IN_RTP: usize = 8;
const SSRC_IN_RTCP: usize = 4;

/// The UEs that a caller or a callee is drawn from: those of one MCPTT system, or other people's listed callees.
#[derive(Clone, Copy)]
pub(super) struct FreeList(u8);

impl FreeList {
    /// A run off the network has just the first.
    pub(super) const fn of_system(system: usize) -> Self {
        Self(system as u8)
    }
}

#[derive(Clone, Copy)]
struct Ue {
    /// Calls that name this UE. It is free when there are none.
    claims: u32,
    /// The other party of its latest call.
    partner: UeId,
    /// `None` for a UE that is never drawn.
    list: Option<FreeList>,
    /// It is in that list, from which a call that names it does not take it out.
    is_listed: bool,
}

pub(crate) struct UePool {
    ues: Vec<Ue>,
    /// Each has the longest idle first, so that a UE's last call is as far behind it as can be.
    free: Vec<VecDeque<UeId>>,
}

impl UePool {
    /// With the worker's own UEs, if the run has private calls.
    pub(crate) fn new(plan: &Plan, ue_count: u32) -> Self {
        let count = if plan.private_calls.is_some() { ue_count as usize } else { 0 };
        let systems = plan.sip.as_ref().map_or(1, |sip| sip.systems.len());
        let free = (0..systems).map(|_| VecDeque::with_capacity(count.div_ceil(systems))).collect();
        let mut pool = Self { ues: Vec::with_capacity(count), free };
        for ue in 0..count {
            pool.add(Some(FreeList::of_system(ue % systems)));
        }
        pool
    }

    pub(super) fn add_list(&mut self) -> FreeList {
        self.free.push(VecDeque::new());
        FreeList(self.free.len() as u8 - 1)
    }

    /// Its number follows those of the UEs so far.
    pub(super) fn add(&mut self, list: Option<FreeList>) -> UeId {
        let ue = UeId(self.ues.len() as u32);
        self.ues.push(Ue { claims: 0, partner: UeId::FIRST, list, is_listed: false });
        self.list_if_free(ue);
        ue
    }

    pub(super) fn is_in_call(&self, ue: UeId) -> bool {
        self.ues.get(ue.index()).is_some_and(|ue| ue.claims > 0)
    }

    /// Claims the UE that has been free for longest.
    pub(super) fn claim_free(&mut self, list: FreeList) -> Option<UeId> {
        while let Some(ue) = self.free[usize::from(list.0)].pop_front() {
            self.ues[ue.index()].is_listed = false;
            if !self.is_in_call(ue) {
                self.claim(ue);
                return Some(ue);
            }
        }
        None
    }

    /// Claims a caller and a callee, or neither.
    pub(super) fn claim_pair(&mut self, callers: FreeList, callees: FreeList) -> Option<(UeId, UeId)> {
        let caller = self.claim_free(callers)?;
        let Some(callee) = self.claim_free(callees) else {
            self.release(caller);
            return None;
        };
        Some((caller, callee))
    }

    /// Whether it is free or not.
    pub(super) fn claim(&mut self, ue: UeId) {
        self.ues[ue.index()].claims += 1;
    }

    pub(super) fn release(&mut self, ue: UeId) {
        debug_assert!(self.is_in_call(ue), "{ue:?} was claimed");
        self.ues[ue.index()].claims -= 1;
        self.list_if_free(ue);
    }

    pub(super) fn set_partner(&mut self, ue: UeId, partner: UeId) {
        self.ues[ue.index()].partner = partner;
    }

    pub(super) fn partner_of(&self, ue: UeId) -> UeId {
        self.ues[ue.index()].partner
    }

    /// Behind one address, the UE that a packet with an SSRC of ours is for.
    pub(super) fn partner_of_sender(&self, net: &Network, channel: Channel, packet: &[u8]) -> Option<UeId> {
        Some(self.partner_of(owner_of_ssrc(net, channel, packet)?))
    }

    #[cfg(test)]
    pub(crate) fn is_at_rest(&self) -> bool {
        self.ues.iter().all(|ue| ue.claims == 0 && ue.is_listed == ue.list.is_some())
    }

    fn list_if_free(&mut self, id: UeId) {
        let ue = &mut self.ues[id.index()];
        if let Some(list) = ue.list
            && ue.claims == 0
            && !ue.is_listed
        {
            ue.is_listed = true;
            self.free[usize::from(list.0)].push_back(id);
        }
    }
}

/// Our UE whose SSRC the packet has.
pub(super) fn owner_of_ssrc(net: &Network, channel: Channel, packet: &[u8]) -> Option<UeId> {
    let offset = if channel.is_voice() { SSRC_IN_RTP } else { SSRC_IN_RTCP };
    let octets = packet.get(offset..)?.first_chunk()?;
    net.ue_with_ssrc(u32::from_be_bytes(*octets))
}

//! Other people's UEs. Each has a place behind our own in the workload's table, where its machine is never run.

use std::collections::{HashMap, VecDeque};
use std::net::SocketAddr;

use mcptt_calls::private::{CallKey, Request, Signal};
use mcptt_calls::{Directory, User};
use mcptt_codec::sdp::Speech;
use mcptt_metrics::Counter;

use super::{PrivateWorkload, Ue};
use crate::engine::context::Cx;
use crate::engine::demand::NUMBERS_PER_SOURCE;
use crate::engine::script::{Response, Script};
use crate::plan::random::{self, Stream, chance, pick};

/// Bounds the memory that strangers can take.
const MAX_OUTSIDERS: usize = 65_536;

pub(super) struct Outsider {
    pub(super) user: User,
    pub(super) address: SocketAddr,
    pub(super) is_callee: bool,
}

#[derive(Default)]
pub(super) struct Outsiders {
    /// The number of the first.
    first: u32,
    all: Vec<Outsider>,
    by_user: HashMap<User, u32>,
    /// The listed ones, longest idle first.
    pub(super) free: VecDeque<u32>,
    /// Behind one address, our UE that the media from an address is for.
    pub(super) listeners: HashMap<SocketAddr, u32>,
    incoming: u64,
}

impl Outsiders {
    pub(super) fn new(cx: &mut Cx<'_>) -> Self {
        let (mut this, lane) = (Self { first: cx.net.ue_count, ..Self::default() }, cx.net.lane);
        for (id, address) in cx.plan.outsiders.callees.iter().skip(lane.index as usize).step_by(lane.count as usize) {
            let added = cx
                .net
                .directory
                .find(id.as_bytes())
                .and_then(|user| this.add(Outsider { user, address: *address, is_callee: true }));
            this.free.extend(added);
        }
        this
    }

    pub(super) fn len(&self) -> usize {
        self.all.len()
    }

    pub(super) fn get(&self, ue: u32) -> Option<&Outsider> {
        self.all.get(ue.checked_sub(self.first)? as usize)
    }

    pub(super) fn find(&self, user: User) -> Option<u32> {
        self.by_user.get(&user).copied()
    }

    fn add(&mut self, outsider: Outsider) -> Option<u32> {
        let ue = (self.all.len() < MAX_OUTSIDERS).then_some(self.first + self.all.len() as u32)?;
        self.by_user.insert(outsider.user, ue);
        self.all.push(outsider);
        Some(ue)
    }
}

impl PrivateWorkload {
    pub(super) fn user_of(&self, cx: &Cx<'_>, ue: u32) -> User {
        self.outsiders.get(ue).map_or_else(|| cx.net.user(ue), |outsider| outsider.user)
    }

    /// Who has sent a message. One that is not listed is known from its SETUP REQUEST on, and is answered where that
    /// came from.
    pub(super) fn outsider(&mut self, cx: &mut Cx<'_>, id: &[u8], source: SocketAddr, is_setup: bool) -> Option<u32> {
        let (user, may_be_new) = (cx.net.directory.find(id)?, is_setup && cx.plan.outsiders.answers);
        let Some(ue) = self.outsiders.find(user) else {
            let ue = may_be_new.then(|| self.outsiders.add(Outsider { user, address: source, is_callee: false }))??;
            self.ues.push(Ue::default());
            return Some(ue);
        };
        let outsider = &mut self.outsiders.all[(ue - self.outsiders.first) as usize];
        if may_be_new && !outsider.is_callee && self.ues[ue as usize].claims == 0 {
            outsider.address = source;
        }
        (outsider.address.ip() == source.ip()).then_some(ue)
    }

    /// A free UE of ours is called from outside. Returns the call, unless the request is to be left unanswered.
    pub(super) fn admit(
        &mut self,
        cx: &mut Cx<'_>,
        ue: u32,
        (caller, key): (u32, CallKey),
        request: Request,
        offer: Speech,
    ) -> Option<u32> {
        if self.ues[ue as usize].withheld == Some((key, Signal::Accept)) {
            return None;
        }
        self.outsiders.incoming += 1;
        let number = 3 * NUMBERS_PER_SOURCE
            + self.outsiders.incoming * u64::from(cx.net.lane.count)
            + u64::from(cx.net.lane.index);
        cx.count(Counter::IncomingCalls);
        if self.draw_withholding(cx, ue, key, number, true) == Some(Signal::Accept) {
            return None;
        }
        let drawn = Script::draw(&self.config, cx.plan.seed, number);
        let response = if drawn.response == Response::CallerCancels { Response::Accept } else { drawn.response };
        let script = Script {
            call_id: key.id,
            commencement: request.commencement,
            obstacle: None,
            response,
            emergency: None,
            ..drawn
        };
        let index = self.insert((number, cx.now), script, (caller, ue), offer);
        self.calls[index as usize].has_outcome = true;
        Some(index)
    }

    /// Decides which answer our UE keeps from an outsider in this call, so that the outsider repeats itself.
    pub(super) fn draw_withholding(
        &mut self,
        cx: &mut Cx<'_>,
        ue: u32,
        key: CallKey,
        number: u64,
        is_called: bool,
    ) -> Option<Signal> {
        let ([accept, accept_ack, release_ack], random) =
            (cx.plan.outsiders.withhold, &mut random::stream(cx.plan.seed, Stream::Withholding, number));
        let signal = match is_called {
            true if chance(random, accept) => Some(Signal::Accept),
            true => pick(random, &[(release_ack, Signal::ReleaseAck)]),
            false => pick(random, &[(accept_ack, Signal::AcceptAck), (release_ack, Signal::ReleaseAck)]),
        };
        cx.add(Counter::WireProvocations, signal.is_some().into());
        self.ues[ue as usize].withheld = signal.map(|signal| (key, signal));
        signal
    }

    /// Behind one address, our UE that an outsider's media is for.
    pub(in crate::engine) fn listener_of(&self, source: SocketAddr) -> Option<u32> {
        self.outsiders.listeners.get(&source).copied()
    }
}

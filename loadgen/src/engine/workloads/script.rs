//! What the two users of one private call will do. It follows from the seed and the call's number alone.

use mcptt_codec::monp::Commencement;
use mcptt_codec::sdp::Codec;
use mcptt_netio::Nanos;

use crate::model::random::{self, Stream, chance, pick};
use crate::profile::PrivateCalls;

/// What ends the ringing of a manual call.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Response {
    Accept,
    Reject,
    Nothing,
    CallerCancels,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Obstacle {
    BusyCallee,
    UnusableMedia,
    /// The callee's layer-2 ID has changed since it was discovered, so it never hears the request.
    OutdatedBinding,
}

/// An upgrade comes a third into the call.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Emergency {
    FromTheStart,
    CallerUpgrades,
    CalleeUpgrades,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Script {
    pub(super) call_id: u16,
    pub(super) commencement: Commencement,
    pub(super) obstacle: Option<Obstacle>,
    pub(super) response: Response,
    pub(super) response_time: Nanos,
    pub(super) hold: Nanos,
    pub(super) callee_releases: bool,
    pub(super) emergency: Option<Emergency>,
    /// Whoever declared the emergency takes it back, two thirds into the call.
    pub(super) cancels_emergency: bool,
}

impl Script {
    /// The order of the draws is part of what a seed means.
    pub(super) fn draw(calls: &PrivateCalls, seed: u64, number: u64) -> Self {
        let random = &mut random::stream(seed, Stream::CallScripts, number);
        let responses = [
            (calls.reject, Response::Reject),
            (calls.no_answer, Response::Nothing),
            (calls.cancel, Response::CallerCancels),
        ];
        let obstacles = [(calls.busy, Obstacle::BusyCallee), (calls.unusable_media, Obstacle::UnusableMedia)];
        let emergencies = [
            (calls.emergency, Emergency::FromTheStart),
            (calls.upgrade / 2.0, Emergency::CallerUpgrades),
            (calls.upgrade / 2.0, Emergency::CalleeUpgrades),
        ];
        let is_manual = chance(random, calls.manual);
        let response = match pick(random, &responses) {
            Some(response) if is_manual => response,
            _ => Response::Accept,
        };
        let response_time = if response == Response::CallerCancels { calls.cancel_after } else { calls.answer };
        Self {
            call_id: random.u16(..),
            commencement: if is_manual { Commencement::Manual } else { Commencement::Automatic },
            obstacle: pick(random, &obstacles),
            response,
            response_time: response_time.sample(random),
            hold: calls.hold.sample(random),
            callee_releases: chance(random, calls.callee_releases),
            emergency: pick(random, &emergencies),
            cancels_emergency: chance(random, calls.emergency_cancel),
        }
    }

    /// What the caller offers, where `usual` is what the profile says.
    pub(super) fn codec(&self, usual: Codec) -> Codec {
        if self.obstacle == Some(Obstacle::UnusableMedia) { Codec::Pcmu } else { usual }
    }
}

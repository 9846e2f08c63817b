//! What the two users of one private call will do. It follows from the seed and the call's number alone.

use std::io::Write;

use mcptt_codec::monp::Commencement;
use mcptt_codec::sdp::Party;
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

    /// For a call from outside, in which only the callee's part is ours to play.
    pub(super) fn of_incoming_call(calls: &PrivateCalls, seed: u64, number: u64) -> Self {
        let mut script = Self::draw(calls, seed, number);
        script.obstacle = None;
        script.emergency = None;
        if script.response == Response::CallerCancels {
            script.response = Response::Accept;
        }
        script
    }

    pub(super) fn has_unusable_media(&self) -> bool {
        self.obstacle == Some(Obstacle::UnusableMedia)
    }
}

/// An offer that neither our UEs nor an MCPTT client will take, as it has only the linear audio of RFC 3551.
pub(super) fn write_unusable_offer(own: &Party, out: &mut Vec<u8>) {
    let ip = own.audio.ip();
    let family = if ip.is_ipv4() { "IP4" } else { "IP6" };
    let Party { session, version, .. } = own;
    let port = own.audio.port();
    let written = write!(
        out,
        "v=0\r\no=- {session} {version} IN {family} {ip}\r\ns=-\r\nc=IN {family} {ip}\r\nt=0 0\r\n\
        m=audio {port} RTP/AVP 11\r\ni=speech\r\na=rtpmap:11 L16/44100\r\n"
    );
    written.expect("a Vec accepts every write");
    if let Some((port, _)) = own.floor {
        write!(out, "m=application {port} udp MCPTT\r\n").expect("a Vec accepts every write");
    }
}

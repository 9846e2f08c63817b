//! One voice stream for each fixed pair of addresses, through a relay that has no control protocol.

use mcptt_codec::sdp::{Abilities, Agreement};
use mcptt_netio::{Nanos, TimerKey};

use super::workload::{Services, SetUp, Workload};
use crate::engine::media::Company;
use crate::engine::net::Turn;
use crate::model::{LegId, RelayId};
use crate::profile::FixedStream;

struct FixedPairs {
    streams: Vec<FixedStream>,
    abilities: Abilities,
}

pub(super) fn build(set_up: &mut SetUp<'_, '_>) -> Option<Box<dyn Workload>> {
    let streams: Vec<FixedStream> = set_up.plan.fixed_streams(set_up.net.lane).collect();
    let abilities = set_up.plan.voice.abilities;
    if streams.is_empty() { None } else { Some(Box::new(FixedPairs { streams, abilities })) }
}

impl Workload for FixedPairs {
    fn start(&mut self, turn: &mut Turn<'_>, services: &mut Services) {
        // The streams begin with the run, and not with the command to start it.
        let now = std::mem::replace(&mut turn.now, turn.course.origin);
        for stream in &self.streams {
            let talker = LegId::Private(stream.talker);
            let session = Agreement::without_answer(&self.abilities, stream.pair.relay);
            for leg in [talker, LegId::Private(stream.listener)] {
                services.media.open(turn, leg, Company::Own(talker, RelayId::NONE), &session);
            }
            services.media.talk_freely(turn, talker);
        }
        turn.now = now;
    }

    fn on_timer(&mut self, _: &mut Turn<'_>, _: &mut Services, _: TimerKey, _: Nanos) {
        unreachable!("it has made no timer");
    }
}

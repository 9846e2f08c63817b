//! What SAP calls and the flood both need in order to send.

use mcptt_codec::sap::SigningKey;
use mcptt_metrics::Counter;

use crate::engine::net::Turn;
use crate::model::random::{self, Stream};
use crate::model::{Channel, UeId};

/// Keys follow from the seed, so that a run can be repeated. They protect nothing but the test.
pub(super) fn signing_key(seed: u64, owner: u64) -> SigningKey {
    let mut secret = [0; 32];
    random::stream(seed, Stream::Keys, owner).fill(&mut secret);
    SigningKey::new(&secret)
}

/// Sends the buffer to the UE's SAP group.
pub(super) fn send_to_group(turn: &mut Turn<'_>, ue: UeId) {
    let expected = turn.send_to_group(Channel::Sap, ue, None);
    turn.count(Counter::SapSent);
    turn.reporter.add(Counter::SapExpected, expected);
}

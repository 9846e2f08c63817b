use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use crate::{hex, invariants};

/// A valid packet of some format with a few octets changed, which reaches deeper than noise does.
fn damaged_packet() -> impl Strategy<Value = Vec<u8>> {
    let mut packets = vec![crate::sdp::PRIVATE_CALL.into(), crate::ng::DELETE.into(), hex("20 00 beef c0000201 00")];
    packets.push(hex(crate::discovery::REQUEST));
    packets.extend([crate::agreement::PHONE.into(), hex(crate::rtcp::SENDER_REPORT), hex("f0 cc 7c 0102030405")]);
    packets.extend([crate::digest::RFC_5090, crate::aka::NONCE, crate::aka::AUTS].map(Vec::from));
    packets.extend(crate::monp::vectors().into_iter().map(|vector| vector.0));
    packets.extend(crate::floor::vectors().into_iter().map(|vector| vector.0));
    (proptest::sample::select(packets), vec(any::<(usize, u8)>(), 0..4), 0..300_usize).prop_map(
        |(mut packet, changes, keep)| {
            let length = packet.len();
            changes.into_iter().for_each(|(at, value)| packet[at % length] = value);
            packet.truncate(keep);
            packet
        },
    )
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 20_000, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

    #[test]
    fn whatever_parses_survives_being_written_again(bytes in damaged_packet()) {
        use invariants::*;
        [monp, discovery, sap, floor, media, ng, digest, aka].into_iter().for_each(|check| check(&bytes));
    }
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 20_000, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

    #[test]
    fn any_request_that_can_be_answered_gets_a_response_with_no_header_of_its_own_making(
        changes in vec((any::<usize>(), proptest::sample::select(b"\r\n\t :;,=\"\\<>[]@-/&0\xFF".to_vec())), 0..6),
        keep in 0..4000_usize,
    ) {
        let mut bytes = crate::sip::invite();
        let length = bytes.len();
        changes.into_iter().for_each(|(at, value)| bytes[at % length] = value);
        bytes.truncate(keep);
        invariants::sip(&bytes);
    }
}

use mcptt_codec::{amr, discovery, floor, monp, ng, rtp, sap, sdp, sip};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use crate::{hex, written};

/// A valid packet of some format with a few octets changed, which reaches deeper than noise does.
fn damaged_packet() -> impl Strategy<Value = Vec<u8>> {
    let mut packets = vec![crate::sdp::PRIVATE_CALL.into(), crate::ng::DELETE.into(), hex("20 00 beef c0000201 00")];
    packets.push(hex(crate::discovery::REQUEST));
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
        if let Ok(message) = monp::Message::parse(&bytes) {
            let again = written(|out| message.write(out).unwrap());
            prop_assert_eq!(monp::Message::parse(&again), Ok(message));
        }
        if let Ok(message) = discovery::Message::parse(&bytes) {
            prop_assert_eq!(&written(|out| message.header.write(message.targets(), out).unwrap()), &bytes);
        }
        if let Ok(packet) = sap::Packet::parse(&bytes) {
            let again = written(|out| packet.write(out).unwrap());
            prop_assert_eq!(sap::Packet::parse(&again), Ok(packet));
            prop_assert!(!packet.verify(&mut Vec::new()));
        }
        if let Ok(packet) = rtp::Packet::parse(&bytes) {
            let again = written(|out| packet.write(out).unwrap());
            prop_assert_eq!(rtp::Packet::parse(&again), Ok(packet));
            _ = amr::Frame::parse(packet.payload, amr::Packing::BandwidthEfficient);
        }
        for message in floor::messages(&bytes).flatten() {
            let again = written(|out| message.header.write(message.fields(), out).unwrap());
            prop_assert!(floor::messages(&again).next().unwrap().unwrap().fields().eq(message.fields()));
        }
        if let Ok(speech) = sdp::Speech::parse(&bytes) {
            prop_assert_eq!(sdp::Speech::parse(&written(|out| speech.write(1, out))), Ok(speech));
        }
        if let Ok(dict) = ng::split(&bytes).and_then(|(_, payload)| ng::Dict::parse(payload)) {
            prop_assert!(dict.entries().count() <= bytes.len() / 4);
        }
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
        if let (Ok(Some(length)), Ok(message)) = (sip::frame(&bytes), sip::Message::parse(&bytes)) {
            prop_assert!(bytes[..length].ends_with(message.body));
        }
        if let Some(request) = sip::Message::salvage(&bytes) {
            _ = request.part(sip::xml::INFO).map(sip::xml::Info::parse);
            _ = request.part(sip::xml::RESOURCE_LISTS).map(sip::xml::only_entry);
            _ = (request.address(sip::Name::Contact), sip::Uri::parse(request.uri()));
            let mut writer = sip::Writer::default();
            let response = writer.response(&request, "127.0.0.1:5060".parse().unwrap(), 400, 1).finish();
            let names: [&[u8]; 8] = [b"SIP/2.0 400", b"Via: ", b"From: ", b"To: ", b"Call-ID: ", b"CSeq: ", b"Content-Length: 0", b"\r"];
            for line in response.split(|&byte| byte == b'\n').filter(|line| !line.is_empty()) {
                prop_assert!(names.iter().any(|name| line.starts_with(name)), "{}", line.escape_ascii());
            }
        }
    }
}

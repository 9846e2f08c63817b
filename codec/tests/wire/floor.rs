use mcptt_codec::floor::Field::*;
use mcptt_codec::floor::{self, Error, Field, Header, Kind};

use crate::{hex, written};

const UE: u32 = 0x1111_1111;
const SERVER: u32 = 0x5555_5555;
const QUEUEING: Field = Indicator(floor::Indicator(0x8400));

pub fn vectors() -> Vec<(Vec<u8>, Header, Vec<Field<'static>>)> {
    let vector = |bytes, kind, ack_wanted, ssrc, fields: &[Field<'static>]| {
        (hex(bytes), Header { kind, ack_wanted, ssrc }, fields.to_vec())
    };
    vec![
        vector("80cc0004 11111111 4d435054 00020500 0d028400", Kind::Request, false, UE, &[Priority(5), QUEUEING]),
        vector(
            "91cc0007 55555555 4d435054 0102001e 0e061111 11110000 00020500 0d028400",
            Kind::Granted,
            true,
            SERVER,
            &[DurationSeconds(30), Ssrc(UE), Priority(5), QUEUEING],
        ),
        vector(
            "8acc0004 11111111 4d435054 0a020000 0c020100",
            Kind::Ack,
            false,
            UE,
            &[Source(0), AcknowledgedSubtype(1)],
        ),
        vector(
            "82cc000b 55555555 4d435054 040d7369 703a6140 6d632e74 65737400 05020001 08020001 0d028400 0e061111 11110000",
            Kind::Taken,
            false,
            SERVER,
            &[GrantedParty(b"sip:a@mc.test"), MayRequest(true), Sequence(1), QUEUEING, Ssrc(UE)],
        ),
        vector(
            "83cc0003 55555555 4d435054 02020001",
            Kind::Deny,
            false,
            SERVER,
            &[RejectCause { cause: 1, phrase: b"" }],
        ),
        vector(
            "89cc0003 55555555 4d435054 03020105",
            Kind::QueuePositionInfo,
            false,
            SERVER,
            &[QueueInfo { position: 1, priority: 5 }],
        ),
        vector(
            "86cc0003 55555555 4d435054 02020004",
            Kind::Revoke,
            false,
            SERVER,
            &[RejectCause { cause: 4, phrase: b"" }],
        ),
        vector("84cc0002 11111111 4d435054", Kind::Release, false, UE, &[]),
        vector("85cc0004 55555555 4d435054 08020002 0d028400", Kind::Idle, false, SERVER, &[Sequence(2), QUEUEING]),
        vector(
            "81cc000b 11111111 4d435054 0102001e 0e062222 22220000 00020000 060d7369 703a6240 6d632e74 65737400 0d028000",
            Kind::Granted,
            false,
            UE,
            &[
                DurationSeconds(30),
                Ssrc(0x2222_2222),
                Priority(0),
                User(b"sip:b@mc.test"),
                Indicator(floor::Indicator::NORMAL),
            ],
        ),
        vector("88cc0002 11111111 4d435054", Kind::QueuePositionRequest, false, UE, &[]),
        vector(
            "9bcc0004 11111111 4d435054 06016100 18028000",
            Kind::MediaFlowControl,
            true,
            UE,
            &[User(b"a"), Other { id: 24, value: &[0x80, 0] }],
        ),
        vector(
            "8ecc0003 11111111 4d435054 15020001",
            Kind::QueuedFloorRequests,
            false,
            UE,
            &[Other { id: 21, value: &[0, 1] }],
        ),
        vector(
            "8fcc0004 55555555 4d435054 c00002aa bb000000",
            Kind::ReleaseMultiTalker,
            false,
            SERVER,
            &[Other { id: 192, value: &[0xaa, 0xbb] }],
        ),
    ]
}

fn parsed(bytes: &[u8]) -> Vec<Result<(Header, Vec<Field<'_>>), Error>> {
    floor::messages(bytes).map(|message| message.map(|message| (message.header, message.fields().collect()))).collect()
}

#[test]
fn every_message_matches_its_bytes() {
    for (bytes, header, fields) in vectors() {
        assert_eq!(parsed(&bytes), [Ok((header, fields.clone()))]);
        assert_eq!(written(|out| header.write(fields, out).unwrap()), bytes);
    }
}

#[test]
fn a_bad_message_does_not_hide_the_next() {
    let bytes = hex("87cc0002 11111111 4d435054  80cc0002 11111111 4d435043  84cc0002 11111111 4d435054  84");
    let release = Header { kind: Kind::Release, ack_wanted: false, ssrc: UE };
    let cut_short = Error::Truncated(mcptt_codec::Truncated("RTCP header"));
    assert_eq!(
        parsed(&bytes),
        [Err(Error::Subtype(7)), Err(Error::Name(*b"MCPC")), Ok((release, vec![])), Err(cut_short)]
    );
}

#[test]
fn a_handed_over_queue_is_read_with_either_form_of_ssrc() {
    let queue = [QueueSize(1), Ssrc(0x3333_3333), QueuedUser(b"cc"), QueueInfo { position: 1, priority: 2 }, QUEUEING];
    for bytes in [
        "81cc0008 11111111 4d435054 07020001 0e063333 33330000 09026363 03020102 0d028400",
        "81cc0007 11111111 4d435054 07020001 33333333 09026363 03020102 0d028400",
    ] {
        assert_eq!(parsed(&hex(bytes))[0].as_ref().unwrap().1, queue);
    }
}

#[test]
fn a_field_of_the_wrong_length_is_kept_raw_and_rtcp_padding_is_dropped() {
    let bytes = hex("a0cc0004 11111111 4d435054 00010500 00000004");
    assert_eq!(parsed(&bytes)[0].as_ref().unwrap().1, [Other { id: 0, value: &[5] }]);
}

#[test]
fn errors_say_what_is_wrong() {
    for (bytes, text) in [
        ("", "the datagram ends inside the RTCP header"),
        ("40cc0002 11111111 4d435054", "RTCP version 1 is not 2"),
        ("80c90002 11111111 4d435054", "RTCP packet type 201 is not APP (204)"),
        ("80cc0003 11111111 4d435054", "the datagram ends inside the RTCP packet"),
        ("80cc0003 11111111 4d435054 06096100", "the datagram ends inside the field value"),
        ("90cc0002 11111111 4d435054", "subtype 16 is no floor control message"),
        ("a0cc0003 11111111 4d435054 00000008", "8 octets of padding do not fit the packet"),
    ] {
        assert_eq!(parsed(&hex(bytes))[0].as_ref().unwrap_err().to_string(), text);
    }
}

#[test]
fn what_cannot_be_encoded_writes_nothing() {
    let mut out = Vec::new();
    let request = Header { kind: Kind::Request, ack_wanted: false, ssrc: UE };
    assert_eq!(request.write([User(&[b'a'; 256])], &mut out), Err(Error::FieldTooLong(6)));
    assert_eq!(Header { ack_wanted: true, ..request }.write([], &mut out), Err(Error::Subtype(16)));
    assert!(out.is_empty());
}

/// The first eight octets of a Floor Release, which SRTCP leaves in the clear, and eight encrypted ones.
const ENCRYPTED_RELEASE: &str = "84cc0003 11111111 5be20c77 19a4d630";
const GCM_TAG: &str = "3c51e09a 0b7742d8 6e15c3f0 27a9581d";

#[test]
fn srtcp_is_known_by_its_trailer() {
    for trailer in [
        format!("{GCM_TAG} 80000001"),
        format!("{GCM_TAG} 80000001 1000002a"),
        format!("{GCM_TAG} 80000001 0000002a 0badcafe"),
        "80000001 3c51e09a0b7742d86e15".to_owned(),
        "80000001 1000002a 3c51e09a0b7742d86e15".to_owned(),
        // This index reads like the header of an RTCP packet that fills the rest.
        format!("80000005 1000002a {GCM_TAG}"),
        // A second message is encrypted whole.
        format!("0f1e2d3c 4b5a6978 17263544 {GCM_TAG} 80000001 1000002a"),
    ] {
        assert!(floor::is_protected(&hex(&format!("{ENCRYPTED_RELEASE} {trailer}"))), "{trailer}");
    }
    let with_clear_name = format!("84cc0003 11111111 4d435054 19a4d630 {GCM_TAG} 80000001 1000002a");
    assert!(floor::is_protected(&hex(&with_clear_name)));
}

#[test]
fn a_readable_or_broken_datagram_is_not_taken_for_srtcp() {
    for (first, ..) in vectors() {
        for (second, ..) in vectors() {
            let both = [first.as_slice(), &second].concat();
            for length in 0..=both.len() {
                assert!(!floor::is_protected(&both[..length]), "{:02x?}", &both[..length]);
            }
        }
    }
    for datagram in [
        ENCRYPTED_RELEASE.to_owned(),
        format!("{ENCRYPTED_RELEASE} 80000001"),
        // The E flag is clear.
        format!("{ENCRYPTED_RELEASE} {GCM_TAG} 00000001 1000002a"),
        // A receiver report is no floor control, whether protected or not.
        format!("80c90002 11111111 5be20c77 {GCM_TAG} 80000001 1000002a"),
        // A receiver report with an extension follows a Floor Release.
        format!("84cc0002 11111111 4d435054 80c90005 11111111 {GCM_TAG}"),
    ] {
        assert!(!floor::is_protected(&hex(&datagram)), "{datagram}");
    }
}

use mcptt_codec::Truncated;
use mcptt_codec::monp::*;

use crate::{hex, written};

const A: &str = "00 07 73 69 70 3A 61 40 78";
const B: &str = "00 07 73 69 70 3A 62 40 78";
const G: &str = "00 07 73 69 70 3A 67 40 78";
const S: &str = "00 05 76 3D 30 0D 0A";
const CALL: PrivateCall = PrivateCall { id: 0x1234, caller: b"sip:a@x", callee: b"sip:b@x" };
const GROUP: GroupCall = GroupCall { id: 0x1234, group: b"sip:g@x", originator: b"sip:a@x" };
const SDP: &[u8] = b"v=0\r\n";

const ANNOUNCEMENT: Announcement = Announcement {
    call: GROUP,
    call_type: CallType::BasicGroup,
    refresh_ms: 10_000,
    start_time: 1_700_000_000,
    change: TypeChange { time: 1_700_000_000, user: GROUP.originator },
    sdp: SDP,
    confirm: false,
    probe_response: false,
};

fn announcement(tail: &str) -> String {
    format!("02 12 34 01 27 10 00 65 53 F1 00 00 65 53 F1 00 {G}{S}{A}{A}{tail}")
}

pub fn vectors() -> Vec<(Vec<u8>, Message<'static>)> {
    let (alert, sender) = (Alert { group: GROUP.group, originator: GROUP.originator }, CALL.callee);
    let change = TypeChange { time: (1 << 32) + 2, user: sender };
    let setup = |commencement, call_type| Message::Setup { call: CALL, commencement, call_type, sdp: SDP };
    let reject = |reason| Message::Reject { call: CALL, reason };
    [
        (format!("08 1234 01 05 {A}{B}{S}"), setup(Commencement::Manual, CallType::Private)),
        (format!("08 1234 00 06 {A}{B}{S}"), setup(Commencement::Automatic, CallType::EmergencyPrivate)),
        (format!("09 1234 {A}{B}"), Message::Ringing(CALL)),
        (format!("0A 1234 {A}{B}{S}"), Message::Accept { call: CALL, sdp: SDP }),
        (format!("0B 1234 00 {A}{B}"), reject(Reason::Reject)),
        (format!("0B 1234 01 {A}{B}"), reject(Reason::MediaFailure)),
        (format!("0B 1234 02 {A}{B}"), reject(Reason::Busy)),
        (format!("0B 1234 03 {A}{B}"), reject(Reason::SecurityFailure)),
        (format!("0B 1234 04 {A}{B}"), reject(Reason::Failed)),
        (format!("0C 1234 {A}{B}"), Message::Release(CALL)),
        (format!("0D 1234 {A}{B}"), Message::ReleaseAck(CALL)),
        (format!("0E 1234 {A}{B}"), Message::AcceptAck(CALL)),
        (
            format!("06 1234 02 {A}{G}{S}"),
            Message::Broadcast { call: GROUP, call_type: CallType::BroadcastGroup, sdp: SDP },
        ),
        (format!("07 1234 {G}{A}"), Message::BroadcastEnd(GROUP)),
        (format!("01 {G}"), Message::Probe { group: GROUP.group }),
        (announcement(""), Message::Announcement(ANNOUNCEMENT)),
        (
            format!("03 1234 03 {G}{B}"),
            Message::GroupAccept { id: 0x1234, call_type: CallType::EmergencyGroup, group: GROUP.group, sender },
        ),
        (format!("04 1234 01 00000002 {B}{G}{A}"), Message::EmergencyEnd { call: GROUP, change }),
        (format!("05 1234 01 00000002 {B}{G}{A}"), Message::ImminentPerilEnd { call: GROUP, change }),
        (format!("0F 1234 {A}{B}"), Message::EmergencyCancel(CALL)),
        (format!("10 1234 {A}{B}"), Message::EmergencyCancelAck(CALL)),
        (format!("11 {G}{A} 0001 6f"), Message::Alert { alert, organization: b"o" }),
        (format!("12 {G}{A}{B}"), Message::AlertAck { alert, sender }),
        (format!("13 {G}{A}{B}"), Message::AlertCancel { alert, sender }),
        (format!("14 {G}{A}{B}"), Message::AlertCancelAck { alert, sender }),
    ]
    .map(|(bytes, message)| (hex(&bytes), message))
    .into()
}

#[test]
fn every_message_matches_its_bytes() {
    for (bytes, message) in vectors() {
        assert_eq!(Message::parse(&bytes), Ok(message));
        assert_eq!(written(|out| message.write(out).unwrap()), bytes);
    }
}

#[test]
fn every_prefix_is_truncated() {
    for (bytes, _) in vectors() {
        for length in 0..bytes.len() {
            assert!(matches!(Message::parse(&bytes[..length]), Err(Error::Truncated(_))), "{bytes:x?} at {length}");
        }
    }
    assert_eq!(Message::parse(&hex(&format!("09 1234 {A} 0007 73"))), Err(Truncated("callee's user ID").into()));
}

#[test]
fn optional_elements_are_skipped_even_when_cut_short() {
    for tail in ["78 0002 aabb", "80", "12 01 ff 81", "78 00"] {
        assert_eq!(Message::parse(&hex(&format!("09 1234 {A}{B}{tail}"))), Ok(Message::Ringing(CALL)));
    }
}

#[test]
fn errors_name_the_field() {
    for (bytes, text) in [
        ("00".to_owned(), "the message type has the reserved value 0"),
        ("17 1234".to_owned(), "the message type has the reserved value 23"),
        (format!("08 1234 02 05 {A}{B}{S}"), "the commencement mode has the reserved value 2"),
        (format!("08 1234 00 00 {A}{B}{S}"), "the call type has the reserved value 0"),
        (format!("06 1234 07 {A}{G}{S}"), "the call type has the reserved value 7"),
        (format!("0B 1234 05 {A}{B}"), "the reason has the reserved value 5"),
        (format!("09 1234 0000 {B}"), "the caller's user ID is empty"),
    ] {
        assert_eq!(Message::parse(&hex(&bytes)).unwrap_err().to_string(), text);
    }
}

#[test]
fn a_field_that_does_not_fit_writes_nothing() {
    let mut out = vec![7];
    assert_eq!(Message::Accept { call: CALL, sdp: &[0; 65536] }.write(&mut out), Err(Error::TooLong("SDP")));
    assert_eq!(Message::Accept { call: CALL, sdp: &[] }.write(&mut out), Err(Error::Empty("SDP")));
    assert_eq!(out, [7]);
}

#[test]
fn an_announcements_flags_are_found_among_unknown_elements() {
    let flagged =
        |confirm, probe_response| Message::Announcement(Announcement { confirm, probe_response, ..ANNOUNCEMENT });
    assert_eq!(written(|out| flagged(true, false).write(out)), hex(&announcement("80")));
    assert_eq!(written(|out| flagged(true, true).write(out)), hex(&announcement("80 81")));
    for (tail, expected) in [
        ("81 80", (true, true)),
        ("78 0001 80 12 01 80 81", (false, true)),
        ("50 51", (true, true)),
        ("80 78 0009 81", (true, false)),
    ] {
        assert_eq!(Message::parse(&hex(&announcement(tail))), Ok(flagged(expected.0, expected.1)), "{tail}");
    }
    assert_eq!(Message::parse(&[0x15, 1, 2]), Err(Error::OtherService(0x15)));
}

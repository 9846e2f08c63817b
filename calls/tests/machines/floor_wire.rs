use mcptt_calls::floor::{Message::*, *};
use mcptt_calls::{Directory, User};
use mcptt_codec::floor as codec;

use crate::floor::{A, B, ME, Ue, claim, request};

/// User 0 is `sip:a@mc.test`, user 1 is `sip:b@mc.test`, and so on.
struct Letters;

impl Directory for Letters {
    type Id = String;

    fn find(&mut self, id: &[u8]) -> Option<User> {
        (0..4).map(User).find(|&user| self.id(user).as_bytes() == id)
    }

    fn id(&self, user: User) -> String {
        format!("sip:{}@mc.test", char::from(b'a' + user.0 as u8))
    }
}

fn write(floor: &Participant, message: Message) -> Vec<u8> {
    let mut bytes = Vec::new();
    floor.write(&Config::default(), message, &Letters, &mut bytes).unwrap();
    bytes
}

fn read(bytes: &[u8]) -> Result<Received, Unreadable> {
    Received::read(&codec::messages(bytes).next().unwrap().unwrap(), &mut Letters)
}

#[test]
fn granted_matches_its_bytes() {
    let floor = Participant::new(Party { user: User(0), ssrc: 0x1111_1111 }, CallKind::Private, false);
    let granted = Granted(claim(Party { user: User(1), ssrc: 0x2222_2222 }, 0));
    let bytes = b"\x81\xcc\x00\x0b\x11\x11\x11\x11MCPT\x01\x02\x00\x1e\x0e\x06\x22\x22\x22\x22\x00\x00\x00\x02\x00\x00\
        \x06\x0dsip:b@mc.test\x00\x0d\x02\x80\x00";
    assert_eq!(write(&floor, granted), bytes);
    assert_eq!(read(bytes), Ok(Received::new(0x1111_1111, granted, &[])));
}

#[test]
fn every_message_is_read_back_and_granted_carries_the_queue() {
    let mut ue = Ue::talking();
    ue.hear(B, request(B, 1));
    ue.floor.set_urgency(Urgency::Emergency);
    for message in [
        Request { user: ME.user, priority: 4, urgency: Urgency::Emergency, can_queue: true },
        Taken(ME),
        Deny { user: A.user, cause: 7 },
        Release(ME.user),
        PositionRequest(ME.user),
        Position { claim: claim(A, 3), position: 2 },
    ] {
        assert_eq!(read(&write(&ue.floor, message)), Ok(Received::new(ME.ssrc, message, &[])));
    }
    let granted = Granted(claim(A, 2));
    assert_eq!(read(&write(&ue.floor, granted)), Ok(Received::new(ME.ssrc, granted, &[claim(B, 1)])));
}

#[test]
fn what_cannot_be_acted_on_says_why() {
    assert_eq!(read(b"\x84\xcc\x00\x02\0\0\0\0MCPT"), Err(Unreadable::Missing("User ID")));
    assert_eq!(read(b"\x84\xcc\x00\x03\0\0\0\0MCPT\x06\x02zz"), Err(Unreadable::UnknownUser));
    assert_eq!(read(b"\x85\xcc\x00\x02\0\0\0\0MCPT"), Err(Unreadable::OnNetworkOnly(codec::Kind::Idle)));
}

const USER_A: &[u8] = b"\x06\x0dsip:a@mc.test\0";
const USER_C: &[u8] = b"\x06\x0dsip:c@mc.test\0";

fn packet(subtype: u8, ssrc: u32, fields: &[&[u8]]) -> Received {
    let fields = fields.concat();
    let header = [0x80 | subtype, 204, 0, 2 + fields.len() as u8 / 4];
    read(&[&header[..], &ssrc.to_be_bytes(), b"MCPT", &fields].concat()).unwrap()
}

#[test]
fn a_grant_without_the_ssrc_field_is_a_grant() {
    for header_ssrc in [A.ssrc, ME.ssrc] {
        let mut ue = Ue::requesting();
        _ = ue.floor.receive(&ue.config, 0, &packet(1, header_ssrc, &[USER_A]));
        assert_eq!(ue.floor.state(), State::HasPermission, "{header_ssrc}");
    }
}

#[test]
fn a_listener_follows_a_grant_without_the_ssrc_field() {
    for header_ssrc in [A.ssrc, B.ssrc] {
        let mut ue = Ue::listening_to_a();
        _ = ue.floor.receive(&ue.config, 0, &packet(1, header_ssrc, &[USER_C]));
        assert!(ue.voice(B), "{header_ssrc}");
        assert!(!ue.voice(A), "{header_ssrc}");
    }
}

#[test]
fn queue_position_info_may_name_the_queued_user_in_user_id() {
    let mut ue = Ue::requesting();
    let info = packet(9, A.ssrc, &[USER_A, b"\x03\x02\x02\x01"]);
    assert_eq!(*ue.floor.receive(&ue.config, 0, &info), [Output::Position(2)]);
}

#[test]
fn a_queue_is_handed_over_without_its_size_too() {
    let grantee: &[u8] = b"\x0e\x06\0\0\0\x32\0\0";
    let entry: &[u8] = b"\x09\x0dsip:c@mc.test\0\x0e\x06\0\0\0\x5a\0\0\x03\x02\x01\x04";
    for fields in [&[USER_A, grantee, entry][..], &[entry, USER_A, grantee], &[USER_A, entry]] {
        let mut ue = Ue::requesting();
        _ = ue.floor.receive(&ue.config, 0, &packet(1, A.ssrc, fields));
        assert_eq!(ue.floor.queue(), [claim(B, 4)], "{fields:02x?}");
    }
}

#[test]
fn the_first_grant_of_an_emergency_call_says_so() {
    let mut floor = Participant::new(ME, CallKind::Private, false);
    floor.set_urgency(Urgency::Emergency);
    let [Output::Send(granted)] = *floor.originate(1) else { panic!("the originator sends one message") };
    assert!(write(&floor, granted).ends_with(b"\x0d\x02\x10\x00"));
}

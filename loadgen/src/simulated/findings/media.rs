//! What TS 24.380 and the RTP specifications let a UE send, and what they do not.

use mcptt_metrics::{Counter, Hist};

use super::script::*;

// The subtypes of floor control.
const REQUEST: u8 = 0;
const GRANTED: u8 = 1;
const TAKEN: u8 = 2;
const DENY: u8 = 3;
const FLOOR_RELEASE: u8 = 4;
const POSITION_INFO: u8 = 9;

const SPEECH: &[u8] = &[0xF1; 33];
const RECEIVER_REPORT: &[u8] = b"\x80\xc9\x00\x01\0\0\0\x01";
/// The tag of AES-GCM, the E flag with an index, and a key ID.
const SRTCP_TRAILER: &[u8] = b"0123456789abcdef\x80\0\0\x01\x10\0\0\x2a";

fn clause(number: &str) -> String {
    format!("TS 24.380 clause {number}")
}

impl Script {
    /// A message with a User ID field and no other.
    fn floor(&mut self, from: Ue, subtype: u8, named: Ue) {
        let header = [0x80 | subtype, 204, 0, 6, 0, 0, 0, from.host];
        self.send(from, FLOOR_PORT, [&header[..], b"MCPT\x06\x0c", named.user.as_bytes(), b"\0\0"].concat());
    }

    /// Its SSRC is not that of the floor control messages.
    fn rtp(&mut self, from: Ue, start: [u8; 2], payload: &[u8]) {
        let sequence = &mut self.sequences[usize::from(from.host) - 1];
        let timestamp = 320 * u32::from(*sequence);
        let packet = [&start[..], &sequence.to_be_bytes(), &timestamp.to_be_bytes(), &[9, 9, 9, from.host], payload];
        let packet = packet.concat();
        *sequence += 1;
        self.send(from, VOICE_PORT, packet);
    }

    fn talk_for(&mut self, talkers: &[Ue], frames: usize) {
        for _ in 0..frames {
            for &talker in talkers {
                self.rtp(talker, [0x80, 97], SPEECH);
            }
            self.wait(20 - talkers.len() as u64);
        }
    }

    fn talk(&mut self, talkers: &[Ue]) {
        self.talk_for(talkers, 30);
    }

    fn ann_is_talking() -> Self {
        let mut script = Self::in_call(AUTOMATIC);
        script.floor(ANN, GRANTED, ANN);
        script.talk(&[ANN]);
        script
    }
}

#[test]
fn a_queued_user_may_take_its_time_over_a_grant() {
    let mut script = Script::ann_is_talking();
    script.floor(BOB, REQUEST, BOB);
    script.floor(ANN, POSITION_INFO, BOB);
    script.talk(&[ANN]);
    script.floor(ANN, GRANTED, BOB);
    script.wait(2900);
    script.talk(&[BOB]);
    script.has_no_finding();
}

#[test]
fn a_queued_user_may_take_its_grant_after_the_arbitrator_has_given_up() {
    let mut script = Script::ann_is_talking();
    script.floor(BOB, REQUEST, BOB);
    script.floor(ANN, POSITION_INFO, BOB);
    script.floor(ANN, GRANTED, BOB);
    script.wait(400);
    for _ in 0..3 {
        script.floor(ANN, REQUEST, ANN);
        script.wait(39);
    }
    script.floor(ANN, TAKEN, ANN);
    script.talk(&[ANN]);
    script.talk(&[ANN, BOB]);
    script.has_no_finding();
}

#[test]
fn a_user_whose_requests_go_unanswered_takes_the_floor() {
    for subtypes in [&[REQUEST, REQUEST, REQUEST, TAKEN][..], &[REQUEST, TAKEN], &[REQUEST, REQUEST]] {
        let mut script = Script::ann_is_talking();
        for &subtype in subtypes {
            script.floor(BOB, subtype, BOB);
            script.talk_for(&[ANN], 2);
        }
        script.talk(&[ANN, BOB]);
        script.has_no_finding();
    }
}

#[test]
fn a_deny_may_come_after_the_floor_has_been_taken() {
    let mut script = Script::in_call(AUTOMATIC);
    for subtype in [REQUEST, REQUEST, REQUEST, TAKEN] {
        script.wait(39);
        script.floor(BOB, subtype, BOB);
    }
    script.floor(ANN, DENY, BOB);
    script.talk(&[BOB]);
    script.has_no_finding();
}

#[test]
fn a_pre_empting_request_may_cross_its_grant_and_the_last_voice() {
    let mut script = Script::ann_is_talking();
    script.floor(BOB, REQUEST, BOB);
    script.floor(ANN, GRANTED, BOB);
    script.talk_for(&[ANN], 2);
    script.floor(BOB, REQUEST, BOB);
    script.floor(ANN, GRANTED, BOB);
    script.talk(&[BOB]);
    assert_eq!(script.has_no_finding().histogram(Hist::FloorAccess).count, 1);
}

#[test]
fn an_outage_may_hide_how_a_user_got_the_floor() {
    let mut script = Script::ann_is_talking();
    script.floor(ANN, FLOOR_RELEASE, ANN);
    script.wait(5000);
    script.sequences[0] += 3;
    script.talk(&[ANN]);
    script.has_no_finding();
}

#[test]
fn only_speech_needs_the_floor() {
    let silence_descriptor: &[u8] = b"\xf4\xc0\x01\x02\x03\x04\x05";
    let two_digits: &[u8] = b"\x01\x8a\x03\x20\x02\x0a\x01\x40";
    for (payload_type, payload) in
        [(97, silence_descriptor), (97, b"\xf7\xc0"), (101, two_digits), (13, &[40; 11]), (20, &[])]
    {
        let mut script = Script::in_call(AUTOMATIC);
        for _ in 0..30 {
            script.talk_for(&[ANN], 1);
            script.rtp(BOB, [0x80, payload_type], payload);
        }
        script.has_no_finding();
    }
}

#[test]
fn rtcp_and_later_floor_messages_are_no_fault() {
    let mut script = Script::ann_is_talking();
    for port in [VOICE_PORT, VOICE_PORT + 1, FLOOR_PORT] {
        script.send(BOB, port, RECEIVER_REPORT);
        script.send(BOB, port, [RECEIVER_REPORT, SRTCP_TRAILER].concat());
    }
    script.send(BOB, FLOOR_PORT, b"\x87\xcc\x00\x02\0\0\0\x02MCPT");
    script.send(BOB, FLOOR_PORT, b"\x80\xcc\x00\x03\0\0\0\x02MCPT\x63\x02\0\0");
    script.send(BOB, FLOOR_PORT, b"\x80\xcc\x00\x02\0\0\0\x02MCPC");
    assert_eq!(script.has_no_finding().counter(Counter::FloorProtected), 0);
}

#[test]
fn media_may_be_sent_from_the_monp_port() {
    let mut script = Script::in_call(AUTOMATIC);
    script.source_port = Some(MONP_PORT);
    script.floor(ANN, GRANTED, ANN);
    script.talk(&[ANN]);
    assert_eq!(script.has_no_finding().counter(Counter::RtpReceived), 30);
}

#[test]
fn keep_alives_are_counted_and_are_no_fault() {
    let stun: &[u8] = b"\x00\x11\x00\x00\x21\x12\xa4\x42transaction!";
    let mut script = Script::in_call(AUTOMATIC);
    for port in [MONP_PORT, VOICE_PORT, FLOOR_PORT] {
        for keep_alive in [&[][..], b"\r\n\r\n", b"\0", stun] {
            script.send(BOB, port, keep_alive);
        }
    }
    let summary = script.has_no_finding();
    assert_eq!(summary.counter(Counter::KeepAlives), 12);
    assert_eq!(summary.counter(Counter::WireMessages), 4);
}

#[test]
fn encrypted_floor_control_is_counted_and_is_no_fault() {
    let mut script = Script::in_call(AUTOMATIC);
    for name in [b"x\x9c\x01z", b"MCPT"] {
        script.send(ANN, FLOOR_PORT, [&b"\x81\xcc\x00\x03\0\0\0\x01"[..], name, b"\x5e\xf0zz", SRTCP_TRAILER].concat());
    }
    script.talk(&[BOB]);
    assert_eq!(script.has_no_finding().counter(Counter::FloorProtected), 2);
}

#[test]
fn srtp_hides_its_padding() {
    let offer = ANN.sdp().replace("m=audio", "a=key-mgmt:mikey AQID\r\nm=audio");
    let mut script = Script::default();
    script.signal(ANN, CALL.message_with(8, &AUTOMATIC, &element(&offer)));
    script.signal(BOB, CALL.accept());
    script.rtp(ANN, [0xA0, 97], SPEECH);
    script.has_no_finding();
}

#[test]
fn the_voice_of_one_call_is_not_held_against_another_on_the_same_path() {
    let carl = Ue { user: "sip:carl@test", ..ANN };
    let dora = Ue { user: "sip:dora@test", ..BOB };
    let other_call = Call { id: 8, caller: carl, callee: dora };
    let mut script = Script::in_call(AUTOMATIC);
    script.floor(BOB, REQUEST, BOB);
    script.floor(ANN, GRANTED, BOB);

    let mut one_after_the_other = script.clone();
    one_after_the_other.hang_up(CALL);
    one_after_the_other.set_up(other_call, AUTOMATIC);
    one_after_the_other.talk(&[dora]);
    one_after_the_other.has_finding(dora, "rtp_without_floor", &clause("7.2.3.4.1"));

    script.set_up(other_call, AUTOMATIC);
    script.talk(&[BOB]);
    script.has_no_finding();
}

#[test]
fn voice_without_the_floor_cites_how_it_was_lost() {
    for (messages, talker, number) in [
        (&[][..], BOB, "7.2.3.4.1"),
        (&[(BOB, REQUEST), (ANN, DENY)], BOB, "7.2.3.4.1"),
        (&[(BOB, REQUEST), (ANN, POSITION_INFO)], BOB, "7.2.3.4.1"),
        (&[(ANN, FLOOR_RELEASE)], ANN, "7.2.3.5.5"),
        (&[(BOB, REQUEST), (ANN, POSITION_INFO), (ANN, GRANTED), (ANN, GRANTED)], ANN, "7.2.3.5.6"),
        (&[(BOB, REQUEST), (ANN, GRANTED), (ANN, GRANTED)], ANN, "7.2.3.5.7"),
        (&[(ANN, FLOOR_RELEASE), (BOB, REQUEST), (ANN, GRANTED)], ANN, "7.2.3.3.5"),
    ] {
        let mut script = Script::ann_is_talking();
        for &(from, subtype) in messages {
            script.floor(from, subtype, if subtype == FLOOR_RELEASE { from } else { BOB });
        }
        script.talk(&[talker]);
        script.has_finding(talker, "rtp_without_floor", &clause(number));
    }
}

#[test]
fn taking_the_floor_from_a_talker_is_a_finding() {
    let mut unasked = Script::ann_is_talking();
    unasked.floor(BOB, TAKEN, BOB);
    unasked.talk(&[ANN, BOB]);
    unasked.has_finding(BOB, "two_talkers", &clause("7.2.3.6.6"));

    let mut denied = Script::ann_is_talking();
    for _ in 0..3 {
        denied.floor(BOB, REQUEST, BOB);
        denied.floor(ANN, DENY, BOB);
        denied.talk_for(&[ANN], 2);
    }
    denied.floor(BOB, TAKEN, BOB);
    denied.talk(&[ANN, BOB]);
    denied.has_finding(BOB, "two_talkers", &clause("7.2.3.6.2"));
}

#[test]
fn broken_media_is_malformed() {
    let rtp_header = "RFC 3550 section 5.1".to_owned();
    for (port, datagram, clause) in [
        (FLOOR_PORT, &b"\x80\xcc\x00\x09\0\0\0\x02MCPT"[..], clause("8.1.2")),
        (FLOOR_PORT, b"\x80\xcc\x00\x02\0\0\0\x02mcpt", clause("8.1.2")),
        (FLOOR_PORT, b"hello", clause("8.1.2")),
        (FLOOR_PORT, b"\x80\xcc\x00\x03\0\0\0\x02MCPT\x06\x09si", clause("8.1.3")),
        (VOICE_PORT, b"\x80\x61\0\0\0\0", rtp_header.clone()),
        (VOICE_PORT, b"\x40\x61\0\0\0\0\0\0\0\0\0\x02", rtp_header.clone()),
        (VOICE_PORT, b"\xa0\x61\0\0\0\0\0\0\0\0\0\x02\xff", rtp_header),
    ] {
        let mut script = Script::in_call(AUTOMATIC);
        script.send(BOB, port, datagram);
        script.has_finding(BOB, "malformed", &clause);
    }
}

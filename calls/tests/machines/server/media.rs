//! What comes to the media ports.

use mcptt_calls::network_floor::Side::{self, Callee, Caller};
use mcptt_calls::network_floor::{Message, Received};
use mcptt_calls::server::{Count, Verdict};
use mcptt_codec::floor;
use mcptt_codec::sdp::{FloorTerms, Sdp};

use super::bench::*;

const FLOOR_REQUEST: &[u8] = b"\x80\xCC\0\x02\x12\x34\x56\x78MCPT";
const FLOOR_RELEASE: &[u8] = b"\x84\xCC\0\x02\0\0\0\0MCPT";
const RECEIVER_REPORT: &[u8] = b"\x80\xC9\0\x01\0\0\0\x07\x81\xCA\0\x02\0\0\0\x07\x01\x01x\0";
const KEEP_ALIVES: [&[u8]; 6] = [
    b"",
    b"\0\0\0\0",
    b"\r\n\r\n",
    b"\0\x11\0\0\x21\x12\xA4\x42transaction!",
    b"\x80\x14\0\x01\0\0\0\0\0\0\0\x07",
    // RTP with a header extension and no payload.
    b"\x90\x14\0\x01\0\0\0\0\0\0\0\x07\xBE\xDE\0\x01\x10\0\0\0",
];

impl Bench {
    fn on_floor(&mut self, from: Side, packet: &[u8]) {
        assert!(!self.server.on_floor(&mut self.place, 0, from, packet));
    }

    /// Takes the floor messages that the server has sent, each with the SSRC of its header.
    fn floor_messages(&mut self) -> Vec<(Side, u32, Received)> {
        let mut messages = Vec::new();
        for (to, packet) in self.place.floor_sent.drain(..) {
            let message = floor::messages(&packet).next().unwrap().unwrap();
            messages.push((to, message.header.ssrc, Received::read(&message)));
        }
        messages
    }

    /// The SSRC that both the Floor Granted and the Floor Taken of a grant name.
    fn granted_ssrc(&mut self, to: Side) -> u32 {
        let [(granted_to, _, granted), (_, _, taken)] = self.floor_messages()[..] else { panic!("no grant") };
        assert!(granted_to == to && matches!(granted.message, Some(Message::Granted { .. })));
        assert_eq!(granted.ssrc, taken.ssrc);
        granted.ssrc.unwrap()
    }

    fn hand_floor_to_callee(&mut self) {
        self.on_floor(Caller, FLOOR_RELEASE);
        self.floor_messages();
        self.on_floor(Callee, FLOOR_REQUEST);
    }
}

fn terms_of(message: &str) -> FloorTerms {
    FloorTerms::of(&Sdp::parse(sdp_of(message).as_bytes()).unwrap()).unwrap()
}

fn with_ssrc(description: &str, ssrc: u32) -> String {
    description.replace("a=sendrecv", &format!("a=ssrc:{ssrc} cname:x"))
}

#[test]
fn users_without_an_ssrc_get_one_each_and_are_heard_under_any() {
    let mut bench = Bench::new();
    let [_, ok] = bench.call(MCOP_OFFER, MCOP_ANSWER);
    let callers = bench.granted_ssrc(Caller);
    assert_eq!(terms_of(&ok).ssrc, Some(callers));
    let packet = [b"\x80\x69\0\x01\0\0\0\0", &callers.to_be_bytes()[..], b"voice"].concat();
    assert_eq!(bench.on_rtp_port(Caller, &packet), Verdict::Forward);
    assert_eq!(bench.voices(), [Verdict::Forward, Verdict::WithoutFloor]);
    bench.hand_floor_to_callee();
    assert_ne!(bench.granted_ssrc(Callee), callers);
    assert_eq!(bench.voices(), [Verdict::WithoutFloor, Verdict::Forward]);
}

#[test]
fn a_proposed_ssrc_is_granted_unless_it_collides() {
    for proposed in [8, 7] {
        let mut bench = Bench::new();
        let [invite, ok] = bench.call(&with_ssrc(MCOP_OFFER, 7), &with_ssrc(MCOP_ANSWER, proposed));
        assert!(invite.contains("a=ssrc:7 "));
        assert_eq!([terms_of(&ok).ssrc, Some(bench.granted_ssrc(Caller))], [Some(7); 2]);
        bench.hand_floor_to_callee();
        let granted = bench.granted_ssrc(Callee);
        assert_ne!(granted, 7);
        assert_eq!([granted == proposed, ok.contains("a=ssrc:")], [proposed == 8; 2]);
    }
}

#[test]
fn floor_messages_have_the_header_ssrc_that_the_user_wants_or_else_ours() {
    let mut bench = Bench::new();
    let [invite, ok] = bench.call(&MCOP_OFFER.replace("mc_granted", "mc_floor_ssrc=41"), MCOP_ANSWER);
    let ours = terms_of(&invite).floor_ssrc.unwrap();
    assert_eq!(terms_of(&ok).floor_ssrc, Some(ours));
    let headers: Vec<(Side, u32)> = bench.floor_messages().iter().map(|&(to, ssrc, _)| (to, ssrc)).collect();
    assert_eq!(headers, [(Caller, 41), (Callee, ours)]);
}

#[test]
fn an_upgrade_that_asks_for_the_floor_is_told_its_ssrc() {
    let mut bench = Bench::new();
    bench.call(&MCOP_OFFER.replace(";mc_granted;mc_implicit_request", ""), MCOP_ANSWER);
    bench.floor_messages();
    let indicators = info("<alert-ind>false</alert-ind><emergency-ind>true</emergency-ind>");
    bench.request(ALICE, "INVITE", "", &[sdp(MCOP_OFFER), indicators]);
    bench.answer(BOB, MCOP_ANSWER);
    let terms = terms_of(&bench.acknowledge(ALICE, "200", &[]));
    assert!(terms.implicit_request && !terms.granted);
    assert_eq!(terms.ssrc, Some(bench.granted_ssrc(Caller)));
}

#[test]
fn a_user_who_may_not_send_is_denied_the_floor() {
    let mut bench = Bench::new();
    let [_, ok] = bench.call(MCOP_OFFER, &MCOP_ANSWER.replace("sendrecv", "sendonly"));
    assert!(!terms_of(&ok).granted);
    let (to, _, first) = bench.floor_messages()[0];
    assert_eq!((to, first.message), (Caller, Some(Message::Deny { cause: 5 })));
    bench.on_floor(Callee, FLOOR_REQUEST);
    bench.granted_ssrc(Callee);
}

#[test]
fn reports_and_keep_alives_are_neither_voice_nor_malformed() {
    let mut bench = Bench::in_call(MCOP_ANSWER);
    bench.floor_messages();
    for packet in KEEP_ALIVES {
        assert_eq!(bench.on_rtp_port(Callee, packet), Verdict::KeepAlive, "{packet:?}");
        bench.on_floor(Callee, packet);
    }
    for packet in &KEEP_ALIVES[..4] {
        assert_eq!(bench.on_rtp_port(Caller, packet), Verdict::KeepAlive, "{packet:?}");
        bench.deliver(ALICE, packet);
    }
    for packet in [RECEIVER_REPORT, b"\x87\xCC\0\x02\0\0\0\x07MCPT", b"\x82\xCC\0\x02\0\0\0\x07MCPC"] {
        bench.on_floor(Callee, packet);
    }
    for side in Side::BOTH {
        assert_eq!(bench.on_rtp_port(side, RECEIVER_REPORT), Verdict::ForwardAsRtcp);
    }
    assert_eq!(bench.floor_messages(), []);
    assert_eq!(bench.poll(ALICE), None);
    assert!(!bench.place.counts.contains(&Count::Malformed));
    bench.on_floor(Callee, &FLOOR_REQUEST[..9]);
    assert!(bench.place.counts.contains(&Count::Malformed));
}

#[test]
fn reports_do_not_keep_a_silent_talkers_floor() {
    let mut bench = Bench::in_call(MCOP_ANSWER);
    bench.floor_messages();
    for _ in 0..4 {
        bench.on_rtp_port(Caller, RECEIVER_REPORT);
        bench.wait(1);
    }
    assert!(matches!(bench.floor_messages()[0].2.message, Some(Message::Idle { .. })));
}

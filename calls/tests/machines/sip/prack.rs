//! Reliable provisional responses (RFC 3262), as the caller and as the callee.

use super::*;

fn reliable(number: u32) -> String {
    format!("Require: 100rel\nRSeq: {number}\nContact: <sip:b@127.0.0.3>\n")
}

fn calling(reliability: Reliability) -> Ua {
    let mut ua = Ua::with(false, |config| config.reliability = reliability);
    ua.request(Method::Invite);
    ua
}

/// Has sent 180 for an INVITE with these headers.
fn ringing(reliability: Reliability, headers: &str) -> (Ua, SessionId) {
    let mut ua = Ua::with(false, |config| config.reliability = reliability);
    let text = request("INVITE", 5, "", headers) + DESCRIPTION;
    assert_eq!(ua.gets(&text), Some(Event::Invite));
    let session = ua.agent.open(&mut ua.wire, 7, ua.flow, &Message::parse(text.as_bytes()).unwrap(), CONTACT);
    ua.agent.respond(&mut ua.wire, session, 180, |_| {});
    (ua, session)
}

const REQUIRING: &str = "Require: 100rel\nContent-Type: application/sdp\n";
const SUPPORTING: &str = "Supported: 100rel\nContent-Type: application/sdp\n";

impl Ua {
    /// The status with which a PRACK is answered.
    fn gets_prack(&mut self, sequence: u32, rack: &str) -> Option<u16> {
        let first = Message::parse(self.wire.sent[0].2.as_bytes()).unwrap();
        let tag = format!(";tag={}", first.to.tag.escape_ascii());
        self.status(&request("PRACK", sequence, &tag, &format!("RAck: {rack}\n")))
    }
}

#[test]
fn an_invite_offers_what_is_set() {
    calling(Reliability::Off).assert_last_lacks("100rel");
    calling(Reliability::Supported).assert_last_has(", PRACK\r\nSupported: 100rel\r\n");
    calling(Reliability::Required).assert_last_has(", PRACK\r\nRequire: 100rel\r\n");
}

#[test]
fn each_reliable_response_gets_one_prack_and_only_in_order() {
    let mut ua = calling(Reliability::Supported);
    assert_eq!(ua.responds("INVITE", 180, ""), notice(Notice::Progress));
    assert_eq!(ua.responds("INVITE", 183, &reliable(988)), notice(Notice::Progress));
    ua.assert_last_has("PRACK sip:b@127.0.0.3 SIP/2.0\r\n");
    ua.assert_last_has("To: <sip:b@x>;tag=b\r\n");
    ua.assert_last_has("CSeq: 2 PRACK\r\nRAck: 988 1 INVITE\r\n");
    ua.until(600);
    assert_eq!(ua.responds("PRACK", 200, ""), None);
    assert_eq!(ua.responds("INVITE", 183, &reliable(988)), None);
    assert_eq!(ua.responds("INVITE", 180, &reliable(990)), None);
    ua.until(9000);
    assert_eq!(ua.responds("INVITE", 180, &reliable(989)), notice(Notice::Progress));
    ua.assert_last_has("CSeq: 3 PRACK\r\nRAck: 989 1 INVITE\r\n");
    assert_eq!(ua.times("PRACK"), [0, 500, 9000]);
}

#[test]
fn a_prack_that_is_challenged_and_then_times_out_does_not_end_the_call() {
    let mut ua = calling(Reliability::Supported);
    ua.responds("INVITE", 180, &reliable(1));
    ua.responds("PRACK", 407, "Proxy-Authenticate: Digest realm=\"x\", nonce=\"n\"\n");
    ua.assert_last_has("CSeq: 3 PRACK\r\nProxy-Authorization: ");
    assert_eq!(ua.wire.sent[2].1.peer, "127.0.0.3:5060".parse().unwrap());
    assert_eq!(ua.until(40_000), []);
    assert_eq!(ua.responds("INVITE", 200, ""), notice(Notice::Answered));
    ua.assert_last_has("CSeq: 1 ACK\r\n");
}

#[test]
fn each_callee_of_a_forked_call_has_its_own_numbers_and_its_own_early_answer() {
    let mut ua = calling(Reliability::Supported);
    let progress = ua.response("INVITE", 183, &(reliable(1) + "Content-Type: application/sdp\n"));
    ua.gets(&(progress.replace("tag=b", "tag=other") + "the other's answer"));
    ua.gets(&(progress + "the answer"));
    assert_eq!(ua.times("PRACK"), [0, 0]);
    let text = ua.response("INVITE", 200, "");
    assert_eq!(ua.gets(&text), notice(Notice::Answered));
    let answer = ua.agent.take_early_answer(SessionId(0), &Message::parse(text.as_bytes()).unwrap());
    assert_eq!(answer.unwrap(), b"the answer");
}

#[test]
fn our_response_is_reliable_if_either_side_requires_it_and_the_invite_has_an_offer() {
    for (reliability, headers, start, is_reliable) in [
        (Reliability::Supported, REQUIRING, "SIP/2.0 180", true),
        (Reliability::Supported, SUPPORTING, "SIP/2.0 180", false),
        (Reliability::Required, SUPPORTING, "SIP/2.0 180", true),
        (Reliability::Required, "Content-Type: application/sdp\n", "SIP/2.0 180", false),
        (Reliability::Required, "Require: 100rel\nContent-Length: 0\n", "SIP/2.0 100", false),
    ] {
        let (ua, _) = ringing(reliability, headers);
        ua.assert_last_has(start);
        assert_eq!(ua.last().contains("Require: 100rel\r\nRSeq: 1\r\n"), is_reliable, "{reliability:?} {headers}");
    }
}

#[test]
fn the_next_response_waits_for_the_right_prack() {
    let (mut ua, session) = ringing(Reliability::Supported, REQUIRING);
    ua.agent.respond(&mut ua.wire, session, 183, |_| {});
    for rack in ["2 5 INVITE", "1 4 INVITE", "1 5 UPDATE", "1"] {
        assert_eq!(ua.gets_prack(6, rack), Some(481), "{rack}");
    }
    ua.until(600);
    assert_eq!(ua.gets_prack(7, "1 5 INVITE"), Some(200));
    ua.assert_last_has("RSeq: 2\r\n");
    assert_eq!(ua.gets_prack(7, "1 5 INVITE"), Some(200), "a retransmission");
    ua.until(1200);
    assert_eq!(ua.gets_prack(8, "2 5 INVITE"), Some(200));
    assert_eq!(ua.until(99_000), []);
    assert_eq!(ua.times("SIP/2.0 180"), [0, 500]);
    assert_eq!(ua.times("SIP/2.0 183"), [600, 1100]);
}

#[test]
fn without_a_prack_the_invite_fails() {
    let (mut ua, _) = ringing(Reliability::Supported, REQUIRING);
    assert_eq!(ua.until(32_000), [(32_000, Notice::Ended(Ending::Lost))]);
    assert_eq!(ua.times("SIP/2.0 180"), [0, 500, 1500, 3500, 7500, 15_500, 31_500]);
    assert_eq!(ua.times("SIP/2.0 504"), [32_000]);
}

#[test]
fn a_prack_after_our_200_does_not_stop_its_retransmissions() {
    let (mut ua, session) = ringing(Reliability::Supported, REQUIRING);
    ua.agent.respond(&mut ua.wire, session, 200, |_| {});
    assert_eq!(ua.gets_prack(6, "1 5 INVITE"), Some(200));
    ua.until(500);
    ua.assert_last_has("SIP/2.0 200");
    ua.assert_last_has("CSeq: 5 INVITE");
}

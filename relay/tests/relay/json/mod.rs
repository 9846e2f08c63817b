//! Requests in JSON.

mod invariants;

use crate::*;

const EVERY_TYPE: &str = r#"{"a":"\r\n\u00e9\"","b":[-1,1.5,18446744073709551615,true,null],"c":{"d":[]}}"#;

#[test]
fn every_json_type_has_a_bencoded_form() {
    let mut bencoded = Vec::new();
    assert!(mcptt_relay::json::to_bencode(EVERY_TYPE.as_bytes(), &mut bencoded));
    let expected = "d1:a5:\r\né\"1:bli-1e3:1.520:18446744073709551615i1e0:e1:cd1:dleee";
    assert_eq!(String::from_utf8(bencoded).unwrap(), expected);
}

#[test]
fn damaged_json_is_refused_or_survives_translation() {
    let mut random = fastrand::Rng::with_seed(1);
    for _ in 0..20_000 {
        let mut payload = EVERY_TYPE.as_bytes().to_vec();
        for _ in 0..random.usize(0..3) {
            let at = random.usize(..payload.len());
            payload[at] = random.choice(*b"{}[]\",:\\u0de-. \xFF").unwrap();
        }
        invariants::ng_json(&payload);
    }
}

#[test]
fn json_is_answered_in_json_and_so_are_its_errors() {
    let (_relay, controller) = start(|_| {});
    let refusal = |reason: &str| format!(r#"{{"result":"error","error-reason":"{reason}"}}"#);
    let nested = |depth| format!(r#"{{"a":{}{}}}"#, "[".repeat(depth), "]".repeat(depth));
    assert_eq!(controller.send(r#"{ "command": "ping" }"#), r#"{"result":"pong"}"#);
    assert_eq!(controller.send(r#"{"command":"query","call-id":"x"}"#), refusal("Unknown call-id"));
    assert_eq!(controller.send(r#"{"command":"query","call-id":7}"#), refusal("The call-id or a tag is not a string"));
    assert_eq!(controller.send(r#"{"command":"ping""#), refusal("Failed to parse JSON document"));
    assert_eq!(controller.send(&nested(20)), refusal("Invalid NG data format"));
    assert_eq!(controller.send(&nested(30_000)), refusal("Failed to parse JSON document"));

    // The call-id has an escape in one form only, and must still lead to the same worker.
    for number in 0..8 {
        controller.describe("offer", &format!("\"{number}"), "a", &Ue::new(), &[]);
        let reply = controller.send(&format!(r#"{{"command":"delete","call-id":"\"{number}"}}"#));
        assert!(reply.starts_with(r#"{"totals":{"RTP":{"packets":0,"#), "{reply}");
    }
}

#[test]
fn a_reply_that_outgrows_a_datagram_becomes_an_error() {
    let (_relay, controller) = start(|_| {});
    let member = Ue::new();
    for number in 0..30 {
        controller.describe("join", &format!("{number}{}", "\u{1}".repeat(500)), "a", &member, &[]);
    }
    assert!(controller.send(r#"{"command":"list"}"#).contains("The reply does not fit a datagram"));
}

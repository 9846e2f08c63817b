//! One list of ng conversations. Our relay and rtpengine must both carry the packets that it expects, and no others.

pub mod stage;

use std::panic::{AssertUnwindSafe, catch_unwind};

use mcptt_relay::PortMode;

use self::stage::{Stage, Told, phones_ip, port};
use crate::*;

type Conversation = fn(&Stage<'_>);

macro_rules! conversations {
    ($($name:ident),+ $(,)?) => { &[$((stringify!($name), $name)),+] };
}

const CONVERSATIONS: &[(&str, Conversation)] = conversations![
    plain_call,
    fork_whose_first_branch_wins,
    fork_whose_first_branch_is_busy,
    fork_with_early_media_on_the_losing_branch,
    fork_without_via_branches,
    fork_that_nobody_answers,
    serial_fork,
    delete_for_an_unknown_to_tag,
    hold_by_direction,
    hold_by_zero_address,
    reinvite_from_the_caller,
    reinvite_from_the_callee,
    late_offer,
    late_offer_from_two_callees,
    refused_video,
    stream_added_and_removed,
    floor_control,
    messaging_over_tcp,
    fax_and_back_to_voice,
    rtcp_on_another_port,
    rtcp_multiplexed,
    rtcp_multiplexing_declined,
    sip_source_address,
    json_requests,
];

fn play_all(controller: &Controller) {
    let mut failed = Vec::new();
    for (name, conversation) in CONVERSATIONS {
        let stage = Stage::new(controller, name);
        if catch_unwind(AssertUnwindSafe(|| conversation(&stage))).is_err() {
            failed.push(name);
        }
    }
    assert!(failed.is_empty(), "{failed:?}");
}

#[test]
pub fn our_relay_carries_what_the_conversations_expect() {
    for ports in [PortMode::Shared, PortMode::PerLeg] {
        let (_relay, controller) = start(|config| {
            config.cores = vec![None];
            config.ports = ports;
        });
        play_all(&controller);
    }
}

#[test]
#[ignore = "needs rtpengine"]
fn rtpengine_carries_what_the_conversations_expect() {
    let (_peer, controller) = peers::rtpengine();
    play_all(&controller);
}

/// Returns what the caller is told, and what the callee is.
fn set_up(s: &Stage<'_>) -> (Told, Told) {
    let for_b = s.offer("a", &s.a.sdp());
    let for_a = s.answer("a b", &s.b.sdp());
    s.connects(&s.a, &for_a, &s.b, &for_b);
    (for_a, for_b)
}

fn plain_call(s: &Stage<'_>) {
    set_up(s);
    let listed = s.controller.ask(&[("command", "list"), ("limit", "!i1000e")]);
    assert!(listed.contains("10:plain_call"), "{listed}");
    assert!(s.delete("b"));
    assert!(!s.is_live());
}

fn fork_whose_first_branch_wins(s: &Stage<'_>) {
    let for_b = s.offer("a - 0", &s.a.sdp());
    let for_c = s.offer("a - 1", &s.a.sdp());
    assert_ne!(for_b.rtp(), for_c.rtp());
    let for_a = s.answer("a b 0", &s.b.sdp());
    assert!(s.delete("a c 1"));
    s.connects(&s.a, &for_a, &s.b, &for_b);
    assert!(s.delete("a b"));
    assert!(!s.is_live());
}

fn fork_whose_first_branch_is_busy(s: &Stage<'_>) {
    s.offer("a - 0", &s.a.sdp());
    let for_c = s.offer("a - 1", &s.a.sdp());
    assert!(s.delete("a - 0"));
    let for_a = s.answer("a c 1", &s.c.sdp());
    s.connects(&s.a, &for_a, &s.c, &for_c);
}

fn fork_with_early_media_on_the_losing_branch(s: &Stage<'_>) {
    let for_b = s.offer("a - 0", &s.a.sdp());
    let for_c = s.offer("a - 1", &s.a.sdp());
    let early = s.answer("a b 0", &s.b.sdp());
    s.connects(&s.a, &early, &s.b, &for_b);
    let for_a = s.answer("a c 1", &s.c.sdp());
    assert!(s.delete("a b 0"));
    s.connects(&s.a, &for_a, &s.c, &for_c);
}

fn fork_without_via_branches(s: &Stage<'_>) {
    let for_b = s.offer("a", &s.a.sdp());
    let for_c = s.offer("a", &s.a.sdp());
    assert_eq!(for_b.rtp(), for_c.rtp());
    let for_a = s.answer("a c", &s.c.sdp());
    assert!(!s.delete("a b"));
    s.connects(&s.a, &for_a, &s.c, &for_c);
}

fn fork_that_nobody_answers(s: &Stage<'_>) {
    s.offer("a - 0", &s.a.sdp());
    s.offer("a - 1", &s.a.sdp());
    assert!(s.delete("a b 0"));
    assert!(s.is_live());
    assert!(s.delete("a c 1"));
    assert!(!s.is_live());
}

fn serial_fork(s: &Stage<'_>) {
    s.offer("a - 0", &s.a.sdp());
    assert!(s.delete("a b 0"));
    let for_c = s.offer("a - 1", &s.a.sdp());
    let for_a = s.answer("a c 1", &s.c.sdp());
    s.connects(&s.a, &for_a, &s.c, &for_c);
}

fn delete_for_an_unknown_to_tag(s: &Stage<'_>) {
    let (for_a, for_b) = set_up(s);
    assert!(!s.delete("a c"));
    s.connects(&s.a, &for_a, &s.b, &for_b);
}

fn hold_by_direction(s: &Stage<'_>) {
    set_up(s);
    let held = s.offer("a b", &(s.a.sdp() + "a=sendonly\r\n"));
    let holding = s.answer("a b", &(s.b.sdp() + "a=recvonly\r\n"));
    assert!(held.0.contains("a=sendonly") && holding.0.contains("a=recvonly"));
    s.carries(&s.a.rtp, holding.rtp(), &s.b.rtp);
    s.carries_report(&s.b.rtcp, held.rtcp(), &s.a.rtcp);
    set_up(s);
}

fn hold_by_zero_address(s: &Stage<'_>) {
    let (_, for_b) = set_up(s);
    let held = s.offer("a b", &s.a.sdp().replace(&phones_ip(), "0.0.0.0"));
    let holding = s.answer("a b", &s.b.sdp());
    assert!(held.ip().is_unspecified(), "{}", held.0);
    s.drops(&s.b.rtp, for_b.rtp());
    s.carries(&s.a.rtp, holding.rtp(), &s.b.rtp);
    set_up(s);
}

fn reinvite_from_the_caller(s: &Stage<'_>) {
    s.offer("a - first", &s.a.sdp());
    s.answer("a b first", &s.b.sdp());
    let for_b = s.offer("a b second", &s.c.sdp());
    let for_a = s.answer("a b second", &s.b.sdp());
    s.connects(&s.c, &for_a, &s.b, &for_b);
    assert!(s.delete("a - third"));
    assert!(!s.is_live());
}

fn reinvite_from_the_callee(s: &Stage<'_>) {
    set_up(s);
    let for_a = s.offer("b a", &s.c.sdp());
    let for_b = s.answer("b a", &s.a.sdp());
    s.connects(&s.a, &for_a, &s.c, &for_b);
}

/// The INVITE has no SDP. The 200 has the offer and the ACK has the answer, so a proxy gives the tags in reverse.
fn late_offer(s: &Stage<'_>) {
    let for_a = s.offer("b a", &s.b.sdp());
    let for_b = s.answer("b a", &s.a.sdp());
    s.connects(&s.a, &for_a, &s.b, &for_b);
    assert!(s.delete("a"));
    assert!(!s.is_live());
}

fn late_offer_from_two_callees(s: &Stage<'_>) {
    s.offer("b a", &s.b.sdp());
    let for_a = s.offer("c a", &s.c.sdp());
    let for_c = s.answer("c a", &s.a.sdp());
    s.connects(&s.a, &for_a, &s.c, &for_c);
}

fn video(port: u16) -> String {
    format!("m=video {port} RTP/AVP 96\r\na=rtpmap:96 H264/90000\r\n")
}

fn refused_video(s: &Stage<'_>) {
    let for_b = s.offer("a", &(s.a.sdp() + &video(port(&s.a.second))));
    let for_a = s.answer("a b", &(s.b.sdp() + &video(0)));
    assert_ne!(for_b.line(1).port(), 0);
    assert_eq!(for_a.line(1).port(), 0);
    s.connects(&s.a, &for_a, &s.b, &for_b);
}

fn stream_added_and_removed(s: &Stage<'_>) {
    set_up(s);
    let second_audio = |port: u16| format!("m=audio {port} RTP/AVP 0\r\n");
    let for_b = s.offer("a b", &(s.a.sdp() + &second_audio(port(&s.a.second))));
    let for_a = s.answer("a b", &(s.b.sdp() + &second_audio(port(&s.b.second))));
    s.carries(&s.a.second, for_a.line(1), &s.b.second);
    s.carries(&s.b.second, for_b.line(1), &s.a.second);

    let for_b = s.offer("a b", &(s.a.sdp() + &second_audio(0)));
    let for_a = s.answer("a b", &(s.b.sdp() + &second_audio(0)));
    assert_eq!(for_b.line(1).port(), 0);
    s.connects(&s.a, &for_a, &s.b, &for_b);
}

fn floor_control(s: &Stage<'_>) {
    let floor = |socket| format!("m=application {} udp MCPTT\r\na=fmtp:MCPTT mc_queueing\r\n", port(socket));
    let for_b = s.offer("a", &(s.a.sdp() + &floor(&s.a.second)));
    let for_a = s.answer("a b", &(s.b.sdp() + &floor(&s.b.second)));
    let floor_request = b"\x80\xCC\x00\x02\x00\x00\x00\x07MCPT";
    s.carries_packet(&s.a.second, for_a.line(1), Some(&s.b.second), floor_request);
    s.carries_packet(&s.b.second, for_b.line(1), Some(&s.a.second), floor_request);
    s.connects(&s.a, &for_a, &s.b, &for_b);
}

fn messaging_over_tcp(s: &Stage<'_>) {
    let msrp = "m=message 2855 TCP/MSRP *\r\nc=IN IP4 127.0.0.2\r\na=accept-types:text/plain\r\n";
    let for_b = s.offer("a", &(s.a.sdp() + msrp));
    let for_a = s.answer("a b", &(s.b.sdp() + msrp));
    assert_eq!(for_b.line(1).to_string(), "127.0.0.2:2855");
    assert_eq!(for_a.line(1).to_string(), "127.0.0.2:2855");
    s.connects(&s.a, &for_a, &s.b, &for_b);
}

fn fax_and_back_to_voice(s: &Stage<'_>) {
    let as_fax = |sdp: String| sdp.replace("m=audio", "m=image").replace("RTP/AVP 0", "udptl t38");
    s.offer("a", &as_fax(s.a.sdp()));
    let for_a = s.answer("a b", &as_fax(s.b.sdp()));
    s.carries_packet(&s.a.rtp, for_a.rtp(), Some(&s.b.rtp), b"\x00\x01\x01\x02\x00\x00");
    set_up(s);
}

fn rtcp_on_another_port(s: &Stage<'_>) {
    let for_b = s.offer("a", &format!("{}a=rtcp:{}\r\n", s.a.sdp(), port(&s.a.third)));
    let for_a = s.answer("a b", &format!("{}a=rtcp:{} IN IP4 {}\r\n", s.b.sdp(), port(&s.b.third), phones_ip()));
    s.carries_report(&s.a.third, for_a.rtcp(), &s.b.third);
    s.carries_report(&s.b.third, for_b.rtcp(), &s.a.third);
}

fn rtcp_multiplexed(s: &Stage<'_>) {
    let for_b = s.offer("a", &(s.a.sdp() + "a=rtcp-mux\r\n"));
    let for_a = s.answer("a b", &(s.b.sdp() + "a=rtcp-mux\r\n"));
    assert!(for_b.0.contains("a=rtcp-mux") && for_a.0.contains("a=rtcp-mux"));
    assert_eq!(for_a.rtcp(), for_a.rtp());
    s.carries(&s.a.rtp, for_a.rtp(), &s.b.rtp);
    s.carries_report(&s.a.rtp, for_a.rtp(), &s.b.rtp);
    s.carries_report(&s.b.rtp, for_b.rtp(), &s.a.rtp);
}

fn rtcp_multiplexing_declined(s: &Stage<'_>) {
    let for_b = s.offer("a", &(s.a.sdp() + "a=rtcp-mux\r\n"));
    let for_a = s.answer("a b", &s.b.sdp());
    assert!(!for_a.0.contains("a=rtcp-mux"));
    s.connects(&s.a, &for_a, &s.b, &for_b);
}

/// The callee talks first, so that the relay cannot have learnt the caller's address from a packet.
fn sip_source_address(s: &Stage<'_>) {
    let flags = list(&["SIP-source-address"]);
    let source = list(&["IP4", &phones_ip()]);
    let keys = [("flags", flags.as_str()), ("received-from", source.as_str())];
    let behind_nat = |sdp: String| sdp.replace(&phones_ip(), "127.9.9.9");
    let for_b = s.describe("offer", "a", &behind_nat(s.a.sdp()), &keys);
    let for_a = s.describe("answer", "a b", &behind_nat(s.b.sdp()), &keys);
    s.carries_report(&s.a.rtcp, for_a.rtcp(), &s.b.rtcp);
    s.connects(&s.b, &for_b, &s.a, &for_a);
}

fn json_requests(s: &Stage<'_>) {
    let describe = |mut request: serde_json::Value| {
        request["call-id"] = s.call_id.into();
        let reply: serde_json::Value = serde_json::from_str(&s.controller.send(&request.to_string())).unwrap();
        Told(reply["sdp"].as_str().unwrap().to_owned())
    };
    let for_b =
        describe(serde_json::json!({"command": "offer", "from-tag": "a", "sdp": s.a.sdp(), "replace": ["origin"]}));
    let for_a = describe(serde_json::json!({"command": "answer", "from-tag": "a", "to-tag": "b", "sdp": s.b.sdp()}));
    assert!(
        for_b.0.contains(&format!("o=- 1 1 IN IP4 {}", place::relay_ip()))
            && for_a.0.contains("o=- 1 1 IN IP4 192.0.2.1")
    );
    s.connects(&s.a, &for_a, &s.b, &for_b);
}

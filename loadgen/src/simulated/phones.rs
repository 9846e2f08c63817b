//! SIP phones and servers that are not ours, whose messages are written out here.

use std::net::SocketAddr;

use mcptt_metrics::Counter::*;

use super::stranger::{Event, Sockets, Stranger, address_in, rtp, sdp};
use super::*;

const SIP: u16 = 5060;
const VOICE: u16 = 4000;
const FLOOR: u16 = 4002;
const ANSWERING: &str = "duration=4s ues.count=2 sip.plain=true sip.port=5070 private_calls.rate=0";
const SERVED: &str = "duration=3s ues.count=2 sip.server=127.0.0.2:5060 private_calls.rate=0.1 private_calls.hold=1s \
    private_calls.callee_releases=0 private_calls.talk=5s private_calls.pause=10ms timers.t2=2s sip.implicit_request=0";
const PCMA: &str = "m=audio 4000 RTP/AVP 8";
const MCPTT: &str = "m=audio 4000 RTP/AVP 97|a=rtpmap:97 AMR-WB/16000|m=application 4002 udp MCPTT";

fn header<'a>(message: &'a str, name: &str) -> &'a str {
    message.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(": ")).unwrap()
}

fn with_body(head: String, media: &str) -> String {
    let body = if media.is_empty() { String::new() } else { sdp(media) };
    let kind = if media.is_empty() { "" } else { "Content-Type: application/sdp\r\n" };
    format!("{head}Contact: <sip:bob@127.0.0.2>\r\n{kind}Content-Length: {}\r\n\r\n{body}", body.len())
}

fn request(method: &str, number: u64, call: &str, from: &str, to: &str, media: &str) -> String {
    let head = format!(
        "{method} sip:ue0@mcptt.test SIP/2.0\r\nVia: SIP/2.0/UDP 127.0.0.2;branch=z9hG4bK{call}{method}{number}\r\n\
        From: {from}\r\nTo: {to}\r\nCall-ID: {call}\r\nCSeq: {number} {method}\r\n"
    );
    with_body(head, media)
}

fn ok(request: &str, extra: &str, media: &str) -> String {
    let copied =
        ["Via", "From", "Call-ID", "CSeq"].map(|name| format!("{name}: {}\r\n", header(request, name))).concat();
    let to = header(request, "To");
    let tag = if to.contains("tag=") { "" } else { ";tag=s" };
    with_body(format!("SIP/2.0 200 OK\r\n{copied}To: {to}{tag}\r\n{extra}"), media)
}

/// At each time it sends an INVITE with this offer, and then the ACK with this answer. At 3 s it hangs up.
fn phone(invites: &'static [(u64, &'static str, &'static str)]) -> Stranger {
    const FROM: &str = "<sip:bob@example.org>;tag=b";
    let us: SocketAddr = "127.1.0.1:5070".parse().unwrap();
    let mut to = "<sip:ue0@mcptt.test>".to_owned();
    let mut voice = None;
    Stranger::new([SIP, VOICE, VOICE + 10, FLOOR], move |sockets, event| match event {
        Event::Tick => {
            if let Some((at, offer, _)) = invites.iter().find(|invite| invite.0 == sockets.ms) {
                sockets.send(SIP, us, request("INVITE", *at, "c", FROM, &to, offer));
            } else if sockets.ms == 3000 {
                sockets.send(SIP, us, request("BYE", 3000, "c", FROM, &to, ""));
            } else if let Some(voice) = voice
                && sockets.ms % 20 == 10
                && sockets.ms < 900
            {
                sockets.send(VOICE, voice, rtp(8, (sockets.ms / 20) as u16, 8 * sockets.ms as u32, &[0xD5; 160]));
            }
        }
        Event::Packet { port: SIP, payload, .. } => {
            let text = str::from_utf8(payload).unwrap();
            if text.starts_with("SIP/2.0 200") && header(text, "CSeq").ends_with("INVITE") {
                let number = header(text, "CSeq").split(' ').next().unwrap().parse().unwrap();
                let (_, _, answer) = invites.iter().find(|invite| invite.0 == number).unwrap();
                to = header(text, "To").to_owned();
                voice = Some(address_in(payload, "audio"));
                sockets.send(SIP, us, request("ACK", number, "c", FROM, &to, answer));
            } else if text.starts_with("BYE") {
                sockets.send(SIP, us, ok(text, "", ""));
            }
        }
        Event::Packet { .. } => {}
    })
}

/// The final response to the INVITE that was sent at this time.
fn response(outcome: &Outcome, at: u64) -> String {
    let texts = outcome.sent_to(SIP).into_iter().map(|packet| String::from_utf8(packet.payload.clone()).unwrap());
    let is_final = |text: &String| !text.starts_with("SIP/2.0 1") && header(text, "CSeq") == format!("{at} INVITE");
    texts.into_iter().find(is_final).unwrap()
}

/// The payload types of our voice to this port, in each half second.
fn voice_by_half_second(outcome: &Outcome, port: u16) -> [Option<u8>; 7] {
    let mut types = [None; 7];
    for packet in outcome.sent_to(port) {
        // Requests are sent at the edges, and take a moment.
        if packet.sent % (500 * MS) > 50 * MS {
            types[(packet.sent / (500 * MS)) as usize] = Some(packet.payload[1] & 0x7F);
        }
    }
    types
}

#[test]
fn a_phone_that_calls_gets_voice_and_can_hold_resume_move_and_change_the_codec() {
    let invites = &[
        (10, PCMA, ""),
        (1000, "m=audio 4000 RTP/AVP 8|a=sendonly", ""),
        (1500, "m=audio 4000 RTP/SAVP 8", ""),
        (2000, "m=audio 4010 RTP/AVP 0", ""),
        (2500, "m=audio 4010 RTP/AVP 0|c=IN IP4 0.0.0.0|a=recvonly", ""),
    ];
    for addressing in ["address-per-ue", "shared"] {
        let outcome = Scenario::new(ANSWERING).set(&format!("ues.addressing={addressing}")).with(phone(invites)).run();
        assert_eq!(voice_by_half_second(&outcome, VOICE), [Some(8), Some(8), None, None, None, None, None]);
        assert_eq!(voice_by_half_second(&outcome, VOICE + 10), [None, None, None, None, Some(0), None, None]);
        assert!(
            response(&outcome, 1000).ends_with("a=recvonly\r\n")
                && response(&outcome, 2500).ends_with("a=inactive\r\n")
        );
        assert!(response(&outcome, 1500).starts_with("SIP/2.0 488"));
        assert!(outcome.sent_to(VOICE + 10)[0].payload[1] & 0x80 != 0, "the voice resumes with a marker");
        let counters =
            [IncomingCallsEstablished, CallsHeld, SdpRefused, RtpFromOutside, RtpLost, RtpChanged, CallsEndedByOthers];
        assert_eq!(counters.map(|counter| outcome.get(counter)), [1, 2, 1, 44, 0, 0, 0]);
        assert!(outcome.at_rest);
    }
}

#[test]
fn an_invite_without_an_offer_gets_ours_and_its_ack_brings_the_answer() {
    let invites =
        &[(10, "", PCMA), (1000, "", "m=audio 4000 RTP/AVP 8|a=inactive"), (2000, "", "m=audio 4010 RTP/AVP 8")];
    let outcome = Scenario::new(ANSWERING).set("voice.codecs=AMR-WB,PCMA").with(phone(invites)).run();
    assert!(response(&outcome, 10).contains("RTP/AVP 97 8 101 100\r\n"), "{}", response(&outcome, 10));
    assert!(response(&outcome, 2000).contains("RTP/AVP 8\r\n") && !response(&outcome, 2000).contains("a=inactive"));
    assert_eq!(voice_by_half_second(&outcome, VOICE), [Some(8), Some(8), None, None, None, None, None]);
    assert_eq!(voice_by_half_second(&outcome, VOICE + 10), [None, None, None, None, Some(8), Some(8), None]);

    let not_offered = Scenario::new(ANSWERING).with(phone(&[(10, "", PCMA)])).run();
    assert!(not_offered.sent_to(SIP).iter().any(|packet| packet.payload.starts_with(b"BYE") && packet.sent < SECOND));
    assert_eq!([SdpRefused, RtpSent, IncomingCallsEstablished].map(|counter| not_offered.get(counter)), [1, 0, 0]);
}

#[test]
fn a_call_that_gets_no_voice_from_us_is_told_so() {
    let outcome = Scenario::new(ANSWERING).set("private_calls.media=false").with(phone(&[(10, PCMA, "")])).run();
    assert!(response(&outcome, 10).ends_with("a=inactive\r\n"));
    assert_eq!([SipCallsAnswered, RtpSent].map(|counter| outcome.get(counter)), [1, 0]);
}

/// It answers every call at one and the same port, and sends each voice packet back under an SSRC of its own.
pub(super) fn desk_on_one_port() -> Stranger {
    Stranger::new([SIP, VOICE], |sockets, event| match event {
        Event::Packet { port: SIP, payload, source } if !payload.starts_with(b"ACK") => {
            let media = "m=audio 4000 RTP/AVP 97|a=rtpmap:97 AMR-WB/16000";
            sockets.send(SIP, source, ok(str::from_utf8(payload).unwrap(), "", media));
        }
        Event::Packet { port: VOICE, payload, source } => sockets.send(VOICE, source, rtp(97, 1, 0, &payload[12..])),
        _ => {}
    })
}

/// What a server does after it has answered our caller.
#[derive(Clone, Copy, PartialEq)]
enum Then {
    Nothing,
    InvitesCallee,
    HangsUp,
}

/// It answers each INVITE at once, and grants each floor request with the SSRC 0x55667788.
fn server(answer_state: &'static str, then: Then) -> Stranger {
    let mut callee = None;
    let mut invite: Option<(String, SocketAddr, u64)> = None;
    let mut floor_addresses = Vec::new();
    let mut on_sip = move |sockets: &mut Sockets<'_>, message: Option<(&str, SocketAddr)>| match message {
        Some((text, source)) if text.starts_with("INVITE") => {
            sockets.send(SIP, source, ok(text, answer_state, MCPTT));
            invite = Some((text.to_owned(), source, sockets.ms));
        }
        Some((text, source)) if text.starts_with("SIP/2.0 200") && header(text, "CSeq").ends_with("INVITE") => {
            sockets.send(SIP, source, request("ACK", 1, "leg", header(text, "From"), header(text, "To"), ""));
        }
        Some((text, source)) if !text.starts_with("ACK") && !text.starts_with("SIP/") => {
            if header(text, "From").contains("ue1") {
                callee = Some(source);
            }
            sockets.send(SIP, source, ok(text, "Expires: 600\r\n", ""));
        }
        Some(_) => {}
        None => {
            let Some((text, caller, _)) = invite.take_if(|(_, _, at)| sockets.ms >= *at + 300) else { return };
            if then == Then::InvitesCallee {
                let invite = request("INVITE", 1, "leg", "<sip:ue0@mcptt.test>;tag=s", "<sip:ue1@mcptt.test>", MCPTT);
                let manual = if text.contains("Answer-Mode: Manual") { "Answer-Mode: Manual\r\n" } else { "" };
                sockets.send(SIP, callee.unwrap(), invite.replace("Contact:", &format!("{manual}Contact:")));
            } else if then == Then::HangsUp {
                let from = format!("{};tag=s", header(&text, "To"));
                sockets.send(
                    SIP,
                    caller,
                    request("BYE", 1, header(&text, "Call-ID"), &from, header(&text, "From"), ""),
                );
            }
        }
    };
    Stranger::new([SIP, VOICE, FLOOR], move |sockets, event| match event {
        Event::Tick => on_sip(sockets, None),
        Event::Packet { port: SIP, payload, source } => {
            on_sip(sockets, Some((str::from_utf8(payload).unwrap(), source)))
        }
        Event::Packet { port: FLOOR, payload: [0x80, ..], source } if !floor_addresses.contains(&source) => {
            floor_addresses.push(source);
            sockets.send(
                FLOOR,
                source,
                b"\x81\xCC\0\x05\x0A\x0B\x0C\x0DMCPT\x01\x02\0\x1E\x0E\x06\x55\x66\x77\x88\0\0",
            );
        }
        Event::Packet { .. } => {}
    })
}

const UNCONFIRMED: &str = "P-Answer-State: Unconfirmed\r\n";
const OUTSIDE_CALLEE: &str = "sip.callee=sip:desk@mcptt.test";

#[test]
fn a_talker_uses_the_ssrc_that_its_grant_names() {
    for addressing in ["address-per-ue", "shared"] {
        let scenario = Scenario::new(SERVED).set(OUTSIDE_CALLEE).set(&format!("ues.addressing={addressing}"));
        let outcome = scenario.with(server("", Then::Nothing)).run();
        let voice = outcome.sent_to(VOICE);
        assert!(voice.len() > 40 && voice.iter().all(|packet| packet.payload[8..12] == [0x55, 0x66, 0x77, 0x88]));
        assert_eq!([CallsEstablished, CallsUnconfirmed, FloorGranted].map(|counter| outcome.get(counter)), [1, 0, 1]);
    }
}

#[test]
fn a_call_that_a_server_answers_first_is_established_only_if_its_callee_accepts() {
    let rejected = "private_calls.manual=1 private_calls.reject=1 private_calls.answer=100ms";
    for (keys, then, expected) in [
        ("", Then::InvitesCallee, CallsEstablished),
        ("private_calls.manual=1 private_calls.answer=100ms", Then::InvitesCallee, CallsEstablished),
        (rejected, Then::InvitesCallee, CallsFailedRejected),
        ("voice.accept=PCMA", Then::InvitesCallee, CallsFailedMedia),
        ("", Then::Nothing, CallsFailedUnreachable),
        ("", Then::HangsUp, CallsFailedUnreachable),
        (OUTSIDE_CALLEE, Then::Nothing, CallsEstablished),
        (OUTSIDE_CALLEE, Then::HangsUp, CallsFailedRejected),
    ] {
        let outcome = Scenario::new(SERVED).set(keys).with(server(UNCONFIRMED, then)).run();
        assert_eq!(
            [CallsUnconfirmed, expected].map(|counter| outcome.get(counter)),
            [1, 1],
            "{keys}: {}",
            outcome.summary
        );
        let is_timed = expected == CallsEstablished && !keys.contains("manual");
        assert_eq!(outcome.samples(Hist::CallSetup), u64::from(is_timed), "{keys}");
        assert!(!is_timed || outcome.micros(Hist::CallSetup)[1] < 10_000, "it runs to the caller's 200");
    }
}

#[test]
fn an_outside_caller_with_floor_control_gets_it() {
    let offer = "m=audio 4000 RTP/AVP 8|m=application 4002 udp MCPTT|a=fmtp:MCPTT mc_queueing";
    let invites = Box::leak(Box::new([(10, offer, "")]));
    let outcome = Scenario::new(ANSWERING).with(phone(invites)).run();
    assert!(response(&outcome, 10).ends_with("udp MCPTT\r\na=fmtp:MCPTT mc_queueing\r\n"));
    assert_eq!(outcome.sent_to(FLOOR)[0].payload[..2], [0x80, 204], "our user asks for the floor");
    assert_eq!([RtpSent, RtpFromOutside].map(|counter| outcome.get(counter)), [0, 44]);
}

#[test]
fn a_re_invite_can_take_floor_control_away_and_bring_it_back() {
    const WITH: &str = "m=audio 4000 RTP/AVP 8|m=application 4002 udp MCPTT";
    let invites = &[(10, WITH, ""), (1000, "m=audio 4000 RTP/AVP 8|m=application 0 udp MCPTT", ""), (2000, WITH, "")];
    let outcome = Scenario::new(ANSWERING).with(phone(invites)).run();
    assert_eq!(voice_by_half_second(&outcome, VOICE), [None, None, Some(8), Some(8), None, None, None]);
}

#[test]
fn our_timestamps_do_not_jump_when_the_clock_rate_changes() {
    let invites = &[(10, PCMA, ""), (1000, "m=audio 4000 RTP/AVP 97|a=rtpmap:97 AMR-WB/16000", ""), (2000, PCMA, "")];
    let outcome = Scenario::new(ANSWERING).with(phone(invites)).run();
    let timestamp = |packet: &Packet| mcptt_codec::rtp::Packet::parse(&packet.payload).unwrap().timestamp;
    let voice = outcome.sent_to(VOICE);
    let steps: Vec<u32> = voice.windows(2).map(|pair| timestamp(pair[1]).wrapping_sub(timestamp(pair[0]))).collect();
    assert!(steps.contains(&320) && steps.iter().all(|step| (160..=320).contains(step)), "{steps:?}");
}

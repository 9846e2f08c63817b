//! Descriptions that the relay must not simply point at itself.

use mcptt_codec::sdp::Ports;

use crate::*;

fn rewritten(lines: &str) -> String {
    let text = format!("v=0\n{lines}");
    let ports = (30000..).step_by(2).map(|media| Ports { media, rtcp: None });
    let mut out = Vec::new();
    Sdp::parse(text.as_bytes()).unwrap().rewrite([127, 0, 0, 1].into(), false, ports, &mut out);
    String::from_utf8(out).unwrap().replace("\r\n", "\n").split_off("v=0\n".len())
}

#[test]
fn the_unspecified_address_stays_wherever_it_is() {
    assert_eq!(
        rewritten("c=IN IP6 ::\nm=audio 1 RTP/AVP 0\nm=audio 2 RTP/AVP 0\nc=IN IP4 192.0.2.1"),
        "c=IN IP6 ::\nm=audio 30000 RTP/AVP 0\nm=audio 30002 RTP/AVP 0\nc=IN IP4 127.0.0.1\n"
    );
    assert_eq!(
        rewritten("c=IN IP4 192.0.2.1\nm=audio 1 RTP/AVP 0\nc=IN IP4 0.0.0.0"),
        "c=IN IP4 127.0.0.1\nm=audio 30000 RTP/AVP 0\nc=IN IP4 0.0.0.0\n"
    );
}

#[test]
fn a_stream_on_another_transport_keeps_its_address() {
    for protocol in ["TCP", "TCP/MSRP", "TCP/TLS/BFCP", "tcp/RTP/AVP", "RTP/AVP/TCP", "SCTP", "DCCP/RTP/AVP"] {
        assert_eq!(
            rewritten(&format!("c=IN IP4 192.0.2.1\nm=x 9 {protocol} *\ni=title\na=setup:active\nm=audio 1 RTP/AVP 0")),
            format!(
                "c=IN IP4 127.0.0.1\nm=x 9 {protocol} *\ni=title\nc=IN IP4 192.0.2.1\na=setup:active\n\
                m=audio 30002 RTP/AVP 0\n"
            )
        );
    }
    for protocol in ["udp", "udptl", "UDP/TLS/RTP/SAVPF", "UDP/DTLS/SCTP", "DTLS/SCTP"] {
        assert!(rewritten(&format!("c=IN IP4 192.0.2.1\nm=x 9 {protocol} *")).contains("m=x 30000 "), "{protocol}");
    }
}

#[test]
fn no_alternative_address_is_passed_on() {
    let attributes = "a=altc:1 IP4 192.0.2.1 1\na=remote-candidates:1 192.0.2.2 1\na=end-of-candidates\na=ptime:20";
    assert_eq!(
        rewritten(&format!("c=IN IP4 192.0.2.1\na=ice-lite\nm=audio 1 RTP/AVP 0\n{attributes}")),
        "c=IN IP4 127.0.0.1\nm=audio 30000 RTP/AVP 0\na=ptime:20\n"
    );
}

#[test]
fn a_member_without_an_address_still_learns_the_relays() {
    let (_relay, controller) = start(|_| {});
    let sdp = "v=0\r\nc=IN IP4 0.0.0.0\r\nm=audio 9 RTP/AVP 0\r\n";
    let reply = controller.ask(&[("command", "join"), ("call-id", "g"), ("from-tag", "a"), ("sdp", sdp)]);
    assert!(reply.contains("c=IN IP4 127.0.0.1"), "{reply}");
}

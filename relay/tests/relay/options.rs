//! Every key and flag is honoured, harmless, or named in the reply's warning.

use crate::conversations::stage::Keys;
use crate::*;

const SDP: &str = "v=0\r\no=- 1 1 IN IP4 192.0.2.1\r\nc=IN IP4 127.0.0.2\r\nm=audio 4000 RTP/AVP 0\r\n";

fn offer(controller: &Controller, sdp: &str, keys: Keys<'_>) -> String {
    controller.ask(&[&[("command", "offer"), ("call-id", "x"), ("from-tag", "a"), ("sdp", sdp)], keys].concat())
}

#[track_caller]
fn warning(reply: &str) -> String {
    assert_eq!(field(reply, "result").unwrap(), "ok", "{reply}");
    field(reply, "warning").unwrap_or_default()
}

#[test]
fn what_is_not_honoured_is_named() {
    let (_relay, controller) = start(|_| {});
    let flags = list(&["codec-transcode-PCMA", "trust address", "asymmetric", "new\nline"]);
    let replace = list(&["origin", "SDP-version"]);
    for (key, value, named) in [
        ("ICE", "force", "ICE=force"),
        ("transport protocol", "RTP/SAVP", "transport protocol=RTP/SAVP"),
        ("address-family", "IP6", "address-family=IP6"),
        ("flags", &flags, "codec-transcode-PCMA, asymmetric, new?line"),
        ("flags", "record call", "record call"),
        ("flags", "!li1ee", "flags"),
        ("replace", &replace, "replace=SDP-version"),
        ("codec", "!d5:stripl3:allee", "codec"),
        ("ptime", "!i30e", "ptime"),
        ("rtcp-mux", "!l5:offere", "rtcp-mux=offer"),
        ("from-tag", "other", "from-tag=other"),
        ("TOS", "high", "TOS"),
        ("TOS", "!i999e", "TOS"),
        ("flags", "symmetric", "symmetric"),
        ("members", "!i2e", "members"),
        ("delete-delay", "!i5e", "delete-delay"),
        ("of the future", "1", "of the future=1"),
    ] {
        assert_eq!(warning(&offer(&controller, SDP, &[(key, value)])), format!("Not honoured: {named}"));
    }
    assert_eq!(warning(&offer(&controller, SDP, &[("TOS", "!i185e")])), "The ECN bits of TOS are not set");
    let reply = controller.ask(&[("command", "delete"), ("call-id", "y"), ("flags", "!l5:othere")]);
    assert_eq!(warning(&reply), "Call-ID not found or tags didn't match; Not honoured: other");
}

#[test]
fn a_warning_is_bounded() {
    let (_relay, controller) = start(|_| {});
    let flag = "f".repeat(100);
    let text = warning(&offer(&controller, SDP, &[("flags", &list(&[flag.as_str(); 500]))]));
    assert!(text.ends_with(" and 468 more") && text.len() < 2200, "{text}");
}

#[test]
fn an_option_is_harmless_only_where_it_holds_already() {
    let (_relay, controller) = start(|_| {});
    for (key, value, other_sdp) in [
        ("transport-protocol", "RTP/AVP", SDP.replace("RTP/AVP", "RTP/AVPF")),
        ("SDES", "off", format!("{SDP}a=crypto:1 AES_CM_128_HMAC_SHA1_80 inline:x\r\n")),
        ("DTLS", "off", format!("{SDP}a=setup:actpass\r\n")),
        ("rtcp-mux", "demux", format!("{SDP}a=rtcp-mux\r\n")),
        ("replace", "zero address", SDP.replace("127.0.0.2", "0.0.0.0")),
    ] {
        assert_eq!(warning(&offer(&controller, SDP, &[(key, value)])), "");
        assert_eq!(warning(&offer(&controller, &other_sdp, &[(key, value)])), format!("Not honoured: {key}={value}"));
    }
}

#[test]
fn what_becomes_of_odd_descriptions_is_said() {
    let (_relay, controller) = start(|_| {});
    let with_ice = format!("{SDP}a=candidate:1 1 UDP 1 127.0.0.2 4000 typ host\r\n");
    assert_eq!(warning(&offer(&controller, &with_ice, &[("ICE", "remove")])), "");
    for (sdp, words) in [
        (with_ice, "ICE attributes"),
        (SDP.replace("4000", "4000/2"), "first port"),
        (format!("{SDP}m=message 9 TCP/MSRP *\r\n"), "not over UDP"),
        (format!("{SDP}a=rtcp:none\r\n"), "a=rtcp"),
    ] {
        assert!(warning(&offer(&controller, &sdp, &[])).contains(words), "{sdp}");
    }
}

#[test]
fn the_usual_requests_of_the_generator_and_of_kamailio_get_no_warning() {
    let (_relay, controller) = start(|_| {});
    let sources = list(&["127.0.0.3:4000"]);
    let supports = list(&["load limit"]);
    let replace = list(&["origin", "session-connection"]);
    let flags = list(&["SIP-source-address"]);
    let received_from = list(&["IP4", "127.0.0.2"]);
    let kamailio: Keys<'_> = &[
        ("supports", &supports),
        ("replace", &replace),
        ("flags", &flags),
        ("received-from", &received_from),
        ("sip-message-type", "sip_request"),
        ("via-branch", "z9hG4bK1"),
    ];
    let requests: [(&str, Keys<'_>, Keys<'_>); 8] = [
        ("offer", &[("sdp", SDP)], &[("TOS", "!i184e"), ("answer-sources", &sources)]),
        ("answer", &[("sdp", &SDP.replace(".0.2\r\nm", ".0.3\r\nm"))], &[("to-tag", "b")]),
        ("delete", &[], &[("delete-delay", "!i0e")]),
        ("join", &[("sdp", SDP)], &[("members", "!i3e"), ("TOS", "!i184e")]),
        ("delete", &[], &[]),
        ("offer", &[("sdp", SDP)], kamailio),
        ("answer", &[("sdp", SDP), ("to-tag", "b")], kamailio),
        ("delete", &[("ICE", "force"), ("transport-protocol", "RTP/SAVP")], kamailio),
    ];
    for (command, keys, more) in requests {
        let request = [&[("command", command), ("call-id", "x"), ("from-tag", "a")], keys, more].concat();
        assert_eq!(warning(&controller.ask(&request)), "", "{request:?}");
    }
}

#[test]
fn flags_are_honoured_in_every_spelling() {
    let (_relay, controller) = start(|_| {});
    for key in [("replace", "!l6:origine"), ("flags", "!l14:replace-origine"), ("flags", "replace_origin")] {
        assert!(offer(&controller, SDP, &[key]).contains("o=- 1 1 IN IP4 127.0.0.1"));
    }
    assert!(offer(&controller, SDP, &[]).contains("a=rtcp:"));
    assert!(!offer(&controller, SDP, &[("flags", &list(&["no rtcp attribute"]))]).contains("a=rtcp:"));
}

#[test]
fn the_sip_source_address_is_needed_and_is_checked_like_any_other() {
    let (_relay, controller) = start(|_| {});
    let flag = ("flags", "SIP source address");
    assert_eq!(offer(&controller, SDP, &[flag]), error("SIP-source-address needs an address in received-from"));
    let reply = offer(&controller, SDP, &[flag, ("received from", &list(&["IP6", "::1"]))]);
    assert_eq!(reply, error("The address family is not that of the interface"));
}

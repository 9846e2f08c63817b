use crate::*;

/// Requests whose whole reply is fixed, with the reply that rtpengine 10.5 gives.
fn fixed_replies() -> Vec<(String, String)> {
    let sdp = sdp(["127.0.0.2:4000", "127.0.0.2:4001", "127.0.0.2:4002"].map(|address| address.parse().unwrap()));
    let (call, from, to, sdp) = (("call-id", "x"), ("from-tag", "a"), ("to-tag", "b"), ("sdp", sdp.as_str()));
    let not_found = "Call-ID not found or tags didn't match";
    vec![
        (bencode(&[("command", "ping")]), "d6:result4:ponge".to_owned()),
        (bencode(&[("command", "foo")]), error("Unrecognized command")),
        (bencode(&[("a", "b")]), error("Dictionary contains no key \"command\"")),
        ("garbage".to_owned(), error("Invalid NG data format")),
        ("le".to_owned(), error("Invalid NG data format")),
        (String::new(), error("Invalid data (no payload)")),
        (bencode(&[("command", "offer"), call]), error("No SDP body in message")),
        (bencode(&[("command", "offer"), sdp]), error("No call-id in message")),
        (bencode(&[("command", "offer"), call, sdp]), error("No from-tag in message")),
        (bencode(&[("command", "offer"), call, from, ("sdp", "junk")]), error("Failed to parse SDP")),
        (bencode(&[("command", "answer"), call, from, sdp]), error("No to-tag in message")),
        (bencode(&[("command", "answer"), call, from, to, sdp]), error("Unknown call-id")),
        (bencode(&[("command", "list")]), "d5:callsle6:result2:oke".to_owned()),
        (bencode(&[("command", "list"), ("limit", "!i-1e")]), error("invalid limit, must be >= 0")),
        (bencode(&[("command", "query")]), error("No call-id in message")),
        (bencode(&[("command", "query"), call]), error("Unknown call-id")),
        (bencode(&[("command", "delete")]), error("No call-id in message")),
        (bencode(&[("command", "delete"), call]), bencode(&[("warning", not_found), ("result", "ok")])),
        (bencode(&[("command", "delete"), call, ("flags", "!l5:fatale")]), error(not_found)),
    ]
}

fn check_fixed_replies(controller: &Controller) {
    for (request, reply) in fixed_replies() {
        assert_eq!(controller.send(&request), reply, "{request}");
    }
}

#[test]
fn replies_are_those_of_rtpengine() {
    let (relay, controller) = start(|_| {});
    controller.socket.send(b"nocookie").unwrap();
    check_fixed_replies(&controller);
    let counters = relay.stop().unwrap();
    assert_eq!((counters.control_dropped, counters.control_errors, counters.sessions_created), (1, 16, 0));
}

#[test]
#[ignore = "needs rtpengine"]
fn rtpengine_gives_the_replies_that_we_take_for_its_own() {
    let (_peer, controller) = peers::rtpengine();
    check_fixed_replies(&controller);
}

#[test]
fn a_repeated_cookie_gets_the_same_reply_and_is_not_carried_out_again() {
    let (relay, controller) = start(|_| {});
    let offer = format!(
        "same {}",
        bencode(&[("command", "offer"), ("call-id", "x"), ("from-tag", "a"), ("sdp", &Ue::new().sdp())])
    );
    let first = controller.exchange(&offer);
    assert!(controller.ask(&[("command", "delete"), ("call-id", "x")]).contains("6:totals"));
    assert_eq!(controller.exchange(&offer), first);
    let counters = relay.stop().unwrap();
    assert_eq!((counters.control_repeats, counters.sessions_created, counters.sessions_live), (1, 1, 0));
}

#[test]
fn query_counts_each_leg_and_delete_needs_the_right_tag() {
    let (_relay, controller) = start(|_| {});
    let (caller, callee) = (Ue::new(), Ue::new());
    let [to_relay, from_relay] = controller.connect("x", &caller, &callee, &[]);
    caller.say(to_relay, "12345");
    callee.hears(from_relay, "12345");
    assert!(controller.ask(&[("command", "delete"), ("call-id", "x"), ("from-tag", "z")]).contains("7:warning"));
    let reply = controller.ask(&[("command", "query"), ("call-id", "x")]);
    assert!(reply.contains("6:totalsd3:RTPd7:packetsi2e5:bytesi10e6:errorsi0ee4:RTCPd7:packetsi1e"), "{reply}");
    let tags = Dict::parse(reply.as_bytes()).unwrap().dict("tags").unwrap();
    assert_eq!(tags.entries().map(|(tag, _)| tag).collect::<Vec<_>>(), [b"a", b"b"]);
    assert!(controller.ask(&[("command", "delete"), ("call-id", "x"), ("from-tag", "b")]).contains("6:totals"));
    assert_eq!(controller.ask(&[("command", "query"), ("call-id", "x")]), error("Unknown call-id"));
}

#[test]
fn limits_refuse_the_request_and_leave_nothing_behind() {
    let (relay, controller) = start(|config| (config.cores, config.max_legs) = (vec![None], 8));
    controller.connect("x", &Ue::new(), &Ue::new(), &[]);
    assert_eq!(controller.describe("offer", "y", "a", &Ue::new(), &[]), error("Parallel session limit reached"));
    assert!(controller.describe("offer", &"y".repeat(513), "a", &Ue::new(), &[]).contains("512 octets"));
    let counters = relay.stop().unwrap();
    assert_eq!((counters.sessions_live, counters.own_ports_live), (1, 2));

    let (relay, controller) = start(|config| {
        (config.interface, config.port_range, config.cores) = ([127, 0, 7, 1].into(), 2000..=2003, vec![None]);
    });
    assert_eq!(controller.describe("offer", "x", "a", &Ue::new(), &[]), error("Ran out of ports"));
    let counters = relay.stop().unwrap();
    assert_eq!((counters.sessions_live, counters.own_ports_live), (0, 0));
}

#[test]
fn the_relay_cannot_be_aimed_at_itself() {
    let (relay, controller) = start(|_| {});
    let [shared, own] = controller.connect("x", &Ue::new(), &Ue::new(), &[]);
    for target in [shared[0], own[1], own[2], relay.control_address()] {
        let request = [("command", "offer"), ("call-id", "y"), ("from-tag", "a"), ("sdp", &sdp([target; 3]))];
        assert_eq!(controller.ask(&request), error("The address is the relay's own"));
    }
}

#[test]
fn list_gathers_the_calls_of_all_workers_up_to_its_limit() {
    let (_relay, controller) = start(|config| config.cores = vec![None; 3]);
    let member = Ue::new();
    let mut call_ids: Vec<String> = (0..130).map(|number| format!("{number:0500}")).collect();
    let listed = |limit: &[(&str, &str)]| {
        let reply = controller.ask(&[&[("command", "list")], limit].concat());
        let calls = Dict::parse(reply.as_bytes()).unwrap().list("calls");
        let mut calls: Vec<String> = calls.strings().map(|id| String::from_utf8(id.to_vec()).unwrap()).collect();
        calls.sort();
        (calls, field(&reply, "warning"))
    };
    let rest = call_ids.split_off(40);
    for call_id in &call_ids {
        controller.describe("join", call_id, "a", &member, &[]);
    }
    assert_eq!(listed(&[("limit", "!i100e")]), (call_ids, None));
    assert_eq!(listed(&[]).0.len(), 32);
    assert_eq!(listed(&[("limit", "3")]).0.len(), 3);

    for call_id in &rest {
        controller.describe("join", call_id, "a", &member, &[]);
    }
    let (calls, warning) = listed(&[("limit", "!i1000e")]);
    assert_eq!(calls.len(), 119);
    assert_eq!(warning.unwrap(), "The list is cut short to fit a datagram");
}

#[test]
fn calls_without_streams_count_against_the_limit() {
    let (_relay, controller) = start(|config| config.max_legs = 2);
    let offer = |call| controller.ask(&[("command", "offer"), ("call-id", call), ("from-tag", "a"), ("sdp", "v=0")]);
    for call in ["x", "y"] {
        assert_eq!(field(&offer(call), "result").unwrap(), "ok");
    }
    assert_eq!(offer("z"), error("Parallel session limit reached"));
    controller.ask(&[("command", "delete"), ("call-id", "x")]);
    assert_eq!(field(&offer("z"), "result").unwrap(), "ok");
}

#[test]
fn an_odd_port_that_the_relay_has_not_bound_may_be_a_ues() {
    let (_relay, controller) = start(|config| config.interface = [127, 0, 7, 20].into());
    let [_, own] = controller.connect("x", &Ue::new(), &Ue::new(), &[]);
    let above_floor_control = SocketAddr::new(own[2].ip(), own[2].port() + 1);
    let caller = Ue([socket(above_floor_control), socket("127.0.7.20:20001"), socket("127.0.7.20:20002")]);
    let callee = Ue::new();
    let [for_caller, for_callee] = controller.connect("y", &caller, &callee, &[]);
    callee.say(for_callee, "to an odd port");
    caller.hears(for_caller, "to an odd port");
}

#[test]
fn a_ue_on_the_port_below_the_relays_gets_its_voice_and_the_relay_does_not_get_its_rtcp() {
    let (relay, controller) = start(|config| {
        config.interface = [127, 0, 7, 21].into();
        config.port_range = 20000..=20100;
        config.cores = vec![None];
    });
    let caller = socket("127.0.7.21:19999");
    let callee = Ue::new();
    let sdp = "v=0\r\nc=IN IP4 127.0.7.21\r\nm=audio 19999 RTP/AVP 97\r\nm=application 19998 udp MCPTT\r\n";
    let for_callee =
        targets(&controller.ask(&[("command", "offer"), ("call-id", "x"), ("from-tag", "a"), ("sdp", sdp)]));
    controller.describe("answer", "x", "a", &callee, &[("to-tag", "b")]);
    callee.0[1].send_to(b"report", for_callee[1]).unwrap();
    callee.0[0].send_to(b"voice", for_callee[0]).unwrap();
    assert_eq!(receive(&caller).0, "voice");
    controller.catch_up();
    let counters = relay.stop().unwrap();
    assert_eq!([counters.packets_received, counters.dropped_to_self], [2, 1]);
}

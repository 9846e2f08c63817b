//! An off-network UE that knows only the standard, and whose messages are written out here.

use mcptt_metrics::Counter::*;

use super::stranger::{Event, Sockets, Stranger, address_in, rtp, sdp};
use super::*;

const US: &str = "duration=3s ues.count=4 ues.addressing=shared ues.first_address=127.0.0.1 ues.port=8809 \
    private_calls.hold=2s private_calls.floor_control=false";
const ANSWERING: &str = "private_calls.rate=0 private_calls.answer_others=true";
const CALLING: &str = "private_calls.rate=0.1 private_calls.callees=sip:bob@example.org=127.0.0.2";
const MONP: u16 = 8809;
const SENDING_PORT: u16 = 40_000;
const VOICE: u16 = 4000;
const REPORTS: u16 = 4001;
const ACCEPT: u8 = 10;
const REJECT: u8 = 11;

fn element(text: &str) -> Vec<u8> {
    [&(text.len() as u16).to_be_bytes(), text.as_bytes()].concat()
}

/// Bob calls from a port of his own choosing, and listens only on 8809. `talk` has our voice address and the time.
fn bob_calls(
    callee: &'static str,
    media: &str,
    mut talk: impl FnMut(&mut Sockets<'_>, std::net::SocketAddr) + Send + 'static,
) -> Stranger {
    let offer = sdp(media);
    let users = [element("sip:bob@example.org"), element(callee)].concat();
    let us = "127.0.0.1:8809".parse().unwrap();
    let mut voice = None;
    Stranger::new([MONP, SENDING_PORT, VOICE, REPORTS, 4002], move |sockets, event| match event {
        Event::Tick if sockets.ms == 100 => {
            sockets.send(SENDING_PORT, us, [&[8, 0, 1, 0, 5], &users[..], &element(&offer)].concat());
        }
        Event::Tick => {
            if let Some(voice) = voice {
                talk(sockets, voice);
            }
        }
        Event::Packet { port: MONP, payload: payload @ [ACCEPT, ..], .. } => {
            voice = Some(address_in(payload, "audio"));
            sockets.send(SENDING_PORT, us, [&[14, 0, 1], &users[..]].concat());
        }
        Event::Packet { port: MONP, payload: [12, ..], .. } => {
            sockets.send(SENDING_PORT, us, [&[13, 0, 1], &users[..]].concat())
        }
        Event::Packet { .. } => {}
    })
}

fn answering(keys: &str, media: &str) -> Outcome {
    Scenario::new(US).set(ANSWERING).set(keys).with(bob_calls("sip:ue0@mcptt.test", media, |_, _| {})).run()
}

/// The lines of our ACCEPT from `m=` on, separated by `|` and without their ports.
fn answer(outcome: &Outcome) -> String {
    let accept = outcome.sent_to(MONP).into_iter().find(|packet| packet.payload[0] == ACCEPT).unwrap();
    let text = String::from_utf8_lossy(&accept.payload).into_owned();
    let port = address_in(&accept.payload, "audio").port();
    text[text.find("m=").unwrap()..].trim_end().replace("\r\n", "|").replace(&format!(" {port} "), " ")
}

#[test]
fn we_send_what_we_have_answered() {
    // The offer, our answer, and then the payload type, the start and length of the payload, and the packet time.
    type Sent = (u8, &'static [u8], usize, u64);
    let cases: [(&str, &str, Sent); 6] = [
        (
            "m=audio 4000 RTP/AVP 104|a=rtpmap:104 AMR-WB/16000|a=fmtp:104 octet-align=1; mode-set=0,1",
            "m=audio RTP/AVP 104|i=speech|a=rtpmap:104 AMR-WB/16000|a=fmtp:104 octet-align=1; mode-set=0,1",
            (104, &[0xF0, 0x0C], 25, 20),
        ),
        (
            "m=audio 4000 RTP/AVP 99|a=rtpmap:99 amr-wb/16000/1|a=fmtp:99 mode-set=7,8|a=ptime:80|a=maxptime:60",
            "m=audio RTP/AVP 99|i=speech|a=rtpmap:99 AMR-WB/16000|a=fmtp:99 mode-set=7,8",
            (99, &[0xFB, 0xEF, 0x3C], 176, 60),
        ),
        (
            "m=audio 4000 RTP/AVP 18 8 0 101|a=rtpmap:101 telephone-event/8000|a=ptime:30",
            "m=audio RTP/AVP 8 101|i=speech|a=rtpmap:8 PCMA/8000|a=rtpmap:101 telephone-event/8000",
            (8, &[], 240, 30),
        ),
        (
            "m=audio 4000 RTP/AVP 97 98|a=rtpmap:97 AMR-WB/16000|a=fmtp:97 crc=1|a=rtpmap:98 AMR/8000|a=fmtp:98 octet-align=1",
            "m=audio RTP/AVP 98|i=speech|a=rtpmap:98 AMR/8000|a=fmtp:98 octet-align=1",
            (98, &[0xF0, 0x3C], 33, 20),
        ),
        (
            "m=audio 4002 RTP/SAVP 0|m=video 4004 RTP/AVP 31|m=audio 4000 RTP/AVP 0|a=recvonly",
            "m=audio 0 RTP/SAVP 0|m=video 0 RTP/AVP 31|m=audio RTP/AVP 0|i=speech|a=rtpmap:0 PCMU/8000|a=sendonly",
            (0, &[], 160, 20),
        ),
        (
            "m=audio 4000 RTP/AVP 0|m=application 4002 udp MCPTT|a=fmtp:MCPTT mc_queueing",
            "m=audio RTP/AVP 0|i=speech|a=rtpmap:0 PCMU/8000|m=application 0 udp MCPTT",
            (0, &[], 160, 20),
        ),
    ];
    for (offer, expected, (payload_type, start, length, millis)) in cases {
        let outcome = if offer.contains("SAVP") {
            // Its first audio line is the refused one.
            let outcome = answering("", offer);
            let accept = &outcome.sent_to(MONP)[0].payload;
            let text = String::from_utf8_lossy(accept).replace("\r\n", "|");
            assert!(expected.split("m=audio RTP").all(|part| text.contains(part)), "{text}");
            outcome
        } else {
            let outcome = answering("", offer);
            assert_eq!(answer(&outcome), expected);
            outcome
        };
        let voice = outcome.sent_to(VOICE);
        assert!((voice.len() as u64).abs_diff(2000 / millis) <= 2000 / millis / 3, "{offer}: {}", voice.len());
        let ticks_per_ms = if expected.contains("AMR-WB") { 16 } else { 8 };
        for pair in voice.windows(2) {
            let [first, second] = [0, 1].map(|at| mcptt_codec::rtp::Packet::parse(&pair[at].payload).unwrap());
            assert_eq!((second.payload_type, second.payload.len()), (payload_type, length), "{offer}");
            let header = &second.payload[..start.len()];
            assert_eq!(header, start, "{offer}");
            assert_eq!(u64::from(second.timestamp.wrapping_sub(first.timestamp)), millis * ticks_per_ms);
            assert_eq!(pair[1].sent - pair[0].sent, millis * MS);
        }
        assert!(outcome.sent_to(SENDING_PORT).is_empty() && outcome.sent_to(4002).is_empty(), "{offer}");
    }
}

#[test]
fn what_we_cannot_do_we_refuse() {
    const MEDIA_FAILURE: u8 = 1;
    for (keys, offer) in [
        ("", "m=audio 4000 RTP/SAVP 97|a=rtpmap:97 AMR-WB/16000"),
        ("", "m=audio 4000 RTP/AVP 97|a=rtpmap:97 AMR-WB/16000|a=key-mgmt:mikey AQAFgM0="),
        ("", "m=audio 4000 TCP/RTP/AVP 0"),
        ("", "m=audio 4000 RTP/AVP 18"),
        ("", "m=audio 4000 RTP/AVP 97|a=rtpmap:97 AMR-WB/16000|a=maxptime:10"),
        ("", "m=audio 4000 RTP/AVP 0|c=IN IP4 192.0.2.1"),
        ("voice.accept=AMR-WB", "m=audio 4000 RTP/AVP 8"),
    ] {
        let outcome = answering(keys, offer);
        let replies = outcome.sent_to(MONP);
        assert_eq!(
            (replies.len(), replies[0].payload[0], replies[0].payload[3]),
            (1, REJECT, MEDIA_FAILURE),
            "{offer}"
        );
        assert_eq!([SdpRefused, RtpSent].map(|counter| outcome.get(counter)), [1, 0], "{offer}");
    }
}

#[test]
fn a_peer_that_only_sends_gets_no_voice() {
    for offer in ["m=audio 4000 RTP/AVP 0|a=sendonly", "m=audio 4000 RTP/AVP 0|c=IN IP4 0.0.0.0"] {
        let outcome = answering("", offer);
        assert!(answer(&outcome).ends_with("a=recvonly"), "{}", answer(&outcome));
        assert_eq!([IncomingCallsEstablished, RtpSent].map(|counter| outcome.get(counter)), [1, 0]);
    }
}

#[test]
fn our_caller_sends_what_the_answer_says_or_gives_up() {
    let answered_with = |media: &str| {
        let answer = element(&sdp(media));
        let bob = Stranger::new([MONP, VOICE], move |sockets, event| {
            let Event::Packet { port: MONP, source, payload } = event else { return };
            let users = [element("sip:ue0@mcptt.test"), element("sip:bob@example.org")].concat();
            match payload[0] {
                8 => sockets.send(MONP, source, [&[ACCEPT], &payload[1..3], &users, &answer].concat()),
                12 => sockets.send(MONP, source, [&[13], &payload[1..3], &users].concat()),
                _ => {}
            }
        });
        Scenario::new(US).set(CALLING).set("voice.codecs=AMR-WB,PCMA").with(bob).run()
    };
    let g711 = answered_with("m=audio 4000 RTP/AVP 8");
    assert!(String::from_utf8_lossy(&g711.sent_to(MONP)[0].payload).contains("RTP/AVP 97 8\r\n"));
    assert_eq!((g711.sent_to(VOICE)[0].payload[1], g711.sent_to(VOICE)[0].payload.len()), (0x88, 172));
    let renumbered = answered_with("m=audio 4000 RTP/AVP 110|a=rtpmap:110 AMR-WB/16000|a=fmtp:110 octet-align=1");
    assert_eq!(renumbered.sent_to(VOICE)[1].payload[1], 110);
    assert_eq!(renumbered.sent_to(VOICE)[1].payload[12..14], [0xF0, 0x14]);
    let not_offered = answered_with("m=audio 4000 RTP/AVP 0");
    assert_eq!([CallsFailedMedia, SdpRefused, RtpSent].map(|counter| not_offered.get(counter)), [1, 1, 0]);
    assert!(not_offered.at_rest);
}

#[test]
fn an_outside_talkers_silence_and_dtmf_are_received_and_its_faults_are_named() {
    let offer = "m=audio 4000 RTP/AVP 104 101|a=rtpmap:104 AMR-WB/16000|a=fmtp:104 octet-align=1;mode-set=0,1,2|\
        a=rtpmap:101 telephone-event/16000";
    let mut sequence = 0;
    let talk = move |sockets: &mut Sockets<'_>, to| {
        if !sockets.ms.is_multiple_of(20) || sequence == 60 {
            return;
        }
        sequence += 1;
        let frames = |start: &[u8], length: usize| [start, &vec![0x55; length - start.len()]].concat();
        let (payload_type, payload) = match sequence {
            10 => return,
            20..25 => (104, frames(&[0xF0, 0x4C], 7)),
            25 => (104, vec![0xF0, 0x7C]),
            30..34 => (101, vec![5, 10, 0, 160]),
            40 => (104, frames(&[0xF1, 0x40], 33)),
            41 => (104, frames(&[0xF0, 0x44], 62)),
            42 => (3, vec![0xD0; 33]),
            50 => (104, Vec::new()),
            _ => (104, frames(&[0xF0, 0x14], 34)),
        };
        sockets.send(VOICE, to, rtp(payload_type, sequence, 16 * sockets.ms as u32, &payload));
        if sequence == 60 {
            for keep_alive in [&b""[..], b"\r\n\r\n", &[0; 4], b"\0\x01\0\0\x21\x12\xA4\x42abcdefghijkl"] {
                sockets.send(VOICE, to, keep_alive);
            }
        }
    };
    let outcome = Scenario::new(US).set(ANSWERING).with(bob_calls("sip:ue0@mcptt.test", offer, talk)).run();
    let counters =
        [RtpReceived, RtpLost, RtpSilence, RtpDtmf, RtpNotAsAgreed, KeepAlives, RtpChanged, Malformed, Stray];
    assert_eq!(counters.map(|counter| outcome.get(counter)), [59, 1, 6, 4, 3, 5, 0, 0, 0]);
    assert_eq!(outcome.micros(Hist::MediaJitter), [0, 0]);
}

#[test]
fn a_mode_request_is_followed_one_mode_at_a_time() {
    let offer = "m=audio 4000 RTP/AVP 97|a=rtpmap:97 AMR-WB/16000|a=fmtp:97 octet-align=1;mode-set=0,2,8";
    let talk = |sockets: &mut Sockets<'_>, to| {
        let request = match sockets.ms {
            500 => 0x10,
            1000 => 0xF0,
            _ => return,
        };
        sockets.send(VOICE, to, rtp(97, (sockets.ms / 500) as u16, 16 * sockets.ms as u32, &[request, 0x7C]));
    };
    let scenario = Scenario::new(US).set(ANSWERING).set("voice.bitrate=23.85");
    let outcome = scenario.with(bob_calls("sip:ue0@mcptt.test", offer, talk)).run();
    let mut modes: Vec<u8> = outcome.sent_to(VOICE).iter().map(|packet| packet.payload[13] >> 3).collect();
    assert_eq!(modes.iter().filter(|&&mode| mode == 2).count(), 4);
    modes.dedup();
    assert_eq!(modes, [8, 2, 0, 2, 8]);
}

#[test]
fn our_ues_can_have_the_ids_that_a_real_one_knows() {
    let offer = "m=audio 4000 RTP/AVP 0";
    let named = "ues.user_ids=sip:ann@example.org,chief@example.org";
    for (callee, calls) in [("sip:chief@example.org", 1), ("sip:ue1@mcptt.test", 0), ("sip:ue2@mcptt.test", 1)] {
        let outcome = Scenario::new(US).set(ANSWERING).set(named).with(bob_calls(callee, offer, |_, _| {})).run();
        assert_eq!(outcome.get(IncomingCallsEstablished), calls, "{callee}");
    }
    let among_ourselves = "duration=3s ues.count=4 private_calls.rate=1 private_calls.hold=1s group_calls.groups=1 \
        group_calls.members=4 discovery.groups=1 discovery.members=4 discovery.rate=2 groups.ids=sip:fire@example.org";
    let outcome = Scenario::new(among_ourselves).set(named).capture().run();
    let counters = [CallsEstablished, GroupJoins, DiscoveryUnreachable, RtpLost, Stray];
    assert_eq!(counters.map(|counter| outcome.get(counter)), [3, 4, 0, 0, 0]);
    let sent = |id: &str| outcome.packets.iter().any(|packet| String::from_utf8_lossy(&packet.payload).contains(id));
    assert!(sent("sip:fire@example.org") && sent("sip:ann@example.org"));
    assert!(!sent("sip:group0@") && !sent("sip:ue0@"));
}

#[test]
fn reports_tell_each_side_what_the_other_has_heard() {
    use mcptt_codec::rtcp;
    for (attribute, port) in [("", REPORTS), ("|a=rtcp-mux", VOICE), ("|a=rtcp:4002", 4002)] {
        let mut sequence = 65_500_u16;
        let talk = move |sockets: &mut Sockets<'_>, to| {
            sequence = sequence.wrapping_add(u16::from(sockets.ms.is_multiple_of(20)));
            if sockets.ms.is_multiple_of(20) && !sockets.ms.is_multiple_of(200) && sockets.ms < 1000 {
                sockets.send(VOICE, to, rtp(0, sequence, 8 * sockets.ms as u32, &[0xFF; 160]));
            }
        };
        let bob = bob_calls("sip:ue0@mcptt.test", &format!("m=audio 4000 RTP/AVP 0{attribute}"), talk);
        let outcome = Scenario::new(US).set(ANSWERING).set("voice.rtcp_interval=300ms").with(bob).run();
        let reports: Vec<_> =
            outcome.sent_to(port).into_iter().filter(|packet| rtcp::is_rtcp(&packet.payload)).collect();
        assert!(reports.len() >= 5 && reports.len() as u64 == outcome.get(RtcpSent), "{}", reports.len());
        let voice_port = outcome.sent_to(VOICE)[0].source.port();
        assert_eq!((voice_port % 2, reports[0].source.port() - voice_port), (0, u16::from(port != VOICE)));
        fn read<'a>(packet: &&'a Packet) -> rtcp::Report<'a> {
            rtcp::reports(&packet.payload).next().unwrap().unwrap()
        }
        let last_block = reports.iter().map(read).filter_map(|report| report.blocks().next()).next_back().unwrap();
        let figures = (last_block.ssrc, last_block.cumulative_lost, last_block.highest_sequence, last_block.jitter);
        assert_eq!(figures, (0x1122_3344, 4, 65_500 + 44, 0));
        let last = reports.last().unwrap();
        let sender = read(last).sender.unwrap();
        assert_eq!([sender.packets, sender.octets / 160].map(u64::from), [outcome.get(RtpSent); 2]);
        assert_eq!(last.payload[last.payload.len() - 8..][..4], [0x81, 203, 0, 1], "the last one says goodbye");
    }
    for (keys, attribute) in [("voice.rtcp=false", ""), ("", "|b=RS:0|b=RR:0")] {
        let outcome = answering(keys, &format!("m=audio 4000 RTP/AVP 0{attribute}"));
        assert!(answer(&outcome).contains("b=RS:0|b=RR:0") && outcome.get(RtcpSent) == 0);
    }
}

#[test]
fn a_peers_report_gives_the_loss_jitter_and_round_trip_that_it_saw() {
    let offer = sdp("m=audio 4000 RTP/AVP 0");
    let users = [element("sip:bob@example.org"), element("sip:ue0@mcptt.test")].concat();
    let us = "127.0.0.1:8809".parse().unwrap();
    let mut heard = Vec::new();
    let mut our_report = None;
    let bob = Stranger::new([MONP, VOICE, REPORTS], move |sockets, event| match event {
        Event::Tick if sockets.ms == 100 => {
            sockets.send(MONP, us, [&[8, 0, 1, 0, 5], &users[..], &element(&offer)].concat())
        }
        Event::Packet { port: MONP, payload: [ACCEPT, ..], .. } => {
            sockets.send(MONP, us, [&[14, 0, 1], &users[..]].concat())
        }
        Event::Packet { port: VOICE, payload, .. } => heard.push(payload.to_vec()),
        Event::Packet { port: REPORTS, payload: payload @ [_, 200, ..], source } => {
            our_report.get_or_insert((payload[10..14].to_vec(), source, sockets.ms));
        }
        Event::Tick if sockets.ms == 1500 => {
            // It says that it has held our report for 30 ms less than it has, and that 3 of 50 packets were lost.
            let (time, to, came) = our_report.clone().unwrap();
            let delay = ((1500 - came - 30) * 65_536 / 1000) as u32;
            let block = [
                &heard[49][8..12],
                &[15, 0, 0, 3, 0, 0],
                &heard[49][2..4],
                &[0, 0, 0, 20],
                &time,
                &delay.to_be_bytes(),
            ];
            let report = [&[0x81, 201, 0, 7, 0x11, 0x22, 0x33, 0x44], &block.concat()[..]].concat();
            sockets.send(REPORTS, to, &report);
            sockets.send(REPORTS, to, &report);
        }
        _ => {}
    });
    let outcome = Scenario::new(US).set(ANSWERING).set("voice.rtcp_interval=1s").with(bob).run();
    assert_eq!([RtcpReceived, RtcpPeerExpected, RtcpPeerLost].map(|counter| outcome.get(counter)), [2, 50, 3]);
    assert_eq!(outcome.summary.ratios["rtcp_peer_loss"], Some(0.06));
    assert_eq!(outcome.micros(Hist::RtcpPeerJitter), [2500, 2500]);
    assert!((29_000..31_000).contains(&outcome.micros(Hist::RtcpRoundTrip)[0]), "{}", outcome.summary);
}

/// Bob's announcement of a group call or a broadcast, and then half a second of his voice.
fn announcing(message: Vec<u8>, session: std::net::SocketAddr) -> Stranger {
    Stranger::new([MONP, VOICE], move |sockets, event| match (event, sockets.ms) {
        (Event::Tick, 100) => sockets.send(MONP, "239.77.0.1:8809".parse().unwrap(), &message),
        (Event::Tick, 200..700) if sockets.ms.is_multiple_of(20) => {
            sockets.send(VOICE, session, rtp(8, (sockets.ms / 20) as u16, 8 * sockets.ms as u32, &[0xD5; 160]));
        }
        _ => {}
    })
}

#[test]
fn a_group_talks_and_listens_where_and_how_its_announcement_says() {
    let session = "239.1.2.3:30000".parse().unwrap();
    let run = |workload: &str, media: &str| {
        let description = element(&sdp(media).replace("c=IN IP4 127.0.0.2", "c=IN IP4 239.1.2.3/255"));
        let [group, bob] = ["sip:fire@example.org", "sip:bob@example.org"].map(element);
        let now = (mcptt_netio::wall_clock_offset().wrapping_add(SECOND) / SECOND).to_be_bytes();
        let message = match workload {
            "group_calls" => {
                [&[2, 0, 7, 1, 0x27, 0x10], &now[3..], &now[3..], &group, &description, &bob, &bob].concat()
            }
            _ => [&[6, 0, 7, 2], &bob[..], &group, &description].concat(),
        };
        let keys = format!(
            "duration=7s ues.count=3 relay.mode=none groups.interface=lo groups.ids=sip:fire@example.org \
            {workload}.groups=1 {workload}.members=3 {workload}.originate=false"
        );
        Scenario::new(&keys).with(announcing(message, session)).run()
    };
    let usable = "m=audio 30000 RTP/AVP 0 8|m=application 30004 udp MCPTT";
    for workload in ["group_calls", "broadcast_calls"] {
        let outcome = run(workload, usable);
        let counters = [RtpFromOutside, RtpLost, RtpNotAsAgreed, SdpRefused, Malformed];
        assert_eq!(counters.map(|counter| outcome.get(counter)), [3 * 25, 0, 0, 0, 0], "{}", outcome.summary);
        for unusable in [usable.replace("AVP", "SAVP"), usable.replace(" 8|", " 8|c=IN IP4 127.0.0.9|")] {
            let refused = run(workload, &unusable);
            assert_eq!([SdpRefused, GroupJoins, BroadcastJoins].map(|counter| refused.get(counter)), [3, 0, 0]);
        }
    }
    let outcome = run("group_calls", usable);
    let ours = outcome.packets.iter().filter(|packet| packet.source.ip() != std::net::IpAddr::from(stranger::ADDRESS));
    let media: Vec<_> = ours.filter(|packet| packet.destination.port() != MONP).collect();
    let is_voice = |packet: &Packet| packet.destination == session && packet.payload[1] & 0x7F == 0;
    let is_floor = |packet: &Packet| packet.destination == "239.1.2.3:30004".parse().unwrap();
    assert!(
        media.iter().any(|packet| is_voice(packet)) && media.iter().all(|packet| is_voice(packet) || is_floor(packet))
    );
}

#[test]
fn the_first_grant_of_an_emergency_call_says_that_it_is_one() {
    const EMERGENCY_INDICATOR: [u8; 3] = [13, 2, 0x14];
    let keys = "duration=1s private_calls.rate=1 private_calls.emergency=1 relay.mode=none";
    let outcome = Scenario::new(keys).capture().run();
    let grant = outcome.packets.iter().find(|packet| packet.payload[..2] == [0x81, 204]).unwrap();
    assert!(grant.payload.windows(3).any(|field| field == EMERGENCY_INDICATOR), "{:02x?}", grant.payload);
}

#[test]
fn a_callee_that_cancels_an_emergency_takes_an_ack_that_names_the_caller_twice() {
    let offer = element(&sdp("m=audio 4000 RTP/AVP 0"));
    let [bob, callee] = ["sip:bob@example.org", "sip:ue0@mcptt.test"].map(element);
    let script = Stranger::new([MONP, VOICE], move |sockets, event| {
        let Event::Packet { port: MONP, source, payload } = event else { return };
        let users =
            if payload[3..].starts_with(&bob) { [&bob[..], &callee].concat() } else { [&callee[..], &bob].concat() };
        match payload[0] {
            8 => sockets.send(MONP, source, [&[ACCEPT], &payload[1..3], &users, &offer].concat()),
            12 => sockets.send(MONP, source, [&[13], &payload[1..3], &users].concat()),
            15 => sockets.send(MONP, source, [&[16], &payload[1..3], &bob, &bob].concat()),
            _ => {}
        }
    });
    let keys = "voice.codecs=PCMU private_calls.emergency=1 private_calls.emergency_cancel=1";
    let outcome = Scenario::new(US).set(CALLING).set(keys).with(script).run();
    let counters = [CallsEmergencyCancelled, CallsChangeUnacknowledged, Stray];
    assert_eq!(counters.map(|counter| outcome.get(counter)), [1, 0, 0]);
}

#[test]
fn an_upgrades_offer_and_answer_are_binding_too() {
    const MOVED: u16 = 4010;
    let [bob, ours] = ["sip:bob@example.org", "sip:ue0@mcptt.test"].map(element);
    let [first, moved] = ["m=audio 4000 RTP/AVP 8", "m=audio 4010 RTP/AVP 8"].map(|media| element(&sdp(media)));
    for bob_upgrades in [false, true] {
        let [bob, ours, first, moved] = [&bob, &ours, &first, &moved].map(Vec::clone);
        let mut call = None;
        let script = Stranger::new([MONP, VOICE, MOVED], move |sockets, event| match event {
            Event::Packet { port: MONP, source, payload: payload @ [8, ..] } => {
                let answer = if call.replace((payload[1..3].to_vec(), source)).is_none() { &first } else { &moved };
                sockets.send(MONP, source, [&[ACCEPT], &payload[1..3], &ours, &bob, answer].concat());
            }
            Event::Tick if sockets.ms == 1800 => {
                let (id, us) = call.clone().unwrap();
                sockets.send(MONP, us, [&[15], &id[..], &bob, &ours].concat());
            }
            Event::Tick if bob_upgrades && sockets.ms == 700 => {
                let (id, us) = call.clone().unwrap();
                sockets.send(MONP, us, [&[8], &id[..], &[0, 6], &bob, &ours, &moved].concat());
            }
            _ => {}
        });
        let keys = format!(
            "voice.codecs=AMR-WB,PCMA private_calls.emergency_cancel=0 private_calls.upgrade={}",
            u8::from(!bob_upgrades)
        );
        let outcome = Scenario::new(US).set(CALLING).set(&keys).with(script).run();
        let messages = outcome.sent_to(MONP);
        let second = messages.iter().filter(|packet| matches!(packet.payload[0], 8 | ACCEPT)).nth(1).unwrap();
        assert!(String::from_utf8_lossy(&second.payload).contains("RTP/AVP 8\r\n"), "{bob_upgrades}");
        let emergency = 710 * MS..1800 * MS;
        let at_first_port = outcome.sent_to(VOICE);
        assert!(
            outcome.sent_to(MOVED).len() > 50 && !at_first_port.iter().any(|packet| emergency.contains(&packet.sent))
        );
        assert!(at_first_port.last().unwrap().sent > emergency.end, "the cancellation brings the first media back");
    }
}

#[test]
fn voice_that_dies_or_never_starts_does_not_pass_for_a_good_call() {
    // Bob reports every second, and says nothing. He hears our first so many packets.
    let run = |hears: usize, omits_block: bool| {
        let offer = element(&sdp("m=audio 4000 RTP/AVP 0"));
        let users = [element("sip:bob@example.org"), element("sip:ue0@mcptt.test")].concat();
        let us = "127.0.0.1:8809".parse().unwrap();
        let mut heard: Vec<(Vec<u8>, std::net::SocketAddr)> = Vec::new();
        let bob = Stranger::new([MONP, VOICE, REPORTS], move |sockets, event| match event {
            Event::Tick if sockets.ms == 10 => sockets.send(MONP, us, [&[8, 0, 1, 0, 5], &users[..], &offer].concat()),
            Event::Packet { port: MONP, payload: [ACCEPT, ..], .. } => {
                sockets.send(MONP, us, [&[14, 0, 1], &users[..]].concat())
            }
            Event::Packet { port: VOICE, payload, source } => heard.push((payload.to_vec(), source)),
            Event::Tick if (1..=5).any(|second| sockets.ms == 1000 * second + 10) => {
                let to = (heard[0].1.ip(), heard[0].1.port() + 1).into();
                let is_omitted = hears == 0 || omits_block && sockets.ms > 1500;
                let mut report = vec![0x80, 201, 0, 1, 0x11, 0x22, 0x33, 0x44];
                if !is_omitted {
                    let last = &heard[hears - 1].0;
                    report[..4].copy_from_slice(&[0x81, 201, 0, 7]);
                    report.extend([&last[8..12], &[0; 6], &last[2..4], &[0; 12]].concat());
                }
                sockets.send(REPORTS, to, report);
            }
            _ => {}
        });
        let outcome = Scenario::new(US).set(ANSWERING).set("duration=6s private_calls.hold=1h").with(bob).run();
        [RtcpPeerExpected, RtcpPeerLost, RtcpWithoutOurVoice, RtpSilentPeers].map(|counter| outcome.get(counter))
    };
    // By the last report we have sent 250, of which the last second's may be on their way.
    assert_eq!(run(40, false), [200, 160, 0, 1]);
    assert_eq!(run(40, true), [200, 160, 0, 1]);
    assert_eq!(run(0, false), [0, 0, 4, 1]);
}

#[test]
fn reports_and_keep_alives_at_the_floor_and_rtcp_ports_are_no_fault() {
    let offer = element(&sdp("m=audio 4000 RTP/AVP 0|m=application 4002 udp MCPTT"));
    let users = [element("sip:bob@example.org"), element("sip:ue0@mcptt.test")].concat();
    let us = "127.0.0.1:8809".parse().unwrap();
    let bob = Stranger::new([MONP, VOICE, REPORTS, 4002], move |sockets, event| match event {
        Event::Tick if sockets.ms == 10 => sockets.send(MONP, us, [&[8, 0, 1, 0, 5], &users[..], &offer].concat()),
        Event::Packet { port: MONP, payload: payload @ [ACCEPT, ..], .. } => {
            assert!(payload.ends_with(b"a=fmtp:MCPTT\r\n"));
            sockets.send(MONP, us, [&[14, 0, 1], &users[..]].concat());
            let [voice, floor] = ["audio", "application"].map(|kind| address_in(payload, kind));
            sockets.send(4002, floor, b"\x80\xC9\0\x01\x11\x22\x33\x44\x81\xCA\0\x02\x11\x22\x33\x44\x01\x01b\0");
            sockets.send(4002, floor, rtp(20, 1, 0, &[]));
            sockets.send(REPORTS, (voice.ip(), voice.port() + 1).into(), rtp(20, 1, 0, &[]));
        }
        Event::Packet { port: MONP, payload: [12, ..], .. } => {
            sockets.send(MONP, us, [&[13, 0, 1], &users[..]].concat())
        }
        _ => {}
    });
    let outcome = Scenario::new(US).set(ANSWERING).set("private_calls.floor_control=true").with(bob).run();
    let counters = [RtcpReceived, KeepAlives, Malformed, Stray, WireFindings];
    assert_eq!(counters.map(|counter| outcome.get(counter)), [1, 2, 0, 0, 0]);
}

#[test]
fn a_peer_that_answers_no_floor_request_and_never_hangs_up_is_not_said_to_have_granted_or_been_provoked() {
    let keys =
        "duration=8s private_calls.hold=7s private_calls.floor_control=true private_calls.withhold_release_ack=1";
    let outcome = answering(keys, "m=audio 4000 RTP/AVP 97|a=rtpmap:97 AMR-WB/16000|m=application 4002 udp MCPTT");
    assert!(outcome.get(FloorTakenUnanswered) > 0, "{}", outcome.summary);
    assert_eq!(outcome.get(FloorTakenUnanswered), outcome.get(FloorGranted));
    assert_eq!(outcome.get(WireProvocations), 0);
}

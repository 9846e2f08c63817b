//! Offer and answer from end to end.

use mcptt_calls::server::Verdict::{Forward, OnHold};

use super::bench::*;

fn directed(description: &str, direction: &str) -> String {
    description.replace("sendrecv", direction)
}

fn direction_of(message: &str) -> &str {
    let names = ["sendrecv", "sendonly", "recvonly", "inactive"];
    let found: Vec<&str> = names.into_iter().filter(|name| sdp_of(message).contains(name)).collect();
    assert_eq!(found.len(), 1, "{message}");
    found[0]
}

fn version_of(message: &str) -> &str {
    sdp_of(message).lines().nth(1).unwrap().split(' ').nth(2).unwrap()
}

#[test]
fn the_callee_chooses_from_all_formats_and_the_caller_gets_its_choice() {
    let [invite, ok] = Bench::new().call(MCOP_OFFER, MCOP_ANSWER);
    let offered = "m=audio 2 RTP/AVP 104 105 8 101\r\ni=speech\r\nb=RS:600\r\nb=RR:2000\r\na=ptime:20\r\n\
        a=rtpmap:104 AMR-WB/16000/1\r\na=fmtp:104 octet-align=0\r\na=rtpmap:105 AMR-WB/16000/1\r\n\
        a=fmtp:105 octet-align=1\r\na=rtpmap:8 PCMA/8000/1\r\na=rtpmap:101 telephone-event/16000/1\r\n\
        a=fmtp:101 0-16\r\na=sendrecv\r\nm=application 4 udp MCPTT\r\n\
        a=fmtp:MCPTT mc_queueing;mc_priority=9;mc_floor_ssrc=";
    assert!(media_of(&invite).starts_with(offered), "{invite}");
    let answered = "m=audio 2 RTP/AVP 105 101\r\nb=RS:0\r\nb=RR:800\r\na=ptime:40\r\na=maxptime:80\r\n\
        a=rtpmap:105 AMR-WB/16000/1\r\na=fmtp:105 octet-align=1; mode-set=0,1,2\r\n\
        a=rtpmap:101 telephone-event/16000/1\r\na=fmtp:101 0-15\r\na=sendrecv\r\nm=application 4 udp MCPTT\r\n\
        a=fmtp:MCPTT mc_priority=7;mc_granted;mc_implicit_request;mc_ssrc=";
    assert!(media_of(&ok).starts_with(answered), "{ok}");
    assert!(!ok.contains("mc_floor_ssrc"), "it was not offered");
}

#[test]
fn a_phone_may_answer_with_g711_and_without_floor_control() {
    let mut bench = Bench::new();
    let [_, ok] = bench.call(&format!("{MCOP_OFFER}m=video 4004 RTP/AVP 31\r\n"), BARESIP_ANSWER);
    assert_eq!(
        media_of(&ok),
        "m=audio 2 RTP/AVP 8\r\na=rtpmap:8 PCMA/8000\r\na=label:1\r\na=ssrc:77 cname:sip:bob@x\r\na=minptime:20\r\n\
        a=ptime:20\r\na=sendrecv\r\nm=application 0 udp MCPTT\r\nm=video 0 RTP/AVP 31\r\n"
    );
    assert_eq!(bench.voices(), [Forward, Forward]);
}

#[test]
fn keys_pass_both_ways_wherever_they_stand() {
    for before in ["m=audio", "a=ptime", "a=fmtp:MCPTT"] {
        let protect = |description: &str, key: &str| {
            let keyed = description.replace(before, &format!("a=key-mgmt:mikey {key}\r\n{before}"));
            keyed.replace(" RTP/AVP ", " RTP/SAVP ")
        };
        let messages = Bench::new().call(&protect(MCOP_OFFER, "AQoF+A=="), &protect(MCOP_ANSWER, "AQEF/g=="));
        for (message, key) in messages.iter().zip(["AQoF+A==", "AQEF/g=="]) {
            let sdp = sdp_of(message);
            assert!(sdp.contains("m=audio 2 RTP/SAVP "), "{sdp}");
            let (above, _) = sdp.split_once(&format!("\r\na=key-mgmt:mikey {key}\r\n")).unwrap();
            let media_lines_above = ["m=audio", "a=ptime", "a=fmtp:MCPTT"].iter().position(|line| *line == before);
            assert_eq!(Some(above.matches("\nm=").count()), media_lines_above, "{sdp}");
        }
    }
}

#[test]
fn an_offer_that_cannot_be_carried_gets_488() {
    for offer in [
        String::new(),
        MCOP_OFFER.replace("AMR-WB", "EVS"),
        MCOP_OFFER.replace(" RTP/AVP ", " UDP/TLS/RTP/SAVPF "),
        MCOP_OFFER.replace(" RTP/AVP ", " TCP/RTP/AVP "),
        MCOP_OFFER.replace("a=rtcp-mux", "a=rtcp-mux\r\na=rtcp-mux-only"),
        MCOP_OFFER.replace("audio 4000", "audio 0"),
    ] {
        let mut bench = Bench::new();
        bench.invite(ALICE, "bob@x", &offer, "", "");
        bench.expect(ALICE, "488");
        assert_eq!(bench.poll(BOB), None);
    }
}

#[test]
fn an_answer_that_does_not_fit_the_offer_ends_the_call() {
    for answer in [
        MCOP_ANSWER.replace("AMR-WB", "EVS"),
        MCOP_ANSWER.replace("105 101", "101"),
        MCOP_ANSWER.replace("RTP/AVP", "RTP/SAVP"),
        MCOP_ANSWER.replace("audio 5000", "audio 0"),
    ] {
        let mut bench = Bench::new();
        bench.invite(ALICE, "bob@x", MCOP_OFFER, "", "");
        bench.answer(BOB, &answer);
        bench.expect(ALICE, "488");
        bench.expect(BOB, "BYE");

        let mut bench = Bench::in_call(MCOP_ANSWER);
        bench.request(ALICE, "INVITE", "", &[sdp(&directed(MCOP_OFFER, "sendonly"))]);
        bench.answer(BOB, &answer);
        bench.expect(ALICE, "488");
        bench.expect(ALICE, "BYE");
        bench.expect(BOB, "BYE");
    }
}

#[test]
fn either_user_holds_and_resumes() {
    for holder in [ALICE, BOB] {
        let own = [MCOP_OFFER, BARESIP_ANSWER][holder];
        let others = [MCOP_OFFER, BARESIP_ANSWER][1 - holder];
        let mut one_way = [OnHold, OnHold];
        one_way[holder] = Forward;
        let at_no_address = own.replace("c=IN IP4 127.0.0.2", "c=IN IP4 0.0.0.0").replace("127.0.0.3", "0.0.0.0");
        let mut bench = Bench::in_call(BARESIP_ANSWER);
        for (offer, offered, answered, voices) in [
            (directed(own, "sendonly"), "sendonly", "recvonly", one_way),
            (directed(own, "inactive"), "inactive", "inactive", [OnHold, OnHold]),
            (at_no_address, "inactive", "inactive", [OnHold, OnHold]),
        ] {
            // The other user's `sendrecv` is more than the offer allows.
            let [invite, ok] = bench.change(holder, &offer, others);
            assert_eq!([direction_of(&invite), direction_of(&ok)], [offered, answered]);
            assert!(invite.contains("c=IN IP4 127.0.0.1\r\n"));
            assert_eq!(bench.voices(), voices);

            let [invite, ok] = bench.change(holder, own, others);
            assert_eq!([direction_of(&invite), direction_of(&ok)], ["sendrecv", "sendrecv"]);
            assert_eq!(bench.voices(), [Forward, Forward]);
        }
    }
}

#[test]
fn silence_on_hold_does_not_end_a_call_but_silence_after_it_does() {
    for answer in [MCOP_ANSWER, BARESIP_ANSWER] {
        let mut bench = Bench::in_call(answer);
        bench.change(ALICE, &directed(MCOP_OFFER, "inactive"), &directed(answer, "inactive"));
        bench.wait(600);
        bench.change(ALICE, MCOP_OFFER, answer);
        bench.wait(29);
        assert_eq!(bench.server.live_calls(), 1);
        bench.wait(1);
        bench.expect(ALICE, "BYE");
    }
}

#[test]
fn a_refresh_or_a_new_address_is_answered_as_before_without_the_other_user() {
    let mut bench = Bench::new();
    let offer = MCOP_OFFER.replace(";mc_granted;mc_implicit_request", "");
    let [_, first] = bench.call(&offer, MCOP_ANSWER);
    bench.request(ALICE, "INVITE", "", &[sdp(&offer.replace("audio 4000", "audio 4100"))]);
    assert_eq!(sdp_of(&bench.acknowledge(ALICE, "200", &[])), sdp_of(&first));
    assert_eq!(bench.place.voice_to[ALICE], "127.0.0.2:4100".parse().ok());

    bench.request(BOB, "INVITE", "", &[sdp(MCOP_ANSWER)]);
    let ok = bench.acknowledge(BOB, "200", &[]);
    assert!(media_of(&ok).starts_with("m=audio 2 RTP/AVP 105 101\r\n") && !ok.contains(":104"), "{ok}");
    assert_eq!(version_of(&ok), "2");
    assert_eq!([bench.poll(ALICE), bench.poll(BOB)], [None, None]);
}

#[test]
fn a_change_that_is_refused_leaves_the_call_as_it_was() {
    let mut bench = Bench::in_call(BARESIP_ANSWER);
    bench.request(ALICE, "INVITE", "", &[sdp(&directed(MCOP_OFFER, "inactive").replace("audio 4000", "audio 4100"))]);
    let invite = bench.expect(BOB, "INVITE");
    bench.respond(BOB, &invite, 488, &[]);
    bench.acknowledge(ALICE, "488", &[]);
    assert_eq!(bench.place.voice_to[ALICE], "127.0.0.2:4000".parse().ok());
    assert_eq!(bench.voices(), [Forward, Forward]);
}

#[test]
fn a_reinvite_may_drop_neither_floor_control_nor_every_usable_codec() {
    let mut bench = Bench::in_call(MCOP_ANSWER);
    for offer in [MCOP_OFFER.replace("application 4002", "application 0"), MCOP_OFFER.replace("AMR-WB", "EVS")] {
        bench.request(ALICE, "INVITE", "", &[sdp(&offer)]);
        bench.acknowledge(ALICE, "488", &[]);
        assert_eq!(bench.poll(BOB), None);
    }
    assert_eq!(bench.server.live_calls(), 1);
}

#[test]
fn a_reinvite_without_an_offer_gets_what_is_in_use_and_its_ack_is_the_answer() {
    let mut bench = Bench::in_call(BARESIP_ANSWER);
    bench.request(BOB, "INVITE", "", &[]);
    let ok = bench.acknowledge(BOB, "200", &[sdp(&BARESIP_ANSWER.replace("audio 5000", "audio 5100"))]);
    assert!(media_of(&ok).starts_with("m=audio 2 RTP/AVP 8\r\n"), "{ok}");
    assert_eq!(bench.place.voice_to[BOB], "127.0.0.3:5100".parse().ok());
    assert_eq!(bench.poll(ALICE), None);

    bench.request(BOB, "INVITE", "", &[]);
    bench.acknowledge(BOB, "200", &[sdp(&BARESIP_ANSWER.replace("AVP 8", "AVP 0"))]);
    bench.expect(ALICE, "BYE");
    bench.expect(BOB, "BYE");
}

#[test]
fn a_hold_or_a_resumption_in_an_ack_reaches_the_other_user() {
    let mut bench = Bench::in_call(BARESIP_ANSWER);
    for (own, others, voices) in [("sendonly", "recvonly", [OnHold, Forward]), ("sendrecv", "sendrecv", [Forward; 2])] {
        bench.request(BOB, "INVITE", "", &[]);
        let ok = bench.acknowledge(BOB, "200", &[sdp(&directed(BARESIP_ANSWER, own))]);
        assert_eq!(direction_of(&ok), "sendrecv", "Alice has never asked for a hold");
        assert_eq!(direction_of(&bench.answer(ALICE, &directed(MCOP_OFFER, others))), own);
        assert_eq!(bench.voices(), voices);
        assert_eq!([bench.poll(ALICE), bench.poll(BOB)], [None, None]);
    }
}

#[test]
fn users_who_change_the_speech_in_every_answer_are_not_asked_for_ever() {
    let mut bench = Bench::in_call(BARESIP_ANSWER);
    bench.request(BOB, "INVITE", "", &[]);
    bench.acknowledge(BOB, "200", &[sdp(&BARESIP_ANSWER.replace("a=ptime:20", "a=ptime:40"))]);
    for (ue, ptime) in [(ALICE, 60), (BOB, 80), (ALICE, 100), (BOB, 120)] {
        bench.answer(ue, &[MCOP_OFFER, BARESIP_ANSWER][ue].replace("a=ptime:20", &format!("a=ptime:{ptime}")));
    }
    bench.expect(ALICE, "BYE");
    bench.expect(BOB, "BYE");
}

#[test]
fn holds_that_cross_are_carried_out_in_turn() {
    let mut bench = Bench::in_call(BARESIP_ANSWER);
    let bobs_hold = [sdp(&directed(BARESIP_ANSWER, "sendonly"))];
    bench.request(ALICE, "INVITE", "", &[sdp(&directed(MCOP_OFFER, "sendonly"))]);
    let invite = bench.expect(BOB, "INVITE");
    bench.respond(BOB, &invite, 491, &[]);
    bench.request(BOB, "INVITE", "", &bobs_hold);
    bench.acknowledge(BOB, "491", &[]);
    bench.wait(4);
    bench.answer(BOB, &directed(BARESIP_ANSWER, "recvonly"));
    bench.acknowledge(ALICE, "200", &[]);
    bench.request(BOB, "INVITE", "", &bobs_hold);
    bench.answer(ALICE, &directed(MCOP_OFFER, "inactive"));
    assert_eq!(direction_of(&bench.acknowledge(BOB, "200", &[])), "inactive");
    assert_eq!(bench.voices(), [OnHold, OnHold]);
}

#[test]
fn our_refresh_gives_way_to_a_reinvite_that_it_has_crossed() {
    let mut bench = Bench::with(|config| config.floor.t4 *= 100);
    bench.sign_in(ALICE, "urn:uuid:a");
    bench.sign_in(BOB, "urn:uuid:b");
    bench.invite(ALICE, "bob@x", MCOP_OFFER, "Session-Expires: 120\r\n", "");
    bench.answer(BOB, BARESIP_ANSWER);
    let first = bench.acknowledge(ALICE, "200", &[]);
    bench.wait(60);
    let refresh = bench.expect(ALICE, "INVITE");
    assert_eq!(sdp_of(&refresh), sdp_of(&first));
    bench.respond(ALICE, &refresh, 491, &[]);
    bench.change(ALICE, &directed(MCOP_OFFER, "sendonly"), &directed(BARESIP_ANSWER, "recvonly"));
    bench.wait(10);
    assert_eq!(bench.poll(ALICE), None, "the refresh would have offered what is no longer in use");
}

//! The flows of the contribution to TS 23.179 clause 10.9.2, under its clause numbers, and then calls by the hundred.

use std::collections::BTreeMap;

use mcptt_codec::floor;
use mcptt_codec::sip::{self, Name, xml};
use mcptt_metrics::Counter::*;

use super::wire::{COMPLAINT, set, tshark};
use super::*;

const ONE_CALL: &str = "duration=3s ues.count=2 sip.alert=0 private_calls.rate=1 private_calls.stop=500ms private_calls.hold=900ms \
    private_calls.callee_releases=0 private_calls.talk=1h private_calls.answer=200ms private_calls.cancel_after=100ms";
const MANY_CALLS: &str = "duration=5s drain=40s ues.count=600 sip.alert=0.5 sip.implicit_request=0.7 private_calls.rate=60 private_calls.hold=1500ms \
    private_calls.talk=300ms private_calls.pause=100ms private_calls.contend=0.4 private_calls.preempt=0.3 private_calls.manual=0.3 \
    private_calls.emergency=0.1 private_calls.upgrade=0.2";

const AUTOMATIC: &str = "A>S INVITE, S>A 100, S>B INVITE, B>S 200, S>B ACK, S>A 200";
const GRANT: &str = "S>A Granted, S>B Taken, A>S ACK";
const RELEASE: &str = "A>S BYE, S>A 200, S>B BYE, B>S 200";

fn sip_message(packet: &Packet) -> Option<sip::Message<'_>> {
    sip::Message::parse(&packet.payload).ok()
}

/// What a packet of a call is, if it is SIP or floor control.
fn label(packet: &Packet) -> Option<String> {
    let Some(message) = sip_message(packet) else {
        return Some(format!("{:?}", floor::messages(&packet.payload).next()?.ok()?.header.kind));
    };
    let warning = message
        .items(Name::Warning)
        .find_map(sip::Warning::parse)
        .map_or(String::new(), |warning| format!("+{}", warning.code));
    let is_of_call = !matches!(message.method, sip::Method::Register | sip::Method::Publish);
    is_of_call
        .then(|| message.status().map_or(message.method.as_str().to_owned(), |status| format!("{status}{warning}")))
}

impl Outcome {
    /// A calls B. S is A's server, and T is the other one. All media at a server is shown as S's.
    fn sequence(&self) -> String {
        let first = self.packets.iter().find(|packet| label(packet).is_some()).unwrap();
        let step = |packet: &Packet| {
            let name = |address: std::net::SocketAddr| match address.ip() == first.destination.ip() {
                true if address == first.destination || sip_message(packet).is_none() => "S",
                true => "T",
                false if address.ip() == first.source.ip() => "A",
                false => "B",
            };
            Some(format!("{}>{} {}", name(packet.source), name(packet.destination), label(packet)?))
        };
        self.packets.iter().filter_map(step).collect::<Vec<_>>().join(", ")
    }

    fn invites(&self) -> Vec<sip::Message<'_>> {
        self.packets
            .iter()
            .filter_map(sip_message)
            .filter(|message| message.method == sip::Method::Invite && message.status().is_none())
            .collect()
    }
}

#[track_caller]
fn flows(assignments: &str, steps: &[&str]) -> Outcome {
    let outcome = Scenario::new(ONE_CALL).set(assignments).capture().run();
    assert_eq!(outcome.sequence(), steps.join(", "));
    assert!(outcome.at_rest && outcome.relay.calls_live == 0 && outcome.relay.own_ports_live == 0);
    outcome
}

#[test]
fn flow_2_2_1_automatic_commencement_and_2_2_3_1_release_by_either_client() {
    for transport in ["sip.transport=udp", "sip.transport=tcp"] {
        let outcome = flows(transport, &[AUTOMATIC, GRANT, RELEASE]);
        assert_eq!(
            [Hist::CallSetup, Hist::CallAccess, Hist::Registration, Hist::MediaLatency]
                .map(|hist| outcome.micros(hist)[1]),
            [200, 200, 300, 100]
        );
        assert!(outcome.get(RtpReceived) >= 42 && outcome.get(RtpReceived) == outcome.get(RtpSent));
    }
    flows("private_calls.callee_releases=1", &[AUTOMATIC, GRANT, "B>S BYE, S>B 200, S>A BYE, A>S 200"]);
    flows("server.progress=true", &[&AUTOMATIC.replace("100", "183"), GRANT, RELEASE]);
}

#[test]
fn without_an_implicit_request_the_floor_starts_idle_and_without_floor_control_both_talk() {
    let asks = "S>A Idle, S>B Idle, A>S ACK, A>S Request, S>A Granted, S>B Taken";
    assert_eq!(flows("sip.implicit_request=0", &[AUTOMATIC, asks, RELEASE]).micros(Hist::FloorAccess), [100, 100]);
    let duplex = flows("private_calls.floor_control=false", &[AUTOMATIC, "A>S ACK", RELEASE]);
    assert!(duplex.get(RtpReceived) >= 84 && duplex.get(RtpLost) == 0);
    flows("server.floor_acks=true", &[AUTOMATIC, GRANT, "A>S Ack, B>S Ack", RELEASE]);
}

const RINGS: &str = "A>S INVITE, S>A 100, S>B INVITE, B>S 180, S>A 180";

#[test]
fn flow_2_2_2_manual_commencement_in_every_way_that_it_can_end() {
    let manual = |more: &str, steps: &[&str], outcome: Counter| {
        let seen = flows(&format!("private_calls.manual=1 {more}"), &[&[RINGS], steps].concat());
        assert_eq!(
            (seen.get(outcome), seen.micros(Hist::CallRinging)[1], seen.samples(Hist::CallSetup)),
            (1, 200, 0),
            "{more}"
        );
    };
    manual("", &["B>S 200, S>B ACK, S>A 200", GRANT, RELEASE], CallsEstablished);
    manual("private_calls.reject=1", &["B>S 480+110, S>B ACK, S>A 480+110, A>S ACK"], CallsFailedRejected);
    manual(
        "private_calls.no_answer=1 server.ring_timeout=1s",
        &["S>A 480, S>B CANCEL, A>S ACK, B>S 200, B>S 487, S>B ACK"],
        CallsFailedNoAnswer,
    );
    let cancels = "A>S CANCEL, S>A 200, S>A 487, S>B CANCEL, A>S ACK, B>S 200, B>S 487, S>B ACK";
    manual("private_calls.cancel=1", &[cancels], CallsFailedCancelled);
}

#[test]
fn a_cancel_that_crosses_the_answer_is_followed_by_a_bye() {
    let mut lost = false;
    let lose_the_first_answer =
        move |packet: &Packet| match is_from_relay(packet) && label(packet).as_deref() == Some("200") {
            true if !std::mem::replace(&mut lost, true) => Fate::Lose,
            _ => Fate::Deliver,
        };
    let outcome = Scenario::new(ONE_CALL)
        .set("timers.t2_caller=100ms private_calls.media=false")
        .filter(lose_the_first_answer)
        .capture()
        .run();
    assert_eq!(
        outcome.sequence(),
        format!("{AUTOMATIC}, S>A Granted, S>B Taken, A>S CANCEL, S>A 200, S>A 200, A>S ACK, {RELEASE}")
    );
    assert!(outcome.at_rest && outcome.get(CallsFailed) == 1 && outcome.get(CallsEstablished) == 0);
}

#[test]
fn flow_2_2_3_2_release_by_the_server() {
    let both = "S>A BYE, S>B BYE, A>S 200, B>S 200";
    let long = flows("server.max_duration=500ms", &[AUTOMATIC, GRANT, both]);
    let idle = flows(
        "server.floor_t4=200ms sip.implicit_request=0 private_calls.pause=1h",
        &[AUTOMATIC, "S>A Idle, S>B Idle, A>S ACK", both],
    );
    let silent = flows(
        "server.floor_t4=200ms private_calls.floor_control=false private_calls.media=false",
        &[AUTOMATIC, "A>S ACK", both],
    );
    for (outcome, after) in [(long, 500), (idle, 200), (silent, 200)] {
        let bye = outcome.packets.iter().find(|packet| label(packet).as_deref() == Some("BYE")).unwrap();
        assert_eq!((bye.sent / MS, outcome.get(CallsEndedByOthers), outcome.relay.calls_released), (after, 1, 1));
    }
}

#[test]
fn flows_2_3_across_two_systems() {
    let onward = "A>S INVITE, S>A 100, S>T INVITE, T>S 100, T>B INVITE";
    let answer = "B>T 200, T>B ACK, T>S 200, S>T ACK, S>A 200, S>A Granted, S>S Taken, A>S ACK, S>B Taken";
    let release = "A>S BYE, S>A 200, S>T BYE, T>S 200, T>B BYE, B>T 200";
    let automatic = flows("sip.systems=2", &[onward, answer, release]);
    assert!(automatic.get(RtpReceived) >= 42 && automatic.relay.packets_forwarded == 2 * automatic.get(RtpSent) + 1);
    let by_callee = "B>T BYE, T>B 200, T>S BYE, S>T 200, S>A BYE, A>S 200";
    let manual = "sip.systems=2 private_calls.manual=1 private_calls.callee_releases=1 server.partner_transport=tcp sip.transport=tcp";
    flows(manual, &[onward, "B>T 180, T>S 180, S>A 180", answer, by_callee]);
}

#[test]
fn flow_2_4_1_an_emergency_call_carries_its_alert_and_raises_the_priority() {
    let outcome =
        flows("private_calls.emergency=1 private_calls.emergency_cancel=0 sip.alert=1", &[AUTOMATIC, GRANT, RELEASE]);
    for invite in outcome.invites() {
        let info = xml::Info::parse(invite.part(xml::INFO).unwrap()).unwrap();
        assert_eq!(
            (info.emergency, info.alert, invite.header(Name::ResourcePriority)),
            (Some(true), Some(true), Some(&b"mcpttp.15"[..]))
        );
        assert!(invite.part(xml::LOCATION).is_some());
    }
    assert!(
        outcome.packets.iter().filter(|packet| is_rtp(packet)).all(|packet| packet.dscp == 48)
            && outcome.get(RtpReceived) > 0
    );
    assert_eq!((outcome.relay.calls_emergency, outcome.relay.alerts), (1, 1));
}

#[test]
fn flow_2_4_2_an_upgrade_overrides_the_talker_until_it_is_cancelled() {
    let change = "B>S INVITE, S>B 100, S>A INVITE, A>S 200, S>A ACK, S>B 200";
    let takes_over = "S>A Revoke, S>B QueuePositionInfo, B>S ACK, A>S Release, S>B Granted, S>A Taken";
    let upgrade = |seed: u32| format!("seed={seed} private_calls.upgrade=1 private_calls.emergency_cancel=1");
    let by_callee = (0..20)
        .find(|&seed| Scenario::new(ONE_CALL).set(&upgrade(seed)).capture().run().sequence().contains("B>S INVITE"))
        .unwrap();
    let outcome = flows(&upgrade(by_callee), &[AUTOMATIC, GRANT, change, takes_over, change, "B>S ACK", RELEASE]);
    assert_eq!(
        [CallsUpgraded, CallsEmergencyCancelled, FloorPreempted, RtpLost].map(|counter| outcome.get(counter)),
        [1, 1, 1, 0]
    );
    assert_eq!([Hist::EmergencyUpgrade, Hist::EmergencyAccess].map(|hist| outcome.micros(hist)[1]), [200, 300]);
    let mut marks: Vec<u8> = outcome
        .packets
        .iter()
        .filter(|packet| is_rtp(packet) && is_from_relay(packet))
        .map(|packet| packet.dscp)
        .collect();
    marks.dedup();
    assert_eq!(marks, [34, 48, 34]);
}

#[test]
fn every_flow_completes_whichever_one_message_is_lost() {
    let emergency = "private_calls.upgrade=1 private_calls.emergency_cancel=1 private_calls.hold=3s";
    let variants = [
        "",
        "private_calls.manual=1",
        "private_calls.manual=1 private_calls.reject=1",
        "private_calls.manual=1 private_calls.cancel=1",
        "server.max_duration=2s private_calls.hold=3s",
        emergency,
    ];
    for (systems, variant) in
        ["sip.systems=1", "sip.systems=2"].into_iter().flat_map(|systems| variants.map(|variant| (systems, variant)))
    {
        let scenario = || Scenario::new(ONE_CALL).set("duration=6s").set(systems).set(variant).capture();
        let figures = |outcome: &Outcome| {
            [CallsEstablished, CallsFailedRejected, CallsFailedCancelled, CallsUpgraded, CallsLost, CallsLiveAtEnd]
                .map(|counter| outcome.get(counter))
        };
        let (whole, is_sip) = (scenario().run(), |packet: &Packet| sip_message(packet).is_some());
        for victim in 0..whole.packets.iter().filter(|packet| is_sip(packet)).count() {
            let mut seen = 0..;
            let outcome = scenario()
                .filter(
                    move |packet| {
                        if is_sip(packet) && seen.next() == Some(victim) { Fate::Lose } else { Fate::Deliver }
                    },
                )
                .run();
            assert_eq!(figures(&outcome), figures(&whole), "{systems} {variant} {victim}: {}", outcome.sequence());
            assert!(outcome.at_rest && outcome.relay.calls_live == 0, "{systems} {variant} {victim}");
        }
    }
}

#[test]
fn many_calls_lose_nothing_however_they_travel() {
    for way in [
        "",
        "workers=2 relay.workers=3",
        "workers=2 relay.workers=3 sip.transport=tcp sip.systems=2",
        "ues.addressing=shared sip.floor_acks=true",
        "ues.addressing=socket-per-ue relay.ports=per-leg private_calls.queueing=false",
        "ues.first_address=::1 ues.addressing=shared",
        "broadcast_calls.groups=2",
    ] {
        let outcome = Scenario::new(MANY_CALLS).set(way).run();
        let nothing =
            [CallsFailed, RtpLost, Malformed, Stray, SipRepeats, CallsLiveAtEnd, CallsChangeRefused, FloorRevoked];
        assert_eq!(nothing.map(|counter| outcome.get(counter)), [0; 8], "{way}: {}", outcome.summary);
        assert_eq!([CallsEstablished, SipRegistrations].map(|counter| outcome.get(counter)), [300, 600]);
        assert!(
            [FloorPreempted, CallsUpgraded, CallsEmergencyCancelled].iter().all(|&counter| outcome.get(counter) > 10),
            "{}",
            outcome.summary
        );
        assert!(
            outcome.at_rest
                && outcome.relay.calls_live + outcome.relay.own_ports_live + outcome.relay.dropped_without_floor == 0,
            "{way}"
        );
    }
}

#[test]
fn a_bad_network_leaves_no_call_behind() {
    for (seed, way) in (1..).zip(["", "sip.systems=2 relay.workers=2", "private_calls.floor_control=false"]) {
        let mut scenario = Scenario::new(MANY_CALLS).set(way).set(&format!(
            "seed={seed} ues.count=1200 relay.timeout=20s private_calls.reject=0.2 private_calls.cancel=0.2"
        ));
        (scenario.faults.loss, scenario.faults.duplication, scenario.faults.delay) = (0.1, 0.1, MS..=60 * MS);
        let outcome = scenario.run();
        let planned = [CallsEstablished, CallsFailedRejected, CallsFailedCancelled].map(|counter| outcome.get(counter));
        assert!(planned.iter().sum::<u64>() >= 297 && outcome.get(SipRepeats) > 100, "{}", outcome.summary);
        assert_eq!(
            (outcome.samples(Hist::DriftSip), outcome.micros(Hist::DriftSip)),
            (outcome.get(SipRepeats), [0, 0])
        );
        assert!(outcome.at_rest && outcome.relay.calls_live + outcome.relay.own_ports_live == 0, "{}", outcome.summary);
    }
}

fn with_users(list: &str, assignments: &str) -> Outcome {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, list).unwrap();
    Scenario::new(ONE_CALL).set(&format!("server.users={} {assignments}", file.path().display())).capture().run()
}

#[test]
fn each_refusal_is_counted_by_its_status_and_warning() {
    for (column, assignments, refusal, cause) in [
        ("call", "", "403 107", CallsFailedUnauthorised),
        ("automatic", "", "403 125", CallsFailedUnauthorised),
        ("manual", "private_calls.manual=1", "403 126", CallsFailedUnauthorised),
        ("force_answer", "sip.force_answer=1", "403 143", CallsFailedUnauthorised),
        ("emergency", "private_calls.emergency=1", "403", CallsFailedUnauthorised),
        ("be_called", "", "403 127", CallsFailedUnauthorised),
        ("be_called", "sip.systems=2", "403 127", CallsFailedUnauthorised),
        ("designated", "", "480", CallsFailedUnreachable),
        ("note", "private_calls.unusable_media=1", "488", CallsFailedMedia),
        ("note", "sip.callee=sip:nobody@mcptt.test", "404", CallsFailedUnknownUser),
        ("note", "server.max_calls=0", "500", CallsFailedOverload),
    ] {
        let outcome = with_users(
            &format!("user_id,{column}\nsip:ue{{0..1}}@mcptt.test,no\nsip:ue{{0..1}}@partner.test,no"),
            assignments,
        );
        assert_eq!(
            (&outcome.summary.run.refusals, outcome.get(cause)),
            (&BTreeMap::from([(refusal.to_owned(), 1)]), 1),
            "{column} {assignments}"
        );
    }
    let unlisted = with_users("user_id\nsip:ue1@mcptt.test", "");
    assert_eq!((unlisted.summary.run.refusals["404 141"], unlisted.get(SipRegistrationsFailed)), (1, 1));
}

#[test]
fn a_refused_upgrade_or_alert_leaves_the_call_as_it_is() {
    let upgrade = with_users("user_id,emergency\nsip:ue{0..1}@mcptt.test,no", "private_calls.upgrade=1");
    assert_eq!([CallsChangeRefused, CallsUpgraded, RtpLost].map(|counter| upgrade.get(counter)), [1, 0, 0]);
    assert!(upgrade.sequence().ends_with(RELEASE));
    let alert = with_users(
        "user_id,alert\nsip:ue{0..1}@mcptt.test,no",
        "private_calls.emergency=1 private_calls.emergency_cancel=0 sip.alert=1",
    );
    assert_eq!(alert.sequence(), format!("{AUTOMATIC}+149, {GRANT}, S>A INFO, A>S 200, {RELEASE}"));
    assert_eq!(xml::Info::parse(alert.invites()[1].part(xml::INFO).unwrap()).unwrap().alert, Some(false));
}

#[test]
fn an_overloaded_server_keeps_its_calls_and_lets_emergencies_in() {
    let load = "duration=2s ues.count=400 server.max_calls=30 private_calls.rate=50 private_calls.hold=1h private_calls.emergency=0.2 private_calls.emergency_cancel=0";
    let outcome = Scenario::new(load).capture().run();
    let refused = outcome.packets.iter().filter_map(sip_message).filter(|message| message.status() == Some(500));
    assert_eq!(
        refused.filter(|message| message.number(Name::RetryAfter) == Some(5)).count() as u64,
        outcome.get(CallsFailedOverload)
    );
    assert!(outcome.get(CallsFailedOverload) > 40 && outcome.get(CallsFailed) == outcome.get(CallsFailedOverload));
    assert!(outcome.get(CallsEmergency) > 10 && outcome.relay.calls_emergency == outcome.get(CallsEmergency));
    assert_eq!([RtpLost, CallsEndedByOthers].map(|counter| outcome.get(counter)), [0, 0]);
}

#[test]
fn registrations_and_sessions_are_refreshed_for_hours() {
    let long = "duration=3h interval=10min private_calls.hold=150min private_calls.media=false private_calls.floor_control=false \
        server.floor_t4=1d server.max_duration=1d server.max_expires=1h sip.session_expires=60s sip.min_session_expires=10s";
    let outcome = Scenario::new(ONE_CALL).set(long).capture().run();
    let sequence = outcome.sequence();
    assert!(
        sequence.starts_with("A>S INVITE, S>A 422, A>S ACK, A>S INVITE") && sequence.ends_with(RELEASE),
        "{sequence}"
    );
    // The caller is told to use 90 s, and the callee takes the server's hour. Each refreshes at half of that.
    assert_eq!(["A>S UPDATE", "B>S UPDATE"].map(|step| sequence.matches(step).count()), [199, 4]);
    assert_eq!(
        [SipRegistrationRefreshes, CallsLost, CallsEndedByOthers].map(|counter| outcome.get(counter)),
        [6, 0, 0]
    );
}

#[test]
fn plain_calls_need_no_server_and_a_busy_callee_says_so() {
    let plain = "sip.plain=true duration=2s private_calls.rate=100 private_calls.hold=300ms private_calls.manual=0.3 private_calls.busy=0.1";
    for way in ["", "ues.addressing=shared sip.transport=tcp", "sip.plain=false"] {
        let outcome = Scenario::new(plain).set(way).run();
        outcome.has_share(CallsFailedBusy, 0.1, 200);
        assert_eq!(outcome.get(CallsFailed), outcome.summary.run.refusals["486"]);
        assert!(outcome.at_rest && outcome.get(RtpReceived) > 1500 && outcome.get(RtpLost) == 0, "{}", outcome.summary);
    }
}

#[test]
#[ignore = "needs tshark"]
fn tshark_reads_every_packet_of_on_network_calls() {
    let varied = "duration=2s ues.count=100 private_calls.rate=15 private_calls.reject=0.3 private_calls.cancel=0.3 private_calls.emergency=0.2 private_calls.upgrade=0.5 \
        sip.systems=2 sip.session_expires=2s server.min_session_expires=1s server.floor_acks=true sip.floor_acks=true";
    let mut packets = Scenario::new(MANY_CALLS).set(varied).capture().run().packets;
    packets.retain(|packet| !packet.payload[0].is_ascii_digit());
    let options = ["-o", "amr.encoding.version:RFC 3267 BW-efficient", "--enable-heuristic", "rtcp_udp"];
    assert_eq!(
        tshark(
            &packets,
            &options,
            &format!("{COMPLAINT} || !(sip || rtp || rtcp)"),
            &["frame.number", "_ws.expert.message"]
        ),
        set([])
    );
    assert_eq!(
        tshark(&packets, &options, "sip.Method", &["sip.Method"]),
        set(["ACK", "BYE", "CANCEL", "INVITE", "PUBLISH", "REGISTER", "UPDATE"])
    );
    assert_eq!(
        tshark(&packets, &options, "rtcp", &["rtcp.app.subtype"]),
        set(["0", "10", "17", "18", "20", "21", "25", "6"])
    );
}

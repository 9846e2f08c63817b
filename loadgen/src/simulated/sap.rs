use mcptt_metrics::Counter::*;

use super::wire::{COMPLAINT, set, tshark};
use super::*;

const CALL: &str =
    "duration=4s sap_calls.groups=1 sap_calls.members=20 sap_calls.hold=2s sap_calls.gap=1h sap_calls.talk=300ms";

#[test]
fn a_call_is_announced_joined_talked_in_and_deleted_however_it_travels() {
    for transport in TRANSPORTS {
        let outcome = Scenario::new(CALL).set(transport).run();
        let counters =
            [GroupJoins, GroupAnnouncements, SapContacts, SapSessionsCached, SapSessionsDeleted, SapDeletionsIgnored];
        assert_eq!(counters.map(|counter| outcome.get(counter)), [20, 20, 380, 380, 380, 0], "{transport}");
        assert_eq!(
            (outcome.get(SapReceived), outcome.get(Deliveries)),
            (outcome.get(SapExpected), outcome.get(DeliveriesOffered))
        );
        assert!(
            outcome.get(FloorGranted) > 0
                && outcome.get(RtpReceived) > 500
                && outcome.per_interval(RtpSent)[2..] == [0; 3]
        );
    }
}

#[test]
fn each_reply_policy_sends_what_theory_predicts() {
    for members in [10, 100] {
        let replies = |policy: &str| {
            let options = format!(
                "sap_calls.members={members} sap_calls.reply={policy} sap_calls.media=false sap_calls.hold=1900ms groups.interface=lo"
            );
            let outcome = Scenario::new(CALL).set(&options).run();
            assert_eq!((outcome.samples(Hist::GroupJoin), outcome.samples(Hist::GroupSetup)), (members - 1, 1));
            [SapReplies, SapRepliesSuppressed].map(|counter| outcome.get(counter))
        };
        // Ten rounds at the cap of five a second, of which the originator's first is no reply.
        assert_eq!(
            [replies("always"), replies("once"), replies("backoff")],
            [[10 * members - 1, 0], [members - 1, 0], [1, members - 2]]
        );
    }
}

#[test]
fn every_form_of_the_packet_carries_a_call_and_its_change() {
    for form in ["compress=true", "payload_type=false", "zero_hash=true"] {
        let outcome = Scenario::new(CALL).set(&format!("sap_calls.modify=1 sap_calls.{form}")).run();
        assert_eq!(
            [GroupJoins, SapSessionsModified, SapSessionsDeleted, Malformed].map(|counter| outcome.get(counter)),
            [20, 19, 380, 0],
            "{form}"
        );
        assert!(outcome.per_interval(RtpReceived)[1] > 0, "the change does not end the call");
    }
}

#[test]
fn members_leave_at_the_end_time_or_an_hour_after_the_last_announcement() {
    let ended = Scenario::new(CALL).set("duration=6s sap_calls.ending=end-time").run();
    assert_eq!(
        (ended.get(SapSessionsExpired), ended.get(SapSessionsDeleted), &ended.per_interval(RtpSent)[4..]),
        (380, 0, &[0; 3][..])
    );

    let silent = "duration=130min interval=10min sap_calls.members=3 sap_calls.gap=1d sap_calls.ending=timeout sap_calls.media=false";
    let timed_out = Scenario::new(CALL).set(silent).run();
    let (expired, announced) = (timed_out.per_interval(SapSessionsExpired), timed_out.per_interval(GroupAnnouncements));
    assert_eq!((&expired[..7], expired.iter().sum::<u64>()), (&[0, 0, 0, 0, 0, 0, 2][..], 6));
    assert!(
        announced[1..6].iter().all(|count| (2..=6).contains(count)) && announced[7..].iter().all(|&count| count == 0),
        "{announced:?}"
    );
}

#[test]
fn an_unsigned_deletion_ends_nothing() {
    let outcome = Scenario::new(CALL).set("sap_calls.sign=false duration=10s").run();
    assert_eq!([SapDeletionsIgnored, SapSessionsDeleted].map(|counter| outcome.get(counter)), [19, 0]);
    assert!(outcome.per_interval(RtpReceived)[3..].iter().sum::<u64>() > 0, "{}", outcome.summary);
}

#[test]
fn forged_deletions_delete_nothing() {
    let flood = "sap_flood.rate=300 sap_flood.kind=forged-deletions sap_flood.start=500ms sap_flood.stop=1500ms";
    let beside_a_call = Scenario::new(CALL).set(flood).run();
    assert_eq!([SapDeletionsIgnored, SapBadSignatures].map(|counter| beside_a_call.get(counter)), [200 * 19, 100 * 19]);
    assert_eq!(beside_a_call.summary.storm.as_ref().unwrap().during.figures.counter(SapSessionsDeleted), 0);
    let alone = Scenario::new("duration=2s").set(flood).run();
    assert_eq!(
        [SapSessionsCached, SapDeletionsIgnored, SapBadSignatures, SapSessionsDeleted]
            .map(|counter| alone.get(counter)),
        [1, 199, 100, 0]
    );
}

#[test]
fn ever_new_sessions_are_evicted_and_malformed_ones_counted_by_cause_and_never_answered() {
    let flood = "sap_flood.rate=1000 sap_flood.kind=new-sessions sap_flood.malformed=10% sap.cache=100 sap_calls.originate=false sap_calls.reply=always";
    let outcome = Scenario::new(CALL).set(flood).set("sap_calls.members=2").run();
    assert_eq!(
        [SapSent, SapSessionsCached, SapEvictions, Malformed].map(|counter| outcome.get(counter)),
        [4000, 3600, 3500, 400]
    );
    let causes = ["sap.compression", "sap.truncated", "sap.unterminated_type", "sap.version", "sdp.version"];
    assert_eq!(outcome.summary.run.malformed, causes.map(|cause| (cause.to_owned(), 80)).into());
}

#[test]
#[ignore = "needs tshark"]
fn tshark_reads_our_announcements_and_deletions() {
    let packets = |form: &str| {
        let packets = Scenario::new(CALL)
            .set("sap_calls.members=2 sap_calls.media=false groups.interface=lo")
            .set(form)
            .capture()
            .run()
            .packets;
        packets
            .into_iter()
            .filter(|packet| packet.destination.to_string() == "239.255.255.255:9875")
            .collect::<Vec<_>>()
    };
    let signed = packets("");
    assert_eq!(tshark(&signed, &[], COMPLAINT, &["_ws.expert.message"]), set([]));
    let fields = [
        "sap.flags.t",
        "sap.originating_source",
        "sap.auth.len",
        "sap.payload_type",
        "sdp.owner.username",
        "sdp.session_name",
    ];
    let expected = [
        "0 127.1.0.1 25 application/sdp sip:ue0@mcptt.test sip:sap0@mcptt.test",
        "0 127.1.0.2 25 application/sdp sip:ue1@mcptt.test sip:sap0@mcptt.test",
        "1 127.1.0.1 25 application/sdp sip:ue0@mcptt.test",
        "1 127.1.0.2 25 application/sdp sip:ue1@mcptt.test",
    ];
    assert_eq!(tshark(&signed, &[], "sap", &fields), set(expected));
    let bare = packets("sap_calls.sign=false sap_calls.payload_type=false sap_calls.zero_hash=true");
    assert_eq!(
        tshark(&bare, &[], "sdp.media", &["sap.message_identifier_hash", "sdp.connection_info.address"]),
        set(["0x0000 239.77.0.1"])
    );
    assert_eq!(tshark(&packets("sap_calls.compress=true"), &[], "sap", &["sap.flags.c"]), set(["1"]));
}

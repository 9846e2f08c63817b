//! Sign-ins before a run and as its load, with our server and with a registrar that follows a script.

use std::collections::BTreeSet;

use mcptt_metrics::Counter::*;

use super::stranger::{Event, Stranger};
use super::*;

const STORM: &str = "duration=5s ues.count=1000 sign_ins.start=1s sign_ins.stop=3s";
const CALLS: &str =
    "duration=2s private_calls.rate=10 private_calls.hold=300ms private_calls.manual=50% private_calls.answer=50ms";
const OUTSIDE: &str = "sip.server=127.0.0.2:5060 sign_ins.stop=1s";
const OPERATOR: &str = "\
user_id,public_id,private_id,password,client_id,k,opc
sip:crew{001..020}@mc.test,sip:+1555{0000091..0000110}@ims.test,00101{0091..0110}@ims.test,pw{01..20},urn:uuid:c-{01..20},,
sip:sim{01..20}@mc.test,sip:+1666{01..20}@ims.test,,,,465b5ce8b199b49faa5f0a2ee238a6{01..20},cd63cb71954a9f4e48a5994e37a02baf
";

fn text(packet: &Packet) -> &str {
    str::from_utf8(&packet.payload).unwrap_or_default()
}

fn operator_list() -> tempfile::NamedTempFile {
    let list = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&list, OPERATOR).unwrap();
    list
}

/// `answer` gets each request and its time in ms. It gives a status and any headers, each after a `|`.
fn registrar(mut answer: impl FnMut(&str, u64) -> Option<&'static str> + Send + 'static) -> Stranger {
    Stranger::new([5060], move |sockets, event| {
        let Event::Packet { source, payload, .. } = event else { return };
        let request = str::from_utf8(payload).unwrap();
        let Some(answer) = answer(request, sockets.ms) else { return };
        let mut response = format!("SIP/2.0 {answer}|").replace('|', "\r\n");
        for line in request.lines() {
            if ["Via:", "From:", "To:", "Call-ID:", "CSeq:"].iter().any(|name| line.starts_with(name)) {
                response += &format!("{line}\r\n");
            }
        }
        sockets.send(5060, source, response + "Content-Length: 0\r\n\r\n");
    })
}

impl Outcome {
    /// What the registrar got, as in `REGISTER 0s` or `un-PUBLISH 5s`.
    fn requests(&self) -> String {
        let mut requests = Vec::new();
        for packet in self.sent_to(5060) {
            let undoes = if text(packet).contains("\r\nExpires: 0\r\n") { "un-" } else { "" };
            let method = text(packet).split(' ').next().unwrap();
            requests.push(format!("{undoes}{method} {}s", packet.sent / SECOND));
        }
        requests.join(", ")
    }

    fn sign_ins(&self) -> [u64; 3] {
        [SignInsPlanned, SignInsCompleted, SignInsFailed].map(|counter| self.get(counter))
    }
}

#[test]
fn a_storm_brings_every_ue_in_once_and_times_each_step() {
    for keys in ["", "workers=3", "sip.transport=tls ues.addressing=shared", "token.key=generated"] {
        let outcome = Scenario::new(STORM).set(keys).run();
        assert_eq!(outcome.sign_ins(), [1000, 1000, 0], "{keys}");
        assert_eq!(outcome.per_interval(SignInsPlanned)[..5], [0, 500, 500, 0, 0], "{keys}");
        assert_eq!((outcome.get(SipChallenges), outcome.relay.users_live), (1000, 1000));
        let [register, authorise, whole] =
            [Hist::SignInRegister, Hist::SignInAuthorise, Hist::Registration].map(|hist| outcome.micros(hist)[0]);
        // Two round trips, and then one.
        assert_eq!((register, whole), (2 * authorise, 3 * authorise), "{keys}");
        let until_all_are_in = outcome.micros(Hist::SignedInAfter)[1];
        assert!((1_995_000..2_005_000).contains(&until_all_are_in), "{keys}: {until_all_are_in}");
        assert!(outcome.summary.storm.is_some() && outcome.at_rest);
    }
}

#[test]
fn ues_that_come_and_go_are_called_only_while_they_are_in() {
    let churn =
        "duration=10s ues.count=300 sign_ins.ues=80% sign_ins.rate=100 sign_ins.arrivals=poisson sign_ins.stay=1s";
    let outcome = Scenario::new(CALLS).set(churn).set("private_calls.rate=40 workers=2").run();
    let [planned, completed, failed] = outcome.sign_ins();
    assert!((850..1150).contains(&planned) && (completed, failed) == (planned, 0), "{}", outcome.summary);
    assert!(outcome.get(SipSignOuts) > planned * 8 / 10 && outcome.get(SipRegistrations) == planned + 60);
    assert_eq!((outcome.get(CallsEstablished), outcome.get(CallsLost), outcome.get(RtpLost)), (400, 0, 0));
    assert!(outcome.at_rest);
}

#[test]
fn too_few_ues_for_the_rate_make_the_run_invalid() {
    let outcome = Scenario::new("duration=2s ues.count=50 sign_ins.rate=100").run_unchecked();
    assert_eq!((outcome.sign_ins(), outcome.get(SignInsFailedNoFreeUe)), ([200, 50, 150], 150));
    assert_eq!(outcome.summary.verdict, Verdict::Invalid);
}

#[test]
fn retry_after_is_obeyed_and_each_step_is_refreshed_in_the_time_granted() {
    let server = registrar(|request, ms| match request.split(' ').next() {
        Some("REGISTER") if ms < 1000 => Some("503 Busy|Retry-After: 3 (outage)"),
        Some("REGISTER") => Some("200 OK|Contact: <sip:hidden@192.0.2.9;sbc=1>;expires=8"),
        _ => Some("200 OK|SIP-ETag: a|Expires: 12"),
    });
    let outcome = Scenario::new(OUTSIDE).set("duration=10s ues.count=1").with(server).run();
    let requests = "REGISTER 0s, REGISTER 3s, PUBLISH 3s, REGISTER 7s, PUBLISH 9s, un-PUBLISH 10s, un-REGISTER 10s";
    assert_eq!(outcome.requests(), requests);
    let counts = [SipRegistrationsDeferred, SipRegistrationsFailed, SipRegistrationRefreshes, SipSignOuts];
    assert_eq!(counts.map(|counter| outcome.get(counter)), [1, 0, 2, 1]);
    assert_eq!(outcome.micros(Hist::Registration)[1] / 100_000, 30, "the wait is part of the sign-in");
    assert!(outcome.micros(Hist::SignInRegister)[1] < 10_000, "and no part of its step");
}

#[test]
fn a_refused_ue_is_taken_off_the_registrar_and_is_never_in() {
    let server = registrar(|request, _| {
        let is_refused = request.starts_with("PUBLISH") && request.contains("sip:ue1@");
        Some(if is_refused { "403 No|Warning: 399 pf \"101 service authorisation failed\"" } else { "200 OK" })
    });
    let keys = "duration=2s ues.count=2 thresholds.signed_in_after.max=10s";
    let outcome = Scenario::new(OUTSIDE).set(keys).with(server).run();
    let requests = "REGISTER 0s, PUBLISH 0s, REGISTER 0s, PUBLISH 0s, un-REGISTER 0s, un-PUBLISH 2s, un-REGISTER 2s";
    assert_eq!(outcome.requests(), requests);
    assert_eq!((outcome.sign_ins(), outcome.get(SignInsFailedRefused)), ([2, 1, 1], 1));
    assert_eq!(Vec::from_iter(&outcome.summary.run.sign_in_failures), [(&"authorise 403 101".to_owned(), &1)]);
    let missed = outcome.summary.thresholds.iter().filter(|result| !result.met);
    assert!(missed.into_iter().any(|result| result.key == "signed_in_after.max"), "{}", outcome.summary);
}

#[test]
fn a_server_that_is_down_at_first_is_tried_again() {
    let keys = "duration=20s drain=1s ues.count=10 sip.t1=50ms sip.retry=2s";
    let outcome = Scenario::new(OUTSIDE).set(keys).with(registrar(|_, ms| (ms > 5000).then_some("200 OK"))).run();
    assert_eq!((outcome.sign_ins(), outcome.get(SipRegistrationsFailed)), ([10, 10, 0], 10));
    assert_eq!(outcome.summary.run.sign_in_failures["register no response"], 10);

    let outcome = Scenario::new(OUTSIDE).set(keys).with(registrar(|_, _| None)).run();
    assert_eq!((outcome.sign_ins(), outcome.get(SignInsFailedUnfinished)), ([10, 0, 10], 10));
}

#[test]
fn an_operators_users_sign_in_and_call_each_other_with_every_kind_of_proof() {
    let list = operator_list();
    for keys in [
        "",
        "workers=2 server.digest=sha-256 server.aka=akav2-sha-256 sip.prack=required",
        "server.challenge=all server.digest=both server.aka=akav2-md5 ues.addressing=shared",
        "token.key=generated sip.token_in=register sip.transport=tls",
        "token.key=generated sip.resync=100%",
    ] {
        let outcome = Scenario::new(CALLS).set(&format!("sip.users={} {keys}", list.path().display())).run();
        let counts = [SipRegistrations, CallsEstablished, CallsLost, CallsReleaseUnacknowledged, SipResynchronisations];
        let resynchronised = if keys.contains("resync") { 20 } else { 0 };
        assert_eq!(counts.map(|counter| outcome.get(counter)), [40, 20, 0, 0, resynchronised], "{keys}");
        assert_eq!(outcome.relay.aka_resynchronisations, resynchronised);
    }
}

#[test]
fn each_identity_goes_where_the_standard_puts_it() {
    let list = operator_list();
    let mut scenario = Scenario::new(CALLS).set("ues.count=2 private_calls.stop=50ms token.key=generated").capture();
    scenario.settings.assign(&format!("sip.users={}", list.path().display()));
    scenario.settings.assign("sip.headers=P-Access-Network-Info: 3GPP-E-UTRAN-FDD");
    let outcome = scenario.run();
    let first = |method: &str| outcome.packets.iter().map(text).find(|text| text.starts_with(method)).unwrap();
    for (method, parts) in [
        ("REGISTER", ["REGISTER sip:ims.test ", "To: <sip:+15550000091@ims.test>", "username=\"001010091@ims.test\""]),
        ("PUBLISH", ["From: <sip:+15550000091@ims.test>", "mcptt-access-token", "urn:uuid:c-01"]),
        ("INVITE", ["P-Preferred-Identity: <sip:+15550000091@ims.test>", "sip:crew002@mc.test", "urn:uuid:c-01"]),
    ] {
        for part in parts.into_iter().chain(["\r\nP-Access-Network-Info: 3GPP-E-UTRAN-FDD\r\n"]) {
            assert!(first(method).contains(part), "{part} in {}", first(method));
        }
    }
    assert!(!first("REGISTER").contains("mcptt-access-token") && !first("INVITE").contains("mcptt-access-token"));
}

#[test]
fn shards_divide_the_users() {
    let mut users = Vec::new();
    for index in 0..3 {
        let mut scenario = Scenario::new("duration=1s sip.users=sip:u{0995..1004}@ims.test sign_ins.stop=1s").capture();
        scenario.shard = Some((index, 3));
        let outcome = scenario.run();
        for publish in outcome.packets.iter().map(text).filter(|text| text.starts_with("PUBLISH")) {
            users.push(publish.split_once("To: <sip:u").unwrap().1[..4].to_owned());
        }
    }
    assert_eq!(users.len(), 10);
    assert_eq!(BTreeSet::from_iter(users), (995..1005).map(|number| format!("{number:04}")).collect());
}

#[test]
fn a_server_that_dies_after_the_storm_fails_the_run() {
    for late_answer in [None, Some("503 Busy|Retry-After: 100")] {
        let server = registrar(move |_, ms| if ms < 1200 { Some("200 OK|Expires: 3") } else { late_answer });
        let outcome = Scenario::new(OUTSIDE).set("duration=8s ues.count=20").with(server).run_unchecked();
        assert_eq!(outcome.sign_ins(), [20, 20, 0]);
        assert_eq!(outcome.summary.reasons, ["sip_registrations_lapsed is 20, above the limit of 0"]);
    }
}

#[test]
fn a_success_that_grants_no_time_is_a_refusal() {
    for (method, failure) in [("REGISTER", "register 200"), ("PUBLISH", "authorise 200")] {
        let server =
            registrar(move |request, _| Some(if request.starts_with(method) { "200 OK|Expires: 0" } else { "200 OK" }));
        let outcome = Scenario::new(OUTSIDE).set("duration=2s ues.count=2").with(server).run_unchecked();
        assert_eq!((outcome.sign_ins(), outcome.summary.run.sign_in_failures[failure]), ([2, 0, 2], 2));
    }
}

#[test]
fn a_ue_leaves_the_registrar_even_if_the_server_behind_it_is_silent() {
    let server = registrar(|request, ms| (request.starts_with("REGISTER") || ms < 1000).then_some("200 OK"));
    let outcome = Scenario::new(OUTSIDE).set("duration=2s ues.count=1").with(server).run();
    assert!(outcome.requests().starts_with("REGISTER 0s, PUBLISH 0s, un-PUBLISH 2s, un-PUBLISH 2s, un-REGISTER 3s"));
    assert_eq!([SipSignOuts, SipSignOutsFailed].map(|counter| outcome.get(counter)), [1, 0]);
}

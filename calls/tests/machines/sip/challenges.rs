//! Our answers to 401 and 407. The expected responses were computed with Python's `hashlib`.

use super::*;

/// Test set 1 of TS 35.207.
const K: u128 = 0x465b5ce8b199b49faa5f0a2ee238a6bc;
const OPC: u128 = 0xcd63cb71954a9f4e48a5994e37a02baf;
const AKA: &str = "WWW-Authenticate: Digest realm=\"x\", nonce=\"I1U8vpY3qJ0hiuZNrke/NVXzKLQ1d7m5Sp/6w1Tfr7M=\", \
    algorithm=AKAv1-MD5\n";
const MD5: &str = "WWW-Authenticate: Digest realm=\"x\", nonce=\"n\"\n";
const SHA_256: &str = "WWW-Authenticate: Digest realm=\"x\", nonce=\"n\", algorithm=SHA-256\n";
const REFUSED: Option<Event> = Some(Event::Session(7, Notice::Ended(Ending::Response)));

fn proxy_challenge(realm: &str) -> String {
    format!("Proxy-Authenticate: Digest realm=\"{realm}\", nonce=\"n\"\n")
}

fn registering(sim: Option<(Keys, Sim)>) -> Ua {
    let mut ua = Ua::new(false);
    ua.wire.sim = sim;
    ua.request(Method::Register);
    ua
}

fn sim(k: u128) -> Option<(Keys, Sim)> {
    Some((Keys::new(k, OPC), Sim::default()))
}

#[test]
fn the_topmost_challenge_that_we_have_the_means_for_is_answered() {
    let unknown = "WWW-Authenticate: Basic realm=\"x\"\nWWW-Authenticate: Digest nonce=\"n\", algorithm=SHA-1\n";
    let aka_v2 = &AKA.replace("AKAv1-MD5", "AKAv2-SHA-256");
    for (sim, challenges, algorithm, response) in [
        (None, [unknown, MD5, SHA_256], "MD5", "484a52cea672913d06d87a7789f08ab8"),
        (None, [AKA, SHA_256, MD5], "SHA-256", "3f77074dee4d44f0dc3eed8903a2cd13da8a74a4ec7ae5d8f1ca96e5dbb46b72"),
        (sim(K), [MD5, AKA, aka_v2], "AKAv1-MD5", "4c04f28faeced10c38b54ec908e39fd1"),
        (
            sim(K),
            [MD5, aka_v2, AKA],
            "AKAv2-SHA-256",
            "3a5103eab1d3c3ea77d1373cb404c2fee9dd48deb259d8b0d9f2ce3c3066ebb2",
        ),
    ] {
        let mut ua = registering(sim);
        assert_eq!(ua.responds("REGISTER", 401, &challenges.concat()), None);
        ua.assert_last_has("CSeq: 2 REGISTER\r\nAuthorization: Digest ");
        ua.assert_last_has(&format!("response=\"{response}\", algorithm={algorithm}\r\nContent-Length"));
        assert_eq!(ua.wire.incidents, [Incident::Challenged]);
    }
}

#[test]
fn a_challenge_that_we_have_no_means_for_ends_the_request() {
    let short_nonce = &AKA.replace("I1U8", "");
    for (sim, challenge) in [(None, AKA), (None, ""), (sim(K), MD5), (sim(K), short_nonce)] {
        let mut ua = registering(sim);
        assert_eq!(ua.responds("REGISTER", 401, challenge), REFUSED);
        assert_eq!(ua.wire.incidents, [Incident::UnanswerableChallenge]);
    }
}

#[test]
fn a_bye_is_authenticated_too() {
    let mut ua = Ua::new(false);
    let session = ua.request(Method::Invite);
    ua.responds("INVITE", 200, "Contact: <sip:b@127.0.0.3>\n");
    ua.agent.hang_up(&mut ua.wire, session);
    assert_eq!(ua.responds("BYE", 407, &proxy_challenge("x")), None);
    ua.assert_last_has(
        "CSeq: 3 BYE\r\nProxy-Authorization: Digest username=\"a\", realm=\"x\", nonce=\"n\", \
        uri=\"sip:b@127.0.0.3\", response=\"230e195adafcb0cf4d4cae79153e3bba\"",
    );
    assert_eq!(ua.responds("BYE", 200, ""), notice(Notice::Ended(Ending::HungUp { acknowledged: true })));
}

#[test]
fn credentials_for_several_realms_add_up_and_the_ack_repeats_them() {
    let mut ua = Ua::new(false);
    ua.request(Method::Invite);
    ua.responds("INVITE", 407, &proxy_challenge("visited"));
    ua.responds("INVITE", 407, &proxy_challenge("home"));
    ua.responds("INVITE", 401, MD5);
    assert_eq!(ua.responds("INVITE", 200, ""), notice(Notice::Answered));
    ua.assert_last_has("CSeq: 4 ACK\r\nAuthorization: Digest username=\"a\", realm=\"x\"");
    ua.assert_last_has("\r\nProxy-Authorization: Digest username=\"a\", realm=\"visited\"");
    ua.assert_last_has("\r\nProxy-Authorization: Digest username=\"a\", realm=\"home\"");
}

#[test]
fn a_server_whose_nonces_are_always_stale_is_given_up() {
    let mut ua = registering(None);
    let stale = MD5.replace('\n', ", stale=true\n");
    for _ in 0..8 {
        assert_eq!(ua.responds("REGISTER", 401, &stale), None);
    }
    assert_eq!(ua.responds("REGISTER", 401, &stale), REFUSED);
}

/// A registrar that takes each nonce once, as with AKA, challenges the request that has the longer Expires.
#[test]
fn a_challenge_after_another_kind_of_failure_does_not_mean_a_wrong_password() {
    let mut ua = registering(None);
    ua.responds("REGISTER", 401, MD5);
    ua.responds("REGISTER", 423, "Min-Expires: 7200\n");
    let second = MD5.replace("\"n\"", "\"second\"");
    assert_eq!(ua.responds("REGISTER", 401, &second), None);
    ua.assert_last_has("nonce=\"second\"");
    ua.assert_last_has("Expires: 7200\r\n");
    assert_eq!(ua.responds("REGISTER", 401, &second), REFUSED);
}

#[test]
fn a_network_with_other_keys_gets_an_empty_response_twice_and_then_none() {
    let mut ua = registering(sim(K + 1));
    for _ in 0..2 {
        assert_eq!(ua.responds("REGISTER", 401, AKA), None);
        ua.assert_last_has("response=\"\", algorithm=AKAv1-MD5\r\n");
    }
    assert_eq!(ua.responds("REGISTER", 401, AKA), REFUSED);
    assert_eq!(ua.wire.incidents, [Incident::WrongNetworkMac; 2]);
}

#[test]
fn a_sequence_number_that_was_used_gets_an_auts_and_a_digest_of_the_empty_password() {
    let mut ua = registering(sim(K));
    ua.responds("REGISTER", 401, AKA);
    ua.responds("REGISTER", 200, "");
    ua.request(Method::Register);
    ua.responds("REGISTER", 401, AKA);
    ua.assert_last_has("\"a84f4759a52677cfe0a2fdbdc2661011\", algorithm=AKAv1-MD5, auts=\"uoU/PBI8z0TpNZbjVcY=\"\r\n");
    // As `osmo-auc-gen -A` challenges after that AUTS.
    assert_eq!(ua.responds("REGISTER", 401, &AKA.replace("d7m5Sp/6w1Tfr7M=", "UAAAIT5gK2n+iVo=")), None);
    ua.assert_last_lacks("auts");
    assert_eq!(ua.wire.incidents, [Incident::Challenged, Incident::OldSequenceNumber, Incident::Challenged]);
}

#[test]
fn a_sim_that_is_ahead_refuses_its_first_challenge() {
    let mut ua = registering(Some((Keys::new(K, OPC), Sim::ahead())));
    ua.responds("REGISTER", 401, AKA);
    ua.assert_last_has(", auts=\"");
    assert_eq!(ua.wire.incidents, [Incident::OldSequenceNumber]);
}

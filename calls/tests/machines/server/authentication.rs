//! The server's challenges, and what it makes of the answers.

use std::sync::Arc;

use mcptt_calls::server::{Config, Count, Refusal, User, Users};
use mcptt_calls::subscribers::Row;
use mcptt_codec::sip::Writer;
use mcptt_codec::sip::aka::{Challenge, Keys};
use mcptt_codec::sip::digest::{Account, Algorithm, Covered, Fields};

use super::bench::*;
use crate::invariants::cells;

const K: u128 = 0x465b5ce8b199b49faa5f0a2ee238a6bc;
const OPC: u128 = 0xcd63cb71954a9f4e48a5994e37a02baf;

/// Alice has a password, Bob has a SIM, and Carol needs neither.
fn bench(change: impl FnOnce(&mut Config)) -> Bench {
    let mut users = Users::default();
    for line in ["sip:alice@x,,,secret", &format!("sip:bob@x,,001@ims,,,,{K:x},{OPC:x}"), "sip:carol@x"] {
        users.add_row(Row::read(cells(line)).unwrap(), User::default()).unwrap();
    }
    Bench::with(|config| {
        config.users = Arc::new(users);
        change(config);
    })
}

fn fields(challenge: &str) -> Fields<'_> {
    Fields::parse_any(challenge.as_bytes()).unwrap()
}

fn credentials(challenge: &str, user: &str, password: &[u8], method: &str) -> String {
    let mut writer = Writer::default();
    let request = Covered { method: method.as_bytes(), uri: b"sip:mcptt-pf@x", body: b"" };
    fields(challenge).answer_for(Account { user: user.as_bytes(), password }, request, 1, &mut writer);
    str::from_utf8(writer.finish()).unwrap().lines().next().unwrap().to_owned()
}

/// The header that answers a 407 to Alice.
fn proxy_authorization(response: &str, method: &str) -> String {
    let challenge = header(response, "Proxy-Authenticate");
    format!("Proxy-Authorization: {}\r\n", credentials(challenge, "alice", b"secret", method))
}

/// The RAND and the sequence number of an AKA challenge to Bob.
fn read_aka(challenge: &str) -> (u128, u64) {
    let challenge = Challenge::of_nonce(&fields(challenge).get("nonce")).unwrap();
    (challenge.rand, Keys::new(K, OPC).verify(challenge).unwrap())
}

fn aka_credentials(challenge: &str) -> String {
    let (rand, _) = read_aka(challenge);
    let password = Keys::new(K, OPC).password(rand, fields(challenge).algorithm());
    credentials(challenge, "001@ims", &password, "REGISTER")
}

fn auts_credentials(challenge: &str, k: u128, sequence: u64) -> String {
    let (rand, _) = read_aka(challenge);
    let auts = Keys::new(k, OPC).auts(rand, sequence);
    format!("{}, auts=\"{auts}\"", credentials(challenge, "001@ims", b"", "REGISTER"))
}

impl Bench {
    /// The topmost challenge to an IMS REGISTER that has no response in it yet.
    #[track_caller]
    fn challenge(&mut self, ue: usize) -> String {
        let introduction = r#"Digest username="001@ims", realm="x", nonce="", uri="sip:x", response="""#;
        self.register_with(ue, introduction, "401")
    }

    /// Returns the topmost challenge of the response, which must have this status.
    #[track_caller]
    fn register_with(&mut self, ue: usize, credentials: &str, status: &str) -> String {
        self.begin(ue, "REGISTER", &format!("Authorization: {credentials}\r\n"), &[]);
        header(&self.expect(ue, status), "WWW-Authenticate").to_owned()
    }
}

#[test]
fn each_digest_that_is_set_is_offered_in_order_and_accepted() {
    let mut bench = bench(|config| config.digests = vec![Algorithm::SHA_256, Algorithm::MD5]);
    bench.begin(ALICE, "REGISTER", "", &[]);
    let response = bench.expect(ALICE, "401");
    let challenges: Vec<&str> = response.lines().filter_map(|line| line.strip_prefix("WWW-Authenticate: ")).collect();
    assert!(challenges[0].ends_with("\", algorithm=SHA-256, qop=\"auth\""), "{response}");
    assert!(challenges[1].ends_with("\", algorithm=MD5, qop=\"auth\""), "{response}");
    for challenge in challenges {
        bench.register_with(ALICE, &credentials(challenge, "alice", b"wrong", "REGISTER"), "403");
        bench.register_with(ALICE, &credentials(challenge, "bob", b"secret", "REGISTER"), "403");
        bench.register_with(ALICE, &credentials(challenge, "alice@x", b"secret", "REGISTER"), "200");
    }
}

#[test]
fn a_digest_that_was_not_offered_is_challenged_again() {
    let mut bench = bench(|config| config.digests = vec![Algorithm::SHA_256]);
    let weaker = bench.challenge(ALICE).replace("SHA-256", "MD5");
    bench.register_with(ALICE, &credentials(&weaker, "alice", b"secret", "REGISTER"), "401");
}

#[test]
fn a_nonce_is_stale_from_another_address_and_after_five_minutes() {
    let mut bench = bench(|_| {});
    let answer = credentials(&bench.challenge(ALICE), "alice", b"secret", "REGISTER");
    let elsewhere = bench.add_ue("alice", "127.0.0.4:5060");
    assert!(bench.register_with(elsewhere, &answer, "401").ends_with(", stale=true"));
    bench.wait(299);
    bench.register_with(ALICE, &answer, "200");
    bench.wait(1);
    assert!(bench.register_with(ALICE, &answer, "401").ends_with(", stale=true"));
}

#[test]
fn a_user_with_a_sim_gets_aka_with_rising_sequence_numbers() {
    for algorithm in [Algorithm::AKA_V1_MD5, Algorithm::AKA_V2_SHA_256] {
        let mut bench = bench(|config| config.aka = algorithm);
        let first = bench.challenge(BOB);
        let second = bench.challenge(BOB);
        assert_eq!(fields(&second).algorithm(), algorithm);
        assert!(read_aka(&first).1 < read_aka(&second).1);
        bench.register_with(BOB, &credentials(&second, "001@ims", b"", "REGISTER"), "403");
        bench.register_with(BOB, &aka_credentials(&second), "200");
    }
}

#[test]
fn a_genuine_auts_moves_the_sequence_number_past_the_sims() {
    let mut bench = bench(|_| {});
    let first = bench.challenge(BOB);
    bench.register_with(BOB, &auts_credentials(&first, K + 1, 64_000), "403");
    assert_eq!(bench.place.counts.last(), Some(&Count::Refused(Refusal::WrongAuts)));
    let second = bench.register_with(BOB, &auts_credentials(&first, K, 64_000), "401");
    assert!(bench.place.counts.contains(&Count::Resynchronised));
    assert_eq!(read_aka(&second).1, 64_032);
    bench.register_with(BOB, &aka_credentials(&second), "200");
    assert_eq!(read_aka(&bench.challenge(BOB)).1, 64_064);
}

#[test]
fn a_ue_that_refuses_the_challenge_is_refused() {
    let mut bench = bench(|_| {});
    let refusal = bench.challenge(BOB) + r#", username="001@ims", uri="sip:x", response="""#;
    bench.begin(BOB, "REGISTER", &format!("Authorization: {refusal}\r\n"), &[]);
    assert_eq!(header(&bench.expect(BOB, "403"), "Warning"), "399 x \"the UE has refused the AKA challenge\"");
}

#[test]
fn every_request_but_ack_can_be_challenged() {
    let mut bench = bench(|config| config.challenges_all = true);
    let carol = bench.add_ue("carol", "127.0.0.4:5060");
    bench.sign_in(carol, "urn:uuid:c");
    let challenge = bench.challenge(ALICE);
    bench.register_with(ALICE, &credentials(&challenge, "alice", b"secret", "REGISTER"), "200");

    bench.publish(ALICE, "urn:uuid:a", "");
    let for_publish = proxy_authorization(&bench.expect(ALICE, "407"), "PUBLISH");
    bench.publish(ALICE, "urn:uuid:a", &for_publish);
    bench.expect(ALICE, "200");

    bench.invite(ALICE, "carol@x", MCOP_OFFER, "", "");
    let for_invite = proxy_authorization(&bench.acknowledge(ALICE, "407", &[]), "INVITE");
    assert_eq!(bench.server.sessions(), 0);
    bench.invite(ALICE, "carol@x", MCOP_OFFER, &for_invite, "");
    bench.answer(carol, MCOP_ANSWER);
    bench.acknowledge(ALICE, "200", &[]);

    bench.request(ALICE, "BYE", "", &[]);
    let for_bye = proxy_authorization(&bench.expect(ALICE, "407"), "BYE");
    bench.request(ALICE, "BYE", &for_invite, &[]);
    bench.expect(ALICE, "403");
    assert_eq!(bench.server.live_calls(), 1);
    bench.request(ALICE, "BYE", &for_bye, &[]);
    bench.expect(ALICE, "200");
    bench.expect(carol, "BYE");
}

//! Other people's AKA and tokens judge ours.

use super::*;
use crate::sip::{PEERS, sipp, succeeds};

const SCRIPTS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/program/peers");
/// Debian's, which has its PyJWT.
const PYTHON: &str = "/usr/bin/python3";

#[test]
#[ignore = "needs SIPp"]
fn sipps_aka_client_registers_at_our_server() {
    let bench = Bench::new();
    bench.write("sims.csv", &format!("user_id,k,op\nsip:sim@mcptt.test,{K},{OP}\nsip:other@mcptt.test,{OP},{OP}\n"));
    let server = bench.server("users=./sims.csv");
    let register = |user: &str| {
        let place = format!("-i 127.0.0.1 -p {} -mp {}", free_port(), free_port());
        sipp(
            &bench,
            "udp",
            &format!("-sf {PEERS}/register_aka.xml -s {user} {place} -m 20 -l 1 -r 200 {}", server.plain),
        )
    };
    succeeds(register("sim"));
    assert_ne!(register("other").finish().code, 0);
    assert_eq!(server.relay.stop().unwrap().registers_accepted, 20);
}

#[test]
#[ignore = "needs osmo-auc-gen and Python"]
fn our_sim_answers_osmocoms_vectors_and_refuses_an_old_sequence_number() {
    let bench = Bench::new();
    bench.write("sim.csv", &format!("user_id,k,op\nsip:001010000000001@ims.test,{K},{OP}\n"));
    let register = |network: &str, keys: &str| {
        let port = free_port();
        let network =
            bench.spawn_as(Command::new(PYTHON), &format!("{SCRIPTS}/aka_network.py {port} {K} {OP} {network}"));
        await_port(port, "udp");
        let keys = format!("sip.server={port} sip.users=sim.csv ues.count=1 sip.sign_in=register {keys}");
        let keys = set(&format!("duration=100ms sign_ins.stop=100% {keys}"));
        let summary = bench.call(&format!("run sign-in-storm {LENIENT} {keys} --json")).json();
        network.signal("TERM");
        (summary, network.output())
    };
    let (summary, said) = register("", "");
    assert_eq!((counter(&summary, "sign_ins_completed"), said.as_str()), (1, "001010000000001@ims.test 200 OK\n"));

    let (summary, said) = register("", "sip.resync=100%");
    assert_eq!(said, "AUTS for 96\n001010000000001@ims.test 200 OK\n");
    assert_eq!(["sign_ins_completed", "sip_resynchronisations"].map(|name| counter(&summary, name)), [1, 1]);

    let (summary, _) = register("stubborn", "sip.resync=100%");
    assert_eq!(counter(&summary, "sign_ins_failed_refused"), 1);
    assert!(summary["notes"].to_string().contains("sequence number is behind the SIM's"), "{}", brief(&summary));
}

#[test]
#[ignore = "needs PyJWT and OpenSSL"]
fn pyjwt_accepts_our_tokens() {
    for (algorithm, key) in
        [("RS256", "RSA"), ("PS384", "RSA"), ("ES256", "EC -pkeyopt ec_paramgen_curve:P-256"), ("EdDSA", "ED25519")]
    {
        let bench = Bench::new();
        for flags in
            [&format!("genpkey -algorithm {key} -out issuer.key"), "pkey -in issuer.key -pubout -out issuer.pub"]
        {
            assert_eq!(bench.spawn_as(Command::new("openssl"), flags).finish().code, 0);
        }
        let keys = format!(
            "duration=100ms sign_ins.stop=100% ues.count=2 sip.users=sip:crew{{08..09}}@mc.test token.key=issuer.key \
            token.algorithm={algorithm} token.key_id=k1 token.lifetime=10min server.token_key=issuer.pub \
            token.claims={{\"aud\":[\"pf\"],\"sub\":\"{{user_id}}\"}}"
        );
        let summary = bench.pass(&format!("sign-in-storm --unset thresholds {} --pcap run.pcap", set(&keys)));
        assert!(counter(&summary, "sign_ins_completed") == 2 && summary["notes"].to_string().contains("access tokens"));

        let script = format!("{SCRIPTS}/read_tokens.py run.pcap issuer.pub {algorithm}");
        let tokens = bench.spawn_as(Command::new(PYTHON), &script).finish().json();
        assert_eq!(tokens.as_array().unwrap().len(), 2);
        let claims = &tokens[1]["claims"];
        assert_eq!([&claims["mcptt_id"], &claims["sub"]], ["sip:crew09@mc.test"; 2]);
        assert_eq!([&claims["scope"], &tokens[1]["header"]["kid"]], ["3gpp:mc:ptt_service", "k1"]);
        assert_eq!(claims["exp"].as_u64().unwrap() - claims["iat"].as_u64().unwrap(), 600);
    }
}

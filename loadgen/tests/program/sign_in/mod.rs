//! Signing in on real sockets: to our own server here, and with other people's programs in the modules.

mod judges;
mod kamailio;

use std::io::Write;
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use mcptt_relay::{Config, Relay, ServerConfig};
use mcptt_settings::Settings;

use crate::sip::brief;
use crate::*;

/// Four calls, if there are enough UEs.
const CALLS: &str = "--set duration=800ms --set drain=20s --set private_calls.rate=10 --set private_calls.stop=400ms \
    --set private_calls.hold=200ms --unset thresholds";
/// SIPp reads the octets of a key as text, so these are all letters.
const K: &str = "6162636465666768696a6b6c6d6e6f70";
const OP: &str = "4142434445464748494a4b4c4d4e4f50";

impl Bench {
    fn write(&self, name: &str, text: &str) {
        std::fs::write(self.path(name), text).unwrap();
    }

    /// NAME.pem and NAME.key, which also serves to sign tokens.
    fn self_signed(&self, name: &str, host: &str) {
        let made = rcgen::generate_simple_self_signed([host.to_owned()]).unwrap();
        self.write(&format!("{name}.pem"), &made.cert.pem());
        self.write(&format!("{name}.key"), &made.signing_key.serialize_pem());
    }

    /// As `self_signed`, but signed by a new authority, which is ca.pem.
    fn signed(&self, name: &str, host: &str) {
        let mut authority = rcgen::CertificateParams::default();
        authority.is_ca = rcgen::IsCa::Ca(rcgen::BasicConstraints::Unconstrained);
        authority.distinguished_name.push(rcgen::DnType::CommonName, "authority");
        let authority = rcgen::CertifiedIssuer::self_signed(authority, rcgen::KeyPair::generate().unwrap()).unwrap();
        let key = rcgen::KeyPair::generate().unwrap();
        let certificate =
            rcgen::CertificateParams::new([host.to_owned()]).unwrap().signed_by(&key, &authority).unwrap();
        self.write("ca.pem", &authority.pem());
        self.write(&format!("{name}.pem"), &certificate.pem());
        self.write(&format!("{name}.key"), &key.serialize_pem());
    }

    /// `keys` are those of `[server]`, with `./` before the name of a file.
    fn server(&self, keys: &str) -> Server {
        let mut settings = Settings::default();
        for key in keys.split_whitespace() {
            settings.assign(&format!("server.{}", key.replace("./", &format!("{}/", self.0.path().display()))));
        }
        let mut config = Config::default();
        config.server = ServerConfig::read(&mut settings, &[], "mcptt");
        settings.finish().unwrap();
        config.listen_sip = "127.0.0.1:0".parse().ok();
        config.listen_tls = config.listen_sip;
        config.listen_ng.set_port(0);
        config.cores = vec![None; 2];
        let relay = Relay::start(&config).unwrap();
        Server { plain: relay.shards().sip_address().unwrap(), tls: relay.shards().tls_address().unwrap(), relay }
    }
}

struct Server {
    relay: Relay,
    plain: SocketAddr,
    tls: SocketAddr,
}

/// From `KEY=VALUE` with blanks between them.
fn set(keys: &str) -> String {
    keys.split_whitespace().map(|key| format!(" --set {key}")).collect()
}

#[track_caller]
fn all_were_in_and_called(summary: &Value, ues: u64) {
    let figures = ["sip_registrations", "calls_established", "calls_lost", "calls_release_unacknowledged", "malformed"];
    assert_eq!(figures.map(|name| counter(summary, name)), [ues, 4, 0, 0, 0], "{}", brief(summary));
}

#[test]
fn each_ue_has_a_tls_connection_of_its_own() {
    let variants = [
        "tls.version=1.2 token.key=generated",
        "ues.addressing=shared server.challenge=all workers=2 relay.workers=2",
        "ues.addressing=socket-per-ue backend=mio sip.systems=2",
    ];
    side_by_side(variants, |keys| {
        let summary = Bench::new()
            .pass(&format!("on-network {CALLS} {}", set(&format!("ues.count=40 ramp_up=0 sip.transport=tls {keys}"))));
        all_were_in_and_called(&summary, 40);
        assert!(
            samples(&summary, "tls_handshake") == 40 && summary["relay_counters"]["tls_handshakes"] == 40,
            "{keys}"
        );
    });
}

#[test]
fn a_ue_that_leaves_closes_its_connection_and_comes_back_on_a_new_one() {
    let keys = "duration=1s ues.count=200 sip.transport=tls sign_ins.rate=300 sign_ins.stop=1s sign_ins.stay=10ms";
    let summary =
        Bench::new().pass(&format!("sign-in-storm --unset thresholds --set validity.not_placed=100% {}", set(keys)));
    let completed = counter(&summary, "sign_ins_completed");
    assert!(completed > 200 && samples(&summary, "tls_handshake") == completed, "{}", brief(&summary));
    assert_eq!(counter(&summary, "sip_broken_connections") + counter(&summary, "sip_registrations_failed"), 0);
}

#[test]
fn a_wrong_certificate_is_refused_and_named() {
    let bench = Bench::new();
    bench.signed("server", "localhost");
    bench.self_signed("ue", "ue.test");
    bench.self_signed("other", "other.test");
    let server = bench.server("certificate=./server.pem key=./server.key client_ca=./ue.pem");
    let good = format!(
        "ues.count=8 ramp_up=0 sip.transport=tls sip.server=localhost:{} tls.ca=ca.pem tls.certificate=ue.pem tls.key=ue.key",
        server.tls.port()
    );
    all_were_in_and_called(&bench.pass(&format!("on-network {CALLS} {}", set(&good))), 8);
    for (keys, cause) in [
        ("tls.ca=other.pem".to_owned(), "from an unknown authority. Give that authority's certificate in tls.ca"),
        (format!("sip.server={}", server.tls), "is for another name. Set tls.server_name"),
        (
            "tls.certificate=other.pem tls.key=other.key".to_owned(),
            "refused our certificate, or wants one. Set tls.cert",
        ),
        ("tls.certificate=none tls.key=none tls.version=1.2".to_owned(), "refused our certificate, or wants one"),
        ("tls.key=other.key".to_owned(), "tls.certificate: with tls.key"),
        ("tls.ca=ue.key".to_owned(), "tls.ca"),
    ] {
        bench.call(&format!("run on-network {CALLS} {}", set(&format!("{good} {keys}")))).is_refusal(cause);
    }
    let unchecked = good.replace("tls.ca=ca.pem", "tls.verify=false tls.server_name=wrong.test");
    let summary = bench.pass(&format!("on-network {CALLS} {}", set(&unchecked)));
    assert!(summary["notes"].to_string().contains("did not check the server's certificate"));
    assert_eq!(server.relay.counters().users_live, 0);
}

#[test]
fn a_wrong_password_key_or_token_is_refused_and_named_and_none_is_shown() {
    let bench = Bench::new();
    bench.self_signed("issuer", "idms.test");
    bench.self_signed("other", "idms.test");
    let list = |password: &str, k: &str| format!("user_id,password,k,op\nsip:u{{1..8}}@mcptt.test,{password},{k}\n");
    bench.write("users.csv", &list("s3cret-{1..8}", ","));
    bench.write("wrong.csv", &list("s3cret-0", ","));
    bench.write("sims.csv", &list("", &format!("{K},{OP}")));
    bench.write("wrong-sims.csv", &list("", &format!("{OP},{OP}")));
    bench.write("tokens.csv", "user_id,password,token\nsip:u{1..8}@mcptt.test,s3cret-{1..8},eyJ.s3cret.x\n");
    let server = bench.server("users=./users.csv token_key=./issuer.key");
    let aka = bench.server("users=./sims.csv");
    let run = |keys: &str| {
        let keys = set(&format!("sip.server={} sip.users=users.csv {keys}", server.plain));
        bench.call(&format!("run server-under-test {CALLS} {LENIENT} {keys} --out result"))
    };
    for (keys, cause) in [
        ("sip.users=wrong.csv", "got 403 to its REGISTER, in the step register. Check the password"),
        ("", "to its PUBLISH, in the step authorise. The server may want an access token"),
        ("token.key=other.key", "in the step authorise. The server refuses the access token"),
        ("token.key=other.key sip.token_in=register", "in the step register. The server refuses the access token"),
        ("token.key=issuer.key token.claims={\"exp\":1}", "403 101"),
        ("token.key=issuer.key token.scope=openid", "403 101"),
        ("token.key=issuer.key sip.users=tokens.csv", "The server refuses the access token"),
        (&format!("sip.server={} sip.users=wrong-sims.csv", aka.plain), "other keys than the SIM's; check k and opc"),
        (&format!("sip.server={}", aka.plain), "AKA needs the columns k and opc"),
        ("sip.password:s3cret", "expected KEY=VALUE"),
        ("ues.count=9", "each UE needs a user of its own, and sip.users has 8"),
    ] {
        let finished = run(keys);
        finished.is_refusal(cause);
        assert!(
            !finished.stderr.contains("s3cret") && !finished.stderr.contains("eyJ") && !finished.stderr.contains(OP)
        );
        assert_eq!(server.relay.counters().users_live, 0, "{keys}");
    }

    let finished = run("token.key=issuer.key sip.password=s3cret-shared");
    assert_eq!(finished.code, 0, "{}", finished.stderr);
    let mut written = finished.stdout + &finished.stderr;
    for file in std::fs::read_dir(bench.path("result")).unwrap() {
        written += &std::fs::read_to_string(file.unwrap().path()).unwrap();
    }
    assert!(written.contains("sip_registrations") && !written.contains("s3cret") && !written.contains("PRIVATE KEY"));
    bench.call("run result/profile.toml").is_refusal("a result does not keep the password");
}

#[test]
fn a_request_that_is_too_large_for_udp_goes_by_tcp() {
    let keys = set("ues.count=8 ramp_up=0 sip.max_udp=1300 token.key=generated");
    let summary = Bench::new().pass(&format!("on-network {CALLS} {keys}"));
    all_were_in_and_called(&summary, 8);
    // Each PUBLISH, with its token, and each INVITE.
    assert_eq!((counter(&summary, "sip_large_by_tcp"), counter(&summary, "sip_large_back_to_udp")), (12, 0));
}

/// Passes connections on to the server, and cuts the one on which the first request with this method comes.
fn cutting_proxy(server: SocketAddr, method: &'static str) -> SocketAddr {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap();
    let seen = Arc::new(AtomicUsize::new(0));
    std::thread::spawn(move || {
        for mut ue in listener.incoming().flatten() {
            let mut onward = TcpStream::connect(server).unwrap();
            let (mut from, mut to, seen) = (onward.try_clone().unwrap(), ue.try_clone().unwrap(), seen.clone());
            std::thread::spawn(move || std::io::copy(&mut from, &mut to));
            std::thread::spawn(move || {
                let mut bytes = [0; 16_384];
                while let Ok(length @ 1..) = ue.read(&mut bytes) {
                    let is_cut = bytes.starts_with(method.as_bytes()) && seen.fetch_add(1, Ordering::Relaxed) == 0;
                    if is_cut || onward.write_all(&bytes[..length]).is_err() {
                        break;
                    }
                }
                _ = ue.shutdown(Shutdown::Both);
                _ = onward.shutdown(Shutdown::Both);
            });
        }
    });
    address
}

#[test]
fn a_broken_connection_is_made_again_and_its_request_is_not_lost() {
    side_by_side(["REGISTER", "PUBLISH", "INVITE"], |method| {
        let bench = Bench::new();
        let server = bench.server("");
        let proxy = cutting_proxy(server.plain, method);
        let keys = set(&format!("ues.count=8 ramp_up=0 sip.transport=tcp sip.t1=100ms sip.server={proxy}"));
        let summary = bench.pass(&format!("on-network {CALLS} {keys}"));
        all_were_in_and_called(&summary, 8);
        assert_eq!(counter(&summary, "sip_reconnections"), u64::from(method != "REGISTER"), "{method}");
    });
}

#[test]
fn keys_that_do_not_fit_together_are_refused() {
    let bench = Bench::new();
    bench.write("steps.csv", "user_id,public_id\nsip:a{1..5}@x.test,sip:b{1..4}@x.test\n");
    for (keys, cause) in [
        ("sip.sign_in=authorise", "need register before them"),
        ("sip.sign_in=register,login", "expected steps such as"),
        ("sip.sign_in=register sip.token_in=publish", "there is no PUBLISH"),
        ("sip.plain=true sip.server=none sip.sign_in=register", "give the registrar's address"),
        ("sip.users=steps.csv", "has 4 numbers, and that in the user ID has 5"),
        ("sip.users=sip:a{1..5000}@x.test,sip:a7@x.test", "listed twice"),
        ("sip.users=sip:a{1..5000}@x.test sip.systems=2", "a list is of one system"),
        ("token.claims=[1]", "expected a JSON object"),
        ("token.claims={\"sub\":\"{userid}\"}", "{userid} stands for nothing"),
        ("sip.sign_in=none token.key=generated", "the UEs do not register"),
        ("token.algorithm=RS256", "cannot sign with RS256"),
        ("token.key=steps.csv", "no private key"),
        ("sign_ins.ues=0", "no UE starts the run signed out"),
        ("sip.headers=Via:x", "the UEs write Via themselves"),
    ] {
        bench.call(&format!("check on-network {}", set(keys))).is_refusal(cause);
    }
    bench.call("run on-network --sweep sip.password=a,b").is_refusal("--sweep takes no password");
}

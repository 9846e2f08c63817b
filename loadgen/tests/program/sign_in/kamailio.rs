//! Kamailio as an operator's registrar and proxy.

use std::net::UdpSocket;
use std::time::Duration;

use super::*;
use crate::sip::{Kamailio, PEERS};

const SUBSCRIBERS: &str = "\
MCPTT ID,IMPU,IMPI,Password
sip:crew{1..8}@mc.test,sip:+1555{0000095..0000102}@ims.test,00101{0000095..0000102}@ims.test,pw{0000095..0000102}
";
const PHONES: &str = "sip.users=subscribers.csv sip.plain=true sip.sign_in=register";

struct Registrar {
    _process: Kamailio,
    port: u16,
}

impl Registrar {
    /// With `MUTUAL_TLS` among the switches, it takes TLS on the port above.
    fn start(bench: &Bench, algorithm: &str, switches: &[&str]) -> Self {
        bench.write("subscribers.csv", SUBSCRIBERS);
        bench.write("registrar.cfg", &std::fs::read_to_string(format!("{PEERS}/registrar.cfg")).unwrap());
        let port = free_port();
        let mut flags = format!("-DD -f registrar.cfg -Y . -w . -m 128 -A ALGORITHM=\"{algorithm}\"");
        flags += &format!(" -l udp:127.0.0.1:{port} -l tcp:127.0.0.1:{port}");
        for switch in switches {
            flags += &format!(" -A {switch}");
        }
        if switches.contains(&"MUTUAL_TLS") {
            flags += &format!(" -l tls:127.0.0.1:{}", port + 1);
        }
        let registrar = Self { _process: Kamailio(bench.spawn_as(Command::new("/usr/sbin/kamailio"), &flags)), port };
        await_port(port, "udp");
        assert_eq!(registrar.bindings(), 0);
        registrar
    }

    fn bindings(&self) -> usize {
        let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
        socket.set_read_timeout(Some(Duration::from_secs(20))).unwrap();
        let own = socket.local_addr().unwrap();
        let is_registered = |number: &u32| {
            let user = format!("sip:+1555{number:07}@ims.test");
            let request = format!(
                "OPTIONS {user} SIP/2.0|Via: SIP/2.0/UDP {own};branch=z9hG4bK{number}|From: <{user}>;tag=1|To: <{user}>|\
                Call-ID: {number}|CSeq: 1 OPTIONS|Content-Length: 0||"
            );
            socket.send_to(request.replace('|', "\r\n").as_bytes(), ("127.0.0.1", self.port)).unwrap();
            let mut response = [0; 2000];
            socket.recv(&mut response).unwrap();
            response.starts_with(b"SIP/2.0 200")
        };
        (95..=102).filter(is_registered).count()
    }
}

fn phones(keys: &str) -> String {
    format!("server-under-test {CALLS} {}", set(&format!("{PHONES} {keys}")))
}

/// ca.pem, and what it has signed: server.pem with an RSA key, and ue.pem.
fn make_certificates(bench: &Bench) {
    let signed = "-CA ca.pem -CAkey ca.key -addext basicConstraints=CA:FALSE";
    for (name, more) in [
        ("ca", "rsa:2048".to_owned()),
        ("other", "rsa:2048".to_owned()),
        ("server", format!("rsa:2048 {signed} -addext subjectAltName=DNS:localhost")),
        ("ue", format!("ec -pkeyopt ec_paramgen_curve:P-256 {signed}")),
    ] {
        let flags =
            format!("req -x509 -nodes -days 2 -subj /CN={name} -keyout {name}.key -out {name}.pem -newkey {more}");
        let finished = bench.spawn_as(Command::new("openssl"), &flags).finish();
        assert_eq!(finished.code, 0, "{}", finished.stderr);
    }
}

#[test]
#[ignore = "needs Kamailio"]
fn subscribers_register_and_call_each_other_through_401_and_407() {
    for (algorithm, keys) in [
        ("MD5", "sip.transport=udp"),
        (
            "SHA-256",
            "sip.transport=udp ues.addressing=shared sip.prack=required private_calls.manual=1 private_calls.answer=20ms",
        ),
        ("SHA-256", "sip.transport=tcp"),
    ] {
        let bench = Bench::new();
        let registrar = Registrar::start(&bench, algorithm, &[]);
        let summary = bench.pass(&phones(&format!("sip.server=127.0.0.1:{} {keys}", registrar.port)));
        all_were_in_and_called(&summary, 8);
        // Each REGISTER on the way in and out, and each INVITE and BYE.
        assert!(
            counter(&summary, "sip_challenges") >= 24 && counter(&summary, "rtp_received") > 0,
            "{}",
            brief(&summary)
        );
        assert_eq!((counter(&summary, "sip_sign_outs"), registrar.bindings()), (8, 0));
    }
}

#[test]
#[ignore = "needs Kamailio"]
fn a_refusal_names_its_step_and_leaves_no_binding() {
    let bench = Bench::new();
    let registrar = Registrar::start(&bench, "MD5", &[]);
    bench.write("wrong.csv", &SUBSCRIBERS.replace("pw{", "wp{"));
    for (keys, cause) in [
        (
            "sip.users=subscribers.csv",
            "got 489 to its PUBLISH, in the step authorise. The server takes no such PUBLISH",
        ),
        ("sip.users=wrong.csv", "got 401 to its REGISTER, in the step register. Check the password"),
    ] {
        let keys = set(&format!("sip.server=127.0.0.1:{} {keys}", registrar.port));
        bench.call(&format!("run server-under-test {keys}")).is_refusal(cause);
        assert_eq!(registrar.bindings(), 0);
    }
    let keys = format!("sip.server=127.0.0.1:{} duration=1min private_calls.rate=0", registrar.port);
    let mut run = bench.spawn(&format!("run {}", phones(&keys)));
    run.await_progress();
    assert_eq!(registrar.bindings(), 8);
    run.signal("INT");
    run.finish();
    assert_eq!(registrar.bindings(), 0);
}

#[test]
#[ignore = "needs Kamailio with TLS, and OpenSSL"]
fn subscribers_register_and_call_over_mutual_tls() {
    let bench = Bench::new();
    make_certificates(&bench);
    for (switches, keys) in [
        (&["MUTUAL_TLS"][..], "tls.version=1.2"),
        (&["MUTUAL_TLS", "SAME_CONNECTION"], "tls.version=1.3 ues.addressing=shared"),
    ] {
        let registrar = Registrar::start(&bench, "SHA-256", switches);
        let keys = format!("sip.server=localhost:{} sip.transport=tls tls.ca=ca.pem {keys}", registrar.port + 1);
        let summary = bench.pass(&phones(&format!("{keys} tls.certificate=ue.pem tls.key=ue.key")));
        all_were_in_and_called(&summary, 8);
        assert!(samples(&summary, "tls_handshake") >= 8 && registrar.bindings() == 0, "{}", brief(&summary));
        for (wrong, cause) in [
            ("tls.certificate=other.pem tls.key=other.key", "tls.certificate and tls.key"),
            ("tls.certificate=ue.pem tls.key=ue.key tls.ca=other.pem", "from an unknown authority"),
        ] {
            bench.call(&format!("run {}", phones(&format!("{keys} {wrong}")))).is_refusal(cause);
        }
    }
}

//! On-network calls on real sockets: by themselves, and with SIPp and Kamailio.

use std::net::{SocketAddr, UdpSocket};

use mcptt_relay::{Config, Relay};

use crate::*;

pub const PEERS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/program/sip_peers");
const SMALL: &str = "--set duration=1s --set ues.count=150 --set private_calls.rate=40 --set private_calls.hold=600ms \
    --set private_calls.answer=50ms --set private_calls.talk=100ms --set private_calls.pause=50ms --set drain=20s --unset thresholds";
/// The same calls in a longer run, so that those which a busy host places late are still set up, and talk.
const TIME_TO_SPARE: &str = "--set duration=1600ms --set private_calls.stop=1s";

fn server() -> (Relay, SocketAddr) {
    let mut config = Config::default();
    config.listen_sip = "127.0.0.1:0".parse().ok();
    config.cores = vec![None; 2];
    config.listen_ng.set_port(0);
    let relay = Relay::start(&config).unwrap();
    let address = relay.shards().sip_address().unwrap();
    (relay, address)
}

pub fn sipp(bench: &Bench, transport: &str, arguments: &str) -> Running {
    let mode = if transport == "tcp" { "t1" } else { "u1" };
    bench.spawn_as(
        Command::new("sipp"),
        &format!("-nostdin -timeout 30s -timeout_error -ci 127.0.0.1 -t {mode} {arguments}"),
    )
}

#[track_caller]
pub fn succeeds(sipp: Running) {
    let finished = sipp.finish();
    assert_eq!(finished.code, 0, "{}{}", finished.stdout, finished.stderr);
}

pub fn brief(summary: &Value) -> String {
    let counted = summary["counters"].as_object().unwrap().iter().filter(|(_, count)| **count != 0);
    format!(
        "{} {} {:?}",
        summary["notes"],
        summary["refusals"],
        counted.map(|(name, count)| format!("{name} {count}")).collect::<Vec<_>>()
    )
}

#[track_caller]
fn all_went_well(summary: &Value) {
    let figures = [
        "calls_established",
        "calls_failed",
        "calls_live_at_end",
        "calls_lost",
        "calls_release_unacknowledged",
        "malformed",
    ];
    assert_eq!(figures.map(|name| counter(summary, name)), [40, 0, 0, 0, 0, 0], "{}", brief(summary));
}

#[test]
fn the_built_in_profiles_run_over_udp_and_tcp() {
    let profiles = [
        "on-network --set ramp_up=100ms --set private_calls.start=1ns",
        "two-systems --set sip.transport=tcp --set server.partner_transport=tcp --set relay.workers=2 --workers 2",
        "emergency --set sip.transport=tcp --set ues.addressing=shared --backend mio",
    ];
    side_by_side(profiles, |profile| {
        let summary = Bench::new().pass(&format!("{profile} {SMALL} {TIME_TO_SPARE}"));
        all_went_well(&summary);
        assert!(
            samples(&summary, "registration") == 150 && counter(&summary, "rtp_received") > 100,
            "{}",
            brief(&summary)
        );
    });
}

#[test]
fn an_outside_server_is_left_as_it_was_found_and_a_bad_set_up_is_named() {
    let (bench, (relay, address)) = (Bench::new(), server());
    all_went_well(&bench.pass(&format!("on-network {SMALL} {TIME_TO_SPARE} --set sip.server={address}")));
    let counters = relay.counters();
    assert_eq!((counters.calls_established, counters.calls_live, counters.users_live), (40, 0, 0));
    let silent = UdpSocket::bind("127.0.0.1:0").unwrap();
    for (keys, cause) in [
        (format!("sip.server={address} --set sip.password=wrong"), "no UE could register: sip:ue"),
        (
            format!("sip.server={} --set sip.t1=10ms --set relay.timeout=100ms", silent.local_addr().unwrap()),
            "does not answer a REGISTER",
        ),
        ("sip.server=192.0.2.1".to_owned(), "cannot reach 192.0.2.1"),
        ("sip.server=none".to_owned(), "only plain calls need no server"),
        ("server.users=absent.csv".to_owned(), "absent.csv: cannot read it"),
    ] {
        bench.call(&format!("run on-network {SMALL} --set {keys}")).is_refusal(cause);
    }
}

#[test]
#[ignore = "needs SIPp"]
fn our_caller_and_callee_work_with_sipps_own() {
    for transport in ["udp", "tcp"] {
        let (bench, port) = (Bench::new(), free_port());
        let small = SMALL.replace("--set private_calls.talk=100ms --set private_calls.pause=50ms", "");
        let plain = format!("on-network --set sip.plain=true --set sip.transport={transport} {small}");
        let callee = sipp(&bench, transport, &format!("-sn uas -i 127.0.0.1 -p {port} -m 40"));
        await_port(port, transport);
        all_went_well(&bench.pass(&format!("{plain} --set sip.server=127.0.0.1:{port}  --unset private_calls --set private_calls.rate=40 --set private_calls.hold=100ms")));
        succeeds(callee);

        let port = free_port();
        let mut ours = bench.spawn(&format!(
            "run {plain} {LENIENT}  --set private_calls.rate=0 --set sip.port={port} --set duration=1min --json"
        ));
        ours.await_progress();
        succeeds(sipp(
            &bench,
            transport,
            &format!("-sn uac -i 127.0.0.1 -p {} -m 40 -r 100 127.1.0.1:{port}", free_port()),
        ));
        ours.signal("INT");
        assert_eq!(counter(&ours.finish().json(), "sip_calls_answered"), 40);
    }
}

#[test]
#[ignore = "needs SIPp"]
fn sipp_registers_calls_and_is_called_through_our_server() {
    for transport in ["udp", "tcp"] {
        let (bench, (relay, address), ports) = (Bench::new(), server(), [free_port(), free_port()]);
        let play = |ue: usize, scenario: &str, more: &str| {
            let place = format!("-i 127.0.9.{} -p {} -mp {}", ue + 1, ports[ue], free_port());
            sipp(
                &bench,
                transport,
                &format!("-sf {PEERS}/{scenario}.xml -s ue{ue} -au ue{ue} -ap mcptt {place} {more}"),
            )
        };
        [0, 1].into_iter().for_each(|ue| succeeds(play(ue, "register", &format!("-m 1 {address}"))));
        let callee = play(1, "callee", "-m 20");
        await_port(ports[1], transport);
        succeeds(play(0, "caller", &format!("-m 20 -r 100 {address}")));
        succeeds(callee);
        let counters = relay.stop().unwrap();
        assert_eq!(
            (counters.registers_accepted, counters.calls_established, counters.floor_grants, counters.calls_live),
            (2, 20, 20, 0)
        );
    }
}

/// It ends its own children, which a kill would leave behind.
pub struct Kamailio(pub Running);
impl Drop for Kamailio {
    fn drop(&mut self) {
        self.0.signal("TERM");
        _ = self.0.0.wait();
    }
}

#[test]
#[ignore = "needs Kamailio"]
fn a_whole_run_goes_through_kamailio() {
    for transport in ["udp", "tcp"] {
        let (bench, (relay, address), port) = (Bench::new(), server(), free_port());
        let flags = format!(
            "-DD -f {PEERS}/kamailio.cfg -Y . -w . -m 128 -l 127.0.0.1:{port} -A SERVER=\"sip:{address};transport={transport}\""
        );
        let _core = Kamailio(bench.spawn_as(Command::new("/usr/sbin/kamailio"), &flags));
        await_port(port, "tcp");
        let varied = "--set private_calls.manual=50% --set private_calls.reject=20% --set private_calls.cancel=20% --set private_calls.cancel_after=300ms";
        let summary = bench.pass(&format!(
            "emergency {SMALL} {varied} --set sip.server=127.0.0.1:{port} --set sip.transport={transport}"
        ));
        let outcomes = ["calls_established", "calls_failed_rejected", "calls_failed_cancelled"]
            .map(|name| counter(&summary, name));
        assert!(
            outcomes.iter().sum::<u64>() == 40 && !outcomes.contains(&0) && counter(&summary, "calls_upgraded") > 0,
            "{}",
            brief(&summary)
        );
        assert!(
            counter(&summary, "calls_live_at_end") + counter(&summary, "calls_lost") == 0
                && counter(&summary, "rtp_received") > 100,
            "{}",
            brief(&summary)
        );
        let counters = relay.stop().unwrap();
        assert_eq!((counters.calls_established, counters.calls_live), (outcomes[0], 0));
    }
}

#[test]
#[ignore = "needs Kamailio and SIPp"]
fn kamailios_rtpengine_module_controls_our_relay() {
    let (bench, (relay, _), [proxy, callee_port]) = (Bench::new(), server(), [free_port(), free_port()]);
    let names = format!("-A RELAY=\"udp:{}\" -A CALLEE=\"sip:127.0.0.1:{callee_port}\"", relay.control_address());
    let flags = format!("-DD -f {PEERS}/media_proxy.cfg -Y . -w . -l udp:127.0.0.1:{proxy} {names}");
    let _proxy = Kamailio(bench.spawn_as(Command::new("/usr/sbin/kamailio"), &flags));
    let callee =
        sipp(&bench, "udp", &format!("-sn uas -i 127.0.0.1 -p {callee_port} -m 5 -trace_msg -message_file callee.log"));
    [proxy, callee_port].into_iter().for_each(|port| await_port(port, "udp"));
    succeeds(sipp(&bench, "udp", &format!("-sn uac -i 127.0.0.1 -p {} -m 5 127.0.0.1:{proxy}", free_port())));
    succeeds(callee);
    let counters = relay.stop().unwrap();
    assert_eq!((counters.sessions_created, counters.sessions_deleted, counters.control_errors), (5, 5, 0));
    assert!(bench.read("callee.log").contains("m=audio 3"), "the callee is given a port of the relay's range");
}

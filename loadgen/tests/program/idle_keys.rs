//! Keys that do nothing: a flag is refused, and a file gets a warning at the head of its result.

use crate::*;

#[test]
fn a_flag_that_another_key_switches_off_is_refused() {
    let bench = Bench::new();
    for (arguments, cause) in [
        ("mixed --set relay.control=127.0.0.1:2299", "set relay.mode = \"external\""),
        ("mixed --set relay.control=127.0.0.1:2223", "set relay.mode = \"external\""),
        ("mixed --set relay.pid=1", "names no other target"),
        ("mixed --set private_calls.burst=7", "private_calls.arrivals is not \"burst\""),
        ("mixed --set sap_flood.steps=3", "sap_flood.arrivals is not \"step\""),
        ("mixed --set sap_flood.rate=max --set sap_flood.arrivals=poisson", "sap_flood.rate is \"max\""),
        ("mixed --set private_calls.media=false --set private_calls.talk=1s", "private_calls.media is false"),
        ("mixed --set broadcast_calls.answer=1s", "broadcast_calls.acknowledge is false"),
        ("mixed --set private_calls.withhold_accept=10%", "answer_others is false"),
        ("mixed --set groups.media_port=30000", "no multicast"),
        ("mixed --set impair.reorder_delay=1s", "nothing is reordered"),
        ("relay-under-test --set relay.gather=1ms", "not \"embedded\""),
        ("on-network --set timers.TFP1=1s", "SIP's timers are in [sip]"),
        ("on-network --set ues.port=5060", "SIP's port is sip.port"),
        ("on-network --set sip.server=127.0.0.1:5060 --set server.max_calls=1", "sip.server names another"),
        ("on-network --set sip.partner_domain=other.test", "sip.systems is 1"),
        ("on-network --set sip.transport=tcp --set impair.signalling_loss=5%", "leaves TCP alone"),
        ("sap-storm --set sap_calls.backoff=1s", "not \"backoff\""),
        ("discovery --set discovery.announce=2s", "\"solicited\""),
        ("relay-under-test --set private_calls.hold=200ms", "fewer streams than the 200 asked for"),
        ("relay-under-test --set private_calls.media=false", "the calls have no voice"),
        ("relay-under-test --set ramp_up=0", "placed during the ramp-up"),
        ("mixed --set validity.not_placed=1", "write \"1%\""),
        ("mixed --set thresholds.call_failure=1", "write \"1%\""),
        ("mixed --set thresholds.during.rtp_loss=<=1.0", "write \"1%\""),
    ] {
        bench.call(&format!("check {arguments}")).is_refusal(cause);
        bench.call(&format!("run {arguments}")).is_refusal(cause);
    }
    bench.call("search mixed --vary private_calls.burst").is_refusal("is not \"burst\"");
    bench.call("run mixed --sweep private_calls.burst=50,60").is_refusal("is not \"burst\"");
    assert!(!bench.path("results").exists());
}

#[test]
fn flags_that_mislead_nobody_are_taken() {
    let bench = Bench::new();
    for arguments in [
        "mixed --set private_calls.media=false",
        "mixed --set private_calls.burst=50 --set private_calls.cancel_after=0.5s",
        "mixed --set private_calls.arrivals=burst --set private_calls.burst=7",
        "mixed --set thresholds.call_failure=100% --set thresholds.calls_failed=1",
        "relay-under-test --set relay.mode=embedded",
    ] {
        assert_eq!(bench.call(&format!("check {arguments} --json")).json()["warnings"], serde_json::json!([]));
    }
    let unused = bench.call("check private-calls --set timers.tbb=1s --json").json();
    assert_eq!(unused["warnings"][0], "timers.tbb: no effect, because the profile has no [broadcast_calls]");
    let bare = bench.call("check mixed --set validity.own_drops=1 --json").json();
    assert!(bare["warnings"][0].as_str().unwrap().contains("a limit of 1 is 100%"));
    let sweep = format!(
        "run private-calls {LENIENT} --unset thresholds --set duration=10ms --set drain=0 --set private_calls.burst=2 \
        --sweep private_calls.arrivals=constant,burst"
    );
    let finished = bench.call(&sweep);
    assert!(finished.code == 0 && !finished.stdout.contains("warning"), "{}{}", finished.stdout, finished.stderr);
}

#[test]
fn no_built_in_profile_has_an_idle_key_as_written_or_as_resolved() {
    let bench = Bench::new();
    for (name, text) in mcptt_loadgen::BUILT_IN {
        let resolved = bench.call(&format!("check {name}")).stdout;
        for copy in [text, resolved.as_str()] {
            std::fs::write(bench.path("copy.toml"), copy).unwrap();
            assert_eq!(bench.call("check copy.toml --json").json()["warnings"], serde_json::json!([]), "{name}");
        }
    }
}

#[test]
fn a_stored_profile_still_runs_with_a_warning_at_the_head_of_its_result() {
    let bench = Bench::new();
    let profile = "duration = '100ms'\n[relay]\nmode = 'embedded'\ncontrol = '127.0.0.1:2299'\n\
        [private_calls]\nburst = 7\n[thresholds]\ncall_failure = 1\n";
    std::fs::write(bench.path("old.toml"), profile).unwrap();
    let finished = bench.call(&format!("run old.toml {LENIENT} --out out"));
    assert_eq!(finished.code, 0);
    let head: Vec<&str> = finished.stdout.lines().take(3).collect();
    for (line, key) in head.iter().zip(["relay.control", "private_calls.burst", "thresholds.call_failure"]) {
        assert!(line.starts_with(&format!("warning: {key}: ")), "{head:#?}");
    }
    assert_eq!(finished.stdout.matches("private_calls.burst").count(), 1);
    let summary = bench.call("report out --json").json();
    assert_eq!(summary["warnings"].as_array().unwrap()[..], summary["notes"].as_array().unwrap()[..3]);
    let page = bench.read("out/report.html");
    assert!(page.find("warning: relay.control").unwrap() < page.find("class=\"tiles\"").unwrap());
}

#[test]
fn a_process_without_the_targets_port_is_warned_of() {
    let mut config = mcptt_relay::Config::default();
    config.listen_ng.set_port(0);
    config.cores = vec![None];
    let relay = mcptt_relay::Relay::start(&config).unwrap();
    let bystander = Running(Command::new("sleep").arg("60").spawn().unwrap());
    let warnings_of = |pid: u32| {
        let target = format!("--set relay.control={} --set relay.pid={pid}", relay.control_address());
        let streams = "relay-under-test --set streams=2 --set duration=100ms --unset thresholds";
        Bench::new().pass(&format!("{streams} {target}"))["warnings"].to_string()
    };
    assert_eq!(warnings_of(std::process::id()), "[]");
    assert!(warnings_of(bystander.0.id()).contains("(sleep) does not have UDP port"));
}

#[test]
fn the_number_of_streams_does_not_depend_on_the_ramp_up() {
    let streams = "relay-under-test --set relay.mode=embedded --set streams=20 --set duration=50ms --unset thresholds";
    let summary = Bench::new().pass(&format!("{streams} --set ramp_up=300ms"));
    assert_eq!(counter(&summary, "calls_planned"), 10);
}

#[test]
fn a_usage_error_is_json_too() {
    let bench = Bench::new();
    let unknown = bench.call("run mixed --json --wrokers 2");
    assert_eq!((unknown.code, unknown.json()["error"].as_str()), (2, Some("unexpected argument '--wrokers' found")));
    let incomplete = bench.call("search --json mixed");
    assert!(incomplete.code == 2 && incomplete.json()["error"].as_str().unwrap().ends_with("--vary <KEY>"));
    assert!(bench.call("run --json --help").stdout.starts_with("Run a profile"));
    assert_eq!(bench.call("run mixed --wrokers 2").stdout, "");
}

use std::net::UdpSocket;
use std::time::Duration;

use crate::*;

#[test]
fn a_mixed_run_passes_and_leaves_a_folder_that_repeats_it() {
    let bench = Bench::new();
    let summary = bench.pass(&format!("{SMALL_MIX} --out first"));
    did_everything(&summary);
    assert_eq!(serde_json::from_str::<Value>(&bench.read("first/summary.json")).unwrap(), summary);
    assert_eq!(
        (&summary["format_version"], &summary["verdict"], &summary["partial"]),
        (&1.into(), &"pass".into(), &false.into())
    );
    assert_eq!(summary["relay_counters"]["sessions_live"], 0);
    assert!(bench.read("first/histograms.hlog").contains("\nTag=call_setup,0.000,0.450,"));
    assert!(bench.read("first/intervals.csv").lines().nth(2).unwrap().starts_with("0.450,1.000,measure,during,"));

    let again = bench.call("run first/profile.toml --out second");
    assert!(
        again.code == 0 && again.stdout.contains("planned 150") && again.stdout.ends_with("result: second\n"),
        "{}",
        again.stdout
    );
    // On a busy host the run may be draining by the time of this line.
    assert!(again.stderr.contains("1/1.5 s "), "{}", again.stderr);
    assert_eq!(bench.read("second/profile.toml"), bench.read("first/profile.toml"));
}

#[test]
#[ignore = "needs a host that allows io_uring"]
fn io_uring_is_the_default_and_runs_on_two_workers() {
    let summary = Bench::new().pass(&format!("{SMALL_MIX} --workers 2 --set relay.workers=2"));
    did_everything(&summary);
    assert_eq!(summary["backend"], "uring");
}

#[test]
fn every_way_of_addressing_works_on_both_drivers() {
    let cases = [("mio", "address-per-ue"), ("mio", "socket-per-ue"), ("auto", "socket-per-ue"), ("auto", "shared")];
    side_by_side(cases, |(backend, addressing)| {
        let options = format!("--backend {backend} --workers 2 --set ues.addressing={addressing} --set ues.count=310");
        let summary = Bench::new().pass(&format!("{SMALL_MIX} {options}"));
        did_everything(&summary);
        assert_eq!(summary["notes"].to_string().contains("share one address"), addressing == "shared");
    });
}

#[test]
fn a_missed_threshold_fails_and_so_does_one_without_samples() {
    let limits =
        "--set thresholds.call_setup.p50=1ns --set thresholds.drift_tbb.p99=1s --set thresholds.calls_failed=0";
    // So that no call fails on a busy host.
    let timers = "--set timers.t1=1s --set timers.t4=1s";
    let finished = Bench::new().call(&format!(
        "run sap-flood --unset sap_flood --unset thresholds --set duration=300ms {timers} {limits} {LENIENT} --json"
    ));
    let summary = finished.json();
    assert_eq!(
        (finished.code, &summary["verdict"], summary["reasons"].as_array().unwrap().len()),
        (1, &"fail".into(), 2)
    );
    assert_eq!(summary["histograms"]["drift_tbb"]["p99_us"], Value::Null);
}

#[test]
fn a_generator_that_is_frozen_for_a_second_ends_invalid() {
    let bench = Bench::new();
    let mut running = bench.spawn(&format!("run {SMALL_MIX} --set duration=4s --json"));
    running.await_call_setup();
    running.signal("STOP");
    std::thread::sleep(Duration::from_secs(1));
    running.signal("CONT");
    let finished = running.finish();
    let (summary, reasons) = (finished.json(), finished.json()["reasons"].to_string());
    assert_eq!((finished.code, &summary["verdict"], counter(&summary, "calls_planned")), (3, &"invalid".into(), 400));
    assert!(reasons.contains("validity.lag_max") && !reasons.contains("balance"), "{reasons}");
}

#[test]
fn a_signal_drains_the_run_and_leaves_a_partial_result() {
    side_by_side(["INT", "TERM"], |signal| {
        let bench = Bench::new();
        let mut running = bench.spawn(&format!("run {SMALL_MIX} {LENIENT} --set duration=100s --out partial"));
        let progress = running.await_progress();
        assert!(progress.contains("/100 s measure"), "{progress}");
        running.signal(signal);
        let finished = running.finish();
        assert!(finished.code == 130 && finished.stdout.contains("verdict: invalid (partial)"), "{}", finished.stdout);
        let summary: Value = serde_json::from_str(&bench.read("partial/summary.json")).unwrap();
        assert_eq!((&summary["partial"], summary["reasons"].as_array().unwrap().len()), (&true.into(), 1));
        assert!(
            (100..5000).contains(&counter(&summary, "calls_planned"))
                && summary["relay_counters"]["sessions_live"] == 0
        );
    });
}

#[test]
fn a_load_that_no_host_could_make_still_ends_and_is_invalid() {
    let finished = Bench::new().call("run sap-flood --set duration=1s --set sap_flood.rate=100M --json");
    assert!(finished.code == 3 && finished.json()["reasons"].to_string().contains("ran late"), "{}", finished.stdout);
}

#[test]
fn a_flood_reaches_an_outside_target_as_single_announcements() {
    let target = UdpSocket::bind("127.0.0.1:0").unwrap();
    let flood = format!(
        "--set sap_flood.target={} --set sap_flood.rate=200 --set sap_flood.arrivals=burst",
        target.local_addr().unwrap()
    );
    let summary =
        Bench::new().pass(&format!("sap-flood --set duration=500ms --unset private_calls --unset thresholds {flood}"));
    target.set_nonblocking(true).unwrap();
    let mut buffer = [0; 2000];
    let lengths: Vec<usize> = std::iter::from_fn(|| target.recv(&mut buffer).ok()).collect();
    assert_eq!((lengths, counter(&summary, "sap_sent")), (vec![300; 60], 60));
    assert!(buffer.starts_with(b"\x20\x00\x00\x01\x7f\x01\x00\x01application/sdp\0v=0\r\n"));
}

#[test]
fn garbage_on_the_ues_port_is_counted_and_never_answered() {
    let bench = Bench::new();
    let port = free_port();
    let mut running = bench.spawn(&format!(
        "run {SMALL_MIX} {LENIENT} --set duration=4s --set impair.signalling_loss=0 --set ues.port={port} --json"
    ));
    running.await_progress();
    let stranger = UdpSocket::bind("127.0.0.1:0").unwrap();
    for garbage in [&b""[..], b"\xff", b"\x08\x00\x01", b"\x0c\x00\x01\x00\x01a\x00\x01b", &[8; 9000]] {
        stranger.send_to(garbage, ("127.1.0.5", port)).unwrap();
    }
    let finished = running.finish();
    assert_eq!(["keep_alives", "malformed", "stray"].map(|name| counter(&finished.json(), name)), [1, 3, 1]);
    assert!(finished.stdout.contains("the first was: MONP: "));
    stranger.set_nonblocking(true).unwrap();
    assert!(stranger.recv(&mut [0; 16]).is_err());
}

//! Faults in mid-run. The run never hangs, and never passes wrongly.

use crate::*;

fn in_shell(bench: &Bench, script: &str, arguments: &str) -> Running {
    let mut command = Command::new("sh");
    command.args(["-c", script, "sh", PROGRAM]);
    bench.spawn_as(command, arguments)
}

#[test]
fn a_relay_that_is_killed_and_restarted_fails_the_run_whatever_its_thresholds() {
    let bench = Bench::new();
    let mut config = mcptt_relay::Config::default();
    config.listen_ng.set_port(free_port());
    config.interface = [127, 0, 6, 2].into();
    config.cores = vec![None];
    let relay = mcptt_relay::Relay::start(&config).unwrap();
    let mut running = bench.spawn(&format!(
        "run {SMALL_MIX} {LENIENT} --set duration=7s --set relay.mode=external --set relay.control={} --set relay.timeout=500ms --out out --json",
        config.listen_ng
    ));
    let dropped_at = running.await_second(1);
    drop(relay);
    running.await_second((dropped_at + 3).min(6));
    let restarted = mcptt_relay::Relay::start(&config).unwrap();
    let finished = running.finish();
    let summary = finished.json();
    assert!(
        finished.code == 1 && summary["reasons"][0].as_str().unwrap().starts_with("relay_outages is "),
        "{summary:#}"
    );
    assert!(
        counter(&summary, "calls_failed_relay") > 100
            && counter(&summary, "rtp_lost") > 0
            && counter(&summary, "calls_live_at_end") == 0
    );
    let counters = restarted.stop().unwrap();
    assert!(counters.sessions_created > 100 && counters.sessions_live == 0);
}

#[test]
fn a_disk_that_fills_up_stops_the_run_and_keeps_its_intervals() {
    let bench = Bench::new();
    let finished = in_shell(
        &bench,
        "ulimit -f 40; exec \"$@\"",
        &format!("run {SMALL_MIX} {LENIENT} --set duration=10min --set interval=100ms --out out"),
    )
    .finish();
    finished.is_refusal("cannot write out/");
    assert!(finished.stdout.contains("because its result could not be written"), "{}", finished.stdout);
    let summary = bench.call("report out --json").json();
    assert!(summary["verdict"] == "invalid" && counter(&summary, "calls_planned") > 0);
}

#[test]
#[ignore = "needs root, to mount a small file system"]
fn a_disk_that_is_full_is_refused_or_ends_the_run() {
    let (bench, run) =
        (Bench::new(), format!("run {SMALL_MIX} {LENIENT} --set duration=10min --set interval=100ms --out small/out"));
    for (size, began) in [("4k", false), ("64k", true)] {
        let script = format!(
            "exec unshare --mount sh -c 'mkdir -p small; mount -t tmpfs -o size={size} none small; exec \"$@\"' sh \"$@\""
        );
        let finished = in_shell(&bench, &script, &run).finish();
        finished.is_refusal("No space left on device");
        assert_eq!(finished.stdout.contains("verdict: invalid (partial)"), began);
    }
}

#[test]
fn closed_outputs_change_neither_the_result_nor_the_exit_code() {
    let cases =
        [("closed", "exec \"$@\" >&- 2>&-"), ("full", "exec \"$@\" >/dev/full 2>&1"), ("broken", "exec \"$@\"")];
    side_by_side(cases, |(folder, script)| {
        let bench = Bench::new();
        let run = format!("run {SMALL_MIX} {LENIENT} --set thresholds.calls_planned=0 --out {folder}");
        let mut running = in_shell(&bench, script, &run);
        running.0.stdout = None;
        running.0.stderr = None;
        assert_eq!(running.finish().code, 1, "{folder}");
        assert!(bench.read(&format!("{folder}/summary.json")).contains("\"verdict\": \"fail\""));
    });
}

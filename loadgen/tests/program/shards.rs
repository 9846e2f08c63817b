use std::time::{Duration, Instant, SystemTime};

use crate::*;

pub const LOAD: &str = "mixed --set duration=2s --set private_calls.hold=500ms --set private_calls.manual=0 --unset impair \
    --set timers.t1=2s --set timers.t4=2s --set broadcast_calls.members=4 --set sap_flood.rate=500 --unset thresholds \
    --set thresholds.calls_established=>=200";
/// These follow from the plan alone.
pub const TOTALS: [&str; 5] = ["calls_planned", "calls_established", "broadcast_calls", "broadcast_joins", "sap_sent"];

/// Asks until there is an answer. The deadline only ends a test that has failed.
#[track_caller]
pub fn await_some<T>(what: &str, mut ask: impl FnMut() -> Option<T>) -> T {
    let deadline = Instant::now() + Duration::from_secs(60);
    loop {
        if let Some(answer) = ask() {
            return answer;
        }
        assert!(Instant::now() < deadline, "there is still no {what}");
        std::thread::sleep(Duration::from_millis(20));
    }
}

/// Waits until a run has stored an interval of its measuring phase in which this column is above zero.
#[track_caller]
pub fn await_measured(bench: &Bench, folder: &str, column: &str) {
    await_some(&format!("{column} in {folder}"), || {
        let text = std::fs::read_to_string(bench.path(folder).join("intervals.csv")).ok()?;
        let (whole_lines, _) = text.rsplit_once('\n')?;
        let mut rows = whole_lines.lines().map(|line| Vec::from_iter(line.split(',')));
        let index = rows.next()?.iter().position(|&name| name == column).unwrap();
        rows.find(|row| row[2] == "measure" && row[index] != "0")?;
        Some(())
    });
}

pub fn start_relay(interface: [u8; 4]) -> mcptt_relay::Relay {
    let mut config = mcptt_relay::Config::default();
    (config.interface, config.listen_ng, config.cores) = (interface.into(), (interface, 0).into(), vec![None]);
    config.allow_control = "10.0.0.0/8".parse().unwrap();
    mcptt_relay::Relay::start(&config).unwrap()
}

pub fn through(relays: &[mcptt_relay::Relay; 2]) -> String {
    format!(
        "--set relay.mode=external --set relay.control={},{}",
        relays[0].control_address(),
        relays[1].control_address()
    )
}

#[test]
fn three_shards_start_together_and_merge_to_the_whole() {
    let (bench, relays) = (Bench::new(), [1, 2].map(|last| start_relay([127, 0, 8, last])));
    let load = format!("{LOAD} {}", through(&relays));
    let start = humantime::format_rfc3339_millis(SystemTime::now() + Duration::from_secs(4));
    let shards = [0, 1, 2].map(|index| {
        bench.spawn(&format!("run {load} {LENIENT} --shard {index}/3 --start-at {start} --out parts/{index}"))
    });
    // The shards have time to set up on a busy host, and the whole run is made while they wait.
    let whole = bench.pass(&format!("{load} --out whole"));
    assert_eq!(shards.map(|shard| shard.finish().code), [0; 3], "no shard meets the threshold alone");
    let merged = bench.call("merge parts/2 parts/0 parts/1 --out merged --json").json();
    assert!(
        merged["verdict"] == "pass" && merged["thresholds"][0]["value"] == 200.0 && merged["ues"] == 2000,
        "{merged:#}"
    );
    assert_eq!(TOTALS.map(|name| counter(&merged, name)), TOTALS.map(|name| counter(&whole, name)));
    assert!(
        merged["shards"]
            .as_array()
            .unwrap()
            .iter()
            .all(|shard| shard["started_at"].as_str().unwrap()[..19] == start.to_string()[..19])
    );

    let of_relays = |summary: &Value, field: &str| {
        [0, 1].map(|relay| summary["relays"][relay].pointer(field).unwrap().as_u64().unwrap())
    };
    assert!(
        of_relays(&merged, "/calls") == of_relays(&whole, "/calls")
            && of_relays(&whole, "/calls").iter().all(|calls| (99..=101).contains(calls))
    );
    assert_eq!(of_relays(&merged, "/media_latency/count").iter().sum::<u64>(), samples(&merged, "media_latency"));
    assert_eq!(of_relays(&merged, "/rtp_expected").iter().sum::<u64>(), counter(&merged, "rtp_expected"));
    assert_eq!(relays.map(|relay| relay.stop().unwrap().sessions_live), [0, 0]);

    let short = bench.call("merge parts/0 parts/2 whole --out short");
    assert!(
        short.code == 3
            && short.stdout.contains("shard 1/3 is missing")
            && short.stdout.contains("whole is not a shard")
    );
    bench.call("merge whole").is_refusal("not the result of a run with --shard");
    bench.call("merge parts --out merged").is_refusal("is not empty");
}

#[test]
fn the_relay_that_loses_the_voice_is_the_one_that_is_named() {
    let (bench, [good, bad]) = (Bench::new(), [3, 4].map(|last| start_relay([127, 0, 8, last])));
    let (address, relays) = (bad.control_address().to_string(), [good, bad]);
    let running = bench.spawn(&format!(
        "run relay-under-test --set streams=20 --set ramp_up=200ms --set interval=100ms --set duration=2500ms \
        --set relay.timeout=1s {} {LENIENT} --json --out out",
        through(&relays)
    ));
    await_measured(&bench, "out", "rtp_received");
    let [_good, bad] = relays;
    drop(bad);
    let summary = running.finish().json();
    let missed = |relay: &Value| relay["rtp_expected"].as_u64().unwrap() - relay["rtp_arrived"].as_u64().unwrap();
    assert_eq!([missed(&summary["relays"][0]), missed(&summary["relays"][1])], [0, counter(&summary, "rtp_lost")]);
    assert!(
        counter(&summary, "rtp_lost") > 0
            && summary["notes"].to_string().contains(&format!("stopped answering at {address}"))
    );
    bench
        .call(&format!(
            "run relay-under-test --set relay.timeout=400ms --set relay.control={},{address}",
            summary["relays"][0]["address"].as_str().unwrap()
        ))
        .is_refusal(&format!("{address} does not answer"));
}

#[test]
fn a_start_that_cannot_be_kept_is_refused() {
    let bench = Bench::new();
    for (flags, cause) in [
        ("--start-at 2020-01-01T00:00:00Z", "ago, by this host's clock"),
        ("--start-at 02:00", "with its zone"),
        ("--shard 3/3", "counts from 0"),
        ("--set ues.first_address=127.1.0.1,127.2.0.1", "this run is not one of them"),
    ] {
        bench.call(&format!("run mixed {flags}")).is_refusal(cause);
    }
}

#[test]
#[cfg(not(feature = "mpi"))]
fn without_mpi_a_rank_does_not_make_the_whole_load() {
    let mut command = Command::new(PROGRAM);
    command.env("OMPI_COMM_WORLD_SIZE", "3");
    Bench::new().spawn_as(command, "run mixed").finish().is_refusal("--features mpi");
}

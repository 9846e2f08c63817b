use crate::*;

#[test]
fn every_built_in_profile_runs_and_balances_its_sums() {
    let self_contained = mcptt_loadgen::BUILT_IN.iter().filter(|(name, _)| !name.ends_with("-under-test"));
    side_by_side(self_contained, |(name, _)| {
        let summary = Bench::new().pass(&format!("{name} --set duration=800ms --set drain=300ms --unset thresholds"));
        let load = counter(&summary, "deliveries") + counter(&summary, "sign_ins_completed");
        assert!(load > 100 && counter(&summary, "malformed") + counter(&summary, "stray") == 0, "{name}");
    });
}

#[test]
fn a_storm_has_its_stages_with_the_relays_counters() {
    // A worker joins short intervals while the main thread is behind, which would move the storm's edges.
    let summary =
        Bench::new().pass("sap-flood --set duration=2s --set interval=1s --set sap_flood.rate=2000 --unset thresholds");
    let storm = &summary["storm"];
    assert_eq!([&storm["start_s"], &storm["stop_s"]], [0.4, 1.6]);
    let stages = ["before", "during", "after"].map(|stage| &storm[stage]);
    assert_eq!(stages.map(|stage| counter(stage, "sap_sent")).iter().sum::<u64>(), 2400);
    let forwarded = |of: &Value| of["relay_counters"]["packets_forwarded"].as_u64().unwrap();
    assert!(
        stages.map(forwarded).iter().sum::<u64>() == forwarded(&summary) && forwarded(stages[1]) > forwarded(stages[0])
    );
}

/// The summary of a flood that has had at least so many different sessions.
fn flood_of(sessions: u64) -> Value {
    // Flat out, so that the one worker sends only as fast as it reads, however slow the machine.
    const FLOOD: &str = "sap-flood --unset private_calls --unset thresholds --set relay.mode=none \
        --set sap_flood.kind=new-sessions --set sap_flood.rate=max --set sap_flood.start=0 --set sap_flood.stop=100% \
        --set interval=100ms";
    const LONGEST_MILLIS: u64 = 40_000;
    let mut millis = 200;
    loop {
        let summary = Bench::new().pass(&format!("{FLOOD} --set duration={millis}ms"));
        let cached = counter(&summary, "sap_sessions_cached");
        if cached >= sessions {
            return summary;
        }
        assert!(millis < LONGEST_MILLIS, "only {cached} sessions in {millis} ms");
        // The next run is as long as this one's rate asks for, and half as long again.
        let needed = millis * sessions / cached.max(1);
        millis = (needed * 3 / 2).min(LONGEST_MILLIS);
    }
}

#[test]
fn a_million_different_sessions_leave_memory_flat() {
    let peak_after = |sessions: u64| {
        let summary = flood_of(sessions);
        assert_eq!(counter(&summary, "sap_evictions"), counter(&summary, "sap_sessions_cached") - 1024);
        summary["peak_memory_bytes"].as_u64().unwrap()
    };
    // Keeping even 16 octets of each would take more than this.
    assert!(peak_after(1_000_000) < peak_after(2000) + (12 << 20));
}

#[test]
fn a_sweep_runs_each_combination_and_exits_with_the_worst() {
    let bench = Bench::new();
    let base = format!(
        "run sap-storm {LENIENT} --set duration=400ms --unset private_calls --unset thresholds --set thresholds.sap_replies=10"
    );
    let finished = bench.call(&format!("{base} --sweep sap_calls.members=5,20 --sweep sap_calls.hold=1h,uniform(1h,2h) --set sap_calls.reply=once --out s"));
    let rows: Vec<Vec<_>> =
        finished.stdout.lines().map(|line| line.split_whitespace().skip(1).take(4).collect()).collect();
    assert_eq!(rows[0], ["sap_calls.members", "sap_calls.hold", "verdict", "group_joins"]);
    assert_eq!([&rows[2][..], &rows[3][..]], [["5", "uniform(1h,2h)", "pass", "5"], ["20", "1h", "fail", "20"]]);
    let document: Value = serde_json::from_str(&bench.read("s/sweep.json")).unwrap();
    assert_eq!((finished.code, &document["runs"][3]["values"]["sap_calls.members"]), (1, &"20".into()));
    assert_eq!(
        document["runs"][3]["summary"],
        serde_json::from_str::<Value>(&bench.read("s/004/summary.json")).unwrap()
    );

    bench
        .call(&format!("{base} --sweep sap_calls.members=5,many --out t"))
        .is_refusal("--sweep sap_calls.members=many");
    bench.call(&format!("{base} --sweep seed=1,2 --out s")).is_refusal("is not empty");
    assert!(!bench.path("t").exists());
}

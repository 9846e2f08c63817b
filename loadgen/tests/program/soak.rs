//! Call churn with loss and a flood. `SOAK=30min cargo test --release soak -- --ignored --nocapture` is the long form.

use std::time::Duration;

use crate::*;

/// Each call has ports of its own at the relay, so that a leak of descriptors would show.
const LOAD: &str = "mixed --set private_calls.rate=150 --set private_calls.hold=exponential(1s) --set relay.ports=per-leg \
    --set impair.media_loss=2% --set impair.floor_loss=5% --set broadcast_calls.groups=2 --set broadcast_calls.hold=1h \
    --set timers.tbz=1h --set sap_flood.start=0 --set sap_flood.stop=100% --set sap_flood.rate=2000 \
    --set sap_flood.kind=new-sessions --set sap_flood.malformed=5% --set voice.loss_timeout=5s --unset thresholds";
const SAMPLES: u32 = 60;

/// Resident KiB, and open descriptors.
fn footprint(pid: u32) -> [u64; 2] {
    let process = procfs::process::Process::new(pid as i32).unwrap();
    let resident = process.status().unwrap().vmrss.unwrap();
    let descriptors = process.fd_count().unwrap();
    [resident, descriptors as u64]
}

#[test]
#[ignore = "takes a minute and a half"]
fn memory_and_descriptors_level_off_and_everything_returns_to_zero() {
    let (bench, length) = (Bench::new(), std::env::var("SOAK").unwrap_or("90s".to_owned()));
    let running = bench.spawn(&format!("run {LOAD} {LENIENT} --set duration={length} --json"));
    let spacing: Duration = humantime::parse_duration(&length).unwrap() / (SAMPLES + 1);
    let samples: Vec<_> =
        (0..SAMPLES).map(|_| std::thread::sleep(spacing)).map(|()| footprint(running.0.id())).collect();
    let summary = multicast::passed(running);
    let quarters: Vec<_> = samples.chunks(samples.len() / 4).collect();
    let [memory, descriptors] = [0, 1].map(|figure| {
        Vec::from_iter(quarters.iter().map(|quarter| quarter.iter().map(|sample| sample[figure]).max().unwrap()))
    });
    let counts = ["calls_planned", "rtp_sent", "rtp_expected", "rtp_lost", "rtp_own_drops", "sap_evictions"]
        .map(|name| (name, counter(&summary, name)));
    println!("the most in each quarter: {memory:?} KiB, {descriptors:?} descriptors; {counts:?}");
    // The relay's store of replies fills for a minute.
    assert!(
        memory[3] <= memory[2] + 4096 && memory[3] <= memory[1] + 12_288 && descriptors[3] <= descriptors[1] * 13 / 10
    );
    // Sequence numbers start anywhere, so one stream wraps for each 65,536 packets.
    assert!(counter(&summary, "rtp_sent") > 5 * 65_536 && counter(&summary, "rtp_dropped_on_purpose") > 0);
    let relay = |name: &str| summary["relay_counters"][name].as_u64().unwrap();
    assert!(counter(&summary, "rtp_lost") <= relay("dropped_socket_full"), "{:#}", summary["relay_counters"]);
    let zeros = [
        counter(&summary, "rtp_duplicates"),
        counter(&summary, "calls_live_at_end"),
        relay("sessions_live"),
        relay("own_ports_live"),
    ];
    assert_eq!(zeros, [0; 4]);
}

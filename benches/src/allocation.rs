//! Counts every allocation of this whole process while a run inside it is in its steady state.

use std::time::Duration;

use mcptt_loadgen::{Observer, Profile, Progress};
use mcptt_metrics::Counter;
use stats_alloc::{INSTRUMENTED_SYSTEM, StatsAlloc};

use crate::Result;
use crate::report::{Report, compare};
use crate::rig::Rig;

#[global_allocator]
static ALLOCATOR: &StatsAlloc<std::alloc::System> = &INSTRUMENTED_SYSTEM;

/// One long interval, as the main thread allocates when it writes one.
const COMMON: &str =
    "duration=4s interval=1h drain=0 sap_flood.start=0 sap_flood.stop=100% private_calls.talk=100ms timers.tbb=200ms";
const WINDOW: [Duration; 2] = [Duration::from_millis(1500), Duration::from_millis(3800)];

/// Changes to the mixed profile.
const CASES: [(&str, &str); 4] = [
    (
        "voice, floor, broadcast and SAP through the relay",
        "private_calls.stop=500ms private_calls.hold=1h private_calls.manual=0",
    ),
    ("the same with calls coming and going, no relay", "relay.mode=none private_calls.hold=300ms"),
    (
        "the same in G.711, with RTCP reports in every call",
        "relay.mode=none private_calls.hold=300ms voice.codecs=PCMA voice.rtcp_interval=100ms",
    ),
    ("calls coming and going through the relay", "private_calls.hold=300ms"),
];

#[derive(Default)]
struct Watcher([Option<usize>; 2]);

impl Observer for Watcher {
    fn progress(&mut self, progress: &Progress) {
        let stats = ALLOCATOR.stats();
        let count = Some(stats.allocations + stats.reallocations);
        if progress.elapsed < WINDOW[0] {
            self.0[0] = count;
        } else if progress.elapsed < WINDOW[1] {
            self.0[1] = count;
        }
    }
}

/// Returns the allocations in the window, and the packets of the whole run.
fn count(changes: &str) -> Result<[f64; 2]> {
    let (mut settings, mut watcher, folder) = (Profile::settings("mixed")?, Watcher::default(), tempfile::tempdir()?);
    COMMON.split(' ').chain(changes.split(' ')).for_each(|assignment| settings.assign(assignment));
    let summary = mcptt_loadgen::run(&Profile::read(settings)?, folder.path(), &mut watcher)?;
    let [Some(before), Some(after)] = watcher.0 else { return Err("the run was not seen in its steady state".into()) };
    Ok([(after - before) as f64, summary.counter(Counter::PacketsReceived) as f64])
}

pub(crate) fn run(_: &Rig, report: &mut Report) -> Result<()> {
    let title = "Allocations in 2.3 s of steady load (the relay's control side does allocate, for each session)";
    let results = compare(title, 1, ["allocations", "packets in the run"], &CASES, |changes| count(changes))?;
    report.at_most("allocations on the steady packet path", &results[0][0], 0.0);
    report.at_most("the same with calls coming and going", &results[1][0], 0.0);
    report.at_most("the same in G.711 with reports", &results[2][0], 0.0);
    Ok(())
}

#[cfg(test)]
mod tests {
    use std::process::{Child, Command, Stdio};

    use super::*;

    /// Set in a process that the test starts, to the changes of its one case.
    const CASE_VARIABLE: &str = "ALLOCATION_CASE";
    const TEST_NAME: &str = "allocation::tests::the_steady_packet_path_allocates_nothing";

    /// The count is of a whole process, so cases can run side by side only in processes of their own.
    fn start(changes: &str) -> Child {
        let mut command = Command::new(std::env::current_exe().unwrap());
        command.args([TEST_NAME, "--exact", "--nocapture"]);
        command.env(CASE_VARIABLE, changes);
        command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap()
    }

    /// The process has them on standard error, since the test harness writes to standard output.
    fn counts_of(process: Child) -> [f64; 2] {
        let output = process.wait_with_output().unwrap();
        let text = String::from_utf8_lossy(&output.stderr);
        serde_json::from_str(&text).unwrap_or_else(|_| panic!("the case gave no counts: {text}"))
    }

    #[test]
    fn the_steady_packet_path_allocates_nothing() {
        if let Ok(changes) = std::env::var(CASE_VARIABLE) {
            eprintln!("{:?}", count(&changes).unwrap());
            return;
        }
        let processes = CASES.map(|(_, changes)| start(changes));
        let [packets, churn, reports, control] = processes.map(counts_of);
        assert!(packets[1] > 50_000.0 && churn[1] > 50_000.0, "{packets:?} {churn:?}");
        assert_eq!([packets[0], churn[0], reports[0]], [0.0; 3]);
        assert!(control[0] > 0.0, "the count does see other threads");
    }
}

//! The program as its users run it, on real sockets.

mod captures;
#[cfg(feature = "mpi")]
mod cluster;
mod faults;
mod fixtures;
mod hosts;
mod idle_keys;
mod inputs;
mod links;
mod manual;
mod multicast;
mod nightly;
mod relays;
mod runs;
mod search;
mod shards;
mod sip;
mod soak;
mod storms;

use std::io::{BufRead, BufReader, Read};
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};

use serde_json::Value;

const PROGRAM: &str = env!("CARGO_BIN_EXE_mcptt-loadgen");
/// These tests share two cores with each other, so they make no claim about timing or buffers.
const LENIENT: &str =
    "--set validity.lag_p99=1min --set validity.lag_max=1min --set validity.own_drops=100% --set tuning.pin=false";
const SMALL_MIX: &str = "mixed --set duration=1500ms --set private_calls.hold=700ms --set private_calls.talk=150ms \
    --set impair.signalling_loss=15% --set timers.tbb=200ms --set sap_flood.rate=1000 --set broadcast_calls.groups=3 --unset thresholds";

/// A folder to run the program in.
struct Bench(tempfile::TempDir);

struct Finished {
    code: i32,
    stdout: String,
    stderr: String,
}

impl Bench {
    fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    fn read(&self, name: &str) -> String {
        std::fs::read_to_string(self.path(name)).unwrap()
    }

    /// `arguments` are separated by blanks.
    fn spawn(&self, arguments: &str) -> Running {
        self.spawn_as(Command::new(PROGRAM), arguments)
    }

    fn spawn_as(&self, mut command: Command, arguments: &str) -> Running {
        command.args(arguments.split_whitespace()).current_dir(self.0.path());
        Running(command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap())
    }

    fn call(&self, arguments: &str) -> Finished {
        self.spawn(arguments).finish()
    }

    /// Runs a profile that must pass, and returns its summary.
    #[track_caller]
    fn pass(&self, profile: &str) -> Value {
        let finished = self.call(&format!("run {profile} {LENIENT} --json"));
        assert_eq!(finished.code, 0, "{}{}", finished.stdout, finished.stderr);
        finished.json()
    }
}

struct Running(Child);

impl Running {
    fn signal(&self, name: &str) {
        assert!(Command::new("sh").arg("-c").arg(format!("kill -{name} {}", self.0.id())).status().unwrap().success());
    }

    fn await_progress(&mut self) {
        self.await_line("pkt/s");
    }

    /// Returns the second of the first progress line from that one on. A busy host may skip some.
    fn await_second(&mut self, earliest: u32) -> u32 {
        loop {
            let line = self.await_line("pkt/s");
            let second = line.split('/').next().unwrap().parse().unwrap();
            if second >= earliest {
                return second;
            }
        }
    }

    /// Reads standard error no further than that line.
    fn await_line(&mut self, part: &str) -> String {
        let (lines, mut seen) = (BufReader::with_capacity(1, self.0.stderr.as_mut().unwrap()).lines(), Vec::new());
        let found = lines.map(Result::unwrap).inspect(|line| seen.push(line.clone())).find(|line| line.contains(part));
        found.unwrap_or_else(|| panic!("no line has {part:?}: {seen:#?}"))
    }

    fn finish(mut self) -> Finished {
        let (mut stdout, mut stderr) = (String::new(), String::new());
        self.0.stdout.take().map(|mut pipe| pipe.read_to_string(&mut stdout));
        self.0.stderr.take().map(|mut pipe| pipe.read_to_string(&mut stderr));
        Finished { code: self.0.wait().unwrap().code().unwrap(), stdout, stderr }
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        _ = self.0.kill();
        _ = self.0.wait();
    }
}

impl Finished {
    fn json(&self) -> Value {
        serde_json::from_str(&self.stdout).unwrap()
    }

    #[track_caller]
    fn is_refusal(&self, cause: &str) {
        assert!(self.code == 2 && self.stderr.contains(cause), "exit code {}: {}", self.code, self.stderr);
    }
}

fn counter(summary: &Value, name: &str) -> u64 {
    summary["counters"][name].as_u64().unwrap()
}

fn samples(summary: &Value, name: &str) -> u64 {
    summary["histograms"][name]["count"].as_u64().unwrap()
}

/// Checks a run of [`SMALL_MIX`].
#[track_caller]
fn did_everything(summary: &Value) {
    assert!(counter(summary, "calls_planned") == 150 && counter(summary, "calls_established") > 100, "{summary:#}");
    assert!(counter(summary, "rtp_received") > 2000 && counter(summary, "rtp_lost") < 100, "{summary:#}");
    assert!(
        counter(summary, "sap_received") > 500 && counter(summary, "malformed") + counter(summary, "stray") == 0,
        "{summary:#}"
    );
    for name in ["call_setup", "call_ringing", "drift_t1", "drift_t4", "drift_tbb", "floor_access", "media_latency"] {
        assert!(samples(summary, name) > 0, "{name}");
    }
}

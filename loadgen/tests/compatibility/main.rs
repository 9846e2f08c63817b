//! What the released program did, this one still does: its profiles, flags, exit codes, files and JSON fields.

mod commands;
#[path = "../common/mod.rs"]
mod common;
mod fields;
mod profiles;
mod promises;

use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use mcptt_relay::{Config, Relay};
use serde_json::Value;

/// With these, a busy host cannot make a run invalid.
const LENIENT: &str =
    "--set validity.lag_p99=1min --set validity.lag_max=1min --set validity.own_drops=1 --set tuning.pin=false";

fn tests_folder() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests")
}

fn release_folder() -> PathBuf {
    tests_folder().join("fixtures/release-4910660")
}

/// With `RECORD_FROM=DIR` the tests run the program in that folder, and write the fixtures instead of reading them.
fn recorded_programs() -> Option<PathBuf> {
    std::env::var_os("RECORD_FROM").map(PathBuf::from)
}

fn program() -> PathBuf {
    match recorded_programs() {
        Some(folder) => folder.join("mcptt-loadgen"),
        None => env!("CARGO_BIN_EXE_mcptt-loadgen").into(),
    }
}

fn read(path: &Path) -> String {
    std::fs::read_to_string(path).unwrap_or_else(|error| panic!("{}: {error}", path.display()))
}

/// The names in a folder, in order.
fn names_in(folder: &Path) -> Vec<String> {
    let entries = std::fs::read_dir(folder).unwrap();
    let mut names: Vec<String> = entries.map(|entry| entry.unwrap().file_name().into_string().unwrap()).collect();
    names.sort();
    names
}

/// A folder to work in, and two relays for the runs that need an outside one.
struct Bench {
    folder: tempfile::TempDir,
    relays: [Relay; 2],
}

impl Bench {
    fn new() -> Self {
        let mut config = Config::default();
        config.listen_ng.set_port(0);
        config.cores = vec![None];
        let relays = [Relay::start(&config).unwrap(), Relay::start(&config).unwrap()];
        Self { folder: tempfile::tempdir().unwrap(), relays }
    }

    fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    /// A line of shell, with the program on its path.
    fn shell(&self, line: &str) -> Command {
        let path = format!("{}:{}", program().parent().unwrap().display(), std::env::var("PATH").unwrap());
        let mut command = Command::new("sh");
        command.arg("-c").arg(line).current_dir(self.folder.path()).stdin(Stdio::null());
        command.env("PATH", path);
        command.env("LENIENT", LENIENT);
        command.env("FIXTURES", tests_folder().join("fixtures"));
        command.env("RELAY_A", self.relays[0].control_address().to_string());
        command.env("RELAY_B", self.relays[1].control_address().to_string());
        command
    }

    /// Returns the standard output of a line that must end with one of `codes`.
    #[track_caller]
    fn run(&self, line: &str, codes: &[i32]) -> String {
        let output = self.shell(line).output().unwrap();
        let stdout = String::from_utf8(output.stdout).unwrap();
        let stderr = String::from_utf8(output.stderr).unwrap();
        let is_expected = output.status.code().is_some_and(|code| codes.contains(&code));
        assert!(is_expected, "{line}\nended with {}, not {codes:?}\n{stderr}{stdout}", output.status);
        stdout
    }

    #[track_caller]
    fn json(&self, line: &str) -> Value {
        serde_json::from_str(&self.run(line, &[0])).unwrap()
    }
}

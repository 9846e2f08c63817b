//! A folder to run programs in.

use std::path::PathBuf;
use std::process::{Command, Stdio};

use serde_json::Value;

use super::{Finished, Running};
use crate::{LENIENT, PROGRAM};

/// The folder is removed when this is dropped.
pub struct Bench(pub tempfile::TempDir);

impl Bench {
    pub fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    #[track_caller]
    pub fn read(&self, name: &str) -> String {
        match std::fs::read_to_string(self.path(name)) {
            Ok(text) => text,
            Err(error) => panic!("cannot read {name}: {error}"),
        }
    }

    /// Starts the generator. `arguments` are separated by blanks.
    pub fn spawn(&self, arguments: &str) -> Running {
        self.spawn_as(Command::new(PROGRAM), arguments)
    }

    /// Starts any program, with `arguments` after those that `command` has.
    pub fn spawn_as(&self, mut command: Command, arguments: &str) -> Running {
        command.args(arguments.split_whitespace());
        command.current_dir(self.0.path());
        command.stdout(Stdio::piped());
        command.stderr(Stdio::piped());
        match command.spawn() {
            Ok(child) => Running(child),
            Err(error) => panic!("cannot start {command:?}: {error}"),
        }
    }

    /// Runs the generator to its end.
    pub fn call(&self, arguments: &str) -> Finished {
        self.spawn(arguments).finish()
    }

    /// Runs a profile that must pass, and returns its summary.
    #[track_caller]
    pub fn pass(&self, profile: &str) -> Value {
        let finished = self.call(&format!("run {profile} {LENIENT} --json"));
        assert_eq!(finished.code, 0, "{}{}", finished.stdout, finished.stderr);
        finished.json()
    }
}

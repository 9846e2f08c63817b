//! A program from its start to its end. Every wait for the generator's progress lines is here.

use std::io::{BufRead, BufReader, Read};
use std::process::{Child, Command};
use std::thread;

use serde_json::Value;

use crate::common::second_of_progress;

/// The program is killed when this is dropped.
pub struct Running(pub Child);

impl Running {
    /// `name` is as `kill` takes it, such as `INT`.
    pub fn signal(&self, name: &str) {
        let kill = format!("kill -{name} {}", self.0.id());
        let status = Command::new("sh").arg("-c").arg(&kill).status().unwrap();
        assert!(status.success(), "{kill}");
    }

    /// Waits until the load has begun, and returns the first progress line.
    #[track_caller]
    pub fn await_progress(&mut self) -> String {
        self.read_until("progress", |line| second_of_progress(line).is_some())
    }

    /// Returns the second of the first progress line from that one on. A busy host may skip some.
    #[track_caller]
    pub fn await_second(&mut self, earliest: u32) -> u32 {
        let is_late_enough = |line: &str| second_of_progress(line).is_some_and(|second| second >= earliest);
        let line = self.read_until(&format!("progress from second {earliest} on"), is_late_enough);
        second_of_progress(&line).unwrap()
    }

    /// Waits until a finished interval has a call's set-up time.
    #[track_caller]
    pub fn await_call_setup(&mut self) {
        self.await_progress_with("setup");
    }

    /// Waits until a finished interval has voice that arrived.
    #[track_caller]
    pub fn await_voice(&mut self) {
        self.await_progress_with("voice");
    }

    /// Returns the first line of standard error that has `part`. For progress lines, use the methods above.
    #[track_caller]
    pub fn await_line(&mut self, part: &str) -> String {
        self.read_until(&format!("a line with {part:?}"), |line| line.contains(part))
    }

    #[track_caller]
    fn await_progress_with(&mut self, figure: &str) {
        let has_figure = |line: &str| second_of_progress(line).is_some() && line.contains(figure);
        self.read_until(&format!("progress with {figure:?}"), has_figure);
    }

    #[track_caller]
    fn read_until(&mut self, awaited: &str, is_awaited: impl Fn(&str) -> bool) -> String {
        // One byte at a time, so that what follows the line stays in the pipe for the next reader.
        let stderr = BufReader::with_capacity(1, self.0.stderr.as_mut().unwrap());
        let mut seen = Vec::new();
        for line in stderr.lines() {
            let line = line.unwrap();
            if is_awaited(&line) {
                return line;
            }
            seen.push(line);
        }
        panic!("the program ended without {awaited}: {seen:#?}");
    }

    /// Waits for the program to end, however it does, and returns its standard output.
    pub fn output(mut self) -> String {
        read_to_end(self.0.stdout.take())
    }

    /// Waits for the program to end by itself.
    pub fn finish(mut self) -> Finished {
        // Both are read at once, or a program that fills one pipe would wait for ever.
        let stderr_pipe = self.0.stderr.take();
        let stderr_reader = thread::spawn(move || read_to_end(stderr_pipe));
        let stdout = read_to_end(self.0.stdout.take());
        let stderr = stderr_reader.join().unwrap();
        let status = self.0.wait().unwrap();
        let Some(code) = status.code() else { panic!("the program ended with {status}: {stderr}") };
        Finished { code, stdout, stderr }
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        _ = self.0.kill();
        _ = self.0.wait();
    }
}

/// A pipe that the test has closed gives no text.
fn read_to_end(pipe: Option<impl Read>) -> String {
    let mut bytes = Vec::new();
    if let Some(mut pipe) = pipe {
        pipe.read_to_end(&mut bytes).unwrap();
    }
    String::from_utf8_lossy(&bytes).into_owned()
}

/// What a program left when it ended.
pub struct Finished {
    pub code: i32,
    pub stdout: String,
    /// Without the lines that were read while it ran.
    pub stderr: String,
}

impl Finished {
    #[track_caller]
    pub fn json(&self) -> Value {
        match serde_json::from_str(&self.stdout) {
            Ok(document) => document,
            Err(error) => panic!("the output is not JSON ({error}): {}{}", self.stdout, self.stderr),
        }
    }

    /// Asserts that the program refused its input, and named `cause`.
    #[track_caller]
    pub fn is_refusal(&self, cause: &str) {
        assert!(self.code == 2 && self.stderr.contains(cause), "exit code {}: {}", self.code, self.stderr);
    }
}

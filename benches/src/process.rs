//! A child process that ends with its owner, and what it has cost.

use std::path::{Path, PathBuf};
use std::process::{Child, ChildStderr, Command, Stdio};
use std::time::{Duration, Instant};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::Result;

pub(crate) struct Process(Child);

/// What a process, or one of its threads, has used.
#[derive(Clone, Copy, Default)]
pub(crate) struct Usage {
    /// Seconds of CPU for each second, in user space and in the kernel.
    pub(crate) cores: f64,
    pub(crate) wakes_per_s: f64,
}

/// A thread's running totals. The scheduler's time is exact.
#[derive(Clone, Copy, Default)]
struct Totals {
    nanos: f64,
    wakes: f64,
}

impl Process {
    pub(crate) fn start(command: &mut Command) -> Result<Self> {
        let child = command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::null()).spawn();
        Ok(Self(child.map_err(|error| format!("cannot start {command:?}: {error}"))?))
    }

    /// Also returns its standard error, which `command` must have piped.
    pub(crate) fn with_errors(command: &mut Command) -> Result<(Self, ChildStderr)> {
        let mut process = Self(command.spawn().map_err(|error| format!("cannot start {command:?}: {error}"))?);
        let errors = process.0.stderr.take().ok_or("standard error is not piped")?;
        Ok((process, errors))
    }

    /// Runs a program to its end, and returns what it printed.
    pub(crate) fn output(command: &mut Command) -> Result<String> {
        let output =
            command.stdin(Stdio::null()).output().map_err(|error| format!("cannot start {command:?}: {error}"))?;
        Ok(String::from_utf8_lossy(&output.stdout).into_owned())
    }

    pub(crate) fn wait(mut self) -> Result<Option<i32>> {
        Ok(self.0.wait()?.code())
    }

    /// For a program that must end its own children, which a kill would leave behind.
    pub(crate) fn terminate(&mut self) -> Result<()> {
        kill(Pid::from_raw(self.0.id().try_into()?), Signal::SIGTERM)?;
        self.0.wait()?;
        Ok(())
    }

    pub(crate) fn peak_memory_mib(&self) -> Result<f64> {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.0.id()))?;
        let peak = status.lines().find_map(|line| line.strip_prefix("VmHWM:")?.strip_suffix("kB"));
        Ok(peak.ok_or("the kernel does not tell the peak")?.trim().parse::<f64>()? / 1024.0)
    }

    /// Over the next `span`.
    pub(crate) fn usage(&self, span: Duration) -> Result<Usage> {
        self.usages([""], span).map(|[usage]| usage)
    }

    /// As `usage`, of the threads whose names begin so.
    pub(crate) fn usages<const N: usize>(&self, threads: [&str; N], span: Duration) -> Result<[Usage; N]> {
        let read = || threads.iter().map(|thread| self.totals(thread)).collect::<Result<Vec<_>>>();
        let (before, start) = (read()?, Instant::now());
        std::thread::sleep(span);
        let (after, seconds) = (read()?, start.elapsed().as_secs_f64());
        Ok(std::array::from_fn(|index| {
            let (before, after) = (before[index], after[index]);
            Usage {
                cores: (after.nanos - before.nanos) / 1e9 / seconds,
                wakes_per_s: (after.wakes - before.wakes) / seconds,
            }
        }))
    }

    /// Of the next half second's samples. The kernel's own ticks would not do, as they keep step with timers.
    pub(crate) fn kernel_percent(&self, scratch: &Path) -> Result<f64> {
        let pid = self.0.id().to_string();
        let flags = ["record", "-q", "-N", "-B", "-e", "cpu-clock", "-F", "4999", "-p", &pid, "-o"];
        Self::output(Command::new("perf").args(flags).arg(scratch).args(["sleep", "0.5"]))?;
        let addresses = Self::output(Command::new("perf").args(["script", "-F", "ip", "-i"]).arg(scratch))?;
        // The kernel has the upper half of the address space.
        let in_kernel = addresses.lines().filter(|address| address.trim().len() == 16).count();
        match in_kernel {
            0 => Err("perf saw nothing of the kernel; run as root, or set kernel.perf_event_paranoid=1".into()),
            _ => Ok(100.0 * in_kernel as f64 / addresses.lines().count() as f64),
        }
    }

    /// Over the next quarter of a second.
    pub(crate) fn system_calls_per_s(&self, scratch: &Path) -> Result<f64> {
        let pid = self.0.id().to_string();
        let flags = ["stat", "-x,", "-e", "raw_syscalls:sys_enter", "-p", &pid, "-o"];
        Self::output(Command::new("perf").args(flags).arg(scratch).args(["sleep", "0.25"]))?;
        let count =
            std::fs::read_to_string(scratch)?.lines().find_map(|line| line.split(',').next()?.parse::<f64>().ok());
        Ok(4.0 * count.ok_or("perf cannot count system calls; run as root")?)
    }

    fn totals(&self, thread: &str) -> Result<Totals> {
        let mut totals = Totals::default();
        for folder in tasks_of(self.0.id())? {
            let read = |name: &str| std::fs::read_to_string(folder.join(name));
            if read("comm")?.starts_with(thread) {
                let scheduler = read("schedstat")?;
                let field = |index: usize| scheduler.split_whitespace().nth(index).unwrap_or_default().parse::<f64>();
                totals.nanos += field(0)?;
                totals.wakes += field(2)?;
            }
        }
        Ok(totals)
    }
}

/// The folders in /proc of a process's threads, and of those of its children.
fn tasks_of(process: u32) -> Result<Vec<PathBuf>> {
    let mut tasks = Vec::new();
    for task in std::fs::read_dir(format!("/proc/{process}/task"))? {
        let folder = task?.path();
        for child in std::fs::read_to_string(folder.join("children"))?.split_whitespace() {
            tasks.extend(tasks_of(child.parse()?)?);
        }
        tasks.push(folder);
    }
    Ok(tasks)
}

impl Drop for Process {
    fn drop(&mut self) {
        _ = self.0.kill();
        _ = self.0.wait();
    }
}

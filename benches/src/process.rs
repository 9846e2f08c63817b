//! A child process that ends with its owner, and what it has cost.

use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use crate::Result;

pub(crate) struct Process(Child);

impl Process {
    pub(crate) fn start(command: &mut Command) -> Result<Self> {
        let child = command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::null()).spawn();
        Ok(Self(child.map_err(|error| format!("cannot start {command:?}: {error}"))?))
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

    pub(crate) fn peak_memory_mib(&self) -> Result<f64> {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.0.id()))?;
        let peak = status.lines().find_map(|line| line.strip_prefix("VmHWM:")?.strip_suffix("kB"));
        Ok(peak.ok_or("the kernel does not tell the peak")?.trim().parse::<f64>()? / 1024.0)
    }

    /// The share of one core that its threads use over the next `span`.
    pub(crate) fn cpu_share(&self, span: Duration) -> Result<f64> {
        let (before, start) = (self.cpu_time()?, Instant::now());
        std::thread::sleep(span);
        Ok((self.cpu_time()? - before).div_duration_f64(start.elapsed()))
    }

    /// In user space and in the kernel. The scheduler's count is exact, where that in `stat` is sampled.
    pub(crate) fn cpu_time(&self) -> Result<Duration> {
        let mut total = Duration::ZERO;
        for task in std::fs::read_dir(format!("/proc/{}/task", self.0.id()))? {
            let line = std::fs::read_to_string(task?.path().join("schedstat"))?;
            total += Duration::from_nanos(line.split(' ').next().unwrap_or_default().parse()?);
        }
        Ok(total)
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        _ = self.0.kill();
        _ = self.0.wait();
    }
}

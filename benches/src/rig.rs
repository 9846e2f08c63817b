//! The programs, the two cores and the scratch folder that every experiment uses.

use std::cell::Cell;
use std::ffi::OsStr;
use std::net::{SocketAddr, UdpSocket};
use std::path::PathBuf;
use std::process::Command;

use mcptt_metrics::{Host, Stored};

use crate::Result;
use crate::process::Process;

pub(crate) struct Rig {
    pub(crate) rounds: u32,
    pub(crate) load_core: usize,
    pub(crate) target_core: usize,
    programs: PathBuf,
    scratch: tempfile::TempDir,
    runs: Cell<u32>,
}

impl Rig {
    pub(crate) fn new(rounds: u32) -> Result<Self> {
        if cfg!(debug_assertions) {
            return Err("a debug build says nothing of speed; run with --release".into());
        }
        let [load_core, .., target_core] = mcptt_netio::allowed_cores()[..] else {
            return Err("two cores are needed".into());
        };
        let cargo = std::env::var_os("CARGO").unwrap_or("cargo".into());
        let mut build = Command::new(cargo);
        succeed(build.args([
            "build",
            "--release",
            "--quiet",
            "-p",
            "mcptt-loadgen",
            "-p",
            "mcptt-relay",
            "-p",
            "mcptt-benches",
            "--features",
            "mcptt-loadgen/xdp",
        ]))?;
        // The peers inherit it, and rtpengine opens four sockets for each call.
        mcptt_netio::raise_descriptor_limit()?;
        let programs = std::env::current_exe()?.parent().ok_or("the program has no folder")?.to_owned();
        Ok(Self { rounds, load_core, target_core, programs, scratch: tempfile::tempdir()?, runs: Cell::new(0) })
    }

    pub(crate) fn describe(&self) -> String {
        let host = Host::detect(mcptt_netio::allowed_cores().len());
        let (cpu, kernel) = (host.cpu.unwrap_or_default(), host.kernel.unwrap_or_default());
        format!("{cpu}, {} cores, Linux {kernel}. Median (least to most) of {} rounds.", host.cores, self.rounds)
    }

    pub(crate) fn program(&self, name: &str) -> PathBuf {
        self.programs.join(name)
    }

    pub(crate) fn compile(&self, name: &str, source: &str) -> Result<PathBuf> {
        let program = self.scratch.path().join(name);
        if !program.exists() {
            std::fs::write(program.with_extension("c"), source)?;
            succeed(Command::new("cc").arg("-O2").arg("-o").arg(&program).arg(program.with_extension("c")))?;
        }
        Ok(program)
    }

    /// A path that nothing has yet.
    pub(crate) fn fresh_path(&self) -> PathBuf {
        self.scratch.path().join(self.runs.replace(self.runs.get() + 1).to_string())
    }

    /// Starts the generator on a profile's text, on the load core alone or else on both.
    pub(crate) fn generate(&self, profile: &str, own_core: bool) -> Result<Generator> {
        let cores = if own_core { vec![self.load_core] } else { vec![self.load_core, self.target_core] };
        let mut command = pinned(&cores, self.program("mcptt-loadgen"));
        let folder = self.add_profile(command.arg("run"), profile)?;
        Ok(Generator { process: Process::start(&mut command)?, folder })
    }

    /// Gives one of the generator's commands its profile and its folder, and returns the folder.
    pub(crate) fn add_profile(&self, command: &mut Command, profile: &str) -> Result<PathBuf> {
        let folder = self.fresh_path();
        std::fs::write(folder.with_extension("toml"), profile)?;
        command.arg(folder.with_extension("toml")).arg("--out").arg(&folder);
        Ok(folder)
    }
}

pub(crate) struct Generator {
    pub(crate) process: Process,
    folder: PathBuf,
}

impl Generator {
    pub(crate) fn finish(self) -> Result<Stored> {
        let code = self.process.wait()?;
        Ok(Stored::open(&self.folder).map_err(|error| format!("the generator exited with {code:?}: {error}"))?)
    }
}

pub(crate) fn built_in(name: &str) -> Result<&'static str> {
    Ok(mcptt_loadgen::BUILT_IN.iter().find(|(known, _)| *known == name).ok_or("there is no such profile")?.1)
}

pub(crate) fn pinned(cores: &[usize], program: impl AsRef<OsStr>) -> Command {
    let mut command = Command::new("taskset");
    command.arg("-c").arg(cores.iter().map(usize::to_string).collect::<Vec<_>>().join(",")).arg(program);
    command
}

pub(crate) fn free_address() -> Result<SocketAddr> {
    Ok(UdpSocket::bind("127.0.0.1:0")?.local_addr()?)
}

/// The first line that a peer prints of its version. `package` is Debian's.
pub(crate) fn version(program: &str, flag: &str, package: &str) -> Result<String> {
    let output =
        Command::new(program).arg(flag).output().map_err(|error| format!("{program}: {error}; install {package}"))?;
    let text = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    Ok(text.lines().find(|line| !line.trim().is_empty()).unwrap_or_default().trim().to_owned())
}

pub(crate) fn succeed(command: &mut Command) -> Result<()> {
    if command.status()?.success() { Ok(()) } else { Err(format!("{command:?} failed").into()) }
}

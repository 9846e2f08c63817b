//! Whether two workers share a cache line on the packet path, from a trace of every load and store.
//!
//! Valgrind's lackey prints each access, and its scheduler says which thread runs. A line is handed over when a worker
//! touches it after the other has written it, or writes it after the other has touched it.

use std::collections::HashMap;
use std::io::{BufRead, BufReader, Read};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use crate::Result;
use crate::process::Process;
use crate::relay_cost::calls;
use crate::relays::await_control;
use crate::report::{Report, compare};
use crate::rig::{Rig, free_address, version};

const LINE_BYTES: u64 = 64;
/// Under the trace a program is a thousand times slower.
const LOAD: &str = "ramp_up = '1s'\nduration = '1min'\ninterval = '1h'\nbackend = 'mio'\ntuning.spin = 0\n\
    timers = { t1 = '10s', t4 = '10s' }";
const STREAMS: u32 = 16;
/// From the first step of a second worker. By then all calls are up.
const SET_UP: Duration = Duration::from_secs(6);
const STEADY: Duration = Duration::from_secs(4);

pub(crate) fn run(rig: &Rig, report: &mut Report) -> Result<()> {
    let title =
        format!("Cache lines that pass between two workers ({})", version("valgrind", "--version", "valgrind")?);
    let figures = ["hand-overs in the set-up", "back and forth in 4 s of voice", "accesses of the idler worker then"];
    let contenders = [("mcptt-relay", relay as fn(&Rig) -> Result<[f64; 3]>), ("mcptt-loadgen", generator)];
    let results = compare(&title, 1, figures, &contenders, |trace| trace(rig))?;
    report.at_most("cache lines handed between relay workers", &results[0][1], 0.0);
    report.at_most("cache lines handed between generator workers", &results[1][1], 0.0);
    Ok(())
}

fn traced(rig: &Rig, program: &str) -> Command {
    let mut command = Command::new("valgrind");
    command.args(["--tool=lackey", "--basic-counts=no", "--trace-mem=yes", "--trace-sched=yes", "--fair-sched=yes"]);
    command.arg(rig.program(program)).stdout(Stdio::null()).stderr(Stdio::piped());
    command
}

/// Valgrind numbers threads as they start: the main one, one for signals or the screen, and then the workers.
const WORKERS: [&[u8]; 2] = [b"SCHED[3]", b"SCHED[4]"];

fn relay(rig: &Rig) -> Result<[f64; 3]> {
    let control = free_address()?;
    let flags = ["--workers=2", "--backend=mio", &format!("--listen-ng={control}")];
    let (_relay, trace) = Process::with_errors(traced(rig, "mcptt-relay").args(flags))?;
    let tally = std::thread::spawn(move || follow(trace));
    await_control(control)?;
    let profile =
        format!("{LOAD}\nrelay = {{ mode = 'external', control = '{control}', timeout = '20s' }}\n{}", calls(STREAMS));
    let _generator = rig.generate(&profile, true)?;
    Ok(tally.join().map_err(|_| "the trace could not be read")??)
}

fn generator(rig: &Rig) -> Result<[f64; 3]> {
    let mut command = traced(rig, "mcptt-loadgen");
    rig.add_profile(command.arg("run"), &format!("{LOAD}\nworkers = 2\nrelay.mode = 'none'\n{}", calls(STREAMS)))?;
    let (_generator, trace) = Process::with_errors(&mut command)?;
    Ok(follow(trace)?)
}

/// Which workers' caches have a line. After a write it is only the writer's.
#[derive(Default)]
struct Line {
    holders: [bool; 2],
    is_written: bool,
    /// In the steady time.
    last_taker: Option<usize>,
}

impl Line {
    /// True for a hand-over that counts. In the steady time a line must go back and forth, since its first move there
    /// may be the end of its set-up, as when a buffer grows and takes memory from the allocator.
    fn touch(&mut self, worker: usize, writes: bool, is_steady: bool) -> bool {
        let is_taken = self.holders[1 - worker] && (writes || self.is_written);
        self.is_written = writes || self.is_written && !is_taken;
        self.holders[worker] = true;
        self.holders[1 - worker] &= !writes;
        is_taken && (!is_steady || self.last_taker.replace(worker) == Some(1 - worker))
    }
}

fn follow(trace: impl Read) -> std::io::Result<[f64; 3]> {
    let (mut lines, mut running, mut started) = (HashMap::<u64, Line>::new(), None, None);
    let (mut hand_overs, mut accesses, mut is_steady) = ([0_u32; 2], [0_u32; 2], false);
    for entry in BufReader::new(trace).split(b'\n') {
        let entry = entry?;
        if let ([b' ', kind @ (b'L' | b'S' | b'M'), b' ', place @ ..], Some(worker)) = (&entry[..], running) {
            let address =
                String::from_utf8_lossy(place).split(',').next().and_then(|hex| u64::from_str_radix(hex, 16).ok());
            let line = lines.entry(address.unwrap_or_default() / LINE_BYTES).or_default();
            hand_overs[usize::from(is_steady)] += u32::from(line.touch(worker, *kind != b'L', is_steady));
            accesses[worker] += u32::from(is_steady);
        } else if entry.starts_with(b"--") && entry.windows(13).any(|part| part == b"acquired lock") {
            running = WORKERS.iter().position(|name| entry.windows(name.len()).any(|part| part == *name));
            started = started.or_else(|| (running == Some(1)).then(Instant::now));
            let elapsed = started.map_or(Duration::ZERO, |started| started.elapsed());
            is_steady = elapsed > SET_UP;
            if elapsed > SET_UP + STEADY && !accesses.contains(&0) {
                return Ok([hand_overs[0], hand_overs[1], accesses[0].min(accesses[1])].map(f64::from));
            }
        }
    }
    Err(std::io::Error::other("the program ended before both workers had carried voice"))
}

#[test]
fn a_line_counts_when_it_goes_back_and_forth() {
    let counted = |accesses: &[(usize, bool)]| {
        let mut line = Line::default();
        line.touch(1, true, false);
        accesses.iter().filter(|&&(worker, writes)| line.touch(worker, writes, true)).count()
    };
    assert_eq!(counted(&[(0, false), (1, false), (0, false), (1, false)]), 0, "both only read");
    assert_eq!(counted(&[(0, false), (0, true), (0, true)]), 0, "it moves once");
    assert_eq!(counted(&[(0, true), (1, true), (0, true)]), 2, "both write");
    assert_eq!(counted(&[(0, false), (1, true), (0, false), (1, true)]), 3, "one writes, and the other reads");
}

//! What a registration costs the UE and the registrar, and what a UE on TLS takes.

use std::fmt::Write;
use std::net::SocketAddr;
use std::time::Duration;

use mcptt_metrics::{Counter, Hist, Summary};

use crate::Result;
use crate::process::Process;
use crate::report::{Report, compare};
use crate::rig::{Rig, free_address, pinned, version};

const KAMAILIO: &str = "/usr/sbin/kamailio";
const PER_SECOND: u32 = 5000;
const SECONDS: u32 = 4;
const USERS: u32 = PER_SECOND * SECONDS;
const START_UP: Duration = Duration::from_secs(1);
/// CPU is read over this time, from one second into the load.
const STEADY: Duration = Duration::from_secs(2);
const TLS_UES: u32 = 10_000;
const FRAME_MS: f64 = 20.0;

#[derive(Clone, Copy)]
enum Registrar {
    Ours,
    Kamailio,
}

/// A registrar on the target's core.
struct Started {
    process: Process,
    address: SocketAddr,
}

impl Drop for Started {
    fn drop(&mut self) {
        _ = self.process.terminate();
    }
}

impl Registrar {
    fn start(self, rig: &Rig) -> Result<Started> {
        let address = free_address()?;
        let process = match self {
            Self::Ours => our_server(rig, &format!("--listen-sip {address}"))?,
            Self::Kamailio => {
                let folder = rig.fresh_path();
                std::fs::create_dir(&folder)?;
                std::fs::write(folder.join("registrar.cfg"), include_str!("../peers/registrar.cfg"))?;
                let flags = format!("-DD -f registrar.cfg -Y . -w . -m 256 -l udp:{address}");
                Process::start(pinned(&[rig.target_core], KAMAILIO).args(flags.split(' ')).current_dir(folder))?
            }
        };
        std::thread::sleep(START_UP);
        Ok(Started { process, address })
    }
}

fn our_server(rig: &Rig, flags: &str) -> Result<Process> {
    let flags = format!("--workers 1 --listen-ng 127.0.0.1:0 {flags}");
    Process::start(pinned(&[rig.target_core], rig.program("mcptt-relay")).args(flags.split(' ')))
}

pub(crate) fn cost(rig: &Rig, report: &mut Report) -> Result<()> {
    let sipp = version("sipp", "-v", "sip-tester")?;
    let kamailio = version(KAMAILIO, "-v", "kamailio")?;
    let work = format!("{PER_SECOND} registrations/s: REGISTER, 401, REGISTER with an MD5 digest, 200");
    let figures = ["CPU µs/registration"];

    // SIPp works in ticks of a millisecond too.
    let ues = [("mcptt-loadgen", Some("")), ("mcptt-loadgen, tick = 1ms", Some("tuning.tick = '1ms'")), ("SIPp", None)];
    let title = format!("The UEs of {work}. The registrar is {kamailio}");
    let costs = compare(&title, rig.rounds, figures, &ues, |&keys| {
        let registrar = Registrar::Kamailio.start(rig)?;
        match keys {
            Some(keys) => register_with_ours(rig, &registrar, keys),
            None => register_with_sipp(rig, &registrar, None),
        }
    })?;
    report.at_least("our registrations per CPU second over SIPp's, tick = 1ms", &costs[2][0].over(&costs[1][0]), 2.0);

    let registrars = [("mcptt-relay", Registrar::Ours), ("Kamailio", Registrar::Kamailio)];
    let title = format!("The registrar of {work}. The UEs are {sipp}");
    let costs = compare(&title, rig.rounds, figures, &registrars, |registrar| {
        let registrar = registrar.start(rig)?;
        register_with_sipp(rig, &registrar, Some(&registrar.process))
    })?;
    report.at_least("our server's registrations per CPU second over Kamailio's", &costs[1][0].over(&costs[0][0]), 1.0);
    Ok(())
}

fn cost_of(process: &Process) -> Result<[f64; 1]> {
    std::thread::sleep(Duration::from_secs(1));
    Ok([process.usage(STEADY)?.cores * 1e6 / f64::from(PER_SECOND)])
}

fn register_with_ours(rig: &Rig, registrar: &Started, keys: &str) -> Result<[f64; 1]> {
    let profile = format!(
        "duration = '{SECONDS}s'\n{keys}\nues = {{ count = {USERS}, addressing = 'shared', first_address = '127.0.0.1' }}\n\
        sip = {{ plain = true, server = '{}', register_rate = 10000 }}\nsign_ins.rate = {PER_SECOND}",
        registrar.address
    );
    let generator = rig.generate(&profile, true)?;
    let cost = cost_of(&generator.process)?;
    let summary = generator.finish()?.summary;
    if summary.counter(Counter::SignInsCompleted) != u64::from(USERS) {
        return Err(format!("some registrations failed:\n{summary}").into());
    }
    Ok(cost)
}

/// Returns the cost to `measured`, or else to SIPp.
fn register_with_sipp(rig: &Rig, registrar: &Started, measured: Option<&Process>) -> Result<[f64; 1]> {
    let scenario = rig.fresh_path();
    std::fs::write(&scenario, include_str!("../peers/register.xml"))?;
    let mut users = "SEQUENTIAL\n".to_owned();
    for number in 0..USERS {
        writeln!(users, "ue{number};[authentication username=ue{number} password=mcptt]")?;
    }
    let list = rig.fresh_path();
    std::fs::write(&list, users)?;
    let flags = format!(
        "-nostdin -timeout 30s -timeout_error -buff_size 4194304 -ci 127.0.0.1 -i 127.0.0.1 -p {} -auth_uri mcptt.test \
        -r {PER_SECOND} -m {USERS} -l {USERS} {}",
        free_address()?.port(),
        registrar.address
    );
    let mut command = pinned(&[rig.load_core], "sipp");
    let sipp = Process::start(command.arg("-sf").arg(scenario).arg("-inf").arg(list).args(flags.split(' ')))?;
    let cost = cost_of(measured.unwrap_or(&sipp))?;
    if sipp.wait()? != Some(0) {
        return Err("some of SIPp's registrations failed".into());
    }
    Ok(cost)
}

pub(crate) fn tls(rig: &Rig, report: &mut Report) -> Result<()> {
    let title = format!(
        "{TLS_UES} UEs at our server. A tenth are in and make 50 calls/s with voice, while the others sign in within 6 s"
    );
    let figures = ["UEs in", "generator MiB", "server MiB", "registration p99 ms", "schedule_lag max ms"];
    let results = compare(&title, rig.rounds, figures, &[("TLS 1.3", "tls"), ("UDP", "udp")], |transport| {
        let (summary, [ours, servers]) = storm(rig, transport)?;
        let millis = |micros: Option<f64>| micros.map(|micros| micros / 1000.0).ok_or("there are no samples");
        let registration = millis(summary.histogram(Hist::Registration).p99_us)?;
        let lag = millis(summary.histogram(Hist::ScheduleLag).max_us)?;
        Ok([summary.counter(Counter::SipRegistrations) as f64, ours, servers, registration, lag])
    })?;
    for (side, figure) in [("generator", 1), ("server", 2)] {
        let more = results[0][figure].median() - results[1][figure].median();
        println!("TLS takes {:.1} KiB more for each UE in the {side}", more * 1024.0 / f64::from(TLS_UES));
    }
    report.at_least("UEs that are in on TLS", &results[0][0], TLS_UES.into());
    report.at_most("the latest voice frame or other event beside their handshakes, in ms", &results[0][4], FRAME_MS);
    Ok(())
}

/// Also returns the peak memory of the generator and of the server.
fn storm(rig: &Rig, transport: &str) -> Result<(Summary, [f64; 2])> {
    let [plain, secure] = [free_address()?, free_address()?];
    let server = our_server(rig, &format!("--listen-sip {plain} --listen-tls {secure}"))?;
    std::thread::sleep(START_UP);
    let address = if transport == "tls" { secure } else { plain };
    let profile = format!(
        "duration = '8s'\nues.count = {TLS_UES}\nsip = {{ server = '{address}', transport = '{transport}' }}\n\
        tls.verify = false\nsign_ins = {{ ues = '90%', stop = '6s' }}\nprivate_calls.rate = 50"
    );
    let generator = rig.generate(&profile, true)?;
    std::thread::sleep(Duration::from_secs(8));
    let memory = [generator.process.peak_memory_mib()?, server.peak_memory_mib()?];
    Ok((generator.finish()?.summary, memory))
}

//! What a plain SIP call costs its caller and its callee, and what a registered user costs the server.

use std::net::SocketAddr;
use std::time::Duration;

use mcptt_metrics::Counter;

use crate::Result;
use crate::network::{Network, ON_XDP};
use crate::process::Process;
use crate::report::{Report, compare};
use crate::rig::{Rig, free_address, pinned, version};

const CALLS_PER_SECOND: u32 = 8000;
const SECONDS: u32 = 5;
const CALLS: u32 = CALLS_PER_SECOND * SECONDS;
const START_UP: Duration = Duration::from_millis(500);
/// CPU is read over this time, from one second into the calls.
const STEADY: Duration = Duration::from_secs(2);
const USERS: u32 = 100_000;

/// Keys of our profile, or `None` for SIPp.
type Contender<'a> = Option<&'a str>;
/// Plays one side of the calls, and returns its [`FIGURES`].
type Side = fn(&Rig, &Network, Contender<'_>) -> Result<[f64; 2]>;

const FIGURES: [&str; 2] = ["CPU µs/call", "kernel %"];
const SIDES: [(&str, Side); 2] = [("caller", call), ("callee", answer)];
/// SIPp works in ticks of a millisecond too.
const TICK: &str = "tuning.tick = '1ms'";

pub(crate) fn on_sockets(rig: &Rig, report: &mut Report) -> Result<()> {
    let contenders = [("mcptt-loadgen", Some("")), ("mcptt-loadgen, tick = 1ms", Some(TICK)), ("SIPp", None)];
    for (role, play) in SIDES {
        let costs = compare(&title(role, "on loopback")?, rig.rounds, FIGURES, &contenders, |&contender| {
            play(rig, &Network::Loopback, contender)
        })?;
        let figure = format!("our {role}'s calls per CPU second over SIPp's, with no tuning");
        report.at_least(&figure, &costs[2][0].over(&costs[0][0]), 1.0);
    }
    Ok(())
}

pub(crate) fn on_xdp(rig: &Rig, report: &mut Report) -> Result<()> {
    let with_tick = format!("{ON_XDP}\n{TICK}");
    let contenders = [
        ("mcptt-loadgen on XDP", Some(ON_XDP)),
        ("mcptt-loadgen on XDP, tick = 1ms", Some(&with_tick)),
        ("SIPp", None),
    ];
    for (role, play) in SIDES {
        let costs = compare(&title(role, "across veth")?, rig.rounds, FIGURES, &contenders, |&contender| {
            play(rig, &Network::veth(1)?, contender)
        })?;
        let figure = format!("our {role}'s calls per CPU second on XDP over SIPp's, tick = 1ms");
        report.at_least(&figure, &costs[2][0].over(&costs[1][0]), 3.0);
    }
    Ok(())
}

fn title(role: &str, place: &str) -> Result<String> {
    let peer = version("sipp", "-v", "sip-tester")?;
    Ok(format!(
        "The {role} of {CALLS_PER_SECOND} calls/s {place}: INVITE, 180, 200, ACK, BYE, 200. The other side is {peer}"
    ))
}

/// Calls `target`, or with none answers, at `local`.
fn sipp(core: usize, local: SocketAddr, target: Option<SocketAddr>) -> Result<Process> {
    let role = target.map_or("uas".to_owned(), |target| format!("uac -r {CALLS_PER_SECOND} -l {CALLS} {target}"));
    let flags = format!(
        "-nostdin -timeout 30s -timeout_error -buff_size 4194304 -ci 127.0.0.1 -i {} -p {} -m {CALLS} -sn {role}",
        local.ip(),
        local.port()
    );
    Process::start(pinned(&[core], "sipp").args(flags.split(' ')))
}

fn cost_of(rig: &Rig, process: &Process) -> Result<[f64; 2]> {
    std::thread::sleep(Duration::from_secs(1));
    let usage = process.usage(STEADY)?;
    Ok([usage.cores * 1e6 / f64::from(CALLS_PER_SECOND), process.kernel_percent(&rig.fresh_path())?])
}

fn all_succeed(caller: Process) -> Result<()> {
    if caller.wait()? == Some(0) { Ok(()) } else { Err("some of SIPp's calls failed".into()) }
}

fn all_counted(summary: &mcptt_metrics::Summary, counter: Counter) -> Result<()> {
    if summary.counter(counter) == u64::from(CALLS) {
        Ok(())
    } else {
        Err(format!("some calls failed:\n{summary}").into())
    }
}

fn ues_behind_one_address(network: &Network, count: u32) -> String {
    format!("ues.count = {count}\nues.addressing = 'shared'\nues.first_address = '{}'", network.load_ip())
}

fn call(rig: &Rig, network: &Network, contender: Contender<'_>) -> Result<[f64; 2]> {
    let target = network.free_at_target()?;
    let _callee = network.at_target(|| sipp(rig.target_core, target, None))?;
    std::thread::sleep(START_UP);
    let Some(keys) = contender else {
        let caller = sipp(rig.load_core, network.free_at_load()?, Some(target))?;
        let cost = cost_of(rig, &caller)?;
        return all_succeed(caller).map(|()| cost);
    };
    let profile = format!(
        "duration = '{SECONDS}s'\n{keys}\n{}\n\
        sip = {{ plain = true, server = '{target}', callee = 'sip:service@{target}' }}\n\
        private_calls = {{ rate = {CALLS_PER_SECOND}, hold = '0s', media = false, dscp = 0 }}",
        ues_behind_one_address(network, CALLS_PER_SECOND)
    );
    let generator = rig.generate(&profile, true)?;
    let cost = cost_of(rig, &generator.process)?;
    all_counted(&generator.finish()?.summary, Counter::CallsEstablished).map(|()| cost)
}

fn answer(rig: &Rig, network: &Network, contender: Contender<'_>) -> Result<[f64; 2]> {
    let callee_address = network.free_at_load()?;
    let measure = |callee: &Process| {
        std::thread::sleep(START_UP);
        let caller = network.at_target(|| sipp(rig.target_core, network.free_at_target()?, Some(callee_address)))?;
        let cost = cost_of(rig, callee)?;
        all_succeed(caller).map(|()| cost)
    };
    let Some(keys) = contender else { return measure(&sipp(rig.load_core, callee_address, None)?) };
    let profile = format!(
        "duration = '{}s'\n{keys}\n{}\n\
        sip = {{ plain = true, port = {} }}\nprivate_calls = {{ rate = 0, media = false, dscp = 0 }}",
        SECONDS + 2,
        ues_behind_one_address(network, 2),
        callee_address.port()
    );
    let generator = rig.generate(&profile, true)?;
    let cost = measure(&generator.process)?;
    all_counted(&generator.finish()?.summary, Counter::SipCallsAnswered).map(|()| cost)
}

pub(crate) fn registrations(rig: &Rig, report: &mut Report) -> Result<()> {
    let title = "The server with 100,000 users, each registered with a password and with its settings published";
    let results = compare(title, rig.rounds, ["peak resident MiB", "users"], &[("mcptt-relay", ())], |()| {
        let address = free_address()?.to_string();
        let flags = ["--workers", "1", "--listen-ng", "127.0.0.1:0", "--listen-sip", &address];
        let server = Process::start(pinned(&[rig.target_core], rig.program("mcptt-relay")).args(flags))?;
        std::thread::sleep(START_UP);
        let profile = format!(
            "duration = '1s'\nues.count = {USERS}\nsip = {{ server = '{address}', register_rate = 10000 }}\nprivate_calls.rate = 100"
        );
        let users = rig.generate(&profile, true)?.finish()?.summary.counter(Counter::SipRegistrations);
        Ok([server.peak_memory_mib()?, users as f64])
    })?;
    report.at_least("users registered", &results[0][1], USERS.into());
    report.at_most("the server's MiB with them", &results[0][0], 256.0);
    Ok(())
}

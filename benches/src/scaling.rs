//! Whether time and memory grow in step with the work, from its usual size to ten times that.

use std::process::Command;

use crate::Result;
use crate::process::Process;
use crate::report::{Report, compare};
use crate::rig::Rig;

/// Makes the input of so many times the usual size, and returns the generator's arguments.
type Case = fn(&Rig, u32) -> Result<String>;

pub(crate) fn run(rig: &Rig, report: &mut Report) -> Result<()> {
    let cases: [(&str, Case); 6] = [
        ("check, with a list of 100,000 users", |rig, times| {
            let (list, rows) =
                (rig.fresh_path(), (0..100_000 * times).map(|user| format!("sip:ue{user}@mcptt.test,yes\n")));
            std::fs::write(&list, format!("user_id,emergency\n{}", rows.collect::<String>()))?;
            Ok(format!("check on-network --set server.users={}", list.display()))
        }),
        ("run, with 100,000 UEs", |_, times| Ok(format!("{QUICK} --set ues.count={}", 100_000 * times))),
        ("run, with a group of 5,000 at the relay", |_, times| {
            let members = 5000 * times;
            Ok(format!(
                "{QUICK} --set ues.count={members} --set broadcast_calls.groups=1 --set broadcast_calls.members={members}"
            ))
        }),
        ("run, with 2,000 calls up at once", |_, times| {
            let load = format!(
                "--set ues.count={} --set private_calls.rate={} --set private_calls.hold=1h",
                4000 * times,
                500 * times
            );
            Ok(format!(
                "{QUICK} {load} --set duration=4s --set private_calls.media=false --set drain=10s --set tuning.spin=0"
            ))
        }),
        ("analyze, of 2,000 calls", |rig, times| {
            let capture = rig.fresh_path().display().to_string();
            let load = format!(
                "--set duration=4s --set private_calls.rate={} --set private_calls.hold=100ms --set ues.count=20k",
                500 * times
            );
            cost(rig, &format!("{QUICK} {load} --set relay.mode=none --pcap {capture}"))?;
            Ok(format!("analyze {capture}"))
        }),
        ("compare, of two sets of 3 runs", |rig, times| {
            let (one, set) = (rig.fresh_path(), rig.fresh_path());
            cost(rig, &format!("run mixed --set duration=1s --set interval=100ms --out {}", one.display()))?;
            std::fs::create_dir(&set)?;
            (0..3 * times).try_for_each(|number| std::os::unix::fs::symlink(&one, set.join(number.to_string())))?;
            Ok(format!("compare {0} {0}", set.display()))
        }),
    ];
    let figures = ["CPU s", "ten times the size", "MiB", "ten times the size"];
    let results = compare("Time and memory at the usual size, and at ten times that", 1, figures, &cases, |case| {
        let ([usual_s, usual_mib], [large_s, large_mib]) = (cost(rig, &case(rig, 1)?)?, cost(rig, &case(rig, 10)?)?);
        Ok([usual_s, large_s, usual_mib, large_mib])
    })?;
    for ((name, _), figures) in cases.iter().zip(&results) {
        report.at_most(&format!("growth in CPU time of {name}"), &figures[1].over(&figures[0]), MOST_GROWTH);
        report.at_most("  and in memory", &figures[3].over(&figures[2]), MOST_GROWTH);
    }
    Ok(())
}

const QUICK: &str = "run mixed --set duration=100ms --unset impair --unset sap_flood --unset thresholds --set broadcast_calls.media=false \
    --set private_calls.manual=0";
/// Half as much again as in step, for the caches that a larger run outgrows. A square would give a hundred.
const MOST_GROWTH: f64 = 15.0;

/// Seconds of CPU and MiB at the peak, as GNU time tells them.
fn cost(rig: &Rig, arguments: &str) -> Result<[f64; 2]> {
    let (figures, folder) = (rig.fresh_path(), rig.fresh_path());
    std::fs::create_dir(&folder)?;
    let mut command = Command::new("time");
    command
        .args(["-q", "-f", "%U %S %M", "-o"])
        .arg(&figures)
        .arg(rig.program("mcptt-loadgen"))
        .args(arguments.split_whitespace());
    if Process::start(command.current_dir(folder))?.wait()? == Some(2) {
        return Err(format!("mcptt-loadgen {arguments} was refused").into());
    }
    match std::fs::read_to_string(figures)?
        .split_whitespace()
        .map(str::parse)
        .collect::<std::result::Result<Vec<f64>, _>>()?[..]
    {
        [user, kernel, kib] => Ok([user + kernel, kib / 1024.0]),
        _ => Err("time printed something else".into()),
    }
}

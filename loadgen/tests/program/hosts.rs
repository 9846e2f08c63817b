//! Hosts that say no, as an ordinary user meets them.

use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::os::unix::process::CommandExt;

use seccompiler::{
    BpfProgram, SeccompAction, SeccompCmpArgLen, SeccompCmpOp, SeccompCondition, SeccompFilter, SeccompRule,
};

use crate::*;

const NOBODY: u32 = 65_534;
const RUN: &str =
    "run mixed --set duration=400ms --set sap_flood.rate=1000 --set broadcast_calls.groups=2 --unset thresholds --json";

/// A system call that fails with an error, if its argument at an index compares so to a value.
type Refusal = (i64, i32, Option<(u8, SeccompCmpOp, u64)>);

/// Puts the program into the folder, since the user nobody may not be let into the build's.
fn install_program(bench: &Bench) {
    let program = bench.path("program");
    if std::fs::hard_link(PROGRAM, &program).is_ok() {
        return;
    }
    // By another process, since a file that any of our threads has open for writing cannot be run.
    assert!(Command::new("cp").arg(PROGRAM).arg(program).status().unwrap().success());
}

/// `prefix` is shell text in front of the program. Root is above some limits, so it becomes nobody.
fn call_on(prefix: &str, refusal: Option<Refusal>, arguments: &str) -> Finished {
    let bench = Bench::new();
    let mut command = Command::new("sh");
    std::fs::set_permissions(bench.0.path(), PermissionsExt::from_mode(0o777)).unwrap();
    install_program(&bench);
    if bench.0.path().metadata().unwrap().uid() == 0 {
        command.uid(NOBODY).gid(NOBODY);
    }
    command.args(["-c", &format!("{prefix} ./program \"$@\""), "sh"]);
    let arguments = format!("{arguments} {}", LENIENT.replace("--set tuning.pin=false", ""));
    // A filter holds for its thread and that thread's children alone.
    let filtered = std::thread::spawn(move || {
        if let Some((call, error, condition)) = refusal {
            let rule = |(index, test, value)| {
                SeccompRule::new(vec![SeccompCondition::new(index, SeccompCmpArgLen::Dword, test, value).unwrap()])
                    .unwrap()
            };
            let (rules, architecture) =
                ([(call, Vec::from_iter(condition.map(rule)))], std::env::consts::ARCH.try_into().unwrap());
            let filter = SeccompFilter::new(
                rules.into(),
                SeccompAction::Allow,
                SeccompAction::Errno(error as u32),
                architecture,
            );
            seccompiler::apply_filter(&BpfProgram::try_from(filter.unwrap()).unwrap()).unwrap();
        }
        bench.spawn_as(command, &arguments).finish()
    });
    filtered.join().unwrap()
}

#[track_caller]
fn works(finished: Finished, note: &str) -> Value {
    assert_eq!(finished.code, 0, "{}{}", finished.stdout, finished.stderr);
    let summary = finished.json();
    assert!(
        counter(&summary, "rtp_received") > 0 && summary["notes"].to_string().contains(note),
        "{:#}",
        summary["notes"]
    );
    summary
}

#[test]
fn mio_takes_over_where_io_uring_is_forbidden_or_too_old() {
    for (error, cause) in [(libc::EPERM, "seccomp"), (libc::ENOSYS, "built without it"), (libc::EINVAL, "Linux 6.1")] {
        let refusal = || Some((libc::SYS_io_uring_setup, error, None));
        assert_eq!(works(call_on("", refusal(), RUN), cause)["backend"], "mio");
        call_on("", refusal(), &format!("{RUN} --backend uring")).is_refusal(cause);
    }
}

#[test]
#[ignore = "needs a host that allows io_uring"]
fn a_ring_without_its_newer_features_or_without_locked_memory_is_dealt_with() {
    let without_buffer_rings = Some((libc::SYS_io_uring_register, libc::EINVAL, None));
    assert_eq!(works(call_on("", without_buffer_rings, RUN), "Using mio instead")["backend"], "mio");
    const ABSOLUTE_TIMER: u64 = 1 << 5;
    const NO_IO_WAIT: u64 = 1 << 7;
    for flag in [ABSOLUTE_TIMER, NO_IO_WAIT] {
        let without = Some((libc::SYS_io_uring_enter, libc::EINVAL, Some((3, SeccompCmpOp::MaskedEq(flag), flag))));
        assert_eq!(works(call_on("", without, RUN), "")["backend"], "uring");
    }
    // Not by `ulimit -l`, to which only some kernels charge a ring.
    let without_memory = Some((libc::SYS_io_uring_setup, libc::ENOMEM, None));
    assert_eq!(works(call_on("", without_memory, RUN), "raise it with ulimit -l")["backend"], "mio");
}

#[test]
fn without_segmentation_offload_datagrams_go_one_by_one() {
    let refusal = Some((libc::SYS_setsockopt, libc::ENOPROTOOPT, Some((1, SeccompCmpOp::Eq, libc::SOL_UDP as u64))));
    let summary =
        works(call_on("", refusal, &format!("{RUN} --set ues.addressing=shared")), "refused UDP segmentation offload");
    assert!(counter(&summary, "packets_segmented") == 0 && summary["relay_counters"]["packets_segmented"] == 0);
}

#[test]
fn too_few_descriptors_are_named_wherever_they_run_out() {
    works(call_on("ulimit -n 64;", None, RUN), "");
    works(call_on("ulimit -n 64;", None, &format!("{RUN} --set ues.addressing=shared")), "ulimit -n");
    call_on("ulimit -n 64;", None, &format!("{RUN} --set ues.addressing=socket-per-ue")).is_refusal("ulimit -n");
    for limit in 8..20 {
        call_on(&format!("ulimit -n {limit};"), None, RUN).is_refusal("ulimit -n");
    }
}

#[test]
fn small_socket_buffers_are_named_when_they_overflow() {
    let burst = "--set tuning.socket_buffer=2000 --set sap_flood.arrivals=burst --set sap_flood.burst=200";
    works(call_on("", None, &format!("{RUN} {burst}")), "raise tuning.socket_buffer");
}

#[test]
fn one_core_is_shared_and_a_cpu_set_is_kept_to() {
    let last = *mcptt_netio::allowed_cores().last().unwrap();
    assert_eq!(works(call_on(&format!("taskset -c {last}"), None, RUN), "share fewer cores")["host"]["cores"], 1);
    assert_eq!(
        works(call_on(&format!("taskset -c {last}"), None, &format!("{RUN} --set relay.mode=none")), "")["workers"],
        1
    );
    let unpinnable = Some((libc::SYS_sched_setaffinity, libc::EPERM, None));
    call_on("", unpinnable, &format!("{RUN} --set relay.mode=none --workers 1")).is_refusal("pin = false");
}

#[test]
fn a_host_without_ipv6_runs_ipv4_and_names_what_it_lacks() {
    let refusal = || Some((libc::SYS_socket, libc::EAFNOSUPPORT, Some((0, SeccompCmpOp::Eq, libc::AF_INET6 as u64))));
    works(call_on("", refusal(), RUN), "");
    for relay in ["embedded", "none"] {
        let over_ipv6 =
            format!("{RUN} --set ues.first_address=::1 --set ues.addressing=shared --set relay.mode={relay}");
        call_on("", refusal(), &over_ipv6).is_refusal("this host has no IPv6");
    }
}

#[test]
fn more_ues_than_the_memory_holds_are_refused_at_once() {
    call_on("ulimit -v 2000000;", None, &format!("{RUN} --set ues.count=10M")).is_refusal("lower ues.count");
    let registering = "run on-network --set ues.count=2.5M --set duration=1s";
    call_on("ulimit -v 2000000;", None, registering).is_refusal("ulimit -v allows 1,953 MiB");
}

#[test]
fn memory_that_runs_out_in_spite_of_the_estimate_is_an_error_and_no_abort() {
    // Only the calls' table, which is reserved and seldom filled, takes this past the limit.
    let silent = "run private-calls --set ues.count=10M --set private_calls.media=false --set duration=1s --json";
    let finished = call_on("ulimit -v 2000000;", None, silent);
    finished.is_refusal("out of memory");
    assert!(finished.json()["error"].as_str().unwrap().contains("ulimit -v"));
}

#[test]
#[ignore = "needs root, for a time namespace"]
fn io_uring_keeps_time_in_a_time_namespace() {
    for offset in ["1000", "-1"] {
        let mut command = Command::new("timeout");
        command.args([
            "-s",
            "KILL",
            "30",
            "unshare",
            "--time",
            &format!("--monotonic={offset}"),
            "--kill-child",
            PROGRAM,
        ]);
        let summary = works(Bench::new().spawn_as(command, &format!("{RUN} {LENIENT} --backend uring")).finish(), "");
        assert_eq!(counter(&summary, "calls_planned"), 40);
    }
}

#[test]
#[ignore = "needs root, to mount a made-up cgroup tree"]
fn a_cpu_quota_sizes_the_workers_and_is_named() {
    // Both versions of cgroups, since the kernel says which of them this process is in.
    let script = r#"
        mount -t tmpfs none /sys/fs/cgroup
        unified=/sys/fs/cgroup$(sed -n 's/^0:://p' /proc/self/cgroup)
        cpu=/sys/fs/cgroup/cpu$(sed -En 's/^[0-9]+:cpu(,cpuacct)?://p' /proc/self/cgroup)
        mkdir -p "$unified" "$cpu"
        echo cpu | tee /sys/fs/cgroup/cgroup.controllers > "$unified/cgroup.controllers"
        echo 100000 100000 > "$unified/cpu.max"
        echo 100000 | tee "$cpu/cpu.cfs_quota_us" > "$cpu/cpu.cfs_period_us"
        exec "$@""#;
    let mut command = Command::new("unshare");
    command.args(["--mount", "sh", "-ec", script, "sh", PROGRAM]);
    let finished = Bench::new().spawn_as(command, &format!("{RUN} {LENIENT} --set relay.mode=none")).finish();
    let summary = works(finished, "a CPU quota allows 1 core; the run has 1 worker");
    assert!(summary["workers"] == 1 && summary["host"]["cores"] == 1);
}

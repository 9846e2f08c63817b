//! Runs under mpirun, on three generator hosts and a relay host that are network namespaces on a bridge.

use std::os::unix::fs::PermissionsExt;
use std::time::{Duration, Instant};

use crate::multicast::ip;
use crate::shards::{LOAD, TOTALS, await_measured, await_some, start_relay, through};
use crate::*;

const HOSTS: [&str; 5] = ["switch", "a", "b", "c", "relay"];

/// Stands in for ssh. Each host has its own name, and its own folder where the others have theirs.
const AGENT: &str = r#"#!/bin/sh
host=$1; shift
if [ -e "BENCH/$host.late" ]; then sleep 1; fi
exec ip netns exec "PREFIX-$host" unshare --uts sh -c "hostname $host; mount --bind BENCH/$host BENCH/work; cd BENCH/work; $*"
"#;

struct Cluster {
    bench: Bench,
    prefix: String,
    relays: Option<[mcptt_relay::Relay; 2]>,
}

impl Cluster {
    fn new(name: &str) -> Self {
        let mut cluster =
            Self { bench: Bench::new(), prefix: format!("mcptt-{name}-{}", std::process::id()), relays: None };
        let (bench, prefix) = (&cluster.bench, &cluster.prefix);
        HOSTS.iter().for_each(|host| ip(&format!("netns add {prefix}-{host}")));
        ip(&format!("-n {prefix}-switch link add bridge up type bridge"));
        for (number, host) in (0..).zip(HOSTS).skip(1) {
            std::fs::create_dir(bench.path(host)).unwrap();
            ip(&format!(
                "-n {prefix}-switch link add to-{host} up master bridge type veth peer name wire netns {prefix}-{host}"
            ));
            let routes = (1..5).map(|other| match other == number {
                true => format!("route add local 10.{number}.0.0/16 dev lo"),
                false => format!("route add 10.{other}.0.0/16 via 10.0.0.{other}"),
            });
            let links = [
                "link set lo up".to_owned(),
                "link set wire up".to_owned(),
                format!("address add 10.0.0.{number}/24 dev wire"),
            ];
            links.into_iter().chain(routes).for_each(|command| ip(&format!("-n {prefix}-{host} {command}")));
        }
        std::fs::create_dir(bench.path("work")).unwrap();
        std::fs::write(
            bench.path("agent"),
            AGENT.replace("BENCH", bench.0.path().to_str().unwrap()).replace("PREFIX", prefix),
        )
        .unwrap();
        std::fs::set_permissions(bench.path("agent"), PermissionsExt::from_mode(0o755)).unwrap();
        let namespace = std::fs::File::open(format!("/run/netns/{prefix}-relay")).unwrap();
        let relays = std::thread::spawn(move || {
            nix::sched::setns(namespace, nix::sched::CloneFlags::CLONE_NEWNET).unwrap();
            [1, 2].map(|last| start_relay([10, 4, 0, last]))
        });
        cluster.relays = Some(relays.join().unwrap());
        cluster
    }

    fn on(&self, host: &str, command: &str) -> Running {
        let mut agent = Command::new(self.bench.path("agent"));
        agent.arg(host).arg(format!("exec {}", command.replace(">=", "'>='")));
        self.bench.spawn_as(agent, "")
    }

    /// As the manual has it: mpirun waits for a host that is cut off, at times even past its own `--timeout`.
    fn mpirun(&self, arguments: &str) -> Running {
        let agent = self.bench.path("agent");
        let mpi = format!(
            "timeout -k 5 120 mpirun --allow-run-as-root --bind-to none --mca plm_rsh_agent {} --mca plm_rsh_no_tree_spawn 1 -H a,b,c",
            agent.display()
        );
        self.on("a", &format!("{mpi} {PROGRAM} {arguments} {LENIENT} --json"))
    }

    fn load(&self) -> String {
        format!("{LOAD} {} --set ues.first_address=10.1.0.1,10.2.0.1,10.3.0.1", through(self.relays.as_ref().unwrap()))
    }

    fn relay_counters(&self) -> mcptt_relay::Counters {
        self.relays.iter().flatten().map(mcptt_relay::Relay::counters).sum()
    }

    /// The processes in the test's own namespace for a host.
    fn processes(&self, host: &str) -> Vec<String> {
        let listed =
            Command::new("ip").args(["netns", "pids", &format!("{}-{host}", self.prefix)]).output().unwrap().stdout;
        String::from_utf8(listed).unwrap().lines().map(str::to_owned).collect()
    }

    fn generator(&self, host: &str) -> Option<String> {
        let is_generator =
            |pid: &String| std::fs::read_link(format!("/proc/{pid}/exe")).is_ok_and(|program| program == *PROGRAM);
        self.processes(host).into_iter().find(is_generator)
    }

    /// The load was planned for a minute.
    #[track_caller]
    fn await_no_generator(&self) {
        let deadline = Instant::now() + Duration::from_secs(30);
        while ["a", "b", "c"].into_iter().any(|host| self.generator(host).is_some()) {
            assert!(Instant::now() < deadline, "a shard goes on");
            std::thread::sleep(Duration::from_millis(100));
        }
    }

    /// What `report` makes of a folder, whose run may have been killed.
    fn stored(&self, folder: &str) -> Value {
        self.bench.call(&format!("report {folder} --json")).json()
    }
}

fn kill(pid: &str) {
    _ = Command::new("sh").args(["-c", &format!("kill -KILL {pid}")]).status();
}

impl Drop for Cluster {
    fn drop(&mut self) {
        ["a", "b", "c"].into_iter().flat_map(|host| self.processes(host)).for_each(|pid| kill(&pid));
        HOSTS.iter().for_each(|host| {
            _ = Command::new("ip").args(["netns", "delete", &format!("{}-{host}", self.prefix)]).status()
        });
    }
}

#[test]
#[ignore = "needs root, iproute2 and Open MPI"]
fn three_hosts_give_the_totals_of_one_even_if_a_rank_starts_late() {
    let cluster = Cluster::new("totals");
    let one = multicast::passed(
        cluster.on("a", &format!("{PROGRAM} run {} --set ues.first_address=10.1.0.1 {LENIENT} --json", cluster.load())),
    );
    std::fs::write(cluster.bench.path("c.late"), "").unwrap();
    let three = multicast::passed(cluster.mpirun(&format!("run {} --out out", cluster.load())));
    assert_eq!(TOTALS.map(|name| counter(&three, name)), TOTALS.map(|name| counter(&one, name)));
    assert!(
        counter(&three, "rtp_received") > 2000
            && three["relays"][1]["calls"] == one["relays"][1]["calls"]
            && three["measured_s"] == 2.0
    );
    let rows = three["shards"].as_array().unwrap();
    assert!(
        rows.iter().map(|row| &row["host"]["name"]).eq(["a", "b", "c"].iter())
            && rows.iter().all(|row| row["start_error_us"].is_f64())
    );
    assert!(cluster.bench.path("a/out/report.html").exists() && !cluster.bench.path("a/out/shard-1").exists());

    // The hosts' own folders say the same, and merge also finds that they started together.
    let by_hand = cluster.bench.call("merge a/out/shard-0 b/out/shard-1 c/out/shard-2 --json").json();
    assert!(
        by_hand["verdict"] == "pass"
            && by_hand["counters"] == three["counters"]
            && by_hand["histograms"] == three["histograms"],
        "{}",
        by_hand["reasons"]
    );
    assert_eq!(cluster.mpirun(&format!("run {} --set thresholds.calls_planned=5", cluster.load())).finish().code, 1);
}

#[test]
#[ignore = "needs root, iproute2 and Open MPI"]
fn the_lead_hands_out_the_profile_and_its_files_and_can_search() {
    let cluster = Cluster::new("files");
    let users: String = (0..60).map(|number| format!("sip:ue{number}@mcptt.test\n")).collect();
    std::fs::write(cluster.bench.path("a/users.csv"), format!("user_id\n{users}")).unwrap();
    let profile = "duration = '1s'\nues.count = 60\nserver.users = 'users.csv'\nprivate_calls = { rate = 15, hold = '200ms' }\nthresholds.calls_planned = 20";
    std::fs::write(cluster.bench.path("a/own.toml"), profile).unwrap();
    let search =
        multicast::passed(cluster.mpirun("search own.toml --vary private_calls.rate --precision 100% --rest 0"));
    assert!(
        search["lower"] == 15.0 && search["upper"] == 30.0 && search["run"]["shards"].as_array().unwrap().len() == 3,
        "{search:#}"
    );
}

#[test]
#[ignore = "needs root, iproute2 and Open MPI"]
fn the_lead_hands_out_a_workbook_unchanged() {
    let cluster = Cluster::new("workbook");
    let workbook = concat!(env!("CARGO_MANIFEST_DIR"), "/../settings/tests/lists/workbooks/openpyxl.xlsx");
    std::fs::copy(workbook, cluster.bench.path("a/users.xlsx")).unwrap();
    std::fs::write(cluster.bench.path("a/own.toml"), "ues.count = 6\nserver.users = 'users.xlsx'").unwrap();
    // Only a rank that has read the list can refuse our UEs for not being in it.
    cluster.mpirun("run own.toml").finish().is_refusal("got 403 101");
}

#[test]
#[ignore = "needs root, iproute2 and Open MPI"]
fn a_rank_that_cannot_start_stops_the_run_before_any_traffic() {
    let cluster = Cluster::new("refusal");
    let finished =
        cluster.mpirun(&format!("run {} --set ues.first_address=10.1.0.1,10.9.0.1,10.3.0.1", cluster.load())).finish();
    finished.is_refusal("rank 1 on b: cannot bind 10.9.0.1");
    assert_eq!(cluster.relay_counters().control_requests, 0);
}

#[test]
#[ignore = "needs root, iproute2 and Open MPI"]
fn a_killed_rank_ends_the_run_and_what_was_measured_is_on_disk() {
    let cluster = Cluster::new("killed");
    let running = cluster.mpirun(&format!("run {} --set duration=1min --out out", cluster.load()));
    await_measured(&cluster.bench, "a/out", "rtp_received");
    kill(&cluster.generator("b").unwrap());
    cluster.await_no_generator();
    assert_ne!(running.finish().code, 0);
    for folder in ["a/out", "b/out/shard-1", "c/out/shard-2"] {
        let summary = cluster.stored(folder);
        assert!(summary["verdict"] == "invalid" && counter(&summary, "calls_established") > 0, "{folder}: {summary:#}");
    }
}

#[test]
#[ignore = "needs root, iproute2 and Open MPI"]
fn a_rank_that_is_cut_off_stops_by_itself_and_is_named() {
    let cluster = Cluster::new("cut");
    let mut running = cluster.mpirun(&format!("run {} --set duration=1min --out out", cluster.load()));
    await_measured(&cluster.bench, "a/out", "rtp_received");
    ip(&format!("-n {}-switch link set to-c down", cluster.prefix));
    cluster.await_no_generator();
    let (summary, cut_off) = (cluster.stored("a/out"), cluster.stored("c/out/shard-2"));
    assert!(
        summary["verdict"] == "invalid"
            && summary["reasons"].to_string().contains("rank 2 on c has died or is cut off"),
        "{summary:#}"
    );
    assert!(
        cut_off["partial"] == true
            && counter(&cut_off, "calls_planned") > summary["shards"][2]["calls_planned"].as_u64().unwrap()
    );
    // The signal tells `timeout` that its time is up, which spares the test the wait.
    running.signal("ALRM");
    // The daemon on the host that is cut off still has mpirun's output open, so that is not read to its end.
    let exit = await_some("end of mpirun", || running.0.try_wait().unwrap());
    assert!(!exit.success());
}

//! Comparing, reporting, and fitting in with other people's tools.

use std::io::Write;
use std::net::TcpStream;
use std::path::Path;

use crate::shards::{await_measured, await_some};
use crate::*;

const CALLS: &str = "private-calls --set duration=500ms --set interval=100ms --set drain=0 --set private_calls.media=false \
    --set relay.mode=none --set timers.t1=1s --set timers.t4=1s --unset thresholds";
const ALL_ANSWERED: &str = "--set private_calls.manual=0 --set private_calls.busy=0 \
    --unset private_calls.reject --unset private_calls.no_answer --unset private_calls.cancel";
const HOSTILE: &str = "<img src=x onerror=alert(1)>\"'&";

impl Bench {
    /// Runs another program in the folder, and returns what it printed.
    #[track_caller]
    fn peer(&self, program: &str, arguments: &[&str]) -> String {
        let mut command = Command::new(program);
        command.args(arguments);
        let finished = self.spawn_as(command, "").finish();
        assert_eq!(finished.code, 0, "{program}: {}{}", finished.stdout, finished.stderr);
        finished.stdout
    }

    #[track_caller]
    fn python(&self, script: &str, arguments: &[&str]) -> Value {
        let script = format!("{}/tests/program/peers/{script}.py", env!("CARGO_MANIFEST_DIR"));
        serde_json::from_str(&self.peer("python3", &[&[script.as_str()], arguments].concat())).unwrap()
    }
}

fn scrape(address: &str, request: &str) -> String {
    let (mut stream, mut response) = (TcpStream::connect(address).unwrap(), String::new());
    stream.write_all(request.as_bytes()).unwrap();
    _ = stream.read_to_string(&mut response);
    response
}

fn metric(text: &str, name: &str) -> Option<f64> {
    let start = format!("mcptt_loadgen_{name} ");
    text.lines().find_map(|line| line.strip_prefix(&start))?.parse().ok()
}

/// Returns the text of one scrape in mid-run, once there have been 100 calls and some voice.
fn scrape_a_run(bench: &Bench) -> String {
    let load = format!("{SMALL_MIX} --set duration=1min --set interval=100ms");
    let mut running = bench.spawn(&format!("run {load} {LENIENT} --listen-metrics 0"));
    let line = running.await_line("metrics: ");
    let address = line.strip_prefix("metrics: http://").and_then(|url| url.strip_suffix("/metrics")).unwrap();
    assert!(address.starts_with("127.0.0.1:"));
    let _silent = TcpStream::connect(address).unwrap();
    assert!(scrape(address, "GET / HTTP/1.1\r\n\r\n").starts_with("HTTP/1.1 404"));
    assert!(scrape(address, "\x16\x03\x01\r\n\r\n").starts_with("HTTP/1.1 400"));
    bench.call(&format!("run mixed --listen-metrics {address}")).is_refusal("cannot serve metrics on");
    await_some("scrape with 100 calls and voice", || {
        let response = scrape(address, "GET /metrics HTTP/1.1\r\nHost: x\r\n\r\n");
        let (_, text) = response.split_once("\r\n\r\n").unwrap();
        let has_calls = metric(text, "calls_planned_total")? >= 100.0;
        let has_voice = metric(text, "media_latency_seconds_count").is_some();
        if has_calls && has_voice { Some(text.to_owned()) } else { None }
    })
}

#[test]
fn metrics_are_served_during_a_run() {
    let text = scrape_a_run(&Bench::new());
    let value = |name: &str| metric(&text, name).unwrap();
    let version = env!("CARGO_PKG_VERSION");
    assert_eq!(value(&format!("info{{profile=\"mixed\",phase=\"measure\",version=\"{version}\"}}")), 1.0);
    assert_eq!(value("call_setup_seconds_bucket{le=\"10\"}"), value("call_setup_seconds_count"));
    assert!(value("call_setup_seconds_bucket{le=\"0.00001\"}") < value("call_setup_seconds_count"));
}

#[test]
#[ignore = "needs promtool"]
fn promtool_accepts_the_metrics() {
    let bench = Bench::new();
    std::fs::write(bench.path("metrics"), scrape_a_run(&bench)).unwrap();
    assert_eq!(bench.peer("sh", &["-c", "promtool check metrics < metrics 2>&1"]), "");
}

#[test]
fn compare_exits_1_for_a_regression_and_3_for_an_invalid_run() {
    let bench = Bench::new();
    let slow_load = format!("{CALLS} --set impair.signalling_delay=200ms --set drain=1s");
    let slow = bench.spawn(&format!("run {slow_load} {LENIENT} --repeat 3 --out slow"));
    assert_eq!(
        bench.pass(&format!("{CALLS} --set impair.signalling_delay=50ms --repeat 3 --out base"))["runs"][2]["folder"],
        "003"
    );
    bench.call(&format!("run {CALLS} --set duration=100ms --set validity.lag_max=0 --out late"));
    assert_eq!(slow.finish().code, 0);
    let slower = bench.call("compare base slow --json");
    assert!(slower.code == 1 && slower.json()["figures"][0]["judgement"] == "regression", "{}", slower.stdout);
    assert_eq!(slower.json()["differences"][1]["of"], "profile.impair.signalling_delay");
    assert_eq!(bench.call("compare base slow --only call_setup --tolerance 900%").code, 0);
    assert_eq!(bench.call("compare slow base --only call_setup").code, 0);
    assert!(bench.call("compare base base --markdown").stdout.starts_with("### No regression"));
    let refused = bench.call("compare base late");
    assert!(refused.code == 3 && refused.stderr.contains("late is invalid: the generator ran late"));
    bench.call("compare base nowhere").is_refusal("nowhere: cannot read it");
}

#[test]
fn calls_that_begin_to_fail_are_a_regression_in_compare_and_in_the_trend() {
    let bench = Bench::new();
    let load = format!("run {CALLS} {LENIENT} {ALL_ANSWERED} --set drain=1s --set thresholds.call_failure=1%");
    assert_eq!(bench.call(&format!("{load} --set private_calls.unusable_media=0 --out history/1")).code, 0);
    assert_eq!(bench.call(&format!("{load} --set private_calls.unusable_media=40% --out history/2")).code, 1);

    let compared = bench.call("compare history/1 history/2 --only call_failure --json");
    assert_eq!(compared.code, 1, "{}", compared.stdout);
    let document = compared.json();
    let figure = document["figures"].as_array().unwrap().iter().find(|figure| figure["figure"] == "call_failure");
    assert_eq!(figure.unwrap()["judgement"], "regression");
    assert_eq!(document["thresholds"][0]["judgement"], "regression");

    let trend = bench.call("report history --json").json();
    assert!(trend["regression"] == true && trend["missed_thresholds"][0]["folder"] == "2", "{trend:#}");
}

#[test]
fn report_reads_the_finished_intervals_of_a_killed_run() {
    let bench = Bench::new();
    let running = bench.spawn(&format!("run {CALLS} --set duration=1min {LENIENT} --out killed"));
    await_measured(&bench, "killed", "call_setup_count");
    drop(running);
    let summary = bench.call("report killed --json").json();
    assert!(summary["partial"] == true && summary["backend"] != "" && samples(&summary, "call_setup") > 0);
    assert!(bench.read("killed/report.html").contains("invalid (partial)"));
}

#[test]
fn the_nightly_script_compares_and_keeps_the_history() {
    let (bench, script) = (Bench::new(), concat!(env!("CARGO_MANIFEST_DIR"), "/../examples/nightly.sh"));
    let night = |delay: &str| {
        let mut command = Command::new("bash");
        command.envs([
            ("LOADGEN", PROGRAM),
            ("REPEAT", "3"),
            ("COMPARE_FLAGS", "--only call_setup.p50 --tolerance 100%"),
        ]);
        // Automatic calls alone, since the run would wait for one that is still ringing.
        let load = format!(
            "{CALLS} {LENIENT} {ALL_ANSWERED} --set duration=200ms --set drain=1s --set impair.signalling_delay={delay}"
        );
        bench.spawn_as(command, &format!("{script} history {load}")).finish().code
    };
    assert_eq!(
        ["50ms", "50ms", "200ms", "200ms"].map(night),
        [0, 0, 1, 1],
        "a regression does not become the baseline"
    );
    assert!(bench.read("history/comparison.md").starts_with("### Regression"));
    assert_eq!(bench.call("report history --json").json()["nights"].as_array().unwrap().len(), 4);
}

#[test]
fn check_names_what_the_host_lacks_and_the_fix() {
    let (bench, mut limited) = (Bench::new(), Command::new("sh"));
    limited.args(["-c", "ulimit -n 64 && exec \"$@\"", "sh", PROGRAM]);
    let wants =
        "--set ues.addressing=socket-per-ue --set tuning.socket_buffer=1000M --workers 2 --set relay.workers=256";
    let host = &bench.spawn_as(limited, &format!("check mixed {wants} --json")).finish().json()["host"];
    let fix = |subject: &str| {
        host.as_array().unwrap().iter().find(|check| check["subject"] == subject).unwrap()["fix"].to_string()
    };
    assert!(fix("open files").contains("ulimit -n ") && fix("cores").contains("258 whole cores"), "{host:#}");
    assert!(fix("receive buffers").contains("sysctl -w net.core.rmem_max=1000000000") && fix("memory") == "null");
}

#[test]
fn the_reference_results_open() {
    let (bench, reference) = (Bench::new(), Path::new(env!("CARGO_MANIFEST_DIR")).join("../results/reference"));
    let trend = bench.call(&format!("report {} --html page.html --json", reference.display())).json();
    assert!(trend["nights"].as_array().unwrap().len() >= 5 && trend["notes"] == serde_json::json!([]));
    assert_eq!(bench.call(&format!("compare {0}/mixed {0}/mixed", reference.display())).code, 0);
}

#[test]
#[ignore = "needs man, zsh and fish"]
fn man_and_the_shells_accept_what_we_write_for_them() {
    let bench = Bench::new();
    for shell in ["bash", "zsh", "fish"] {
        std::fs::write(bench.path(shell), bench.call(&format!("completions {shell}")).stdout).unwrap();
        bench.peer(shell, &["-n", shell]);
    }
    assert!(
        bench.peer("fish", &["-c", "source fish; complete -C 'mcptt-loadgen search mixed --va'"]).starts_with("--vary")
    );
    assert_eq!(bench.call("man pages").code, 0);
    let page = bench.peer("sh", &["-c", "man --warnings -l pages/mcptt-loadgen-compare.1 2>&1"]);
    assert!(page.contains("--tolerance") && !page.contains("warning"), "{page}");
}

#[test]
#[ignore = "needs PyPI's jsonschema"]
fn the_schema_takes_every_profile_and_refuses_mistakes() {
    let (bench, mut files) = (Bench::new(), Vec::new());
    std::fs::write(bench.path("schema.json"), bench.call("schema").stdout).unwrap();
    let mut add = |text: String| {
        files.push(format!("{}.toml", files.len()));
        std::fs::write(bench.path(files.last().unwrap()), text).unwrap();
    };
    ["[ues]\ncuont = 5", "[relay]\nmode = 'embeded'", "[tuning]\npin = 3"]
        .into_iter()
        .for_each(|mistake| add(mistake.to_owned()));
    add("[timers]\nTFP1 = '40ms'".to_owned());
    for (name, text) in mcptt_loadgen::BUILT_IN {
        [text.to_string(), bench.call(&format!("check {name}")).stdout].into_iter().for_each(&mut add);
    }
    let arguments: Vec<&str> = ["schema.json"].into_iter().chain(files.iter().map(String::as_str)).collect();
    let faults = bench.python("validate", &arguments);
    assert!(faults.as_object().unwrap().keys().eq(["0.toml", "1.toml", "2.toml"]), "{faults:#}");
}

#[test]
#[ignore = "needs PyPI's hdrhistogram"]
fn another_hdrhistogram_library_reads_the_same_percentiles() {
    let bench = Bench::new();
    let summary = bench.pass(&format!("{SMALL_MIX} --set ramp_up=500ms --set interval=500ms --out out"));
    let theirs = bench.python("read_hlog", &["out/histograms.hlog"]);
    assert!(theirs.as_object().unwrap().keys().all(|name| summary["curves"][name].is_object()));
    for name in summary["curves"].as_object().unwrap().keys() {
        let (ours, theirs) = (&summary["histograms"][name], &theirs[name]);
        assert_eq!(ours["count"], theirs["count"], "{name}");
        ["p50_us", "p95_us", "p99_us", "p999_us", "max_us"]
            .into_iter()
            .for_each(|at| assert_eq!(ours[at], theirs[at], "{name} {at}"));
    }
}

#[test]
#[ignore = "needs Chromium, and PyPI's playwright"]
fn every_report_opens_in_chromium_with_no_error_and_no_request() {
    let bench = Bench::new();
    let profile = bench.call(&format!("check {SMALL_MIX} {LENIENT}")).stdout.replace("mixed", "x");
    std::fs::write(bench.path(&format!("{HOSTILE}.toml")), profile).unwrap();
    let file = format!("{HOSTILE}.toml");
    for arguments in [
        "run --set thresholds.rtp_loss=100% --set interval=200ms --out all/run",
        "run --set interval=200ms --sweep private_calls.rate=50,100 --out all/sweep",
        "search --vary private_calls.rate --max 200 --set duration=300ms --set thresholds.call_failure=100% --out all/search",
    ] {
        bench.peer(PROGRAM, &[arguments.split(' ').collect(), vec![file.as_str()]].concat());
    }
    bench.call("compare all/run all/sweep/002 --html comparison.html");
    bench.call("report all");
    let pages = [
        "all/run/report.html",
        "all/sweep/report.html",
        "all/search/report.html",
        "all/report.html",
        "comparison.html",
    ];
    let seen = bench.python("open_pages", &pages);
    assert_eq!(seen.as_array().unwrap().len(), 2 * pages.len());
    for view in seen.as_array().unwrap() {
        let is_clean = view["problems"] == serde_json::json!([]) && view["overflows"] == false && view["images"] == 0;
        assert!(is_clean && view["text"].as_str().unwrap().contains(HOSTILE), "{view:#}");
        assert!(view["hover"].as_str().unwrap().contains(|letter: char| letter.is_ascii_digit()), "{view:#}");
    }
    assert_ne!(seen[0]["background"], seen[1]["background"]);
}

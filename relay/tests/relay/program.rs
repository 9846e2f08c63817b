use std::io::{BufRead, BufReader, Read, Write};
use std::process::{Child, Command, Stdio};

use crate::*;

pub struct Running(pub Child);

impl Drop for Running {
    fn drop(&mut self) {
        _ = self.0.kill();
        _ = self.0.wait();
    }
}

fn relay() -> Command {
    Command::new(env!("CARGO_BIN_EXE_mcptt-relay"))
}

#[test]
fn the_program_serves_until_sigterm_and_prints_its_counters() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("relay.toml");
    std::fs::write(&path, "interface = '127.0.7.2'\nworkers = 3\nlisten-ng = '127.0.0.1:1'").unwrap();
    let mut command = relay();
    command.arg("--config").arg(path).args(["--listen-ng", "127.0.0.1:0", "--backend", "mio"]);
    let mut running = Running(command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap());
    let banner = BufReader::new(running.0.stderr.take().unwrap()).lines().next().unwrap().unwrap();
    assert!(banner.ends_with("media on 127.0.7.2; workers: 3; backend: mio"), "{banner}");

    let controller = Controller::new(banner.split([' ', ';']).nth(4).unwrap().parse().unwrap());
    let (caller, callee) = (Ue::new(), Ue::new());
    let [for_caller, for_callee] = controller.connect("x", &caller, &callee, &[]);
    caller.say(for_caller, "hello");
    callee.hears(for_callee, "hello");

    assert!(Command::new("sh").arg("-c").arg(format!("kill -TERM {}", running.0.id())).status().unwrap().success());
    let mut counters = String::new();
    running.0.stdout.take().unwrap().read_to_string(&mut counters).unwrap();
    assert!(counters.contains("packets_forwarded 3\n"), "{counters}");
    assert!(running.0.wait().unwrap().success());
}

#[test]
fn bad_set_up_exits_2_and_names_the_cause() {
    let taken = socket("127.0.0.1:0");
    let taken = taken.local_addr().unwrap().to_string();
    for (arguments, cause) in [
        (["--listen-ng", &taken], "cannot listen for ng requests on 127.0.0.1:"),
        (["--interface", "0.0.0.0"], "--interface: interface: 0.0.0.0 cannot be given to UEs"),
        (["--set", "idle_timout=1s"], "did you mean idle_timeout?"),
        (["--set", "port_max=30000"], "must hold an even port"),
        (["--set", "server.max_calls=1"], "there is no MCPTT server without listen_sip"),
        (["--listen-ng", "192.0.2.1:2223"], "cannot reach its media ports on 127.0.0.1; set interface"),
        (["--config", "absent.toml"], "absent.toml: cannot read it"),
    ] {
        let output = relay().args(arguments).output().unwrap();
        let error = String::from_utf8(output.stderr).unwrap();
        assert!(output.status.code() == Some(2) && error.contains(cause), "{error}");
    }
}

/// Returns the text of a scrape after one call.
fn scrape_a_relay() -> String {
    let mut command = relay();
    command.args(["--listen-ng", "0", "--listen-metrics", "0", "--workers", "2", "--set", "interface=127.0.7.3"]);
    let mut running = Running(command.stderr(Stdio::piped()).spawn().unwrap());
    let mut lines = BufReader::new(running.0.stderr.take().unwrap()).lines().map(Result::unwrap);
    let mut word = |start: &str, index: usize| {
        lines.find(|line| line.starts_with(start)).unwrap().split([' ', ';', '/']).nth(index).unwrap().to_owned()
    };
    let (controller, metrics) = (Controller::new(word("listening", 4).parse().unwrap()), word("metrics", 3));
    controller.connect("x", &Ue::new(), &Ue::new(), &[]);
    assert!(metrics.starts_with("127.0.0.1:"));
    let (mut stream, mut response) = (std::net::TcpStream::connect(metrics).unwrap(), String::new());
    stream.write_all(b"GET /metrics HTTP/1.0\r\n\r\n").unwrap();
    stream.read_to_string(&mut response).unwrap();
    response.split_once("\r\n\r\n").unwrap().1.to_owned()
}

#[test]
fn metrics_are_served_on_loopback() {
    let text = scrape_a_relay();
    assert!(
        text.contains("\nmcptt_relay_sessions_live 1\n") && text.contains("\nmcptt_relay_control_requests_total 2\n"),
        "{text}"
    );
}

#[test]
#[ignore = "needs promtool"]
fn promtool_accepts_the_metrics() {
    let mut promtool = Command::new("promtool").args(["check", "metrics"]).stdin(Stdio::piped()).spawn().unwrap();
    promtool.stdin.take().unwrap().write_all(scrape_a_relay().as_bytes()).unwrap();
    assert!(promtool.wait().unwrap().success());
}

#[test]
fn the_program_prints_its_man_page_and_completions() {
    let printed = |arguments: &[&str]| String::from_utf8(relay().args(arguments).output().unwrap().stdout).unwrap();
    assert!(
        printed(&["--man"]).contains(".TH mcptt-relay 1")
            && printed(&["--completions", "bash"]).contains("--listen-ng")
    );
}

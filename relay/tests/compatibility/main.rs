//! What the released relay did, this one still does: its settings, flags, exit codes, ng commands and counters.
//!
//! With `RECORD_FROM=DIR` the tests run the program in that folder, and write the fixtures instead of reading them.

use std::collections::BTreeSet;
use std::io::{BufRead, BufReader, ErrorKind, Read, Write};
use std::net::{SocketAddr, TcpStream, UdpSocket};
use std::path::{Path, PathBuf};
use std::process::{Child, ChildStderr, Command, Stdio};
use std::time::Duration;

const PATIENCE: Duration = Duration::from_secs(30);

fn fixture(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/release-4910660").join(name)
}

fn program() -> Command {
    match std::env::var_os("RECORD_FROM") {
        Some(folder) => Command::new(Path::new(&folder).join("mcptt-relay")),
        None => Command::new(env!("CARGO_BIN_EXE_mcptt-relay")),
    }
}

/// Checks that `lines` has every line of the fixture. It may have more.
#[track_caller]
fn keep(name: &str, lines: BTreeSet<String>) {
    if std::env::var_os("RECORD_FROM").is_some() {
        let text: String = lines.iter().map(|line| format!("{line}\n")).collect();
        std::fs::write(fixture(name), text).unwrap();
    }
    let released = std::fs::read_to_string(fixture(name)).unwrap();
    let gone: Vec<&str> = released.lines().filter(|line| !lines.contains(*line)).collect();
    assert!(
        !released.is_empty() && gone.is_empty(),
        "the release had these, which are gone or have changed: {gone:#?}"
    );
}

struct Running {
    child: Child,
    stderr: BufReader<ChildStderr>,
}

impl Running {
    fn start(arguments: &[&str]) -> Self {
        let mut child = program().args(arguments).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
        let stderr = BufReader::new(child.stderr.take().unwrap());
        Self { child, stderr }
    }

    /// The rest of the next line of standard error that starts so.
    fn line_after(&mut self, start: &str) -> String {
        let mut seen = String::new();
        for line in self.stderr.by_ref().lines() {
            let line = line.unwrap();
            if let Some(rest) = line.strip_prefix(start) {
                return rest.to_owned();
            }
            seen += &line;
        }
        panic!("no line starts with {start:?}: {seen}");
    }

    fn address_after(&mut self, start: &str) -> SocketAddr {
        self.line_after(start).split([';', '/']).next().unwrap().parse().unwrap()
    }

    /// Returns its standard output.
    fn stop(mut self, signal: &str) -> String {
        let kill = format!("kill -{signal} {}", self.child.id());
        assert!(Command::new("sh").args(["-c", &kill]).status().unwrap().success());
        let mut stdout = String::new();
        self.child.stdout.take().unwrap().read_to_string(&mut stdout).unwrap();
        assert_eq!(self.child.wait().unwrap().code(), Some(0));
        stdout
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        _ = self.child.kill();
        _ = self.child.wait();
    }
}

#[test]
fn every_released_setting_is_taken_and_every_counter_is_given() {
    let mut relay = Running::start(&["--config", fixture("relay.toml").to_str().unwrap()]);
    assert!(relay.line_after("listening for SIP on ").ends_with("domain: released.test"));

    let mut stream = TcpStream::connect(relay.address_after("metrics: http://")).unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    stream.write_all(b"GET /metrics HTTP/1.0\r\n\r\n").unwrap();
    let mut response = String::new();
    stream.read_to_string(&mut response).unwrap();
    keep("metrics.txt", response.lines().filter_map(|line| line.strip_prefix("# TYPE ")).map(str::to_owned).collect());

    let mut counters = BTreeSet::new();
    for line in relay.stop("TERM").lines() {
        let (name, count) = line.split_once(' ').unwrap();
        assert!(count.parse::<u64>().is_ok(), "{line}");
        counters.insert(name.to_owned());
    }
    keep("counters.txt", counters);
}

#[test]
fn every_released_flag_has_its_effect() {
    let flags = "--interface 127.0.7.9 --listen-ng 127.0.7.10:0 --allow-control 127.0.0.2 --listen-sip 127.0.7.11:0 \
        --listen-metrics 127.0.7.12:0 --workers 2 --backend mio --set server.domain=flag.test --set ports=per-leg \
        --set server.partners=partner.test=127.0.0.2 --set server.partner_transport=tcp";
    let mut relay = Running::start(&flags.split_whitespace().collect::<Vec<_>>());
    let banner = relay.line_after("listening for ng on 127.0.7.10:");
    assert!(banner.contains("media on 127.0.7.9; workers: 2; backend: mio"), "{banner}");
    assert!(relay.line_after("listening for SIP on 127.0.7.11:").contains("domain: flag.test"));
    relay.line_after("metrics: http://127.0.7.12:");
    relay.stop("INT");

    for arguments in ["--man", "--help", "-h", "--version", "-V"] {
        assert_prints_its_name(&[arguments]);
    }
    for shell in ["bash", "elvish", "fish", "powershell", "zsh"] {
        assert_prints_its_name(&["--completions", shell]);
    }
}

#[track_caller]
fn assert_prints_its_name(arguments: &[&str]) {
    let output = program().args(arguments).output().unwrap();
    assert_eq!(output.status.code(), Some(0), "{arguments:?}");
    assert!(String::from_utf8(output.stdout).unwrap().contains("relay"), "{arguments:?}");
}

#[test]
fn bad_usage_and_bad_settings_end_with_2() {
    for arguments in [&["--no-such-flag"][..], &["--set", "no_such_key=1"], &["--config", "absent.toml"]] {
        assert_eq!(program().args(arguments).output().unwrap().status.code(), Some(2), "{arguments:?}");
    }
}

fn string(text: &str) -> String {
    format!("{}:{text}", text.len())
}

/// Takes a bencoded string off the front of `text`.
fn take_string<'a>(text: &mut &'a str) -> &'a str {
    let (length, rest) = text.split_once(':').unwrap();
    let (string, rest) = rest.split_at(length.parse().unwrap());
    *text = rest;
    string
}

/// Takes a bencoded value off the front of `text`, and adds the type of everything in it to `lines`.
fn take_value(text: &mut &str, path: &str, lines: &mut BTreeSet<String>) {
    match text.as_bytes()[0] {
        b'i' => {
            *text = text.split_once('e').unwrap().1;
            lines.insert(format!("{path} is an integer"));
        }
        kind @ (b'l' | b'd') => {
            *text = &text[1..];
            while !text.starts_with('e') {
                let inner = if kind == b'l' { format!("{path}[]") } else { format!("{path}.{}", take_string(text)) };
                take_value(text, &inner, lines);
            }
            *text = &text[1..];
        }
        _ => {
            let value = take_string(text);
            // Controllers act on these words.
            let is_fixed = [".result", ".error-reason", ".warning"].iter().any(|key| path.ends_with(key));
            lines.insert(if is_fixed { format!("{path} is {value:?}") } else { format!("{path} is a string") });
        }
    }
}

fn ask(socket: &UdpSocket, cookie: usize, entries: &str) -> String {
    socket.send(format!("{cookie} d{entries}e").as_bytes()).unwrap();
    let mut buffer = [0; 65_536];
    loop {
        match socket.recv(&mut buffer) {
            Err(error) if error.kind() == ErrorKind::Interrupted => {}
            result => {
                let reply = str::from_utf8(&buffer[..result.unwrap()]).unwrap();
                return reply.strip_prefix(&format!("{cookie} ")).unwrap().to_owned();
            }
        }
    }
}

#[test]
fn every_released_ng_command_gets_its_reply() {
    let mut relay = Running::start(&["--listen-ng", "0", "--workers", "1"]);
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    socket.connect(relay.address_after("listening for ng on ")).unwrap();

    let sdp = |port: u16| {
        let session = "v=0\r\no=- 1 1 IN IP4 127.0.0.2\r\ns=-\r\nc=IN IP4 127.0.0.2\r\nt=0 0\r\n";
        string("sdp") + &string(&format!("{session}m=audio {port} RTP/AVP 97\r\n"))
    };
    let call = "7:call-id4:call8:from-tag1:a";
    let group = "7:call-id5:group8:from-tag1:m";
    let options = "3:TOSi184e7:replacel6:origine14:answer-sourcesl14:127.0.0.2:4002e";
    let requests = [
        ("ping", "ping", String::new()),
        ("offer", "offer", format!("{call}{}{options}", sdp(4000))),
        ("answer", "answer", format!("{call}6:to-tag1:b{}", sdp(4002))),
        ("query", "query", call.to_owned()),
        ("delete", "delete", call.to_owned()),
        ("delete again", "delete", call.to_owned()),
        ("delete fatal", "delete", format!("{call}5:flagsl5:fatale")),
        ("query unknown", "query", call.to_owned()),
        ("join", "join", format!("{group}{}7:membersi2e3:TOSi184e", sdp(4004))),
        ("leave", "leave", group.to_owned()),
        ("leave again", "leave", group.to_owned()),
        ("offer without sdp", "offer", call.to_owned()),
        ("statistics", "statistics", String::new()),
        ("unknown command", "no such command", String::new()),
    ];
    let mut lines = BTreeSet::new();
    for (cookie, (name, command, entries)) in requests.iter().enumerate() {
        let reply = ask(&socket, cookie, &format!("7:command{}{entries}", string(command)));
        take_value(&mut reply.as_str(), name, &mut lines);
    }
    keep("replies.txt", lines);
}

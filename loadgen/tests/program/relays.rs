use std::net::{SocketAddr, UdpSocket};
use std::time::Duration;

use crate::*;

fn through(control: SocketAddr) -> String {
    format!("{SMALL_MIX} --set relay.mode=external --set relay.control={control}")
}

#[test]
fn an_outside_relay_is_left_without_sessions() {
    let mut config = mcptt_relay::Config::default();
    config.listen_ng.set_port(0);
    config.cores = vec![None];
    let relay = mcptt_relay::Relay::start(&config).unwrap();
    let summary = Bench::new().pass(&through(relay.control_address()));
    did_everything(&summary);
    let counters = relay.stop().unwrap();
    assert!(counters.sessions_created >= 154 && counters.sessions_live == 0 && summary["relay_counters"].is_null());
}

#[test]
fn calls_that_a_relay_has_timed_out_are_explained() {
    let mut config = mcptt_relay::Config::default();
    config.listen_ng.set_port(0);
    config.cores = vec![None];
    config.idle_timeout = 500 * mcptt_netio::MILLISECOND;
    let relay = mcptt_relay::Relay::start(&config).unwrap();
    let silent_calls = "--set private_calls.media=false --set private_calls.hold=1h --set private_calls.stop=10ms";
    let external = format!("--set relay.mode=external --set relay.control={}", relay.control_address());
    let bench = Bench::new();
    std::fs::write(bench.path("calls.toml"), "duration = '1500ms'\ntimers.t1 = '1s'\n").unwrap();
    let summary = bench.pass(&format!("calls.toml {silent_calls} {external}"));
    assert_eq!([counter(&summary, "relay_sessions_forgotten"), relay.counters().sessions_expired], [1, 1]);
    assert!(summary["notes"].to_string().contains("had timed them out"));
}

#[test]
fn offloaded_replies_to_a_burst_of_requests_are_not_said_to_be_forwarded() {
    let bench = Bench::new();
    let profile = "duration = '300ms'\n[private_calls]\nrate = 500\narrivals = 'burst'\nhold = '50ms'\nmedia = false\n";
    std::fs::write(bench.path("burst.toml"), profile).unwrap();
    let summary = bench.pass("burst.toml");
    assert!(summary["relay_counters"]["packets_segmented"].as_u64() > Some(0));
    assert!(!summary["notes"].to_string().contains("the relay's datagrams"), "{:#}", summary["notes"]);
}

#[test]
fn a_run_needs_no_relay() {
    let summary = Bench::new().pass(&format!("{SMALL_MIX} --set relay.mode=none"));
    did_everything(&summary);
    assert_eq!(samples(&summary, "relay_control"), 0);
}

#[test]
fn a_relay_that_does_not_answer_stops_the_run_before_it_starts() {
    let (bench, silent) = (Bench::new(), UdpSocket::bind("127.0.0.1:0").unwrap());
    let run = format!("run {} --set relay.timeout=200ms --out out", through(silent.local_addr().unwrap()));
    bench.call(&run).is_refusal("does not answer an ng ping");
    assert!(!bench.path("out").exists());
}

pub fn rtpengine() -> (Running, SocketAddr) {
    let probe = UdpSocket::bind("127.0.0.1:0").unwrap();
    let control = SocketAddr::from(([127, 0, 0, 1], free_port()));
    let mut command = Command::new("rtpengine");
    command.args([
        "-f",
        "--config-file=none",
        "--table=-1",
        "--num-threads=1",
        "--interface=127.0.0.1",
        "--log-level=3",
    ]);
    let running = Running(command.arg(format!("--listen-ng={control}")).stderr(Stdio::null()).spawn().unwrap());
    probe.set_read_timeout(Some(Duration::from_millis(100))).unwrap();
    assert!(
        (0..100)
            .any(|_| probe.send_to(b"up d7:command4:pinge", control).and_then(|_| probe.recv(&mut [0; 64])).is_ok())
    );
    (running, control)
}

#[test]
#[ignore = "needs rtpengine"]
fn rtpengine_carries_our_voice_and_floor_control() {
    let ((_peer, control), bench) = (rtpengine(), Bench::new());
    bench.call(&format!("run {}", through(control))).is_refusal("set groups.via = \"unicast\"");
    let summary = bench.pass(&format!("{} --set groups.via=unicast", through(control)));
    did_everything(&summary);
    assert!(
        summary["histograms"]["floor_access"]["p50_us"].as_f64().unwrap() < 120_000.0,
        "grants came from the peer, not from T201"
    );
    assert_eq!(counter(&summary, "relay_refusals") + counter(&summary, "relay_timeouts"), 0);
}

/// A socket with a timeout is interrupted when its process is suspended and resumed.
fn receive(socket: &UdpSocket, packet: &mut [u8]) -> usize {
    loop {
        match socket.recv(packet) {
            Err(error) if error.kind() == std::io::ErrorKind::Interrupted => {}
            result => return result.unwrap(),
        }
    }
}

#[test]
fn a_relay_with_known_faults_is_reported_with_exactly_those() {
    let (bench, bind) = (Bench::new(), || UdpSocket::bind("127.0.0.1:0").unwrap());
    let faults = ["none", "silent", "tail", "loss", "delay", "duplicates", "changed", "crossed", "crossed back"];
    let inputs = faults.map(|_| bind());
    let listeners = faults.map(|_| SocketAddr::from(([127, 0, 0, 1], free_port())));
    let rows: String = inputs
        .iter()
        .zip(listeners)
        .map(|(input, listener)| format!("{},{listener}\n", input.local_addr().unwrap()))
        .collect();
    std::fs::write(bench.path("pairs.csv"), format!("relay,listener\n{rows}")).unwrap();
    let forward = |(index, input): (usize, UdpSocket)| {
        std::thread::spawn(move || {
            input.set_read_timeout(Some(Duration::from_secs(20))).unwrap();
            for number in 0.. {
                let (mut packet, mut to, mut copies) = ([0; 45], listeners[index], 1);
                if receive(&input, &mut packet) == 0 {
                    return number as u64;
                }
                match (faults[index], number) {
                    ("silent", _) | ("tail", 80..) | ("loss", 50) => copies = 0,
                    ("delay", 60) => std::thread::sleep(Duration::from_millis(700)),
                    ("duplicates", ..5) => copies = 2,
                    ("changed", 10..13) => packet[number * 3 - 10] ^= 1,
                    ("crossed" | "crossed back", 20..24) => to = listeners[15 - index],
                    _ => {}
                }
                (0..copies).for_each(|_| _ = input.send_to(&packet, to).unwrap());
            }
            unreachable!()
        })
    };
    let addresses = inputs.each_ref().map(|input| input.local_addr().unwrap());
    let threads: Vec<_> = inputs.into_iter().enumerate().map(forward).collect();
    let own = format!(
        "--set relay.pairs=pairs.csv --set duration=2s --set voice.loss_timeout=3s --set relay.pid={}",
        std::process::id()
    );
    let summary = bench.pass(&format!("relay-under-test {own} --unset thresholds"));
    addresses.iter().for_each(|address| _ = bind().send_to(b"", address).unwrap());
    let sent: Vec<u64> = threads.into_iter().map(|thread| thread.join().unwrap()).collect();
    let (silent, tail) = (sent[1], sent[2] - 80);
    let totals =
        ["rtp_expected", "rtp_lost", "rtp_duplicates", "rtp_changed", "rtp_misrouted", "rtp_reordered", "rtp_ignored"];
    assert_eq!(totals.map(|name| counter(&summary, name)), [sent.iter().sum(), silent + tail + 9, 5, 3, 8, 0, 0]);
    let stream = |index: usize| {
        summary["worst_streams"]
            .as_array()
            .unwrap()
            .iter()
            .find(|stream| stream["listener"].as_str().unwrap().ends_with(&listeners[index].to_string()))
            .unwrap()
    };
    let seen = (0..9).map(|index| {
        ["missed", "duplicates", "changed", "misrouted"].map(|name| stream(index)[name].as_u64().unwrap())
    });
    assert!(seen.eq([
        [0; 4],
        [silent, 0, 0, 0],
        [tail, 0, 0, 0],
        [1, 0, 0, 0],
        [0; 4],
        [0, 5, 0, 0],
        [0, 0, 3, 0],
        [4, 0, 0, 4],
        [4, 0, 0, 4]
    ]));
    assert!(
        stream(4)["latency_max_us"].as_u64() >= Some(700_000)
            && summary["relay_process"]["peak_memory_bytes"].as_u64() > Some(1 << 20)
    );
}

#[test]
fn a_relay_that_runs_out_of_ports_or_dies_is_named() {
    let (bench, mut config) = (Bench::new(), mcptt_relay::Config::default());
    config.listen_ng.set_port(0);
    (config.interface, config.cores) = ([127, 0, 6, 1].into(), vec![None]);
    let run = |relay: &mcptt_relay::Relay| {
        format!(
            "relay-under-test --set streams=20 --set relay.timeout=1s --set relay.control={} --unset thresholds",
            relay.control_address()
        )
    };
    let relay = mcptt_relay::Relay::start(&config).unwrap();
    let whole = bench.pass(&format!("{} --set duration=200ms", run(&relay)));
    assert_eq!(
        (counter(&whole, "calls_established"), counter(&whole, "calls_planned"), relay.counters().sessions_live),
        (10, 10, 0)
    );
    bench.call(&format!("run {} --set relay.pid=4194304", run(&relay))).is_refusal("there is no process 4194304");
    let mut running = bench.spawn(&format!("run {} --set duration=3s {LENIENT} --json", run(&relay)));
    running.await_voice();
    drop(relay);
    assert!(running.finish().json()["notes"].to_string().contains("the relay stopped answering"));

    (config.ports, config.port_range) = (mcptt_relay::PortMode::PerLeg, 30_000..=30_011);
    let small = mcptt_relay::Relay::start(&config).unwrap();
    let cramped = bench.pass(&format!("{} --set duration=200ms", run(&small)));
    assert!(
        cramped["notes"].to_string().contains("out of ports") && counter(&cramped, "calls_failed_relay") == 7,
        "{}",
        cramped["notes"]
    );
}

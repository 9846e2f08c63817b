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
    let control = UdpSocket::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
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

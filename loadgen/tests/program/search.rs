use std::collections::HashMap;
use std::net::{SocketAddr, UdpSocket};
use std::time::Duration;

use mcptt_codec::ng;

use crate::shards::await_some;
use crate::*;

/// Packets in each 20 ms, which is 2,550 a second.
const POLICED_STREAMS: u32 = 51;

/// An ng relay with a token bucket. Its clock is the first stream's frames, so a busy machine cannot move the rate.
#[derive(Default)]
struct PolicedRelay {
    callers: HashMap<Vec<u8>, SocketAddr>,
    peers: HashMap<SocketAddr, SocketAddr>,
    clock: Option<SocketAddr>,
    tokens: u32,
    trial: u32,
    packets: u32,
}

impl PolicedRelay {
    /// In the trial with the number `glitch`, it also loses 50 packets.
    fn start(glitch: u32) -> SocketAddr {
        let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
        socket2::SockRef::from(&socket).set_recv_buffer_size(4 << 20).unwrap();
        socket.set_read_timeout(Some(Duration::from_secs(20))).unwrap();
        let (address, mut relay, mut buffer) = (socket.local_addr().unwrap(), Self::default(), [0; 4096]);
        std::thread::spawn(move || {
            while let Ok((length, source)) = socket.recv_from(&mut buffer) {
                let packet = &buffer[..length];
                match relay.peers.get(&source) {
                    Some(&peer) => _ = relay.admits(source, glitch).then(|| socket.send_to(packet, peer)),
                    None if packet[0] < 0x80 => _ = socket.send_to(&relay.control(packet, address), source),
                    None => {}
                }
            }
        });
        address
    }

    fn admits(&mut self, source: SocketAddr, glitch: u32) -> bool {
        if *self.clock.get_or_insert(source) == source {
            self.tokens = (self.tokens + POLICED_STREAMS).min(POLICED_STREAMS + 10);
        }
        self.packets += 1;
        let has_token = self.tokens > 0;
        self.tokens -= u32::from(has_token);
        has_token && !(self.trial == glitch && (100..150).contains(&self.packets))
    }

    fn control(&mut self, packet: &[u8], own: SocketAddr) -> Vec<u8> {
        let (cookie, body) = ng::split(packet).unwrap();
        let (request, mut reply) = (ng::Dict::parse(body).unwrap(), Vec::new());
        let (command, call) = (request.bytes("command").unwrap(), request.bytes("call-id").unwrap_or_default());
        let sdp = String::from_utf8_lossy(request.bytes("sdp").unwrap_or_default());
        let field =
            |start: &str| sdp.lines().find_map(|line| line.strip_prefix(start)?.split(' ').next()).unwrap_or("-");
        let (ip, port) = (field("c=IN IP4 "), field("m=audio "));
        match (command, format!("{ip}:{port}").parse()) {
            (b"offer", Ok(caller)) => {
                if self.callers.is_empty() {
                    *self = Self { trial: self.trial + 1, ..Self::default() };
                }
                self.callers.insert(call.to_vec(), caller);
            }
            (b"answer", Ok(callee)) => self.peers.extend([(self.callers[call], callee), (callee, self.callers[call])]),
            (b"delete", _) => _ = self.callers.remove(call),
            _ => {}
        }
        let sdp = sdp.replace(&format!("c=IN IP4 {ip}"), "c=IN IP4 127.0.0.1");
        ng::Writer::message(&mut reply, cookie, |out| {
            out.key("result").bytes(if command == b"ping" { "pong" } else { "ok" });
            out.key("sdp").bytes(sdp.replace(&format!("m=audio {port}"), &format!("m=audio {}", own.port())));
        });
        reply
    }
}

fn outcomes(search: &Value) -> Vec<(f64, &str)> {
    let trials = search["trials"].as_array().unwrap().iter();
    trials.map(|trial| (trial["value"].as_f64().unwrap(), trial["outcome"].as_str().unwrap())).collect()
}

#[test]
fn the_bracket_holds_a_relays_policed_rate_in_spite_of_a_glitch() {
    let (bench, relay) = (Bench::new(), PolicedRelay::start(1));
    let finished = bench.call(&format!(
        "search relay-under-test --vary streams --from 40 --precision 10% --short 400ms --rest 0 --set duration=800ms \
        --set ramp_up=100ms --set relay.control={relay} --set timers.t1=1s --set timers.t4=1s \
        --unset thresholds.media_latency.p99 {LENIENT} --json --out s"
    ));
    assert_eq!(finished.code, 0, "{}", finished.stderr);
    let search = finished.json();
    assert_eq!(outcomes(&search)[..3], [(40.0, "fail"), (40.0, "pass"), (40.0, "pass")]);
    let [lower, upper, planning] = ["lower", "upper", "planning"].map(|name| search[name].as_f64().unwrap());
    let policed = f64::from(POLICED_STREAMS);
    assert!(lower <= policed && policed < upper && upper <= 1.1 * lower, "{}", finished.stderr);
    assert!(
        (0.7 * lower - 2.0..=0.7 * lower).contains(&planning) && outcomes(&search).last() == Some(&(planning, "pass"))
    );
    assert!(search["limit"] == "target" && search["first_broken"] == "rtp_loss" && search["partial"] == false);
    assert!(bench.read("s/001/summary.json").contains("did not reach them"), "the glitch has a note");
    for note in search["notes"].as_array().unwrap().iter().map(|note| note.as_str().unwrap()) {
        assert!(!note.contains("did not reach them") || note.contains(&format!(" at {upper}: ")), "{note}");
    }
    assert_eq!(bench.read("s/search.json"), finished.stdout);
    assert!(
        bench.call("report s").stdout.contains(&format!("capacity: streams passes at {lower} and fails at {upper}"))
    );
}

const QUICK_CALLS: &str = "search private-calls --vary private_calls.rate --set duration=200ms --set private_calls.manual=0 \
    --unset private_calls.reject --unset private_calls.no_answer --unset private_calls.cancel --unset thresholds \
    --set thresholds.calls_failed_unreachable=0 --set private_calls.media=false --set timers.t1=1s --rest 0 --json";

#[test]
fn a_search_says_when_the_generator_was_the_limit() {
    let finished =
        Bench::new().call(&format!("{QUICK_CALLS} {LENIENT} --from 100 --precision 100% --set ues.count=50"));
    let search = finished.json();
    assert!(finished.code == 3 && search["limit"] == "generator" && search["first_broken"].is_null(), "{search:#}");
    assert!(search["reasons"].to_string().contains("no free UE"));
    let late = Bench::new().call(&format!("{QUICK_CALLS} --min 200 --set validity.lag_max=0"));
    assert!(
        late.code == 3 && late.json()["lower"].is_null() && late.json()["reasons"].to_string().contains("ran late")
    );
}

#[test]
fn a_search_adds_ues_and_stops_at_its_maximum() {
    let finished = Bench::new().call(&format!("{QUICK_CALLS} {LENIENT} --from 6000 --max 11000 --set relay.mode=none"));
    let search = finished.json();
    assert!(finished.code == 0 && search["limit"] == "range" && search["lower"] == 11000.0, "{search:#}");
    assert!(search["notes"].to_string().contains("ues.count was raised"));
}

#[test]
fn an_interrupted_search_keeps_its_trials() {
    let bench = Bench::new();
    let running = bench.spawn(&format!("{QUICK_CALLS} {LENIENT} --from 50 --out s"));
    await_some("second trial", || {
        let text = std::fs::read_to_string(bench.path("s/search.json")).ok()?;
        let search: Value = serde_json::from_str(&text).unwrap();
        search["trials"].get(1).cloned()
    });
    running.signal("INT");
    assert_eq!(running.finish().code, 130);
    let search: Value = serde_json::from_str(&bench.read("s/search.json")).unwrap();
    assert!(search["partial"] == true && search["lower"].as_f64() >= Some(100.0) && search["planning"].is_null());
    assert!(bench.read("s/report.html").contains("unfinished") && bench.path("s/002/summary.json").exists());
}

#[test]
fn a_search_that_cannot_mean_anything_is_refused() {
    let bench = Bench::new();
    for (arguments, cause) in [
        ("mixed --vary private_calls.rat", "did you mean private_calls.rate?"),
        ("mixed --vary duration", "--vary takes a key whose value is a number"),
        ("mixed --vary sap_flood.rate --unset thresholds", "has no thresholds"),
        ("mixed --vary streams", "it would have no effect"),
        ("mixed --vary sap_flood.rate --min 5 --max 4", "in that order"),
    ] {
        bench.call(&format!("search {arguments}")).is_refusal(cause);
    }
    bench.call(&format!("{QUICK_CALLS} {LENIENT} --from 1 --out s"));
    assert!(bench.read("s/search.json").contains("has no samples, so it cannot meet its limit of 0; raise --from"));
    assert!(!bench.path("results").exists());
}

//! What our relay's sockets cost beside the least that a relay can do, under a load that is not our generator's.

use std::fmt::Write;
use std::net::{Ipv4Addr, SocketAddr, UdpSocket};
use std::process::Stdio;
use std::time::Duration;

use mcptt_codec::ng::{self, Dict, Writer};
use mcptt_codec::sdp::Sdp;

use crate::Result;
use crate::network::Network;
use crate::process::Process;
use crate::relays::Contender;
use crate::report::{Report, compare};
use crate::rig::{Rig, free_address, pinned};

const STREAMS: u32 = 2000;
const PACKETS_PER_SECOND: f64 = 50.0 * STREAMS as f64;
const SECONDS: u32 = 4;

/// Whether each offer has `answer-sources`, which only our generator sends.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Hint {
    With,
    Without,
}

pub(crate) fn run(rig: &Rig, report: &mut Report) -> Result<()> {
    let contenders = [
        ("mcptt-relay", (Contender::Ours(&[]), Hint::With)),
        ("bare loop, napping 250 µs", (Contender::Bare(&["250"]), Hint::With)),
        ("mcptt-relay, gather = 100us", (Contender::Ours(&["--set=gather=100us"]), Hint::With)),
        ("bare loop, napping 100 µs", (Contender::Bare(&["100"]), Hint::With)),
        ("mcptt-relay, no answer-sources", (Contender::Ours(&[]), Hint::Without)),
        ("rtpengine", (Contender::Rtpengine, Hint::Without)),
    ];
    let title = "Relaying 2,000 streams of 50 packets/s from a plain C sender, on one core";
    let figures = ["CPU µs/packet", "wake-ups/s", "loss %"];
    let results = compare(title, rig.rounds, figures, &contenders, |&(contender, hint)| carry(rig, contender, hint))?;
    report.at_most(
        "our CPU per packet over the bare loop's, both napping 250 µs",
        &results[0][0].over(&results[1][0]),
        1.15,
    );
    report.at_most("the same at 100 µs", &results[2][0].over(&results[3][0]), 1.15);
    println!("Without answer-sources, ours over the bare loop's is {}", results[4][0].over(&results[1][0]));
    Ok(())
}

fn carry(rig: &Rig, contender: Contender, hint: Hint) -> Result<[f64; 3]> {
    let network = Network::Loopback;
    let relay = contender.start(rig, &network)?;
    let port = free_address()?.port();
    let controller = UdpSocket::bind("127.0.0.1:0")?;
    controller.connect(relay.control)?;
    controller.set_read_timeout(Some(Duration::from_secs(5)))?;
    let ue = |number: u32| SocketAddr::from((Ipv4Addr::from_bits(network.first_ue().to_bits() + number), port));
    let mut relay_ports = String::new();
    for call in 0..STREAMS / 2 {
        let [caller, callee] = [ue(2 * call), ue(2 * call + 1)];
        let for_callee = describe(&controller, "offer", call, caller, (hint == Hint::With).then_some(callee))?;
        let for_caller = describe(&controller, "answer", call, callee, None)?;
        writeln!(relay_ports, "{for_caller}\n{for_callee}")?;
    }
    let list = rig.fresh_path();
    std::fs::write(&list, relay_ports)?;

    let mut sender = pinned(&[rig.load_core], rig.compile("talkers", include_str!("../peers/talkers.c"))?);
    sender.args([port.to_string(), SECONDS.to_string()]).arg(list).stdin(Stdio::null()).stderr(Stdio::piped());
    let (sender, said) = Process::with_errors(&mut sender)?;
    std::thread::sleep(Duration::from_secs(1));
    let usage = relay.process.usage(Duration::from_secs(2))?;
    let said = std::io::read_to_string(said)?;
    sender.wait()?;
    let counts: Vec<f64> = said.split_whitespace().filter_map(|count| count.parse().ok()).collect();
    let [sent, received] = counts[..] else { return Err(format!("the sender said: {said}").into()) };
    if sent < 0.97 * PACKETS_PER_SECOND * f64::from(SECONDS) {
        return Err(format!("the sender offered only {sent} packets").into());
    }
    let arrived_per_s = received / f64::from(SECONDS);
    Ok([usage.cores * 1e6 / arrived_per_s, usage.wakes_per_s, 100.0 * (1.0 - received / sent)])
}

/// Passes one party's description to the relay, and returns the port that the other party is to send to.
fn describe(
    controller: &UdpSocket,
    command: &str,
    call: u32,
    party: SocketAddr,
    answer_source: Option<SocketAddr>,
) -> Result<u16> {
    let (ip, port) = (party.ip(), party.port());
    let sdp = format!("v=0\r\no=- 1 1 IN IP4 {ip}\r\ns=-\r\nc=IN IP4 {ip}\r\nt=0 0\r\nm=audio {port} RTP/AVP 8\r\n");
    let mut request = Vec::new();
    Writer::message(&mut request, format!("{command}{call}").as_bytes(), |body| {
        body.key("command").bytes(command).key("call-id").bytes(call.to_string());
        body.key("from-tag").bytes("a").key("sdp").bytes(&sdp);
        if command == "answer" {
            body.key("to-tag").bytes("b");
        }
        if let Some(source) = answer_source {
            body.key("answer-sources").list(|sources| _ = sources.bytes(source.to_string()));
        }
    });
    controller.send(&request)?;
    let mut reply = [0; 4096];
    let length = controller.recv(&mut reply)?;
    let (_, body) = ng::split(&reply[..length])?;
    let sdp = Dict::parse(body)?.bytes("sdp").ok_or("the relay refused a call")?;
    Ok(Sdp::parse(sdp)?.media().next().ok_or("the relay's SDP has no stream")?.address.port())
}

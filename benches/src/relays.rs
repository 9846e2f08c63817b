//! The relays that are compared, each behind an ng port so that the generator treats them alike.

use std::fmt::Write;
use std::net::{Ipv4Addr, SocketAddr, UdpSocket};
use std::process::Command;
use std::time::Duration;

use mcptt_codec::ng::{self, Dict, Writer};
use mcptt_codec::sdp::{Ports, Sdp};

use crate::Result;
use crate::network::{Network, UE_PREFIX};
use crate::process::Process;
use crate::rig::{Rig, pinned, succeed};

/// The UEs that the NAT has rules for.
const UES_BEHIND_NAT: u32 = 4096;

#[derive(Clone, Copy)]
pub(crate) enum Contender {
    /// With these flags.
    Ours(&'static [&'static str]),
    /// With the arguments from its nap on.
    Bare(&'static [&'static str]),
    /// Only on loopback.
    TokioUring,
    Rtpengine,
    /// The kernel's connection tracking, in place of rtpengine's kernel module. Only on veth.
    Nat,
}

pub(crate) struct RunningRelay {
    pub(crate) process: Process,
    pub(crate) control: SocketAddr,
}

impl Contender {
    pub(crate) fn start(self, rig: &Rig, network: &Network) -> Result<RunningRelay> {
        network.at_target(|| {
            let control = network.free_at_target()?;
            let process = Process::start(&mut self.command(rig, network, control)?)?;
            await_control(control)?;
            Ok(RunningRelay { process, control })
        })
    }

    fn command(self, rig: &Rig, network: &Network, control: SocketAddr) -> Result<Command> {
        let core = [rig.target_core];
        let addresses = [format!("--interface={}", control.ip()), format!("--listen-ng={control}")];
        let mut command;
        match self {
            Self::Ours(flags) => {
                command = pinned(&core, rig.program("mcptt-relay"));
                command.args(addresses).args(flags);
                if !control.ip().is_loopback() {
                    command.arg(format!("--allow-control={UE_PREFIX},{}", control.ip()));
                }
            }
            Self::Rtpengine => {
                command = pinned(&core, "rtpengine");
                command.args(["-f", "--config-file=none", "--table=-1", "--num-threads=1", "--log-level=3"]);
                command.args(["--port-min=10000", "--port-max=32000"]).args(addresses);
            }
            Self::Bare(arguments) => {
                let media = stand_in(network, control)?;
                command = pinned(&core, rig.compile("bare_relay", include_str!("../peers/bare_relay.c"))?);
                command.args([media.ip().to_string(), media.port().to_string(), network.first_ue().to_string()]);
                command.args(arguments);
            }
            Self::TokioUring => {
                command = pinned(&core, rig.program("tokio-relay"));
                command.arg(stand_in(network, control)?.port().to_string());
            }
            Self::Nat => {
                set_up_nat(rig, network.first_ue(), stand_in(network, control)?)?;
                // It has no process, so this one stands for it.
                command = Command::new("sleep");
                command.arg("600");
            }
        }
        Ok(command)
    }
}

/// Pairs the UEs as the bare relay does. Each call is one tracked connection, whose replies are its second stream.
fn set_up_nat(rig: &Rig, first_ue: Ipv4Addr, media: SocketAddr) -> Result<()> {
    assert!(!media.ip().is_loopback(), "the rules and settings belong in a namespace of our own");
    let mut pairs = String::new();
    for ue in 0..UES_BEHIND_NAT {
        let [own, partner] = [ue, ue ^ 1].map(|number| Ipv4Addr::from_bits(first_ue.to_bits() + number));
        write!(pairs, "{own} : {partner}, ")?;
    }
    let port = media.port();
    let rules = format!(
        "table ip relay {{
            map partners {{ type ipv4_addr : ipv4_addr; elements = {{ {pairs} }}; }}
            chain arriving {{
                type nat hook prerouting priority dstnat;
                udp dport {port} dnat to ip saddr map @partners : udp sport
            }}
            chain leaving {{
                type nat hook postrouting priority srcnat;
                ct status dnat ip protocol udp snat to {media}
            }}
        }}\n"
    );
    let file = rig.fresh_path();
    std::fs::write(&file, rules)?;
    succeed(Command::new("nft").arg("-f").arg(file))?;
    for (key, value) in [("ip_forward", "1"), ("conf/all/send_redirects", "0"), ("conf/relay0/send_redirects", "0")] {
        std::fs::write(format!("/proc/sys/net/ipv4/{key}"), value)?;
    }
    Ok(())
}

pub(crate) fn await_control(control: SocketAddr) -> Result<()> {
    let probe = UdpSocket::bind((control.ip(), 0))?;
    probe.set_read_timeout(Some(Duration::from_millis(100)))?;
    let is_up = |_| probe.send_to(b"up d7:command4:pinge", control).and_then(|_| probe.recv(&mut [0; 64])).is_ok();
    if (0..100).any(is_up) { Ok(()) } else { Err("a relay did not start".into()) }
}

/// Answers ng for a relay that has no control side, and returns the address for that relay.
fn stand_in(network: &Network, control: SocketAddr) -> Result<SocketAddr> {
    let socket = UdpSocket::bind(control)?;
    let media = network.free_at_target()?;
    std::thread::spawn(move || answer_for_bare_relay(&socket, media));
    Ok(media)
}

/// Says yes to everything. It is not charged to the relay.
fn answer_for_bare_relay(socket: &UdpSocket, media: SocketAddr) -> std::io::Result<()> {
    socket.set_read_timeout(Some(Duration::from_secs(60)))?;
    let mut request = [0; 4096];
    loop {
        let (length, source) = socket.recv_from(&mut request)?;
        let Ok((cookie, payload)) = ng::split(&request[..length]) else { continue };
        let (mut sdp, mut reply) = (Vec::new(), Vec::new());
        if let Some(offered) = Dict::parse(payload).ok().and_then(|body| Sdp::parse(body.bytes("sdp")?).ok()) {
            offered.rewrite(media.ip(), false, std::iter::repeat(Ports { media: media.port(), rtcp: None }), &mut sdp);
        }
        Writer::message(&mut reply, cookie, |reply| _ = reply.key("sdp").bytes(sdp).key("result").bytes("ok"));
        socket.send_to(&reply, source)?;
    }
}

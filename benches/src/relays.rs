//! The relays that are compared, each behind an ng port so that the generator treats them alike.

use std::net::{SocketAddr, UdpSocket};
use std::time::Duration;

use mcptt_codec::ng::{self, Dict, Writer};
use mcptt_codec::sdp::{Ports, Sdp};

use crate::Result;
use crate::process::Process;
use crate::rig::{Rig, free_address, pinned};

#[derive(Clone, Copy)]
pub(crate) enum Contender {
    /// With these flags.
    Ours(&'static [&'static str]),
    /// With the arguments after its port.
    Bare(&'static [&'static str]),
    TokioUring,
    Rtpengine,
}

pub(crate) struct RunningRelay {
    pub(crate) process: Process,
    pub(crate) control: SocketAddr,
}

impl Contender {
    pub(crate) fn start(self, rig: &Rig) -> Result<RunningRelay> {
        let (control, core) = (free_address()?, [rig.target_core]);
        let listen = format!("--listen-ng={control}");
        let process = match self {
            Self::Ours(flags) => Process::start(pinned(&core, rig.program("mcptt-relay")).arg(listen).args(flags))?,
            Self::Rtpengine => {
                let flags = [
                    "-f",
                    "--config-file=none",
                    "--table=-1",
                    "--num-threads=1",
                    "--interface=127.0.0.1",
                    "--log-level=3",
                ];
                Process::start(
                    pinned(&core, "rtpengine").args(flags).args(["--port-min=10000", "--port-max=32000"]).arg(listen),
                )?
            }
            Self::Bare(arguments) => {
                let program = rig.compile("bare_relay", include_str!("../peers/bare_relay.c"))?;
                Process::start(pinned(&core, program).arg(stand_in(control)?).args(arguments))?
            }
            Self::TokioUring => Process::start(pinned(&core, rig.program("tokio-relay")).arg(stand_in(control)?))?,
        };
        await_control(control).map(|()| RunningRelay { process, control })
    }
}

pub(crate) fn await_control(control: SocketAddr) -> Result<()> {
    let probe = UdpSocket::bind("127.0.0.1:0")?;
    probe.set_read_timeout(Some(Duration::from_millis(100)))?;
    let is_up = |_| probe.send_to(b"up d7:command4:pinge", control).and_then(|_| probe.recv(&mut [0; 64])).is_ok();
    if (0..600).any(is_up) { Ok(()) } else { Err("a relay did not start".into()) }
}

/// Answers ng for a relay that has no control side, and returns the port for that relay.
fn stand_in(control: SocketAddr) -> Result<String> {
    let (socket, media) = (UdpSocket::bind(control)?, free_address()?);
    std::thread::spawn(move || answer_for_bare_relay(&socket, media));
    Ok(media.port().to_string())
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

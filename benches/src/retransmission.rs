//! How far from its 500 ms an INVITE's first repeat arrives, by the kernel's timestamps at a callee that never answers.

use std::collections::HashMap;
use std::io::IoSliceMut;
use std::net::UdpSocket;
use std::os::fd::AsRawFd;
use std::time::Duration;

use mcptt_codec::sip::{Message, Method};
use nix::sys::socket::{ControlMessageOwned, MsgFlags, recvmsg, setsockopt, sockopt};
use nix::sys::time::TimeSpec;

use crate::Result;
use crate::process::Process;
use crate::report::{Report, compare};
use crate::rig::{Rig, free_address, pinned, version};

const CALLS_PER_SECOND: usize = 500;
const SAMPLES: usize = 2000;
/// Timer A of RFC 3261.
const T1: Duration = Duration::from_millis(500);

pub(crate) fn run(rig: &Rig, report: &mut Report) -> Result<()> {
    let title = format!(
        "The error of an INVITE's first repeat on the wire, at 500 calls/s ({})",
        version("sipp", "-v", "sip-tester")?
    );
    let contenders = [("mcptt-loadgen", true), ("SIPp", false)];
    let results = compare(&title, rig.rounds, ["p50 µs", "p99 µs"], &contenders, |&is_ours| measure(rig, is_ours))?;
    report.at_least("SIPp's retransmission error over ours, p50", &results[1][0].over(&results[0][0]), 100.0);
    report.at_least("the same, p99", &results[1][1].over(&results[0][1]), 20.0);
    Ok(())
}

fn measure(rig: &Rig, is_ours: bool) -> Result<[f64; 2]> {
    let callee = UdpSocket::bind("127.0.0.1:0")?;
    setsockopt(&callee, sockopt::ReceiveTimestampns, &true)?;
    setsockopt(&callee, sockopt::RcvBuf, &(4 << 20))?;
    callee.set_read_timeout(Some(Duration::from_secs(5)))?;
    let (target, calls) = (callee.local_addr()?, 2 * SAMPLES);
    let _caller = if is_ours {
        let profile = format!(
            "duration = '8s'\nues = {{ count = {calls}, addressing = 'shared', first_address = '127.0.0.1' }}\n\
            sip = {{ plain = true, server = '{target}', callee = 'sip:service@{target}' }}\n\
            private_calls = {{ rate = {CALLS_PER_SECOND}, media = false, dscp = 0 }}"
        );
        rig.generate(&profile, true)?.process
    } else {
        let port = free_address()?.port();
        let flags = format!(
            "-nostdin -timeout 20s -ci 127.0.0.1 -i 127.0.0.1 -p {port} -sn uac -r {CALLS_PER_SECOND} -l {calls} -m {calls} {target}"
        );
        Process::start(pinned(&[rig.load_core], "sipp").args(flags.split(' ')))?
    };
    // By Call-ID: when the first copy came, until the second has.
    let (mut first_copies, mut errors) = (HashMap::<Vec<u8>, Option<Duration>>::new(), Vec::new());
    while errors.len() < SAMPLES {
        let (datagram, arrival) = receive(&callee)?;
        let Some(invite) = Message::parse(&datagram).ok().filter(|message| message.method == Method::Invite) else {
            continue;
        };
        match first_copies.get_mut(invite.call_id) {
            Some(first) => errors.extend(first.take().map(|first| arrival.saturating_sub(first).abs_diff(T1))),
            None => _ = first_copies.insert(invite.call_id.to_vec(), Some(arrival)),
        }
    }
    errors.sort();
    Ok([50, 99].map(|percent| errors[SAMPLES * percent / 100].as_secs_f64() * 1e6))
}

fn receive(socket: &UdpSocket) -> Result<(Vec<u8>, Duration)> {
    let (mut datagram, mut control) = (vec![0; 2048], nix::cmsg_space!(TimeSpec));
    let mut parts = [IoSliceMut::new(&mut datagram)];
    let received = recvmsg::<()>(socket.as_raw_fd(), &mut parts, Some(&mut control), MsgFlags::empty())?;
    let (length, Some(ControlMessageOwned::ScmTimestampns(arrival))) = (received.bytes, received.cmsgs()?.next())
    else {
        return Err("the kernel gave no timestamp".into());
    };
    datagram.truncate(length);
    Ok((datagram, arrival.into()))
}

//! One private call of a capture, message by message.

use std::collections::HashSet;
use std::net::SocketAddr;
use std::path::Path;

use mcptt_calls::private::Signal;
use mcptt_codec::floor;
use mcptt_codec::monp::Message;
use mcptt_codec::sdp::Speech;
use mcptt_netio::{Nanos, SECOND};

use super::read::read;
use super::{Kind, kind_of};
use crate::analysis::monp::Seen;
use crate::model::Error;
use crate::model::PrivateMessage;

const MAX_RUNGS: usize = 10_000;

struct Rung {
    at: Nanos,
    is_from_caller: bool,
    label: String,
    /// Above one for a run of RTP.
    packets: u64,
}

struct Ladder {
    users: [Vec<u8>; 2],
    id: u16,
    caller: SocketAddr,
    callee: SocketAddr,
    /// Where the caller and the callee want their media.
    media: [Vec<SocketAddr>; 2],
    released: Option<Nanos>,
    rungs: Vec<Rung>,
}

/// Private calls are numbered from 1, by their first SETUP REQUEST.
pub fn ladder(capture: &Path, number: usize) -> Result<String, Error> {
    let (mut calls, mut ladder) = (HashSet::new(), None);
    read(capture, |seen| {
        let kind = kind_of(seen.payload, [seen.source.port(), seen.destination.port()]);
        if let (None, Kind::Monp, Ok(Message::Setup { call, .. })) = (&ladder, kind, Message::parse(seen.payload)) {
            let users = [call.caller.to_vec(), call.callee.to_vec()];
            calls.insert((users.iter().min().cloned(), users.iter().max().cloned(), call.id));
            let (caller, callee, (media, released, rungs)) = (seen.source, seen.destination, Default::default());
            ladder = (calls.len() == number).then_some(Ladder {
                users,
                id: call.id,
                caller,
                callee,
                media,
                released,
                rungs,
            });
        }
        ladder.iter_mut().for_each(|ladder: &mut Ladder| _ = ladder.add(seen, kind));
    })?;
    ladder.map(|ladder| ladder.draw()).ok_or_else(|| {
        Error::Setup(format!("there is no call {number}; the capture has {} private calls", calls.len()))
    })
}

impl Ladder {
    fn add(&mut self, seen: &Seen<'_>, kind: Kind) -> Option<()> {
        (self.rungs.len() < MAX_RUNGS && self.released.is_none_or(|at| seen.at < at + SECOND)).then_some(())?;
        let to_callee = self.media[1].contains(&seen.destination) && seen.source.ip() == self.caller.ip();
        let is_of_call = to_callee || self.media[0].contains(&seen.destination) && seen.source.ip() == self.callee.ip();
        let (is_from_caller, label) = match kind {
            Kind::Monp => self.signal(seen)?,
            Kind::Floor if is_of_call => {
                (to_callee, format!("Floor {:?}", floor::messages(seen.payload).next()?.ok()?.header.kind))
            }
            Kind::Rtp if is_of_call => (to_callee, "RTP".to_owned()),
            _ => return None,
        };
        let mut voice = self.rungs.iter_mut().rev().take_while(|rung| kind == Kind::Rtp && rung.label == label);
        match voice.find(|rung| rung.is_from_caller == is_from_caller) {
            Some(run) => run.packets += 1,
            None => self.rungs.push(Rung { at: seen.at, is_from_caller, label, packets: 1 }),
        }
        Some(())
    }

    fn signal(&mut self, seen: &Seen<'_>) -> Option<(bool, String)> {
        let PrivateMessage { call, signal, sdp } = PrivateMessage::of(&Message::parse(seen.payload).ok()?)?;
        (call.id == self.id
            && [call.caller, call.callee].iter().all(|user| self.users.iter().any(|known| known == user)))
        .then_some(())?;
        let is_from_caller = seen.source == self.caller || seen.source.ip() != self.callee.ip();
        if let Ok(speech) = Speech::parse(sdp) {
            self.media[usize::from(!is_from_caller)] = speech.addresses().collect();
        }
        self.released = self.released.or((signal == Signal::Release).then_some(seen.at));
        let label = match signal {
            Signal::Setup(request) => &format!(
                "SETUP REQUEST ({:?}{})",
                request.commencement,
                if request.emergency { ", emergency" } else { "" }
            ),
            Signal::Reject(reason) => &format!("REJECT ({reason:?})"),
            Signal::Ringing => "RINGING",
            Signal::Accept => "ACCEPT",
            Signal::AcceptAck => "ACCEPT ACK",
            Signal::Release => "RELEASE",
            Signal::ReleaseAck => "RELEASE ACK",
            Signal::EmergencyCancel => "EMERGENCY CANCEL",
            _ => "EMERGENCY CANCEL ACK",
        };
        Some((is_from_caller, label.to_owned()))
    }

    fn draw(&self) -> String {
        let [caller, callee] =
            self.users.each_ref().map(|user| mcptt_settings::printable(&String::from_utf8_lossy(user)));
        let mut text = format!("{:>12}  {caller:<24} {callee:>23}\n", format!("call {}", self.id));
        for Rung { at, is_from_caller, label, packets } in &self.rungs {
            let label = if *packets > 1 { format!(" {label} × {packets} ") } else { format!(" {label} ") };
            let (left, right) = if *is_from_caller { ('-', '>') } else { ('<', '-') };
            text +=
                &format!("{:>9.3} ms  |{left}{label:-^44}{right}|\n", at.saturating_sub(self.rungs[0].at) as f64 / 1e6);
        }
        text
    }
}

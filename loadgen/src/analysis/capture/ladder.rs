//! One private call of a capture, message by message.

use std::collections::HashSet;
use std::net::SocketAddr;
use std::path::Path;

use mcptt_calls::private::Signal;
use mcptt_codec::floor;
use mcptt_codec::monp::{Message, PrivateCall};
use mcptt_codec::sdp::Speech;
use mcptt_netio::{Nanos, SECOND};

use super::read::read;
use super::{Kind, kind_of};
use crate::analysis::monp::Seen;
use crate::model::Error;
use crate::model::PrivateMessage;

const MAX_RUNGS: usize = 10_000;
const VOICE_LABEL: &str = "RTP";

/// One arrow of the diagram.
struct Rung {
    at: Nanos,
    is_from_caller: bool,
    label: String,
    /// Above one for a run of RTP.
    packets: u64,
}

struct Party {
    user: Vec<u8>,
    /// Its end of the first SETUP REQUEST.
    address: SocketAddr,
    /// Where it wants its media.
    media: Vec<SocketAddr>,
}

struct Ladder {
    call_id: u16,
    caller: Party,
    callee: Party,
    /// The time of the first RELEASE.
    released: Option<Nanos>,
    rungs: Vec<Rung>,
}

/// Tells one call from the others, even if an upgrade swaps the caller and the callee.
#[derive(PartialEq, Eq, Hash)]
struct CallName {
    /// In sorted order.
    users: [Vec<u8>; 2],
    id: u16,
}

impl CallName {
    fn of(call: &PrivateCall<'_>) -> Self {
        let mut users = [call.caller.to_vec(), call.callee.to_vec()];
        users.sort();
        Self { users, id: call.id }
    }
}

/// Private calls are numbered from 1, by their first SETUP REQUEST.
pub fn ladder(capture: &Path, number: usize) -> Result<String, Error> {
    let mut calls = HashSet::new();
    let mut ladder: Option<Ladder> = None;
    read(capture, |seen| {
        let kind = kind_of(seen.payload, [seen.source.port(), seen.destination.port()]);
        if ladder.is_none()
            && kind == Kind::Monp
            && let Ok(Message::Setup { call, .. }) = Message::parse(seen.payload)
        {
            calls.insert(CallName::of(&call));
            if calls.len() == number {
                ladder = Some(Ladder::new(seen, &call));
            }
        }
        if let Some(ladder) = &mut ladder {
            ladder.add(seen, kind);
        }
    })?;
    match ladder {
        Some(ladder) => Ok(ladder.draw()),
        None => Err(Error::Setup(format!("there is no call {number}; the capture has {} private calls", calls.len()))),
    }
}

impl Party {
    fn sends_media_to(&self, receiver: &Self, seen: &Seen<'_>) -> bool {
        seen.source.ip() == self.address.ip() && receiver.media.contains(&seen.destination)
    }
}

impl Ladder {
    fn new(setup: &Seen<'_>, call: &PrivateCall<'_>) -> Self {
        Self {
            call_id: call.id,
            caller: Party { user: call.caller.to_vec(), address: setup.source, media: Vec::new() },
            callee: Party { user: call.callee.to_vec(), address: setup.destination, media: Vec::new() },
            released: None,
            rungs: Vec::new(),
        }
    }

    fn add(&mut self, seen: &Seen<'_>, kind: Kind) {
        let is_over = self.released.is_some_and(|released| seen.at >= released + SECOND);
        if is_over || self.rungs.len() >= MAX_RUNGS {
            return;
        }
        if kind == Kind::Monp {
            self.add_signal(seen);
            return;
        }
        let is_from_caller = self.caller.sends_media_to(&self.callee, seen);
        if !is_from_caller && !self.callee.sends_media_to(&self.caller, seen) {
            return;
        }
        match kind {
            Kind::Floor => self.add_floor(seen, is_from_caller),
            Kind::ProtectedFloor => self.add_rung(seen, is_from_caller, "Floor control, encrypted".to_owned()),
            Kind::Rtp => self.add_voice(seen, is_from_caller),
            _ => {}
        }
    }

    fn add_signal(&mut self, seen: &Seen<'_>) {
        let Ok(message) = Message::parse(seen.payload) else { return };
        let Some(PrivateMessage { call, signal, sdp }) = PrivateMessage::of(&message) else { return };
        if call.id != self.call_id || !self.has_user(call.caller) || !self.has_user(call.callee) {
            return;
        }
        let is_from_caller = seen.source == self.caller.address || seen.source.ip() != self.callee.address.ip();
        if let Ok(speech) = Speech::parse(sdp) {
            let sender = if is_from_caller { &mut self.caller } else { &mut self.callee };
            sender.media = speech.addresses().collect();
        }
        if signal == Signal::Release && self.released.is_none() {
            self.released = Some(seen.at);
        }
        self.add_rung(seen, is_from_caller, label_of(signal));
    }

    fn add_floor(&mut self, seen: &Seen<'_>, is_from_caller: bool) {
        if let Some(Ok(message)) = floor::messages(seen.payload).next() {
            self.add_rung(seen, is_from_caller, format!("Floor {:?}", message.header.kind));
        }
    }

    /// Between two other messages, each direction's voice is one rung.
    fn add_voice(&mut self, seen: &Seen<'_>, is_from_caller: bool) {
        for rung in self.rungs.iter_mut().rev() {
            if rung.label != VOICE_LABEL {
                break;
            }
            if rung.is_from_caller == is_from_caller {
                rung.packets += 1;
                return;
            }
        }
        self.add_rung(seen, is_from_caller, VOICE_LABEL.to_owned());
    }

    fn add_rung(&mut self, seen: &Seen<'_>, is_from_caller: bool, label: String) {
        self.rungs.push(Rung { at: seen.at, is_from_caller, label, packets: 1 });
    }

    fn has_user(&self, user: &[u8]) -> bool {
        self.caller.user == user || self.callee.user == user
    }

    fn draw(&self) -> String {
        let title = format!("call {}", self.call_id);
        let caller = mcptt_settings::printable(&String::from_utf8_lossy(&self.caller.user));
        let callee = mcptt_settings::printable(&String::from_utf8_lossy(&self.callee.user));
        let mut text = format!("{title:>12}  {caller:<24} {callee:>23}\n");
        for rung in &self.rungs {
            let milliseconds = rung.at.saturating_sub(self.rungs[0].at) as f64 / 1e6;
            text += &format!("{milliseconds:>9.3} ms  |{}|\n", rung.arrow());
        }
        text
    }
}

impl Rung {
    fn arrow(&self) -> String {
        let Self { label, packets, .. } = self;
        let text = if *packets > 1 { format!(" {label} × {packets} ") } else { format!(" {label} ") };
        if self.is_from_caller { format!("-{text:-^44}>") } else { format!("<{text:-^44}-") }
    }
}

fn label_of(signal: Signal) -> String {
    match signal {
        Signal::Setup(request) => {
            let emergency = if request.emergency { ", emergency" } else { "" };
            format!("SETUP REQUEST ({:?}{emergency})", request.commencement)
        }
        Signal::Reject(reason) => format!("REJECT ({reason:?})"),
        Signal::Ringing => "RINGING".to_owned(),
        Signal::Accept => "ACCEPT".to_owned(),
        Signal::AcceptAck => "ACCEPT ACK".to_owned(),
        Signal::Release => "RELEASE".to_owned(),
        Signal::ReleaseAck => "RELEASE ACK".to_owned(),
        Signal::EmergencyCancel => "EMERGENCY CANCEL".to_owned(),
        _ => "EMERGENCY CANCEL ACK".to_owned(),
    }
}

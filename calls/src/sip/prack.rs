//! Reliable provisional responses to a first INVITE, and the PRACK that acknowledges each (RFC 3262).

use mcptt_codec::sip::{Message, Method, Name, SDP, Writer};

use super::session::Session;
use super::tools::Tools;
use super::transaction::{ClientTransaction, Retransmitter, Slot, TransactionKey};
use super::{Agent, Config, Host, SessionId};

pub(super) const OPTION_TAG: &str = "100rel";
/// Bounds what a proxy that forks can make a call keep.
const MAX_EARLY_DIALOGS: usize = 8;

/// Whether provisional responses are reliable.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reliability {
    /// We do not offer it, and refuse an INVITE that requires it.
    Off,
    /// We offer it, and use it where the peer requires it.
    Supported,
    /// We require it, and use it wherever the peer supports it.
    Required,
}

impl Reliability {
    /// Adds to a first INVITE.
    pub(super) fn offer(self, out: &mut Writer) {
        match self {
            Self::Off => {}
            Self::Supported => _ = out.header(Name::Supported).add(OPTION_TAG),
            Self::Required => _ = out.header(Name::Require).add(OPTION_TAG),
        }
    }

    /// Whether our provisional responses to this INVITE are reliable.
    pub(super) fn applies_to(self, invite: &Message<'_>) -> bool {
        match self {
            Self::Off => false,
            Self::Supported => invite.lists(Name::Require, OPTION_TAG),
            Self::Required => invite.lists(Name::Require, OPTION_TAG) || invite.lists(Name::Supported, OPTION_TAG),
        }
    }
}

/// What a session keeps of its reliable provisional responses. Most have none.
#[derive(Debug)]
pub(super) enum Provisionals {
    /// In the order of [`Slot::Prack`].
    Received(Vec<EarlyDialog>),
    Sent(Sent),
}

/// One callee that has sent us a reliable provisional response.
#[derive(Debug)]
pub(super) struct EarlyDialog {
    tag: Vec<u8>,
    /// The RSeq of its last.
    number: u32,
    /// The SDP in one of them, which its 200 need not repeat (section 5).
    answer: Option<Vec<u8>>,
}

#[derive(Debug)]
pub(super) struct Sent {
    /// The CSeq of the INVITE.
    sequence: u32,
    /// The RSeq of the last that has gone out. The first is 1.
    number: u32,
    awaits_prack: bool,
    /// The next, with its status. It may not go out before that PRACK (section 3).
    queued: Option<(u16, Vec<u8>)>,
}

impl Sent {
    pub(super) fn new(sequence: u32) -> Self {
        Self { sequence, number: 0, awaits_prack: false, queued: None }
    }

    /// Adds to the provisional response that is being written.
    pub(super) fn mark(&self, out: &mut Writer) {
        out.header(Name::Require).add(OPTION_TAG);
        out.header(Name::RSeq).add(self.number + 1);
    }
}

impl Agent {
    /// The SDP that the sender of this 200 gave in a reliable provisional response.
    #[doc(hidden)]
    pub fn take_early_answer(&mut self, id: SessionId, response: &Message<'_>) -> Option<Vec<u8>> {
        let session = self.sessions.get_mut(id.0 as usize)?;
        let Provisionals::Received(dialogs) = session.provisionals.as_deref_mut()? else { return None };
        dialogs.iter_mut().find(|dialog| dialog.tag == response.to.tag)?.answer.take()
    }
}

impl Session {
    /// Sends the PRACK that a provisional response to our first INVITE may ask for. Returns false for one that is a
    /// retransmission or out of order, and so must be ignored (section 4).
    pub(super) fn acknowledge_provisional(
        &mut self,
        host: &mut impl Host,
        tools: &mut Tools,
        response: &Message<'_>,
    ) -> bool {
        let Some(number) = response.number(Name::RSeq) else { return true };
        if !response.lists(Name::Require, OPTION_TAG) || response.to.tag.is_empty() {
            return true;
        }
        let Some(place) = self.note_early_dialog(response, number) else { return false };
        let mut early = self.dialog.clone();
        early.confirm(response);
        let flow = early.next_hop(host, self.flow);
        self.dialog.local_sequence += 1;
        let key = TransactionKey { method: Method::Prack, sequence: self.dialog.local_sequence, branch: tools.draw() };
        early.write(host, &flow, key, &mut tools.writer);
        tools.writer.header(Name::RAck).add(number).add(" ").add(response.sequence).add(" INVITE");
        tools.add_extra_headers();
        if self.clients.pracks.len() <= place {
            self.clients.pracks.resize_with(place + 1, || None);
        }
        *self.clients.at(Slot::Prack(place)) = Some(ClientTransaction::start(host, tools, flow, key));
        true
    }

    /// Returns the place of the response's early dialog, if `number` is the next in that dialog.
    fn note_early_dialog(&mut self, response: &Message<'_>, number: u32) -> Option<usize> {
        let provisionals = self.provisionals.get_or_insert_with(|| Box::new(Provisionals::Received(Vec::new())));
        let Provisionals::Received(dialogs) = &mut **provisionals else { return None };
        let place = match dialogs.iter().position(|dialog| dialog.tag == response.to.tag) {
            Some(place) if dialogs[place].number.checked_add(1) == Some(number) => place,
            None if dialogs.len() < MAX_EARLY_DIALOGS => {
                dialogs.push(EarlyDialog { tag: response.to.tag.to_vec(), number, answer: None });
                dialogs.len() - 1
            }
            _ => return None,
        };
        let dialog = &mut dialogs[place];
        dialog.number = number;
        if dialog.answer.is_none() {
            dialog.answer = response.part(SDP).map(<[u8]>::to_vec);
        }
        Some(place)
    }

    /// Sends a reliable provisional response, or keeps it until the one before has its PRACK.
    pub(super) fn send_reliably(&mut self, host: &mut impl Host, config: &Config, status: u16, message: Vec<u8>) {
        let Some(Provisionals::Sent(sent)) = self.provisionals.as_deref_mut() else { return };
        let Some(served) = self.served.as_mut().filter(|served| served.status < 200) else { return };
        if sent.awaits_prack {
            sent.queued = Some((status, message));
            return;
        }
        sent.number += 1;
        sent.awaits_prack = true;
        served.status = status;
        // On any transport, since a later hop may be UDP.
        served.response = Retransmitter::start(host, config, &served.flow, message, true).uncapped();
    }

    /// Whether the PRACK is for a response that we have sent. One that comes again, or after the 200, still is.
    pub(super) fn knows_prack(&self, prack: &Message<'_>) -> bool {
        let Some(Provisionals::Sent(sent)) = self.provisionals.as_deref() else { return false };
        acknowledged_by(prack, sent.sequence).is_some_and(|number| (1..=sent.number).contains(&number))
    }

    /// Stops the retransmissions that a PRACK acknowledges, and sends the response that has waited for it.
    pub(super) fn on_prack(&mut self, host: &mut impl Host, config: &Config, prack: &Message<'_>) {
        let Some(Provisionals::Sent(sent)) = self.provisionals.as_deref_mut() else { return };
        if !sent.awaits_prack || acknowledged_by(prack, sent.sequence) != Some(sent.number) {
            return;
        }
        sent.awaits_prack = false;
        if let Some(served) = &mut self.served
            && served.status < 200
        {
            served.response.stop();
        }
        if let Some((status, message)) = sent.queued.take() {
            self.send_reliably(host, config, status, message);
        }
    }
}

/// The RSeq in a PRACK's RAck, if that is of the INVITE with this CSeq.
fn acknowledged_by(prack: &Message<'_>, sequence: u32) -> Option<u32> {
    let mut words = str::from_utf8(prack.header(Name::RAck)?).ok()?.split_ascii_whitespace();
    let number = words.next()?.parse().ok()?;
    let is_of_invite = words.next()?.parse() == Ok(sequence) && words.next() == Some("INVITE");
    is_of_invite.then_some(number)
}

//! Which fields each off-network message carries (3GPP TS 24.380 clauses 8.2.4 to 8.2.12).

use arrayvec::ArrayVec;
use mcptt_codec::floor::{self as codec, Field, Header, Indicator, Kind};

use super::{CallKind, Claim, Config, MAX_QUEUE, Message, Participant, Party, Queue, Urgency};
use crate::{Directory, SECOND, User};

/// Why a well-formed packet means nothing to an off-network participant.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Unreadable {
    /// This kind of message is used on the network only.
    OnNetworkOnly(Kind),
    /// The named field is missing.
    Missing(&'static str),
    /// The [`Directory`] does not know the user that the message names.
    UnknownUser,
}

/// A floor control message that has arrived.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Received {
    /// The SSRC in the header.
    pub sender: u32,
    /// The message, with user IDs turned into handles.
    pub message: Message,
    pub(super) queue: Queue,
    /// A Floor Granted without field 14. Its header has the SSRC of the arbitrator (clause 8.2.5) or that of the
    /// grantee (clauses 7.2.3.3.5 and 7.2.3.5.7), so it tells neither of them for certain.
    pub(super) is_grant_without_ssrc: bool,
}

impl Received {
    /// `queue` is what a Floor Granted hands over. Entries beyond [`MAX_QUEUE`] are left out.
    pub fn new(sender: u32, message: Message, queue: &[Claim]) -> Self {
        let queue = queue.iter().copied().take(MAX_QUEUE).collect();
        Self { sender, message, queue, is_grant_without_ssrc: false }
    }

    /// Takes what a participant needs from a parsed message. Without an SSRC field, a party has the header's SSRC.
    pub fn read(packet: &codec::Message<'_>, directory: &mut impl Directory) -> Result<Self, Unreadable> {
        let Header { kind, ssrc: sender, .. } = packet.header;
        let mut found = Found::default();
        for field in packet.fields() {
            found.take(field, kind, directory);
        }
        let mut user = |id: Option<&[u8]>, field: &'static str| -> Result<User, Unreadable> {
            let id = id.ok_or(Unreadable::Missing(field))?;
            directory.find(id).ok_or(Unreadable::UnknownUser)
        };
        let Found { priority, indicator, .. } = found;
        let ssrc = found.ssrc.unwrap_or(sender);
        let message = match kind {
            Kind::Request => Message::Request {
                user: user(found.user, "User ID")?,
                priority,
                urgency: Urgency::of(indicator),
                can_queue: indicator.has(Indicator::QUEUEING),
            },
            Kind::Granted => {
                Message::Granted(Claim { party: Party { user: user(found.user, "User ID")?, ssrc }, priority })
            }
            Kind::Taken => Message::Taken(Party { user: user(found.user, "User ID")?, ssrc }),
            Kind::Deny => Message::Deny {
                user: user(found.user, "User ID")?,
                cause: found.cause.ok_or(Unreadable::Missing("Reject Cause"))?,
            },
            Kind::Release => Message::Release(user(found.user, "User ID")?),
            Kind::QueuePositionRequest => Message::PositionRequest(user(found.user, "User ID")?),
            Kind::QueuePositionInfo => {
                // The answer to a Floor Request may name the queued user in User ID alone (clause 7.2.3.5.4).
                let queued_user = found.queued_user.or(found.user);
                let party = Party { user: user(queued_user, "Queued User ID")?, ssrc };
                let (position, priority) = found.queue_info.ok_or(Unreadable::Missing("Queue Info"))?;
                Message::Position { claim: Claim { party, priority }, position }
            }
            other => return Err(Unreadable::OnNetworkOnly(other)),
        };
        let is_grant_without_ssrc = kind == Kind::Granted && found.ssrc.is_none();
        Ok(Self { sender, message, queue: found.queue, is_grant_without_ssrc })
    }
}

#[derive(Default)]
struct Found<'a> {
    user: Option<&'a [u8]>,
    queued_user: Option<&'a [u8]>,
    ssrc: Option<u32>,
    priority: u8,
    cause: Option<u16>,
    queue_info: Option<(u8, u8)>,
    indicator: Indicator,
    queue: Queue,
    entries_left: u16,
    entry_ssrc: Option<u32>,
}

impl<'a> Found<'a> {
    fn take(&mut self, field: Field<'a>, kind: Kind, directory: &mut impl Directory) {
        match field {
            Field::QueueSize(size) if kind == Kind::Granted => self.entries_left = size,
            Field::Ssrc(ssrc) if self.entries_left > 0 || self.ssrc.is_some() => self.entry_ssrc = Some(ssrc),
            Field::QueueInfo { priority, .. } if kind == Kind::Granted => self.end_queue_entry(priority, directory),
            Field::Ssrc(ssrc) => self.ssrc = Some(ssrc),
            Field::QueueInfo { position, priority } => self.queue_info = Some((position, priority)),
            Field::User(id) => self.user = Some(id),
            Field::QueuedUser(id) => self.queued_user = Some(id),
            Field::Priority(priority) => self.priority = priority,
            Field::RejectCause { cause, .. } => self.cause = Some(cause),
            Field::Indicator(indicator) => self.indicator = indicator,
            _ => {}
        }
    }

    fn end_queue_entry(&mut self, priority: u8, directory: &mut impl Directory) {
        let Some(id) = self.queued_user.take() else { return };
        let mut ssrc = self.entry_ssrc.take();
        // Clauses 7.2.3.5.6 and 7.2.3.5.7 list no Queue Size. Without it, a lone SSRC was taken for the grantee's.
        if ssrc.is_none() && self.entries_left == 0 {
            ssrc = self.ssrc.take();
        }
        self.entries_left = self.entries_left.saturating_sub(1);
        if let Some(user) = directory.find(id)
            && let Some(ssrc) = ssrc
            && !self.queue.is_full()
        {
            self.queue.push(Claim { party: Party { user, ssrc }, priority });
        }
    }
}

impl Participant {
    /// Appends a message that this participant has just output.
    pub fn write<D: Directory>(
        &self,
        config: &Config,
        message: Message,
        directory: &D,
        out: &mut Vec<u8>,
    ) -> Result<(), codec::Error> {
        let own_id = directory.id(self.me.user);
        let named_id = directory.id(match message {
            Message::Request { user, .. } | Message::Deny { user, .. } => user,
            Message::Release(user) | Message::PositionRequest(user) => user,
            Message::Granted(claim) | Message::Position { claim, .. } => claim.party.user,
            Message::Taken(party) => party.user,
        });
        let named = Field::User(named_id.as_ref());
        let mut handed_over: ArrayVec<(Claim, D::Id), MAX_QUEUE> = ArrayVec::new();
        let mut fields: ArrayVec<Field<'_>, 5> = ArrayVec::new();
        let kind = match message {
            Message::Request { priority, .. } => {
                fields.extend([Field::Priority(priority), named]);
                Kind::Request
            }
            Message::Granted(Claim { party, priority }) => {
                let seconds = u16::try_from((config.t206 + config.t207).div_ceil(SECOND)).unwrap_or(u16::MAX);
                fields.extend([
                    Field::DurationSeconds(seconds),
                    Field::Ssrc(party.ssrc),
                    Field::Priority(priority),
                    named,
                ]);
                if !self.queue.is_empty() {
                    fields.push(Field::QueueSize(self.queue.len() as u16));
                }
                for &claim in &self.queue {
                    handed_over.push((claim, directory.id(claim.party.user)));
                }
                Kind::Granted
            }
            Message::Taken(party) => {
                fields.extend([named, Field::Ssrc(party.ssrc)]);
                Kind::Taken
            }
            Message::Deny { cause, .. } => {
                fields.extend([Field::RejectCause { cause, phrase: &[] }, named]);
                Kind::Deny
            }
            Message::Release(_) => {
                fields.push(named);
                Kind::Release
            }
            Message::PositionRequest(_) => {
                fields.push(named);
                Kind::QueuePositionRequest
            }
            Message::Position { claim, position } => {
                fields.push(Field::User(own_id.as_ref()));
                fields.extend(queue_entry(claim, named_id.as_ref(), position));
                Kind::QueuePositionInfo
            }
        };
        let queue = handed_over.iter().zip(1..).flat_map(|((claim, id), at)| queue_entry(*claim, id.as_ref(), at));
        let indicator =
            if kind == Kind::QueuePositionRequest { None } else { Some(Field::Indicator(self.indicator())) };
        let header = Header { kind, ack_wanted: false, ssrc: self.me.ssrc };
        header.write(fields.into_iter().chain(queue).chain(indicator), out)
    }

    fn indicator(&self) -> Indicator {
        let call = match (self.kind, self.urgency) {
            (CallKind::Broadcast, _) => Indicator::BROADCAST,
            (_, Urgency::Normal) => Indicator::NORMAL,
            (_, Urgency::ImminentPeril) => Indicator::IMMINENT_PERIL,
            (_, Urgency::Emergency) => Indicator::EMERGENCY,
        };
        if self.queueing { call | Indicator::QUEUEING } else { call }
    }
}

fn queue_entry(claim: Claim, id: &[u8], position: u8) -> [Field<'_>; 3] {
    [Field::Ssrc(claim.party.ssrc), Field::QueuedUser(id), Field::QueueInfo { position, priority: claim.priority }]
}

//! Behind one address, the copies of a group's packet are all alike, and many messages do not name their sender.
//! So we remember what we sent, and deal each copy that comes back to the next UE that it was meant for.

use std::collections::VecDeque;
use std::hash::{BuildHasher, RandomState};

use mcptt_codec::rtp::Packet;
use mcptt_netio::{Nanos, SECOND};

use crate::model::{Channel, UeId, UeRange};

const MAX_RECORDS: usize = 1 << 16;
/// A copy that takes longer than any loss timeout allows is for nobody.
const MAX_AGE: Nanos = 6 * SECOND;

/// A packet that was sent, and the UEs that have yet to get their copy.
struct Record {
    sent: Nanos,
    fingerprint: u64,
    addressees: UeRange,
    sender: Option<UeId>,
}

impl Record {
    fn is_done(&self) -> bool {
        self.addressees.iter().all(|ue| Some(ue) == self.sender)
    }

    fn take_addressee(&mut self) -> Option<UeId> {
        let next = self.addressees.pop_first()?;
        if Some(next) == self.sender { self.addressees.pop_first() } else { Some(next) }
    }
}

#[derive(Default)]
struct ChannelRecords {
    /// Oldest first.
    records: VecDeque<Record>,
    /// Where the last match was. Copies come in the order of sending, so the next is there or just behind it.
    cursor: usize,
}

#[derive(Default)]
pub(crate) struct Echoes {
    hasher: RandomState,
    channels: [ChannelRecords; Channel::ALL.len()],
}

impl Echoes {
    /// One copy is due for each addressee but the sender.
    pub(super) fn expect(
        &mut self,
        now: Nanos,
        channel: Channel,
        payload: &[u8],
        addressees: UeRange,
        sender: Option<UeId>,
    ) {
        let ChannelRecords { records, cursor } = &mut self.channels[channel as usize];
        while let Some(oldest) = records.front()
            && (oldest.is_done() || oldest.sent + MAX_AGE < now || records.len() >= MAX_RECORDS)
        {
            records.pop_front();
            *cursor = cursor.saturating_sub(1);
        }
        records.push_back(Record {
            sent: now,
            fingerprint: self.hasher.hash_one(lasting_part(channel, payload)),
            addressees,
            sender,
        });
    }

    pub(crate) fn addressee(&mut self, channel: Channel, payload: &[u8]) -> Option<UeId> {
        let ChannelRecords { records, cursor } = &mut self.channels[channel as usize];
        let fingerprint = self.hasher.hash_one(lasting_part(channel, payload));
        let mut likeliest_first = (*cursor..records.len()).chain((0..*cursor).rev());
        *cursor = likeliest_first.find(|&at| records[at].fingerprint == fingerprint && !records[at].is_done())?;
        records[*cursor].take_addressee()
    }
}

/// A relay may rewrite the header of a voice packet, whose stamp is enough to tell it by.
fn lasting_part(channel: Channel, datagram: &[u8]) -> &[u8] {
    if channel.is_voice()
        && let Ok(packet) = Packet::parse(datagram)
    {
        return packet.payload;
    }
    datagram
}

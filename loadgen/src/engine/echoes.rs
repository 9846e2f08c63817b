//! Behind one address, the copies of a group's packet are all alike, and many messages do not name their sender.
//! So we remember what we sent, and deal each copy that comes back to the next UE that it was meant for.

use std::collections::VecDeque;
use std::hash::{BuildHasher, RandomState};
use std::ops::Range;

use mcptt_netio::{Nanos, SECOND};

use super::network::Channel;

const MAX_RECORDS: usize = 1 << 16;
/// A copy that takes longer than any loss timeout allows is for nobody.
const MAX_AGE: Nanos = 6 * SECOND;

struct Record {
    sent: Nanos,
    fingerprint: u64,
    addressees: Range<u32>,
    sender: Option<u32>,
}

#[derive(Default)]
pub(super) struct Echoes {
    hasher: RandomState,
    /// By channel, oldest first.
    records: [VecDeque<Record>; Channel::ALL.len()],
    /// Where the last match was. Copies come in the order of sending, so the next is there or just behind it.
    cursors: [usize; Channel::ALL.len()],
}

impl Echoes {
    /// One copy is due for each addressee but the sender.
    pub(super) fn expect(
        &mut self,
        now: Nanos,
        channel: Channel,
        payload: &[u8],
        addressees: Range<u32>,
        sender: Option<u32>,
    ) {
        let (records, cursor) = (&mut self.records[channel as usize], &mut self.cursors[channel as usize]);
        while records
            .front()
            .is_some_and(|first| first.is_done() || first.sent + MAX_AGE < now || records.len() >= MAX_RECORDS)
        {
            records.pop_front();
            *cursor = cursor.saturating_sub(1);
        }
        records.push_back(Record { sent: now, fingerprint: self.hasher.hash_one(payload), addressees, sender });
    }

    pub(super) fn addressee(&mut self, channel: Channel, payload: &[u8]) -> Option<u32> {
        let (records, cursor) = (&mut self.records[channel as usize], &mut self.cursors[channel as usize]);
        let fingerprint = self.hasher.hash_one(payload);
        let mut order = (*cursor..records.len()).chain((0..*cursor).rev());
        *cursor = order.find(|&at| records[at].fingerprint == fingerprint && !records[at].is_done())?;
        let Record { addressees, sender, .. } = &mut records[*cursor];
        addressees.find(|&ue| Some(ue) != *sender)
    }
}

impl Record {
    fn is_done(&self) -> bool {
        self.addressees.clone().all(|ue| Some(ue) == self.sender)
    }
}

//! One host's part of a profile.
//!
//! Calls and groups go to the shards in turn. UEs go in ranges, since a host must be able to route to its own.

use mcptt_metrics::Shard;
use mcptt_settings::Error;

use super::environment::offset_address;
use super::{Addressing, Profile};

impl Profile {
    /// The part that shard `index` of `count` runs. It leaves the thresholds to whoever merges the results.
    pub fn shard(&self, index: u32, count: u32) -> Result<Self, Error> {
        let refuse = |cause: String| Error::new(&format!("{}, shard {index}/{count}", self.name), cause);
        let listed = self.first_addresses.len();
        if index >= count || count > Shard::MOST {
            return Err(refuse(format!("shards count from 0, and there are up to {}", Shard::MOST)));
        } else if listed > 0 && listed != count as usize {
            return Err(refuse(format!(
                "ues.first_address lists {listed} addresses; give it one, or one for each shard"
            )));
        } else if count > 1 && self.voice.same_clock {
            return Err(refuse(
                "voice.same_clock would take latencies across the clocks of different hosts".to_owned(),
            ));
        }
        let sizes = self.shard_sizes(count).map_err(refuse)?;
        let ues = |index: u32| {
            let (before, mut ues) = (sizes[..index as usize].iter().sum::<u32>(), self.ues);
            let offset = if ues.addressing == Addressing::Shared { 0 } else { before };
            let listed = self.first_addresses.get(index as usize).copied();
            ues.first_address = listed.unwrap_or(offset_address(ues.first_address, offset));
            (ues.count, ues.first_number) = (sizes[index as usize], ues.first_number + before);
            ues
        };
        let mut part = Self { shard: Shard::new(index, count), is_shard: true, ues: ues(index), ..self.clone() };
        part.criteria = part.criteria.without_thresholds();
        part.ues.check_range().map_err(|cause| refuse(format!("ues.first_address: {cause}")))?;
        let overlaps = |other: u32| {
            let [own, theirs] = [part.ues, ues(other)];
            other != index && (own.number(theirs.first_address).is_some() || theirs.number(own.first_address).is_some())
        };
        if let Some(other) = (0..count).filter(|_| listed > 0).find(|&other| overlaps(other)) {
            return Err(refuse(format!("ues.first_address: its range overlaps that of shard {other}")));
        }
        part.fits(part.workers.unwrap_or(1)).map_err(|(key, cause)| refuse(format!("{key}: {cause}")))?;
        Ok(part)
    }

    pub(crate) fn lists_addresses(&self) -> bool {
        !self.first_addresses.is_empty()
    }

    /// Has the run use only the `place`-th of `parts` equal parts of this host's cores.
    pub fn share_host(&mut self, place: usize, parts: usize) {
        self.place_on_host = (place, parts.max(1));
    }

    /// Even, in pairs since a call takes two UEs, unless some shard's groups need more than that.
    fn shard_sizes(&self, count: u32) -> Result<Vec<u32>, String> {
        let even = |ues: u32| {
            let last = move |index: u32| if index + 1 == count { ues % 2 } else { 0 };
            (0..count).map(move |index| 2 * ((ues / 2 + count - 1 - index) / count) + last(index))
        };
        let mut one = self.clone();
        let need = |index: u32| {
            one.shard = Shard::new(index, count);
            one.least_ues(1).max(1)
        };
        let needs: Vec<u64> = (0..count).map(need).collect();
        if even(self.ues.count).zip(&needs).all(|(size, &need)| u64::from(size) >= need) {
            return Ok(even(self.ues.count).collect());
        }
        let needed: u64 = needs.iter().sum();
        let spare = u64::from(self.ues.count).checked_sub(needed);
        let spare = spare.ok_or_else(|| format!("ues.count: {count} shards need at least {needed} UEs"))?;
        Ok(even(spare as u32).zip(needs).map(|(more, need)| need as u32 + more).collect())
    }
}

//! One host's part of a profile.
//!
//! Calls and groups go to the shards in turn. UEs go in ranges, since a host must be able to route to its own.

use mcptt_metrics::Shard;
use mcptt_settings::Error;

use super::{Profile, Ues};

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
        let ues = self.ues_of_shard(index, &sizes);
        let mut part = Self { shard: Shard::new(index, count), is_shard: true, ues, ..self.clone() };
        part.criteria = part.criteria.without_thresholds();
        part.ues.check_range().map_err(|cause| refuse(format!("ues.first_address: {cause}")))?;
        if self.lists_addresses() {
            for other in 0..count {
                let theirs = self.ues_of_shard(other, &sizes);
                let overlaps = ues.number(theirs.first_address).is_some() || theirs.number(ues.first_address).is_some();
                if other != index && overlaps {
                    return Err(refuse(format!("ues.first_address: its range overlaps that of shard {other}")));
                }
            }
        }
        part.fits(part.workers.unwrap_or(1)).map_err(|(key, cause)| refuse(format!("{key}: {cause}")))?;
        Ok(part)
    }

    /// `sizes` has the number of UEs of each shard.
    fn ues_of_shard(&self, index: u32, sizes: &[u32]) -> Ues {
        let index = index as usize;
        let before: u32 = sizes[..index].iter().sum();
        let first_address = match self.first_addresses.get(index) {
            Some(&listed) => listed,
            None => self.ues.address(before),
        };
        Ues { count: sizes[index], first_address, first_number: self.ues.first_number + before, ..self.ues }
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
        let mut one = self.clone();
        let mut needs = Vec::new();
        for index in 0..count {
            one.shard = Shard::new(index, count);
            needs.push(one.least_ues(1).max(1));
        }
        let even = even_sizes(self.ues.count, count);
        if even.iter().zip(&needs).all(|(&size, &need)| u64::from(size) >= need) {
            return Ok(even);
        }
        let needed: u64 = needs.iter().sum();
        let Some(spare) = u64::from(self.ues.count).checked_sub(needed) else {
            return Err(format!("ues.count: {count} shards need at least {needed} UEs"));
        };
        let mut sizes = even_sizes(spare as u32, count);
        for (size, need) in sizes.iter_mut().zip(needs) {
            *size += need as u32;
        }
        Ok(sizes)
    }
}

/// Deals out the UEs in pairs. An odd one goes to the last shard.
fn even_sizes(ues: u32, shards: u32) -> Vec<u32> {
    let mut sizes = Vec::new();
    for index in 0..shards {
        let pairs = (ues / 2 + shards - 1 - index) / shards;
        let odd_one = if index + 1 == shards { ues % 2 } else { 0 };
        sizes.push(2 * pairs + odd_one);
    }
    sizes
}

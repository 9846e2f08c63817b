//! What a talker writes in place of speech, so that a listener knows when the packet left and whether it was expected.

use mcptt_codec::voice::{Encoding, MAX_CARGO};
use mcptt_netio::{Nanos, SECOND};

use super::coding::Coding;
use crate::model::random::mix;

const LEN: usize = Stamp::LEN;
/// That of 6.7 kbit/s.
const LOWEST_AMR_MODE_WITH_ROOM: u8 = 3;
const TIME_MASK: u64 = (1 << 56) - 1;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Stamp {
    pub(super) sent: Nanos,
    /// Among all lanes.
    pub(super) conversation: u32,
    /// Counts the conversation's packets, whoever sent them.
    pub(super) serial: u32,
}

impl Stamp {
    /// The most that the lowest AMR-WB mode has room for.
    pub(super) const LEN: usize = 15;

    /// Whether the packets of a talker with this coding have room for one.
    pub(super) fn fits(coding: &Coding) -> bool {
        coding.formats.voice.encoding != Encoding::Amr || coding.mode >= LOWEST_AMR_MODE_WITH_ROOM
    }

    /// Whether so much of the hash follows the stamp that other bits cannot pass for one.
    pub(super) fn has_full_hash(cargo: &[u8]) -> bool {
        cargo.len() >= LEN + 4
    }

    /// Random bits are so once in a million.
    pub(super) fn is_recent(self, now: Nanos) -> bool {
        now.saturating_sub(self.sent) < 60 * SECOND
    }

    /// The low 56 bits of Unix time in nanoseconds, the conversation and the serial, all big-endian.
    /// The rest of the cargo repeats a hash of those, so that a change anywhere shows.
    pub(super) fn to_cargo(self, wall_offset: Nanos) -> [u8; MAX_CARGO] {
        let time = u128::from(self.sent.wrapping_add(wall_offset) & TIME_MASK);
        let [_, bytes @ ..] =
            (time << 64 | u128::from(self.conversation) << 32 | u128::from(self.serial)).to_be_bytes();
        filled(&bytes)
    }

    /// False if the speech bits are not as a talker of ours would have written them.
    pub(super) fn is_intact(cargo: &[u8]) -> bool {
        cargo.first_chunk().is_some_and(|stamp| filled(stamp).starts_with(cargo))
    }

    /// `now` supplies the high bits of the time. A stamp from the future is none of ours.
    pub(super) fn read(cargo: &[u8], wall_offset: Nanos, now: Nanos) -> Option<Self> {
        let mut bytes = [0; 16];
        bytes[1..].copy_from_slice(cargo.get(..LEN)?);
        let bits = u128::from_be_bytes(bytes);
        let age = now.wrapping_add(wall_offset).wrapping_sub((bits >> 64) as u64) & TIME_MASK;
        Some(Self { sent: now.checked_sub(age)?, conversation: (bits >> 32) as u32, serial: bits as u32 })
    }
}

fn filled(stamp: &[u8; LEN]) -> [u8; MAX_CARGO] {
    let word = |at: usize| u64::from_be_bytes(std::array::from_fn(|index| stamp[at + index]));
    let hash = mix(mix(word(0)) ^ word(LEN - 8)).to_be_bytes();
    std::array::from_fn(|at| if at < LEN { stamp[at] } else { hash[(at - LEN) % 8] })
}

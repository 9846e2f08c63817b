//! Which of a stream's latest packets have come.

/// A bit for each of the last `LENGTH` numbers, at that number modulo `LENGTH`. `WORDS` is a power of two.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Seen<const WORDS: usize>([u64; WORDS]);

impl<const WORDS: usize> Seen<WORDS> {
    pub(crate) const LENGTH: u32 = 64 * WORDS as u32;
    pub(crate) const NONE: Self = Self([0; WORDS]);

    /// Moves on by `step` numbers to `number`, which is the only one of them that has come.
    pub(crate) fn advance(&mut self, number: u32, step: u32) {
        if step >= Self::LENGTH {
            *self = Self::NONE;
        } else {
            for back in 1..step {
                let (word, bit) = Self::locate(number.wrapping_sub(back));
                self.0[word] &= !bit;
            }
        }
        self.insert(number);
    }

    pub(crate) fn contains(&self, number: u32) -> bool {
        let (word, bit) = Self::locate(number);
        self.0[word] & bit != 0
    }

    pub(crate) fn insert(&mut self, number: u32) {
        let (word, bit) = Self::locate(number);
        self.0[word] |= bit;
    }

    fn locate(number: u32) -> (usize, u64) {
        ((number % Self::LENGTH / 64) as usize, 1 << (number % 64))
    }
}

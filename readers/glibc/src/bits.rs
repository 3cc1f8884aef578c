//! A long row of bits. Those beyond its end are clear, and stay so.

use std::ops::Range;

pub struct Bits(Vec<u64>);

impl Bits {
    pub fn new(count: u64) -> Self {
        Self(vec![0; count.div_ceil(64) as usize])
    }

    #[inline]
    pub fn word(&self, index: u64) -> u64 {
        self.0.get(index as usize).copied().unwrap_or(0)
    }

    #[inline]
    pub fn has(&self, bit: u64) -> bool {
        self.word(bit / 64) >> (bit % 64) & 1 != 0
    }

    #[inline]
    pub fn set(&mut self, bit: u64) {
        if let Some(word) = self.0.get_mut((bit / 64) as usize) {
            *word |= 1 << (bit % 64);
        }
    }

    #[inline]
    pub fn fill(&mut self, bits: Range<u64>, value: bool) {
        let (mut start, end) = (bits.start, bits.end.min(self.0.len() as u64 * 64));
        while start < end {
            let count = (end - start).min(64 - start % 64);
            let (word, mask) = (&mut self.0[(start / 64) as usize], u64::MAX >> (64 - count) << (start % 64));
            *word = if value { *word | mask } else { *word & !mask };
            start += count;
        }
    }

    /// The first bit of the range that has this value, or the range's end.
    #[inline]
    pub fn find(&self, bits: Range<u64>, value: bool) -> u64 {
        let (mut bit, flip) = (bits.start, if value { 0 } else { u64::MAX });
        while bit < bits.end {
            match (self.word(bit / 64) ^ flip) >> (bit % 64) {
                0 => bit = (bit | 63) + 1,
                rest => return bits.end.min(bit + u64::from(rest.trailing_zeros())),
            }
        }
        bits.end
    }
}

//! Ranges of bits in arrays of words.

use core::ops::Range;

/// Bits `range` of one word; the range is not empty and ends at 64 or below.
#[inline(always)]
pub fn mask(range: Range<usize>) -> u64 {
    (u64::MAX << range.start) & (u64::MAX >> (64 - range.end))
}

/// The index of each word that a range of bits touches, with the range's bits in it.
#[inline(always)]
pub fn words(range: Range<usize>) -> impl Iterator<Item = (usize, u64)> {
    let Range { mut start, end } = range;
    core::iter::from_fn(move || {
        (start < end).then(|| {
            let word = start / 64;
            let bits = mask(start % 64..(end - word * 64).min(64));
            start = (word + 1) * 64;
            (word, bits)
        })
    })
}

/// The position of each set bit, lowest first.
#[inline(always)]
pub fn ones(mut word: u64) -> impl Iterator<Item = usize> {
    core::iter::from_fn(move || {
        (word != 0).then(|| {
            let bit = word.trailing_zeros() as usize;
            word &= word - 1;
            bit
        })
    })
}

/// The position of the set bit that has `rank` others below it, and the number of set bits. The
/// position means nothing unless the rank is below that number.
#[cfg(feature = "crypto")]
#[inline(always)]
pub fn select(word: u64, rank: usize) -> (usize, usize) {
    const BYTES: u64 = 0x0101_0101_0101_0101;
    // Each byte of `sums` holds a running count of at most 64. This counts those that do not exceed `limit`.
    let count_up_to = |sums: u64, limit: u64| {
        ((((((limit * BYTES) | BYTES << 7) - sums) >> 7) & BYTES).wrapping_mul(BYTES) >> 56) as u32
    };
    let pairs = word - (word >> 1 & (BYTES * 0x55));
    let nibbles = (pairs & (BYTES * 0x33)) + (pairs >> 2 & (BYTES * 0x33));
    let sums = ((nibbles + (nibbles >> 4)) & (BYTES * 0x0f)).wrapping_mul(BYTES);
    let rank = rank as u64 % 64;
    let shift = count_up_to(sums, rank) * 8 % 64;
    let spread = (((word >> shift & 0xff) * BYTES) & 0x8040_2010_0804_0201) + BYTES * 0x7f;
    let within = count_up_to(
        (spread >> 7 & BYTES).wrapping_mul(BYTES),
        rank.wrapping_sub(sums << 8 >> shift & 0xff) % 64,
    );
    ((shift + within) as usize, (sums >> 56) as usize)
}

/// The highest set bit within `range`. `word` gives each word by its index.
pub fn last_one(range: Range<usize>, word: impl Fn(usize) -> u64) -> Option<usize> {
    let mut end = range.end;
    while end > range.start {
        let index = (end - 1) / 64;
        let start = range.start.max(index * 64);
        if let Some(bit) = (word(index) & mask(start % 64..end - index * 64)).checked_ilog2() {
            return Some(index * 64 + bit as usize);
        }
        end = start;
    }
    None
}

/// The longest runs of set bits within `range`, lowest first. `word` gives each word by its index.
pub fn runs(range: Range<usize>, word: impl Fn(usize) -> u64) -> impl Iterator<Item = Range<usize>> {
    let Range { start: mut at, end } = range;
    let find = move |from: usize, flip: u64| {
        words(from..end)
            .find_map(|(index, bits)| Some(index * 64 + ones((word(index) ^ flip) & bits).next()?))
    };
    core::iter::from_fn(move || {
        let start = find(at, 0)?;
        at = find(start, u64::MAX).unwrap_or(end);
        Some(start..at)
    })
}

#[cfg(test)]
mod tests {
    use std::vec::Vec;

    use super::*;

    #[test]
    fn ranges_split_at_word_boundaries() {
        assert_eq!(words(62..129).collect::<Vec<_>>(), [(0, 3 << 62), (1, u64::MAX), (2, 1)]);
        assert_eq!(words(5..5).count(), 0);
    }

    #[cfg(feature = "crypto")]
    #[test]
    fn select_finds_each_set_bit() {
        let scattered =
            core::iter::successors(Some(1u64), |word| Some(word.wrapping_mul(0x9e37_79b9_7f4a_7c15)));
        for word in scattered.take(500).chain([u64::MAX, 1 << 63]) {
            for (rank, bit) in ones(word).enumerate() {
                assert_eq!(select(word, rank), (bit, word.count_ones() as usize));
            }
        }
    }

    #[test]
    fn the_last_one_keeps_to_the_range() {
        let bits = [0b1010, 0, 1 << 5];
        let last = |range| last_one(range, |index| bits[index]);
        assert_eq!(
            [0..192, 0..133, 2..3, 1..3, 4..133, 7..7].map(last),
            [Some(133), Some(3), None, Some(1), None, None]
        );
    }

    #[test]
    fn runs_join_across_words_and_keep_to_the_range() {
        let bits = [0b1011 | 1 << 63, u64::MAX, 0b1101];
        assert_eq!(runs(1..131, |index| bits[index]).collect::<Vec<_>>(), [1..2, 3..4, 63..129, 130..131]);
    }
}

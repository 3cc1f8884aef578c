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

    #[test]
    fn runs_join_across_words_and_keep_to_the_range() {
        let bits = [0b1011 | 1 << 63, u64::MAX, 0b1101];
        assert_eq!(runs(1..131, |index| bits[index]).collect::<Vec<_>>(), [1..2, 3..4, 63..129, 130..131]);
    }
}

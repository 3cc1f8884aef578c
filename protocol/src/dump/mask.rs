//! A bitmask of any length.

use std::fmt;
use std::ops::Range;

/// A set of slot or page numbers. It takes memory only up to its highest set bit.
#[derive(Clone, PartialEq, Eq)]
pub struct Mask(Words);

/// `Many` has at least two words and does not end in zero, so equal sets compare equal.
#[derive(Clone, PartialEq, Eq)]
enum Words {
    One(u64),
    Many(Box<[u64]>),
}

impl Mask {
    /// A mask from its words, the least significant first.
    pub fn from_words(words: &[u64]) -> Self {
        match words.iter().rposition(|&word| word != 0) {
            None => Self::default(),
            Some(0) => Self(Words::One(words[0])),
            Some(last) => Self(Words::Many(words[..=last].into())),
        }
    }

    /// The words, the least significant first. Bits beyond them are clear.
    pub fn words(&self) -> &[u64] {
        match &self.0 {
            Words::One(word) => std::slice::from_ref(word),
            Words::Many(words) => words,
        }
    }

    /// Whether a bit is set.
    pub fn get(&self, bit: u64) -> bool {
        self.words().get((bit / 64) as usize).is_some_and(|word| word >> (bit % 64) & 1 == 1)
    }

    /// One more than the highest set bit, or 0.
    pub fn bit_length(&self) -> u64 {
        let words = self.words();
        words.len() as u64 * 64 - u64::from(words[words.len() - 1].leading_zeros())
    }

    /// The number of set bits.
    pub fn count(&self) -> u64 {
        self.words().iter().map(|word| u64::from(word.count_ones())).sum()
    }

    /// The number of set bits in a range.
    pub fn count_in(&self, bits: Range<u64>) -> u64 {
        let words = self.words();
        let end = bits.end.min(words.len() as u64 * 64);
        if bits.start >= end {
            return 0;
        }
        let (first, last) = ((bits.start / 64) as usize, ((end - 1) / 64) as usize);
        let (head, tail) = (!0 << (bits.start % 64), !0 >> (63 - (end - 1) % 64));
        if first == last {
            return (words[first] & head & tail).count_ones().into();
        }
        let middle: u64 = words[first + 1..last].iter().map(|word| u64::from(word.count_ones())).sum();
        middle + u64::from((words[first] & head).count_ones() + (words[last] & tail).count_ones())
    }

    /// The lowest set bit in a range.
    pub fn first_set(&self, bits: Range<u64>) -> Option<u64> {
        self.first_unlike(0, bits)
    }

    /// The lowest clear bit in a range.
    pub fn first_clear(&self, bits: Range<u64>) -> Option<u64> {
        let beyond = bits.start.max(self.words().len() as u64 * 64);
        self.first_unlike(!0, bits.clone()).or((beyond < bits.end).then_some(beyond))
    }

    fn first_unlike(&self, background: u64, bits: Range<u64>) -> Option<u64> {
        let mut bit = bits.start;
        while bit < bits.end {
            let rest = (self.words().get((bit / 64) as usize)? ^ background) >> (bit % 64);
            if rest != 0 {
                return Some(bit + u64::from(rest.trailing_zeros())).filter(|&found| found < bits.end);
            }
            bit = (bit | 63) + 1;
        }
        None
    }

    /// The runs of set bits, in ascending order.
    pub fn runs(&self) -> impl Iterator<Item = Range<u64>> {
        let (mut next, length) = (0, self.bit_length());
        std::iter::from_fn(move || {
            let start = self.first_set(next..length)?;
            next = self.first_clear(start..length).unwrap_or(length);
            Some(start..next)
        })
    }
}

/// The addresses of some pages, in runs. Each window has the address of its first page, and a bit for each page.
pub fn page_runs(windows: &[(u64, Mask)], page_size: u64) -> impl Iterator<Item = Range<u64>> {
    windows.iter().flat_map(move |(start, pages)| {
        pages.runs().map(move |run| start + run.start * page_size..start + run.end * page_size)
    })
}

impl Default for Mask {
    fn default() -> Self {
        Self(Words::One(0))
    }
}

impl From<u64> for Mask {
    fn from(word: u64) -> Self {
        Self(Words::One(word))
    }
}

/// Collects one truth value for each bit, from bit 0 upward.
impl FromIterator<bool> for Mask {
    fn from_iter<I: IntoIterator<Item = bool>>(bits: I) -> Self {
        let mut words = Vec::new();
        for (bit, set) in bits.into_iter().enumerate() {
            words.resize(bit / 64 + 1, 0);
            words[bit / 64] |= u64::from(set) << (bit % 64);
        }
        Self::from_words(&words)
    }
}

/// As a dump writes it: `0x` and hexadecimal digits.
impl fmt::Display for Mask {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut words = self.words().iter().rev();
        write!(f, "{:#x}", words.next().unwrap_or(&0))?;
        words.try_for_each(|word| write!(f, "{word:016x}"))
    }
}

impl fmt::Debug for Mask {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

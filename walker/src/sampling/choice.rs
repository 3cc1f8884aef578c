//! Which pages are sampled.
//!
//! Page `p` is, if `p * φ + offset` has a small fractional part. The offset is random, so each page has
//! the same chance whatever it holds; the golden ratio spreads the chosen ones evenly, and keeps them from
//! falling into step with the control blocks.

use crate::source::PAGE;

/// The fractional part of the golden ratio, times 2^64.
const GOLDEN: u64 = 0x9e37_79b9_7f4a_7c15;

/// The sampled pages of one process.
#[derive(Clone, Copy)]
pub struct Choice {
    /// Random.
    pub offset: u64,
    /// From [`limit_for`].
    pub limit: u64,
}

/// The limit that chooses one page in `rate`, which is not zero.
pub fn limit_for(rate: u64) -> u64 {
    u64::MAX / rate
}

impl Choice {
    /// Whether the page of an address is sampled.
    #[inline(always)]
    pub fn has(self, address: u64) -> bool {
        (address / PAGE).wrapping_mul(GOLDEN).wrapping_add(self.offset) <= self.limit
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_page_in_the_rate_is_chosen_at_any_place_in_a_control_block() {
        for (rate, stride) in [(1, 1), (64, 1), (64, 4), (64, 16), (64, 64), (64, 256), (100, 256)] {
            let choice = Choice { offset: stride << 50, limit: limit_for(rate) };
            let pages = (0..100 * rate).map(|index| (1 << 40) + index * stride * PAGE);
            let chosen = pages.filter(|&page| choice.has(page)).count();
            assert!((90..=110).contains(&chosen), "{chosen} at rate {rate}, stride {stride}");
        }
    }
}

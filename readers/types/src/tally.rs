//! Sums over a sample of pages, each read with a known chance.
//!
//! A page that was certain to be read counts as it is. The others are scaled up by their chances, and then by one
//! ratio that makes them add up to what the masks say of all such pages.

use dfwmalloc_protocol::dump::Holding;

/// Blocks, and the bytes that they hold and pin.
#[derive(Clone, Copy, Default)]
pub struct Amount {
    pub count: f64,
    pub live: f64,
    pub pinned: f64,
}

/// Of one type on the pages that were read, or of everything on them.
#[derive(Clone, Copy, Default)]
pub struct Tally {
    count: Sums,
    live: Sums,
    pinned: Sums,
}

#[derive(Clone, Copy, Default)]
struct Sums {
    certain: f64,
    scaled: f64,
    /// The terms of the variance: the part's square, and its product with the whole of its page.
    square: f64,
    product: f64,
}

impl Tally {
    /// Adds `part` of a page that has `whole`.
    pub fn add(&mut self, part: Amount, whole: Amount, chance: f64) {
        self.count.add(part.count, whole.count, chance);
        self.live.add(part.live, whole.live, chance);
        self.pinned.add(part.pinned, whole.pinned, chance);
    }

    /// `all` is the tally of everything read, and `uncertain` is on all pages that had a chance below 1.
    pub fn estimate(&self, all: &Self, uncertain: Amount) -> Holding {
        let (live, live_margin) = self.live.estimate(&all.live, uncertain.live);
        let (pinned, pinned_margin) = self.pinned.estimate(&all.pinned, uncertain.pinned);
        // By the ratio of the bytes, so that blocks of one size keep it.
        let count = self.count.certain + self.count.scaled * ratio(uncertain.live, all.live.scaled);
        Holding { count: count.round() as u64, live, live_margin, pinned, pinned_margin }
    }
}

impl Sums {
    fn add(&mut self, part: f64, whole: f64, chance: f64) {
        if chance >= 1.0 {
            self.certain += part;
            return;
        }
        let spread = (1.0 - chance) / (chance * chance);
        self.scaled += part / chance;
        self.square += spread * part * part;
        self.product += spread * part * whole;
    }

    fn estimate(&self, all: &Self, uncertain: f64) -> (u64, u64) {
        let share = ratio(self.scaled, all.scaled);
        let variance = self.square - 2.0 * share * self.product + share * share * all.square;
        // Rounded down, so that the types never add up to more than the ledger has.
        ((self.certain + share * uncertain + 1e-3) as u64, (2.0 * variance.max(0.0).sqrt()).round() as u64)
    }
}

fn ratio(part: f64, whole: f64) -> f64 {
    if whole > 0.0 { part / whole } else { 0.0 }
}

//! Sums over a sample of pages, each read with a known chance.
//!
//! A page that was certain to be read counts as it is. The others are scaled up by their chances, and then by one
//! ratio that makes them add up to what the masks say of all such pages. Pages that are mostly free have a ratio
//! of their own: the few survivors on them would otherwise be scaled by what a dense type's pages happen to yield.

use dfwmalloc_analysis::total_holding;
use dfwmalloc_protocol::dump::Holding;

/// Blocks, and the bytes that they hold and pin.
#[derive(Clone, Copy, Default)]
pub struct Amount {
    pub count: f64,
    pub live: f64,
    pub pinned: f64,
}

impl Amount {
    /// For a whole page: 1 if it is mostly free.
    fn stratum(&self) -> usize {
        usize::from(self.pinned > self.live)
    }
}

/// All pages that had a chance below 1, read or not.
#[derive(Default)]
pub struct Uncertain([Amount; 2]);

impl Uncertain {
    pub fn add(&mut self, whole: Amount) {
        let sum = &mut self.0[whole.stratum()];
        sum.live += whole.live;
        sum.pinned += whole.pinned;
    }
}

/// Of one type on the pages that were read, or of everything on them.
#[derive(Default)]
pub struct Tally([Stratum; 2]);

#[derive(Default)]
struct Stratum {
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
        let sums = &mut self.0[whole.stratum()];
        sums.count.add(part.count, whole.count, chance);
        sums.live.add(part.live, whole.live, chance);
        sums.pinned.add(part.pinned, whole.pinned, chance);
    }

    /// `all` is the tally of everything read.
    pub fn estimate(&self, all: &Self, uncertain: &Uncertain) -> Holding {
        total_holding(&[0, 1].map(|index| self.0[index].estimate(&all.0[index], uncertain.0[index])))
    }
}

impl Stratum {
    fn estimate(&self, all: &Self, uncertain: Amount) -> Holding {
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

//! Sums over a sample of pages, each read with a known chance.
//!
//! A page that was certain to be read counts as it is. The others are scaled up by their chances, and then by one
//! ratio that makes them add up to what the masks say of all such pages. Pages that are mostly free have a ratio
//! of their own: the few survivors on them would otherwise be scaled by what a dense type's pages happen to yield.
//! So have shared pages.

use dfwmalloc_analysis::total_holding;
use dfwmalloc_protocol::dump::Holding;

/// So many pages of each kind are read for certain.
const FIRST_READ: f64 = 12.0;

/// Blocks, and the bytes that they hold and pin.
#[derive(Clone, Copy, Default)]
pub struct Amount {
    pub count: f64,
    pub live: f64,
    pub pinned: f64,
}

/// All that starts on one page.
#[derive(Clone, Copy)]
pub struct Page {
    pub whole: Amount,
    /// That it is read. It may be above 1.
    pub chance: f64,
    pub is_shared: bool,
}

impl Page {
    fn stratum(&self) -> usize {
        usize::from(self.whole.pinned > self.whole.live) + 2 * usize::from(self.is_shared)
    }
}

/// All pages that had a chance below 1, read or not.
#[derive(Default)]
pub struct Uncertain {
    sums: [Amount; 4],
    seen: [f64; 4],
}

impl Uncertain {
    /// Takes in any page, and returns it with its final chance. The first pages of each kind get a better one, or a
    /// kind with few might have none read, and its bytes would go to no type.
    pub fn admit(&mut self, mut page: Page) -> Page {
        let (sum, seen) = (&mut self.sums[page.stratum()], &mut self.seen[page.stratum()]);
        if page.chance < 1.0 {
            *seen += 1.0;
            page.chance = page.chance.max(FIRST_READ / *seen);
        }
        if page.chance < 1.0 {
            sum.live += page.whole.live;
            sum.pinned += page.whole.pinned;
        }
        page
    }
}

/// Of one type on the pages that were read, or of everything on them.
#[derive(Default)]
pub struct Tally([Stratum; 4]);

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
    /// Adds a part of a page.
    pub fn add(&mut self, part: Amount, page: Page) {
        let (sums, Page { whole, chance, .. }) = (&mut self.0[page.stratum()], page);
        sums.count.add(part.count, whole.count, chance);
        sums.live.add(part.live, whole.live, chance);
        sums.pinned.add(part.pinned, whole.pinned, chance);
    }

    /// `all` is the tally of everything read.
    pub fn estimate(&self, all: &Self, uncertain: &Uncertain) -> Holding {
        let strata = [0, 1, 2, 3].map(|index| self.0[index].estimate(&all.0[index], uncertain.sums[index]));
        let shared = total_holding(&strata[2..]);
        Holding { shared: [shared.count, shared.live, shared.pinned], ..total_holding(&strata) }
    }
}

impl Stratum {
    fn estimate(&self, all: &Self, uncertain: Amount) -> Holding {
        let (live, live_margin) = self.live.estimate(&all.live, uncertain.live);
        let (pinned, pinned_margin) = self.pinned.estimate(&all.pinned, uncertain.pinned);
        // By the ratio of the bytes, so that blocks of one size keep it.
        let count = self.count.certain + self.count.scaled * ratio(uncertain.live, all.live.scaled);
        Holding { count: count.round() as u64, live, live_margin, pinned, pinned_margin, shared: [0; 3] }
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

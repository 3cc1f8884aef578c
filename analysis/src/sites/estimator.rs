//! Scales a sample up to the heap: a ratio estimator in each stratum, with pages as the units.

use std::collections::BTreeMap;

use dfwmalloc_protocol::dump::Metadata;

use super::Estimate;
use super::pages::{self, Stratum, Weight};
use super::survey::Located;
use crate::RowView;

/// A sample in which all pages agree may still have missed up to three pages' worth that do not. This many
/// pages, as one more standard error, make the margin say so.
const UNSEEN_PAGES: f64 = 1.5;

/// The known total that a figure is a share of.
#[derive(Clone, Copy)]
pub enum Measure {
    Pinned,
    Live,
}

/// Sums of a figure over pages.
#[derive(Clone, Copy, Default)]
struct Sums {
    plain: f64,
    squares: f64,
}

impl Sums {
    fn add(&mut self, value: f64) {
        self.plain += value;
        self.squares += value * value;
    }
}

/// Some pages of one stratum.
#[derive(Clone, Copy, Default)]
struct Pages {
    count: f64,
    by_measure: [Sums; 2],
}

impl Pages {
    fn add(&mut self, page: Weight) {
        self.count += 1.0;
        self.by_measure[Measure::Pinned as usize].add(page.pinned);
        self.by_measure[Measure::Live as usize].add(page.live);
    }

    fn sums(&self, measure: Measure) -> Sums {
        self.by_measure[measure as usize]
    }
}

#[derive(Default)]
struct Census {
    all: Pages,
    sampled: Pages,
    /// The share of all pages that the sample can speak for.
    coverage: f64,
}

pub struct Estimator {
    strata: BTreeMap<Stratum, Census>,
    /// The weight of the samples on each page, by row and page.
    sampled: BTreeMap<(usize, u64), Weight>,
}

impl Estimator {
    /// `located` is in address order.
    pub fn new(rows: &[RowView<'_>], located: &[Located<'_>], metadata: &Metadata) -> Self {
        let (mut strata, mut sampled) = (BTreeMap::<_, Census>::new(), BTreeMap::new());
        for view in rows {
            for page in pages::weights(view, metadata.page_size) {
                strata.entry(Stratum::of(view, page)).or_default().all.add(page);
            }
        }
        for page in located.chunk_by(Located::is_beside) {
            let sum = |of: fn(Weight) -> f64| page.iter().map(|found| of(found.weight)).sum();
            let weight = Weight { pinned: sum(|it| it.pinned), live: sum(|it| it.live) };
            strata.entry(page[0].stratum).or_default().sampled.add(weight);
            sampled.insert((page[0].row, page[0].page), weight);
        }
        for census in strata.values_mut().filter(|census| census.sampled.count > 0.0) {
            census.coverage = metadata.sampling.map_or(1.0, |rate| coverage(census, rate.max(1) as f64));
        }
        Self { strata, sampled }
    }

    /// Live bytes that no sample speaks for.
    pub fn uncovered_live(&self) -> u64 {
        let uncovered = |census: &Census| census.all.sums(Measure::Live).plain * (1.0 - census.coverage);
        self.strata.values().map(uncovered).sum::<f64>() as u64
    }

    /// Adds up a figure over samples in address order, and scales it to the heap.
    pub fn estimate<'a>(
        &self,
        samples: &[Located<'a>],
        measure: Measure,
        figure: impl Fn(&Located<'a>) -> f64,
    ) -> Estimate {
        let mut found = BTreeMap::<Stratum, (Sums, f64)>::new();
        for page in samples.chunk_by(Located::is_beside) {
            let (value, weight) =
                (page.iter().map(&figure).sum(), self.sampled[&(page[0].row, page[0].page)]);
            let (sums, products) = found.entry(page[0].stratum).or_default();
            sums.add(value);
            *products += value * [weight.pinned, weight.live][measure as usize];
        }
        let (mut bytes, mut variance) = (0.0, 0.0);
        for (stratum, (figure, products)) in found {
            let census = &self.strata[&stratum];
            let sampled = census.sampled.sums(measure);
            if figure.plain <= 0.0 || sampled.plain <= 0.0 {
                continue;
            }
            let scale = census.coverage * census.all.sums(measure).plain / sampled.plain;
            let share = figure.plain / sampled.plain;
            let residuals = figure.squares - 2.0 * share * products + share * share * sampled.squares;
            let unseen = UNSEEN_PAGES * figure.squares / figure.plain;
            let unsampled = 1.0 - census.sampled.count / census.all.count;
            bytes += scale * figure.plain;
            variance += scale * scale * unsampled * (residuals.max(0.0) + unseen * unseen);
        }
        // Rounding down keeps the sites within the ledger; the small term undoes floating-point error.
        Estimate { bytes: (bytes + 1e-3) as u64, margin: (2.0 * variance.sqrt()) as u64 }
    }
}

/// All of a stratum, unless its sample is far too small for the rate, as when lines are missing from the dump.
fn coverage(census: &Census, rate: f64) -> f64 {
    let (all, sampled) = (census.all.count, census.sampled.count);
    if all > rate * (sampled + 4.0 * sampled.sqrt() + 4.0) { rate * sampled / all } else { 1.0 }
}

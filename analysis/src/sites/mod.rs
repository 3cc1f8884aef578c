//! Which call sites pin free memory.
//!
//! The masks say exactly how much each used slot pins: a page's pinned free bytes are divided among its used
//! slots by their bytes on it. The samples say which site some of those slots came from. Pages are sorted
//! into strata, by size class and by how empty they are, and each stratum's total is divided among the sites
//! as it is in its sample. So a dense site is never blamed for sparse pages that the sample missed, and the
//! shares and the rest add up to the ledger.

mod estimator;
mod frames;
mod pages;

use std::cmp::Reverse;

use dfwmalloc_protocol::dump::Sample;

use crate::Analysis;
use estimator::{Estimator, Measure};
pub use frames::past_standard_library;
use pages::{Stratum, Weight};

/// The site of a sample whose stack is not known.
const UNKNOWN: u64 = 0;

/// The call sites of a dump.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Sites {
    /// The sites with a live sample, the most pinned bytes first.
    pub ranked: Vec<Site>,
    /// The ledger's `free_pinned` that no site accounts for.
    pub unattributed: u64,
    /// Bytes in used slots beyond what the program asked for. Slots that no sample speaks for add only
    /// to the margin.
    pub rounding: Estimate,
    /// Samples that lie in a used slot.
    pub samples: u64,
}

/// One call stack, and what its allocations do to the heap.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Site {
    /// Its key in the metadata's `sites`.
    pub id: u64,
    /// Free resident bytes that its allocations pin.
    pub pinned: Estimate,
    /// The part of `pinned` on pages where no other site's slot starts: what moving this site alone saves.
    pub pinned_alone: Estimate,
    /// Bytes in its used slots.
    pub live: Estimate,
    /// Its sampled allocations.
    pub samples: u64,
    /// The pages on which those start.
    pub pages: u64,
    /// The median age of its samples.
    pub median_age_ms: u64,
}

/// Bytes scaled up from a sample.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Estimate {
    /// The figure.
    pub bytes: u64,
    /// Two standard errors.
    pub margin: u64,
}

/// A sample that lies in a used slot.
struct Located<'a> {
    sample: &'a Sample,
    row: usize,
    slot: u64,
    page: u64,
    stratum: Stratum,
    weight: Weight,
    /// Every sample on its page has its site.
    is_alone: bool,
}

impl Located<'_> {
    /// Whether both slots start in the same row's part of the same page.
    fn is_beside(&self, other: &Self) -> bool {
        (self.row, self.page) == (other.row, other.page)
    }

    fn rounding(&self) -> f64 {
        let is_size_known = self.sample.site != UNKNOWN || self.sample.requested > 0;
        if is_size_known { (self.weight.live - self.sample.requested as f64).max(0.0) } else { 0.0 }
    }
}

impl Analysis<'_> {
    /// Ranks the call sites, if the dump was taken with sampling on.
    pub fn sites(&self) -> Option<Sites> {
        let metadata = self.dump.metadata();
        if metadata.sampling.is_none() && metadata.samples.is_empty() {
            return None;
        }
        let mut located = self.locate_samples();
        let estimator = Estimator::new(&self.rows, &located, metadata);
        let mut rounding = estimator.estimate(&located, Measure::Live, Located::rounding);
        // Size classes are about an eighth apart.
        rounding.margin += estimator.uncovered_live() / 8;

        located.sort_by_key(|found| found.sample.site);
        let by_site = located.chunk_by(|a, b| a.sample.site == b.sample.site);
        let known = by_site.filter(|samples| samples[0].sample.site != UNKNOWN);
        let mut ranked: Vec<_> = known.map(|samples| Site::new(samples, &estimator)).collect();
        ranked.sort_by_key(|site| Reverse((site.pinned.bytes, site.live.bytes)));
        let attributed = ranked.iter().map(|site| site.pinned.bytes).sum();
        let unattributed = self.ledger.free_pinned.saturating_sub(attributed);
        Some(Sites { ranked, unattributed, rounding, samples: located.len() as u64 })
    }

    /// In address order.
    fn locate_samples(&self) -> Vec<Located<'_>> {
        let (metadata, page_size) = (self.dump.metadata(), self.dump.metadata().page_size);
        let locate = |sample| {
            let &Sample { address, .. } = sample;
            let row = self.dump.row_at(address)?;
            let view = &self.rows[row];
            let slot = view.row.slot_at(address).filter(|&slot| view.row.used_mask.get(slot))?;
            let (page, weight) =
                (view.row.slot_address(slot) / page_size, Weight::of(view, slot..slot + 1, page_size));
            Some(Located {
                sample,
                row,
                slot,
                page,
                stratum: Stratum::of(view, weight),
                weight,
                is_alone: false,
            })
        };
        let mut located: Vec<_> = metadata.samples.iter().filter_map(locate).collect();
        located.sort_by_key(|found| (found.row, found.slot));
        located.dedup_by_key(|found| (found.row, found.slot));
        for page in located.chunk_by_mut(Located::is_beside) {
            let view = &self.rows[page[0].row];
            let slots = pages::slots_starting_on(view, page[0].page, page_size);
            let stratum = Stratum::of(view, Weight::of(view, slots, page_size));
            page.iter_mut().for_each(|found| found.stratum = stratum);
        }
        for page in located.chunk_by_mut(|a, b| a.page == b.page) {
            let is_alone = page.iter().all(|found| found.sample.site == page[0].sample.site);
            page.iter_mut().for_each(|found| found.is_alone = is_alone);
        }
        located
    }
}

impl Site {
    fn new(samples: &[Located<'_>], estimator: &Estimator) -> Self {
        let mut ages: Vec<_> = samples.iter().map(|found| found.sample.age_ms).collect();
        let if_alone = |found: &Located<'_>| if found.is_alone { found.weight.pinned } else { 0.0 };
        Self {
            id: samples[0].sample.site,
            pinned: estimator.estimate(samples, Measure::Pinned, |found| found.weight.pinned),
            pinned_alone: estimator.estimate(samples, Measure::Pinned, if_alone),
            live: estimator.estimate(samples, Measure::Live, |found| found.weight.live),
            samples: samples.len() as u64,
            pages: samples.chunk_by(|a, b| a.page == b.page).count() as u64,
            median_age_ms: *ages.select_nth_unstable(samples.len() / 2).1,
        }
    }
}

//! Which call sites pin free memory.
//!
//! The masks say exactly how much each used slot pins: a page's pinned free bytes are divided among its used
//! slots by their bytes on it. The samples say which site some of those slots came from. Each class's total
//! is then divided among the sites as it is in the sample, so the shares and the rest add up to the ledger.

use std::borrow::Cow;
use std::cmp::Reverse;
use std::collections::BTreeMap;

use dfwmalloc_protocol::dump::{Metadata, Sample};

use crate::usage::overlap;
use crate::{Analysis, Class, ClassSummary, RowView};

/// The call sites of a dump.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Sites {
    /// The sites with a live sample, the most pinned bytes first.
    pub ranked: Vec<Site>,
    /// The ledger's `free_pinned` that no site accounts for.
    pub unattributed: u64,
    /// Bytes in used slots beyond what the program asked for, in the classes that have samples.
    pub rounding: Estimate,
    /// Samples that lie in a used slot.
    pub samples: u64,
}

/// One call stack, and what its allocations do to the heap.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Site {
    /// Its key in [`Metadata::sites`].
    pub id: u64,
    /// Free resident bytes that its allocations pin.
    pub pinned: Estimate,
    /// Bytes in its used slots.
    pub live: Estimate,
    /// Its sampled allocations.
    pub samples: u64,
    /// The pages on which those start.
    pub pages: u64,
    /// The median age of its samples.
    pub median_age_ms: u64,
    /// Indexes of the rows that hold its samples, in ascending order.
    pub rows: Vec<usize>,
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
    class: Class,
    page: u64,
    pinned: f64,
    live: f64,
}

/// What one sampled byte of a class stands for.
struct Scale {
    pinned: f64,
    live: f64,
}

impl Analysis<'_> {
    /// Ranks the call sites, if the dump was taken with sampling on.
    pub fn sites(&self) -> Option<Sites> {
        let metadata = self.dump.metadata();
        if metadata.sampling.is_none() && metadata.samples.is_empty() {
            return None;
        }
        let mut located: Vec<_> = metadata.samples.iter().filter_map(|sample| self.locate(sample)).collect();
        located.sort_by_key(|found| (found.row, found.slot));
        located.dedup_by_key(|found| (found.row, found.slot));
        let scales = self.scales(&located);
        let estimator = Estimator { scales, sampling: metadata.sampling };
        let rounding = estimator.estimate(&located, |found, scale| {
            (found.live - found.sample.requested as f64).max(0.0) * scale.live
        });

        located.sort_by_key(|found| found.sample.site);
        let by_site = located.chunk_by(|a, b| a.sample.site == b.sample.site);
        let mut ranked: Vec<_> = by_site.map(|samples| estimator.site(samples)).collect();
        ranked.sort_by_key(|site| Reverse((site.pinned.bytes, site.live.bytes)));
        let attributed = ranked.iter().map(|site| site.pinned.bytes).sum();
        let unattributed = self.ledger.free_pinned.saturating_sub(attributed);
        Some(Sites { ranked, unattributed, rounding, samples: located.len() as u64 })
    }

    fn locate<'a>(&self, sample: &'a Sample) -> Option<Located<'a>> {
        let index = self.dump.row_at(sample.address)?;
        let (view, page_size) = (&self.rows[index], self.dump.metadata().page_size);
        let slot = view.row.slot_at(sample.address).filter(|&slot| view.row.used_mask.get(slot))?;
        Some(Located {
            sample,
            row: index,
            slot,
            class: Class::of(view.row),
            page: view.row.slot_address(slot) / page_size,
            pinned: pinned_by_slot(view, slot, page_size),
            live: view.row.slot_size as f64,
        })
    }

    fn scales(&self, located: &[Located<'_>]) -> BTreeMap<Class, Scale> {
        let mut by_class: BTreeMap<Class, Vec<&Located<'_>>> = BTreeMap::new();
        located.iter().for_each(|found| by_class.entry(found.class).or_default().push(found));
        let scale = |class: &ClassSummary| {
            let samples = by_class.get(&class.class)?;
            let covered = coverage(class, samples, self.dump.metadata().sampling);
            let ratio =
                |whole: u64, sampled: f64| if sampled > 0.0 { covered * whole as f64 / sampled } else { 0.0 };
            let pinned = ratio(class.usage.free_pinned, samples.iter().map(|found| found.pinned).sum());
            let live = ratio(class.usage.live, samples.iter().map(|found| found.live).sum());
            Some((class.class, Scale { pinned, live }))
        };
        self.classes.iter().filter_map(scale).collect()
    }
}

/// The share of a class that its samples can speak for: all of it, unless there are far too few for the
/// sampling rate, as when the sample table was full. Then the rest stays unattributed.
fn coverage(class: &ClassSummary, samples: &[&Located<'_>], sampling: Option<u64>) -> f64 {
    let Some(sampling) = sampling else { return 1.0 };
    let seen = samples.len() as f64 * sampling as f64 / class.used_slots as f64;
    let per_page = samples.chunk_by(|a, b| a.page == b.page).map(|page| page.len() as f64);
    let relative_error = standard_error(per_page, Some(sampling)) / samples.len() as f64;
    if seen * (1.0 + 3.0 * relative_error) < 1.0 { seen } else { 1.0 }
}

/// The standard error of a sum over sampled pages. Slots on one page are sampled together, so the page is
/// the unit.
fn standard_error(per_page: impl Iterator<Item = f64>, sampling: Option<u64>) -> f64 {
    let unsampled = sampling.map_or(1.0, |pages| 1.0 - 1.0 / pages.max(1) as f64);
    (per_page.map(|value| value * value).sum::<f64>() * unsampled).sqrt()
}

/// A used slot's share of the pinned free bytes of its row.
fn pinned_by_slot(view: &RowView<'_>, slot: u64, page_size: u64) -> f64 {
    let row = view.row;
    let bytes = row.slot_address(slot)..row.slot_address(slot + 1);
    let page_of = |address: u64| address / page_size * page_size..(address / page_size + 1) * page_size;
    let share_of = |page: std::ops::Range<u64>| {
        let usage = view.usage_in(page.clone());
        usage.free_pinned as f64 * overlap(&page, &bytes) as f64 / usage.live as f64
    };
    // Pages between a slot's first and last have no free byte.
    let (first, last) = (page_of(bytes.start), page_of(bytes.end - 1));
    let on_last = if first == last { 0.0 } else { share_of(last) };
    // The page where the header ends is pinned by every used slot alike, unless one lies on it.
    let header = view.usage_in(page_of(row.slot_address(0)));
    let on_header = if header.live == 0 { header.free_pinned as f64 / row.used as f64 } else { 0.0 };
    share_of(first) + on_last + on_header
}

struct Estimator {
    scales: BTreeMap<Class, Scale>,
    sampling: Option<u64>,
}

impl Estimator {
    /// Adds up a scaled figure over samples in address order.
    fn estimate(&self, samples: &[Located<'_>], figure: impl Fn(&Located<'_>, &Scale) -> f64) -> Estimate {
        let per_page = samples
            .chunk_by(|a, b| a.page == b.page)
            .map(|page| page.iter().map(|found| figure(found, &self.scales[&found.class])).sum::<f64>());
        // Rounding down keeps the sites within the ledger; the small term undoes floating-point error.
        let bytes = (per_page.clone().sum::<f64>() + 1e-3) as u64;
        Estimate { bytes, margin: (2.0 * standard_error(per_page, self.sampling)) as u64 }
    }

    fn site(&self, samples: &[Located<'_>]) -> Site {
        let mut ages: Vec<_> = samples.iter().map(|found| found.sample.age_ms).collect();
        Site {
            id: samples[0].sample.site,
            pinned: self.estimate(samples, |found, scale| found.pinned * scale.pinned),
            live: self.estimate(samples, |found, scale| found.live * scale.live),
            samples: samples.len() as u64,
            pages: samples.chunk_by(|a, b| a.page == b.page).count() as u64,
            median_age_ms: *ages.select_nth_unstable(samples.len() / 2).1,
            rows: samples.chunk_by(|a, b| a.row == b.row).map(|row| row[0].row).collect(),
        }
    }
}

impl Site {
    /// The call stack, innermost first: names where the dump has them, else module and offset, else addresses.
    pub fn frames<'a>(&self, metadata: &'a Metadata) -> Vec<Cow<'a, str>> {
        let mut frames = Vec::new();
        for address in metadata.sites.get(&self.id).into_iter().flatten() {
            match metadata.frames.get(address) {
                Some(names) => frames.extend(names.iter().map(Cow::from)),
                None => frames.push(unnamed_frame(*address, metadata).into()),
            }
        }
        frames
    }
}

fn unnamed_frame(address: u64, metadata: &Metadata) -> String {
    match metadata.modules.iter().find(|module| module.addresses.contains(&address)) {
        Some(module) => {
            let file = module.path.rsplit('/').next().unwrap_or_default();
            format!("{file}+{:#x}", address.wrapping_sub(module.bias))
        }
        None => format!("{address:#x}"),
    }
}

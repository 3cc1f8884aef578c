//! The samples of a dump, placed in its rows and sorted by call stack.

use std::borrow::Cow;
use std::collections::BTreeMap;

use dfwmalloc_protocol::dump::Sample;

use super::estimator::{Estimator, Measure};
use super::frames::{Frames, frames_of};
use super::holes::{Holes, Move};
use super::pages::{self, Stratum, Weight};
use super::wrappers::past_wrappers;
use super::{Cure, Estimate, Site};
use crate::Analysis;

/// The site of a sample whose call stack is not known.
pub const UNKNOWN: u64 = 0;

/// A sample that lies in a used slot.
#[derive(Clone, Copy)]
pub struct Located<'a> {
    pub sample: &'a Sample,
    pub row: usize,
    pub slot: u64,
    pub page: u64,
    pub stratum: Stratum,
    pub weight: Weight,
    /// The samples on its page, itself included.
    pub on_page: usize,
}

impl Located<'_> {
    /// Whether both slots start in the same row's part of the same page.
    pub fn is_beside(&self, other: &Self) -> bool {
        (self.row, self.page) == (other.row, other.page)
    }

    fn rounding(&self) -> f64 {
        let is_size_known = self.sample.site != UNKNOWN || self.sample.requested > 0;
        if is_size_known { (self.weight.live - self.sample.requested as f64).max(0.0) } else { 0.0 }
    }
}

/// A known call stack that has a live or a dead block in the sample.
pub struct CallStack<'a> {
    pub id: u64,
    pub frames: Frames<'a>,
    /// How many of the innermost frames are wrappers.
    pub wrappers: usize,
    /// Indices into the survey's `located`.
    pub samples: Vec<usize>,
}

impl CallStack<'_> {
    pub fn own_frames(&self) -> &[Cow<'_, str>] {
        &self.frames[self.wrappers..]
    }
}

pub struct Survey<'a> {
    pub analysis: &'a Analysis<'a>,
    /// In address order.
    pub located: Vec<Located<'a>>,
    pub estimator: Estimator,
    pub holes: Holes,
    /// In the order of their ids.
    pub call_stacks: Vec<CallStack<'a>>,
}

impl<'a> Survey<'a> {
    /// `None` if the dump was taken with sampling off.
    pub fn new(analysis: &'a Analysis<'a>) -> Option<Self> {
        let metadata = analysis.dump.metadata();
        if metadata.sampling.is_none() && metadata.samples.is_empty() {
            return None;
        }
        let located = locate_samples(analysis);
        let mut samples: BTreeMap<u64, Vec<usize>> = BTreeMap::new();
        located.iter().enumerate().for_each(|(at, it)| samples.entry(it.sample.site).or_default().push(at));
        metadata.holes.iter().for_each(|hole| _ = samples.entry(hole.site).or_default());
        samples.remove(&UNKNOWN);
        let call_stack = |(id, samples)| {
            let frames = frames_of(id, metadata);
            CallStack { id, wrappers: frames.len() - past_wrappers(&frames).len(), frames, samples }
        };
        Some(Self {
            analysis,
            estimator: Estimator::new(&analysis.rows, &located, metadata),
            holes: Holes::new(analysis),
            call_stacks: samples.into_iter().map(call_stack).collect(),
            located,
        })
    }

    /// The samples of some call stacks, in address order.
    pub fn samples_of(&self, call_stacks: &[&CallStack<'_>]) -> Vec<Located<'a>> {
        let mut indices: Vec<_> = call_stacks.iter().flat_map(|call_stack| &call_stack.samples).collect();
        indices.sort_unstable();
        indices.into_iter().map(|&index| self.located[index]).collect()
    }

    pub fn slot_size(&self, row: usize) -> u64 {
        self.analysis.rows[row].row.slot_size
    }

    /// The slot sizes in which a call stack has live samples.
    pub fn live_sizes(&self, call_stack: &CallStack<'_>) -> impl Iterator<Item = u64> {
        call_stack.samples.iter().map(|&index| self.slot_size(self.located[index].row))
    }

    /// Bytes in used slots beyond what the program asked for.
    pub fn rounding(&self) -> Estimate {
        let found = self.estimator.estimate(&self.located, Measure::Live, Located::rounding);
        // Size classes are about an eighth apart.
        Estimate { margin: found.margin + self.estimator.uncovered_live() / 8, ..found }
    }

    pub fn live(&self, samples: &[Located<'a>]) -> Estimate {
        self.estimator.estimate(samples, Measure::Live, |found| found.weight.live)
    }

    pub fn pinned(&self, samples: &[Located<'a>]) -> Estimate {
        self.estimator.estimate(samples, Measure::Pinned, |found| found.weight.pinned)
    }

    /// The figures of some call stacks taken together. `None` if they have no live sample.
    pub fn site(&self, call_stacks: &[&CallStack<'_>]) -> Option<Site> {
        let samples = self.samples_of(call_stacks);
        let id = samples.first()?.sample.site;
        let (pinned, moving) = (self.pinned(&samples), Move::new(self, call_stacks, &samples));
        let pages = || samples.chunk_by(|a, b| a.page == b.page);
        let unshared: Vec<_> = pages().filter(|it| it.len() == it[0].on_page).map(|it| it[0].page).collect();
        let pinned_alone = moving.saving(|found| unshared.binary_search(&found.page).is_ok());
        let is_most = |bytes: u64| bytes * 2 > pinned.bytes;
        let cure = match moving.saving(|_| true).bytes {
            _ if !self.holes.are_known() => None,
            _ if is_most(pinned_alone.bytes) => Some(Cure::Move),
            together if is_most(together) => Some(Cure::MoveWithNeighbours),
            together => is_most(moving.explained().saturating_sub(together)).then_some(Cure::Compact),
        };
        let mut ages: Vec<_> = samples.iter().map(|found| found.sample.age_ms).collect();
        Some(Site {
            id,
            pinned,
            pinned_alone,
            cure,
            among: moving.main_maker(),
            live: self.live(&samples),
            samples: samples.len() as u64,
            pages: pages().count() as u64,
            median_age_ms: *ages.select_nth_unstable(samples.len() / 2).1,
        })
    }
}

/// In address order.
fn locate_samples<'a>(analysis: &'a Analysis<'a>) -> Vec<Located<'a>> {
    let (metadata, page_size) = (analysis.dump.metadata(), analysis.dump.metadata().page_size);
    let locate = |sample| {
        let &Sample { address, .. } = sample;
        let row = analysis.dump.row_at(address)?;
        let view = &analysis.rows[row];
        let slot = view.row.slot_at(address).filter(|&slot| view.row.used_mask.get(slot))?;
        let (page, weight) =
            (view.row.slot_address(slot) / page_size, Weight::of(view, slot..slot + 1, page_size));
        Some(Located { sample, row, slot, page, stratum: Stratum::of(view, weight), weight, on_page: 0 })
    };
    let mut located: Vec<_> = metadata.samples.iter().filter_map(locate).collect();
    located.sort_by_key(|found| (found.row, found.slot));
    located.dedup_by_key(|found| (found.row, found.slot));
    for page in located.chunk_by_mut(Located::is_beside) {
        let view = &analysis.rows[page[0].row];
        let slots = pages::slots_starting_on(view, page[0].page, page_size);
        let stratum = Stratum::of(view, Weight::of(view, slots, page_size));
        page.iter_mut().for_each(|found| found.stratum = stratum);
    }
    for page in located.chunk_by_mut(|a, b| a.page == b.page) {
        let on_page = page.len();
        page.iter_mut().for_each(|found| found.on_page = on_page);
    }
    located
}

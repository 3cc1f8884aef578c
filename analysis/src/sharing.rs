//! The pages of the heap that one process cannot give back by itself: those that others map too, and locked ones.

use std::collections::BTreeMap;
use std::ops::Range;

use crate::usage::overlap;
use crate::{Analysis, Class, RowView, Usage};

/// The heap by the state of its pages.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Sharing {
    /// Anonymous bytes that another process maps too, in the heap or not.
    pub shared_bytes: u64,
    /// The heap's share of those.
    pub shared: Usage,
    /// On pages that are locked, and not shared.
    pub locked: Usage,
    /// On all other pages.
    pub private: Usage,
    /// The releasable bytes that are shared, and lie in huge pages. The kernel splits those only when memory is short.
    pub releasable_in_huge_pages: u64,
    /// The same of private pages, where the library is too old to split them.
    pub left_in_huge_pages: u64,
}

/// The free bytes that a remedy can reach. The pinned ones are by class, because most remedies concern only some.
#[derive(Clone, Debug, Default)]
pub(crate) struct Reach {
    pub(crate) releasable: u64,
    pinned: BTreeMap<Class, u64>,
}

impl Reach {
    pub(crate) fn of(analysis: &Analysis<'_>, ranges: impl IntoIterator<Item = Range<u64>>) -> Self {
        let mut reach = Self::default();
        ranges.into_iter().for_each(|range| reach.add_range(analysis, &range));
        reach
    }

    /// All that is on private pages that are not locked.
    pub(crate) fn private(analysis: &Analysis<'_>) -> Self {
        let metadata = analysis.dump.metadata();
        let taken = metadata.process.shared_runs(metadata.page_size).chain(metadata.process.locked.clone());
        let mut taken = Vec::from_iter(taken.chain(std::iter::once(u64::MAX..u64::MAX)));
        taken.sort_by_key(|range| range.start);
        let gap_before =
            |end: &mut u64, next: Range<u64>| Some(std::mem::replace(end, next.end.max(*end))..next.start);
        Self::of(analysis, taken.into_iter().scan(0, gap_before).filter(|gap| !gap.is_empty()))
    }

    pub(crate) fn add_range(&mut self, analysis: &Analysis<'_>, addresses: &Range<u64>) {
        for view in analysis.rows_in(addresses).iter().filter(|view| view.usage.waste() > 0) {
            let usage = usage_of(view, addresses);
            self.releasable += usage.free_releasable;
            *self.pinned.entry(view.class).or_default() += usage.free_pinned;
        }
    }

    /// Adds `part / whole` of another.
    pub(crate) fn add(&mut self, other: &Self, part: u64, whole: u64) {
        self.releasable += scaled(other.releasable, part, whole);
        for (class, bytes) in &other.pinned {
            *self.pinned.entry(*class).or_default() += scaled(*bytes, part, whole);
        }
    }

    pub(crate) fn pinned(&self, is_wanted: impl Fn(Class) -> bool) -> u64 {
        self.pinned.iter().filter(|(class, _)| is_wanted(**class)).map(|(_, bytes)| bytes).sum()
    }
}

fn usage_of(view: &RowView<'_>, addresses: &Range<u64>) -> Usage {
    match overlap(addresses, &(view.row.address..view.row.end())) {
        all if all == view.row.size => view.usage,
        _ => view.usage_in(addresses.clone()),
    }
}

impl Sharing {
    pub(crate) fn new(analysis: &Analysis<'_>) -> Self {
        let metadata = analysis.dump.metadata();
        let process = &metadata.process;
        let mut sharing = Self {
            locked: process.locked.iter().map(|range| analysis.usage_in(range)).sum(),
            ..Self::default()
        };
        for run in process.shared_runs(metadata.page_size) {
            sharing.shared_bytes += run.end - run.start;
            sharing.shared += analysis.usage_in(&run);
            for both in parts_in(&process.locked, &run) {
                sharing.locked = less(&sharing.locked, &analysis.usage_in(&both));
            }
            let in_huge_pages = parts_in(&process.huge, &run).map(|both| analysis.usage_in(&both));
            sharing.releasable_in_huge_pages += in_huge_pages.sum::<Usage>().free_releasable;
        }
        if analysis.has_first_library() {
            let all =
                process.huge.iter().map(|range| analysis.usage_in(range)).sum::<Usage>().free_releasable;
            sharing.left_in_huge_pages = all.saturating_sub(sharing.releasable_in_huge_pages);
        }
        sharing.private = less(&less(&analysis.heap, &sharing.shared), &sharing.locked);
        sharing
    }
}

impl<'a> Analysis<'a> {
    /// Whether the process runs on DFWMalloc 0.1, which splits no huge page and moves no block.
    pub fn has_first_library(&self) -> bool {
        self.dump.metadata().library.as_deref().is_some_and(|version| version.starts_with("0.1."))
    }

    /// The usage of the heap's bytes within a range of addresses.
    pub(crate) fn usage_in(&self, addresses: &Range<u64>) -> Usage {
        self.rows_in(addresses).iter().map(|view| usage_of(view, addresses)).sum()
    }

    pub(crate) fn rows_in(&self, addresses: &Range<u64>) -> &[RowView<'a>] {
        let rows = &self.rows[self.rows.partition_point(|view| view.row.end() <= addresses.start)..];
        &rows[..rows.partition_point(|view| view.row.address < addresses.end)]
    }
}

/// What some ranges, in order and apart, have in common with another.
pub(crate) fn parts_in(ranges: &[Range<u64>], other: &Range<u64>) -> impl Iterator<Item = Range<u64>> {
    let near = ranges[ranges.partition_point(|range| range.end <= other.start)..].iter();
    near.take_while(|range| range.start < other.end)
        .map(|it| it.start.max(other.start)..it.end.min(other.end))
}

fn less(whole: &Usage, part: &Usage) -> Usage {
    combine(whole, part, u64::saturating_sub)
}

/// Each figure from the same figure of two others.
pub(crate) fn combine(one: &Usage, other: &Usage, figure: impl Fn(u64, u64) -> u64) -> Usage {
    Usage {
        size: figure(one.size, other.size),
        live: figure(one.live, other.live),
        used: figure(one.used, other.used),
        free_pinned: figure(one.free_pinned, other.free_pinned),
        free_releasable: figure(one.free_releasable, other.free_releasable),
        management: figure(one.management, other.management),
    }
}

/// `bytes * part / whole`, and 0 if `whole` is.
pub(crate) fn scaled(bytes: u64, part: u64, whole: u64) -> u64 {
    (u128::from(bytes) * u128::from(part)).checked_div(whole.into()).unwrap_or(0).min(u64::MAX.into()) as u64
}

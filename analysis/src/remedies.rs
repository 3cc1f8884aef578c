//! Whether a heap is healthy, and what would shrink it by how much.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use crate::{Analysis, Class, RowView, Usage};

/// Waste below either figure is healthy.
const UNHEALTHY: Threshold = Threshold { bytes: 4 << 20, percent: 10 };
/// A remedy below either figure is not worth the trouble.
const WORTHWHILE: Threshold = Threshold { bytes: 1 << 20, percent: 5 };
/// About the most that one arena's tables and its thread's cache add to a dump's `overhead`. Anything beyond
/// that follows the size of the heap, and would stay after a merge.
const ARENA_OVERHEAD: u64 = 32 << 10;

/// An amount and a share, both of which must be reached.
#[derive(Clone, Copy)]
pub(crate) struct Threshold {
    pub(crate) bytes: u64,
    pub(crate) percent: u64,
}

impl Threshold {
    /// The fewest bytes that matter beside `whole`.
    pub(crate) fn of(self, whole: u64) -> u64 {
        self.bytes.max((whole * self.percent).div_ceil(100))
    }
}

/// Something to do, and what it would return.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Remedy {
    /// What to do.
    pub action: Action,
    /// Resident bytes that it would return. No byte is counted in two remedies.
    pub bytes: u64,
    /// How far to trust `bytes`.
    pub accuracy: Accuracy,
}

/// What a remedy does.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    /// Return the pages that are not pinned.
    Trim,
    /// Move the live data of one size class together, within each arena.
    Repack(Class),
    /// The same for all the classes that are not worth it one by one.
    RepackRest,
    /// Use one arena, so that there is one set of tables, and one part-filled page for each class.
    MergeArenas,
}

/// How a price was found.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Accuracy {
    /// Counted page by page.
    Exact,
    /// No more than this.
    Bound,
    /// From a model.
    Estimate,
}

impl Accuracy {
    /// Its name in the report.
    pub fn name(self) -> &'static str {
        match self {
            Self::Exact => "exact",
            Self::Bound => "bound",
            Self::Estimate => "estimate",
        }
    }
}

impl Analysis<'_> {
    /// Whether the waste is too small, in amount or as a share of resident memory, to act on.
    pub fn is_healthy(&self) -> bool {
        self.ledger.waste() < UNHEALTHY.of(self.ledger.total())
    }

    /// The remedies that are worth the trouble, the largest first. A healthy heap has none.
    pub fn remedies(&self) -> Vec<Remedy> {
        if self.is_healthy() {
            return Vec::new();
        }
        let least = WORTHWHILE.of(self.ledger.total());
        let is_counted = self.is_complete() && !self.dump.metadata().residency_is_estimated;
        let at_most = if is_counted { Accuracy::Bound } else { Accuracy::Estimate };
        let accuracy = if is_counted && self.dump.has_residency() { Accuracy::Exact } else { at_most };
        let mut remedies =
            vec![Remedy { action: Action::Trim, bytes: self.ledger.free_releasable, accuracy }];

        let pinned = self.pinned_by_class();
        let repack = |action, bytes| Remedy { action, bytes, accuracy: at_most };
        remedies.extend(pinned.iter().map(|(&class, pinned)| repack(Action::Repack(class), pinned.holes)));
        let rest = pinned.values().map(|pinned| pinned.holes).filter(|&holes| holes < least);
        remedies.push(repack(Action::RepackRest, rest.sum()));

        let tails: u64 = pinned.values().map(|pinned| pinned.tails - pinned.largest_tail).sum();
        let arenas = self.arenas.len().max(1) as u64;
        let bytes = tails + (arenas - 1) * ARENA_OVERHEAD.min(self.dump.metadata().overhead / arenas);
        remedies.push(Remedy { action: Action::MergeArenas, bytes, accuracy: Accuracy::Estimate });
        remedies.retain(|remedy| remedy.bytes >= least);
        remedies.sort_by_key(|remedy| Reverse(remedy.bytes));
        remedies
    }

    fn pinned_by_class(&self) -> BTreeMap<Class, Pinned> {
        let mut shares: BTreeMap<(Class, u32), (Usage, u64)> = BTreeMap::new();
        let page_size = self.dump.metadata().page_size;
        let share_a_page =
            |a: &RowView<'_>, b: &RowView<'_>| (a.row.end() - 1) / page_size == b.row.address / page_size;
        for neighbours in self.rows.chunk_by(share_a_page) {
            let pinner = neighbours.iter().find(|view| view.row.used > 0);
            for view in neighbours {
                let mut key = (Class::of(view.row), view.row.arena);
                // Beyond an arena's last page, unused blocks are holes that go when their neighbours are repacked.
                if key.0 == Class::Unused
                    && shares.get(&key).is_some_and(|(usage, _)| usage.free_pinned >= page_size)
                {
                    key.0 = pinner.map_or(key.0, |pinner| Class::of(pinner.row));
                }
                let (usage, grain) = shares.entry(key).or_insert((Usage::default(), page_size));
                *usage += view.usage;
                *grain = view.row.size.min(*grain);
            }
        }
        let mut classes: BTreeMap<Class, Pinned> = BTreeMap::new();
        for ((class, _), (usage, grain)) in shares {
            let packed = usage.used + usage.management;
            let tail = match class {
                Class::Unused => usage.free_pinned,
                _ => usage.free_pinned.min(packed.next_multiple_of(grain) - packed),
            };
            let pinned = classes.entry(class).or_default();
            pinned.holes += usage.free_pinned - tail;
            pinned.tails += tail;
            pinned.largest_tail = pinned.largest_tail.max(tail);
        }
        classes
    }
}

/// The pinned free bytes of a class. Even perfectly packed, each arena would keep a tail: the rest of its
/// last page, or of its last block if that is smaller. Everything else is holes.
#[derive(Default)]
struct Pinned {
    holes: u64,
    tails: u64,
    largest_tail: u64,
}

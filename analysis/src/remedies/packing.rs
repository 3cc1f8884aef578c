//! The price of moving live data closer together: within a size class, and into one arena.

use std::collections::BTreeMap;

use super::{Accuracy, Action, Remedy};
use crate::{Analysis, Class, RowView, Usage};

/// One byte of a dump's `overhead` in so many of the heap follows the heap's size, and would stay after a merge.
const TABLE_SHARE: u64 = 256;

pub(super) fn remedies(analysis: &Analysis<'_>) -> Vec<Remedy> {
    // glibc has no size classes to pack, and its arenas have a remedy of their own.
    if analysis.is_healthy() && !analysis.ledger.has_overhead() || analysis.dump.metadata().glibc.is_some() {
        return Vec::new();
    }
    let (least, at_most) = (analysis.least_worthwhile(), analysis.accuracy(Accuracy::Bound));
    let mut remedies = Vec::new();
    let pinned = pinned_by_class(analysis);
    let repack = |action, bytes| Remedy { action, bytes, accuracy: at_most };
    remedies.extend(pinned.iter().map(|(&class, pinned)| repack(Action::Repack(class), pinned.holes)));
    let rest = pinned.values().map(|pinned| pinned.holes).filter(|&holes| holes < least);
    remedies.push(repack(Action::RepackRest, rest.sum()));

    let tails: u64 = pinned.values().map(|pinned| pinned.tails - pinned.largest_tail).sum();
    let arenas = analysis.arenas.iter().filter(|arena| !arena.is_python).count().max(1) as u64;
    let metadata = analysis.dump.metadata();
    let owners = arenas.max(metadata.threads.len() as u64);
    let bytes =
        tails + metadata.overhead.saturating_sub(analysis.heap.size / TABLE_SHARE) / owners * (owners - 1);
    remedies.push(Remedy { action: Action::MergeArenas, bytes, accuracy: Accuracy::Estimate });
    remedies
}

fn pinned_by_class(analysis: &Analysis<'_>) -> BTreeMap<Class, Pinned> {
    let mut shares: BTreeMap<(Class, u32), (Usage, u64)> = BTreeMap::new();
    let page_size = analysis.dump.metadata().page_size;
    let share_a_page =
        |a: &RowView<'_>, b: &RowView<'_>| (a.row.end() - 1) / page_size == b.row.address / page_size;
    for neighbours in analysis.rows.chunk_by(share_a_page) {
        let pinner = neighbours.iter().find(|view| view.row.used > 0);
        for view in neighbours.iter().filter(|view| !view.row.is_python()) {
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

/// The pinned free bytes of a class. Even perfectly packed, each arena would keep a tail: the rest of its
/// last page, or of its last block if that is smaller. Everything else is holes.
#[derive(Default)]
struct Pinned {
    holes: u64,
    tails: u64,
    largest_tail: u64,
}

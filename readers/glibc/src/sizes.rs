//! The chunks, added up by size.

use std::ops::RangeInclusive;

use dfwmalloc_walker::PAGE;

use crate::Heap;
use crate::header;
use crate::stretch::Stretch;

/// Up to this, each size has a group of its own. Beyond it there are four in each doubling.
const EXACT_UP_TO: u64 = 1024;
const EXACT_GROUPS: u64 = EXACT_UP_TO / header::SIZE;
const GROUPS: usize = 256;

#[derive(Clone, Default)]
pub struct Group {
    /// The smallest and the largest size seen.
    pub sizes: Option<RangeInclusive<u64>>,
    pub used_chunks: u64,
    pub used_bytes: u64,
    pub free_chunks: u64,
    pub free_bytes: u64,
    /// Free bytes on the resident pages that its used chunks touch. The chunks of a page share them equally.
    pub pinned_bytes: f64,
}

pub fn groups(heap: &Heap) -> Vec<Group> {
    let mut groups = vec![Group::default(); GROUPS];
    for stretch in &heap.stretches {
        let mut recent = (u64::MAX, 0.0);
        for chunk in stretch.chunks() {
            let group = add(&mut groups, chunk.size, chunk.is_free);
            let (first, last) = (chunk.address / PAGE, (chunk.address + chunk.size - 1) / PAGE);
            for &page in
                [first, last].iter().take(if chunk.is_free { 0 } else { 1 + usize::from(last > first) })
            {
                if recent.0 != page {
                    recent = (page, share_of(stretch, page * PAGE));
                }
                group.pinned_bytes += recent.1;
            }
        }
    }
    for chunk in &heap.mapped {
        add(&mut groups, chunk.mapping.end - chunk.mapping.start, false);
    }
    groups
}

/// The free bytes of a page that each of its used chunks pins.
fn share_of(stretch: &Stretch, page: u64) -> f64 {
    match stretch.page_contents(page) {
        (free @ 1.., used @ 1..) if stretch.resident.run_end(page).is_some() => free as f64 / used as f64,
        _ => 0.0,
    }
}

#[inline]
fn add(groups: &mut [Group], size: u64, is_free: bool) -> &mut Group {
    let index = match size {
        ..=EXACT_UP_TO => size / header::SIZE,
        _ => {
            EXACT_GROUPS + 1 + u64::from((size / EXACT_UP_TO).ilog2()) * 4 + (size >> (size.ilog2() - 2)) % 4
        }
    };
    let group = &mut groups[index as usize];
    group.sizes =
        Some(group.sizes.as_ref().map_or(size..=size, |it| size.min(*it.start())..=size.max(*it.end())));
    let (chunks, bytes) = match is_free {
        true => (&mut group.free_chunks, &mut group.free_bytes),
        false => (&mut group.used_chunks, &mut group.used_bytes),
    };
    *chunks += 1;
    *bytes += size;
    group
}

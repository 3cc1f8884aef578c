//! The chunks, added up by size.

use dfwmalloc_walker::PAGE;

use crate::header;
use crate::stretch::Stretch;

/// Below this, each size has a group of its own. From here on there are four in each doubling.
const EXACT_BELOW: u64 = 1024;
const GROUPS: usize = 256;
/// Pages are told apart by how full they are: under 10%, under 20%, and so on.
const FULLNESS_BINS: usize = 10;

#[derive(Clone, Default)]
pub struct Group {
    /// The smallest size that belongs to it.
    pub from: u64,
    pub used_chunks: u64,
    pub used_bytes: u64,
    pub free_chunks: u64,
    pub free_bytes: u64,
    /// The resident bytes of its used chunks, and the free bytes on their pages. The used chunks of a page share
    /// those equally.
    pub by_fullness: [(u64, f64); FULLNESS_BINS],
}

/// A page with a used chunk.
struct Page {
    number: u64,
    is_resident: bool,
    fullness: usize,
    /// The free bytes that each of its used chunks pins.
    share: f64,
}

/// The groups that have a chunk, the smallest first. Tops are left out.
pub fn groups(stretches: &[Stretch]) -> Vec<Group> {
    let mut groups = vec![Group::default(); GROUPS];
    for stretch in stretches {
        let mut page = Page::of(stretch, stretch.start / PAGE);
        for chunk in stretch.chunks() {
            let group = group_of(&mut groups, chunk.size);
            if chunk.is_free {
                group.free_chunks += 1;
                group.free_bytes += chunk.size;
                continue;
            }
            group.used_chunks += 1;
            group.used_bytes += chunk.size;
            let (mut at, end) = (chunk.address, chunk.address + chunk.size);
            while at < end {
                let whole_pages = at..end / PAGE * PAGE;
                if at.is_multiple_of(PAGE) && !whole_pages.is_empty() {
                    group.by_fullness[FULLNESS_BINS - 1].0 += stretch.resident.bytes_in(&whole_pages);
                    at = whole_pages.end;
                    continue;
                }
                if page.number != at / PAGE {
                    page = Page::of(stretch, at / PAGE);
                }
                let stop = end.min((page.number + 1) * PAGE);
                if page.is_resident {
                    let (used, pinned) = &mut group.by_fullness[page.fullness];
                    (*used, *pinned) = (*used + stop - at, *pinned + page.share);
                }
                at = stop;
            }
        }
    }
    groups.retain(|group| group.used_chunks + group.free_chunks > 0);
    groups
}

impl Page {
    fn of(stretch: &Stretch, number: u64) -> Self {
        let (free, used_chunks) = stretch.page_contents(number * PAGE);
        Self {
            number,
            is_resident: stretch.resident.run_end(number * PAGE).is_some(),
            fullness: ((PAGE - free) as usize * FULLNESS_BINS / PAGE as usize).min(FULLNESS_BINS - 1),
            share: free as f64 / used_chunks.max(1) as f64,
        }
    }
}

#[inline]
fn group_of(groups: &mut [Group], size: u64) -> &mut Group {
    let (index, from) = match size {
        ..EXACT_BELOW => (size / header::SIZE, size),
        _ => {
            let shift = size.ilog2() - 2;
            let doublings = u64::from((size / EXACT_BELOW).ilog2());
            (EXACT_BELOW / header::SIZE + doublings * 4 + (size >> shift) % 4, size >> shift << shift)
        }
    };
    let group = &mut groups[index as usize];
    group.from = from;
    group
}

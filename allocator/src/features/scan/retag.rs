//! Mending the regular heap of one arena: the length of each extent, its kind, and then the rest.

use super::Retired;
use super::regular::{ends_agree, has_valid_kind};
use crate::os::{self, PAGE_SIZE};
use crate::store::regular::Regular;
use crate::store::regular::table::{GROUP_WORDS, KIND_BITS, Kind};

/// The arena's lock is held.
pub fn repair(regular: &Regular) -> Retired {
    let mut retired = Retired::default();
    mend_lengths(regular, &mut retired);
    mend_kinds(regular, &mut retired);
    rebuild(regular);
    retired
}

/// Three things give an extent's length: its tag, the distance to the next tag, and what that one says.
fn mend_lengths(regular: &Regular, retired: &mut Retired) {
    let (table, end) = (regular.table(), regular.end.get());
    let mut page = 0;
    while page < end {
        let tag = table.tag(page);
        let distance = (page + 1..end).find(|&next| table.tag(next).extent.get() != 0).unwrap_or(end) - page;
        let stated = |pages: usize| {
            page + pages <= end && table.tag(page + pages).pages_before.get() as usize == pages
        };
        let reaches_end = page + tag.pages() == end && stated(tag.pages());
        let pages =
            if reaches_end || ends_agree(regular, page, tag.pages()) { tag.pages() } else { distance };
        if pages == tag.pages() || stated(pages) {
            tag.extent.update(|extent| (pages as u32) << KIND_BITS | (extent % (1 << KIND_BITS)));
        } else {
            // It may cover several allocations, so not even a free may release it.
            tag.set(pages, Kind::Foreign);
            retired.add(regular.address_of(page), pages * PAGE_SIZE);
        }
        let inside = (page + 1..page + pages).chain((page + pages == end).then_some(end));
        inside
            .map(|page| table.tag(page))
            .filter(|tag| tag.extent.get() != 0)
            .for_each(|tag| tag.set(0, Kind::None));
        page += pages;
        table.tag(page).pages_before.set(pages as u32);
    }
}

#[inline(never)]
fn used_bytes(regular: &Regular) -> usize {
    let used = regular.extents().filter(|extent| regular.table().tag(extent.start).is(Kind::Used));
    used.map(|extent| extent.len() * PAGE_SIZE).sum()
}

/// The total of used bytes tells whether an extent of doubtful kind is an allocation.
fn mend_kinds(regular: &Regular, retired: &mut Retired) {
    let missing = regular.usage.used.get().wrapping_sub(used_bytes(regular));
    let has_holes = regular.region.has_holes();
    for extent in regular.extents() {
        let (tag, address) = (regular.table().tag(extent.start), regular.address_of(extent.start));
        let is_doubtful = !has_valid_kind(tag) || tag.is(Kind::Hole);
        let kind = match () {
            () if tag.is(Kind::Gap) && !os::is_mapped(address) => Kind::Hole,
            () if !is_doubtful => continue,
            () if missing == extent.len() * PAGE_SIZE => Kind::Used,
            () if has_holes && tag.is(Kind::Hole) => continue,
            () if missing == 0 && !has_holes => Kind::Gap,
            () => {
                retired.add(address, extent.len() * PAGE_SIZE);
                Kind::Foreign
            }
        };
        tag.set(extent.len(), kind);
    }
}

/// Every gap counts as dirty, which is always safe, until it is trimmed.
fn rebuild(regular: &Regular) {
    let table = regular.table();
    for bins in [&regular.gaps, &regular.holes] {
        bins.first.iter().for_each(|first| first.set(0));
        bins.occupied.iter().for_each(|word| word.set(0));
    }
    regular.forget_ahead();
    (0..regular.group_count() * GROUP_WORDS).for_each(|word| table.dirty(word).set(0));
    regular.usage.used.set(used_bytes(regular));
    regular.usage.touched.set(regular.usage.used.get());
    for extent in regular.extents() {
        if table.tag(extent.start).is(Kind::Hole) {
            regular.holes.insert(table, extent.start, extent.len());
        } else if table.tag(extent.start).is(Kind::Gap) {
            regular.gaps.insert(table, extent.start, extent.len());
            regular.usage.touched.add(extent.len() * PAGE_SIZE);
            regular.mark_dirty(table, extent);
        }
    }
    regular.trim();
}

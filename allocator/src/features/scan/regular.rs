//! Whether the regular heap's tags, page bits, bins and totals agree.

use core::ops::Range;

use super::{Fault, ensure};
use crate::base::bits;
use crate::os::PAGE_SIZE;
use crate::store::regular::Regular;
use crate::store::regular::table::{GROUP_PAGES, Kind, Tag};

pub fn group_count(regular: &Regular) -> usize {
    regular.end.get().div_ceil(GROUP_PAGES)
}

pub fn has_valid_kind(tag: &Tag) -> bool {
    [Kind::Used, Kind::Gap, Kind::Hole, Kind::Foreign].into_iter().any(|kind| tag.is(kind))
}

/// Whether an extent of that length from `page` ends where the next tag says that it does.
pub fn ends_agree(regular: &Regular, page: usize, pages: usize) -> bool {
    let next = (pages > 0 && page + pages <= regular.end.get()).then(|| regular.table().tag(page + pages));
    next.is_some_and(|next| {
        next.pages_before.get() as usize == pages
            && (next.extent.get() == 0) == (page + pages == regular.end.get())
    })
}

/// Checks the extents that start in one group of pages.
pub fn check_group(regular: &Regular, group: usize) -> Result<(), Fault> {
    let table = regular.table();
    for page in group * GROUP_PAGES..regular.end.get().min((group + 1) * GROUP_PAGES) {
        let tag = table.tag(page);
        if page == 0 || tag.extent.get() != 0 {
            let before = tag.pages_before.get() as usize;
            let follows_another = (1..=page).contains(&before) && table.tag(page - before).pages() == before;
            let is_sound = has_valid_kind(tag) && ends_agree(regular, page, tag.pages());
            ensure(is_sound && (page == 0 || follows_another), "tag of an extent")?;
        }
    }
    Ok(())
}

#[inline(never)]
fn dirty_pages(regular: &Regular, pages: Range<usize>) -> usize {
    bits::words(pages)
        .map(|(word, bits)| (regular.table().dirty(word).get() & bits).count_ones() as usize)
        .sum()
}

pub fn check_totals(regular: &Regular) -> Result<(), Fault> {
    let (mut used, mut dirty, mut gaps) = (0, 0, Gaps::default());
    for extent in regular.extents() {
        let tag = regular.table().tag(extent.start);
        ensure(ends_agree(regular, extent.start, extent.len()), "tag of an extent")?;
        if tag.is(Kind::Used) {
            used += extent.len();
        } else if tag.is(Kind::Gap) {
            gaps.add(extent.start);
            dirty += dirty_pages(regular, extent);
        }
    }
    ensure(regular.usage.used.get() == used * PAGE_SIZE, "total of used pages")?;
    let all_dirty = dirty_pages(regular, 0..group_count(regular) * GROUP_PAGES);
    let is_counted = regular.usage.touched.get() == (used + dirty) * PAGE_SIZE;
    ensure(all_dirty == dirty && is_counted, "record of touched pages")?;
    ensure(gaps_in_bins(regular, gaps.count) == Some(gaps), "bin of gaps")
}

/// Enough of a set of gaps to tell it from one with a wrong link.
#[derive(Default, PartialEq)]
struct Gaps {
    count: usize,
    sum: usize,
}

impl Gaps {
    fn add(&mut self, page: usize) {
        *self = Self { count: self.count + 1, sum: self.sum + page };
    }
}

fn gaps_in_bins(regular: &Regular, most: usize) -> Option<Gaps> {
    let mut gaps = Gaps::default();
    for (bin, first) in regular.bins.first.iter().enumerate() {
        let (mut previous, mut link) = (0, first.get());
        let is_occupied = regular.bins.occupied[bin / 64].get() >> (bin % 64) & 1 != 0;
        (is_occupied == (link != 0)).then_some(())?;
        while let Some(page) = (link as usize).checked_sub(1) {
            let tag = (page < regular.end.get() && gaps.count < most).then(|| regular.table().tag(page))?;
            (tag.is(Kind::Gap) && tag.previous.get() == previous).then_some(())?;
            gaps.add(page);
            (previous, link) = (link, tag.next.get());
        }
    }
    Some(gaps)
}

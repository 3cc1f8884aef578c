//! Whether the regular heap's tags, page bits, bins and totals agree.

use super::{Fault, ensure};
use crate::os::PAGE_SIZE;
use crate::store::regular::table::{GROUP_PAGES, Kind, Tag};
use crate::store::regular::{Bins, Regular};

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

pub fn check_totals(regular: &Regular) -> Result<(), Fault> {
    let (mut used, mut dirty, mut gaps, mut holes) = (0, 0, Members::default(), Members::default());
    let ahead = regular.ahead();
    let mut is_ahead_free = ahead.is_empty();
    for extent in regular.extents() {
        let tag = regular.table().tag(extent.start);
        ensure(ends_agree(regular, extent.start, extent.len()), "tag of an extent")?;
        if tag.is(Kind::Used) {
            used += extent.len();
        } else if tag.is(Kind::Gap) {
            gaps.add(extent.start);
            is_ahead_free |= extent.start <= ahead.start && ahead.end <= extent.end;
            dirty += regular.dirty_pages(extent);
        } else if tag.is(Kind::Hole) {
            holes.add(extent.start);
        }
    }
    ensure(regular.usage.used.get() == used * PAGE_SIZE, "total of used pages")?;
    let all_dirty = regular.dirty_pages(0..regular.group_count() * GROUP_PAGES);
    let is_counted = regular.usage.touched.get() == (used + dirty) * PAGE_SIZE;
    ensure(all_dirty == dirty && is_counted, "record of touched pages")?;
    ensure(is_ahead_free && regular.dirty_pages(ahead) == 0, "record of the newest huge page")?;
    ensure(members_of(regular, &regular.holes, Kind::Hole, holes.count) == Some(holes), "bin of holes")?;
    ensure(members_of(regular, &regular.gaps, Kind::Gap, gaps.count) == Some(gaps), "bin of gaps")
}

/// Enough of a set of extents to tell it from one with a wrong link.
#[derive(Default, PartialEq)]
struct Members {
    count: usize,
    sum: usize,
}

impl Members {
    fn add(&mut self, page: usize) {
        *self = Self { count: self.count + 1, sum: self.sum + page };
    }
}

fn members_of(regular: &Regular, bins: &Bins, kind: Kind, most: usize) -> Option<Members> {
    let mut members = Members::default();
    for (bin, first) in bins.first.iter().enumerate() {
        let (mut previous, mut link) = (0, first.get());
        let is_occupied = bins.occupied[bin / 64].get() >> (bin % 64) & 1 != 0;
        (is_occupied == (link != 0)).then_some(())?;
        while let Some(page) = (link as usize).checked_sub(1) {
            let tag =
                (page < regular.end.get() && members.count < most).then(|| regular.table().tag(page))?;
            (tag.is(kind) && tag.previous.get() == previous).then_some(())?;
            members.add(page);
            (previous, link) = (link, tag.next.get());
        }
    }
    Some(members)
}

//! Mapping more of the regular heap, on huge pages if the program fills what it allocates.

use core::ops::Range;

use super::Regular;
use super::table::{GROUP_PAGES, Kind, table_size};
use crate::base::bits;
use crate::base::field::Field;
use crate::os::region::{is_densely_touched, is_large};
use crate::os::{self, HUGE_PAGE_SIZE, MapError, PAGE_SIZE};
use crate::store::huge;

/// Fewer pages than this say too little about the program.
const SMALLEST_SAMPLE: usize = 16 * PAGE_SIZE;

/// Whether the program touches its large allocations. Huge pages hide the answer, so each time the heap
/// has doubled, its mapping ends part-way through one. That part gets small pages, and is the next sample.
#[repr(C)]
pub struct Density {
    is_dense: Field<bool>,
    /// The heap's size when a sample was last set aside.
    sampled_at: Field<usize>,
}

impl Regular {
    /// Maps memory until there is a gap of `pages`, and returns its first page.
    #[inline(never)]
    pub(super) fn make_gap(&self, pages: usize) -> Result<usize, MapError> {
        if let Some(gap) = self.fill_hole(pages)? {
            return Ok(gap);
        }
        let tail = self.gap_before(self.end.get());
        if tail.len() < pages {
            self.extend(tail.start + pages)?;
        }
        Ok(tail.start)
    }

    /// Lengthens the heap to at least `end` pages.
    pub(super) fn extend(&self, end: usize) -> Result<(), MapError> {
        let (old_end, old_size) = (self.end.get(), self.region.size.get());
        let is_dense = is_large(self.usage.used.get()) && self.judge_density(old_size);
        let takes_sample = is_dense && old_size >= 2 * self.density.sampled_at.get();
        let size = (end * PAGE_SIZE).max(if takes_sample { old_size + HUGE_PAGE_SIZE / 4 } else { 0 });
        self.region.grow(self.base.get(), size, takes_sample, table_size)?;
        if takes_sample {
            self.density.sampled_at.set(old_size);
        }
        if is_dense {
            self.region.want_huge_pages(old_size..self.region.size.get());
        }
        let (table, end) = (self.table(), self.region.size.get() / PAGE_SIZE);
        self.merge_into_gap(table, old_end..end);
        self.end.set(end);
        Ok(())
    }

    /// Asks again for huge pages in an allocation of which `fresh` pages had been given back. If it ends in
    /// one that is wholly free and clean, the rest of that becomes dirty; returns how many pages that is.
    #[cold]
    pub(super) fn restore_huge_pages(&self, pages: Range<usize>, fresh: usize) -> usize {
        let (table, first) = (self.table(), pages.start.next_multiple_of(GROUP_PAGES));
        if !self.density.is_dense.get() || first >= pages.end || fresh < (pages.end - first).min(GROUP_PAGES)
        {
            return 0;
        }
        let rest = pages.end..pages.end.next_multiple_of(GROUP_PAGES);
        let takes_rest = is_large(self.usage.used.get() / 4)
            && rest.end <= self.gap_at(rest.start).end
            && bits::words(rest.clone()).all(|(word, bits)| table.dirty(word).get() & bits == 0);
        let end = if takes_rest { rest.end } else { pages.end / GROUP_PAGES * GROUP_PAGES };
        if first == end || !self.region.want_huge_pages(first * PAGE_SIZE..end * PAGE_SIZE) || !takes_rest {
            return 0;
        }
        self.mark_dirty(table, rest.clone());
        rest.len()
    }

    fn judge_density(&self, size: usize) -> bool {
        let used_end = self.gap_before(self.end.get()).start * PAGE_SIZE;
        let small_pages_from =
            if self.density.is_dense.get() { size / HUGE_PAGE_SIZE * HUGE_PAGE_SIZE } else { 0 };
        if used_end >= small_pages_from + SMALLEST_SAMPLE {
            let is_dense = is_densely_touched(self.region.addresses(small_pages_from..used_end));
            self.density.is_dense.set(is_dense);
            huge::note_density(self.usage.used.get(), is_dense);
        }
        self.density.is_dense.get()
    }

    /// The extents, lowest first. One may be changed before the next is asked for, if its end stays.
    pub fn extents(&self) -> impl Iterator<Item = Range<usize>> {
        let extent_at =
            |page: usize| (page < self.end.get()).then(|| page..page + self.table().tag(page).pages());
        core::iter::successors(extent_at(0), move |extent| {
            extent_at(extent.end).filter(|next| !next.is_empty())
        })
    }

    /// Maps the start of a hole again, if one is long enough, and returns the gap that this makes.
    fn fill_hole(&self, pages: usize) -> Result<Option<usize>, MapError> {
        let table = self.table();
        let extents = self.region.has_holes().then(|| self.extents()).into_iter().flatten();
        for hole in extents.filter(|extent| table.tag(extent.start).is(Kind::Hole) && extent.len() >= pages) {
            let filled = hole.start..hole.start + pages;
            match os::map_at(self.address_of(filled.start)..self.address_of(filled.end)) {
                Ok(()) => {
                    if filled.end < hole.end {
                        self.write(table, filled.end..hole.end, Kind::Hole);
                    }
                    return Ok(Some(self.merge_into_gap(table, filled)));
                }
                Err(MapError::Blocked) => self.write(table, hole, Kind::Foreign),
                Err(MapError::NoMemory) => return Err(MapError::NoMemory),
            }
        }
        Ok(None)
    }
}

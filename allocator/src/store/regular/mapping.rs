//! The address space of the regular heap: mapping more, and unmapping long gaps. Mapped memory counts against the
//! kernel's commit limit even if it is not resident, and can make `fork` fail.

use core::ops::Range;

use super::Regular;
use super::table::{GROUP_PAGES, Group, Kind, table_size};
use crate::os::region::{LARGEST_STEP, SMALLEST_TRUNCATION};
use crate::os::{self, MapError, PAGE_SIZE};

/// A gap within the heap is unmapped once this much of it is clean. Each hole splits the mapping.
const SMALLEST_USUAL_HOLE: usize = 64 << 20;
/// A gap of this many pages has table pages to itself.
const LONG_GAP: usize = 2 * GROUP_PAGES;

impl Regular {
    /// Maps memory until there is a gap of `pages`, and returns its first page.
    #[inline(never)]
    pub(super) fn make_gap(&self, pages: usize) -> Result<usize, MapError> {
        if let Some(gap) = self.fill_hole(pages)? {
            return Ok(gap);
        }
        let tail = self.extent_before(self.end.get(), Kind::Gap);
        if tail.len() < pages {
            self.extend(tail.start + pages)?;
        }
        Ok(tail.start)
    }

    /// Lengthens the heap to at least `end` pages.
    pub(super) fn extend(&self, end: usize) -> Result<(), MapError> {
        self.region.grow(self.base.get(), end * PAGE_SIZE, table_size)?;
        let end = self.region.size.get() / PAGE_SIZE;
        self.merge(self.table(), self.end.get()..end, Kind::Gap);
        self.end.set(end);
        Ok(())
    }

    /// Maps the start of a hole again, if one is long enough, and returns the gap that this makes.
    fn fill_hole(&self, pages: usize) -> Result<Option<usize>, MapError> {
        let table = self.table();
        while let Some(start) = self.holes.find(table, pages, |hole| hole.len() >= pages) {
            let end = start + table.tag(start).pages();
            let fill = |end: usize| self.region.fill_hole(start * PAGE_SIZE..end * PAGE_SIZE).map(|()| end);
            let generous =
                (start + pages.max(LARGEST_STEP / PAGE_SIZE)).next_multiple_of(GROUP_PAGES).min(end);
            let filled = fill(generous).or_else(|_| fill(start + pages));
            if filled == Err(MapError::NoMemory) {
                return Err(MapError::NoMemory);
            }
            self.holes.remove(table, start);
            let Ok(filled_end) = filled else {
                self.write(table, start..end, Kind::Foreign);
                continue;
            };
            if filled_end < end {
                self.write(table, filled_end..end, Kind::Hole);
                self.holes.insert(table, filled_end, end - filled_end);
            }
            return Ok(Some(self.merge(table, start..filled_end, Kind::Gap)));
        }
        Ok(None)
    }

    /// Once more than `threshold` bytes have gone back: gives back the tables of long gaps, and unmaps the longest.
    pub(super) fn tidy_gaps(&self, threshold: usize) {
        if self.purged_lately.get() <= threshold {
            return;
        }
        self.purged_lately.set(0);
        self.unmap_unused(SMALLEST_TRUNCATION, &mut 0);
        self.unmap_unused(SMALLEST_USUAL_HOLE, &mut { usize::MAX });
        self.gaps.for_each_from(self.table(), LONG_GAP, |gap| self.purge_tables(self.clean_end_of(gap)));
    }

    /// Unmaps clean ends of gaps, of at least `smallest` bytes: the one that ends the heap, and at most `holes` others.
    pub fn unmap_unused(&self, smallest: usize, holes: &mut usize) {
        self.unmap_end_of(self.extent_before(self.end.get(), Kind::Gap), smallest);
        if *holes > 0 {
            self.gaps.for_each_from(self.table(), smallest / PAGE_SIZE, |gap| {
                *holes -= usize::from(*holes > 0 && self.unmap_end_of(gap, smallest));
            });
        }
    }

    fn clean_end_of(&self, gap: Range<usize>) -> Range<usize> {
        let ahead_end = Some(self.ahead_end.get()).filter(|end| (gap.start..=gap.end).contains(end));
        self.last_dirty_page(gap.clone()).map(|page| page + 1).max(ahead_end).unwrap_or(gap.start)..gap.end
    }

    fn unmap_end_of(&self, gap: Range<usize>, smallest: usize) -> bool {
        let (table, clean) = (self.table(), self.clean_end_of(gap.clone()));
        let is_long = !clean.is_empty() && clean.len() * PAGE_SIZE >= smallest;
        // SAFETY: these are pages of a gap, and the walker reads nothing in this heap but its table.
        if !is_long || !unsafe { self.region.unmap(clean.start * PAGE_SIZE..clean.end * PAGE_SIZE) } {
            return false;
        }
        self.gaps.remove(table, gap.start);
        if clean.end == self.end.get() {
            self.end.set(clean.start);
            self.write_gap(table, gap.start..clean.start);
            table.tag(clean.start).set(0, Kind::None);
        } else {
            self.write(table, clean.clone(), Kind::Gap);
            self.write_gap(table, gap.start..clean.start);
            self.merge(table, clean.clone(), Kind::Hole);
        }
        self.purge_tables(clean);
        true
    }

    /// The groups that lie wholly within clean, free pages hold nothing that matters, and zeros serve as well.
    fn purge_tables(&self, pages: Range<usize>) {
        let table_address = |groups: usize| self.region.start.get() - groups * size_of::<Group>();
        let low = table_address(pages.end / GROUP_PAGES).next_multiple_of(PAGE_SIZE);
        let high = table_address(pages.start / GROUP_PAGES + 1) / PAGE_SIZE * PAGE_SIZE;
        if low < high {
            // SAFETY: no extent starts in those groups, and none of their pages is dirty.
            unsafe { os::purge(low..high) };
        }
    }
}

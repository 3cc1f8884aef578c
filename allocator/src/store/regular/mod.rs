//! Regular allocations: runs of whole pages, placed by good fit and merged as soon as they are free.
//! Nothing here locks; the caller holds the arena's lock.
//!
//! Extents tile the mapped part of the heap, and no two gaps are neighbours. Tags are written in an
//! order that lets the walker follow them at any moment: a new tag before the old extent shrinks, a
//! longer extent before the tags inside it are cleared.

mod bins;
mod growth;
mod sweep;
pub mod table;

use core::ops::Range;

use bins::Bins;
use table::{Kind, Table};

use crate::base::bits;
use crate::base::field::Field;
use crate::front::reclaim::Usage;
use crate::os::log;
use crate::os::region::Region;
use crate::os::{MapError, PAGE_SIZE};

/// All zeros is valid, once `base` is set.
#[repr(C)]
pub struct Regular {
    pub region: Region,
    /// Where the heap's range begins.
    pub base: Field<usize>,
    /// The number of pages that the extents cover.
    pub end: Field<usize>,
    pub usage: Usage,
    /// Pages below this one have been in use at some time.
    high_water: Field<usize>,
    /// The current pass has yet to sweep the groups below this one.
    groups_due: Field<usize>,
    density: growth::Density,
    pub bins: Bins,
}

impl Regular {
    #[inline(always)]
    pub fn table(&self) -> Table {
        let start = self.region.start.get();
        // SAFETY: the region keeps its table mapped, and sets the size before the start.
        unsafe { Table::new(start, if start == 0 { 0 } else { self.region.table_size.get() }) }
    }

    #[inline(always)]
    fn address_of(&self, page: usize) -> usize {
        self.region.start.get() + page * PAGE_SIZE
    }

    /// The pages of the allocation at `address`, or `None` if the address is not in our memory. It needs
    /// no lock if the caller holds that allocation. Stops the program if none starts there.
    #[inline]
    pub fn extent_at(&self, address: usize) -> Option<Range<usize>> {
        let end = self.end.get();
        let page = address.wrapping_sub(self.region.start.get()) / PAGE_SIZE;
        let tag = (page < end).then(|| self.table().tag(page))?;
        if address.is_multiple_of(PAGE_SIZE) && tag.is(Kind::Used) {
            return Some(page..page + tag.pages());
        }
        self.reject(address, page)
    }

    #[cold]
    fn reject(&self, address: usize, page: usize) -> Option<Range<usize>> {
        let holder = (0..=page).rev().map(|page| self.table().tag(page)).find(|tag| !tag.is(Kind::None))?;
        match holder {
            _ if holder.is(Kind::Used) => log::invalid_pointer(address),
            _ if holder.is(Kind::Gap) => log::not_allocated(address),
            _ => None,
        }
    }

    /// Returns the address of `pages` pages at a multiple of `align` pages.
    #[inline]
    pub fn allocate(&self, pages: usize, align: usize, zeroed: bool) -> Result<usize, MapError> {
        let needed = pages + align - 1;
        let gap = match self.bins.find(self.table(), needed) {
            Some(gap) => gap,
            None => self.make_gap(needed)?,
        };
        let table = self.table();
        let gap = gap..gap + table.tag(gap).pages();
        let first = gap.start + ((self.address_of(gap.start) / PAGE_SIZE).wrapping_neg() & (align - 1));
        self.bins.remove(table, gap.start);
        self.write_gap(table, first + pages..gap.end);
        self.write(table, first..first + pages, Kind::Used);
        self.write_gap(table, gap.start..first);
        if zeroed {
            for run in bits::runs(first..first + pages, |word| table.dirty(word).get()) {
                // SAFETY: these pages are mapped, and not yet the program's.
                unsafe { (self.address_of(run.start) as *mut u8).write_bytes(0, run.len() * PAGE_SIZE) };
            }
        }
        self.note_used(table, first..first + pages);
        Ok(self.address_of(first))
    }

    #[inline]
    pub fn free(&self, extent: Range<usize>) {
        let table = self.table();
        self.note_freed(table, extent.clone());
        self.merge_into_gap(table, extent);
    }

    /// Changes an allocation's length where it lies, and returns whether it could.
    pub fn resize(&self, extent: Range<usize>, pages: usize) -> bool {
        let new_end = extent.start + pages;
        if new_end < extent.end {
            let table = self.table();
            self.write(table, new_end..extent.end, Kind::Used);
            self.write(table, extent.start..new_end, Kind::Used);
            self.free(new_end..extent.end);
        } else if new_end > extent.end {
            let room_end = self.gap_at(extent.end).end;
            if room_end < new_end && (room_end < self.end.get() || self.extend(new_end).is_err()) {
                return false;
            }
            let (table, gap) = (self.table(), self.gap_at(extent.end));
            self.bins.remove(table, gap.start);
            self.write_gap(table, new_end..gap.end);
            self.write(table, extent.start..new_end, Kind::Used);
            table.tag(gap.start).set(0, Kind::None);
            self.note_used(table, extent.end..new_end);
        }
        true
    }

    /// The gap that starts at `page`; empty if there is none.
    #[inline(always)]
    fn gap_at(&self, page: usize) -> Range<usize> {
        let tag = self.table().tag(page);
        page..page + if tag.is(Kind::Gap) { tag.pages() } else { 0 }
    }

    /// The gap that ends at `page`; empty if there is none.
    #[inline(always)]
    fn gap_before(&self, page: usize) -> Range<usize> {
        if page == 0 {
            return 0..0;
        }
        let before = page - self.table().tag(page).pages_before.get() as usize;
        if self.table().tag(before).is(Kind::Gap) { before..page } else { page..page }
    }

    /// Makes a gap of an extent and of the gaps on either side, and returns its first page.
    #[inline]
    fn merge_into_gap(&self, table: Table, extent: Range<usize>) -> usize {
        let (before, after) = (self.gap_before(extent.start), self.gap_at(extent.end));
        for gap in [&before, &after] {
            if !gap.is_empty() {
                self.bins.remove(table, gap.start);
            }
        }
        self.write_gap(table, before.start..after.end);
        if !before.is_empty() {
            table.tag(extent.start).set(0, Kind::None);
        }
        if !after.is_empty() {
            table.tag(after.start).set(0, Kind::None);
        }
        before.start
    }

    #[inline(always)]
    fn write(&self, table: Table, extent: Range<usize>, kind: Kind) {
        table.tag(extent.end).pages_before.set(extent.len() as u32);
        table.tag(extent.start).set(extent.len(), kind);
    }

    #[inline(always)]
    fn write_gap(&self, table: Table, gap: Range<usize>) {
        if !gap.is_empty() {
            self.write(table, gap.clone(), Kind::Gap);
            self.bins.insert(table, gap.start, gap.len());
        }
    }

    #[inline(always)]
    fn note_used(&self, table: Table, pages: Range<usize>) {
        let mut fresh = 0;
        for (word, bits) in bits::words(pages.clone()) {
            let dirty = table.dirty(word);
            let clean = bits & !dirty.get();
            dirty.update(|dirty| dirty & !bits);
            if clean != 0 {
                fresh += clean.count_ones() as usize;
            }
        }
        self.usage.used.add(pages.len() * PAGE_SIZE);
        if fresh != 0 {
            let never_used = pages.end.saturating_sub(self.high_water.get()).min(fresh);
            if fresh > never_used {
                fresh += self.restore_huge_pages(pages.clone(), fresh);
            }
            self.high_water.update(|mark| mark.max(pages.end));
            self.usage.note_growth(never_used * PAGE_SIZE, false);
            self.usage.note_growth((fresh - never_used) * PAGE_SIZE, true);
        }
    }

    #[inline(always)]
    fn note_freed(&self, table: Table, pages: Range<usize>) {
        self.usage.used.subtract(pages.len() * PAGE_SIZE);
        self.mark_dirty(table, pages);
    }

    #[inline(always)]
    fn mark_dirty(&self, table: Table, pages: Range<usize>) {
        for (word, bits) in bits::words(pages) {
            table.dirty(word).update(|dirty| dirty | bits);
            table.recent(word).update(|recent| recent | bits);
        }
    }
}

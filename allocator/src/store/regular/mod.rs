//! Regular allocations: runs of whole pages, placed by good fit and merged as soon as they are free.
//! They are reached through the arena's lock.
//!
//! Extents tile the mapped part of the heap, and no two gaps are neighbours. Tags are written in an
//! order that lets the walker follow them at any moment: a new tag before the old extent shrinks, a
//! longer extent before the tags inside it are cleared.

mod bins;
mod huge_pages;
mod mapping;
mod sweep;
pub mod table;

use core::ops::Range;

pub use bins::Bins;
use table::{GROUP_PAGES, Kind, Table};

use super::allowance::Usage;
use super::density::Density;
use crate::base::address::HEAP_RANGE;
use crate::base::bits;
use crate::base::field::Field;
use crate::os::log;
use crate::os::region::Region;
use crate::os::{MapError, PAGE_SIZE};

/// Any new heap has room for an allocation of this size, with its alignment.
pub const LARGEST_ALLOCATION: usize = HEAP_RANGE / 2;
const MOST_GROUPS: usize = HEAP_RANGE / PAGE_SIZE / GROUP_PAGES;

/// A new allocation.
pub struct Allocation {
    pub address: usize,
    /// If zeros were asked for: the addresses that the caller has yet to clear, which it can do without the lock.
    pub to_clear: Range<usize>,
}

/// All zeros is valid, once `base` is set.
#[repr(C)]
pub struct Regular {
    pub region: Region,
    /// Where the heap's range begins.
    pub base: Field<usize>,
    /// The number of pages that the extents cover.
    pub end: Field<usize>,
    pub usage: Usage,
    /// The current pass has yet to sweep the groups below this one.
    groups_due: Field<usize>,
    /// Bytes given back since the long gaps were last looked at.
    purged_lately: Field<usize>,
    /// The free rest of the newest huge page. It is resident, yet clean, and the next allocations take it.
    ahead_start: Field<usize>,
    ahead_end: Field<usize>,
    density: Density,
    /// Large zeroed blocks are often tables that get a few writes all over, so they earn their own credit.
    table_density: Density,
    pub gaps: Bins,
    pub holes: Bins,
    /// A bit for each group that may have dirty pages.
    dirty_groups: [Field<u64>; MOST_GROUPS / 64],
}

impl Regular {
    #[inline(always)]
    pub fn table(&self) -> Table {
        let start = self.region.start.get();
        // SAFETY: the region keeps its table mapped, and sets the size before the start.
        unsafe { Table::new(start, if start == 0 { 0 } else { self.region.table_size.get() }) }
    }

    #[inline(always)]
    pub fn address_of(&self, page: usize) -> usize {
        self.region.start.get() + page * PAGE_SIZE
    }

    #[inline(always)]
    fn addresses(&self, pages: Range<usize>) -> Range<usize> {
        self.address_of(pages.start)..self.address_of(pages.end)
    }

    /// Bytes in free pages that may be resident.
    #[inline(always)]
    pub fn spare(&self) -> usize {
        self.usage.touched.get().saturating_sub(self.usage.used.get())
    }

    /// The extents, lowest first. One may be changed before the next is asked for, if its end stays.
    pub fn extents(&self) -> impl Iterator<Item = Range<usize>> {
        let extent_at =
            |page: usize| (page < self.end.get()).then(|| page..page + self.table().tag(page).pages());
        core::iter::successors(extent_at(0), move |extent| {
            extent_at(extent.end).filter(|next| !next.is_empty())
        })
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

    /// Takes `pages` pages at a multiple of `align` pages.
    #[inline]
    pub fn allocate(&self, pages: usize, align: usize, zeroed: bool) -> Result<Allocation, MapError> {
        let aligned = |page: usize| page + ((self.address_of(page) / PAGE_SIZE).wrapping_neg() & (align - 1));
        let gap = match self.gaps.find(self.table(), pages, |gap| aligned(gap.start) + pages <= gap.end) {
            Some(gap) => gap,
            None => self.make_gap(pages + align - 1)?,
        };
        let table = self.table();
        let (gap, first) = (gap..gap + table.tag(gap).pages(), aligned(gap));
        debug_assert!(table.tag(gap.start).is(Kind::Gap) && first + pages <= gap.end);
        self.gaps.remove(table, gap.start);
        self.write_gap(table, first + pages..gap.end);
        self.write(table, first..first + pages, Kind::Used);
        self.write_gap(table, gap.start..first);
        let to_clear = if zeroed { self.clear_all_but_one_run(first..first + pages) } else { 0..0 };
        self.note_used(table, first..first + pages, zeroed);
        Ok(Allocation { address: self.address_of(first), to_clear })
    }

    /// Zeroes the dirty pages of a new allocation, except for their longest run, whose addresses it returns.
    fn clear_all_but_one_run(&self, pages: Range<usize>) -> Range<usize> {
        let mut longest = 0..0;
        for run in bits::runs(pages, |word| self.table().dirty(word).get()) {
            let shorter = if run.len() > longest.len() { core::mem::replace(&mut longest, run) } else { run };
            // SAFETY: these pages are mapped, and not yet the program's.
            unsafe { (self.address_of(shorter.start) as *mut u8).write_bytes(0, shorter.len() * PAGE_SIZE) };
        }
        self.addresses(longest)
    }

    #[inline]
    pub fn free(&self, extent: Range<usize>) {
        let table = self.table();
        debug_assert!(
            table.tag(extent.start).is(Kind::Used) && table.tag(extent.start).pages() == extent.len()
        );
        self.usage.used.subtract(extent.len() * PAGE_SIZE);
        self.mark_dirty(table, extent.clone());
        self.merge(table, extent, Kind::Gap);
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
            let room_end = self.extent_from(extent.end, Kind::Gap).end;
            if room_end < new_end && (room_end < self.end.get() || self.extend(new_end).is_err()) {
                return false;
            }
            let (table, gap) = (self.table(), self.extent_from(extent.end, Kind::Gap));
            self.gaps.remove(table, gap.start);
            self.write_gap(table, new_end..gap.end);
            self.write(table, extent.start..new_end, Kind::Used);
            table.tag(gap.start).set(0, Kind::None);
            self.note_used(table, extent.end..new_end, false);
        }
        true
    }

    /// The extent of that kind that starts at `page`; empty if there is none.
    #[inline(always)]
    fn extent_from(&self, page: usize, kind: Kind) -> Range<usize> {
        let tag = self.table().tag(page);
        page..page + if tag.is(kind) { tag.pages() } else { 0 }
    }

    /// The extent of that kind that ends at `page`; empty if there is none.
    #[inline(always)]
    fn extent_before(&self, page: usize, kind: Kind) -> Range<usize> {
        if page == 0 {
            return 0..0;
        }
        let before = page - self.table().tag(page).pages_before.get() as usize;
        if self.table().tag(before).is(kind) { before..page } else { page..page }
    }

    /// Makes one gap, or one hole, of an extent and of its like on either side. Returns the first page.
    #[inline(always)]
    fn merge(&self, table: Table, extent: Range<usize>, kind: Kind) -> usize {
        let bins = if kind == Kind::Gap { &self.gaps } else { &self.holes };
        let (before, after) = (self.extent_before(extent.start, kind), self.extent_from(extent.end, kind));
        for neighbour in [&before, &after] {
            if !neighbour.is_empty() {
                bins.remove(table, neighbour.start);
            }
        }
        self.write(table, before.start..after.end, kind);
        bins.insert(table, before.start, after.end - before.start);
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
            self.gaps.insert(table, gap.start, gap.len());
        }
    }

    #[inline(always)]
    fn note_used(&self, table: Table, pages: Range<usize>, zeroed: bool) {
        let is_dirty = |(word, bits): (usize, u64)| table.dirty(word).get() & bits == bits;
        if !bits::words(pages.clone()).all(is_dirty) {
            self.note_fresh(pages.clone(), zeroed);
        }
        bits::words(pages.clone()).for_each(|(word, bits)| table.dirty(word).update(|dirty| dirty & !bits));
        self.usage.used.add(pages.len() * PAGE_SIZE);
    }

    /// For a new allocation, some of whose pages are not resident.
    #[inline(never)]
    fn note_fresh(&self, pages: Range<usize>, zeroed: bool) {
        self.usage.touched.add((pages.len() - self.dirty_pages(pages.clone())) * PAGE_SIZE);
        self.choose_page_size(pages, zeroed);
    }

    pub fn dirty_pages(&self, pages: Range<usize>) -> usize {
        bits::words(pages)
            .map(|(word, bits)| (self.table().dirty(word).get() & bits).count_ones() as usize)
            .sum()
    }

    #[inline(always)]
    pub fn mark_dirty(&self, table: Table, pages: Range<usize>) {
        for (word, bits) in bits::words(pages.start / GROUP_PAGES..pages.end.div_ceil(GROUP_PAGES)) {
            self.dirty_groups[word].update(|groups| groups | bits);
        }
        for (word, bits) in bits::words(pages) {
            table.dirty(word).update(|dirty| dirty | bits);
            table.recent(word).update(|recent| recent | bits);
        }
    }
}

//! The mapped part of one heap's range. Data grows up from a random start, and the heap's table of
//! metadata grows down from it, so that the two form one mapping.
//!
//! ```text
//! base … |<- table_size ->|<------- size ------->| … base + HEAP_RANGE
//!                         start
//! ```

use core::ops::Range;
use core::sync::atomic::{AtomicUsize, Ordering::SeqCst, fence};

use crate::base::address::HEAP_RANGE;
use crate::base::config::HUGE_PAGES_FROM;
use crate::base::field::Field;
use crate::os::settings;
use crate::os::{self, HUGE_PAGE_SIZE, MapError, PAGE_SIZE};

/// No table is larger than this share of its heap.
const TABLE_ROOM: usize = HEAP_RANGE / 16;
const LARGEST_STEP: usize = 16 << 20;
/// Each separate run of huge pages splits the mapping, and mappings are limited.
const MAX_HUGE_RUNS: u32 = 16;

#[repr(C)]
pub struct Region {
    /// Zero until the heap is first used; then it never changes.
    pub start: Field<usize>,
    pub size: Field<usize>,
    /// The table is never unmapped, so it can be read without a lock.
    pub table_size: Field<usize>,
    /// The latest run of huge pages.
    huge_start: Field<usize>,
    huge_end: Field<usize>,
    /// Where the part of that run begins that was asked for last.
    newest_start: Field<usize>,
    huge_runs: Field<u32>,
    /// Someone else's mapping, or the end of the range, stops growth.
    blocked: Field<bool>,
    /// Parts below `size` were unmapped, and may be someone else's now.
    has_holes: Field<bool>,
}

impl Region {
    /// Maps at least `size` bytes of data in all. `table_for` gives the table's size for a size of data.
    /// With `exact` it maps no more than asked; otherwise it takes a step that grows with the heap.
    pub fn grow(
        &self,
        base: usize,
        size: usize,
        exact: bool,
        table_for: impl Fn(usize) -> usize,
    ) -> Result<(), MapError> {
        if self.blocked.get() {
            return Err(MapError::Blocked);
        }
        let size = size.next_multiple_of(PAGE_SIZE);
        let stepped = size.max(self.size.get() + (self.size.get() / 8).clamp(64 << 10, LARGEST_STEP));
        let unit = if stepped > HUGE_PAGE_SIZE / 2 { HUGE_PAGE_SIZE } else { PAGE_SIZE };
        let generous = if exact { size } else { stepped.next_multiple_of(unit) };
        let attempt = |size| self.map(base, size, table_for(size).next_multiple_of(PAGE_SIZE));
        let result = attempt(generous).or_else(|_| attempt(size));
        self.blocked.set(result == Err(MapError::Blocked));
        result
    }

    fn map(&self, base: usize, size: usize, table_size: usize) -> Result<(), MapError> {
        let (known, old_table) = (self.start.get(), self.table_size.get());
        let random = || base + TABLE_ROOM + os::random_word() % TABLE_ROOM / HUGE_PAGE_SIZE * HUGE_PAGE_SIZE;
        let start = if known == 0 { random() } else { known };
        if start + size > base + HEAP_RANGE {
            return Err(MapError::Blocked);
        }
        if known == 0 {
            os::map_at(start - table_size..start + size)?;
            self.table_size.set(table_size);
            self.start.set(start);
        } else {
            if table_size > old_table {
                os::map_at(start - table_size..start - old_table)?;
                self.table_size.set(table_size);
            }
            os::map_at(start + self.size.get()..start + size)?;
        }
        self.size.set(size);
        Ok(())
    }

    pub fn addresses(&self, offsets: Range<usize>) -> Range<usize> {
        self.start.get() + offsets.start..self.start.get() + offsets.end
    }

    /// Asks for huge pages in a mapped range that is about to be filled, and returns whether it did.
    pub fn want_huge_pages(&self, offsets: Range<usize>) -> bool {
        let runs = self.huge_runs.get()
            + u32::from(
                self.huge_runs.get() == 0
                    || !(self.huge_start.get()..=self.huge_end.get()).contains(&offsets.start),
            );
        let asks = runs <= MAX_HUGE_RUNS && !self.has_holes.get() && settings::huge_pages_allowed();
        if asks {
            if runs > self.huge_runs.get() {
                self.huge_start.set(offsets.start);
                self.huge_end.set(0);
            }
            self.huge_runs.set(runs);
            self.newest_start.set(offsets.start);
            self.huge_end.update(|end| end.max(offsets.end));
            os::advise_huge_pages(self.addresses(offsets), true);
        }
        asks
    }

    pub fn wants_huge_pages(&self) -> bool {
        self.huge_runs.get() != 0
    }

    /// Withdraws the advice for a range, or `khugepaged` would fill its pages in again. Existing huge pages
    /// stay. To keep mappings few, the rest of the heap loses it too, except for the newest part: the program
    /// has yet to touch that, if its growth is what made these pages go.
    fn end_huge_pages(&self, offsets: &Range<usize>) {
        let spares = |start: usize| offsets.end <= start || self.huge_end.get() <= offsets.start;
        if !self.wants_huge_pages() || (self.huge_runs.get() == 1 && spares(self.huge_start.get())) {
            return;
        }
        let newest = self.newest_start.get()..self.huge_end.get().min(self.size.get());
        let kept = if spares(newest.start) && !newest.is_empty() { newest } else { 0..0 };
        for rest in [0..kept.start, kept.end..self.size.get()].into_iter().filter(|rest| !rest.is_empty()) {
            os::advise_huge_pages(self.addresses(rest), false);
        }
        self.huge_runs.set(u32::from(!kept.is_empty()));
        self.huge_start.set(kept.start);
    }

    /// Gives pages back to the kernel, and returns whether they now read as zero.
    ///
    /// # Safety
    /// The range is mapped, and nothing in it is in use.
    pub unsafe fn purge(&self, offsets: Range<usize>) -> bool {
        self.end_huge_pages(&offsets);
        // SAFETY: the caller's promise.
        unsafe { os::purge(self.addresses(offsets)) }
    }

    /// Gives address space back, and returns whether it did. A range that ends at `size` shortens the
    /// heap; any other leaves a hole.
    ///
    /// # Safety
    /// The range is mapped, and the heap's metadata already says that it is unused.
    pub unsafe fn unmap(&self, offsets: Range<usize>) -> bool {
        // Pairs with `UnmapBlocker::acquire`: either the walker sees the metadata, or we see the walker.
        fence(SeqCst);
        if UNMAP_BLOCKERS.load(SeqCst) != 0 {
            return false;
        }
        // The advice must never cover a hole, which may become someone else's.
        self.end_huge_pages(&(0..self.size.get()));
        // SAFETY: the caller's promise.
        let unmapped = unsafe { os::unmap(self.addresses(offsets.clone())) };
        match unmapped {
            true if offsets.end == self.size.get() => {
                self.size.set(offsets.start);
                self.blocked.set(false);
            }
            true => self.has_holes.set(true),
            false => {}
        }
        unmapped
    }

    pub fn has_holes(&self) -> bool {
        self.has_holes.get()
    }
}

static UNMAP_BLOCKERS: AtomicUsize = AtomicUsize::new(0);

/// While one exists, no heap is unmapped: a control block seen in use stays readable. Safe in a signal handler.
pub struct UnmapBlocker(());

impl UnmapBlocker {
    /// Stops unmapping from now on.
    #[cfg_attr(not(feature = "fragtool"), allow(dead_code))]
    pub fn acquire() -> Self {
        UNMAP_BLOCKERS.fetch_add(1, SeqCst);
        fence(SeqCst);
        Self(())
    }

    /// The threads that held blockers do not exist in a child.
    pub fn reset_after_fork() {
        UNMAP_BLOCKERS.store(0, SeqCst);
    }
}

impl Drop for UnmapBlocker {
    fn drop(&mut self) {
        let _ = UNMAP_BLOCKERS.fetch_update(SeqCst, SeqCst, |count| count.checked_sub(1));
    }
}

/// Whether a heap with this many bytes in use may ask for huge pages.
pub fn is_large(used: usize) -> bool {
    (HUGE_PAGES_FROM..).contains(&used)
}

/// Whether at least three quarters of the last pages of a range, a huge page's worth at most, are resident.
pub fn is_densely_touched(addresses: Range<usize>) -> bool {
    let mut buffer = [0; HUGE_PAGE_SIZE / PAGE_SIZE];
    let count = (addresses.len() / PAGE_SIZE).min(buffer.len());
    let pages = &mut buffer[..count];
    count > 0
        && settings::huge_pages_allowed()
        && os::residency(addresses.end - count * PAGE_SIZE, pages).is_ok()
        && 4 * pages.iter().filter(|&&page| page & 1 != 0).count() >= 3 * count
}

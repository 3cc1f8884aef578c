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
use crate::base::field::Field;
use crate::os::{self, HUGE_PAGE_SIZE, MapError, PAGE_SIZE};

/// No table is larger than this share of its heap.
const TABLE_ROOM: usize = HEAP_RANGE / 16;
pub const LARGEST_STEP: usize = 16 << 20;
/// A heap's unused end is unmapped once it is this long.
pub const SMALLEST_TRUNCATION: usize = 8 << 20;

#[repr(C)]
pub struct Region {
    /// Zero until the heap is first used; then it never changes.
    pub start: Field<usize>,
    pub size: Field<usize>,
    /// The table is never unmapped, so it can be read without a lock.
    pub table_size: Field<usize>,
    /// The one run in which huge pages are asked for. Each run would split the mapping, and the advice has done
    /// its work once the pages are touched.
    advised_start: Field<usize>,
    advised_end: Field<usize>,
    /// The end of the huge page that was split last, which saves asking again for each of its parts.
    last_split: Field<usize>,
    /// Bytes below `size` that were unmapped, and may be someone else's now.
    hole_bytes: Field<usize>,
    /// Someone else's mapping, or the end of the range, stops growth.
    blocked: Field<bool>,
}

impl Region {
    /// Maps at least `size` bytes of data in all, in a step that grows with the heap. `table_for` gives the table's
    /// size for a size of data.
    pub fn grow(&self, base: usize, size: usize, table_for: impl Fn(usize) -> usize) -> Result<(), MapError> {
        if self.blocked.get() {
            return Err(MapError::Blocked);
        }
        let size = size.next_multiple_of(PAGE_SIZE);
        let stepped = size.max(self.size.get() + (self.size.get() / 8).clamp(64 << 10, LARGEST_STEP));
        let unit = if stepped > HUGE_PAGE_SIZE / 2 { HUGE_PAGE_SIZE } else { PAGE_SIZE };
        let attempt = |size| self.map(base, size, table_for(size).next_multiple_of(PAGE_SIZE));
        let result = attempt(stepped.next_multiple_of(unit)).or_else(|_| attempt(size));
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

    /// Asks for huge pages in a range of whole ones that is about to be filled.
    ///
    /// # Safety
    /// The range is mapped, and nothing in it is in use yet.
    pub unsafe fn want_huge_pages(&self, offsets: Range<usize>) {
        debug_assert!(
            (offsets.start | offsets.end).is_multiple_of(HUGE_PAGE_SIZE) && offsets.end <= self.size.get()
        );
        if offsets.start != self.advised_end.get() {
            self.withdraw_advice_below(usize::MAX);
            self.advised_start.set(offsets.start);
        }
        self.advised_end.set(offsets.end);
        self.last_split.set(0);
        // An empty page table that small pages left here would rule a huge one out. Linux 6.14 and later drop it.
        // SAFETY: the caller's promise.
        unsafe { os::purge(self.addresses(offsets.clone())) };
        os::advise_huge_pages(self.addresses(offsets), true);
    }

    /// Where the run of advised huge pages begins that one at `offset` would continue.
    pub fn start_of_advice_up_to(&self, offset: usize) -> usize {
        if offset == self.advised_end.get() { self.advised_start.get() } else { offset }
    }

    /// Huge pages that exist stay as they are.
    fn withdraw_advice_below(&self, offset: usize) {
        let withdrawn = self.advised_start.get()..self.advised_end.get().min(offset);
        if !withdrawn.is_empty() {
            self.advised_start.set(withdrawn.end);
            os::advise_huge_pages(self.addresses(withdrawn), false);
        }
    }

    /// Withdraws whatever advice the program gave for its allocations around these pages, as NumPy does.
    pub fn forbid_huge_pages(&self, offsets: Range<usize>) {
        let around = huge_pages_around(&offsets);
        let is_done = around == (self.last_split.get().wrapping_sub(HUGE_PAGE_SIZE)..self.last_split.get());
        // Whole huge pages keep the mappings few, but they might reach into a hole.
        let forbidden =
            if self.has_holes() { offsets } else { around.start..around.end.min(self.size.get()) };
        if self.size.get() >= HUGE_PAGE_SIZE && !is_done {
            os::advise_huge_pages(self.addresses(forbidden), false);
        }
    }

    /// Sees to it that pages which are about to go back reach the machine, and that `khugepaged` does not fill them
    /// in again.
    fn leave_huge_pages(&self, offsets: &Range<usize>) {
        let around = huge_pages_around(offsets);
        if around.start < self.advised_end.get() {
            self.withdraw_advice_below(around.end);
        }
        let cut_pages = [
            (around.start < offsets.start).then_some(offsets.start),
            (offsets.end < around.end).then(|| offsets.end - PAGE_SIZE),
        ];
        for page in cut_pages.into_iter().flatten() {
            let end = (page + 1).next_multiple_of(HUGE_PAGE_SIZE);
            if end <= self.size.get() && end != self.last_split.get() {
                self.last_split.set(end);
                os::split_huge_page(self.start.get() + page);
            }
        }
    }

    /// Gives pages back to the kernel, and returns whether they now read as zero.
    ///
    /// # Safety
    /// The range is mapped, and nothing in it is in use.
    pub unsafe fn purge(&self, offsets: Range<usize>) -> bool {
        debug_assert!(!offsets.is_empty() && offsets.end <= self.size.get());
        self.leave_huge_pages(&offsets);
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
        self.leave_huge_pages(&offsets);
        // SAFETY: the caller's promise.
        let unmapped = unsafe { os::unmap(self.addresses(offsets.clone())) };
        match unmapped {
            true if offsets.end == self.size.get() => {
                self.size.set(offsets.start);
                self.blocked.set(false);
            }
            true => self.hole_bytes.add(offsets.len()),
            false => {}
        }
        unmapped
    }

    /// Maps a part of a hole again.
    pub fn fill_hole(&self, offsets: Range<usize>) -> Result<(), MapError> {
        os::map_at(self.addresses(offsets.clone()))?;
        self.hole_bytes.update(|bytes| bytes.saturating_sub(offsets.len()));
        Ok(())
    }

    pub fn has_holes(&self) -> bool {
        self.hole_bytes.get() > 0
    }
}

fn huge_pages_around(offsets: &Range<usize>) -> Range<usize> {
    offsets.start / HUGE_PAGE_SIZE * HUGE_PAGE_SIZE..offsets.end.next_multiple_of(HUGE_PAGE_SIZE)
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

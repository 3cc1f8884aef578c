//! Huge allocations. Each has a mapping of its own wherever the kernel puts it, so that any size works
//! and `mremap` can grow it without a copy. No call that maps or unmaps one is made under the lock.

mod kept;
pub mod table;

use core::ops::Range;

pub use kept::{begin_pass, continue_pass, give_back, give_back_early, mapped_bytes};
use table::{KEPT, MAX_MAPPINGS, Mapping, Table, USED};

use super::allowance::{Change, Spare};
use super::{excess, regular};
use crate::base::config::HUGE_PAGES_FROM;
use crate::os::guarded::Guarded;
use crate::os::{self, HUGE_PAGE_SIZE, MapError, PAGE_SIZE, log, settings};

/// Allocations of this size and up are huge.
pub const THRESHOLD: usize = 32 << 20;
/// Beyond this many, the regular heap serves them too, and the program has the other mappings for itself.
const USUAL_MOST_MAPPINGS: usize = MAX_MAPPINGS / 2;

pub static HUGE: Guarded<Table> = Guarded::new(Table::empty());

/// Whether an allocation should have a mapping of its own.
#[inline]
pub fn suits(size: usize, align: usize) -> bool {
    let has_room = || {
        let most = settings::MOST_MAPPINGS.get().unwrap_or(usize::MAX).min(USUAL_MOST_MAPPINGS);
        // SAFETY: the count is one word, and a few mappings more do no harm.
        unsafe { HUGE.peek() }.used_count.get() < most
    };
    size.max(align) >= THRESHOLD && (size + align > regular::LARGEST_ALLOCATION || has_room())
}

impl Table {
    /// Stops the program if `address` lies in a mapping, and no allocation starts there.
    fn find(&self, address: usize) -> Option<&'static Mapping> {
        self.used_at(address).or_else(|| match self.holding(address)?.state.get() {
            USED => log::invalid_pointer(address),
            _ => log::not_allocated(address),
        })
    }

    /// The mapping around an address, used or kept. It looks at all of them, except one that is being resized.
    #[cold]
    pub fn holding(&self, address: usize) -> Option<&'static Mapping> {
        let is_listed = |mapping: &Mapping| {
            mapping.state.get() != USED
                || self.used_at(mapping.address.get()).is_some_and(|it| core::ptr::eq(it, mapping))
        };
        self.mappings().find(|mapping| mapping.range().contains(&address) && is_listed(mapping))
    }

    fn report(&self) -> Change {
        self.usage.report(self.usage.touched.get().saturating_sub(self.usage.used.get()), Spare::Gaps)
    }

    /// Whether the new part of a mapping goes on huge pages. If not, it is the next sample.
    fn choose_page_size(&self, fresh: Range<usize>) -> bool {
        if !settings::huge_pages_allowed() || !(HUGE_PAGES_FROM..).contains(&self.usage.used.get()) {
            return false;
        }
        self.density.judge();
        // Its start may be all that is written, and its end may be room for growth.
        let sample = fresh.start + fresh.len() / 4 / PAGE_SIZE * PAGE_SIZE..fresh.end;
        let is_dense = self.density.spend(sample.clone(), fresh.len(), false);
        if !is_dense {
            self.density.set_sample(sample, fresh.len());
        }
        is_dense
    }
}

/// The size of the huge allocation at `address`, if there is one.
pub fn size_at(address: usize) -> Option<usize> {
    HUGE.lock().find(address).map(|mapping| mapping.size.get())
}

/// The number of the arena that the huge allocation at `address` is listed under.
pub fn arena_of(address: usize) -> Option<usize> {
    Some(HUGE.lock().used_at(address)?.arena.get() as usize)
}

/// Whole huge pages let the kernel align a mapping, and move it without splitting them.
fn rounded(size: usize) -> usize {
    size.max(1).next_multiple_of(if size >= THRESHOLD { HUGE_PAGE_SIZE } else { PAGE_SIZE })
}

/// Gives back a range for good. At the limit of mappings the kernel may refuse to split one; it still takes the pages.
///
/// # Safety
/// The range is ours, and nothing in it is used again.
unsafe fn discard(range: Range<usize>) {
    // SAFETY: the caller's promise.
    let _ = unsafe { os::unmap(range.clone()) || os::purge(range) };
}

/// Lists an entry that this thread holds as in use, now that it covers `range`. It had `old_size` bytes.
fn finish(mapping: &'static Mapping, range: Range<usize>, old_size: usize, may_be_dense: bool) -> usize {
    let table = HUGE.lock();
    mapping.place(range.clone());
    table.usage.touched.update(|touched| touched + range.len() - old_size);
    table
        .usage
        .used
        .update(|used| used + range.len() - if mapping.state.get() == USED { old_size } else { 0 });
    table.add_used(mapping);
    let (fresh, was_huge) = (range.start + old_size..range.end, mapping.on_huge_pages.get());
    let is_huge = if fresh.is_empty() { was_huge } else { may_be_dense && table.choose_page_size(fresh) };
    mapping.on_huge_pages.set(is_huge);
    let change = table.report();
    drop(table);
    // The advice is for the whole, because `mremap` needs one mapping. Where huge pages are always on, a new
    // mapping has them unless it says otherwise.
    if is_huge != was_huge || old_size == 0 {
        os::advise_huge_pages(range.clone(), is_huge);
    }
    excess::give_back(change, None);
    range.start
}

/// `size` and `align` are at most 2^47. With `zeroed`, the pages are fresh and stay small.
pub fn allocate(arena: usize, size: usize, align: usize, zeroed: bool) -> Option<usize> {
    let size = rounded(size);
    let table = HUGE.lock();
    let kept = if zeroed || align > PAGE_SIZE { None } else { table.take_kept(size) };
    let mapping = kept.or_else(|| table.take_vacant())?;
    let old = mapping.range();
    mapping.arena.set(arena as u32);
    if old.len() < size {
        mapping.size.set(0);
    }
    drop(table);

    if old.len() >= size {
        return Some(finish(mapping, old.clone(), old.len(), false));
    }
    if !old.is_empty() {
        // SAFETY: the program has freed this mapping, and the entry is ours alone.
        match unsafe { os::remap(old.clone(), size) } {
            Ok(address) => return Some(finish(mapping, address..address + size, old.len(), true)),
            // SAFETY: as above.
            Err(_) => unsafe { discard(old.clone()) },
        }
        HUGE.lock().usage.touched.subtract(old.len());
    }
    mapping.on_huge_pages.set(false);
    let address = map(size, align).map(|address| finish(mapping, address..address + size, 0, !zeroed));
    if address.is_none() {
        let table = HUGE.lock();
        table.vacate(mapping);
        table.report();
    }
    address
}

fn map(size: usize, align: usize) -> Option<usize> {
    let padded = size + align.saturating_sub(PAGE_SIZE);
    let start = os::map_anywhere(padded)?;
    let address = start.next_multiple_of(align);
    // SAFETY: the padding on either side is part of what was just mapped.
    let _ = unsafe { (os::unmap(start..address), os::unmap(address + size..start + padded)) };
    Some(address)
}

/// Resizes the huge allocation at `address` without copying, and returns where it now is.
///
/// # Safety
/// The caller holds that allocation. On success it uses only the new address and size.
pub unsafe fn resize(address: usize, size: usize) -> Result<usize, MapError> {
    let table = HUGE.lock();
    let mapping = table.find(address).ok_or(MapError::Blocked)?;
    let (old, size) = (mapping.range(), rounded(size));
    // The sample may be about to move or go.
    table.density.judge();
    table.remove_used(mapping);
    mapping.size.set(size.min(old.len()));
    drop(table);

    let end = old.start + size;
    // SAFETY: the caller's promise.
    let resized = unsafe {
        if size < old.len() {
            if !end.is_multiple_of(HUGE_PAGE_SIZE) {
                os::split_huge_page(end);
            }
            os::unmap(end..old.end).then_some(old.start).ok_or(MapError::Blocked)
        } else {
            os::remap(old.clone(), size)
        }
    };
    finish(mapping, resized.map_or(old.clone(), |address| address..address + size), old.len(), true);
    resized
}

/// Returns whether `address` was a huge allocation.
///
/// # Safety
/// If it was, it is not used again.
pub unsafe fn free(address: usize) -> bool {
    let table = HUGE.lock();
    let Some(mapping) = table.find(address) else { return false };
    table.density.judge();
    table.remove_used(mapping);
    table.usage.used.subtract(mapping.size.get());
    mapping.state.set(KEPT);
    table.kept.push(mapping);
    let change = table.report();
    drop(table);
    kept::keep_few();
    excess::give_back(change, None);
    true
}

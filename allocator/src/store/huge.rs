//! Huge allocations. Each has a mapping of its own wherever the kernel puts it, so that any size works
//! and `mremap` can grow it without a copy. Freed ones are kept for a while, because page faults are dear.

use core::ops::Range;
use core::sync::atomic::AtomicU32;

use crate::base::field::{Field, Link};
use crate::front::reclaim::{self, Deadline, Patience};
use crate::os::lock::{Guard, Lock};
use crate::os::region::{is_densely_touched, is_large};
use crate::os::{self, HUGE_PAGE_SIZE, PAGE_SIZE};
use crate::os::{log, settings};

/// Allocations of this size and up are huge.
pub const THRESHOLD: usize = 32 << 20;
/// Linux allows about as many mappings by default.
pub const MAX_MAPPINGS: usize = 65536;
const MAX_KEPT: usize = 16;
/// The most that one call unmaps while giving memory back, so that no call stalls.
const UNMAP_STEP: usize = 4 << 20;

/// States of a [`Mapping`].
pub const VACANT: u8 = 0;
pub const USED: u8 = 1;
/// Freed since the last pass.
pub const KEPT: u8 = 2;
/// Freed before the last pass.
pub const AGED: u8 = 3;
/// Being given back by the current pass.
pub const DUE: u8 = 4;

#[repr(C)]
pub struct Mapping {
    pub address: Field<usize>,
    pub size: Field<usize>,
    /// The arena of the thread that allocated it.
    pub arena: Field<u32>,
    pub state: Field<u8>,
    on_huge_pages: Field<bool>,
}

#[repr(C)]
pub struct Huge {
    pub lock: Lock,
    /// Mapped on first use, and never unmapped.
    pub table: Link<[Mapping; MAX_MAPPINGS]>,
    /// Entries from here on have never been used.
    pub count: Field<usize>,
    kept: Field<usize>,
}

pub static HUGE: Huge =
    Huge { lock: Lock(AtomicU32::new(0)), table: Link::none(), count: Field::zero(), kept: Field::zero() };

/// How much large memory the program was last seen to fill.
static DENSE_BYTES: Field<usize> = Field::zero();

/// Records whether the program touched all of some large allocations. A huge allocation gets huge pages
/// only if it is not much larger than such evidence, so that a sparse table stays sparse.
pub fn note_density(bytes: usize, is_dense: bool) {
    DENSE_BYTES.update(|known| if is_dense { known.max(bytes) } else { 0 });
}

impl Mapping {
    pub fn range(&self) -> Range<usize> {
        self.address.get()..self.address.get() + self.size.get()
    }

    fn is_kept(&self) -> bool {
        self.state.get() >= KEPT
    }

    fn consider_huge_pages(&self) {
        let wanted = is_large(DENSE_BYTES.get()) && self.size.get() / 4 <= DENSE_BYTES.get();
        if wanted && !self.on_huge_pages.get() && settings::huge_pages_allowed() {
            self.on_huge_pages.set(true);
            os::advise_huge_pages(self.range(), true);
        }
    }

    /// Looks at the first half, because the end may be room for growth.
    fn sample_density(&self) {
        if !self.on_huge_pages.get() {
            let middle = self.address.get() + self.size.get() / 2 / PAGE_SIZE * PAGE_SIZE;
            note_density(self.size.get(), is_densely_touched(self.address.get()..middle));
        }
    }

    /// The lock must be held, and the old address may not be used again.
    fn remap(&self, size: usize) -> Option<()> {
        // SAFETY: the entry is a mapping of ours, and it learns its new address below.
        let address = unsafe { os::remap(self.range(), size) }?;
        // The walker skips an entry of no size.
        self.size.set(0);
        self.address.set(address);
        self.size.set(size);
        Some(())
    }
}

/// Every entry that may be in use. Without the lock, only those of the caller's allocations hold still.
pub fn mappings() -> &'static [Mapping] {
    let count = HUGE.count.get();
    HUGE.table.get().map_or(&[], |table| &table[..count])
}

fn find(address: usize) -> Option<&'static Mapping> {
    let mapping = mappings()
        .iter()
        .find(|mapping| mapping.state.get() != VACANT && mapping.range().contains(&address))?;
    match mapping.state.get() {
        USED if mapping.address.get() == address => Some(mapping),
        USED => log::invalid_pointer(address),
        _ => log::not_allocated(address),
    }
}

/// The size of the huge allocation at `address`, if there is one.
pub fn size_at(address: usize) -> Option<usize> {
    let _guard = HUGE.lock.lock();
    find(address).map(|mapping| mapping.size.get())
}

fn vacant_entry(_: &Guard) -> Option<&'static Mapping> {
    if HUGE.table.get().is_none() {
        let table = os::map_metadata(size_of::<[Mapping; MAX_MAPPINGS]>())?;
        // SAFETY: zeroed memory of the right size that is never unmapped; zeros are vacant entries.
        HUGE.table.set(Some(unsafe { &*(table as *const _) }));
    }
    mappings().iter().find(|mapping| mapping.state.get() == VACANT).or_else(|| {
        let entry = HUGE.table.get()?.get(HUGE.count.get())?;
        HUGE.count.add(1);
        Some(entry)
    })
}

/// Whole huge pages let the kernel align a mapping, and move it without splitting them.
fn rounded(size: usize) -> usize {
    size.max(1).next_multiple_of(if size >= THRESHOLD { HUGE_PAGE_SIZE } else { PAGE_SIZE })
}

/// `size` and `align` are at most 2^47. With `zeroed`, the pages are fresh and stay small.
pub fn allocate(arena: usize, size: usize, align: usize, zeroed: bool) -> Option<usize> {
    let size = rounded(size);
    let guard = HUGE.lock.lock();
    let reused = if zeroed || align > PAGE_SIZE { None } else { reuse(&guard, size) };
    let (mapping, fresh) = reused.or_else(|| Some((map(&guard, size, align)?, size)))?;
    if !zeroed {
        mapping.consider_huge_pages();
    }
    mapping.arena.set(arena as u32);
    mapping.state.set(USED);
    drop(guard);
    reclaim::make_room(fresh, None);
    Some(mapping.address.get())
}

fn map(guard: &Guard, size: usize, align: usize) -> Option<&'static Mapping> {
    let mapping = vacant_entry(guard)?;
    let padded = size + align.saturating_sub(PAGE_SIZE);
    let start = os::map_anywhere(padded)?;
    let address = start.next_multiple_of(align);
    // SAFETY: the padding on either side is part of what was just mapped.
    let _ = unsafe { (os::unmap(start..address), os::unmap(address + size..start + padded)) };
    mapping.address.set(address);
    mapping.size.set(size);
    mapping.on_huge_pages.set(false);
    Some(mapping)
}

/// Resizes the kept mapping that is nearest in size, and returns it with the bytes that it gained.
fn reuse(guard: &Guard, size: usize) -> Option<(&'static Mapping, usize)> {
    let distance = |mapping: &&Mapping| (mapping.size.get() < size, mapping.size.get().abs_diff(size));
    let mapping = mappings().iter().filter(|mapping| mapping.is_kept()).min_by_key(distance)?;
    let old_size = mapping.size.get();
    if old_size < size {
        mapping.remap(size)?;
    } else if old_size - size > size / 8 {
        let rest = vacant_entry(guard)?;
        mapping.size.set(size);
        rest.address.set(mapping.range().end);
        rest.size.set(old_size - size);
        rest.arena.set(mapping.arena.get());
        rest.on_huge_pages.set(mapping.on_huge_pages.get());
        rest.state.set(mapping.state.get());
        HUGE.kept.add(1);
    }
    HUGE.kept.subtract(1);
    Some((mapping, size.saturating_sub(old_size)))
}

/// Resizes the huge allocation at `address` without copying, and returns where it now is.
pub fn resize(address: usize, size: usize) -> Option<usize> {
    let guard = HUGE.lock.lock();
    let mapping = find(address)?;
    let (old_size, size) = (mapping.size.get(), rounded(size));
    if size > old_size {
        mapping.sample_density();
    }
    mapping.remap(size)?;
    mapping.consider_huge_pages();
    drop(guard);
    reclaim::make_room(size.saturating_sub(old_size), None);
    Some(mapping.address.get())
}

/// Returns whether `address` was a huge allocation.
pub fn free(address: usize) -> bool {
    let guard = HUGE.lock.lock();
    let Some(mapping) = find(address) else { return false };
    mapping.sample_density();
    mapping.state.set(KEPT);
    HUGE.kept.add(1);
    if HUGE.kept.get() > MAX_KEPT
        && let Some(smallest) =
            mappings().iter().filter(|mapping| mapping.is_kept()).min_by_key(|kept| kept.size.get())
    {
        shorten(&guard, smallest, usize::MAX);
    }
    true
}

/// Unmaps up to `bytes` from the end of a kept mapping, and returns how many it did.
fn shorten(_: &Guard, mapping: &Mapping, bytes: usize) -> usize {
    let range = mapping.range();
    let left = range.len().saturating_sub(bytes) / HUGE_PAGE_SIZE * HUGE_PAGE_SIZE;
    mapping.size.set(left);
    // SAFETY: the program has freed this mapping, and the entry no longer covers the part.
    if !unsafe { os::unmap(range.start + left..range.end) } {
        mapping.size.set(range.len());
        return 0;
    }
    if left == 0 {
        mapping.state.set(VACANT);
        HUGE.kept.subtract(1);
    }
    range.len() - left
}

/// Gives back about `wanted` bytes of kept mappings. Returns how many, or `None` if the lock was busy.
pub fn squeeze(wanted: usize, patience: Patience) -> Option<usize> {
    if HUGE.kept.get() == 0 {
        return Some(0);
    }
    let guard = patience.lock(&HUGE.lock)?;
    let mut released = 0;
    for mapping in mappings().iter().filter(|mapping| mapping.is_kept()) {
        if released < wanted {
            released += shorten(&guard, mapping, wanted - released);
        }
    }
    Some(released)
}

pub fn begin_pass() {
    let _guard = HUGE.lock.lock();
    mappings()
        .iter()
        .filter(|mapping| mapping.is_kept())
        .for_each(|kept| kept.state.update(|age| DUE.min(age + 1)));
}

/// Gives back mappings that have stayed free since the pass before. Returns whether the pass is complete.
pub fn continue_pass(deadline: Deadline) -> bool {
    let guard = HUGE.lock.lock();
    for mapping in mappings() {
        while mapping.state.get() > AGED && shorten(&guard, mapping, UNMAP_STEP) > 0 {
            if deadline.has_passed() {
                return false;
            }
        }
    }
    true
}

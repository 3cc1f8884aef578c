//! A thread's supply of free slots of one size class: the whole of the fast path.
//!
//! ```text
//! | 0 | entry | entry | … |       |
//!     base                top     limit
//! ```
//! The owner pushes and pops with plain moves. Yet another thread can take the slots of one that
//! sleeps: it marks the entries as claimed, forces a fence on all threads, and then reads `top`. `pop`
//! lowers `top` first and reads the entry after that, so one of the two always sees the other.
//!
//! `dfwmalloc_inline.h` repeats `pop` and `push`, with their callers in `Cache`: see `inline`.

use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use crate::os::sync::{AtomicPtr, light_barrier, prepare_to_write};
use crate::store::entry::{CLAIMED, Entry};

/// `pop` and `push` are for the owner. Everything else needs the cache's lock; only `claim` and
/// `settle_claim` may then be called by other threads.
#[derive(Clone, Copy)]
pub struct Supply<'a> {
    pub top: &'a AtomicPtr<Entry>,
    pub limit: &'a AtomicPtr<Entry>,
    pub base: &'a AtomicPtr<Entry>,
}

impl Supply<'_> {
    /// Makes the supply empty, with new storage. `storage[0]` must stay zero.
    pub fn place(&self, storage: &'static [Entry]) {
        let ends = storage[1..].as_ptr_range();
        // The base moves up first, so that the walker never finds entries between it and the old top.
        self.base.store(ends.start.cast_mut(), Release);
        self.top.store(ends.start.cast_mut(), Release);
        self.limit.store(ends.end.cast_mut(), Relaxed);
    }

    /// # Safety
    /// The caller owns the supply, and it has been placed.
    #[inline(always)]
    pub unsafe fn pop(&self) -> Option<usize> {
        let top = self.top.load(Relaxed);
        // SAFETY: `top` is at least `base`, and a zero entry lies below that.
        let (below, entry) = unsafe { (top.sub(1), &*top.sub(1)) };
        self.top.store(below, Release);
        light_barrier();
        let value = entry.load(Relaxed);
        if value as isize > 0 {
            // SAFETY: the zero entry lies below this one, at the lowest.
            prepare_to_write(unsafe { &*below.sub(1) });
            return Some(value);
        }
        self.top.store(top, Release);
        None
    }

    /// Returns whether it pushed. It does not if the supply is full or, with `check`, has `address` on top.
    ///
    /// # Safety
    /// The caller owns the supply, and it has been placed.
    #[inline(always)]
    pub unsafe fn push(&self, address: usize, check: bool) -> bool {
        let top = self.top.load(Relaxed);
        // SAFETY: the entry below `top` exists, as in `pop`; the one at `top` does if that is below `limit`.
        unsafe {
            if top >= self.limit.load(Relaxed) || (check && (*top.sub(1)).load(Relaxed) == address) {
                return false;
            }
            (*top).store(address, Relaxed);
            // Release pairs with the acquire in `entries`.
            self.top.store(top.add(1), Release);
        }
        true
    }

    /// The entries below the top, oldest first.
    #[inline(always)]
    pub fn entries(&self) -> &'static [Entry] {
        let (top, base) = (self.top.load(Acquire), self.base.load(Acquire));
        // The top dips below the base for a moment when the owner pops an empty supply.
        let length = (top as usize).saturating_sub(base as usize) / size_of::<Entry>();
        // SAFETY: both lie in the storage given to `place`.
        unsafe { core::slice::from_raw_parts(base, length) }
    }

    /// The entries up to the limit.
    #[inline(always)]
    pub fn storage(&self) -> &'static [Entry] {
        let (limit, base) = (self.limit.load(Relaxed), self.base.load(Relaxed));
        // SAFETY: both lie in the storage given to `place`, and the limit is not below the base.
        unsafe { core::slice::from_raw_parts(base, limit.offset_from_unsigned(base)) }
    }

    #[inline(always)]
    pub fn set_length(&self, length: usize) {
        self.top.store(self.storage()[length..].as_ptr().cast_mut(), Release);
    }

    /// Sets the limit. Zero sends the owner's next `free` down the slow path.
    ///
    /// # Safety
    /// The storage given to `place` has room for `capacity` entries.
    pub unsafe fn set_capacity(&self, capacity: usize) {
        self.limit.store(self.base.load(Relaxed).wrapping_add(capacity), Relaxed);
    }

    /// Drops every entry that has been cleared, and moves the others down.
    pub fn drop_cleared(&self) {
        let entries = self.entries();
        let left = entries.iter().map(|entry| entry.load(Relaxed)).filter(|&value| value != 0);
        self.set_length(left.zip(entries).map(|(value, to)| to.store(value, Release)).count());
    }

    /// Marks every entry as claimed, and returns how many reach to the last mark. Unless that is zero, the caller
    /// must then run a heavy barrier and `settle_claim`.
    pub fn claim(&self) -> usize {
        let mut marked = 0;
        for (index, entry) in self.entries().iter().enumerate().filter(|(_, entry)| entry.load(Relaxed) != 0)
        {
            entry.fetch_or(CLAIMED, Relaxed);
            marked = index + 1;
        }
        marked
    }

    /// Gives `take` the oldest entries, which the owner can no longer pop, for it to clear. Whatever is
    /// still claimed after that goes back to the owner. `storage` is the start of the supply's, with every mark.
    pub fn settle_claim(&self, storage: &[Entry], take: impl FnOnce(&[Entry])) {
        let entries = self.entries();
        let won = entries.iter().take_while(|entry| entry.load(Relaxed) as isize <= 0).count();
        take(&entries[..won]);
        for entry in storage.iter().filter(|entry| entry.load(Relaxed) & CLAIMED != 0) {
            entry.fetch_and(!CLAIMED, Relaxed);
        }
    }
}

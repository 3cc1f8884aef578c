//! Slots on their way back to another arena. A parcel belongs to the thread that freed them, so free
//! slots hold no links, and the walker finds every waiting slot by looking at the caches alone.

use core::ptr::null_mut;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use super::entry::Entry;
use crate::os::sync::{AtomicPtr, AtomicUsize};

/// All zeros is an empty parcel.
#[repr(C)]
pub struct Parcel<const CAPACITY: usize = 256> {
    /// While this is not zero, a posted parcel belongs to the inbox.
    pub length: AtomicUsize,
    pub next: AtomicPtr<Self>,
    pub entries: [Entry; CAPACITY],
}

impl<const CAPACITY: usize> Parcel<CAPACITY> {
    /// The entries so far. Some may have been cleared.
    #[inline(always)]
    pub fn entries(&self) -> &[Entry] {
        // Acquire pairs with the releases in `add` and `clear`.
        &self.entries[..self.length.load(Acquire).min(CAPACITY)]
    }

    /// For the sender: the entry added last, or zero. Entries beyond the length have been cleared.
    #[inline(always)]
    pub fn newest(&self) -> usize {
        self.entries[self.length.load(Relaxed).wrapping_sub(1) % CAPACITY].load(Relaxed)
    }

    /// Adds an entry to a parcel that has room, and returns whether it is now full.
    #[inline(always)]
    pub fn add(&self, entry: usize) -> bool {
        let length = self.length.load(Relaxed);
        self.entries[length % CAPACITY].store(entry, Relaxed);
        self.length.store(length + 1, Release);
        length + 1 == CAPACITY
    }

    /// Adds an entry, unless that would fill the parcel. Returns whether it did.
    #[inline(always)]
    pub fn try_add(&self, entry: usize) -> bool {
        let length = self.length.load(Relaxed);
        if length >= CAPACITY - 1 {
            return false;
        }
        self.entries[length].store(entry, Relaxed);
        self.length.store(length + 1, Release);
        true
    }

    pub fn clear(&self) {
        self.length.store(0, Release);
    }
}

/// The parcels that have arrived for an arena: a list that many add to and one empties, without a lock.
#[derive(Default)]
#[repr(transparent)]
pub struct Inbox<const CAPACITY: usize = 256>(AtomicPtr<Parcel<CAPACITY>>);

impl<const CAPACITY: usize> Inbox<CAPACITY> {
    #[inline(always)]
    pub fn is_empty(&self) -> bool {
        self.0.load(Relaxed).is_null()
    }

    /// The parcel is not empty, and the sender leaves it alone until it is.
    pub fn post(&self, parcel: &'static Parcel<CAPACITY>) {
        // Release pairs with the acquire in `drain`.
        let _ = self.0.fetch_update(Release, Relaxed, |newest| {
            parcel.next.store(newest, Relaxed);
            Some(core::ptr::from_ref(parcel).cast_mut())
        });
    }

    /// Passes on the entries of each parcel, and returns the parcel to its sender.
    pub fn drain(&self, mut open: impl FnMut(&[Entry])) {
        let mut next = self.0.swap(null_mut(), Acquire);
        // SAFETY: only static parcels are posted.
        while let Some(parcel) = unsafe { next.as_ref() } {
            next = parcel.next.load(Relaxed);
            open(parcel.entries());
            parcel.clear();
        }
    }
}

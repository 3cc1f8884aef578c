//! Frees of other arenas' slots. The freeing thread sorts them into parcels by arena, and posts each parcel when it is
//! full. Such slots never join its own supplies, which would let two threads share a cache line.

use core::sync::atomic::Ordering::Relaxed;

use super::refill::Sizes;
use super::{Cache, ThreadCache};
use crate::base::address::arena_of;
use crate::base::config::{CHECKS, CRYPTO};
use crate::base::field::{Field, Link};
use crate::base::size_class::SizeClass;
use crate::os::guarded::Patience;
use crate::os::instructions::prefetch_to_write;
use crate::os::log;
use crate::store::arena::{self, Arena, registry};
use crate::store::parcel::Parcel;

/// How many parcels are being filled. Beyond that many arenas, some share a parcel.
const BUCKETS: usize = 8;
/// As many again can be on their way.
pub const PARCEL_COUNT: usize = 2 * BUCKETS;
/// A parcel is sent once it holds this much, even if it has room for more slots.
const MAX_BYTES: u32 = 128 << 10;

/// Only the cache's owner writes it.
#[repr(C)]
pub struct Outbox {
    filling: [Link<Parcel>; BUCKETS],
    bytes: [Field<u32>; BUCKETS],
    /// The slot that was added last. It may have left since, and be in use again.
    newest: [Field<usize>; BUCKETS],
    /// The other parcels. Those that are not empty wait in an inbox.
    others: [Link<Parcel>; BUCKETS],
}

impl Cache {
    /// Frees a slot of another arena, unless that takes a lock: if it was freed last, if it would fill its parcel, or
    /// if the cache counts as emptied.
    #[inline(always)]
    pub fn send(&'static self, address: usize) -> bool {
        let Some(thread) = self.active_thread() else { return false };
        let Some(arena) = registry::arena(arena_of(address)) else { return false };
        if CRYPTO || !arena.uses_caches() || arena.continues(thread.home.get()) {
            return false;
        }
        let Some(class) = arena.class_of_slot(address) else { return false };
        let (outbox, bucket) = (&thread.outbox, arena.ordinal.get() % BUCKETS);
        let bytes = outbox.bytes[bucket].get() + class.size() as u32;
        if bytes >= MAX_BYTES || (CHECKS && outbox.newest[bucket].get() == address) {
            return false;
        }
        outbox.bytes[bucket].set(bytes);
        outbox.newest[bucket].set(address);
        outbox.filling[bucket].get().is_some_and(|parcel| parcel.try_add(address))
    }
}

impl ThreadCache {
    /// For the owner: frees a slot of another arena.
    pub fn give_remote(&'static self, arena: &Arena, class: SizeClass, address: usize) {
        let (sizes, bucket) = (self.enter(), arena.ordinal.get() % BUCKETS);
        let (parcel, bytes) = (self.outbox.parcel(bucket), &self.outbox.bytes[bucket]);
        if CHECKS && parcel.newest() == address {
            log::double_free(address);
        }
        self.outbox.newest[bucket].set(address);
        bytes.update(|bytes| bytes + class.size() as u32);
        if (parcel.add(address) || bytes.get() >= MAX_BYTES) && !self.outbox.post(&sizes, bucket, arena) {
            self.outbox.release(&sizes, bucket);
        }
    }

    /// For any thread: frees the slots that this one has yet to post.
    pub fn finish_foreign_frees(&self) {
        self.outbox.collect(&self.sizes.lock(), Patience::Wait);
    }
}

impl Outbox {
    pub fn prepare(&self, parcels: &'static [Parcel; PARCEL_COUNT]) {
        self.filling
            .iter()
            .chain(&self.others)
            .zip(parcels)
            .for_each(|(link, parcel)| link.set(Some(parcel)));
    }

    fn parcel(&self, bucket: usize) -> &'static Parcel {
        self.filling[bucket].get().expect("a prepared outbox has its parcels")
    }

    /// It goes by the byte counts, so that parcels which were never used stay untouched.
    fn buckets_in_use(&self) -> impl Iterator<Item = usize> {
        (0..BUCKETS).filter(|&bucket| self.bytes[bucket].get() > 0)
    }

    /// Hands a parcel to the inbox of `owner`, if all of its slots belong there and another can take its place.
    fn post(&self, _: &Sizes, bucket: usize, owner: &Arena) -> bool {
        let (parcel, number) = (self.parcel(bucket), owner.number.get());
        let is_empty = |link: &&Link<Parcel>| link.get().is_some_and(|other| other.entries().is_empty());
        let are_buckets_shared = registry::all().next().is_some_and(|newest| newest.ordinal.get() >= BUCKETS);
        let is_mixed = || {
            are_buckets_shared && parcel.entries().iter().any(|entry| arena_of(entry.load(Relaxed)) != number)
        };
        let Some(other) = self.others.iter().find(is_empty).filter(|_| !is_mixed()) else { return false };
        self.filling[bucket].set(other.get());
        self.bytes[bucket].set(0);
        other.set(Some(parcel));
        // Whoever opened the new parcel last has it in another processor's cache.
        self.parcel(bucket)
            .entries
            .iter()
            .step_by(8)
            .for_each(|line| prefetch_to_write(line.as_ptr().addr()));
        owner.inbox.post(parcel);
        true
    }

    fn release(&self, _: &Sizes, bucket: usize) {
        arena::release(self.parcel(bucket).entries(), Patience::Wait);
        self.parcel(bucket).clear();
        self.bytes[bucket].set(0);
    }

    /// For the owner: frees every slot that it has yet to post.
    pub fn empty(&self, sizes: &Sizes) {
        self.buckets_in_use().for_each(|bucket| self.release(sizes, bucket));
    }

    /// The same for another thread, while the owner may be adding more. Returns whether no lock was busy.
    pub fn collect(&self, _: &Sizes, patience: Patience) -> bool {
        self.buckets_in_use()
            .fold(true, |all, bucket| all & arena::release(self.parcel(bucket).entries(), patience))
    }
}

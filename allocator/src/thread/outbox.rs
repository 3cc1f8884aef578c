//! Frees of other arenas' slots: gathered in the freeing thread, and delivered in batches.

use core::sync::atomic::Ordering::{Relaxed, Release};

use super::{Cache, ThreadCache};
use crate::base::config::CHECKS;
use crate::base::size_class::SizeClass;
use crate::front::reclaim::{self, Patience};
use crate::os::lock::Guard;
use crate::os::log;
use crate::store::arena::{self, Arena};
use crate::store::entry::Entry;

/// The outbox is sent once it holds this much, even if it has room for more slots.
const MAX_BYTES: usize = 256 << 10;

impl Cache {
    /// Frees a slot, if it is of the same other arena as the last one.
    #[inline(always)]
    pub fn send(&'static self, address: usize) -> bool {
        // SAFETY: a stand-in's windows are empty.
        self.remote
            .class_of(address)
            .is_some_and(|class| unsafe { self.thread_unchecked() }.add_to_outbox(class, address))
    }
}

impl ThreadCache {
    /// For the owner: frees a slot of another arena.
    pub fn give_remote(&'static self, arena: &Arena, class: SizeClass, address: usize) {
        self.cache.remote.show(arena, address);
        if CHECKS && self.outbox.newest() == address {
            log::double_free(address);
        }
        self.outbox_bytes.add(class.size());
        if self.outbox.add(address) || self.outbox_bytes.get() >= MAX_BYTES {
            self.send_full_outbox();
        }
    }

    /// Refuses the slot that it was given last, and one that would fill the outbox: sending takes locks.
    #[inline(always)]
    fn add_to_outbox(&'static self, class: SizeClass, address: usize) -> bool {
        let bytes = self.outbox_bytes.get() + class.size();
        if (CHECKS && self.outbox.newest() == address)
            || bytes >= MAX_BYTES
            || !self.outbox.has_room_for_two()
        {
            return false;
        }
        self.outbox_bytes.set(bytes);
        self.outbox.add(address);
        true
    }

    #[cold]
    fn send_full_outbox(&'static self) {
        self.send_outbox(&self.enter());
        reclaim::note_batch(self);
    }

    /// Frees the slots of each arena whose lock is free, and posts the others. It waits for a busy
    /// arena only if all of its own parcels are still under way.
    #[inline(never)]
    pub(super) fn send_outbox(&'static self, _: &Guard) {
        let entries = self.outbox.entries();
        for (at, entry) in entries.iter().enumerate().filter(|(_, entry)| entry.load(Relaxed) != 0) {
            let Some(owner) = arena::owner_of(entry) else { continue };
            let is_done = match owner.lock_with(Patience::Skip) {
                Some(locked) => locked.release(&entries[at..]),
                None => !self.post(owner, &entries[at..]) && owner.lock().release(&entries[at..]),
            };
            if is_done {
                break;
            }
        }
        self.outbox.clear();
        self.outbox_bytes.set(0);
    }

    /// Moves the entries of one arena to its inbox, if a parcel is free.
    fn post(&'static self, owner: &Arena, entries: &[Entry]) -> bool {
        let Some(parcel) = self.parcels.iter().find(|parcel| parcel.entries().is_empty()) else {
            return false;
        };
        for entry in entries
            .iter()
            .filter(|entry| arena::owner_of(entry).is_some_and(|arena| core::ptr::eq(arena, owner)))
        {
            parcel.add(entry.load(Relaxed));
            // Release: a walker that misses the entry here finds it in the parcel.
            entry.store(0, Release);
        }
        owner.inbox.post(parcel);
        true
    }
}

//! An arena: one range of addresses, its heaps, and the lock over them.
//!
//! The lock is taken once for a batch of slots and is rarely contended. It lets any thread finish frees
//! for, or trim, an arena whose owner sleeps.

pub mod registry;

use crate::base::address;
use crate::base::field::{Field, Link};
use crate::front::reclaim::{self, Patience};
use crate::os::MapError;
use crate::os::lock::{Guard, Lock};
use crate::store::blocks::Blocks;
use crate::store::entry::{ADDRESS_MASK, Entry};
use crate::store::parcel::Inbox;
use crate::store::regular::Regular;
use core::sync::atomic::Ordering::Relaxed;

/// Lives in its own range, and is never unmapped. All zeros is valid, once the registry has numbered it.
#[repr(C)]
pub struct Arena {
    pub number: Field<usize>,
    /// The arena that this one continues, at the start of the chain; itself if none.
    pub root: Link<Arena>,
    /// Takes over when a heap is full or its range is taken.
    pub successor: Link<Arena>,
    /// The arena made before this one.
    pub older: Link<Arena>,
    /// Whether threads may be given this arena.
    pub for_threads: Field<bool>,
    /// Whether the program manages this arena itself. Its slots then bypass the thread caches.
    pub is_private: Field<bool>,
    pub blocks: Blocks,
    pub lock: Lock,
    pub inbox: Inbox,
    pub regular: Regular,
}

/// An arena whose lock is held, so that its heaps may be changed.
pub struct Locked {
    pub arena: &'static Arena,
    _guard: Guard<'static>,
}

impl Arena {
    /// Whether this arena is `home`, or one of its successors.
    #[inline(always)]
    pub fn continues(&self, home: Option<&Arena>) -> bool {
        self.root.get().map(core::ptr::from_ref) == home.map(core::ptr::from_ref)
    }

    /// Whether this arena's slots may wait in thread caches.
    #[inline(always)]
    pub fn uses_caches(&self) -> bool {
        !self.is_private.get()
    }

    #[inline]
    pub fn lock(&'static self) -> Locked {
        Locked::new(self, self.lock.lock())
    }

    #[inline]
    pub fn lock_with(&'static self, patience: Patience) -> Option<Locked> {
        Some(Locked::new(self, patience.lock(&self.lock)?))
    }

    /// Runs an allocation in this arena or, where that is blocked, in its successors. If memory use
    /// grew, free pages elsewhere go back to the kernel first.
    #[inline]
    pub fn serve<T>(&'static self, allocate: impl Fn(&Locked) -> Result<T, MapError>) -> Option<T> {
        let mut arena = self;
        loop {
            let locked = arena.lock();
            let result = allocate(&locked);
            locked.unlock_after_growth();
            match result {
                Ok(value) => return Some(value),
                Err(MapError::Blocked) => arena = registry::successor_of(arena)?,
                Err(MapError::NoMemory) => return None,
            }
        }
    }
}

impl Locked {
    #[inline(always)]
    fn new(arena: &'static Arena, guard: Guard<'static>) -> Self {
        let locked = Self { arena, _guard: guard };
        if !arena.inbox.is_empty() {
            locked.open_parcels();
        }
        locked
    }

    #[cold]
    fn open_parcels(&self) {
        if !crate::os::fork::READING.is_mine() {
            self.arena.inbox.drain(|entries| _ = self.release(entries));
        }
    }

    #[inline(always)]
    pub fn blocks(&self) -> &Blocks {
        &self.arena.blocks
    }

    #[inline(always)]
    pub fn regular(&self) -> &Regular {
        &self.arena.regular
    }

    /// Frees every entry that belongs to this arena, and clears it. Returns whether none is left.
    #[inline(never)]
    pub fn release(&self, entries: &[Entry]) -> bool {
        let is_done = self.blocks().release(entries);
        if self.blocks().usage.spare() > 0 {
            reclaim::note_spare(self.arena);
        }
        is_done
    }

    #[inline(always)]
    pub fn unlock_after_growth(self) {
        let grown = self.blocks().usage.take_growth() + self.regular().usage.take_growth();
        let arena = self.arena;
        drop(self);
        if grown > 0 {
            reclaim::make_room(grown, Some(arena));
        }
    }
}

/// The arena of the slot in an entry; `None` if the entry is clear.
#[inline(always)]
pub fn owner_of(entry: &Entry) -> Option<&'static Arena> {
    registry::arena(address::arena_of(entry.load(Relaxed) & ADDRESS_MASK))
}

/// Frees and clears entries of any arenas. Returns whether it did all of them.
#[inline]
pub fn release(entries: &[Entry], patience: Patience) -> bool {
    let mut rest = entries;
    while let Some(next) = rest.iter().position(|entry| entry.load(Relaxed) != 0) {
        let Some(locked) = owner_of(&rest[next]).and_then(|owner| owner.lock_with(patience)) else {
            return false;
        };
        if locked.release(&rest[next..]) {
            break;
        }
        rest = &rest[next + 1..];
    }
    true
}

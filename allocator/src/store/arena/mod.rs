//! An arena: one range of addresses, its heaps, and the lock over them.
//!
//! The lock is taken once for a batch of slots and is rarely contended. It lets any thread finish frees
//! for, or trim, an arena whose threads sleep.

pub mod registry;

use core::mem::{ManuallyDrop, offset_of};
use core::ops::Range;
use core::sync::atomic::Ordering::Relaxed;

use super::allowance::{Change, Excess, Spare};
use super::blocks::Blocks;
use super::blocks::descriptor::Window;
use super::entry::{ADDRESS_MASK, Entry};
use super::excess;
use super::parcel::Inbox;
use super::regular::Regular;
use crate::base::address;
use crate::base::field::{Field, Link};
use crate::base::size_class::SizeClass;
use crate::os::MapError;
use crate::os::fork::READING;
use crate::os::guarded::{Guarded, Held, Patience};
use crate::os::lock::Lock;

/// Lives in its own range, and is never unmapped. All zeros is valid, once the registry has numbered it.
#[repr(C)]
pub struct Arena {
    pub number: Field<usize>,
    /// The origin of its class map.
    class_map: Field<usize>,
    /// How many arenas were made before it.
    pub ordinal: Field<usize>,
    /// The arena that this one continues, at the start of the chain; itself if none.
    pub root: Link<Arena>,
    /// Takes over when a heap is full or its range is taken.
    pub successor: Link<Arena>,
    /// The arena made before this one.
    pub older: Link<Arena>,
    /// How many busy threads have settled here. The registry counts them.
    busy_threads: Field<usize>,
    /// Whether threads may be given this arena.
    for_threads: Field<bool>,
    /// Whether the program manages this arena itself. Its slots then bypass the thread caches.
    pub is_private: Field<bool>,
    heaps: Guarded<Heaps>,
    /// Other threads write here, and it has the last cache line to itself.
    pub inbox: Inbox,
}

/// What an arena's lock guards.
#[repr(C)]
pub struct Heaps {
    pub blocks: Blocks,
    pub regular: Regular,
}

/// An arena whose lock is held, so that its heaps may be changed. When it ends, the heaps report to the allowance.
pub struct Locked {
    pub arena: &'static Arena,
    heaps: ManuallyDrop<Held<'static, Heaps>>,
}

impl Arena {
    /// Where the [`Heaps`] lie, for the published layout.
    pub const HEAPS_OFFSET: usize = offset_of!(Self, heaps);

    /// Whether this arena is `home`, or one of its successors.
    #[inline(always)]
    pub fn continues(&self, home: Option<&Arena>) -> bool {
        let address = |arena: Option<&Arena>| arena.map_or(core::ptr::null(), core::ptr::from_ref);
        address(self.root.get()) == address(home)
    }

    /// Whether this arena's slots may wait in thread caches.
    #[inline(always)]
    pub fn uses_caches(&self) -> bool {
        !self.is_private.get()
    }

    /// The part of a heap that has control blocks.
    #[inline(always)]
    pub fn window(&self, heap: usize) -> &Window {
        // SAFETY: a window only grows, and its size is written last.
        unsafe { &self.heaps.peek().blocks.windows[heap] }
    }

    /// The class of the slot that starts at `address`, if there is one.
    #[inline(always)]
    pub fn class_of_slot(&self, address: usize) -> Option<SizeClass> {
        let view = self.window(address::heap_of(address)).snapshot();
        // SAFETY: that is the class map of this arena.
        unsafe { view.class_of_slot(self.class_map.get(), address) }
    }

    /// The pages of the regular allocation at `address`. See [`Regular::extent_at`].
    #[inline(always)]
    pub fn extent_at(&self, address: usize) -> Option<Range<usize>> {
        // SAFETY: the table stays mapped, and an allocation's own tag holds still.
        unsafe { self.heaps.peek() }.regular.extent_at(address)
    }

    /// How many pages the regular heap has at about this moment.
    pub fn regular_pages(&self) -> usize {
        // SAFETY: the figure is one word.
        unsafe { self.heaps.peek() }.regular.end.get()
    }

    /// Bytes of address space that the heaps have at about this moment.
    pub fn mapped_bytes(&self) -> usize {
        // SAFETY: each size is one word.
        let Heaps { blocks, regular } = unsafe { self.heaps.peek() };
        blocks.heaps.iter().map(|heap| heap.region.size.get()).sum::<usize>() + regular.region.size.get()
    }

    /// The addresses of the regular heap, unless it has holes.
    #[cfg(feature = "debug")]
    pub fn regular_addresses(&self) -> Range<usize> {
        // SAFETY: the start never changes, and the others are one word each.
        let region = unsafe { &self.heaps.peek().regular.region };
        region.addresses(0..if region.has_holes() { 0 } else { region.size.get() })
    }

    #[inline]
    pub fn lock(&'static self) -> Locked {
        Locked::new(self, self.heaps.lock())
    }

    #[inline]
    pub fn lock_with(&'static self, patience: Patience) -> Option<Locked> {
        Some(Locked::new(self, self.heaps.lock_with(patience)?))
    }

    /// Locks the heaps as they are, for a scan: [`lock`](Self::lock) would free waiting slots into unchecked metadata.
    pub fn lock_untouched(&self) -> Held<'_, Heaps> {
        self.heaps.lock()
    }

    /// For the child of a `fork`, which must not repeat its parent's random choices.
    #[cfg(feature = "crypto")]
    pub fn forget_key(&self) {
        // SAFETY: the child has one thread, and this sets a flag that is valid at any moment.
        unsafe { self.heaps.peek() }.blocks.generator.forget_key();
    }

    pub fn bare_lock(&self) -> &Lock {
        self.heaps.bare_lock()
    }

    /// Runs an allocation in this arena or, where that is blocked, in its successors.
    #[inline]
    pub fn serve<T>(&'static self, allocate: impl Fn(&Locked) -> Result<T, MapError>) -> Option<T> {
        let mut arena = self;
        loop {
            let result = allocate(&arena.lock());
            match result {
                Ok(value) => return Some(value),
                Err(MapError::Blocked) => arena = registry::successor_of(arena)?,
                Err(MapError::NoMemory) => return None,
            }
        }
    }

    /// Gives back about so many spare bytes, unless the arena is busy, and returns how many it did.
    pub(super) fn give_back_early(&self, excess: Excess) -> usize {
        // SAFETY: each figure is one word, and only a hint here.
        let Heaps { blocks, regular } = unsafe { self.heaps.peek() };
        let has_spare = blocks.usage.reported_spare() + regular.usage.reported_spare() > 0;
        let Some(heaps) = has_spare.then(|| self.heaps.lock_with(Patience::Skip)).flatten() else { return 0 };
        heaps.report();
        let from_regular = heaps.regular.give_back(excess);
        heaps.regular.usage.note_taken_early(from_regular);
        let from_blocks =
            heaps.blocks.give_back(Excess { bytes: excess.bytes.saturating_sub(from_regular), ..excess });
        heaps.blocks.usage.note_taken_early(from_blocks);
        heaps.report();
        from_regular + from_blocks
    }
}

impl Heaps {
    #[inline(always)]
    fn is_report_due(&self) -> bool {
        self.blocks.usage.is_report_due(self.blocks.spare.get())
            | self.regular.usage.is_report_due(self.regular.spare())
    }

    #[inline(never)]
    fn report(&self) -> Change {
        if READING.is_mine() {
            return Change::Harmless;
        }
        self.blocks
            .usage
            .report(self.blocks.spare.get(), Spare::Blocks)
            .max(self.regular.usage.report(self.regular.spare(), Spare::Gaps))
    }
}

impl Locked {
    #[inline(always)]
    fn new(arena: &'static Arena, heaps: Held<'static, Heaps>) -> Self {
        let locked = Self { arena, heaps: ManuallyDrop::new(heaps) };
        if !arena.inbox.is_empty() {
            locked.open_parcels();
        }
        locked
    }

    #[cold]
    fn open_parcels(&self) {
        if !READING.is_mine() {
            self.arena.inbox.drain(|entries| _ = self.release(entries));
        }
    }

    #[inline(always)]
    pub fn blocks(&self) -> &Blocks {
        &self.heaps.blocks
    }

    #[inline(always)]
    pub fn regular(&self) -> &Regular {
        &self.heaps.regular
    }

    /// Frees every entry that belongs to this arena, and clears it. Returns whether none is left.
    #[inline(never)]
    pub fn release(&self, entries: &[Entry]) -> bool {
        self.blocks().release(entries)
    }

    /// Gives back every free page, and returns the bytes.
    pub fn trim(&self) -> usize {
        self.blocks().trim() + self.regular().trim()
    }
}

impl Drop for Locked {
    #[inline(always)]
    fn drop(&mut self) {
        let change = if self.heaps.is_report_due() { self.heaps.report() } else { Change::Harmless };
        // SAFETY: this is its last use.
        unsafe { ManuallyDrop::drop(&mut self.heaps) };
        if change != Change::Harmless {
            excess::give_back(change, Some(self.arena));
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

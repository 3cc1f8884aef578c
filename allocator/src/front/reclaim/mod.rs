//! Giving memory back to the kernel. It happens at three moments:
//!
//! - after a delay, in short slices that ride on the program's own calls ([`timed`]);
//! - before memory use grows ([`make_room`]);
//! - on request, or when the kernel refuses more ([`trim`], [`release_address_space`]).

pub mod background;
mod timed;
mod usage;

use core::sync::atomic::{AtomicU64, Ordering::Relaxed};

pub use timed::{Deadline, Ticker, note_batch, tick_if_due};
pub use usage::Usage;

use crate::api::statistics;
use crate::base::address::ARENA_COUNT;
use crate::base::bits;
use crate::os;
use crate::os::lock::{Guard, Lock};
use crate::os::settings;
use crate::store::arena::{Arena, registry};
use crate::store::huge;
use crate::thread::threads;

/// Why pages are being given back.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Urgency {
    /// They have not been needed for a while.
    Idle,
    /// Memory use is growing elsewhere.
    Growth,
    /// The program or its user asked.
    Trim,
}

/// What to do about a lock that is taken.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Patience {
    /// Wait for it.
    Wait,
    /// Leave that part out. The only choice in a signal handler, or while holding another lock of the same rank.
    Skip,
}

impl Patience {
    /// Takes the lock, unless it is skipped.
    #[inline(always)]
    pub fn lock(self, lock: &Lock) -> Option<Guard<'_>> {
        match self {
            Self::Wait => Some(lock.lock()),
            Self::Skip => lock.try_lock(),
        }
    }
}

/// How many times its own growth a regular heap may keep free, beyond its usual share.
const GAPS_KEPT: usize = 3;

/// A bit for each arena that may have pages to spare, so that growth need not ask them all.
static MAY_SPARE: [AtomicU64; ARENA_COUNT / 64] = [const { AtomicU64::new(0) }; ARENA_COUNT / 64];

#[inline]
pub fn note_spare(arena: &Arena) {
    let (word, bit) = (&MAY_SPARE[arena.number.get() / 64], 1 << (arena.number.get() % 64));
    if word.load(Relaxed) & bit == 0 {
        word.fetch_or(bit, Relaxed);
    }
}

/// Gives back up to `grown` bytes of free pages, from any arena, so that growth sets no needless peak.
/// `grower` is the arena whose heaps grew, if any did. The caller holds no arena's lock.
#[inline(never)]
pub fn make_room(grown: usize, grower: Option<&Arena>) {
    if grown == 0 || settings::purge_delay().is_none() {
        return;
    }
    let mut wanted = grown.saturating_sub(huge::squeeze(grown, Patience::Skip).unwrap_or(0));
    for (index, word) in MAY_SPARE.iter().enumerate() {
        for bit in bits::ones(word.load(Relaxed)) {
            if wanted == 0 {
                return;
            }
            let Some(locked) =
                registry::arena(index * 64 + bit).and_then(|arena| arena.lock_with(Patience::Skip))
            else {
                continue;
            };
            let (regular, blocks) = (locked.regular(), locked.blocks());
            // A heap of large allocations always has a few gaps of nearly their size, and soon fills them.
            let kept = if grower.is_some_and(|grower| core::ptr::eq(grower, locked.arena)) {
                GAPS_KEPT * grown
            } else {
                0
            };
            wanted =
                wanted.saturating_sub(regular.usage.squeeze(wanted, kept, |bytes| regular.squeeze(bytes)));
            wanted = wanted.saturating_sub(blocks.usage.squeeze(wanted, 0, |bytes| blocks.squeeze(bytes)));
            if regular.usage.spare() == 0 && (blocks.usage.spare() == 0 || blocks.queue.length.get() == 0) {
                word.fetch_and(!(1 << bit), Relaxed);
            }
        }
    }
}

/// The outcome of [`trim`].
#[derive(Clone, Copy, Debug)]
pub struct Trimmed {
    /// Bytes given back that had been handed out at some time, whether or not the program touched them.
    pub bytes: usize,
    /// False if a busy part was skipped.
    #[cfg_attr(not(feature = "fragtool"), allow(dead_code))]
    pub complete: bool,
}

/// Gives back every free page of every thread. With `Patience::Skip` it is safe in a signal handler.
pub fn trim(patience: Patience) -> Trimmed {
    let mut complete = true;
    for cache in threads::all().filter(|cache| cache.thread_id.get() != 0) {
        complete &= cache.rob(patience);
    }
    let in_arenas = registry::all().map(|arena| {
        arena.lock_with(patience).map(|locked| locked.blocks().trim() + locked.regular().trim())
    });
    let mut bytes = 0;
    for released in in_arenas.chain([huge::squeeze(usize::MAX, patience)]) {
        complete &= released.is_some();
        bytes += released.unwrap_or(0);
    }
    Trimmed { bytes, complete }
}

/// Each hole splits a mapping, and mappings are limited.
const MAX_NEW_HOLES: usize = 128;
const SMALLEST_HOLE: usize = 256 << 10;

/// The kernel has refused `size` bytes. Unmaps what is free, so that it can serve another size or
/// arena, and returns whether it is worth asking again. The caller holds no lock.
#[cold]
pub fn release_address_space(size: usize) -> bool {
    // An absurd request is no reason to take the heap apart.
    let beyond_help = size.saturating_sub(statistics::mapped_bytes()).next_multiple_of(os::PAGE_SIZE);
    if beyond_help > 0 {
        let Some(probe) = os::map_anywhere(beyond_help) else { return false };
        // SAFETY: just mapped, and unknown to anyone.
        unsafe { os::unmap(probe..probe + beyond_help) };
    }
    trim(Patience::Wait);
    let mut holes = MAX_NEW_HOLES;
    for locked in registry::all().map(Arena::lock) {
        for (smallest, holes) in [(0, &mut 0), (SMALLEST_HOLE, &mut holes)] {
            locked.regular().unmap_unused(smallest, holes);
            locked.blocks().unmap_unused(smallest, holes);
        }
    }
    true
}

//! Giving memory back to the kernel. What exceeds the [`allowance`](crate::store::allowance) goes at once. The rest goes
//!
//! - after a delay, in short slices that ride on the program's own calls ([`tick`], [`pass`]);
//! - on request, or when the kernel refuses more ([`trim`], [`release_address_space`]).

pub mod background;
mod pass;
mod tick;

pub use tick::{Call, note_batch, tick_if_due};

use crate::os;
use crate::os::guarded::Patience;
use crate::store::arena::{Arena, registry};
use crate::store::huge;
use crate::thread::collect;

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
    let mut complete = collect::from_all(patience);
    let in_arenas = registry::all().map(|arena| arena.lock_with(patience).map(|locked| locked.trim()));
    let mut bytes = 0;
    for released in in_arenas.chain([huge::give_back(usize::MAX, patience)]) {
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
    let mapped = huge::mapped_bytes() + registry::all().map(Arena::mapped_bytes).sum::<usize>();
    if size > mapped && !os::can_map((size - mapped).next_multiple_of(os::PAGE_SIZE)) {
        return false;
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

//! All arenas: finding one by number, making new ones at random places, and sharing them among threads.
//!
//! An arena costs about 100 KiB of page tables. So only the first few threads get one each. Later ones share those
//! while they do little, and move to one of their own, up to a number for each processor, once they prove busy.

use super::Arena;
use crate::base::address::{ARENA_COUNT, ARENA_SHIFT, HEAP_RANGE, HUGE_HEAP, REGULAR_HEAP, heap_base};
use crate::base::config::{AVOIDED_ARENAS, FORBIDDEN_ARENAS, USABLE_ARENAS};
use crate::base::field::{Field, Link};
use crate::os::guarded::Guarded;
use crate::os::{self, MapError, PAGE_SIZE, settings};
use crate::store::blocks::class_map;

/// How many threads get an arena without having shown a need.
const FIRST_THREAD_ARENAS: usize = 4;
const ARENAS_FOR_EACH_PROCESSOR: usize = 8;
/// The other numbers are kept for successors and private arenas.
const MAX_THREAD_ARENAS: usize = match (ARENA_COUNT * 5 / 8, USABLE_ARENAS * 7 / 8) {
    (usual, most) if usual <= most => usual,
    (_, most) => most,
};
/// Arenas below this number lie under 2^39, where some kernels keep every address. They are the last resort.
const LOW_ARENAS: usize = (1 << 39) >> ARENA_SHIFT;
const STATE_SIZE: usize = size_of::<Arena>().next_multiple_of(PAGE_SIZE);

/// By number.
pub static ARENAS: [Link<Arena>; ARENA_COUNT] = [const { Link::none() }; ARENA_COUNT];
static NEWEST: Link<Arena> = Link::none();

/// What it takes to make an arena.
pub struct Registry {
    /// Numbers are tried once each, in the order `first + tried * stride`, and then the low ones.
    first: Field<usize>,
    stride: Field<usize>,
    tried: Field<usize>,
    thread_arenas: Field<usize>,
    last_shared: Link<Arena>,
}

// SAFETY: it consists of integers and empty links.
pub static REGISTRY: Guarded<Registry> = Guarded::new(unsafe { core::mem::zeroed() });

static AVOIDED: [u64; ARENA_COUNT / 64] = AVOIDED_ARENAS;
static FORBIDDEN: [u64; ARENA_COUNT / 64] = FORBIDDEN_ARENAS;

#[inline(always)]
pub fn arena(number: usize) -> Option<&'static Arena> {
    ARENAS.get(number)?.get()
}

/// Every arena, newest first.
pub fn all() -> impl Iterator<Item = &'static Arena> {
    core::iter::successors(NEWEST.get(), |arena| arena.older.get())
}

fn for_threads() -> impl Iterator<Item = &'static Arena> {
    all().filter(|arena| arena.for_threads.get())
}

/// An arena for a new thread cache: a new one, or else each of the existing ones in turn.
pub fn for_thread() -> Option<&'static Arena> {
    let registry = REGISTRY.lock();
    registry.create_for_thread(FIRST_THREAD_ARENAS).or_else(|| {
        let after_last =
            core::iter::successors(registry.last_shared.get(), |arena| arena.older.get()).skip(1);
        let shared = after_last.chain(all()).find(|arena| arena.for_threads.get());
        registry.last_shared.set(shared);
        shared
    })
}

/// Where a thread that has proved busy should stay: in its `home`, unless another busy thread is there.
pub fn for_busy_thread(home: &'static Arena) -> &'static Arena {
    let registry = REGISTRY.lock();
    let calmest = [home].into_iter().chain(for_threads()).min_by_key(|arena| arena.busy_threads.get());
    let chosen = (calmest.filter(|arena| arena.busy_threads.get() == 0))
        .or_else(|| registry.create_for_thread(ARENAS_FOR_EACH_PROCESSOR * os::processor_count()))
        .or(calmest)
        .unwrap_or(home);
    chosen.busy_threads.add(1);
    chosen
}

/// An arena for a thread that has no cache.
pub fn any() -> Option<&'static Arena> {
    for_threads().next().or_else(for_thread)
}

#[cold]
pub fn successor_of(arena: &'static Arena) -> Option<&'static Arena> {
    arena.successor.get().or_else(|| {
        let registry = REGISTRY.lock();
        arena.successor.set(arena.successor.get().or_else(|| registry.create(arena.root.get())));
        arena.successor.get()
    })
}

impl Registry {
    fn create_for_thread(&self, most: usize) -> Option<&'static Arena> {
        let most = most.min(MAX_THREAD_ARENAS).min(settings::MOST_ARENAS.get().unwrap_or(most));
        let arena = (self.thread_arenas.get() < most).then(|| self.create(None))??;
        arena.for_threads.set(true);
        self.thread_arenas.add(1);
        Some(arena)
    }

    /// Makes an arena that continues `root`, or stands alone. Mapping its state also tells whether the range is free.
    pub fn create(&self, root: Option<&'static Arena>) -> Option<&'static Arena> {
        if self.stride.get() == 0 {
            let random = os::random_word();
            self.first.set(random % ARENA_COUNT);
            self.stride.set((random / ARENA_COUNT % ARENA_COUNT) | 1);
        }
        let mut lowest_refused = ARENA_COUNT;
        while self.tried.get() < ARENA_COUNT + LOW_ARENAS {
            let number = self.next_number().filter(|&number| number < lowest_refused);
            let mapped = number.ok_or(MapError::Blocked).and_then(map);
            if matches!(mapped, Err(MapError::NoMemory)) {
                // A kernel with a smaller address space gives the same answer as one that is out of memory.
                lowest_refused = number.filter(|_| os::can_map(STATE_SIZE))?;
            }
            self.tried.add(1);
            if let Ok(arena) = mapped {
                arena.root.set(root.or(Some(arena)));
                arena.is_private.set(root.is_some_and(|root| root.is_private.get()));
                arena.ordinal.set(NEWEST.get().map_or(0, |newest| newest.ordinal.get() + 1));
                arena.older.set(NEWEST.get());
                ARENAS[arena.number.get()].set(Some(arena));
                NEWEST.set(Some(arena));
                return Some(arena);
            }
        }
        None
    }

    /// No arena has the number 0, so that a clear entry belongs to none.
    fn next_number(&self) -> Option<usize> {
        let (number, excluded) = match self.tried.get().checked_sub(ARENA_COUNT) {
            None => ((self.first.get() + self.tried.get() * self.stride.get()) % ARENA_COUNT, &AVOIDED),
            Some(low) => (low, &FORBIDDEN),
        };
        (number != 0 && excluded[number / 64] >> (number % 64) & 1 == 0).then_some(number)
    }
}

fn map(number: usize) -> Result<&'static Arena, MapError> {
    let address = heap_base(number, HUGE_HEAP) + os::random_word() % (HEAP_RANGE / 2) / PAGE_SIZE * PAGE_SIZE;
    os::map_at(address..address + STATE_SIZE)?;
    // SAFETY: zeroed, aligned memory that is never unmapped; an arena consists of atomics, and zeros are valid.
    let arena = unsafe { &*(address as *const Arena) };
    arena.number.set(number);
    arena.class_map.set(class_map::origin_for(address));
    let heaps = arena.lock_untouched();
    heaps.blocks.arena.set(number);
    heaps.regular.base.set(heap_base(number, REGULAR_HEAP));
    Ok(arena)
}

//! All arenas: finding one by number, and making new ones at random places.

use core::sync::atomic::AtomicU32;

use super::Arena;
use crate::base::address::{ARENA_COUNT, HEAP_RANGE, HUGE_HEAP, REGULAR_HEAP, heap_base};
use crate::base::config::{AVOIDED_ARENAS, USABLE_ARENAS};
use crate::base::field::{Field, Link};
use crate::os::lock::{Guard, Lock};
use crate::os::{self, MapError, PAGE_SIZE};

/// Threads beyond this many share arenas. The other numbers are kept for successors and private arenas.
const MAX_THREAD_ARENAS: usize = match (ARENA_COUNT * 5 / 8, USABLE_ARENAS * 7 / 8) {
    (usual, most) if usual <= most => usual,
    (_, most) => most,
};

#[repr(C)]
pub struct Registry {
    pub arenas: [Link<Arena>; ARENA_COUNT],
    pub newest: Link<Arena>,
    pub lock: Lock,
    /// Numbers are tried once each, in the order `first + tried * stride`.
    first: Field<usize>,
    stride: Field<usize>,
    tried: Field<usize>,
    thread_arenas: Field<usize>,
    last_shared: Link<Arena>,
}

pub static REGISTRY: Registry = Registry {
    arenas: [const { Link::none() }; ARENA_COUNT],
    newest: Link::none(),
    lock: Lock(AtomicU32::new(0)),
    first: Field::zero(),
    stride: Field::zero(),
    tried: Field::zero(),
    thread_arenas: Field::zero(),
    last_shared: Link::none(),
};

static AVOIDED: [u64; ARENA_COUNT / 64] = AVOIDED_ARENAS;

#[inline(always)]
pub fn arena(number: usize) -> Option<&'static Arena> {
    REGISTRY.arenas.get(number)?.get()
}

/// Every arena, newest first.
pub fn all() -> impl Iterator<Item = &'static Arena> {
    core::iter::successors(REGISTRY.newest.get(), |arena| arena.older.get())
}

/// An arena for a new thread cache: a new one, or else each of the existing ones in turn.
pub fn for_thread() -> Option<&'static Arena> {
    let guard = REGISTRY.lock.lock();
    if REGISTRY.thread_arenas.get() < MAX_THREAD_ARENAS
        && let Some(arena) = create(&guard, None)
    {
        arena.for_threads.set(true);
        REGISTRY.thread_arenas.add(1);
        return Some(arena);
    }
    let after_last = core::iter::successors(REGISTRY.last_shared.get(), |arena| arena.older.get()).skip(1);
    let shared = after_last.chain(all()).find(|arena| arena.for_threads.get());
    REGISTRY.last_shared.set(shared);
    shared
}

/// An arena for a thread that has no cache.
pub fn any() -> Option<&'static Arena> {
    all().find(|arena| arena.for_threads.get()).or_else(for_thread)
}

#[cold]
pub fn successor_of(arena: &'static Arena) -> Option<&'static Arena> {
    arena.successor.get().or_else(|| {
        let guard = REGISTRY.lock.lock();
        arena.successor.set(arena.successor.get().or_else(|| create(&guard, arena.root.get())));
        arena.successor.get()
    })
}

/// Makes an arena that continues `root`, or stands alone. Mapping its state also tells whether the range is free.
pub fn create(_: &Guard, root: Option<&'static Arena>) -> Option<&'static Arena> {
    if REGISTRY.stride.get() == 0 {
        let random = os::random_word();
        REGISTRY.first.set(random % ARENA_COUNT);
        REGISTRY.stride.set((random / ARENA_COUNT % ARENA_COUNT) | 1);
    }
    while REGISTRY.tried.get() < ARENA_COUNT {
        let number = (REGISTRY.first.get() + REGISTRY.tried.get() * REGISTRY.stride.get()) % ARENA_COUNT;
        let mapped =
            if AVOIDED[number / 64] >> (number % 64) & 1 != 0 { Err(MapError::Blocked) } else { map(number) };
        if matches!(mapped, Err(MapError::NoMemory)) {
            return None;
        }
        REGISTRY.tried.add(1);
        if let Ok(arena) = mapped {
            arena.root.set(root.or(Some(arena)));
            arena.is_private.set(root.is_some_and(|root| root.is_private.get()));
            arena.older.set(REGISTRY.newest.get());
            REGISTRY.arenas[number].set(Some(arena));
            REGISTRY.newest.set(Some(arena));
            return Some(arena);
        }
    }
    None
}

fn map(number: usize) -> Result<&'static Arena, MapError> {
    let address = heap_base(number, HUGE_HEAP) + os::random_word() % (HEAP_RANGE / 2) / PAGE_SIZE * PAGE_SIZE;
    os::map_at(address..address + size_of::<Arena>().next_multiple_of(PAGE_SIZE))?;
    // SAFETY: zeroed, aligned memory that is never unmapped; an arena consists of atomics, and zeros are valid.
    let arena = unsafe { &*(address as *const Arena) };
    arena.number.set(number);
    arena.blocks.arena.set(number);
    arena.regular.base.set(heap_base(number, REGULAR_HEAP));
    Ok(arena)
}

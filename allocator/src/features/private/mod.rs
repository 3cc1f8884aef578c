//! Private arenas: a program allocates in one by name, and can free all of it at once.
//!
//! Their slots bypass the thread caches, so the arena's own metadata knows of every allocation. A
//! destroyed arena keeps its number and its tables, and is the first choice for the next one.

mod owned;

use core::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed};
use core::sync::atomic::{AtomicBool, AtomicUsize};

pub use owned::{Buffer, PrivateArena};

use crate::base::address::{self, ARENA_COUNT, BLOCK_HEAPS};
use crate::features::entry;
#[cfg(feature = "fragtool")]
pub(crate) use crate::features::inspect::dump_to_log;
use crate::front::heap;
use crate::front::reclaim;
use crate::os::guarded::Patience;
use crate::os::log;
use crate::store::arena::registry::{self, REGISTRY};
use crate::store::arena::{Arena, Locked};
use crate::store::huge::table::{KEPT, Mapping, USED};
use crate::store::huge::{self, HUGE};
use crate::store::regular::table::Kind;
use crate::thread::gate;

/// The other numbers are kept for threads, and for arenas that continue a full one.
const MAX_ARENAS: usize = ARENA_COUNT / 2;

static COUNT: AtomicUsize = AtomicUsize::new(0);
static DESTROYED: [AtomicBool; ARENA_COUNT] = [const { AtomicBool::new(false) }; ARENA_COUNT];

/// A private arena that has not been destroyed. To C it is a `struct dfwmalloc *`.
#[derive(Clone, Copy)]
pub struct Handle(&'static Arena);

impl Handle {
    /// `None` if there are too many, or if there is no memory.
    pub fn new() -> Option<Self> {
        let _pass = gate::wait();
        // Acquire pairs with the swap in `destroy`.
        let claim = |destroyed: &AtomicBool| destroyed.load(Acquire) && destroyed.swap(false, AcqRel);
        if let Some(number) = DESTROYED.iter().position(claim) {
            return registry::arena(number).map(Self);
        }
        Self::create().or_else(|| {
            if COUNT.load(Relaxed) >= MAX_ARENAS {
                return None;
            }
            entry::empty_quarantine();
            reclaim::release_address_space(0).then(Self::create)?
        })
    }

    fn create() -> Option<Self> {
        // Threads can share arenas only if they have one.
        registry::any()?;
        let registry = REGISTRY.lock();
        let arena = (COUNT.load(Relaxed) < MAX_ARENAS).then(|| registry.create(None))??;
        arena.is_private.set(true);
        COUNT.fetch_add(1, Relaxed);
        Some(Self(arena))
    }

    /// What C holds.
    pub fn address(self) -> usize {
        core::ptr::from_ref(self.0) as usize
    }

    /// Undoes [`address`](Self::address). Stops the program for anything else, and for a destroyed arena.
    pub fn at(address: usize) -> Self {
        let number = address::arena_of(address);
        match registry::arena(number).filter(|arena| arena.is_private.get()).map(Self) {
            Some(handle) if handle.address() == address && !DESTROYED[number].load(Relaxed) => handle,
            _ => log::stop(format_args!("{address:#x} is not a private arena, or has been destroyed")),
        }
    }

    /// Returns null and sets `errno` on failure. `align` is a power of two.
    pub fn allocate(self, size: usize, align: usize, zeroed: bool) -> *mut u8 {
        entry::allocate_in(Some(self.0), size, align, zeroed)
    }

    /// Stops the program unless `pointer` lies in this arena's memory.
    pub fn expect_own(self, pointer: *mut u8) {
        let _pass_or_refusal = gate::enter();
        let address = pointer as usize;
        let in_range = registry::arena(address::arena_of(address));
        let is_own = |arena: Option<&Arena>| arena.is_some_and(|arena| arena.continues(Some(self.0)));
        let listed_under =
            || HUGE.lock().holding(address).and_then(|it| registry::arena(it.arena.get() as usize));
        if !is_own(in_range) && !is_own(listed_under()) {
            entry::check(address);
            log::stop(format_args!("invalid pointer {address:#x}: it does not belong to that private arena"));
        }
    }

    /// The arena and those that continue it.
    fn chain(self) -> impl Iterator<Item = Locked> {
        core::iter::successors(Some(self.0), |arena| arena.successor.get()).map(Arena::lock)
    }

    /// Gives the arena's free pages back to the kernel, and returns about how many bytes that was.
    pub fn trim(self) -> usize {
        let _pass = gate::wait();
        entry::empty_quarantine();
        self.give_back()
    }

    fn give_back(self) -> usize {
        let in_arenas = self.chain().map(|locked| {
            let bytes = locked.trim();
            locked.blocks().unmap_unused(0, &mut 0);
            locked.regular().unmap_unused(0, &mut 0);
            bytes
        });
        let bytes: usize = in_arenas.sum();
        let has_kept = HUGE.lock().mappings().any(|mapping| self.has(mapping) && mapping.state.get() >= KEPT);
        bytes + has_kept.then(|| huge::give_back(usize::MAX, Patience::Wait)).flatten().unwrap_or(0)
    }

    fn has(self, mapping: &Mapping) -> bool {
        mapping.arena.get() as usize == self.0.number.get()
    }

    /// Writes a dump of this arena to the log, and returns whether it could.
    pub fn efficiency(self) -> bool {
        dump_to_log(Some(self.0))
    }

    /// Frees every allocation of the arena, and gives its memory back to the kernel.
    ///
    /// # Safety
    /// Neither the arena nor any of its allocations is used again.
    pub unsafe fn destroy(self) {
        let _pass = gate::wait();
        entry::forget_arena(self.0);
        self.chain().for_each(|locked| free_all(&locked));
        let mappings = HUGE.lock().mappings();
        for mapping in mappings {
            // Under the lock, because another thread's entry can pass to a freed part of ours at any moment.
            let table = HUGE.lock();
            let is_ours = mapping.state.get() == USED && self.has(mapping);
            drop(table);
            if is_ours {
                // SAFETY: the caller gives the allocation up.
                unsafe { heap::free::<heap::NoForeign>(mapping.address.get() as *mut u8) };
            }
        }
        self.give_back();
        DESTROYED[self.0.number.get()].swap(true, AcqRel);
    }
}

#[cfg(not(feature = "fragtool"))]
pub fn dump_to_log(_only: Option<&'static Arena>) -> bool {
    log::message(format_args!("this library writes no dumps; use libdfwmalloc-fragtool.so"));
    false
}

fn free_all(locked: &Locked) {
    let (blocks, regular) = (locked.blocks(), locked.regular());
    for heap in (0..BLOCK_HEAPS).map(|index| blocks.heap(index)) {
        for slots in (0..heap.window.blocks()).filter_map(|index| blocks.slots_at(heap.block(index).address))
        {
            slots.format();
            blocks.usage.used.subtract(slots.block.descriptor.taken.get() as usize * slots.class.size());
            slots.block.descriptor.taken.set(0);
            blocks.reconsider(slots.block.address);
        }
    }
    // A free clears the tag of the gap that follows, so the walk steps over both.
    let mut page = 0;
    while page < regular.end.get() {
        let tag = regular.table().tag(page);
        let end = page + tag.pages();
        let gap_after = Some(regular.table().tag(end)).filter(|next| next.is(Kind::Gap));
        let resume = end + gap_after.map_or(0, |gap| gap.pages());
        if tag.is(Kind::Used) {
            regular.free(page..end);
        }
        page = resume.max(page + 1);
    }
}

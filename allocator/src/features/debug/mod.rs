//! The debug heap: a layer over `heap` that fences, fills and records each **block**, its word for what
//! the program allocated. It stands in for `plain`, and has the same items.
//!
//! A block is live, then quarantined, then released to the heap below. Its state changes, and its
//! patterns are checked, under the lock of its record's shard.

mod accounts;
mod call_stacks;
mod event;
mod fault;
mod process;
mod quarantine;
mod record;
mod storage;
mod sweep;
mod table;
mod trace;

pub use accounts::{accounts, for_each_leak, log_leaks};
pub use call_stacks::enable as enable_backtrace;
use event::Event;
use fault::{Fault, Occasion};
pub use process::{after_fork, locks, start};
pub use quarantine::bytes_in_arenas as held_back;
use record::{FENCE_SIZE, Record, State};
pub use sweep::{audit, forget_arena, scan};

use crate::base::config::{ALIGNMENT, MAX_ALLOCATION};
use crate::front::fork::stopgap::{self, StopgapOr};
use crate::front::heap::{self, Foreign, NoForeign};
use crate::os;
use crate::store::arena::{Arena, registry};
use crate::thread::gate;

/// Whether each allocation has a record of its exact size.
pub const KEEPS_RECORDS: bool = true;

/// Smaller blocks move on every `realloc`, which exposes stale pointers. For larger ones that would take
/// quadratic time, so they get room to grow.
const RESIZED_IN_PLACE_FROM: usize = 16 << 10;

/// There is no fast path.
pub fn try_allocate(_size: usize) -> Option<*mut u8> {
    None
}

/// `malloc`: on failure it returns null and sets `errno`, as do the others here.
pub fn allocate(size: usize) -> *mut u8 {
    allocate_in(None, size, ALIGNMENT, false)
}

/// `calloc`.
pub fn allocate_zeroed(size: usize) -> *mut u8 {
    allocate_in(None, size, ALIGNMENT, true)
}

/// `align` is a power of two.
pub fn allocate_aligned(size: usize, align: usize, zeroed: bool) -> *mut u8 {
    allocate_in(None, size, align, zeroed)
}

/// Allocates in the given private arena, or else for this thread.
#[inline(never)]
pub fn allocate_in(arena: Option<&'static Arena>, size: usize, align: usize, zeroed: bool) -> *mut u8 {
    let _pass = match stopgap::enter_to_allocate(arena.is_some(), size, align) {
        Ok(pass) => pass,
        Err(pointer) => return pointer,
    };
    let Some(address) = obtain(arena, size, 0, align, zeroed) else { return heap::out_of_memory() };
    accounts::note_allocated(size);
    trace::note_allocated(address, size, align, zeroed);
    address as *mut u8
}

/// Makes a live block with `spare` bytes to grow into, and returns its address.
fn obtain(
    arena: Option<&'static Arena>,
    size: usize,
    spare: usize,
    align: usize,
    zeroed: bool,
) -> Option<usize> {
    let offset = align.max(ALIGNMENT).max(FENCE_SIZE);
    let total =
        offset.checked_add(Some(size).filter(|&size| size <= MAX_ALLOCATION)? + FENCE_SIZE + spare)?;
    let attempt = || {
        let base = match arena {
            None => heap::allocate_aligned(total, align, zeroed),
            Some(_) => heap::allocate_in(arena, total, align, zeroed),
        };
        Some(base as usize).filter(|&base| base != 0)
    };
    let base = attempt().or_else(|| quarantine::empty(Occasion::Reuse).then(attempt)?)?;
    let record = Record {
        address: base + offset,
        size,
        allocated: Event::now(),
        freed: Event::default(),
        private_arena: arena.map_or(0, |arena| arena.number.get() as u16),
        offset_bits: offset.ilog2() as u8,
        state: State::Live,
    };
    // SAFETY: the allocation is new, and has that room.
    unsafe { record.format(if zeroed { size } else { 0 }) };
    if quarantine::with_room(|| table::shard_of(record.address).with(|shard| shard.insert(record))).is_none()
    {
        // SAFETY: nobody has seen the allocation.
        unsafe { heap::free::<NoForeign>(record.base()) };
        return None;
    }
    Some(record.address)
}

/// Checks the live block at `address`, lets `change` at its record, and returns that. Returns `None` if the
/// address may belong to another allocator, and stops the program on any fault.
fn update(address: usize, occasion: Occasion, change: impl FnOnce(&mut Record)) -> Option<Record> {
    let outcome = table::shard_of(address).with(|shard| {
        let record = shard.find(address).ok_or(Fault::NeverAllocated(address))?;
        if record.state != State::Live {
            return Err(Fault::AlreadyFreed(*record));
        }
        // SAFETY: the shard is locked.
        if let Some(damage) = unsafe { record.damage() } {
            return Err(Fault::Damaged(*record, damage));
        }
        change(record);
        Ok(*record)
    });
    match outcome {
        Ok(record) => Some(record),
        Err(Fault::NeverAllocated(_)) if may_be_foreign(address) => None,
        // The place of a released block may have gone to another allocator, or into another block.
        Err(Fault::AlreadyFreed(Record { state: State::Released, .. })) if may_be_foreign(address) => None,
        Err(Fault::AlreadyFreed(Record { state: State::Released, .. }))
            if fault::block_around(address).is_some() =>
        {
            Fault::NeverAllocated(address).stop(occasion)
        }
        Err(fault) => fault.stop(occasion),
    }
}

/// Whether the address is mapped, and not known to be in our memory.
#[cold]
fn may_be_foreign(address: usize) -> bool {
    !heap::holds(address) && os::is_mapped(address - 1)
}

/// Checks a block and marks it as quarantined. It must be admitted next.
fn mark_freed(address: usize, occasion: Occasion) -> Option<Record> {
    let now = Event::now();
    let record = update(address, occasion, |record| {
        (record.state, record.freed) = (State::Quarantined, now);
        // SAFETY: the block was live, and the program is freeing it.
        unsafe { record.fill_as_freed() };
    })?;
    accounts::note_freed(record.size);
    Some(record)
}

/// `free`. It never changes `errno`.
///
/// # Safety
/// `pointer` is not used again. If it lies in another allocator's memory, it is a live allocation there.
#[inline(never)]
pub unsafe fn free<F: Foreign>(pointer: *mut u8) {
    if pointer.is_null() {
        return;
    }
    let _pass = match gate::enter() {
        Ok(pass) => pass,
        // SAFETY: the caller's promise.
        Err(refusal) => return unsafe { stopgap::free(refusal, pointer, free::<F>) },
    };
    let Some(record) = mark_freed(pointer as usize, Occasion::Free) else {
        // SAFETY: the program passed it to `free`.
        return unsafe { StopgapOr::<F>::free(pointer) };
    };
    trace::note_freed(record.address);
    quarantine::admit(&record);
}

/// Returns null, and keeps the block, on failure. `align` is what it was allocated with.
///
/// # Safety
/// As for [`free`], unless it fails.
#[inline(never)]
pub unsafe fn reallocate<F: Foreign>(pointer: *mut u8, size: usize, align: usize) -> *mut u8 {
    let _pass = match gate::enter() {
        Ok(pass) => pass,
        // SAFETY: the caller's promise.
        Err(refusal) => unsafe {
            return stopgap::reallocate(refusal, pointer, size, align, usable_size::<F>, free::<F>);
        },
    };
    let Some(old) = update(pointer as usize, Occasion::Realloc, |_| ()) else {
        // SAFETY: the caller's promise.
        return unsafe { adopt::<StopgapOr<F>>(pointer, size, align) };
    };
    let Some(address) = resize(&old, size, align) else { return heap::out_of_memory() };
    trace::note_resized(old.address, size, address);
    if address == old.address {
        accounts::note_freed(old.size);
    } else {
        mark_freed(old.address, Occasion::Realloc).inspect(quarantine::admit);
    }
    accounts::note_allocated(size);
    address as *mut u8
}

/// Returns a block of `size` bytes with the contents of `old`: itself, or a new one. Both are then live.
fn resize(old: &Record, size: usize, align: usize) -> Option<usize> {
    // SAFETY: the block is live.
    let room = unsafe { heap::usable_size::<NoForeign>(old.base()) } - (1 << old.offset_bits) - FENCE_SIZE;
    let in_place = || {
        let now = Event::now();
        let resized = update(old.address, Occasion::Realloc, |record| {
            (record.size, record.allocated) = (size, now);
            // SAFETY: callers have checked the room.
            unsafe { record.format(old.size) };
        });
        resized.map(|record| record.address)
    };
    let is_large = old.size >= RESIZED_IN_PLACE_FROM;
    if is_large && (room / 2..=room).contains(&size) {
        return in_place();
    }
    let arena = registry::arena(old.private_arena.into());
    let roomy = || obtain(arena, size, old.size / 4, align, false);
    let moved = (is_large && size > old.size).then(roomy).flatten();
    let Some(address) = moved.or_else(|| obtain(arena, size, 0, align, false)) else {
        return (size <= room).then(in_place)?;
    };
    // SAFETY: two distinct live blocks that both hold that many bytes.
    unsafe { (address as *mut u8).copy_from_nonoverlapping(old.address as *const u8, old.size.min(size)) };
    Some(address)
}

/// Moves another allocator's allocation into a block of ours.
unsafe fn adopt<F: Foreign>(pointer: *mut u8, size: usize, align: usize) -> *mut u8 {
    // SAFETY: the program passed it to `realloc`. The two are distinct, and both hold what is copied.
    unsafe {
        let (old_size, moved) = (F::usable_size(pointer), allocate_in(None, size, align, false));
        if !moved.is_null() {
            moved.copy_from_nonoverlapping(pointer, old_size.min(size));
            F::free(pointer);
        }
        moved
    }
}

/// `malloc_usable_size`: exactly what was asked for, because the fence comes next.
///
/// # Safety
/// If `pointer` lies in another allocator's memory, it is a live allocation there.
pub unsafe fn usable_size<F: Foreign>(pointer: *mut u8) -> usize {
    let _pass_or_refusal = gate::enter();
    let record = update(pointer as usize, Occasion::Check, |_| ());
    // SAFETY: the caller's promise.
    record.map_or_else(|| unsafe { StopgapOr::<F>::usable_size(pointer) }, |record| record.size)
}

/// The size of the live block at `address`. Stops the program if there is none, or if it is damaged.
pub fn check(address: usize) -> usize {
    let size = update(address, Occasion::Check, |_| ()).map(|record| record.size);
    size.or_else(|| stopgap::size_at(address as *mut u8)).unwrap_or_else(|| not_allocated(address))
}

/// Stops the program if a sized free names another size than was allocated.
pub fn check_size(pointer: *mut u8, size: usize) {
    let _pass_or_refusal = gate::enter();
    let record = table::shard_of(pointer as usize).with(|shard| shard.find(pointer as usize).copied());
    if let Some(record) = record.filter(|record| record.state == State::Live && record.size != size) {
        Fault::WrongSize(record, size).stop(Occasion::Free);
    }
}

/// Stops the program for a pointer that is neither ours nor another allocator's.
pub fn not_allocated(address: usize) -> ! {
    Fault::NeverAllocated(address).stop(Occasion::Free)
}

pub fn empty_quarantine() {
    quarantine::empty(Occasion::Trim);
}

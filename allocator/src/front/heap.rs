//! Allocating, freeing and resizing. Each has a short fast path with one cold exit, and the cold path
//! picks among slots, regular allocations and huge ones.

use core::ptr::null_mut;

use crate::base::address::{self, REGULAR_HEAP};
use crate::base::config::{ALIGNMENT, CRYPTO, MAX_ALLOCATION};
use crate::base::size_class::SizeClass;
use crate::front::fork::stopgap::{self, StopgapOr};
use crate::front::reclaim::{self, Call};
use crate::os::log;
use crate::os::{PAGE_SIZE, settings, tls};
use crate::store::arena::{Arena, registry};
use crate::store::entry::{Entry, FRESH_PAGES, address_in};
use crate::store::huge;
use crate::store::regular::Allocation;
use crate::thread::{ThreadCache, gate, threads};
use crate::upcalls::detour;

/// What to do with a pointer that is not in our memory.
pub trait Foreign {
    /// Frees it.
    ///
    /// # Safety
    /// The program passed it to `free`.
    unsafe fn free(pointer: *mut u8);

    /// Its usable size.
    ///
    /// # Safety
    /// The program passed it to `realloc` or `malloc_usable_size`.
    unsafe fn usable_size(pointer: *mut u8) -> usize;
}

/// There is no other allocator, so such a pointer is an error.
pub struct NoForeign;

impl Foreign for NoForeign {
    unsafe fn free(pointer: *mut u8) {
        log::not_allocated(pointer as usize)
    }

    unsafe fn usable_size(pointer: *mut u8) -> usize {
        log::not_allocated(pointer as usize)
    }
}

/// The fast path of [`allocate`] alone.
#[inline(always)]
pub fn try_allocate(size: usize) -> Option<*mut u8> {
    Some(address_in(detour::try_pop(size)?) as *mut u8)
}

/// `malloc`: on failure it returns null and sets `errno`, as do the others here.
#[inline(always)]
pub fn allocate(size: usize) -> *mut u8 {
    try_allocate(size).unwrap_or_else(|| allocate_after_miss(size))
}

#[cold]
#[inline(never)]
extern "C" fn allocate_after_miss(size: usize) -> *mut u8 {
    detour::allocate(None, size, ALIGNMENT, false).unwrap_or_else(|| refill_and_allocate(size))
}

/// A function of its own, so that a diverted allocation does not pay for its frame.
#[cfg_attr(feature = "fragtool", inline(never))]
extern "C" fn refill_and_allocate(size: usize) -> *mut u8 {
    let entry = tls::cache().thread().zip(SizeClass::of(size)).and_then(|(thread, class)| {
        let _pass = gate::enter().ok()?;
        take_slot(thread, class)
    });
    entry.map_or_else(|| allocate_in(None, size, ALIGNMENT, false), |entry| address_in(entry) as *mut u8)
}

#[inline(never)]
fn take_slot(thread: &'static ThreadCache, class: SizeClass) -> Option<usize> {
    reclaim::tick_if_due(thread, Call::Allocate);
    if settings::has_reserve()
        && let Some(address) = take_from_reserve(thread, class)
    {
        return Some(address);
    }
    if CRYPTO { thread.home().serve(|locked| locked.blocks().take_one(class)) } else { thread.take(class) }
}

/// Pages that the program has touched in advance serve in place of a large slot, which would need fresh ones.
#[cold]
fn take_from_reserve(thread: &'static ThreadCache, class: SizeClass) -> Option<usize> {
    let size = Some(class.size())
        .filter(|&size| size >= PAGE_SIZE / 2 && thread.supply(class).entries().is_empty())?;
    let (locked, align) = (thread.home().lock(), 1usize << size.trailing_zeros());
    let pages = size.div_ceil(PAGE_SIZE);
    let allocate = || locked.regular().allocate(pages, align.div_ceil(PAGE_SIZE), false).ok();
    Some((locked.regular().spare() >= 2 * pages * PAGE_SIZE).then(allocate)??.address)
}

/// `calloc`. It leaves fresh pages untouched.
#[inline(always)]
pub fn allocate_zeroed(size: usize) -> *mut u8 {
    match detour::try_pop(size) {
        // SAFETY: the slot has just been taken for that size.
        Some(entry) => unsafe { hand_out(entry, size, true) },
        None => allocate_in(None, size, ALIGNMENT, true),
    }
}

/// The address in an entry, with the first `size` bytes cleared if `zeroed`.
///
/// # Safety
/// The entry is of a slot that has just been taken, and that holds `size` bytes.
#[inline(always)]
pub unsafe fn hand_out(entry: usize, size: usize, zeroed: bool) -> *mut u8 {
    let address = address_in(entry);
    if !zeroed {
        return address as *mut u8;
    }
    let dirty = if entry & FRESH_PAGES != 0 { address.wrapping_neg() % PAGE_SIZE } else { size };
    // SAFETY: the caller's promise. With the tag, a slot holds at least a page.
    unsafe { libc::memset(address as *mut _, 0, dirty).cast() }
}

/// `align` is a power of two.
#[inline]
pub fn allocate_aligned(size: usize, align: usize, zeroed: bool) -> *mut u8 {
    match SizeClass::aligned(size, align)
        .filter(|&class| detour::is_fast(class))
        .and_then(|class| tls::cache().pop(class))
    {
        // SAFETY: the slot has just been taken for that size.
        Some(entry) => unsafe { hand_out(entry, size, zeroed) },
        None => allocate_in(None, size, align, zeroed),
    }
}

/// Allocates in the given arena, or else for this thread. `align` is a power of two.
#[cfg_attr(feature = "fragtool", inline(never))]
pub fn allocate_in(arena: Option<&'static Arena>, size: usize, align: usize, zeroed: bool) -> *mut u8 {
    detour::allocate(arena, size, align, zeroed)
        .unwrap_or_else(|| allocate_from_heap(arena, size, align, zeroed))
}

/// The general case, past the fast path and past the detour.
#[inline(never)]
pub extern "C" fn allocate_from_heap(
    arena: Option<&'static Arena>,
    size: usize,
    align: usize,
    zeroed: bool,
) -> *mut u8 {
    if size > MAX_ALLOCATION || align > 1 << 46 {
        return out_of_memory();
    }
    let _pass = match stopgap::enter_to_allocate(arena.is_some(), size, align) {
        Ok(pass) => pass,
        Err(pointer) => return pointer,
    };
    let mut may_retry = true;
    loop {
        if let Some(pointer) = attempt(arena, size, align, zeroed) {
            return pointer;
        }
        if !(core::mem::take(&mut may_retry) && reclaim::release_address_space(size + align)) {
            return out_of_memory();
        }
    }
}

#[inline(always)]
fn attempt(chosen: Option<&'static Arena>, size: usize, align: usize, zeroed: bool) -> Option<*mut u8> {
    let thread = if chosen.is_none() { threads::current() } else { None };
    let arena = chosen.or(thread.map(ThreadCache::home)).or_else(registry::any)?;
    if let Some(class) = SizeClass::aligned(size, align) {
        let entry = match thread {
            Some(thread) => take_slot(thread, class)?,
            None => arena.serve(|locked| locked.blocks().take_one(class))?,
        };
        // SAFETY: the slot has just been taken for that size.
        return Some(unsafe { hand_out(entry, size, zeroed) });
    }
    thread.inspect(|thread| reclaim::note_batch(thread, Call::Allocate));
    if huge::suits(size, align) {
        return Some(huge::allocate(arena.number.get(), size, align, zeroed)? as *mut u8);
    }
    let Allocation { address, to_clear } = arena.serve(|locked| {
        locked.regular().allocate(size.div_ceil(PAGE_SIZE).max(1), align.div_ceil(PAGE_SIZE), zeroed)
    })?;
    if !to_clear.is_empty() {
        // SAFETY: that is a part of the new allocation.
        unsafe { (to_clear.start as *mut u8).write_bytes(0, to_clear.len()) };
    }
    Some(address as *mut u8)
}

/// Sets `errno` and returns null.
#[cold]
pub fn out_of_memory() -> *mut u8 {
    // SAFETY: the location is this thread's own.
    unsafe { *libc::__errno_location() = libc::ENOMEM };
    null_mut()
}

/// Where an allocation lives.
#[derive(Clone, Copy)]
pub enum Place {
    /// In a control block.
    Slot(&'static Arena, SizeClass),
    /// In a regular heap, with this many pages.
    Regular(&'static Arena, usize),
    /// In no arena: huge, or not ours.
    Elsewhere,
}

/// Stops the program if the address lies in an arena's memory and no allocation can start there.
#[inline(always)]
pub fn locate(address: usize) -> Place {
    let Some(arena) = registry::arena(address::arena_of(address)) else { return Place::Elsewhere };
    let heap = address::heap_of(address);
    if heap == REGULAR_HEAP {
        return arena.extent_at(address).map_or(Place::Elsewhere, |pages| Place::Regular(arena, pages.len()));
    }
    if let Some(class) = arena.class_of_slot(address) {
        return Place::Slot(arena, class);
    }
    arena.window(heap).find(address).inspect(|descriptor| descriptor.reject(address));
    Place::Elsewhere
}

/// Whether an address lies in memory that the heap has mapped for allocations, used or free.
#[cfg(feature = "debug")]
pub fn holds(address: usize) -> bool {
    use crate::store::blocks::descriptor::State;
    let in_arena = registry::arena(address::arena_of(address)).is_some_and(|arena| {
        let state =
            arena.window(address::heap_of(address)).find(address).map(|descriptor| descriptor.state());
        arena.regular_addresses().contains(&address)
            || !matches!(state, None | Some(State::Unmapped | State::Foreign))
    });
    in_arena || huge::HUGE.lock().holding(address).is_some()
}

/// `free`. It never changes `errno`.
///
/// # Safety
/// `pointer` is null or a live allocation, and is not used again.
#[inline(always)]
pub unsafe fn free<F: Foreign>(pointer: *mut u8) {
    if !tls::cache().push(pointer as usize) {
        // SAFETY: the caller's promise.
        unsafe { free_after_miss::<F>(pointer) }
    }
}

/// Kept small, because it is the usual way for null and for other threads' slots.
#[cold]
#[inline(never)]
unsafe extern "C" fn free_after_miss<F: Foreign>(pointer: *mut u8) {
    if !pointer.is_null() && !tls::cache().send(pointer as usize) {
        // SAFETY: the caller's promise.
        unsafe { free_by_place::<F>(pointer) }
    }
}

#[inline(never)]
unsafe extern "C" fn free_by_place<F: Foreign>(pointer: *mut u8) {
    let _pass = match gate::enter() {
        Ok(pass) => pass,
        // SAFETY: the caller's promise.
        Err(refusal) => return unsafe { stopgap::free(refusal, pointer, free::<F>) },
    };
    let address = pointer as usize;
    match locate(address) {
        Place::Slot(arena, class) => free_slot(arena, class, address),
        Place::Regular(arena, _) => free_regular(arena, address),
        // SAFETY: the caller's promise.
        Place::Elsewhere => unsafe { free_elsewhere::<F>(pointer) },
    }
    tls::cache().thread().inspect(|thread| reclaim::note_batch(thread, Call::Free));
}

#[inline(never)]
fn free_slot(arena: &'static Arena, class: SizeClass, address: usize) {
    match threads::current_near(arena).filter(|_| !CRYPTO && arena.uses_caches()) {
        Some(thread) if arena.continues(thread.home.get()) => thread.give(arena, class, address),
        Some(thread) => thread.give_remote(arena, class, address),
        None => _ = arena.lock().release(&[Entry::new(address)]),
    }
}

#[inline(never)]
fn free_regular(arena: &'static Arena, address: usize) {
    let locked = arena.lock();
    // Looked up again under the lock, which catches two threads that free it at once.
    locked.regular().extent_at(address).into_iter().for_each(|extent| locked.regular().free(extent));
}

#[inline(never)]
unsafe fn free_elsewhere<F: Foreign>(pointer: *mut u8) {
    // SAFETY: the program passed it to `free`.
    unsafe {
        if !huge::free(pointer as usize) {
            StopgapOr::<F>::free(pointer);
        }
    }
}

/// `malloc_usable_size`.
///
/// # Safety
/// `pointer` is a live allocation.
#[inline]
pub unsafe fn usable_size<F: Foreign>(pointer: *mut u8) -> usize {
    match tls::cache().own.class_of(pointer as usize) {
        Some(class) => class.size(),
        // SAFETY: the caller's promise.
        None => unsafe { usable_size_by_place::<F>(pointer) },
    }
}

#[inline(never)]
unsafe extern "C" fn usable_size_by_place<F: Foreign>(pointer: *mut u8) -> usize {
    match locate(pointer as usize) {
        Place::Slot(_, class) => class.size(),
        Place::Regular(_, pages) => pages * PAGE_SIZE,
        Place::Elsewhere => {
            let _pass_or_refusal = gate::enter();
            // SAFETY: the caller's promise.
            huge::size_at(pointer as usize).unwrap_or_else(|| unsafe { StopgapOr::<F>::usable_size(pointer) })
        }
    }
}

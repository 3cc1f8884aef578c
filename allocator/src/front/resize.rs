//! `realloc`: in place where possible, and with room to spare when an allocation grows by small steps.

use crate::base::config::{ALIGNMENT, MAX_ALLOCATION};
use crate::base::size_class::{MAX_SLOT_SIZE, SizeClass};
use crate::front::fork::stopgap::{self, StopgapOr};
use crate::front::heap::{self, Foreign, Place};
use crate::front::reclaim;
use crate::os::{HUGE_PAGE_SIZE, MapError, PAGE_SIZE, tls};
use crate::store::arena::{Arena, registry};
use crate::store::huge;
use crate::thread::gate;
use crate::upcalls::sites;

/// Smaller allocations move to exactly the class that they ask for.
const HEADROOM_FROM: usize = 512;

/// Returns null, and keeps the allocation, on failure. `align` is what it was allocated with.
///
/// # Safety
/// `pointer` is a live allocation. On success it is not used again.
#[inline(always)]
pub unsafe fn reallocate<F: Foreign>(pointer: *mut u8, size: usize, align: usize) -> *mut u8 {
    match tls::cache().own.class_of(pointer as usize) {
        Some(class) if suits(sites::in_place_limit(class), size) => pointer,
        // SAFETY: the caller's promise.
        _ if sites::is_on() => unsafe { reallocate_sampled::<F>(pointer, size, align) },
        // SAFETY: the caller's promise; the slot has that size.
        Some(class) => unsafe { relocate::<F>(None, pointer, class.size(), size, align) },
        // SAFETY: the caller's promise.
        None => unsafe { reallocate_by_place::<F>(pointer, size, align) },
    }
}

/// Whether an allocation of `capacity` bytes may stay as it is: at most a fifth of it goes unused, or less than the
/// step between the smallest classes.
#[inline(always)]
fn suits(capacity: usize, size: usize) -> bool {
    size <= capacity && 5 * size + 4 * ALIGNMENT > 4 * capacity
}

#[inline(never)]
unsafe fn reallocate_sampled<F: Foreign>(pointer: *mut u8, size: usize, align: usize) -> *mut u8 {
    // SAFETY: the caller's promise.
    let resized = unsafe { reallocate_by_place::<F>(pointer, size, align) };
    sites::note_resize(pointer, resized, size);
    resized
}

/// The most room that still suits a size which has grown by a small step. It keeps the total cost of many steps linear.
#[inline(always)]
fn with_headroom(old_size: usize, size: usize) -> usize {
    if size <= old_size || old_size < HEADROOM_FROM {
        return size;
    }
    let most = old_size + old_size / 4;
    size.max(SizeClass::largest_within(most).map_or(most / PAGE_SIZE * PAGE_SIZE, SizeClass::size))
}

#[inline(never)]
unsafe fn reallocate_by_place<F: Foreign>(pointer: *mut u8, size: usize, align: usize) -> *mut u8 {
    if size > MAX_ALLOCATION {
        return heap::out_of_memory();
    }
    let _pass = match gate::enter() {
        Ok(pass) => pass,
        // SAFETY: the caller's promise.
        Err(refusal) => unsafe {
            return stopgap::reallocate(
                refusal,
                pointer,
                size,
                align,
                heap::usable_size::<F>,
                heap::free::<F>,
            );
        },
    };
    let address = pointer as usize;
    let place = heap::locate(address);
    let (arena, old_size) = if let Place::Slot(arena, class) = place {
        if suits(class.size(), size) {
            return pointer;
        }
        (Some(arena), class.size())
    } else if let Place::Regular(arena, pages) = place {
        let old_size = pages * PAGE_SIZE;
        let stays_regular = size > MAX_SLOT_SIZE / 2 && (size < old_size || !huge::suits(size, align));
        if suits(old_size, size) || (stays_regular && resize_regular(arena, address, size)) {
            return pointer;
        }
        (Some(arena), old_size)
    } else if let Some(old_size) = huge::size_at(address) {
        if suits(old_size, size) {
            return pointer;
        }
        if size > MAX_SLOT_SIZE
            && (align <= PAGE_SIZE || size < old_size)
            // SAFETY: the caller's promise.
            && let Some(moved) = unsafe { resize_huge(address, old_size, size) }
        {
            return moved as *mut u8;
        }
        (huge::arena_of(address).and_then(registry::arena), old_size)
    } else {
        // SAFETY: the program passed it to `realloc`.
        (None, unsafe { StopgapOr::<F>::usable_size(pointer) })
    };
    // SAFETY: the caller's promise; the allocation has that size.
    unsafe { relocate::<F>(arena, pointer, old_size, size, align) }
}

fn resize_regular(arena: &'static Arena, address: usize, size: usize) -> bool {
    let locked = arena.lock();
    let regular = locked.regular();
    regular.extent_at(address).is_some_and(|extent| regular.resize(extent, size.div_ceil(PAGE_SIZE)))
}

/// `None` if the allocation has to be copied.
///
/// # Safety
/// As for [`huge::resize`].
unsafe fn resize_huge(address: usize, old_size: usize, size: usize) -> Option<usize> {
    // SAFETY: the caller's promise; only one attempt succeeds.
    let attempt = |size| unsafe { huge::resize(address, size) };
    let roomy = with_headroom(old_size, size).saturating_sub(HUGE_PAGE_SIZE).max(size);
    match attempt(roomy).or_else(|_| attempt(size)) {
        Err(MapError::NoMemory) if reclaim::release_address_space(size.saturating_sub(old_size)) => {
            attempt(size).ok()
        }
        result => result.ok(),
    }
}

/// Allocates, copies and frees. An allocation of a private arena stays in it.
#[inline(never)]
unsafe fn relocate<F: Foreign>(
    from: Option<&'static Arena>,
    pointer: *mut u8,
    old_size: usize,
    size: usize,
    align: usize,
) -> *mut u8 {
    let private = from.filter(|arena| !arena.uses_caches()).and_then(|arena| arena.root.get());
    let allocate = |size| match private {
        None if align <= ALIGNMENT => heap::allocate(size),
        _ => heap::allocate_in(private, size, align, false),
    };
    let roomy = with_headroom(old_size, size);
    let mut moved = allocate(roomy);
    if moved.is_null() && roomy > size {
        moved = allocate(size);
    }
    if moved.is_null() {
        // Shrinking never fails: the old allocation will do.
        return if size <= old_size { pointer } else { moved };
    }
    // SAFETY: two distinct live allocations that both hold that many bytes; the caller gives up the old one.
    unsafe {
        moved.copy_from_nonoverlapping(pointer, old_size.min(size));
        heap::free::<F>(pointer);
    }
    moved
}

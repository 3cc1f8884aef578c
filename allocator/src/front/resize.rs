//! `realloc`: in place where possible, and with room to spare when an allocation grows by small steps.

use crate::base::config::{ALIGNMENT, MAX_ALLOCATION};
use crate::base::size_class::{MAX_SLOT_SIZE, SizeClass};
use crate::features::sites;
use crate::front::fork::stopgap::{self, StopgapOr};
use crate::front::heap::{self, Foreign, Place};
use crate::front::reclaim;
use crate::os::{PAGE_SIZE, tls};
use crate::store::arena::Arena;
use crate::store::huge;
use crate::thread::gate;

/// Smaller allocations move to exactly the class that they ask for.
const HEADROOM_FROM: usize = 512;

/// Returns null, and keeps the allocation, on failure. `align` is what it was allocated with.
///
/// # Safety
/// `pointer` is a live allocation. On success it is not used again.
#[inline(always)]
pub unsafe fn reallocate<F: Foreign>(pointer: *mut u8, size: usize, align: usize) -> *mut u8 {
    match tls::cache().own.class_of(pointer as usize) {
        Some(class) if slot_suits(class, sites::in_place_limit(class), size) => pointer,
        // SAFETY: the caller's promise.
        _ if sites::is_on() => unsafe { reallocate_sampled::<F>(pointer, size, align) },
        // SAFETY: the caller's promise; the slot has that size.
        Some(class) => unsafe { relocate::<F>(None, pointer, class.size(), size, align) },
        // SAFETY: the caller's promise.
        None => unsafe { reallocate_by_place::<F>(pointer, size, align) },
    }
}

#[inline(always)]
fn slot_suits(class: SizeClass, slot_size: usize, size: usize) -> bool {
    size <= slot_size && (size >= slot_size / 2 || class.index() == 0)
}

#[inline(never)]
unsafe fn reallocate_sampled<F: Foreign>(pointer: *mut u8, size: usize, align: usize) -> *mut u8 {
    // SAFETY: the caller's promise.
    let resized = unsafe { reallocate_by_place::<F>(pointer, size, align) };
    sites::note_resize(pointer, resized, size);
    resized
}

/// Growing by at least a quarter keeps the total cost of many small steps linear.
#[inline(always)]
fn with_headroom(old_size: usize, size: usize) -> usize {
    if size > old_size && old_size >= HEADROOM_FROM { size.max(old_size + old_size / 4) } else { size }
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
    let suits = |old_size: usize| size <= old_size && size >= old_size - old_size / 4;
    let place = heap::locate(address);
    let (arena, old_size) = if let Place::Slot(arena, class) = place {
        if slot_suits(class, class.size(), size) {
            return pointer;
        }
        (Some(arena), class.size())
    } else if let Place::Regular(arena, pages) = place {
        let stays_regular = size > MAX_SLOT_SIZE / 2 && size < huge::THRESHOLD;
        if suits(pages * PAGE_SIZE) || (stays_regular && resize_regular(arena, address, size)) {
            return pointer;
        }
        (Some(arena), pages * PAGE_SIZE)
    } else if let Some(old_size) = huge::size_at(address) {
        if suits(old_size) {
            return pointer;
        }
        if size > MAX_SLOT_SIZE
            && align <= PAGE_SIZE
            && let Some(moved) = resize_huge(address, old_size, size)
        {
            return moved as *mut u8;
        }
        (crate::features::private::arena_of_huge(address), old_size)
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
    let resized =
        regular.extent_at(address).is_some_and(|extent| regular.resize(extent, size.div_ceil(PAGE_SIZE)));
    locked.unlock_after_growth();
    resized
}

fn resize_huge(address: usize, old_size: usize, size: usize) -> Option<usize> {
    huge::resize(address, with_headroom(old_size, size)).or_else(|| huge::resize(address, size)).or_else(
        || {
            reclaim::release_address_space(size.saturating_sub(old_size))
                .then(|| huge::resize(address, size))
                .flatten()
        },
    )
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

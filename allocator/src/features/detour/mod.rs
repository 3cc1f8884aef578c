//! How sampling and plans take allocations off the fast path, at no cost while neither is on.
//!
//! The fast path compares the size with a limit, and looks its supply up in a table. Here both are variables.
//! Sampling sets the limit to zero. A plan sends its sizes to a supply that is always empty. Either way the
//! allocation takes the cold exit, which begins with [`allocate`].

use core::sync::atomic::Ordering::Relaxed;
use core::sync::atomic::{AtomicU8, AtomicUsize};

use crate::base::config::{ALIGNMENT, CONTROL_BLOCKS};
use crate::base::size_class::{CLASS_OF_SIZE, MAX_SLOT_SIZE, SizeClass};
use crate::features::backtrace::unwind::Registers;
use crate::features::{plan, sites};
use crate::front::heap;
use crate::os::instructions::load_byte;
use crate::os::probe::unless_below;
use crate::os::tls;
use crate::store::arena::Arena;
use crate::thread::Cache;

const EMPTY_SUPPLY: usize = Cache::EMPTY_SUPPLY;

/// At most one more than the largest slot size.
static FAST_BELOW: AtomicUsize = AtomicUsize::new(if CONTROL_BLOCKS { MAX_SLOT_SIZE + 1 } else { 0 });

/// For each size, in units of the alignment: the index of its class, or [`EMPTY_SUPPLY`].
// SAFETY: an atomic byte has the layout of a byte.
static SUPPLY_OF_SIZE: [AtomicU8; MAX_SLOT_SIZE / ALIGNMENT + 1] =
    unsafe { core::mem::transmute(CLASS_OF_SIZE) };

/// Sends every allocation to the cold exit.
pub fn divert_all() {
    FAST_BELOW.store(0, Relaxed);
}

/// Sends the allocations of these classes, and of no others, to the plan.
pub fn divert(is_planned: impl Fn(SizeClass) -> bool) {
    for (units, supply) in SUPPLY_OF_SIZE.iter().enumerate() {
        let class = SizeClass::of(units * ALIGNMENT).filter(|&class| !is_planned(class));
        supply.store(class.map_or(EMPTY_SUPPLY, SizeClass::index) as u8, Relaxed);
    }
}

#[inline(always)]
fn supply_of(size: usize) -> usize {
    assert!(size <= MAX_SLOT_SIZE);
    // SAFETY: the table has a byte for that size.
    unsafe { load_byte(SUPPLY_OF_SIZE.as_ptr() as usize, size.div_ceil(ALIGNMENT)) }
}

#[inline(always)]
fn pop(size: usize) -> Option<usize> {
    // SAFETY: the table holds only those indices.
    unsafe { tls::cache().pop_from(supply_of(size)) }
}

/// The fast path: takes a slot, as an entry, if it can.
#[inline(always)]
pub fn try_pop(size: usize) -> Option<usize> {
    // SAFETY: a relaxed load, and the limit's invariant.
    unsafe {
        unless_below!(size, FAST_BELOW, { return None });
        core::hint::assert_unchecked(size <= MAX_SLOT_SIZE);
    }
    pop(size)
}

#[inline(always)]
fn is_planned(class: SizeClass) -> bool {
    SUPPLY_OF_SIZE
        .get(class.size() / ALIGNMENT)
        .is_some_and(|it| usize::from(it.load(Relaxed)) == EMPTY_SUPPLY)
}

/// Whether a class may be served straight from its supply.
#[inline(always)]
pub fn is_fast(class: SizeClass) -> bool {
    !sites::is_on() && !is_planned(class)
}

/// Serves an allocation that the fast path has refused, if it was diverted.
#[inline(always)]
pub fn allocate(arena: Option<&'static Arena>, size: usize, align: usize, zeroed: bool) -> Option<*mut u8> {
    let is_ordinary = CONTROL_BLOCKS && arena.is_none() && align <= ALIGNMENT && size <= MAX_SLOT_SIZE;
    if sites::is_on() {
        let Some(entry) = is_ordinary.then(|| pop(size)).flatten() else {
            return Some(allocate_while_sampling(size, align, zeroed, arena));
        };
        // SAFETY: the slot has just been taken for that size.
        return Some(sites::note_slot(size, unsafe { heap::hand_out(entry, size, zeroed) }));
    }
    if !is_ordinary {
        return planned_class(arena, size, align).map(|class| plan::allocate(size, align, zeroed, class));
    }
    if supply_of(size) != EMPTY_SUPPLY {
        return None;
    }
    Some(plan::allocate(size, align, zeroed, SizeClass::of(size)?))
}

#[inline(always)]
fn planned_class(arena: Option<&'static Arena>, size: usize, align: usize) -> Option<SizeClass> {
    (arena.is_none() && plan::is_followed())
        .then(|| SizeClass::aligned(size, align))?
        .filter(|&it| is_planned(it))
}

#[inline(never)]
extern "C" fn allocate_while_sampling(
    size: usize,
    align: usize,
    zeroed: bool,
    arena: Option<&'static Arena>,
) -> *mut u8 {
    let class = SizeClass::aligned(size, align).filter(|_| arena.is_none());
    let in_pool =
        class.filter(|&it| is_planned(it)).and_then(|it| plan::take_from_pool(it, Registers::here()));
    let pointer = match in_pool.or_else(|| tls::cache().pop(class?)) {
        // SAFETY: the slot has just been taken for that size.
        Some(entry) => unsafe { heap::hand_out(entry, size, zeroed) },
        None => heap::allocate_from_heap(arena, size, align, zeroed),
    };
    sites::note_allocation(size, pointer)
}

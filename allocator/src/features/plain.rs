//! The front of every library but the debug one: calls go straight to the heap, and nothing is recorded.
//! `debug` has the same items.

use core::sync::atomic::Ordering::Relaxed;

use crate::features::leaks::{Accounts, Leak};
use crate::front::fork::stopgap;
use crate::front::heap::{self, Place};
pub use crate::front::heap::{
    allocate, allocate_aligned, allocate_in, allocate_zeroed, free, try_allocate, usable_size,
};
pub use crate::front::resize::reallocate;
use crate::os::PAGE_SIZE;
use crate::os::lock::Lock;
use crate::os::log;
pub use crate::os::log::not_allocated;
use crate::store::arena::Arena;
use crate::store::entry::{ADDRESS_MASK, Entry};
use crate::store::huge;
use crate::thread::threads;

/// Whether each allocation has a record of its exact size.
pub const KEEPS_RECORDS: bool = false;

pub fn start() {}

pub fn locks() -> impl Iterator<Item = &'static Lock> {
    core::iter::empty()
}

pub fn after_fork() {}

/// Stops the program if a sized free names another size than was allocated.
#[inline(always)]
pub fn check_size(_pointer: *mut u8, _size: usize) {}

/// The size of the live allocation at `address`. Stops the program if there is none.
pub fn check(address: usize) -> usize {
    let (arena, class) = match heap::locate(address) {
        Place::Slot(arena, class) => (arena, class),
        Place::Regular(_, pages) => return pages * PAGE_SIZE,
        Place::Elsewhere => {
            let size = huge::size_at(address).or_else(|| stopgap::size_at(address as *mut u8));
            return size.unwrap_or_else(|| not_allocated(address));
        }
    };
    let is_it = |entry: &Entry| entry.load(Relaxed) & ADDRESS_MASK == address;
    let is_cached = threads::all().any(|cache| cache.while_locked(|| cache.entries().any(is_it)));
    let is_free = arena.lock().blocks().slots_at(address).is_some_and(|slots| !slots.is_taken(address));
    if is_cached || is_free {
        not_allocated(address);
    }
    class.size()
}

pub fn empty_quarantine() {}

/// Bytes in arenas that the program has freed and the heap has not been given yet.
pub fn held_back() -> usize {
    0
}

pub fn forget_arena(_: &Arena) {}

pub fn audit() -> usize {
    0
}

pub fn scan(_budget: usize) {}

pub fn accounts() -> Option<Accounts> {
    None
}

pub fn for_each_leak(_: &mut dyn FnMut(&Leak)) -> Option<usize> {
    None
}

pub fn log_leaks() -> Option<usize> {
    log::message(format_args!("this library keeps no list of allocations; use libdfwmalloc-debug.so"));
    None
}

pub fn enable_backtrace() -> bool {
    false
}

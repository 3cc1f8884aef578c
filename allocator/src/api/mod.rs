//! The small functions of the interface that both Rust and C programs have.

pub mod global;
pub mod leaks;
pub mod statistics;

use crate::Statistics;
use crate::features::entry;
use crate::features::private::dump_to_log;
use crate::front::reclaim;
use crate::os::guarded::Patience;
use crate::store::arena::registry;
use crate::thread::{gate, threads};

/// The version of this crate, as `major << 20 | minor << 10 | patch`.
pub const VERSION: u32 = number(env!("CARGO_PKG_VERSION_MAJOR")) << 20
    | number(env!("CARGO_PKG_VERSION_MINOR")) << 10
    | number(env!("CARGO_PKG_VERSION_PATCH"));

/// The version of this crate, as text.
pub const VERSION_STRING: &str = env!("CARGO_PKG_VERSION");

const fn number(text: &str) -> u32 {
    match u32::from_str_radix(text, 10) {
        Ok(number @ ..1024) => number,
        _ => panic!("each part of the version has ten bits"),
    }
}

/// Gives every free page of every thread back to the kernel. Returns about how many bytes that was.
pub fn trim() -> usize {
    let Ok(_pass) = gate::enter() else { return 0 };
    entry::empty_quarantine();
    reclaim::trim(Patience::Wait).bytes
}

/// Finishes the frees that threads have made of other threads' allocations, so that their owners can use
/// the memory again. They finish by themselves too, a batch at a time.
pub fn free_foreign() {
    let Ok(_pass) = gate::enter() else { return };
    threads::all().for_each(|cache| cache.finish_foreign_frees());
    // Taking an arena's lock opens the parcels in its inbox.
    registry::all().for_each(|arena| drop(arena.lock()));
}

/// The size of the live allocation that starts at `pointer`: its usable size, or in the debug heap the
/// size that was asked for. Null gives zero.
///
/// Aborts the program if there is no such allocation, or if the debug heap finds its fences damaged.
pub fn check<T: ?Sized>(pointer: *const T) -> usize {
    let _pass_or_refusal = gate::enter();
    if pointer.is_null() { 0 } else { entry::check(pointer.addr()) }
}

/// Bytes of address space that the heaps have mapped, used or not.
pub fn heap_size() -> usize {
    let totals = Statistics::gather();
    totals.mapped + totals.huge
}

/// Bytes that the program holds: by usable size, or in the debug heap by the sizes that were asked for.
pub fn allocated_bytes() -> usize {
    let by_usable_size = || {
        let totals = Statistics::gather();
        totals.used + totals.huge
    };
    entry::accounts().map_or_else(by_usable_size, |accounts| accounts.bytes)
}

/// Writes a dump of the heap to the log, and returns whether it could. That takes the `fragtool` feature.
pub fn efficiency() -> bool {
    dump_to_log(None)
}

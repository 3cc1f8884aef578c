//! DFWMalloc: a fast memory allocator whose free slots hold no allocator data.
//!
//! Use [`DfwMalloc`] as a Rust program's global allocator. This crate exports no `malloc`; the shared
//! libraries that do are built on it.
//!
//! # Words
//!
//! - **Arena**: a range of addresses that serves one busy thread, or several quiet ones. A pointer's high bits name it.
//! - **Heap**: one eighth of an arena. Heaps 0-5 hold control blocks of one size each.
//! - **Control block**: a bitmask, then equal **slots** of one **size class**. Its **descriptor** lies in a table, and
//!   a heap's **window** is the part of it that has descriptors.
//! - **Regular allocation**: whole pages in heap 6, for sizes beyond the largest class. Free pages there form a
//!   **gap**, or a **hole** once they are unmapped; each of the three is an **extent**.
//! - **Huge allocation**: a mapping of its own, listed as heap 7. It has nothing to do with the kernel's **huge pages**.
//! - **Supply**: the free slots of one class that a thread has at hand. An **entry** names one slot.
//! - **Parcel**: slots that a thread has freed for another arena. A thread's **cache** is its supplies and parcels.
//! - **Call stack**, **thread stack**: return addresses, and the memory that holds them.
//! - **Spare** pages are free and resident. **Purging** gives them back to the kernel; they are then **clean**, and
//!   read as zero. The **allowance** limits them, and a **sweep** looks for them.
//! - **Tick**: a thread's look at the clock, which may do a slice of the **timed pass**.
//! - **Gate**: what a call passes before it takes a lock, and what `fork` closes.
//!
//! # Layers
//!
//! `api` → `features` → `front` → `thread` → `store` → `os` → `base`. Imports point that way, except through `upcalls`.

#![no_std]
#![cfg_attr(
    feature = "debug",
    allow(dead_code, reason = "the debug heap needs no fast path and no resizing")
)]

#[cfg(test)]
extern crate std;

mod api;
mod base;
mod features;
mod front;
mod os;
mod store;
mod thread;
mod upcalls;

pub use api::global::DfwMalloc;
pub use api::leaks::{Accounts, Leak, accounts, enable_backtrace, for_each_leak, log_leaks};
pub use api::statistics::Statistics;
pub use api::{VERSION, VERSION_STRING, allocated_bytes, check, efficiency, free_foreign, heap_size, trim};
pub use features::defragment::{move_allocation, should_move};
#[cfg(feature = "fragtool")]
pub use features::inspect;
pub use features::private::{Buffer, PrivateArena};
pub use features::scan::{ScanReport, audit, scan};
pub use os::log_callback::set_log;

/// What the C interface is built on. It may change in any release.
#[doc(hidden)]
pub mod raw {
    pub use crate::base::config::ALIGNMENT;
    pub use crate::base::size_class::MAX_SLOT_SIZE;
    pub use crate::features::entry::{
        KEEPS_RECORDS, allocate, allocate_aligned, allocate_zeroed, check_size, free, not_allocated,
        reallocate, try_allocate, usable_size,
    };
    pub use crate::features::inline::{INLINE_LAYOUT, Precalc};
    pub use crate::features::private::Handle;
    pub use crate::front::heap::{Foreign, NoForeign, out_of_memory};
    pub use crate::os::log::{message, stop};
    pub use crate::os::log_callback::{Callback, set_callback};
    pub use crate::os::settings::{MOST_ARENAS, MOST_MAPPINGS, TRIM_THRESHOLD};
    pub use crate::os::{PAGE_SIZE, is_mapped};
}

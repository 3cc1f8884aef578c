//! DFWMalloc: a fast memory allocator whose free slots hold no allocator data.
//!
//! Use [`DfwMalloc`] as a Rust program's global allocator. This crate exports no `malloc`; the shared
//! libraries that do are built on it.
//!
//! # Words
//!
//! - **Arena**: a range of addresses, in effect one thread's. A pointer's high bits name it.
//! - **Heap**: one eighth of an arena. Heaps 0-5 hold control blocks of one size each.
//! - **Control block**: a bitmask, then equal **slots** of one **size class**.
//! - **Regular allocation**: whole pages in heap 6, for sizes beyond the largest class.
//! - **Huge allocation**: a mapping of its own, listed as heap 7.
//! - **Cache**: a thread's stacks of free slots, and the slots that it has freed for other arenas.
//!
//! # Layers
//!
//! `front`, which is `plain` or `debug` → `heap` and `resize` → `cache` → `arena` → `blocks`, `regular` and `huge` → `region` → `os`.
//! `reclaim`, `fork`, `scan` and `private` reach across all of them.

#![no_std]
#![cfg_attr(
    feature = "debug",
    allow(dead_code, reason = "the debug heap needs no fast path and no resizing")
)]

#[cfg(test)]
extern crate std;

mod address;
mod api;
mod arena;
#[cfg(feature = "fragtool")]
#[allow(dead_code, reason = "sampling and the debug heap each use a part")]
mod backtrace;
mod bits;
mod blocks;
mod cache;
mod callback;
mod config;
#[cfg(feature = "debug")]
mod debug;
mod field;
mod fork;
mod global;
mod heap;
mod huge;
mod inline;
#[cfg(feature = "fragtool")]
pub mod inspect;
mod leaks;
mod lock;
mod log;
mod os;
#[cfg(not(feature = "debug"))]
mod plain;
mod private;
mod reclaim;
mod region;
mod regular;
mod resize;
mod scan;
mod settings;
#[cfg_attr(not(feature = "fragtool"), path = "sites/absent.rs")]
mod sites;
mod size_class;
mod startup;
mod statistics;
mod sync;

pub use api::{VERSION, VERSION_STRING, allocated_bytes, check, efficiency, free_foreign, heap_size, trim};
pub use callback::set_log;
#[cfg(feature = "debug")]
use debug as front;
pub use global::DfwMalloc;
pub use leaks::{Accounts, Leak, accounts, enable_backtrace, for_each_leak, log_leaks};
#[cfg(not(feature = "debug"))]
use plain as front;
pub use private::{Buffer, PrivateArena};
pub use scan::{ScanReport, audit, scan};
pub use statistics::Statistics;

/// What the C interface is built on. It may change in any release.
#[doc(hidden)]
pub mod raw {
    pub use crate::callback::{Callback, set_callback};
    pub use crate::config::ALIGNMENT;
    pub use crate::front::{
        KEEPS_RECORDS, allocate, allocate_aligned, allocate_zeroed, check_size, free, not_allocated,
        reallocate, try_allocate, usable_size,
    };
    pub use crate::heap::{Foreign, NoForeign, out_of_memory};
    pub use crate::inline::{INLINE_LAYOUT, Precalc};
    pub use crate::log::{message, stop};
    pub use crate::os::{PAGE_SIZE, residency};
    pub use crate::private::Handle;
}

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
//! `heap` and `resize` → `cache` → `arena` → `blocks`, `regular` and `huge` → `region` → `os`.
//! `reclaim` and `fork` reach across all of them.

#![no_std]

#[cfg(test)]
extern crate std;

mod address;
mod arena;
#[cfg(any(feature = "fragtool", test))]
#[allow(dead_code, reason = "sampling and the debug heap each use a part")]
mod backtrace;
mod bits;
mod blocks;
mod cache;
mod config;
mod field;
mod fork;
mod global;
mod heap;
mod huge;
#[cfg(feature = "fragtool")]
pub mod inspect;
mod lock;
mod log;
mod os;
mod reclaim;
mod region;
mod regular;
mod resize;
mod settings;
#[cfg_attr(not(feature = "fragtool"), path = "sites/absent.rs")]
mod sites;
mod size_class;
mod startup;
mod statistics;
mod sync;

pub use global::DfwMalloc;
pub use statistics::Statistics;

/// Gives every free page of every thread back to the kernel. Returns about how many bytes that was.
pub fn trim() -> usize {
    reclaim::trim(reclaim::Patience::Wait).bytes
}

/// What the C interface is built on. It may change in any release.
#[doc(hidden)]
pub mod raw {
    pub use crate::config::ALIGNMENT;
    pub use crate::heap::{
        Foreign, NoForeign, allocate, allocate_aligned, allocate_zeroed, free, out_of_memory, try_allocate,
        usable_size,
    };
    pub use crate::log::{message, not_allocated, stop};
    pub use crate::os::{PAGE_SIZE, residency};
    pub use crate::resize::reallocate;
}

//! From a process's memory to a dump of its DFWMalloc heap.
//!
//! The walker reads memory through a [`Source`], guided by the [`layout`] that each library publishes. The same
//! code serves the signal handler, a tool in another process and a core file, so it never allocates and makes no
//! system call of its own. The readers of other heaps use the same [`Source`].

#![no_std]

#[allow(missing_docs, reason = "most fields mirror the allocator's, which are explained there")]
pub mod layout;
pub mod procfs;
mod residency;
pub mod sampling;
mod source;
mod walk;

pub use layout::{Description, LAYOUT_VERSION, Layout, MAGIC, Unusable};
pub use source::{ADDRESS_LIMIT, Area, PAGE, Pieces, Source, THREAD_NAME_SIZE};
pub use walk::{Outcome, Scratch, write, write_dump};

//! The dump format and the handshake between DFWMalloc and its tools.
//!
//! By default the crate is `no_std`, never allocates and has no dependencies, so that the allocator can
//! use it in a signal handler. The feature `reader` adds the dump in memory and its reader.

#![cfg_attr(not(feature = "reader"), no_std)]
#![forbid(unsafe_code)]

#[cfg(feature = "reader")]
pub mod draft;
#[cfg(feature = "reader")]
pub mod dump;
#[cfg(feature = "reader")]
pub mod reader;

pub mod handshake;
pub mod plan;
pub mod trace;
pub mod writer;

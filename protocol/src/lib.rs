//! The dump format and the handshake between DFWMalloc and its tools.
//!
//! By default the crate is `no_std`, never allocates and has no dependencies, so that the allocator can
//! use it in a signal handler. The feature `reader` adds what the tools need.

#![cfg_attr(not(feature = "reader"), no_std)]
#![forbid(unsafe_code)]

#[cfg(feature = "reader")]
pub mod display;
#[cfg(feature = "reader")]
pub mod dump;
#[cfg(feature = "reader")]
pub mod input;
#[cfg(feature = "reader")]
pub mod output;
#[cfg(feature = "reader")]
pub mod reader;
#[cfg(feature = "reader")]
pub mod series;

pub mod handshake;
pub mod trace;
pub mod writer;

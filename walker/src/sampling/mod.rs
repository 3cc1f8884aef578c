//! The published form of call-site sampling, as integers.
//!
//! The allocator has structures of the same names, made of atomics. It checks when it is compiled that they
//! have these fields in these places.

#![allow(missing_docs, reason = "the fields mirror the allocator's, which are explained there")]

pub mod choice;
mod keys;

pub use keys::{BUCKET_BITS, Key, Stamp};

/// Changes with any structure or constant here, or with the choice of pages.
pub const VERSION: u64 = 1;

pub const MAX_FRAMES: usize = 64;
pub const MAX_BUILD_ID: usize = 64;
pub const MAX_PATH: usize = 4096;
pub const MAX_MODULES: usize = 1 << 14;
/// Call stacks, modules and sheets lie in chunks. A *position* counts bytes through all of them.
pub const CHUNK_SIZE: usize = 1 << 20;
pub const CHUNK_COUNT: usize = 4000;

/// Where the `sites` root points.
#[repr(C)]
pub struct Sampling {
    pub version: u64,
    pub rate: u64,
    pub offset: u64,
    pub limit: u64,
    pub depth: u64,
    pub buckets: u64,
    pub chunks: u64,
    pub newest_module: u64,
    pub latest: u64,
    pub tables: [Table; 3],
}

/// A static table, which counts as overhead.
#[repr(C)]
pub struct Table {
    pub start: u64,
    pub size: u64,
}

/// The records of one page follow it.
#[repr(C)]
pub struct Sheet {
    pub key: u64,
    pub older: u64,
}

/// One sampled allocation.
#[repr(C)]
pub struct Record {
    pub call_stack: u32,
    pub requested: u32,
    pub stamp: u64,
}

/// The frames of a call stack follow it.
#[repr(C)]
pub struct Header {
    _link: [u8; 6],
    pub length: u16,
}

/// A program or library that frames lie in.
#[repr(C)]
pub struct Module {
    pub older: u64,
    pub start: u64,
    pub end: u64,
    pub bias: u64,
    pub path_length: u64,
    pub build_id_length: u64,
    pub build_id: [u8; MAX_BUILD_ID],
    _private: [u8; 10],
    pub path: [u8; MAX_PATH],
}

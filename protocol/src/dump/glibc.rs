//! glibc's heap in a dump: what its `G` rows cannot say.

use std::collections::BTreeMap;
use std::ops::Range;

/// What the `#` lines say of a heap of glibc's `malloc`. Sizes are in bytes.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Glibc {
    /// A request of this size gets a mapping of its own, unless a free chunk fits.
    pub mmap_threshold: u64,
    /// `free` shrinks an arena whose top is larger than this.
    pub trim_threshold: u64,
    /// Whether `free` raises the two thresholds.
    pub has_dynamic_thresholds: bool,
    /// `MALLOC_ARENA_MAX`, or 0.
    pub arena_max: u64,
    /// Whether `malloc` comes from libc.so, so that another can take its place.
    pub is_shared: bool,
    /// The arenas by number. The main arena is 0.
    pub arenas: BTreeMap<u32, GlibcArena>,
    /// The used chunks of the arenas, the smallest first.
    pub chunks: Vec<ChunkSizes>,
    /// The free ones, but for the tops.
    pub free_chunks: Vec<ChunkSizes>,
    /// Free pages that `malloc_trim` would not return, in order and apart.
    pub kept: Vec<Range<u64>>,
    /// What could not be read.
    pub unread: Unread,
    /// Another allocator that the process has too.
    pub beside: Option<String>,
}

impl Glibc {
    /// Where the two thresholds start.
    pub const FIRST_THRESHOLD: u64 = 128 << 10;
}

/// Where the free bytes of one arena are.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct GlibcArena {
    /// The threads that allocate from it.
    pub threads: u64,
    /// Resident bytes in the free chunk at its end.
    pub top: u64,
    /// In its fast bins.
    pub fast: u64,
    /// In the tcache of any thread.
    pub tcache: u64,
    /// Resident free bytes that would be gone if the thresholds had not risen.
    pub due_to_thresholds: u64,
}

/// The chunks of one size, or from 1 KiB on of a quarter of a doubling. A chunk's size includes its header.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ChunkSizes {
    /// The smallest size that belongs here.
    pub from: u64,
    /// How many there are.
    pub count: u64,
    /// Their bytes, resident or not.
    pub bytes: u64,
    /// For used chunks: their resident bytes and the free bytes that they pin, on the pages that are under 10% full,
    /// under 20%, and so on.
    pub by_fullness: [(u64, u64); 10],
}

/// What could not be read of the heap.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Unread {
    /// Resident bytes in which no chunks could be told apart. They count as used.
    pub unknown: u64,
    /// Bytes in swap. They are not read, and count as used unless they lie in a free chunk.
    pub in_swap: u64,
    /// Bytes that glibc counts as its own, and that have no row.
    pub missing: u64,
    /// Lists that could not be followed to their end.
    pub broken_lists: u64,
    /// Bytes of glibc's own structures that the reading brought back from swap.
    pub swapped_in: u64,
}

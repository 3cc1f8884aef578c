//! Memory for call stacks, modules and samples. It is handed out without a lock, and never given back.

use core::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed};
use core::sync::atomic::{AtomicU32, AtomicUsize};

use crate::os;

/// Bytes in one mapping.
pub const CHUNK_SIZE: usize = 1 << 20;
pub const CHUNK_COUNT: usize = 4000;

/// The address of each chunk, or zero. A *position* counts bytes through all of them, and is never zero.
pub static CHUNKS: [AtomicUsize; CHUNK_COUNT] = [const { AtomicUsize::new(0) }; CHUNK_COUNT];
/// The first position that has not been handed out.
static USED: AtomicU32 = AtomicU32::new(8);

/// The position of `size` zeroed bytes, aligned for words.
pub fn reserve(size: usize) -> Option<u32> {
    let size = size.next_multiple_of(8);
    let fitted = |used: u32| match used as usize {
        used if used % CHUNK_SIZE + size > CHUNK_SIZE => used.next_multiple_of(CHUNK_SIZE),
        used => used,
    };
    let advance = |used| is_mapped(fitted(used) / CHUNK_SIZE).then(|| (fitted(used) + size) as u32);
    USED.fetch_update(Relaxed, Relaxed, advance).ok().map(|used| fitted(used) as u32)
}

/// Maps a chunk if need be, and returns whether it exists.
fn is_mapped(chunk: usize) -> bool {
    let Some(chunk) = CHUNKS.get(chunk) else { return false };
    if chunk.load(Acquire) == 0 {
        let Some(address) = os::map_metadata(CHUNK_SIZE) else { return false };
        // Release pairs with the acquire loads in this file.
        if chunk.compare_exchange(0, address, AcqRel, Acquire).is_err() {
            // SAFETY: just mapped, and unknown to anyone.
            unsafe { os::unmap(address..address + CHUNK_SIZE) };
        }
    }
    true
}

/// The address of a position that [`reserve`] returned.
#[inline]
pub fn address(position: u32) -> usize {
    CHUNKS[position as usize / CHUNK_SIZE % CHUNK_COUNT].load(Acquire) + position as usize % CHUNK_SIZE
}

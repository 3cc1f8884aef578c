//! What a pointer's bits say.
//!
//! ```text
//!  46        37 36  34 33                      0
//! | arena      | heap | offset                  |      (with the default of 10 arena bits)
//! ```

use crate::base::config::{ADDRESS_BITS, ARENA_BITS, BLOCK_SIZES, BLOCK_STEP_BITS, FIRST_BLOCK_BITS};

pub const ARENA_COUNT: usize = 1 << ARENA_BITS;
pub const HEAP_COUNT: usize = 8;
pub const ARENA_SHIFT: usize = ADDRESS_BITS - ARENA_BITS;
pub const HEAP_SHIFT: usize = ARENA_SHIFT - HEAP_COUNT.ilog2() as usize;
/// Bytes of address space in one heap.
pub const HEAP_RANGE: usize = 1 << HEAP_SHIFT;

/// Heaps `0..BLOCK_HEAPS` hold control blocks.
pub const BLOCK_HEAPS: usize = BLOCK_SIZES;
pub const REGULAR_HEAP: usize = 6;
/// The heap that huge allocations are listed under. The kernel places those, so the range holds the arena's own state.
pub const HUGE_HEAP: usize = 7;

/// The arena whose range holds `address`; `ARENA_COUNT` or more if none does.
#[inline(always)]
pub const fn arena_of(address: usize) -> usize {
    address >> ARENA_SHIFT
}

#[inline(always)]
pub const fn heap_of(address: usize) -> usize {
    (address >> HEAP_SHIFT) % HEAP_COUNT
}

/// The lowest address of a heap's range.
pub const fn heap_base(arena: usize, heap: usize) -> usize {
    arena << ARENA_SHIFT | heap << HEAP_SHIFT
}

/// A control block of this heap has `1 << block_bits(heap)` bytes.
#[inline(always)]
pub const fn block_bits(heap: usize) -> usize {
    FIRST_BLOCK_BITS + heap * BLOCK_STEP_BITS
}

#[inline(always)]
pub const fn block_size(heap: usize) -> usize {
    1 << block_bits(heap)
}

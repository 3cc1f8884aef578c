//! The class map: a byte for each smallest block's worth of an arena's range, which names its size class.
//!
//! `free` cannot start on its supply before it knows the class, so the time of that one lookup decides its
//! speed. A flat table needs one shift and one load. The descriptors hold the same facts.

use core::ops::Range;

use crate::base::address::{HEAP_RANGE, HUGE_HEAP, arena_of, heap_base};
use crate::base::config::FIRST_BLOCK_BITS;
use crate::base::field::Field;
use crate::base::size_class::{CLASS_COUNT, SizeClass};
use crate::os::{self, MapError, PAGE_SIZE};

/// The byte of a block that is not in use. No address passes the slot test with it.
pub const NO_CLASS: u8 = CLASS_COUNT as u8;

/// What to add to `address >> FIRST_BLOCK_BITS` to find the byte, for all addresses of the same arena.
/// The map lies in the upper half of the range that holds the arena's own state.
#[inline(always)]
pub fn origin_for(address: usize) -> usize {
    let arena = arena_of(address);
    heap_base(arena, HUGE_HEAP) + HEAP_RANGE / 2 - (heap_base(arena, 0) >> FIRST_BLOCK_BITS)
}

fn bytes_for(addresses: Range<usize>) -> Range<usize> {
    let origin = origin_for(addresses.start);
    origin + (addresses.start >> FIRST_BLOCK_BITS)..origin + (addresses.end >> FIRST_BLOCK_BITS)
}

/// The byte for an address: a class's index or `NO_CLASS`.
///
/// # Safety
/// `origin` is that of the address, and a window covers the address.
#[inline(always)]
pub unsafe fn read(origin: usize, address: usize) -> usize {
    // SAFETY: the caller's promise; only `write` stores to the map.
    unsafe {
        let byte = os::instructions::load_byte(origin, address >> FIRST_BLOCK_BITS);
        core::hint::assert_unchecked(byte <= NO_CLASS as usize);
        byte
    }
}

/// The part of the map that is mapped for one heap. It is never unmapped.
#[repr(C)]
pub struct ClassMap {
    pub start: Field<usize>,
    pub size: Field<usize>,
}

impl ClassMap {
    /// Maps the bytes for a heap's addresses, whose start never changes.
    pub fn cover(&self, addresses: Range<usize>) -> Result<(), MapError> {
        let bytes = bytes_for(addresses);
        let (start, end) = (bytes.start / PAGE_SIZE * PAGE_SIZE, bytes.end.next_multiple_of(PAGE_SIZE));
        if start + self.size.get() < end {
            os::map_at(start + self.size.get()..end)?;
            self.start.set(start);
            self.size.set(end - start);
        }
        Ok(())
    }

    /// The bytes of a block that has been covered.
    pub fn bytes(&self, block: Range<usize>) -> &'static [Field<u8>] {
        let bytes = bytes_for(block);
        assert!(self.start.get() <= bytes.start && bytes.end <= self.start.get() + self.size.get());
        // SAFETY: they lie in the mapped part.
        unsafe { core::slice::from_raw_parts(bytes.start as *const Field<u8>, bytes.len()) }
    }

    /// Records a block's class, or that it has none.
    pub fn write(&self, block: Range<usize>, class: Option<SizeClass>) {
        let bytes = self.bytes(block);
        // SAFETY: the bytes are in cells. Only a thread that frees one of the block's slots reads them,
        // and a block changes class only while none is taken.
        unsafe {
            bytes
                .as_ptr()
                .cast::<u8>()
                .cast_mut()
                .write_bytes(class.map_or(NO_CLASS, |class| class.index() as u8), bytes.len())
        };
    }
}

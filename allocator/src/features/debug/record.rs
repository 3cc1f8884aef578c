//! What is known of one block, and the patterns in and around it.
//!
//! ```text
//! | padding | front fence | size bytes | back fence | spare |
//! base                    address
//! ```

use super::event::Event;
use super::storage::Zeroable;

pub const FENCE_SIZE: usize = 32;
const FENCE_BYTE: u8 = 0xfd;
const NEW_BYTE: u8 = 0xcd;
const FREED_BYTE: u8 = 0xdd;
/// Only this much of a block is filled, so that a vast, sparse table does not become resident.
const MAX_FILL: usize = 16 << 20;

#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(u8)]
pub enum State {
    /// Back in the heap. The record stays for a while, to name a late second free.
    Released = 0,
    Live,
    /// Freed, and kept from reuse.
    Quarantined,
}

/// It lies outside the heap, so no stray write next to the block can reach it.
#[derive(Clone, Copy)]
pub struct Record {
    /// Zero in a vacant place of the table.
    pub address: usize,
    pub size: usize,
    pub allocated: Event,
    pub freed: Event,
    /// The number of its private arena, or zero.
    pub private_arena: u16,
    /// The block starts `1 << offset_bits` bytes into its allocation.
    pub offset_bits: u8,
    pub state: State,
}

// SAFETY: integers, optional ids that are never zero, and an enum with a variant of zero.
unsafe impl Zeroable for Record {}

/// The first byte that is not as the heap left it.
#[derive(Clone, Copy)]
pub struct Damage {
    /// From the block's address.
    pub offset: isize,
    pub found: u8,
    pub expected: u8,
}

impl Damage {
    pub fn is_in_fence(&self) -> bool {
        self.expected == FENCE_BYTE
    }
}

impl Record {
    /// The allocation of the heap below that holds the block.
    pub fn base(&self) -> *mut u8 {
        (self.address - (1 << self.offset_bits)) as *mut u8
    }

    /// Writes both fences, and the pattern for new memory from `fill_from` on.
    ///
    /// # Safety
    /// The allocation at `base` is ours and has room for the block and its fences.
    pub unsafe fn format(&self, fill_from: usize) {
        let (start, filled) = (self.address as *mut u8, self.size.min(MAX_FILL));
        // SAFETY: the caller's promise.
        unsafe {
            start.sub(FENCE_SIZE).write_bytes(FENCE_BYTE, FENCE_SIZE);
            start.add(fill_from.min(filled)).write_bytes(NEW_BYTE, filled.saturating_sub(fill_from));
            start.add(self.size).write_bytes(FENCE_BYTE, FENCE_SIZE);
        }
    }

    /// # Safety
    /// The block was live, and the program has given it up.
    pub unsafe fn fill_as_freed(&self) {
        // SAFETY: the caller's promise.
        unsafe { (self.address as *mut u8).write_bytes(FREED_BYTE, self.size.min(MAX_FILL)) };
    }

    /// Checks the fences, and the pattern of a quarantined block.
    ///
    /// # Safety
    /// The record's shard is locked, so that its state is true.
    pub unsafe fn damage(&self) -> Option<Damage> {
        let filled = match self.state {
            State::Released => return None,
            State::Live => 0,
            State::Quarantined => self.size.min(MAX_FILL),
        };
        let parts = [
            (0, filled, FREED_BYTE),
            (self.size as isize, FENCE_SIZE, FENCE_BYTE),
            (-(FENCE_SIZE as isize), FENCE_SIZE, FENCE_BYTE),
        ];
        parts.into_iter().find_map(|(offset, length, expected)| {
            let start = self.address.wrapping_add_signed(offset) as *const u8;
            // SAFETY: the heap below has not been given the block back, and no correct program writes these bytes.
            let bytes = unsafe { core::slice::from_raw_parts(start, length) };
            // Without an early exit, this is done a vector at a time.
            if bytes.iter().fold(0, |changed, byte| changed | (byte ^ expected)) == 0 {
                return None;
            }
            let at = bytes.iter().position(|&byte| byte != expected)?;
            Some(Damage { offset: offset + at as isize, found: bytes[at], expected })
        })
    }
}

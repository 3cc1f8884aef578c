//! C packing: each allocation takes a random free slot of its block.

use core::cell::UnsafeCell;

use super::Blocks;
use super::chacha::chacha;
use crate::base::bits;
use crate::base::field::Field;
use crate::base::size_class::SizeClass;
use crate::os::log;
use crate::os::{self, MapError};

impl Blocks {
    /// Takes a slot, as an entry, chosen evenly among the free ones of the class's fullest block.
    #[inline]
    pub fn take_one(&self, class: SizeClass) -> Result<usize, MapError> {
        let slots = match self.open_block(class) {
            Some(slots) => slots,
            None => self.add_block(class)?,
        };
        // SAFETY: the arena's lock is held, and nothing else borrows the generator meanwhile.
        let stream = unsafe { &mut *self.generator.stream.get() };
        if self.generator.is_stale.get() {
            self.generator.is_stale.set(false);
            (stream.counter, stream.halves_left) = (0, 0);
        }
        self.classes[class.index()].taking.visit(slots.block.address, slots.block.size());
        let mut rank = stream.below(slots.free_count());
        let slot = slots.open_words().find_map(|word| {
            let (bit, count) = bits::select(!slots.bitmask[word].get(), rank);
            let slot = (rank < count).then_some(word * 64 + bit);
            rank = rank.wrapping_sub(count);
            slot
        });
        let slot = slot.unwrap_or_else(|| slots.damaged());
        let entry = slots.note_fresh_pages(slots.block.address + slots.offset_of(slot));
        let fresh = slots.touch(slots.set_bits(slot / 64, 1 << (slot % 64)));
        self.note_taken(&slots, 1, fresh);
        Ok(entry)
    }
}

/// The block that a class last took slots from, or freed slots to. Random order defeats the processor's
/// prefetcher, so a small block that is visited twice in a row is fetched whole.
#[repr(transparent)]
pub struct Trail(Field<usize>);

impl Trail {
    #[inline(always)]
    pub fn visit(&self, block: usize, size: usize) {
        const FETCHED: usize = 1;
        if self.0.get() == block && size <= os::PAGE_SIZE {
            self.0.set(block | FETCHED);
            os::instructions::prefetch(block..block + size);
        } else if self.0.get() != block | FETCHED {
            self.0.set(block);
        }
    }
}

/// An arena's random numbers. All zeros means that it has yet to be seeded.
pub struct Generator {
    stream: UnsafeCell<Stream>,
    is_stale: Field<bool>,
}

// SAFETY: the stream is only used under the arena's lock.
unsafe impl Sync for Generator {}

impl Generator {
    /// Makes the next allocation ask the kernel for a new key. It leaves the stream alone, because a `fork`
    /// in a signal handler may have interrupted a draw.
    pub fn forget_key(&self) {
        self.is_stale.set(true);
    }
}

/// ChaCha with twelve rounds, keyed by the kernel.
struct Stream {
    key: [u32; 8],
    /// Zero until the key is set.
    counter: u64,
    output: [u32; 16],
    halves_left: usize,
}

impl Stream {
    /// A number below `range`, each equally likely. A block has at most 2^17 slots, but seldom more than 64.
    #[inline(always)]
    fn below(&mut self, range: usize) -> usize {
        let width = if range <= 1 << 10 { 16 } else { 32 };
        loop {
            let random = if width == 16 { self.half() } else { self.half() << 16 | self.half() };
            let (product, all) = (random * range, 1usize << width);
            // The few draws that would favour some numbers are rejected.
            if product % all >= range || product % all >= all % range {
                return product >> width;
            }
        }
    }

    /// Sixteen random bits.
    #[inline(always)]
    fn half(&mut self) -> usize {
        if self.halves_left == 0 {
            self.refill();
        }
        self.halves_left -= 1;
        (self.output[self.halves_left / 2 % 16] >> (self.halves_left % 2 * 16)) as u16 as usize
    }

    #[inline(never)]
    fn refill(&mut self) {
        if self.counter == 0 {
            let mut seed = [0; 32];
            if !os::random_bytes(&mut seed, true) {
                log::stop(format_args!("the crypto library needs the getrandom system call, which failed"));
            }
            self.key = core::array::from_fn(|at| u32::from_ne_bytes(seed.as_chunks().0[at]));
        }
        self.counter += 1;
        self.output = chacha::<12>(&self.key, self.counter);
        self.halves_left = 32;
    }
}

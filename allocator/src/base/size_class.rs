//! Size classes, and how each one fills a control block of each heap. All computed while compiling.

use crate::base::address::{BLOCK_HEAPS, block_size};
use crate::base::config::{
    ALIGNMENT, CONTROL_BLOCKS, CRYPTO, MIN_SLOTS, SIZE_RATIO, SLOTS_OFFSET, SLOTS_SCALE,
};

/// The largest size that control blocks serve.
pub const MAX_SLOT_SIZE: usize = block_size(BLOCK_HEAPS - 1) / 16 - ALIGNMENT.next_multiple_of(16);
pub const CLASS_COUNT: usize = {
    let (mut count, mut size) = (1, ALIGNMENT);
    while size < MAX_SLOT_SIZE {
        size = next_size(size);
        count += 1;
    }
    assert!(count < 256, "too many size classes: raise DFWMALLOC_SIZE_RATIO");
    count
};

/// Larger blocks are no quicker to use; they only need fewer descriptors.
const MEDIUM_BLOCK: usize = 64 << 10;
/// Random placement in a larger block would cost a cache miss and a resident page for each allocation.
const MAX_CRYPTO_SLOTS: usize = 64;

/// Equal steps within each doubling, so that every power of two is a class. Under an alignment of 8,
/// a multiple of 16 still gets a class that is one, because its type may need that alignment.
const fn next_size(size: usize) -> usize {
    let steps = 1000usize.div_ceil(SIZE_RATIO - 1000);
    let doubling = 1 << size.ilog2();
    let step = doubling / steps / ALIGNMENT.next_multiple_of(16) * ALIGNMENT.next_multiple_of(16);
    let next = size + if step > ALIGNMENT { step } else { ALIGNMENT };
    let next = if next + step / 2 < 2 * doubling { next } else { 2 * doubling };
    if next < MAX_SLOT_SIZE { next } else { MAX_SLOT_SIZE }
}

/// The slot size of each class.
pub static SLOT_SIZES: [u32; CLASS_COUNT] = {
    let mut sizes = [ALIGNMENT as u32; CLASS_COUNT];
    let mut class = 1;
    while class < CLASS_COUNT {
        sizes[class] = next_size(sizes[class - 1] as usize) as u32;
        class += 1;
    }
    sizes
};

/// The class of each size, in units of the alignment.
pub static CLASS_OF_SIZE: [u8; MAX_SLOT_SIZE / ALIGNMENT + 1] = {
    let mut table = [0; MAX_SLOT_SIZE / ALIGNMENT + 1];
    let (mut units, mut class) = (0, 0);
    while units < table.len() {
        class += (units * ALIGNMENT > SLOT_SIZES[class] as usize) as usize;
        table[units] = class as u8;
        units += 1;
    }
    table
};

/// The shape of a control block, by heap and class.
pub static SHAPES: [[Shape; CLASS_COUNT]; BLOCK_HEAPS] = {
    let mut shapes = [[Shape::new(0, 1); CLASS_COUNT]; BLOCK_HEAPS];
    let mut at = 0;
    while at < BLOCK_HEAPS * CLASS_COUNT {
        let (heap, class) = (at / CLASS_COUNT, at % CLASS_COUNT);
        shapes[heap][class] = Shape::new(block_size(heap), SLOT_SIZES[class] as usize);
        at += 1;
    }
    shapes
};

/// One of the slot sizes. Invariant: the index is below `CLASS_COUNT`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(transparent)]
pub struct SizeClass(usize);

impl SizeClass {
    /// The smallest class that holds `size` bytes, if control blocks serve that size.
    #[inline(always)]
    pub fn of(size: usize) -> Option<Self> {
        (CONTROL_BLOCKS && size <= MAX_SLOT_SIZE)
            .then(|| Self(CLASS_OF_SIZE[size.div_ceil(ALIGNMENT)].into()))
    }

    /// The largest class whose slots are no larger than `size`, if control blocks serve that size.
    #[inline(always)]
    pub fn largest_within(size: usize) -> Option<Self> {
        Self::of(size).map(|class| Self(class.0.saturating_sub(usize::from(class.size() > size))))
    }

    /// The smallest class that holds `size` bytes at a multiple of `align`. Slots end flush with their
    /// block, so they are aligned to every power of two that divides their size.
    #[inline]
    pub fn aligned(size: usize, align: usize) -> Option<Self> {
        let smallest = Self::of(size.max(align))?;
        Self::all().skip(smallest.index()).find(|class| class.size() & (align - 1) == 0)
    }

    /// # Safety
    /// `index` is below `CLASS_COUNT`.
    #[inline(always)]
    pub unsafe fn from_index(index: usize) -> Self {
        Self(index)
    }

    pub fn all() -> impl Iterator<Item = Self> {
        (0..CLASS_COUNT).map(Self)
    }

    #[inline(always)]
    pub fn index(self) -> usize {
        // SAFETY: the type's invariant.
        unsafe { core::hint::assert_unchecked(self.0 < CLASS_COUNT) };
        self.0
    }

    #[inline(always)]
    pub fn size(self) -> usize {
        SLOT_SIZES[self.index()] as usize
    }

    #[inline(always)]
    pub fn shape(self, heap: usize) -> &'static Shape {
        &SHAPES[heap][self.index()]
    }

    /// The blocks formula.
    fn fewest_slots(self) -> usize {
        MIN_SLOTS + SLOTS_SCALE / (self.size() + SLOTS_OFFSET)
    }

    /// The heap with the smallest blocks that the blocks formula allows.
    pub fn first_heap(self) -> usize {
        (0..BLOCK_HEAPS)
            .find(|&heap| self.shape(heap).slots() >= self.fewest_slots())
            .unwrap_or(BLOCK_HEAPS - 1)
    }

    /// Whether that heap's blocks are allowed, and have little padding.
    pub fn packs_well_in(self, heap: usize) -> bool {
        self.shape(heap).slots() >= self.fewest_slots()
            && self.shape(heap).first_slot as usize <= block_size(heap) / 32
    }

    /// The heap for the next block of a class whose blocks add up to `held` bytes: small blocks first,
    /// larger ones as demand grows.
    pub fn heap_for(self, held: usize) -> usize {
        let first = self.first_heap();
        let suits = |&heap: &usize| {
            // On huge pages, all of a class's newest block is resident at once. So large blocks wait
            // for more demand, unless those before them have much padding.
            let waits = block_size(heap) > MEDIUM_BLOCK && self.packs_well_in(heap - 1);
            let demand = block_size(heap) * if waits { 8 } else { 1 };
            demand <= held && !(CRYPTO && self.shape(heap).slots() > MAX_CRYPTO_SLOTS)
        };
        (first + 1..BLOCK_HEAPS).take_while(suits).last().unwrap_or(first)
    }
}

/// Where things lie in a control block: `first_slot + slots * slot_size == block size`.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct Shape {
    pub slots: u32,
    /// Offset of slot 0. The header and any padding come before it.
    pub first_slot: u32,
    /// `2^40 / slot_size + 1`, to divide offsets by multiplying.
    reciprocal: u64,
}

impl Shape {
    const fn new(block_size: usize, slot_size: usize) -> Self {
        let mut slots = block_size * 8 / (slot_size * 8 + 1);
        while slots * slot_size + Self::header_size_for(slots) > block_size {
            slots -= 1;
        }
        let first_slot = (block_size - slots * slot_size) as u32;
        Self { slots: slots as u32, first_slot, reciprocal: (1 << 40) / slot_size as u64 + 1 }
    }

    const fn header_size_for(slots: usize) -> usize {
        8 * (slots.div_ceil(64) + slots.div_ceil(64 * 64))
    }

    #[inline(always)]
    pub fn slots(&self) -> usize {
        self.slots as usize
    }

    pub fn header_size(&self) -> usize {
        Self::header_size_for(self.slots())
    }

    /// The slot that holds the byte `offset` bytes after the start of slot 0.
    #[inline(always)]
    pub fn slot_at(&self, offset: usize) -> usize {
        ((offset as u64).wrapping_mul(self.reciprocal) >> 40) as usize
    }
}

/// Tells in one multiplication whether an address is a slot.
///
/// Take a multiplier `m` just above `2^64 / n`, and `e = m * n mod 2^64`. A distance of `k * n` bytes from
/// the block's end, times `m`, is `k * e`; any other distance gives more than 2^47. We choose the largest
/// `m` with `slots * e < 2^40`, so that exactly the slots give a product below 2^40.
pub mod slot_test {
    use super::{BLOCK_HEAPS, CLASS_COUNT, SHAPES, SLOT_SIZES};

    pub const BOUND_BITS: usize = 40;

    /// One heap's multipliers by class, negated like the distance. With the last, no address passes.
    pub type Multipliers = [usize; CLASS_COUNT + 1];

    pub static MULTIPLIERS: [Multipliers; BLOCK_HEAPS] = {
        let mut table = [[(1usize << BOUND_BITS).wrapping_neg(); CLASS_COUNT + 1]; BLOCK_HEAPS];
        let mut at = 0;
        while at < BLOCK_HEAPS * CLASS_COUNT {
            let (heap, class) = (at / CLASS_COUNT, at % CLASS_COUNT);
            if let Some(excess) = ((1u128 << BOUND_BITS) - 1).checked_div(SHAPES[heap][class].slots as u128) {
                table[heap][class] =
                    (((1 << 64) + excess) / SLOT_SIZES[class] as u128).wrapping_neg() as usize;
            }
            at += 1;
        }
        table
    };

    /// `block_mask` is the negated block size.
    #[inline(always)]
    pub fn passes(address: usize, block_mask: usize, multiplier: usize) -> bool {
        (address | block_mask).wrapping_mul(multiplier) >> BOUND_BITS == 0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_size_gets_the_smallest_class_that_holds_it() {
        for size in 0..=MAX_SLOT_SIZE {
            let smallest = SizeClass::all().find(|class| class.size() >= size);
            assert_eq!(SizeClass::of(size), smallest.filter(|_| CONTROL_BLOCKS));
        }
        assert_eq!(SizeClass::of(MAX_SLOT_SIZE + 1), None);
    }

    #[test]
    fn the_slot_test_and_the_reciprocal_agree_with_division() {
        for (heap, class) in
            (0..BLOCK_HEAPS).flat_map(|heap| SizeClass::all().map(move |class| (heap, class)))
        {
            let (shape, size) = (class.shape(heap), block_size(heap));
            assert!(shape.header_size() <= shape.first_slot as usize);
            let multipliers = &slot_test::MULTIPLIERS[heap];
            for offset in (0..size).step_by(8).chain([1, size - 1]) {
                let in_slots = offset.checked_sub(shape.first_slot as usize);
                let passes = |index: usize| {
                    slot_test::passes(1 << 40 | offset, size.wrapping_neg(), multipliers[index])
                };
                assert!(!passes(CLASS_COUNT));
                assert_eq!(passes(class.index()), in_slots.is_some_and(|at| at % class.size() == 0));
                assert!(in_slots.is_none_or(|at| shape.slot_at(at) == at / class.size()));
            }
        }
    }
}

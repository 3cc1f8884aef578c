//! Whether one control block agrees with itself.

use super::{Fault, ensure};
use crate::base::address::{BLOCK_HEAPS, block_bits};
use crate::base::field::Field;
use crate::base::size_class::SizeClass;
use crate::store::blocks::Blocks;
use crate::store::blocks::block::{Block, Slots};
use crate::store::blocks::class_map::NO_CLASS;
use crate::store::blocks::descriptor::{Descriptor, State};
use crate::store::blocks::heap::BlockHeap;

/// Every block of an arena, whatever its state.
pub fn all(blocks: &Blocks) -> impl Iterator<Item = Block> {
    let mut position = (0, 0);
    core::iter::from_fn(move || next_block(blocks, &mut position))
}

/// Out of line, like much of the scan, to keep the library small.
#[inline(never)]
fn next_block(blocks: &Blocks, (heap, index): &mut (usize, usize)) -> Option<Block> {
    while *index >= blocks.windows[..BLOCK_HEAPS].get(*heap)?.size.get() >> block_bits(*heap) {
        (*heap, *index) = (*heap + 1, 0);
    }
    *index += 1;
    Some(blocks.heap(*heap).block(*index - 1))
}

/// Unlike `Descriptor::class`, this does not trust the byte.
pub fn class_of(descriptor: &Descriptor) -> Option<SizeClass> {
    SizeClass::all().nth(descriptor.class.get().into())
}

/// Whether the state says that the block belongs to a size class.
pub fn has_class(descriptor: &Descriptor) -> bool {
    descriptor.state().in_use() || descriptor.state() == State::Retired
}

/// The bits of one word of a mask that lie beyond its `length` real ones.
pub fn padding(word: usize, length: usize) -> u64 {
    u64::MAX.checked_shl((length - word * 64) as u32).unwrap_or(0)
}

/// The number of taken slots, and one more than the highest.
#[inline(never)]
pub fn tally(slots: &Slots) -> (u32, u32) {
    slots.bitmask.iter().enumerate().fold((0, 0), |(count, end), (index, word)| {
        let bits = word.get() & !padding(index, slots.shape.slots());
        (count + bits.count_ones(), if bits == 0 { end } else { index as u32 * 64 + bits.ilog2() + 1 })
    })
}

/// What each word of the summary should be.
pub fn summary_of(bitmask: &[Field<u64>]) -> impl Iterator<Item = u64> {
    bitmask.chunks(64).map(|words| {
        let full = words.iter().rev().fold(0, |full, word| full << 1 | u64::from(word.get() == u64::MAX));
        full | padding(0, words.len())
    })
}

pub fn check_window(heap: BlockHeap) -> Result<(), Fault> {
    let window = heap.window;
    let is_right = window.block_mask.get() == usize::MAX << block_bits(heap.index);
    ensure(is_right || window.size.get() == 0, "block size")
}

/// Reads the descriptor alone.
#[inline(never)]
pub fn check_descriptor(block: Block) -> Result<(), Fault> {
    let descriptor = block.descriptor;
    ensure(descriptor.state() as u8 == descriptor.state.get(), "block state")?;
    class_of(descriptor).ok_or("size class")?;
    ensure(descriptor.state().in_use() || descriptor.taken.get() == 0, "block state")
}

pub fn check(heap: BlockHeap, index: usize) -> Result<(), Fault> {
    check_window(heap)?;
    let block = heap.block(index);
    check_descriptor(block)?;
    let class = if has_class(block.descriptor) { block.descriptor.class.get() } else { NO_CLASS };
    ensure(heap.state.class_map.bytes(block.range()).iter().all(|byte| byte.get() == class), "class map")?;
    if !block.descriptor.state().in_use() {
        return Ok(());
    }
    // SAFETY: the block is in use, and its class has been checked.
    let slots = unsafe { block.slots() };
    let ((count, end), total) = (tally(&slots), slots.shape.slots());
    ensure(count == block.descriptor.taken.get(), "bitmask or count")?;
    let floor = block.descriptor.state().floor(total);
    ensure(
        (floor..=floor.max(total / 2)).contains(&(block.descriptor.review_below.get() as usize)),
        "block state",
    )?;
    let unused_bits = padding(slots.bitmask.len() - 1, total);
    ensure(slots.bitmask.last().is_some_and(|last| last.get() & unused_bits == unused_bits), "bitmask")?;
    ensure(summary_of(slots.bitmask).eq(slots.summary.iter().map(Field::get)), "summary")?;
    ensure((end..=total as u32).contains(&block.descriptor.high_water.get()), "high-water mark")
}

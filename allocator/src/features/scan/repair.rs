//! Mending the control blocks of one arena: each block first, then everything that is derived from them.

use super::Retired;
use super::blocks::{self, has_class, padding};
use super::totals::Totals;
use crate::base::address::BLOCK_HEAPS;
use crate::base::size_class::SizeClass;
use crate::store::blocks::Blocks;
use crate::store::blocks::block::{Block, Slots};
use crate::store::blocks::class_map::NO_CLASS;
use crate::store::blocks::descriptor::State;

/// The arena's lock is held.
pub fn repair(blocks: &Blocks) -> Retired {
    for (heap, window) in blocks.windows[..BLOCK_HEAPS].iter().enumerate() {
        window.cover(heap, window.start.get(), window.size.get() >> crate::base::address::block_bits(heap));
    }
    let mut retired = Retired::default();
    for block in blocks::all(blocks) {
        if blocks::check(blocks.heap(block.id.heap()), block.id.index()).is_err() && !mend(blocks, block) {
            retired.add(block.address, block.size());
        }
    }
    rebuild(blocks);
    retired
}

/// Returns false if it had to retire the block.
fn mend(blocks: &Blocks, block: Block) -> bool {
    let descriptor = block.descriptor;
    let is_counted = || {
        let lacks_block = |class: SizeClass| missing(blocks, class) == block.size();
        descriptor.taken.get() != 0 || blocks::class_of(descriptor).is_some_and(lacks_block)
    };
    let is_mapped_to_class = !map_says(blocks, block, NO_CLASS);
    let belongs_to_class = match has_class(descriptor) {
        true => is_mapped_to_class || missing(blocks, descriptor_class_or_first(block)) == 0,
        false => is_mapped_to_class && is_counted(),
    };
    if !belongs_to_class {
        return mend_unused(blocks, block);
    }
    if !has_class(descriptor) || descriptor.taken.get() != 0 {
        descriptor.set_state(State::Full);
    }
    let agreed = agreed_class(blocks, block);
    let class = agreed.unwrap_or(descriptor_class_or_first(block));
    descriptor.class.set(class.index() as u8);
    blocks.heaps[block.id.heap()].class_map.write(block.range(), Some(class));
    if descriptor.state() == State::Retired {
        return true;
    }
    // SAFETY: the block is in use, and has a valid class.
    let slots = unsafe { block.slots() };
    let is_sound = agreed.is_some() && mend_header(blocks, &slots);
    if !is_sound {
        descriptor.set_state(State::Retired);
        descriptor.taken.set(0);
        // Should the new state be damaged in turn, the bitmask offers no slot.
        slots.bitmask.iter().filter(|_| agreed.is_some()).for_each(|word| word.set(u64::MAX));
    }
    is_sound
}

fn descriptor_class_or_first(block: Block) -> SizeClass {
    blocks::class_of(block.descriptor).or(SizeClass::all().next()).expect("there is a size class")
}

/// By how many bytes a class's total exceeds the blocks that name the class.
#[inline(never)]
fn missing(blocks: &Blocks, class: SizeClass) -> usize {
    blocks.classes[class.index()].held.get().wrapping_sub(Totals::of(blocks).held[class.index()])
}

/// Whether most of the block's bytes in the class map have this value.
#[inline(never)]
fn map_says(blocks: &Blocks, block: Block, value: u8) -> bool {
    let bytes = blocks.heaps[block.id.heap()].class_map.bytes(block.range());
    2 * bytes.iter().filter(|byte| byte.get() == value).count() > bytes.len()
}

fn mend_unused(blocks: &Blocks, block: Block) -> bool {
    let (descriptor, region) = (block.descriptor, &blocks.heaps[block.id.heap()].region);
    blocks.heaps[block.id.heap()].class_map.write(block.range(), None);
    descriptor.taken.set(0);
    descriptor.class.set(0);
    if !has_class(descriptor) && descriptor.state() as u8 == descriptor.state.get() {
        return true;
    }
    let state = match region.addresses(0..region.size.get()).contains(&block.address) {
        false => State::Unmapped,
        // It may be a hole, where someone else has mapped memory since.
        true if region.has_holes() => State::Foreign,
        true => State::Unused,
    };
    descriptor.set_state(state);
    state != State::Foreign
}

/// The class that two of three name: the descriptor's byte, the class map, and the classes' totals.
fn agreed_class(blocks: &Blocks, block: Block) -> Option<SizeClass> {
    let suits_map = |class: &SizeClass| map_says(blocks, block, class.index() as u8);
    let named = blocks::class_of(block.descriptor);
    named.filter(suits_map).or_else(|| {
        let lacks_block =
            SizeClass::all().filter(suits_map).find(|&class| missing(blocks, class) == block.size());
        lacks_block.or(named.filter(|&class| missing(blocks, class) == 0))
    })
}

/// Returns false if the bitmask cannot be trusted.
fn mend_header(blocks: &Blocks, slots: &Slots) -> bool {
    let (descriptor, total) = (slots.block.descriptor, slots.shape.slots());
    let (count, end) = blocks::tally(slots);
    if count != descriptor.taken.get() {
        // Believing a wrong bitmask would hand out a live slot, so the arena's total must side with it.
        descriptor.taken.set(count);
        if Totals::of(blocks).used != blocks.usage.used.get() {
            return false;
        }
    }
    for (index, word) in slots.bitmask.iter().enumerate() {
        word.update(|bits| bits | padding(index, total));
    }
    slots.summary.iter().zip(blocks::summary_of(slots.bitmask)).for_each(|(word, full)| word.set(full));
    descriptor.high_water.update(|mark| mark.clamp(end, total as u32));
    true
}

fn rebuild(blocks: &Blocks) {
    let heads = blocks.classes.iter().flat_map(|class| &class.lists);
    let queue = &blocks.queue;
    heads.chain(blocks.heaps.iter().flat_map(|heap| &heap.unused)).for_each(|head| head.set(None));
    [&queue.first, &queue.last].iter().for_each(|end| end.set(None));
    [&queue.length, &queue.due, &blocks.spare].iter().for_each(|count| count.set(0));
    blocks::all(blocks).for_each(|block| enlist(blocks, block));

    let totals = Totals::of(blocks);
    blocks.classes.iter().zip(totals.held).for_each(|(class, held)| class.held.set(held));
    blocks.heaps.iter().zip(totals.in_use).for_each(|(heap, in_use)| heap.in_use.set(in_use));
    blocks.usage.used.set(totals.used);
    blocks.usage.touched.set(totals.touched);
    blocks.trim();
}

/// Puts a block on its list. All its pages count as touched, which is always safe, until they are trimmed.
fn enlist(blocks: &Blocks, block: Block) {
    let (descriptor, state) = (block.descriptor, block.descriptor.state());
    descriptor.queued.set(false);
    descriptor.spare_pages.set(0);
    descriptor.touched.iter().for_each(|word| word.set(0));
    if !matches!(state, State::Unmapped | State::Foreign) {
        block.touch(0..block.size());
        blocks.enqueue(block);
    }
    if let Some(slots) = blocks.slots_at(block.address) {
        blocks.link(block, State::Full);
        blocks.relist(&slots);
    } else if matches!(state, State::Unused | State::Unmapped) {
        blocks.heap(block.id.heap()).push_unused(block);
    }
}

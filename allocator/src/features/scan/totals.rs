//! Whether an arena's lists and totals agree with its descriptors. It reads no bitmask.

use super::blocks::{self, has_class};
use super::{Fault, ensure};
use crate::base::address::BLOCK_HEAPS;
use crate::base::size_class::CLASS_COUNT;
use crate::os::PAGE_SIZE;
use crate::store::blocks::Blocks;
use crate::store::blocks::block::Block;
use crate::store::blocks::descriptor::{BlockId, State};

/// What the descriptors add up to.
pub struct Totals {
    pub held: [usize; CLASS_COUNT],
    pub in_use: [u32; BLOCK_HEAPS],
    pub used: usize,
    pub touched: usize,
    pub spare: usize,
}

impl Totals {
    /// Leaves out the slots of a block with an impossible class.
    #[inline(never)]
    pub fn of(blocks: &Blocks) -> Self {
        let mut totals =
            Self { held: [0; CLASS_COUNT], in_use: [0; BLOCK_HEAPS], used: 0, touched: 0, spare: 0 };
        for block in blocks::all(blocks) {
            totals.touched += block.touched_pages() * PAGE_SIZE;
            totals.spare += block.descriptor.spare_pages.get() as usize * PAGE_SIZE;
            if let Some(class) = blocks::class_of(block.descriptor).filter(|_| has_class(block.descriptor)) {
                totals.held[class.index()] += block.size();
                totals.in_use[block.id.heap()] += 1;
                totals.used += block.descriptor.taken.get() as usize * class.size();
            }
        }
        totals
    }
}

pub fn check(blocks: &Blocks) -> Result<(), Fault> {
    (0..BLOCK_HEAPS).try_for_each(|heap| blocks::check_window(blocks.heap(heap)))?;
    blocks::all(blocks).try_for_each(blocks::check_descriptor)?;
    let totals = Totals::of(blocks);
    ensure(blocks.classes.iter().map(|class| class.held.get()).eq(totals.held), "total of a size class")?;
    ensure(blocks.heaps.iter().map(|heap| heap.in_use.get()).eq(totals.in_use), "total of a heap")?;
    ensure(blocks.usage.used.get() == totals.used, "total of used bytes")?;
    ensure(blocks.usage.touched.get() == totals.touched, "record of touched pages")?;
    ensure(blocks.spare.get() == totals.spare, "record of spare pages")?;
    check_class_lists(blocks).ok_or("list of a size class")?;
    check_unused(blocks).ok_or("list of unused blocks")?;
    check_queue(blocks).ok_or("sweep queue")
}

/// Unlike `Blocks::block`, this does not trust the id.
fn find(blocks: &Blocks, id: BlockId) -> Option<Block> {
    (id.heap() < BLOCK_HEAPS && id.index() < blocks.windows[id.heap()].blocks()).then(|| blocks.block(id))
}

fn count(blocks: &Blocks, counts: impl Fn(&Block) -> bool) -> usize {
    blocks::all(blocks).filter(counts).count()
}

fn check_class_lists(blocks: &Blocks) -> Option<()> {
    let mut left = count(blocks, |block| (State::Dense..State::Full).contains(&block.descriptor.state()));
    for (index, class) in blocks.classes.iter().enumerate() {
        for (list, state) in class.lists.iter().zip([State::Dense, State::Half, State::Sparse]) {
            let (mut previous, mut next) = (None, list.get());
            while let Some(id) = next {
                let descriptor = find(blocks, id)?.descriptor;
                let belongs = descriptor.state() == state && descriptor.class().index() == index;
                (belongs && descriptor.previous.get() == previous).then_some(())?;
                (left, previous, next) = (left.checked_sub(1)?, next, descriptor.next.get());
            }
        }
    }
    (left == 0).then_some(())
}

/// In a pairing heap each block is linked to once: as the root, a first child or a sibling. So the
/// members and the links must have the same sum, which takes no recursion to find out.
fn check_unused(blocks: &Blocks) -> Option<()> {
    let is_member = |block: &Block| matches!(block.descriptor.state(), State::Unused | State::Unmapped);
    let weight = |id: BlockId| (id.index() << 3 | id.heap()) + 1;
    let linked = |link: Option<BlockId>, heap: usize| match link {
        Some(id) => find(blocks, id).filter(is_member).filter(|_| id.heap() == heap).map(|_| weight(id)),
        None => Some(0),
    };
    let (mut members, mut links) = (0, 0);
    for (index, heap) in blocks.heaps.iter().enumerate() {
        for root in &heap.unused {
            links += linked(root.get(), index)?;
        }
    }
    for block in blocks::all(blocks).filter(is_member) {
        let is_root = blocks.heaps[block.id.heap()].unused.iter().any(|root| root.get() == Some(block.id));
        let (child, sibling) =
            (block.descriptor.previous.get(), block.descriptor.next.get().filter(|_| !is_root));
        members += weight(block.id);
        links += linked(child, block.id.heap())? + linked(sibling, block.id.heap())?;
    }
    (members == links).then_some(())
}

fn check_queue(blocks: &Blocks) -> Option<()> {
    let (queue, length) = (&blocks.queue, count(blocks, |block| block.descriptor.queued.get()));
    let (mut last, mut next) = (None, queue.first.get());
    for _ in 0..length {
        let descriptor =
            Some(find(blocks, next?)?.descriptor).filter(|descriptor| descriptor.queued.get())?;
        (last, next) = (next, descriptor.next_queued.get());
    }
    (next.is_none() && queue.last.get() == last && queue.length.get() == length && queue.due.get() <= length)
        .then_some(())
}

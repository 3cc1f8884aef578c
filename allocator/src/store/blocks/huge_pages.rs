//! Which control blocks go on huge pages: those of a large heap whose slots the program is likely to touch.

use super::Blocks;
use super::block::Block;
use super::descriptor::State;
use crate::base::address;
use crate::base::config::HUGE_PAGES_FROM;
use crate::base::size_class::SizeClass;
use crate::os::{HUGE_PAGE_SIZE, PAGE_SIZE, settings};
use crate::store::allowance;
use crate::store::density::Density;

/// Most heaps of smaller blocks stay small, because each size class soon moves on from them.
const USUAL_BLOCK: usize = 64 << 10;

impl Blocks {
    /// For a block that a class has just taken. The first block in a huge page decides for all.
    pub(super) fn choose_page_size(&self, block: Block, class: SizeClass) {
        if block.pages() == 0 || block.touched() != [0; 4] {
            return;
        }
        let density = self.density_of(class);
        let is_dense = || match density {
            None => !self.follows_roomy_blocks(block),
            Some(density) => {
                density.judge();
                density.spend(block.range(), HUGE_PAGE_SIZE, false)
            }
        };
        if self.could_start_huge_page(block) && is_dense() {
            self.start_huge_page(block);
        } else if let Some(density) = density.filter(|density| !density.has_credit()) {
            density.set_sample(block.range(), block.size());
        }
    }

    /// Each use of a small slot touches its page. Large ones may be buffers that stay mostly untouched.
    fn density_of(&self, class: SizeClass) -> Option<&Density> {
        (class.size() > PAGE_SIZE).then(|| &self.densities[class.index()])
    }

    /// Whether over a quarter of the huge page before this block has large slots that are not known to be filled. The
    /// next is likely to get the same mixture.
    fn follows_roomy_blocks(&self, block: Block) -> bool {
        let (heap, count) = (self.heap(block.id.heap()), HUGE_PAGE_SIZE / block.size());
        let before = (block.id.index().saturating_sub(count)..block.id.index())
            .map(|index| heap.block(index).descriptor);
        let densities = before.filter(|it| it.state().in_use()).filter_map(|it| self.density_of(it.class()));
        4 * densities.filter(|density| !density.vouches_for(HUGE_PAGE_SIZE)).count() > count
    }

    fn could_start_huge_page(&self, block: Block) -> bool {
        let heap = self.heap(block.id.heap());
        // Each heap on huge pages wastes half of one. One that is new has yet to show that it will grow.
        let large = HUGE_PAGES_FROM * if block.id.index() == 0 { 8 } else { 2 };
        let is_large = match block.size() >= USUAL_BLOCK {
            true => self.usage.used.get() >= large,
            false => heap.state.in_use.get() as usize * block.size() > 4 * HUGE_PAGES_FROM,
        };
        // Control blocks cannot use a reserve, but can do with one page fault in 512.
        let is_large = is_large || (settings::has_reserve() && allowance::spare() >= 4 * HUGE_PAGE_SIZE);
        let is_clean = |index| {
            let other = heap.block(index);
            other.descriptor.state() == State::Unused && other.touched() == [0; 4]
        };
        let end = block.id.index() + HUGE_PAGE_SIZE / block.size();
        block.address.is_multiple_of(HUGE_PAGE_SIZE)
            && is_large
            && settings::huge_pages_allowed()
            && (block.id.index() + 1..end.min(heap.window.blocks())).all(is_clean)
    }

    /// The whole huge page becomes resident at once. So all of its blocks count as touched, and join the sweep queue.
    fn start_huge_page(&self, first: Block) {
        let heap = self.heap(first.id.heap());
        let base = address::heap_base(self.arena.get(), heap.index);
        let blocks = first.id.index()..first.id.index() + HUGE_PAGE_SIZE / first.size();
        if heap.map_through(blocks.end - 1, base).is_err() {
            return;
        }
        while heap.window.blocks() < blocks.end {
            let Ok(block) = heap.add_block(base) else { return };
            heap.mark_unused(block);
        }
        // SAFETY: the first block has yet to be formatted, and the others are unused.
        unsafe { heap.state.region.want_huge_pages(heap.offsets(blocks.clone())) };
        for block in blocks.map(|index| heap.block(index)) {
            self.usage.touched.add(block.touch(0..block.size()));
            self.enqueue(block);
        }
    }
}

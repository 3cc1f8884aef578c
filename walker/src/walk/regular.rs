//! The rows of the regular heap: a chain of extents, each with a tag at its first page.

use super::{PAGE, Region, Walker};
use crate::layout::is_among;

/// How often a page with no extent is looked at again before it counts as damaged.
const ATTEMPTS: usize = 8;
/// A merge leaves at most two stale tags inside the new extent, for a moment.
const TAGS_LOOKED_BACK: usize = 4;

struct Heap {
    arena: u64,
    number: u64,
    region: Region,
    /// The pages that the extents covered when the walk came to this heap.
    pages: u64,
}

#[derive(Clone, Copy)]
struct Extent {
    end: u64,
    kind: u64,
}

impl Walker<'_> {
    pub(super) fn walk_regular_heap(&mut self, number: u64, arena: u64) -> Option<()> {
        let layout = &self.layout.regular;
        let pages = self.number(arena, layout.end)?;
        let region = self.region(arena + u64::from(layout.region), number, layout.heap.into())?;
        let heap = Heap { arena, number, region, pages: pages.min(region.size / PAGE) };
        if heap.pages.div_ceil(layout.tags.length.into()) * u64::from(layout.group_size) > region.table_size {
            return None;
        }
        self.count_overhead(region.start - region.table_size..region.start);

        let address = |page: u64| region.start + page * PAGE;
        self.residency.enter(address(0)..address(heap.pages));
        let mut page = 0;
        while page < heap.pages && !self.should_stop() {
            let Some(Extent { end, kind }) = (0..ATTEMPTS).find_map(|_| self.extent_over(&heap, page)) else {
                // Unless the heap has just shrunk, this is damage.
                if page >= self.number(arena, layout.end)? {
                    break;
                }
                self.skipped += 1;
                page = self.next_tagged_page(&heap, page + 1)?;
                continue;
            };
            if !is_among(kind, layout.kinds_unmapped) {
                let is_used = is_among(kind, layout.kinds_used);
                self.write_extent(
                    heap.number,
                    layout.heap,
                    address(page)..address(end.min(heap.pages)),
                    is_used,
                );
            }
            page = end;
        }
        Some(())
    }

    /// The extent that holds `page`. It starts there, unless it has just merged with the one before.
    fn extent_over(&mut self, heap: &Heap, page: u64) -> Option<Extent> {
        let (mut first, mut tags_seen) = (page, 0);
        loop {
            let tag = self.tag(heap, first)?;
            tags_seen += usize::from(tag != 0);
            match self.extent(heap, first, tag) {
                Some(extent) if extent.end > page => return Some(extent),
                _ if tags_seen == TAGS_LOOKED_BACK => return None,
                _ => first = self.tagged_page_before(heap, first)?,
            }
        }
    }

    /// Reads many tags at once: an extent may have thousands of pages, and a read from outside is a system call.
    fn tagged_page_before(&mut self, heap: &Heap, mut end: u64) -> Option<u64> {
        let layout = &self.layout.regular;
        let stride = layout.tags.stride as usize;
        let room = self.copy.len().checked_div(stride).filter(|room| *room > 0)? as u64;
        while end > 0 && !self.should_stop() {
            let count = ((end - 1) % u64::from(layout.tags.length) + 1).min(room);
            end -= count;
            let address = self.tag_address(heap, end);
            let tags = self.copy.get_mut(..count as usize * stride)?;
            self.source.read(address, tags).then_some(())?;
            if let Some(index) = tags.chunks_exact(stride).rposition(|tag| layout.extent.of(tag) != 0) {
                return Some(end + index as u64);
            }
        }
        None
    }

    fn next_tagged_page(&mut self, heap: &Heap, mut page: u64) -> Option<u64> {
        while page < heap.pages && self.tag(heap, page)? == 0 {
            page += 1;
        }
        Some(page)
    }

    fn tag(&mut self, heap: &Heap, page: u64) -> Option<u64> {
        self.number(self.tag_address(heap, page), self.layout.regular.extent)
    }

    fn tag_address(&self, heap: &Heap, page: u64) -> u64 {
        let layout = &self.layout.regular;
        let group_pages = u64::from(layout.tags.length);
        let group = heap.region.start - (page / group_pages + 1) * u64::from(layout.group_size);
        layout.tags.at(group, page % group_pages)
    }

    /// What the tag at `page` says, if that can be true.
    fn extent(&mut self, heap: &Heap, page: u64, tag: u64) -> Option<Extent> {
        let layout = &self.layout.regular;
        let (end, kind) = (page.checked_add(tag >> layout.kind_bits)?, tag % (1 << layout.kind_bits));
        let is_known = is_among(kind, layout.kinds_used | layout.kinds_free | layout.kinds_unmapped);
        // The heap may have grown since the walk came to it.
        let mut mapped_now = || self.number(heap.arena + u64::from(layout.region), self.layout.region.size);
        (is_known && (end <= heap.pages || end <= mapped_now()? / PAGE)).then_some(Extent { end, kind })
    }
}

//! Giving back the free pages of the regular heap. It goes by the page bits alone, from the top down.

use core::ops::Range;

use super::Regular;
use super::table::{GROUP_PAGES, GROUP_WORDS, Group, Kind};
use crate::base::bits;
use crate::front::reclaim::Deadline;
use crate::os::{self, PAGE_SIZE};

impl Regular {
    fn group_count(&self) -> usize {
        self.end.get().div_ceil(GROUP_PAGES)
    }

    fn has_dirty_pages(&self) -> bool {
        self.usage.touched.get() > self.usage.used.get()
    }

    pub fn begin_pass(&self) {
        self.groups_due.set(self.group_count());
    }

    /// Gives back pages that have stayed free since the pass before. Returns whether the pass is complete.
    pub fn continue_pass(&self, deadline: Deadline) -> bool {
        while let Some(index) = self.groups_due.get().checked_sub(1).filter(|_| self.has_dirty_pages()) {
            self.groups_due.set(index);
            let purged = self.purge_group(index, true);
            let group = self.table().group(index);
            // A store would bring back a table page that was given back.
            group.recent.iter().filter(|word| word.get() != 0).for_each(|word| word.set(0));
            if purged > 0 && deadline.has_passed() {
                return false;
            }
        }
        true
    }

    /// Gives back about `wanted` bytes, and returns how many it did. First go those that were free for longest,
    /// then whole groups, which split no huge page.
    pub fn squeeze(&self, wanted: usize) -> usize {
        let mut purged = 0;
        for (spare_recent, only_whole) in [(true, false), (false, true), (false, false)] {
            for index in (0..self.group_count()).rev() {
                if purged >= wanted || !self.has_dirty_pages() {
                    return purged;
                }
                if !only_whole || self.table().group(index).dirty.iter().all(|word| word.get() == u64::MAX) {
                    purged += self.purge_group(index, spare_recent);
                }
            }
        }
        purged
    }

    /// Gives back every gap, including pages that only a huge page made resident.
    pub fn trim(&self) -> usize {
        self.extents()
            .filter(|extent| self.table().tag(extent.start).is(Kind::Gap))
            .map(|gap| self.purge(gap))
            .sum()
    }

    fn purge_group(&self, index: usize, spare_recent: bool) -> usize {
        let (group, first) = (self.table().group(index), index * GROUP_PAGES);
        let pages: [u64; GROUP_WORDS] = core::array::from_fn(|word| {
            group.dirty[word].get() & !if spare_recent { group.recent[word].get() } else { 0 }
        });
        if pages == [0; GROUP_WORDS] {
            return 0;
        }
        bits::runs(0..GROUP_PAGES, |word| pages[word])
            .map(|run| self.purge(first + run.start..first + run.end))
            .sum()
    }

    /// Purges free pages, and returns the bytes of those that were dirty.
    fn purge(&self, pages: Range<usize>) -> usize {
        // SAFETY: callers pass pages of gaps.
        if !unsafe { self.region.purge(pages.start * PAGE_SIZE..pages.end * PAGE_SIZE) } {
            return 0;
        }
        self.forget(pages)
    }

    fn forget(&self, pages: Range<usize>) -> usize {
        let mut bytes = 0;
        for (word, bits) in bits::words(pages) {
            let dirty = self.table().dirty(word);
            if dirty.get() & bits != 0 {
                bytes += (dirty.get() & bits).count_ones() as usize * PAGE_SIZE;
                dirty.update(|dirty| dirty & !bits);
            }
        }
        self.usage.touched.subtract(bytes);
        bytes
    }

    /// Unmaps purged gaps of at least `smallest` bytes: the one that ends the heap, and at most `holes` others.
    pub fn unmap_unused(&self, smallest: usize, holes: &mut usize) {
        let table = self.table();
        let is_large = |pages: &Range<usize>| !pages.is_empty() && pages.len() * PAGE_SIZE >= smallest;
        let tail = self.gap_before(self.end.get());
        let dirty_end = bits::runs(tail.clone(), |word| table.dirty(word).get()).last().map(|run| run.end);
        let clean = dirty_end.unwrap_or(tail.start)..tail.end;
        if is_large(&clean) && self.unmap(clean.clone()) {
            self.end.set(clean.start);
            self.bins.remove(table, tail.start);
            table.tag(tail.start).set(0, Kind::None);
            self.write_gap(table, tail.start..clean.start);
        }
        let extents = (*holes > 0).then(|| self.extents()).into_iter().flatten();
        for gap in extents.filter(|extent| table.tag(extent.start).is(Kind::Gap) && is_large(extent)) {
            if *holes > 0 && gap.end < self.end.get() && self.unmap(gap.clone()) {
                self.bins.remove(table, gap.start);
                self.write(table, gap, Kind::Hole);
                *holes -= 1;
            }
        }
    }

    fn unmap(&self, pages: Range<usize>) -> bool {
        // SAFETY: callers pass pages of a gap, and the walker reads nothing in this heap but its table.
        if !unsafe { self.region.unmap(pages.start * PAGE_SIZE..pages.end * PAGE_SIZE) } {
            return false;
        }
        self.forget(pages.clone());
        // The groups that lie wholly inside hold nothing that matters, and zeros serve as well.
        let table_address = |groups: usize| self.region.start.get() - groups * size_of::<Group>();
        let low = table_address(pages.end / GROUP_PAGES).next_multiple_of(PAGE_SIZE);
        let high = table_address(pages.start / GROUP_PAGES + 1) / PAGE_SIZE * PAGE_SIZE;
        if low < high {
            // SAFETY: no extent starts in those groups, and none of their pages is dirty.
            unsafe { os::purge(low..high) };
        }
        true
    }
}

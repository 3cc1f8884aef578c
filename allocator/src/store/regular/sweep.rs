//! Giving back the free pages of the regular heap. It goes by the page bits alone, from the top down.

use core::ops::Range;

use super::Regular;
use super::table::{GROUP_PAGES, GROUP_WORDS};
use crate::base::bits;
use crate::os::{Deadline, HUGE_PAGE_SIZE, PAGE_SIZE};
use crate::store::allowance::Excess;

/// How many groups one call looks at for those that are quickest to give back.
const LOOK_AHEAD: usize = 256;
/// A group of which less than this part is free waits for the timed pass. The allowance has room for all such.
const LEAST_PART: usize = 17;

impl Regular {
    pub fn group_count(&self) -> usize {
        self.end.get().div_ceil(GROUP_PAGES)
    }

    /// Those of the groups that may have dirty pages, highest first.
    fn dirty_groups_in(&self, groups: Range<usize>) -> impl Iterator<Item = usize> {
        let below = move |end: usize| bits::last_one(groups.start..end, |word| self.dirty_groups[word].get());
        core::iter::successors(below(groups.end), move |&group| below(group))
    }

    pub(super) fn last_dirty_page(&self, pages: Range<usize>) -> Option<usize> {
        self.dirty_groups_in(pages.start / GROUP_PAGES..pages.end.div_ceil(GROUP_PAGES)).find_map(|group| {
            let within = pages.start.max(group * GROUP_PAGES)..pages.end.min((group + 1) * GROUP_PAGES);
            bits::last_one(within, |word| self.table().dirty(word).get())
        })
    }

    pub fn begin_pass(&self) {
        self.usage.begin_pass();
        self.give_up_ahead();
        self.groups_due.set(self.group_count());
    }

    /// Gives back pages that have stayed free since the pass before. Returns whether the pass is complete.
    pub fn continue_pass(&self, deadline: Deadline) -> bool {
        for index in self.dirty_groups_in(0..self.groups_due.get()) {
            self.groups_due.set(index);
            let purged = self.purge_group(index, true);
            // A store would bring back a table page that was given back.
            let recent = self.table().group(index).recent.iter();
            recent.filter(|word| word.get() != 0).for_each(|word| word.set(0));
            if purged != Some(0) && deadline.has_passed() {
                return false;
            }
        }
        self.tidy_gaps(HUGE_PAGE_SIZE);
        true
    }

    /// Gives back about so many bytes, and returns how many it did. The groups with the most free pages go first: each
    /// costs the split of a huge page, unless it goes whole.
    pub fn give_back(&self, Excess { bytes: wanted, is_whole_pages_only }: Excess) -> usize {
        let groups_with = |part: usize| {
            let has_enough = move |index: &usize| {
                self.dirty_pages(index * GROUP_PAGES..(index + 1) * GROUP_PAGES) >= GROUP_PAGES / part
            };
            let most_groups = if part == LEAST_PART { usize::MAX } else { LOOK_AHEAD };
            self.dirty_groups_in(0..self.group_count()).take(most_groups).filter(has_enough)
        };
        let parts: &[usize] = if is_whole_pages_only { &[1] } else { &[1, 2, 4, 8, LEAST_PART] };
        let mut bytes = 0;
        for index in parts.iter().copied().flat_map(groups_with) {
            // If the program has locked its memory, the other groups would only be refused too.
            let Some(purged) = (bytes < wanted).then(|| self.purge_group(index, false)).flatten() else {
                break;
            };
            bytes += purged;
        }
        // That looks at every long gap, so a larger heap does it less often.
        self.tidy_gaps(2 * HUGE_PAGE_SIZE + self.region.size.get() / 64);
        bytes
    }

    /// Gives back every free page, and returns the bytes.
    pub fn trim(&self) -> usize {
        self.give_up_ahead();
        let groups = self.dirty_groups_in(0..self.group_count());
        let bytes = groups.filter_map(|index| self.purge_group(index, false)).sum();
        self.tidy_gaps(HUGE_PAGE_SIZE);
        bytes
    }

    /// Returns the bytes given back, or `None` if the kernel refused some.
    fn purge_group(&self, index: usize, spare_recent: bool) -> Option<usize> {
        let (group, first) = (self.table().group(index), index * GROUP_PAGES);
        let pages: [u64; GROUP_WORDS] = core::array::from_fn(|word| {
            group.dirty[word].get() & !if spare_recent { group.recent[word].get() } else { 0 }
        });
        let mut bytes = Some(0);
        for run in bits::runs(0..GROUP_PAGES, |word| pages[word]) {
            bytes =
                self.purge(first + run.start..first + run.end).zip(bytes).map(|(more, bytes)| bytes + more);
        }
        if group.dirty.iter().all(|word| word.get() == 0) {
            self.dirty_groups[index / 64].update(|groups| groups & !(1 << (index % 64)));
        }
        bytes
    }

    /// Purges a run of dirty pages.
    fn purge(&self, pages: Range<usize>) -> Option<usize> {
        let offsets = pages.start * PAGE_SIZE..pages.end * PAGE_SIZE;
        self.region.forbid_huge_pages(offsets.clone());
        // SAFETY: only pages of gaps are dirty.
        unsafe { self.region.purge(offsets.clone()) }.then_some(())?;
        [&self.density, &self.table_density]
            .iter()
            .for_each(|it| it.forget_sample_in(self.addresses(pages.clone())));
        bits::words(pages).for_each(|(word, bits)| self.table().dirty(word).update(|dirty| dirty & !bits));
        self.usage.touched.subtract(offsets.len());
        self.purged_lately.add(offsets.len());
        Some(offsets.len())
    }
}

//! Freed huge mappings. They are kept within the allowance, because page faults are dear, and unmapped from their ends.

use core::ops::Range;

use super::HUGE;
use super::table::{DUE, Mapping, Table};
use crate::os::guarded::Patience;
use crate::os::{Deadline, HUGE_PAGE_SIZE};

/// Each allocation looks at all of them.
const MAX_KEPT: usize = 16;
/// The most that a timed pass unmaps between looks at the clock.
const UNMAP_STEP: usize = 4 << 20;

impl Table {
    /// Takes the kept mapping that is nearest in size off its list, and leaves there what it has far too much.
    pub(super) fn take_kept(&self, size: usize) -> Option<&'static Mapping> {
        let distance = |mapping: &&Mapping| (mapping.size.get() < size, mapping.size.get().abs_diff(size));
        let mapping = self.kept.iter().min_by_key(distance)?;
        let whole = mapping.range();
        if whole.len() > size + size / 8 {
            let rest = self.take_vacant()?;
            mapping.size.set(size);
            rest.place(whole.start + size..whole.end);
            rest.arena.set(mapping.arena.get());
            rest.on_huge_pages.set(mapping.on_huge_pages.get());
            rest.state.set(mapping.state.get());
            self.kept.push(rest);
        }
        self.kept.remove(mapping);
        Some(mapping)
    }

    /// Makes the table forget at least `bytes` from the end of a kept mapping, in whole huge pages, or all of it.
    /// The caller unmaps what this returns.
    fn cut(&self, mapping: &'static Mapping, bytes: usize) -> Range<usize> {
        let whole = mapping.range();
        let cut =
            (whole.end.saturating_sub(bytes) / HUGE_PAGE_SIZE * HUGE_PAGE_SIZE).max(whole.start)..whole.end;
        mapping.size.set(cut.start - whole.start);
        if cut == whole {
            self.kept.remove(mapping);
            self.vacate(mapping);
        }
        self.usage.touched.subtract(cut.len());
        self.density.forget_sample_in(cut.clone());
        self.report();
        cut
    }
}

/// Unmaps about `bytes` of the kept mapping that `choose` picks. Returns how many, or `None` if the lock was busy.
fn unmap_part(
    bytes: usize,
    patience: Patience,
    choose: impl FnOnce(&Table) -> Option<&'static Mapping>,
) -> Option<usize> {
    let table = HUGE.lock_with(patience)?;
    let cut = choose(&table).map_or(0..0, |mapping| table.cut(mapping, bytes));
    drop(table);
    // SAFETY: the program has freed this range, and no entry covers it any more.
    unsafe { super::discard(cut.clone()) };
    Some(cut.len())
}

fn smallest(table: &Table) -> Option<&'static Mapping> {
    table.kept.iter().min_by_key(|mapping| mapping.size.get())
}

pub(super) fn keep_few() {
    unmap_part(usize::MAX, Patience::Wait, |table| {
        smallest(table).filter(|_| table.kept.iter().count() > MAX_KEPT)
    });
}

/// Gives back about `wanted` bytes. Returns how many, or `None` if the lock was busy at the start.
pub fn give_back(wanted: usize, patience: Patience) -> Option<usize> {
    let mut bytes = unmap_part(wanted, patience, smallest)?;
    while (1..wanted).contains(&bytes)
        && let Some(more @ 1..) = unmap_part(wanted - bytes, patience, smallest)
    {
        bytes += more;
    }
    Some(bytes)
}

/// The same, because the process is over its allowance.
pub fn give_back_early(wanted: usize) -> usize {
    // SAFETY: the figure is one word, and only a hint here.
    if unsafe { HUGE.peek() }.usage.reported_spare() == 0 {
        return 0;
    }
    let bytes = give_back(wanted, Patience::Skip).unwrap_or(0);
    HUGE.lock_with(Patience::Skip).inspect(|table| table.usage.note_taken_early(bytes));
    bytes
}

pub fn begin_pass() {
    let table = HUGE.lock();
    table.usage.begin_pass();
    table.kept.iter().for_each(|kept| kept.state.update(|age| DUE.min(age + 1)));
}

/// Gives back mappings that have stayed free since the pass before. Returns whether the pass is complete.
pub fn continue_pass(deadline: Deadline) -> bool {
    let due = |table: &Table| table.kept.iter().find(|mapping| mapping.state.get() == DUE);
    while unmap_part(UNMAP_STEP, Patience::Wait, due) != Some(0) {
        if deadline.has_passed() {
            return false;
        }
    }
    true
}

/// Bytes of address space in huge mappings, used or kept, at about this moment.
pub fn mapped_bytes() -> usize {
    // SAFETY: the figure is one word.
    unsafe { HUGE.peek() }.usage.touched.get()
}

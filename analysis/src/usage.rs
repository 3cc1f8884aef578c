//! Sorts the bytes of a row, or of any part of it, by what they hold and whether their page is pinned.

use std::iter::Sum;
use std::ops::{AddAssign, Range};

use dfwmalloc_protocol::dump::{Dump, Packing, Row};
use serde::Serialize;

use crate::Class;

/// What some bytes of the heap hold. All but `size` and `live` count resident bytes only.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
pub struct Usage {
    /// All bytes, resident or not.
    pub size: u64,
    /// Bytes in used slots, resident or not.
    pub live: u64,
    /// In used slots.
    pub used: u64,
    /// Free, on pinned pages.
    pub free_pinned: u64,
    /// On pages that are not pinned.
    pub free_releasable: u64,
    /// Header and padding of blocks in use, on pinned pages.
    pub management: u64,
}

impl Usage {
    /// The fields by their names in the report.
    pub fn figures(&self) -> [(&'static str, u64); 6] {
        [
            ("size", self.size),
            ("live", self.live),
            ("used", self.used),
            ("free_pinned", self.free_pinned),
            ("free_releasable", self.free_releasable),
            ("management", self.management),
        ]
    }

    /// Resident bytes.
    pub fn resident(&self) -> u64 {
        self.used + self.waste() + self.management
    }

    /// Resident bytes that are free.
    pub fn waste(&self) -> u64 {
        self.free_pinned + self.free_releasable
    }

    /// Bytes that are not resident: never touched, returned to the kernel or in swap.
    pub fn absent(&self) -> u64 {
        self.size - self.resident()
    }
}

impl AddAssign for Usage {
    fn add_assign(&mut self, other: Self) {
        self.size += other.size;
        self.live += other.live;
        self.used += other.used;
        self.free_pinned += other.free_pinned;
        self.free_releasable += other.free_releasable;
        self.management += other.management;
    }
}

impl Sum for Usage {
    fn sum<I: Iterator<Item = Self>>(parts: I) -> Self {
        let mut sum = Self::default();
        parts.for_each(|part| sum += part);
        sum
    }
}

/// A row, with what its neighbours do to the pages that it shares with them.
#[derive(Clone, Copy, Debug)]
pub struct RowView<'a> {
    /// The row.
    pub row: &'a Row,
    /// The usage of the whole row.
    pub usage: Usage,
    /// Its class.
    pub class: Class,
    /// Free pages that `malloc_trim` would leave, and that therefore count as pinned.
    kept: &'a [Range<u64>],
    page_shift: u32,
    first_page_pinned: bool,
    last_page_pinned: bool,
}

/// A view of each row. Only a row's first and last pages can be shared, so one sweep each way settles them.
pub(crate) fn views<'a>(dump: &'a Dump) -> Vec<RowView<'a>> {
    let page_shift = dump.metadata().page_size.trailing_zeros();
    let glibc = dump.metadata().glibc.as_ref();
    let kept = glibc.map_or(&[][..], |glibc| &glibc.kept);
    let alone = |row: &'a Row| RowView {
        row,
        class: match Class::of(row) {
            Class::Regular if glibc.is_some() => Class::Mapped,
            class => class,
        },
        kept: if row.packing == Packing::Glibc { kept } else { &[] },
        usage: Usage::default(),
        page_shift,
        first_page_pinned: false,
        last_page_pinned: false,
    };
    let mut views: Vec<_> = dump.rows().iter().map(alone).collect();
    let mut pinned_page = None;
    for view in &mut views {
        let (first, last) = view.edge_pages();
        view.first_page_pinned = pinned_page == Some(first) || view.pins(first);
        if view.pins(last) {
            pinned_page = Some(last);
        }
    }
    pinned_page = None;
    for view in views.iter_mut().rev() {
        let (first, last) = view.edge_pages();
        view.last_page_pinned = pinned_page == Some(last) || view.pins(last);
        if view.pins(first) {
            pinned_page = Some(first);
        }
        view.usage = view.usage_in(view.row.address..view.row.end());
    }
    views
}

impl RowView<'_> {
    /// Whether the page that holds an address of this row is pinned, by this row or by a neighbour.
    pub fn is_pinned(&self, address: u64) -> bool {
        let (page, (first, last)) = (address >> self.page_shift, self.edge_pages());
        (page == first && self.first_page_pinned)
            || (page == last && self.last_page_pinned)
            || self.pins(page)
    }

    /// The usage of the row's bytes within a range of addresses. The time depends on the mask bits in the
    /// range, not on its length.
    pub fn usage_in(&self, addresses: Range<u64>) -> Usage {
        let (mut start, end) = (addresses.start.max(self.row.address), addresses.end.min(self.row.end()));
        let mut usage = Usage::default();
        while start < end {
            let stop = self.stretch_end(start, end);
            usage += self.usage_of_stretch(start..stop);
            start = stop;
        }
        usage
    }

    /// The end of the stretch from `start`: the rest of its page, or more if whole pages are all alike.
    fn stretch_end(&self, start: u64, end: u64) -> u64 {
        let (row, page_mask) = (self.row, (1 << self.page_shift) - 1);
        let page_end = end.min((start | page_mask) + 1);
        if start & page_mask != 0 || page_end == end {
            return page_end;
        }
        let alike_until = match row.slot_at(start) {
            None if start < row.slot_address(0) => row.slot_address(0),
            None => end,
            Some(slot) => {
                let slots = slot..self.slots_in(&(start..end)).end;
                let change = match row.used_mask.get(slot) {
                    true => row.used_mask.first_clear(slots),
                    false => row.used_mask.first_set(slots),
                };
                row.slot_address(change.unwrap_or(row.total))
            }
        };
        let kept_changes =
            self.kept_from(start).map_or(end, |it| if it.start > start { it.start } else { it.end });
        page_end.max(alike_until.min(kept_changes).min(end) & !page_mask)
    }

    /// The first kept range that ends above an address.
    fn kept_from(&self, address: u64) -> Option<&Range<u64>> {
        self.kept.get(self.kept.partition_point(|range| range.end <= address))
    }

    /// The usage of a range that lies in one page, or is whole pages of one kind of byte.
    fn usage_of_stretch(&self, stretch: Range<u64>) -> Usage {
        let row = self.row;
        let (size, resident, live) =
            (stretch.end - stretch.start, self.resident_in(&stretch), self.live_in(&stretch));
        let mut usage = Usage { size, live, ..Usage::default() };
        if live == 0 && !self.is_pinned(stretch.start) {
            usage.free_releasable = resident;
            return usage;
        }
        let in_slots = overlap(&stretch, &(row.slot_address(0)..row.slot_address(row.total)));
        // `resident` is all or nothing within a page, and over several pages one kind has every byte.
        usage.used = live.min(resident);
        usage.management = if row.used > 0 { (size - in_slots).min(resident) } else { 0 };
        usage.free_pinned = resident - usage.used - usage.management;
        usage
    }

    fn edge_pages(&self) -> (u64, u64) {
        (self.row.address >> self.page_shift, (self.row.end() - 1) >> self.page_shift)
    }

    fn part_of(&self, page: u64) -> Range<u64> {
        self.row.address.max(page << self.page_shift)..self.row.end().min((page + 1) << self.page_shift)
    }

    /// Whether this row itself pins a page that it touches.
    fn pins(&self, page: u64) -> bool {
        let (row, part) = (self.row, self.part_of(page));
        // Python returns only whole arenas, and at once, so each page that it still has is kept by some object.
        row.is_python()
            || self.kept_from(part.start).is_some_and(|range| range.start <= part.start)
            || row.used > 0
                && (part.start < row.slot_address(0)
                    || row.used_mask.first_set(self.slots_in(&part)).is_some())
    }

    /// The slots that have a byte in a range.
    fn slots_in(&self, addresses: &Range<u64>) -> Range<u64> {
        let (row, base) = (self.row, self.row.slot_address(0));
        if row.total == 0 {
            return 0..0;
        }
        let first = addresses.start.saturating_sub(base) / row.slot_size;
        let end = addresses.end.saturating_sub(base).div_ceil(row.slot_size);
        first.min(row.total)..end.min(row.total)
    }

    fn live_in(&self, addresses: &Range<u64>) -> u64 {
        let (row, slots) = (self.row, self.slots_in(addresses));
        if slots.is_empty() {
            return 0;
        }
        let mut live = row.used_mask.count_in(slots.clone()) * row.slot_size;
        if row.used_mask.get(slots.start) {
            live -= addresses.start.saturating_sub(row.slot_address(slots.start));
        }
        if row.used_mask.get(slots.end - 1) {
            live -= row.slot_address(slots.end).saturating_sub(addresses.end);
        }
        live
    }

    /// Resident bytes in a range that lies in one page, or is whole pages.
    fn resident_in(&self, stretch: &Range<u64>) -> u64 {
        let size = stretch.end - stretch.start;
        let Some(mask) = &self.row.resident_mask else { return size };
        let page = |address: u64| (address >> self.page_shift) - (self.row.address >> self.page_shift);
        size.min(mask.count_in(page(stretch.start)..page(stretch.end - 1) + 1) << self.page_shift)
    }
}

/// The number of addresses that lie in both ranges.
pub(crate) fn overlap(a: &Range<u64>, b: &Range<u64>) -> u64 {
    a.end.min(b.end).saturating_sub(a.start.max(b.start))
}

//! The rows of huge allocations, each a mapping of its own.

use super::{ADDRESS_LIMIT, PAGE, Walker};
use crate::layout::{MAX_ARENAS, MAX_RECORD_SIZE, is_among};

/// Readers take no larger row.
const SIZE_LIMIT: u64 = 1 << 44;

/// A mapping in two words, which sort by address. Both figures are whole pages, so the low bits are spare.
#[derive(Clone, Copy)]
struct Packed([u64; 2]);

impl Walker<'_> {
    pub(super) fn walk_huge_allocations(&mut self) {
        let Some(count) = self.gather_mappings() else {
            self.skipped += 1;
            return;
        };
        self.batch.words.as_chunks_mut::<2>().0[..count].sort_unstable_by_key(|[first, _]| *first);
        let mut end_of_last = 0;
        for index in 0..count {
            let [first, second] = self.batch.words.as_chunks::<2>().0[index];
            let (address, size) = (first / PAGE * PAGE, second / PAGE * PAGE);
            // Two entries overlap only if both have changed while the table was read.
            if address >= end_of_last && !self.should_stop() {
                end_of_last = address + size;
                self.residency.enter(address..end_of_last);
                self.write_extent(
                    first % PAGE,
                    self.layout.huge.heap,
                    address..end_of_last,
                    second % PAGE != 0,
                );
            }
        }
    }

    /// Copies the table's mappings into the batch's words, and returns their number.
    fn gather_mappings(&mut self) -> Option<usize> {
        let layout = &self.layout.huge;
        let length = self
            .number(self.roots.huge, layout.count)
            .filter(|count| *count <= layout.entries.length.into())?;
        let table = self.number(self.roots.huge, layout.table).filter(|table| *table < ADDRESS_LIMIT)?;
        self.count_overhead(table..table + length * u64::from(layout.entries.stride));
        let mut count = 0;
        for index in 0..length {
            if let Some(Packed(words)) = self.mapping(layout.entries.at(table, index))? {
                *self.batch.words.as_chunks_mut().0.get_mut(count)? = words;
                count += 1;
            }
        }
        Some(count)
    }

    /// `None` if the table cannot be read, and `Some(None)` if the entry gives no row.
    fn mapping(&mut self, entry: u64) -> Option<Option<Packed>> {
        const _: () = assert!(MAX_ARENAS <= PAGE);
        let layout = &self.layout.huge;
        let mut fields = || {
            let mut record = [0; MAX_RECORD_SIZE];
            self.source.read(entry, record.get_mut(..layout.entries.stride as usize)?).then_some(())?;
            Some([layout.address, layout.size, layout.arena, layout.state].map(|place| place.of(&record)))
        };
        // An entry that is changing could pair one mapping's address with another's size.
        let (first, second) = (fields()?, fields()?);
        let [address, size, arena, state] = second;
        if first[..2] != second[..2]
            || size == 0
            || is_among(state, layout.states_vacant)
            || !self.source.shows_arena(arena)
        {
            return Some(None);
        }
        let is_sound = (address | size).is_multiple_of(PAGE)
            && size <= SIZE_LIMIT
            && address <= ADDRESS_LIMIT - size
            && arena < self.layout.arena_count.into()
            && is_among(state, layout.states_used | layout.states_free);
        self.skipped += u64::from(!is_sound);
        Some(
            is_sound
                .then(|| Packed([address | arena, size | u64::from(is_among(state, layout.states_used))])),
        )
    }
}

//! From a heap to the lines of its dump.

use std::ops::Range;

use dfwmalloc_protocol::dump::Unread;
use dfwmalloc_protocol::writer::{Block, Writer};
use dfwmalloc_walker::{PAGE, Source};

use crate::bits::Bits;
use crate::memory::{Memory, Pages};
use crate::stretch::{SLOT, Stretch};
use crate::{Heap, sizes};

/// A stretch is cut into rows at multiples of this, so that a row keeps its address while the heap grows.
const ROW_SIZE: u64 = 1 << 20;
/// The `heap` column of chunks in arenas, and of mapped ones. The second is that of DFWMalloc's own mappings.
const ARENA_HEAP: u64 = 0;
const MAPPED_HEAP: u64 = 7;
/// The largest number that a `#` line may have.
const LARGEST_NUMBER: u64 = 1 << 56;

impl Heap {
    /// Writes the `#` lines on the heap, which go before the names of the columns.
    pub fn write_notes(&self, writer: &mut Writer) {
        let mut note = |key: &str, numbers: &[u64]| {
            let mut note = writer.note(key);
            numbers.iter().for_each(|number| _ = note.number(LARGEST_NUMBER.min(*number)));
        };
        let it = &self.roots.settings;
        note(
            "malloc_settings",
            &[
                it.mmap_threshold,
                it.trim_threshold,
                it.is_dynamic.into(),
                it.arena_max,
                self.roots.is_shared.into(),
            ],
        );
        let mut sums = vec![[0; 4]; self.arenas.len()];
        for stretch in &self.stretches {
            let cached = stretch.cached.iter().map(|chunk| chunk.end - chunk.start).sum();
            let parts = [stretch.trim.top, stretch.fast_bytes, cached, stretch.trim.due_to_thresholds];
            sums[stretch.arena as usize].iter_mut().zip(parts).for_each(|(sum, part)| *sum += part);
        }
        for (arena, [top, fast, cached, due]) in self.arenas.iter().zip(sums) {
            note("malloc_arena", &[arena.number.into(), arena.threads, top, fast, cached, due]);
        }
        let groups = sizes::groups(&self.stretches);
        for it in groups.iter().filter(|it| it.used_chunks > 0) {
            let pages = it.by_fullness.iter().flat_map(|&(used, pinned)| [used, pinned.round() as u64]);
            note(
                "chunks",
                &Vec::from_iter([it.from, it.used_chunks, it.used_bytes].into_iter().chain(pages)),
            );
        }
        for it in groups.iter().filter(|it| it.free_chunks > 0) {
            note("free_chunks", &[it.from, it.free_chunks, it.free_bytes]);
        }
        let Unread { unknown, in_swap, missing, broken_lists, swapped_in } = self.unread;
        if self.unread != Unread::default() {
            note("unread", &[unknown, in_swap, missing, broken_lists, swapped_in]);
        }
    }

    /// Writes the rows. Their residency is that of now, to agree best with the process's totals.
    pub fn write_rows(&self, source: &mut dyn Source, writer: &mut Writer) {
        let mut memory = Memory::new(source);
        for stretch in &self.stretches {
            write_stretch(writer, stretch, &memory.resident(stretch.start..stretch.end));
        }
        for chunk in &self.mapped {
            let Range { start, end } = chunk.mapping;
            let row = Block {
                arena: 0,
                heap: MAPPED_HEAP,
                address: start,
                size: end - start,
                slot_size: end - chunk.block,
                total: 1,
                high_water: 1,
                packing: b'R',
            };
            writer.row(&row, &[1], resident_mask(&memory.resident(start..end), start..end));
        }
    }
}

fn write_stretch(writer: &mut Writer, stretch: &Stretch, resident: &Pages) {
    let mut start = stretch.start;
    while start < stretch.end {
        let end = stretch.end.min((start / ROW_SIZE + 1) * ROW_SIZE);
        let slots = stretch.first_chunk.clamp(start, end)..end;
        let total = (slots.end - slots.start) / SLOT;
        let row = Block {
            arena: stretch.arena.into(),
            heap: ARENA_HEAP,
            address: start,
            size: end - start,
            slot_size: SLOT,
            total,
            high_water: total,
            packing: b'G',
        };
        writer.row(&row, &stretch.used_mask(slots), resident_mask(resident, start..end));
        start = end;
    }
    for pages in stretch.trim.kept.iter().filter(|pages| resident.bytes_in(pages) > 0) {
        writer.note("kept").address(pages.start).address(pages.end);
    }
}

/// The words of a row's mask, highest first.
fn resident_mask(resident: &Pages, row: Range<u64>) -> impl Iterator<Item = u64> + use<> {
    let first = row.start / PAGE;
    let count = resident.within(&row).last().map_or(0, |run| run.end.div_ceil(PAGE) - first);
    let mut bits = Bits::new(count);
    for run in resident.within(&row) {
        bits.fill(run.start / PAGE - first..run.end.div_ceil(PAGE) - first, true);
    }
    (0..count.div_ceil(64)).rev().map(move |index| bits.word(index))
}

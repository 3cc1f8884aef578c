//! From a pool to a row. Its header counts the used slots and its free list names the others, so each checks the
//! other.

use std::ops::Range;

use dfwmalloc_program::{Program, Snapshot, word_at};
use dfwmalloc_protocol::dump::{Mask, PYTHON_ARENA, PYTHON_HEAP, Packing, Row};
use dfwmalloc_walker::PAGE;

use crate::Progress;
use crate::arenas::Arena;

/// Bytes in a `struct pool_header`.
pub const HEADER_SIZE: u64 = 48;
/// Slot sizes are multiples of this.
const ALIGNMENT: u64 = 16;
const LARGEST_SLOT: u64 = 512;
/// Words in the mask of the largest pool of the smallest slots.
const MASK_WORDS: usize = 16;
/// How often a pool is read that changes under the reader.
const ATTEMPTS: usize = 8;

/// A pool's header that agrees with itself.
pub struct Header {
    pub arena_index: u64,
    used: u64,
    first_free: u64,
    slot_size: u64,
    /// Slots from this one on have never been on the free list.
    touched: u64,
}

impl Header {
    pub fn parse([used, first_free, _, _, indices, offsets]: [u64; 6], pool_size: u64) -> Option<Self> {
        let (used, arena_index) = (used & 0xffff_ffff, indices & 0xffff_ffff);
        let slot_size = ((indices >> 32) + 1) * ALIGNMENT;
        let (next_offset, last_offset) = (offsets & 0xffff_ffff, offsets >> 32);
        let touched_bytes = next_offset.checked_sub(HEADER_SIZE)?;
        let touched = touched_bytes / slot_size;
        let is_sound = slot_size <= LARGEST_SLOT
            && last_offset == pool_size - slot_size
            && next_offset <= pool_size
            && touched * slot_size == touched_bytes
            && used <= touched;
        is_sound.then_some(Self { arena_index, used, first_free, slot_size, touched })
    }

    /// `None` unless the free list has exactly the touched slots that the count leaves.
    fn used_mask(&self, address: u64, pool: &[u8]) -> Option<Mask> {
        let mut words = [0; MASK_WORDS];
        for (first, word) in (0..self.touched).step_by(64).zip(&mut words) {
            *word = !0 >> (first + 64).saturating_sub(self.touched);
        }
        // Exact for every offset in a pool, and several times as fast as dividing.
        let reciprocal = (1 << 32) / self.slot_size + 1;
        let mut next = self.first_free;
        for _ in self.used..self.touched {
            let offset = next.checked_sub(address + HEADER_SIZE).filter(|&it| it < pool.len() as u64)?;
            let slot = (offset * reciprocal) >> 32;
            let (word, bit) = (words.get_mut(slot as usize / 64)?, 1 << (slot % 64));
            if slot * self.slot_size != offset || *word & bit == 0 {
                return None;
            }
            *word &= !bit;
            next = word_at(pool, (HEADER_SIZE + offset) as usize)?;
        }
        (next == 0).then(|| Mask::from_words(&words))
    }
}

/// The rows of the arenas, and the bytes of the pools that are in swap, damaged, or never at rest. An arena that Python
/// has returned meanwhile is taken out.
pub fn read(program: &mut Program<'_>, arenas: &mut Vec<Arena>, progress: Progress<'_>) -> (Vec<Row>, u64) {
    let (mut rows, mut skipped, mut copy) = (Vec::new(), 0, Snapshot::default());
    let (mut done, all) = (0, arenas.iter().map(Arena::size).sum());
    arenas.retain(|arena| {
        progress(done, all);
        done += arena.size();
        if program.source().has_given_up() {
            return false;
        }
        let before = rows.len();
        if read_arena(program, arena, &mut copy, &mut rows) == 0 {
            return true;
        }
        rows.truncate(before);
        let Some(arena) = arena.read_again(program) else { return false };
        skipped += read_arena(program, &arena, &mut copy, &mut rows);
        true
    });
    (rows, skipped)
}

/// Adds the arena's rows, and returns the bytes of the pools that got none.
fn read_arena(program: &mut Program<'_>, arena: &Arena, whole: &mut Snapshot, rows: &mut Vec<Row>) -> u64 {
    let (mut skipped, mut again) = (0, Snapshot::default());
    program.copy(arena.addresses.clone(), whole);
    // What alignment leaves at the ends is resident only as part of a huge page.
    let end = |addresses: Range<u64>| {
        let row = (!addresses.is_empty()).then(|| unused(arena, addresses, whole));
        row.filter(|row| row.resident_mask != Some(Mask::default()))
    };
    rows.extend(end(arena.addresses.start..arena.pools().start));
    for address in arena.pools().step_by(arena.pool_size as usize) {
        let is_there = whole.resident[((address - whole.start) / PAGE) as usize];
        let row = pool(arena, address, whole).or_else(|| {
            (1..ATTEMPTS).take_while(|_| is_there).find_map(|_| {
                program.copy(address..address + arena.pool_size, &mut again);
                pool(arena, address, &again)
            })
        });
        skipped += if row.is_none() { arena.pool_size } else { 0 };
        rows.extend(row);
    }
    rows.extend(end(arena.pools().end..arena.addresses.end));
    skipped
}

fn pool(arena: &Arena, address: u64, copy: &Snapshot) -> Option<Row> {
    let size = arena.pool_size;
    let bytes = &copy.bytes[(address - copy.start) as usize..][..size as usize];
    let words = bytes.as_chunks().0.first_chunk::<6>()?.map(u64::from_le_bytes);
    let header = Header::parse(words, size).filter(|header| header.arena_index == arena.index);
    let free = unused(arena, address..address + size, copy);
    // A pool may have come into use since the table was read.
    let Some(header) = header else { return (address >= arena.untouched).then_some(free) };
    if header.used == 0 {
        return Some(free);
    }
    Some(Row {
        slot_size: header.slot_size,
        used: header.used,
        freed: header.touched - header.used,
        total: (size - HEADER_SIZE) / header.slot_size,
        management: HEADER_SIZE,
        packing: Packing::List,
        used_mask: header.used_mask(address, bytes)?,
        ..free
    })
}

fn unused(arena: &Arena, addresses: Range<u64>, copy: &Snapshot) -> Row {
    let page = |address: u64| ((address - copy.start) / PAGE) as usize;
    let resident = copy.resident[page(addresses.start)..page(addresses.end)].iter();
    let size = addresses.end - addresses.start;
    Row {
        arena: PYTHON_ARENA + arena.interpreter,
        heap: PYTHON_HEAP,
        address: addresses.start,
        size,
        slot_size: 0,
        used: 0,
        freed: 0,
        total: 0,
        management: size,
        packing: Packing::Unused,
        used_mask: Mask::default(),
        resident_mask: Some(resident.rfold(0, |mask, &is| mask << 1 | u64::from(is)).into()),
    }
}

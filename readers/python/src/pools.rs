//! From a pool to a row. Its header counts the used slots and its free list names the others, so each checks the
//! other.

use std::ops::Range;
use std::sync::Mutex;

use dfwmalloc_program::{Program, Snapshot, word_at};
use dfwmalloc_protocol::dump::{Mask, PYTHON_ARENA, PYTHON_HEAP, Packing, Row};
use dfwmalloc_walker::PAGE;
use foldhash::HashMap;

use crate::Progress;
use crate::arenas::Arena;

/// Bytes in a `struct pool_header`.
const HEADER_SIZE: u64 = 48;
/// Slot sizes are multiples of this.
const ALIGNMENT: u64 = 16;
const LARGEST_SLOT: u64 = 512;
/// Words in the mask of the largest pool of the smallest slots.
const MASK_WORDS: usize = 16;
/// How often a pool is read that changes under the reader.
const ATTEMPTS: usize = 8;
/// A pool takes about this many times as long to copy by itself as with the rest of its arena.
const COST_OF_LONE_READ: u64 = 3;

type HeaderWords = [u64; 6];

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
    pub fn parse([used, first_free, _, _, indices, offsets]: HeaderWords, pool_size: u64) -> Option<Self> {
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

/// The masks of pools that several processes of a tree have had in common since a `fork`, so that one reading serves
/// them all. A pool is taken for the same if it is shared in both and has the same address and header. Each process's
/// count of used slots is therefore its own.
#[derive(Default)]
pub struct SharedPools(Mutex<HashMap<(u64, HeaderWords), Mask>>);

/// What lets a reader skip the pools that another process has too.
pub struct Sharing<'a> {
    /// Those that have been read.
    pub pools: &'a SharedPools,
    /// Whether another process maps the page with this number too.
    pub is_shared: &'a mut dyn FnMut(u64) -> bool,
}

struct Reader<'a> {
    sharing: Option<Sharing<'a>>,
    /// The pools of the latest arena whose free lists had to be followed.
    walked: u64,
    whole: Snapshot,
    single: Snapshot,
}

/// What has been read of one pool.
struct Pool<'a> {
    address: u64,
    words: HeaderWords,
    /// For each of its pages.
    resident: &'a [bool],
    /// All of it, if more than the header was read.
    bytes: Option<&'a [u8]>,
}

impl<'a> Pool<'a> {
    fn within(copy: &'a Snapshot, address: u64, size: u64) -> Self {
        let bytes = &copy.bytes[(address - copy.start) as usize..][..size as usize];
        let words = std::array::from_fn(|index| word_at(bytes, index * 8).unwrap_or(0));
        let resident = pages_in(&copy.resident, copy.start, &(address..address + size));
        Self { address, words, resident, bytes: Some(bytes) }
    }
}

/// The rows of the arenas, and the bytes of the pools that are in swap, damaged, or never at rest. An arena that Python
/// has returned meanwhile is taken out.
pub fn read(
    program: &mut Program<'_>,
    arenas: &mut Vec<Arena>,
    sharing: Option<Sharing<'_>>,
    progress: Progress<'_>,
) -> (Vec<Row>, u64) {
    let mut reader = Reader { sharing, walked: 0, whole: Snapshot::default(), single: Snapshot::default() };
    let (mut rows, mut skipped) = (Vec::new(), 0);
    let (mut done, all) = (0, arenas.iter().map(Arena::size).sum());
    arenas.retain(|arena| {
        progress(done, all);
        done += arena.size();
        if program.source().has_given_up() {
            return false;
        }
        let before = rows.len();
        if reader.arena(program, arena, &mut rows) == 0 {
            return true;
        }
        rows.truncate(before);
        let Some(arena) = arena.read_again(program) else { return false };
        skipped += reader.arena(program, &arena, &mut rows);
        true
    });
    (rows, skipped)
}

impl Reader<'_> {
    /// Adds the arena's rows, and returns the bytes of the pools that got none.
    ///
    /// The header tells all of a pool that is full, empty or already known. So headers are read first, unless the
    /// arena before this one shows that it is quicker to copy everything at once.
    fn arena(&mut self, program: &mut Program<'_>, arena: &Arena, rows: &mut Vec<Row>) -> u64 {
        let (size, start) = (arena.pool_size, arena.addresses.start);
        let resident = program.residency(arena.addresses.clone());
        let pages = |addresses: &Range<u64>| pages_in(&resident, start, addresses);
        let mut pools = Vec::from_iter(arena.pools().step_by(size as usize).map(|address| (address, None)));
        let is_many = |count: u64| size == PAGE || count * size * COST_OF_LONE_READ > arena.size();

        if !is_many(std::mem::take(&mut self.walked)) {
            for (address, row) in &mut pools {
                let (resident, mut words) = (pages(&(*address..*address + size)), [[0; 8]; 6]);
                if !resident[0] || program.source().read(*address, words.as_flattened_mut()) {
                    let words = words.map(u64::from_le_bytes);
                    let pool = Pool { address: *address, words, resident, bytes: None };
                    *row = pool.row(arena, &mut self.sharing, &mut self.walked);
                }
            }
        }
        if is_many(pools.iter().filter(|(_, row)| row.is_none()).count() as u64) {
            program.copy(arena.addresses.clone(), &mut self.whole);
            for (address, row) in pools.iter_mut().filter(|(_, row)| row.is_none()) {
                *row =
                    Pool::within(&self.whole, *address, size).row(arena, &mut self.sharing, &mut self.walked);
            }
        }

        // What alignment leaves at the ends is resident only as part of a huge page.
        let end = |addresses: Range<u64>| {
            let resident = pages(&addresses);
            resident.contains(&true).then(|| unused(arena, addresses.start, resident))
        };
        rows.extend(end(start..arena.pools().start));
        let mut skipped = 0;
        for (address, row) in pools {
            let is_there = pages(&(address..address + size))[0];
            let row = row.or_else(|| {
                (0..ATTEMPTS).take_while(|_| is_there).find_map(|_| {
                    program.copy(address..address + size, &mut self.single);
                    Pool::within(&self.single, address, size).row(arena, &mut self.sharing, &mut self.walked)
                })
            });
            skipped += if row.is_none() { size } else { 0 };
            rows.extend(row);
        }
        rows.extend(end(arena.pools().end..arena.addresses.end));
        skipped
    }
}

impl Pool<'_> {
    /// `None` if it contradicts itself, or too little of it was read. `walked` counts the free lists followed.
    fn row(&self, arena: &Arena, sharing: &mut Option<Sharing<'_>>, walked: &mut u64) -> Option<Row> {
        let header = Header::parse(self.words, arena.pool_size).filter(|it| it.arena_index == arena.index);
        let free = unused(arena, self.address, self.resident);
        // A pool may have come into use since the table was read.
        let Some(header) = header else { return (self.address >= arena.untouched).then_some(free) };
        if header.used == 0 {
            return Some(free);
        }
        Some(Row {
            slot_size: header.slot_size,
            used: header.used,
            freed: header.touched - header.used,
            total: (arena.pool_size - HEADER_SIZE) / header.slot_size,
            management: HEADER_SIZE,
            packing: Packing::List,
            used_mask: self.used_mask(&header, sharing, walked)?,
            ..free
        })
    }

    fn used_mask(
        &self,
        header: &Header,
        sharing: &mut Option<Sharing<'_>>,
        walked: &mut u64,
    ) -> Option<Mask> {
        if header.used == header.touched {
            return header.used_mask(self.address, &[]);
        }
        let known = sharing.as_mut().and_then(|Sharing { pools, is_shared }| {
            let mut pages = (self.address / PAGE..).zip(self.resident);
            pages.all(|(page, is_resident)| !is_resident || is_shared(page)).then_some(&pools.0)
        });
        let key = (self.address, self.words);
        known.and_then(|known| known.lock().ok()?.get(&key).cloned()).or_else(|| {
            let mask = header.used_mask(self.address, self.bytes?)?;
            *walked += 1;
            if let Some(mut known) = known.and_then(|known| known.lock().ok()) {
                known.insert(key, mask.clone());
            }
            Some(mask)
        })
    }
}

/// The part that a range has of the `pages` from the address `start` on.
fn pages_in<'a>(pages: &'a [bool], start: u64, addresses: &Range<u64>) -> &'a [bool] {
    &pages[((addresses.start - start) / PAGE) as usize..((addresses.end - start) / PAGE) as usize]
}

fn unused(arena: &Arena, address: u64, resident: &[bool]) -> Row {
    let size = resident.len() as u64 * PAGE;
    Row {
        arena: PYTHON_ARENA + arena.interpreter,
        heap: PYTHON_HEAP,
        address,
        size,
        slot_size: 0,
        used: 0,
        freed: 0,
        total: 0,
        management: size,
        packing: Packing::Unused,
        used_mask: Mask::default(),
        resident_mask: Some(resident.iter().rfold(0, |mask, &is| mask << 1 | u64::from(is)).into()),
    }
}

//! Used blocks, page by page.

use dfwmalloc_protocol::dump::{Dump, Packing, Row};
use dfwmalloc_walker::PAGE;

/// Bytes in front of what glibc's `malloc` returns.
const CHUNK_HEADER: u64 = 16;

/// One allocation that the program holds.
#[derive(Clone, Copy, Debug)]
pub struct Block {
    /// The first address that the dump counts as used.
    pub start: u64,
    /// The bytes that it counts so.
    pub size: u64,
    /// How far into those the program's pointer lies.
    pub header: u64,
}

impl Block {
    pub(crate) fn end(&self) -> u64 {
        self.start + self.size
    }

    pub(crate) fn pointer(&self) -> u64 {
        self.start + self.header
    }
}

/// The blocks that start on one page, of which there is at least one.
pub struct Outline {
    pub first: Block,
    pub last: Block,
    pub count: u64,
    /// Their bytes.
    pub live: u64,
}

/// Whether each used slot of a row is a block.
pub fn shows_blocks(row: &Row) -> bool {
    row.used > 0 && row.packing != Packing::Glibc
}

/// The row's blocks, page by page. Most pages are not read, so the outline comes from the mask alone.
pub fn of_row(row: &Row) -> impl Iterator<Item = (Outline, impl Iterator<Item = Block>)> {
    let (mask, mut next) = (&row.used_mask, 0);
    let block = |slot| Block { start: row.slot_address(slot), size: row.slot_size, header: 0 };
    std::iter::from_fn(move || {
        let first = mask.first_set(next..row.total)?;
        let start = row.slot_address(first);
        next = row.total.min(first + (PAGE - start % PAGE).div_ceil(row.slot_size));
        let count = mask.count_in(first..next);
        let last = if count == 1 { first } else { (first..next).rfind(|&slot| mask.get(slot))? };
        let outline = Outline { first: block(first), last: block(last), count, live: count * row.slot_size };
        let slots = std::iter::successors(Some(first), move |slot| mask.first_set(slot + 1..last + 1));
        Some((outline, slots.map(block)))
    })
}

/// Those of glibc's blocks that lie in its stretches. A mapped one is a row of its own.
pub fn of_chunks(dump: &Dump, chunks: impl Iterator<Item = (u64, u64)>) -> impl Iterator<Item = Block> {
    let mut rows = dump.rows().iter().filter(|row| row.packing == Packing::Glibc).peekable();
    chunks.filter_map(move |(pointer, usable)| {
        let start = pointer.checked_sub(CHUNK_HEADER)?;
        while rows.next_if(|row| row.end() <= start).is_some() {}
        // A block may use the first word of the next header.
        (rows.peek()?.address <= start).then_some(Block { start, size: usable + 8, header: CHUNK_HEADER })
    })
}

/// Calls `visit` with each run of blocks that start on one page.
pub fn by_page(blocks: impl Iterator<Item = Block>, mut visit: impl FnMut(&Outline, &[Block])) {
    let mut finish = |page: &mut Vec<Block>| {
        if let (Some(&first), Some(&last)) = (page.first(), page.last()) {
            let live = page.iter().map(|block| block.size).sum();
            visit(&Outline { first, last, count: page.len() as u64, live }, page);
        }
        page.clear();
    };
    let (mut page, mut number) = (Vec::new(), 0);
    blocks.for_each(|block| {
        if block.start / PAGE != number {
            finish(&mut page);
        }
        number = block.start / PAGE;
        page.push(block);
    });
    finish(&mut page);
}

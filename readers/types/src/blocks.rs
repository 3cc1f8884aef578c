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

/// Whether each used slot of a row is a block.
pub fn shows_blocks(row: &Row) -> bool {
    row.used > 0 && row.packing != Packing::Glibc
}

pub fn of_row(row: &Row) -> impl Iterator<Item = Block> {
    row.used_mask.runs().flatten().map(|slot| Block {
        start: row.slot_address(slot),
        size: row.slot_size,
        header: 0,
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
pub fn by_page(blocks: impl Iterator<Item = Block>, page: &mut Vec<Block>, mut visit: impl FnMut(&[Block])) {
    page.clear();
    let mut number = 0;
    blocks.for_each(|block| {
        if block.start / PAGE != number && !page.is_empty() {
            visit(page);
            page.clear();
        }
        number = block.start / PAGE;
        page.push(block);
    });
    if !page.is_empty() {
        visit(page);
    }
}

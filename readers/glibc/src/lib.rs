//! Reads the heap of glibc's `malloc` from outside: in a running process or a core, with no symbols.
//!
//! # Words
//!
//! - **Chunk**: a 16-byte header and the block that follows it. The header has the chunk's size, and says whether
//!   the chunk before it is free.
//! - **Arena**: a lock, lists of free chunks, and the memory that they come from. The **main arena** lies in
//!   libc's data and grows by `brk`; each **thread arena** has **heaps** of up to 64 MiB.
//! - **Top**: the free chunk at an arena's end.
//! - **Fast bins** and each thread's **tcache**: lists of free chunks whose headers still say "used".
//! - **Mapped chunk**: a large chunk with a mapping of its own.
//! - **Stretch**: chunks that follow one another without a gap.
//! - **Tear**: a place where they do not, because the process wrote there meanwhile, or damaged its heap.
//!
//! # Steps
//!
//! `roots` finds the main arena, and `arenas` the others and their heaps. `chunks` follows each stretch, `lists`
//! takes out what is in fast bins and tcaches, and `mappings` finds what no list leads to. `trim` and `sizes` add
//! up the result, and `write` makes the dump. Nothing that is read is trusted.

#![forbid(unsafe_code)]

mod arenas;
mod bits;
mod chunks;
mod header;
mod lists;
mod mappings;
mod memory;
mod roots;
mod sizes;
mod stretch;
mod trim;
mod write;

use std::fmt;

use dfwmalloc_protocol::dump::Unread;
use dfwmalloc_walker::{Area, PAGE, Source};

use arenas::Arena;
use chunks::Walker;
use mappings::MappedChunk;
use memory::{Map, Memory};
use roots::Roots;
pub use roots::is_libc;
use stretch::Stretch;

/// The most bytes in all arenas together. Their dump is a sixty-fourth of this.
const SIZE_LIMIT: u64 = 120 << 30;

/// What was read of a heap. It holds no byte of the program's data.
pub struct Heap {
    roots: Roots,
    /// The main arena, then the others in the order in which they were made.
    arenas: Vec<Arena>,
    /// In address order.
    stretches: Vec<Stretch>,
    /// In address order.
    mapped: Vec<MappedChunk>,
    unread: Unread,
}

/// Why a heap was not read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Error {
    /// No arena of a known layout is there, or `malloc` has never been called.
    NotFound,
    /// An arena is there, but not the settings that should be near it.
    Unverified,
    /// The arenas are beyond the size limit.
    TooLarge,
    /// The source gave up.
    OutOfTime,
}

/// Reads the heap of the process with these mappings. `progress` gets the bytes done and the bytes in all.
pub fn read(
    source: &mut dyn Source,
    areas: &[Area<String>],
    progress: &mut dyn FnMut(u64, u64),
) -> Result<Heap, Error> {
    let mut memory = Memory::new(source);
    let heap = read_all(&mut memory, &Map::new(areas), progress);
    if memory.has_given_up() { Err(Error::OutOfTime) } else { heap }
}

fn read_all(memory: &mut Memory, map: &Map, progress: &mut dyn FnMut(u64, u64)) -> Result<Heap, Error> {
    let roots = roots::find(memory, map)?;
    let mut unread = Unread::default();
    let arenas = arenas::find(memory, map, &roots, &mut unread);
    let total = arenas.iter().flat_map(|arena| &arena.extents).map(|it| it.end - it.start).sum();
    if total > SIZE_LIMIT {
        return Err(Error::TooLarge);
    }
    let mut report = |done: u64| progress(done.min(total), total);
    let mut walker = Walker::new(memory, &roots, &mut report);
    let (mut stretches, mut mapped) = (Vec::new(), Vec::new());
    for arena in &arenas {
        walker.enter(arena);
        let mut own: Vec<_> = arena.extents.iter().flat_map(|it| walker.walk_extent(it)).collect();
        if arena.is_main() {
            mapped = mappings::search(&mut walker, map, &arenas, &mut own, &mut unread);
        }
        own.sort_by_key(|stretch| stretch.start);
        // At once, before the process can merge these chunks.
        unread.broken_lists += lists::free_fast_chunks(&mut walker, arena, &mut own);
        stretches.append(&mut own);
    }
    stretches.sort_by_key(|stretch| stretch.start);
    stretches.dedup_by(|later, earlier| later.start < earlier.end);
    mapped.retain(|chunk| !stretch::any_within(&stretches, &chunk.mapping));
    unread.broken_lists += lists::free_tcache_chunks(&mut walker, &mut stretches);

    for stretch in &mut stretches {
        let resident = memory.resident(stretch.start..stretch.end);
        unread.unknown += stretch.unknown.iter().map(|range| resident.bytes_in(range)).sum::<u64>();
        unread.in_swap += memory.swapped(stretch.start..stretch.end).bytes_in(&(stretch.start..stretch.end));
        stretch.trim = trim::foresee(memory, stretch, &resident, &roots.settings);
        stretch.resident = resident;
    }
    unread.swapped_in = memory.swapped_in.len() as u64 * PAGE;
    Ok(Heap { roots, arenas, stretches, mapped, unread })
}

impl Heap {
    /// The bytes that `malloc` has from the kernel. With none, another allocator may have replaced it.
    pub fn size(&self) -> u64 {
        let mapped = self.mapped.iter().map(|chunk| chunk.mapping.end - chunk.mapping.start);
        self.arenas.iter().map(|arena| arena.size).chain(mapped).sum()
    }

    /// Each block that the program holds, in address order: what `malloc` returned, and the usable bytes.
    pub fn used_blocks(&self) -> impl Iterator<Item = (u64, u64)> {
        let chunks = self.stretches.iter().flat_map(Stretch::chunks).filter(|chunk| !chunk.is_free);
        // A block may use the first word of the next header.
        let mut small = chunks.map(|chunk| (chunk.address + header::SIZE, chunk.size - 8)).peekable();
        let mut large = self.mapped.iter().map(|it| (it.block, it.mapping.end - it.block)).peekable();
        std::iter::from_fn(move || match (small.peek(), large.peek()) {
            (Some(a), Some(b)) if b < a => large.next(),
            (Some(_), _) => small.next(),
            (None, _) => large.next(),
        })
    }
}

impl fmt::Display for Error {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(match self {
            Self::NotFound => "no heap of glibc 2.26 to 2.43 was found",
            Self::Unverified => {
                "glibc's structures are damaged, or have a layout that this tool does not know"
            }
            Self::TooLarge => "glibc's arenas are beyond the limit of 120 GiB",
            Self::OutOfTime => "the heap could not be read in time. Raise --timeout",
        })
    }
}

impl std::error::Error for Error {}

//! The ring of arenas, and where each keeps its chunks.

use std::collections::HashSet;

use dfwmalloc_protocol::dump::Unread;
use dfwmalloc_walker::{ADDRESS_LIMIT, PAGE};

use crate::header::{self, word_at};
use crate::memory::{Map, Memory};
use crate::roots::{self, NEXT, Roots, SYSTEM_MEMORY, THREADS, TOP_TO_END};

/// glibc makes eight for each processor, unless told otherwise.
const MOST_ARENAS: usize = 1 << 16;
/// How often an arena is read before a disagreement counts as damage.
const ATTEMPTS: usize = 3;
/// A flag of the main arena, set once `brk` has failed.
const NOT_CONTIGUOUS: u64 = 2 << 32;
/// How far the main arena may have grown since the mappings were listed.
const RECENT_GROWTH: u64 = 256 << 20;

pub struct Arena {
    pub number: u32,
    /// The address of its pointer to the top. The ten fast bins come just before, if it has any.
    pub top_field: u64,
    /// The threads that allocate from it.
    pub threads: u64,
    /// The bytes that it has from the kernel, by its own count.
    pub size: u64,
    /// Whether `extents` is all of it. If not, it has mappings that nothing points to.
    pub is_contiguous: bool,
    pub extents: Vec<Extent>,
}

/// Memory in which to follow chunks.
#[derive(Clone, Copy)]
pub struct Extent {
    pub start: u64,
    pub first_chunk: u64,
    pub end: u64,
    /// How far it could grow.
    pub reach: u64,
    /// The program's break, if it comes from `brk`. Others may have taken pieces in between, or after it.
    pub break_at: Option<u64>,
}

impl Arena {
    pub fn is_main(&self) -> bool {
        self.number == 0
    }
}

pub fn find(memory: &mut Memory, map: &Map, roots: &Roots, unread: &mut Unread) -> Vec<Arena> {
    let top = roots.top_offset as usize;
    let bytes = memory.fetch(roots.main_arena..roots.main_arena + roots.top_offset + TOP_TO_END);
    let (mut next, mut arenas) = (word_at(&bytes, top + NEXT), vec![main_arena(&bytes, map, roots)]);
    let mut seen = HashSet::new();
    while next != roots.main_arena {
        let is_new = seen.insert(next) && seen.len() < MOST_ARENAS && !memory.has_given_up();
        let Some((arena, after)) = is_new.then(|| thread_arena(memory, next, roots)).flatten() else {
            unread.broken_lists += 1;
            break;
        };
        unread.missing += arena.size.saturating_sub(size_of_all(&arena.extents));
        arenas.push(arena);
        next = after;
    }
    // A new arena goes to the front of the ring. Numbered from the back, each keeps its number.
    arenas[1..].reverse();
    arenas.iter_mut().zip(0..).for_each(|(arena, number)| arena.number = number);
    arenas
}

fn without_extents(bytes: &[u8], address: u64, roots: &Roots) -> Arena {
    let field = |offset| word_at(bytes, roots.top_offset as usize + offset);
    Arena {
        number: 0,
        top_field: address + roots.top_offset,
        threads: field(THREADS).min(1 << 22),
        size: Some(field(SYSTEM_MEMORY)).filter(|size| *size < ADDRESS_LIMIT).unwrap_or(0),
        is_contiguous: true,
        extents: Vec::new(),
    }
}

fn main_arena(bytes: &[u8], map: &Map, roots: &Roots) -> Arena {
    let mut arena = without_extents(bytes, roots.main_arena, roots);
    arena.is_contiguous = word_at(bytes, 0) & NOT_CONTIGUOUS == 0;
    let base = roots.settings.base;
    if let Some(mapped_end) = map.end_of(base) {
        let counted_end = Some(base + arena.size).filter(|end| {
            arena.is_contiguous
                && arena.size > 0
                && end.is_multiple_of(PAGE)
                && *end <= mapped_end + RECENT_GROWTH
        });
        let is_named = map.areas.iter().any(|area| area.path == "[heap]" && area.addresses.contains(&base));
        let (start, end) = (base.next_multiple_of(header::SIZE), counted_end.unwrap_or(mapped_end));
        let reach = if arena.is_contiguous { ADDRESS_LIMIT } else { end };
        let break_at = (arena.is_contiguous || is_named).then_some(mapped_end);
        arena.extents.extend((start < end).then_some(Extent {
            start,
            first_chunk: start,
            end,
            reach,
            break_at,
        }));
    }
    arena
}

/// The arena, and the address of the next.
fn thread_arena(memory: &mut Memory, address: u64, roots: &Roots) -> Option<(Arena, u64)> {
    let mut attempt = || {
        let bytes = roots::thread_arena(memory, address, roots.top_offset)?;
        let mut arena = without_extents(&bytes, address, roots);
        arena.extents = heaps(memory, address, word_at(&bytes, roots.top_offset as usize), roots);
        Some((arena, word_at(&bytes, roots.top_offset as usize + NEXT)))
    };
    let agrees = |(arena, _): &(Arena, u64)| arena.size == size_of_all(&arena.extents);
    (1..ATTEMPTS).find_map(|_| attempt().filter(agrees)).or_else(attempt)
}

/// The top lies in the newest heap, and each heap points to the one before. The arena itself lies in the first.
fn heaps(memory: &mut Memory, arena: u64, top: u64, roots: &Roots) -> Vec<Extent> {
    let largest = roots.settings.largest_heap;
    let (first, header_size) = (arena / largest * largest, arena % largest);
    let mut read = |start: u64| {
        (start.is_multiple_of(largest) && start < ADDRESS_LIMIT && !memory.has_given_up()).then_some(())?;
        let bytes = memory.fetch(start..start + 24);
        let [owner, previous, size] = [0, 8, 16].map(|offset| word_at(&bytes, offset));
        let taken = header_size + if start == first { roots.top_offset + TOP_TO_END } else { 0 };
        let first_chunk = start + taken.next_multiple_of(header::SIZE);
        let is_sound = owner == arena && size.is_multiple_of(PAGE) && taken < size && size <= largest;
        let reach = start + largest;
        is_sound.then(|| (Extent { start, first_chunk, end: start + size, reach, break_at: None }, previous))
    };
    let (mut extents, mut seen, mut start) = (Vec::new(), HashSet::from([first]), top / largest * largest);
    while let Some((extent, previous)) = seen.insert(start).then(|| read(start)).flatten() {
        extents.push(extent);
        start = previous;
    }
    extents.extend(read(first).map(|(extent, _)| extent));
    extents
}

fn size_of_all(extents: &[Extent]) -> u64 {
    extents.iter().map(|extent| extent.end - extent.start).sum()
}

//! Finds glibc's `main_arena` and its settings, `mp_`, by their shapes.
//!
//! | Since | Change |
//! |---|---|
//! | 2.26 | The tcache, with counts of one byte |
//! | 2.27 | An arena has `have_fastchunks` |
//! | 2.30 | The tcache's counts have two bytes |
//! | 2.32 | Links in fast bins and tcaches are masked ("safe-linking") |
//! | 2.35 | The settings and each heap's header have fields for huge pages |
//! | 2.42 | The tcache has 12 more bins, and counts the room that is left |
//! | 2.43 | No fast bins; one more setting; a mapped chunk's size leaves out its header |
//!
//! Distributions carry changes back to older versions, so each is recognised by itself, not by a version number.

use std::collections::HashSet;
use std::ops::Range;

use dfwmalloc_walker::PAGE;

use crate::Error;
use crate::header::word_at;
use crate::memory::{Map, Memory};

/// From an arena's start to its field `top`: in 2.27 to 2.42, in 2.26, and since 2.43.
const TOP_OFFSETS: [u64; 3] = [96, 88, 8];
// The other fields, from `top`.
const BINS: usize = 16;
const LAST_BIN: usize = BINS + 126 * 16;
pub const NEXT: usize = 2064;
pub const THREADS: usize = 2080;
pub const SYSTEM_MEMORY: usize = 2088;
pub const TOP_TO_END: u64 = 2104;

/// The bytes in a heap's header, before and since 2.35. A thread arena follows that of its first heap.
const HEAP_HEADERS: [u64; 2] = [32, 48];
/// How much of one file's writable data is searched.
const SEARCH_LIMIT: u64 = 64 << 20;
/// Both structures come from one object file, so the linker keeps them close.
const SETTINGS_DISTANCE: u64 = 16 << 10;

pub struct Roots {
    pub main_arena: u64,
    pub top_offset: u64,
    pub settings: Settings,
    /// Whether it is in libc.so, and not linked into the program.
    pub is_shared: bool,
}

/// `struct malloc_par`.
#[derive(Clone, Copy)]
pub struct Settings {
    /// Where `mapped_bytes` is kept.
    pub mapped_bytes_address: u64,
    pub trim_threshold: u64,
    pub top_pad: u64,
    pub mmap_threshold: u64,
    pub arena_max: u64,
    /// Whether `free` raises the two thresholds.
    pub is_dynamic: bool,
    /// The unit in which the main arena shrinks.
    pub trim_unit: u64,
    /// Each heap starts at a multiple of this.
    pub largest_heap: u64,
    /// The main arena's first byte.
    pub base: u64,
    /// The most chunks in one bin of a tcache.
    pub tcache_count: u64,
}

/// Whether a path names the shared C library.
pub fn is_libc(path: &str) -> bool {
    path.rsplit('/').next().is_some_and(|name| name.starts_with("libc.so.6") || name.starts_with("libc-2."))
}

/// Searches the data of every program and library, since a static program has a heap of its own. So has a second libc,
/// loaded by `dlmopen` or by a static program. The largest wins.
pub fn find(memory: &mut Memory, map: &Map) -> Result<Roots, Error> {
    let code: HashSet<_> = map.areas.iter().filter(|it| it.is_executable).map(|it| &*it.path).collect();
    let data = map
        .areas
        .iter()
        .filter(|it| it.is_private_data && it.path.starts_with('/') && code.contains(&*it.path));
    let (mut found, mut error) = (Vec::new(), Error::NotFound);
    for area in data {
        let (Range { start, end }, is_shared) = (area.addresses.clone(), is_libc(&area.path));
        let range = start..end.min(start.saturating_add(SEARCH_LIMIT));
        if range.is_empty() || memory.has_given_up() {
            continue;
        }
        let bytes = if is_shared { memory.fetch(range) } else { memory.fetch_resident(range) };
        for (main_arena, top_offset) in arenas_in(memory, &bytes, start) {
            let top = (main_arena + top_offset - start) as usize;
            let size = word_at(&bytes, top + SYSTEM_MEMORY);
            match settings_near(&bytes, start, top, top_offset, size > 0, map) {
                Some(settings) => found.push((size, Roots { main_arena, top_offset, settings, is_shared })),
                None => error = Error::Unverified,
            }
        }
    }
    found.into_iter().max_by_key(|(size, _)| *size).map(|(_, roots)| roots).ok_or(error)
}

/// The address and the offset of `top` of each main arena in some data.
fn arenas_in(memory: &mut Memory, bytes: &[u8], start: u64) -> Vec<(u64, u64)> {
    let tops = (0..bytes.len().saturating_sub(TOP_TO_END as usize - 8)).step_by(8);
    let tops = tops.filter(|&top| has_bins(&bytes[top..], start + top as u64));
    let arenas = tops.filter_map(|top| {
        let (address, next) = (start + top as u64, word_at(bytes, top + NEXT));
        let offset = TOP_OFFSETS.into_iter().find(|&offset| {
            top as u64 >= offset && (next == address - offset || thread_arena(memory, next, offset).is_some())
        })?;
        Some((address - offset, offset))
    });
    arenas.collect()
}

/// An empty bin is a pair of pointers to a make-believe chunk 16 bytes before it. The last bin is always empty.
fn has_bins(from_top: &[u8], top: u64) -> bool {
    let links = |bin: usize| [word_at(from_top, bin), word_at(from_top, bin + 8)];
    links(LAST_BIN) == [top + LAST_BIN as u64 - 16; 2] && !links(BINS).contains(&0)
}

/// The bytes of the thread arena at `address`, if one is there.
pub fn thread_arena(memory: &mut Memory, address: u64, top_offset: u64) -> Option<Vec<u8>> {
    let heap_header = Some(address % (1 << 20)).filter(|offset| HEAP_HEADERS.contains(offset))?;
    let mut bytes = memory.fetch(address - heap_header..address + top_offset + TOP_TO_END);
    let is_own_heap = word_at(&bytes, 0) == address;
    bytes.drain(..heap_header as usize);
    (is_own_heap && has_bins(&bytes[top_offset as usize..], address.wrapping_add(top_offset)))
        .then_some(bytes)
}

/// `None` unless exactly one place fits.
fn settings_near(
    bytes: &[u8],
    start: u64,
    top: usize,
    top_offset: u64,
    has_memory: bool,
    map: &Map,
) -> Option<Settings> {
    let near =
        top.saturating_sub(SETTINGS_DISTANCE as usize)..bytes.len().min(top + SETTINGS_DISTANCE as usize);
    let additions: &[usize] = if top_offset == 8 { &[32, 24] } else { &[0, 24] };
    let places = near.step_by(8).flat_map(|at| additions.iter().map(move |added| (at, *added)));
    let fits = |it: &Settings| if has_memory { map.end_of(it.base).is_some() } else { it.base == 0 };
    let mut found = places.filter_map(|(at, added)| Settings::parse(&bytes[at..], start + at as u64, added));
    let first = found.find(fits)?;
    (!found.any(|other| fits(&other))).then_some(first)
}

impl Settings {
    /// `added` is the room that the fields for huge pages take, after the first five words.
    fn parse(bytes: &[u8], address: u64, added: usize) -> Option<Self> {
        let bytes = bytes.get(..112 + added)?;
        let word = |offset| word_at(bytes, offset);
        let (transparent_page, huge_page, counts) = match added {
            0 => (0, 0, 40),
            _ => (word(16 + added), word(24 + added), 36 + added),
        };
        let [mapped, _, most_mapped, is_fixed] = [0, 4, 8, 12].map(|offset| word(counts + offset) as u32);
        let [mapped_bytes, most_mapped_bytes, base, tcache_bins, tcache_bytes, tcache_count] =
            [56, 64, 72, 80, 88, 96].map(|offset| word(added + offset));
        let is_page_size =
            |size: u64| size == 0 || size.is_power_of_two() && (1 << 18..=1 << 30).contains(&size);
        let is_sound = (1..1 << 16).contains(&word(24))
            && word(32) < 1 << 32
            && is_page_size(transparent_page)
            && is_page_size(huge_page)
            // The maximum is raised a moment after the count.
            && mapped <= most_mapped.saturating_add(1024)
            && is_fixed <= 1
            && (is_fixed == 1 || word(16) >= 128 << 10 && word(0) >= word(16) / 2)
            && (mapped_bytes | most_mapped_bytes).is_multiple_of(PAGE)
            && (1..=76).contains(&tcache_bins)
            && tcache_bytes <= 8 << 20
            && tcache_count < 1 << 16;
        is_sound.then_some(Self {
            mapped_bytes_address: address + added as u64 + 56,
            trim_threshold: word(0),
            top_pad: word(8),
            mmap_threshold: word(16),
            arena_max: word(32),
            is_dynamic: is_fixed == 0,
            trim_unit: transparent_page.max(PAGE),
            largest_heap: if huge_page == 0 { 64 << 20 } else { huge_page.wrapping_mul(4) },
            base,
            tcache_count,
        })
    }
}

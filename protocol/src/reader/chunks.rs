//! The `#` lines on glibc's heap.

use super::comments::Words;
use super::layout::small_decimal;
use crate::dump::{ChunkSizes, Glibc, GlibcArena, Unread};

pub(super) const KEYS: [&str; 7] =
    ["malloc_settings", "malloc_arena", "malloc_beside", "chunks", "free_chunks", "kept", "unread"];
/// With so few, no sum of their figures overflows.
const MOST_CHUNK_LINES: usize = 255;
const MOST_ARENAS: usize = 1 << 16;
const ARENA_FIGURE_LIMIT: u64 = 1 << 47;

pub(super) fn set(glibc: &mut Glibc, key: &str, mut words: Words<'_>) -> Result<(), String> {
    match key {
        "malloc_settings" => {
            let (is_dynamic, is_shared);
            [glibc.mmap_threshold, glibc.trim_threshold, is_dynamic, glibc.arena_max, is_shared] =
                words.numbers()?;
            (glibc.has_dynamic_thresholds, glibc.is_shared) = (is_dynamic != 0, is_shared != 0);
        }
        "malloc_arena" => {
            let id = small_decimal(words.word())?;
            let figures @ [threads, top, fast, tcache, due_to_thresholds] = words.numbers()?;
            glibc.arenas.insert(id, GlibcArena { threads, top, fast, tcache, due_to_thresholds });
            if glibc.arenas.len() > MOST_ARENAS || figures.iter().any(|figure| *figure > ARENA_FIGURE_LIMIT) {
                return Err(format!("the limit is {MOST_ARENAS} arenas of 2^47 bytes"));
            }
        }
        "malloc_beside" => glibc.beside = Some(words.rest()),
        "chunks" => {
            let [from, count, bytes, pages @ ..] = words.numbers::<23>()?;
            let by_fullness = std::array::from_fn(|bin| (pages[2 * bin], pages[2 * bin + 1]));
            add_sizes(&mut glibc.chunks, ChunkSizes { from, count, bytes, by_fullness })?;
        }
        "free_chunks" => {
            let [from, count, bytes] = words.numbers()?;
            add_sizes(&mut glibc.free_chunks, ChunkSizes { from, count, bytes, ..ChunkSizes::default() })?;
        }
        "kept" => {
            let pages = words.range()?;
            if pages.is_empty() || glibc.kept.last().is_some_and(|last| last.end > pages.start) {
                return Err("the ranges must come in address order, and not overlap".into());
            }
            glibc.kept.push(pages);
        }
        _ => {
            let [unknown, in_swap, missing, broken_lists, swapped_in] = words.numbers()?;
            glibc.unread = Unread { unknown, in_swap, missing, broken_lists, swapped_in };
        }
    }
    Ok(())
}

fn add_sizes(all: &mut Vec<ChunkSizes>, next: ChunkSizes) -> Result<(), String> {
    if all.len() == MOST_CHUNK_LINES || all.last().is_some_and(|last| last.from >= next.from) {
        return Err(format!("the sizes must rise, in at most {MOST_CHUNK_LINES} such lines"));
    }
    all.push(next);
    Ok(())
}

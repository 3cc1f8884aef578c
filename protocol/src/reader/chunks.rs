//! The `#` lines on glibc's heap.

use super::comments::{Words, number};
use super::layout::small_decimal;
use super::numbers::address;
use crate::dump::{ChunkSizes, Glibc, GlibcArena, Unread};

pub(super) const KEYS: [&str; 6] =
    ["malloc_settings", "malloc_arena", "malloc_beside", "chunks", "kept", "unread"];
/// With so few, no sum of their figures overflows.
const MOST_CHUNK_LINES: usize = 255;
const MOST_ARENAS: usize = 1 << 16;
const ARENA_FIGURE_LIMIT: u64 = 1 << 47;

pub(super) fn set(glibc: &mut Glibc, key: &str, mut words: Words<'_>) -> Result<(), String> {
    match key {
        "malloc_settings" => {
            let is_dynamic;
            [glibc.mmap_threshold, glibc.trim_threshold, is_dynamic, glibc.arena_max] = numbers(words)?;
            glibc.has_dynamic_thresholds = is_dynamic != 0;
        }
        "malloc_arena" => {
            let id = small_decimal(words.word())?;
            let figures @ [threads, top, fast, tcache, due_to_thresholds] = numbers(words)?;
            glibc.arenas.insert(id, GlibcArena { threads, top, fast, tcache, due_to_thresholds });
            if glibc.arenas.len() > MOST_ARENAS || figures.iter().any(|figure| *figure > ARENA_FIGURE_LIMIT) {
                return Err(format!("the limit is {MOST_ARENAS} arenas of 2^47 bytes"));
            }
        }
        "malloc_beside" => glibc.beside = Some(words.rest()),
        "chunks" if glibc.chunks.len() == MOST_CHUNK_LINES => {
            return Err(format!("the limit is {MOST_CHUNK_LINES} such lines"));
        }
        "chunks" => {
            let [smallest, largest, used, used_bytes, free, free_bytes, pinned] = numbers(words)?;
            glibc.chunks.push(ChunkSizes { smallest, largest, used, used_bytes, free, free_bytes, pinned });
        }
        "kept" => {
            let pages = address(words.word())?..address(words.word())?;
            if pages.is_empty() || glibc.kept.last().is_some_and(|last| last.end > pages.start) {
                return Err("the ranges must come in address order, and not overlap".into());
            }
            glibc.kept.push(pages);
        }
        _ => {
            let [unknown, in_swap, missing, broken_lists, swapped_in] = numbers(words)?;
            glibc.unread = Unread { unknown, in_swap, missing, broken_lists, swapped_in };
        }
    }
    Ok(())
}

fn numbers<const N: usize>(mut words: Words<'_>) -> Result<[u64; N], String> {
    let mut numbers = [0; N];
    for place in &mut numbers {
        *place = number(words.word())?;
    }
    Ok(numbers)
}

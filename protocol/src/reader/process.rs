//! The `#` lines on the whole process.

use std::ops::Range;

use dfwmalloc_cli::display::printable;

use super::comments::{Words, number};
use super::numbers::address;
use crate::dump::{
    ADDRESS_LIMIT, Accounting, Cgroup, Descendants, Family, Mapped, Part, Proportional, SHARED_WINDOW,
};

/// With so few, no sum of their figures overflows.
const MOST_MAPPINGS: usize = 100;
const MOST_SETTINGS: usize = 100;

/// Takes in a line, and returns whether it has one of those keys.
pub(super) fn set(process: &mut Accounting, key: &str, words: &mut Words<'_>) -> Result<bool, String> {
    match key {
        // A later release may know more parts.
        "part" => {
            if let Some(part) = part(words.word()) {
                process.parts.insert(part, number(words.word())?);
            }
        }
        "mapping" if process.mappings.len() < MOST_MAPPINGS => {
            if let Some(part) = part(words.word()) {
                let [bytes, count] = words.numbers()?;
                let address = address(words.word())?;
                process.mappings.push(Mapped { part, bytes, count, address, name: words.rest() });
            }
        }
        "page_tables" => process.page_tables = Some(number(words.word())?),
        "hugetlb" => process.hugetlb = number(words.word())?,
        "pss" => {
            let [anonymous, shared_memory, file_pages] = words.numbers()?;
            process.proportional = Some(Proportional { anonymous, shared_memory, file_pages });
        }
        "lazy_free" => [process.lazy_free, process.lazy_free_in_heap] = words.numbers()?,
        "cgroup" => {
            let [version, usage, limit, file_cache] = words.numbers()?;
            let limit = Some(limit).filter(|&limit| limit > 0);
            process.cgroup = Some(Cgroup { version, usage, limit, file_cache, path: words.rest() });
        }
        "family" => {
            let [root, count] = words.numbers()?;
            process.family = Some(Family { root, count });
        }
        "descendants" => {
            let [count, largest, largest_bytes] = words.numbers()?;
            process.descendants = Some(Descendants { count, largest, largest_bytes });
        }
        "trim_refused" => process.trim_refused = Some(words.rest()),
        "malloc_ahead" => process.malloc_ahead = Some(words.rest()),
        "setting" if process.settings.len() < MOST_SETTINGS => {
            process.settings.insert(printable(words.word()).into(), words.rest());
        }
        "locked" => push_range(&mut process.locked, words)?,
        "huge_pages" => push_range(&mut process.huge, words)?,
        "shared" => process.shared.push(words.pages(SHARED_WINDOW)?),
        _ => return Ok(false),
    }
    Ok(true)
}

/// The page size may come after the `shared` lines, so their order is checked last.
pub(super) fn check(process: &Accounting, page_size: u64) -> Result<(), &'static str> {
    let is_apart = |[(start, pages), (next, _)]: &[(u64, crate::dump::Mask); 2]| {
        start + pages.bit_length() * page_size <= *next
    };
    let is_sound = process.shared.iter().all(|(start, _)| start.is_multiple_of(page_size))
        && process.shared.windows(2).flat_map(<&[_; 2]>::try_from).all(is_apart);
    if is_sound { Ok(()) } else { Err("the `# shared` lines must start on pages, in order, and not overlap") }
}

fn part(name: &str) -> Option<Part> {
    Part::all().find(|part| part.name().eq_ignore_ascii_case(name))
}

fn push_range(ranges: &mut Vec<Range<u64>>, words: &mut Words<'_>) -> Result<(), String> {
    let range = words.range()?;
    if range.is_empty() || range.end > ADDRESS_LIMIT || ranges.last().is_some_and(|it| it.end > range.start) {
        return Err("the ranges must come in address order below 2^56, and not overlap".into());
    }
    ranges.push(range);
    Ok(())
}

//! Dumps that need no help from the process: the allocator's walker, run on its memory or its core file.

pub mod core_file;
pub mod memory;

use std::ops::Range;

use anyhow::{Context, Result, bail, ensure};
use dfwmalloc::inspect::{self, Description, LAYOUT_VERSION, MAGIC, Scratch, Source, Unusable};
use dfwmalloc_protocol::reader;

/// How much of the writable data of one program or library is searched for the description.
const SEARCH_LIMIT: u64 = 256 << 20;
const SEARCH_STEP: usize = 64 << 10;

/// Searches the ranges in turn for the description of a heap. One that is in use wins over one that is not.
fn locate(source: &mut dyn Source, ranges: &[Range<u64>]) -> Result<Option<Description>> {
    let mut idle = None;
    // Pieces overlap, so that each description lies whole in the piece that it starts in.
    let mut buffer = vec![0; SEARCH_STEP + size_of::<Description>()];
    for range in ranges {
        for start in
            (range.start..range.end.min(range.start.saturating_add(SEARCH_LIMIT))).step_by(SEARCH_STEP)
        {
            let length = (range.end - start).min(buffer.len() as u64) as usize;
            let piece = &mut buffer[..length];
            if source.has_given_up() || !source.read(start, piece) {
                break;
            }
            let offsets =
                (0..length.min(SEARCH_STEP)).step_by(8).filter(|at| piece[*at..].starts_with(&MAGIC));
            for found in offsets.filter_map(|at| Description::parse(&piece[at..], start + at as u64)) {
                match found.map_err(explain)? {
                    description if description.is_in_use(source) => return Ok(Some(description)),
                    description => idle = idle.or(Some(description)),
                }
            }
        }
    }
    Ok(idle)
}

fn explain(problem: Unusable) -> anyhow::Error {
    match problem {
        Unusable::Version(version) => anyhow::anyhow!(
            "the library describes its heap in version {version}, and this tool reads version {LAYOUT_VERSION}. \
             Use the dfwmalloc-fragtool that came with that library"
        ),
        Unusable::Damaged => anyhow::anyhow!("the library's description of its heap is damaged"),
    }
}

fn walk(description: &Description, source: &mut dyn Source) -> Result<Vec<u8>> {
    // SAFETY: the memory comes from the global allocator with the layout of a `Scratch`, for which zeros are valid.
    let mut scratch = unsafe {
        let memory = std::alloc::alloc_zeroed(std::alloc::Layout::new::<Scratch>());
        Box::from_raw(std::ptr::NonNull::new(memory.cast::<Scratch>()).context("out of memory")?.as_ptr())
    };
    let mut dump = Vec::new();
    let outcome = inspect::write_dump(description, source, &mut scratch, &mut |bytes| {
        dump.extend_from_slice(bytes);
        dump.len() <= super::SIZE_LIMIT
    });
    ensure!(dump.len() <= super::SIZE_LIMIT, "the dump is beyond the limit of 2 GiB");
    ensure!(
        !outcome.lost_caches || source.has_given_up(),
        "the thread caches are damaged, so used slots cannot be told from free ones"
    );
    ensure!(outcome.is_whole, "the heap could not be read in time. Raise --timeout");
    if let Err(error) = reader::read(dump.as_slice(), reader::Options::default()) {
        bail!("the heap's metadata is damaged: its dump would contradict itself ({error})");
    }
    Ok(dump)
}

#[cfg(test)]
mod tests;

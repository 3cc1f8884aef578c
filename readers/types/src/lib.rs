//! Completes a dump of `malloc`'s heap with what the program's own memory tells: Python's pools, the type of each used
//! block, and how much free memory each type pins.
//!
//! Nothing but the names of types leaves this crate.

#![forbid(unsafe_code)]

mod blocks;
mod census;
mod cxx;
mod pins;
mod tally;

use dfwmalloc_analysis::Analysis;
use dfwmalloc_program::{Area, Program};
use dfwmalloc_protocol::draft::Draft;
use dfwmalloc_protocol::dump::{Dump, Naming, Python};
use dfwmalloc_python::{Progress, Reading, SharedPools, Sharing};

use census::Census;
use pins::Pins;

/// Of a heap with more pages than this, about so many are read to name the types.
pub const MOST_PAGES: u64 = 32_768;

/// The processes of a tree divide this many pages among them, but each gets at least the second number.
const MOST_PAGES_IN_TREE: u64 = 4 * MOST_PAGES;
const FEWEST_PAGES: u64 = 1024;

/// What the readings of the processes of one tree have in common. It serves for one dump of each.
pub struct Kin {
    processes: u64,
    pools: SharedPools,
}

impl Kin {
    /// For a tree of so many processes.
    pub fn new(processes: usize) -> Self {
        Self { processes: processes.max(1) as u64, pools: SharedPools::default() }
    }

    /// The [`Options::most_pages`] of each.
    pub fn most_pages(&self) -> u64 {
        (MOST_PAGES_IN_TREE / self.processes).clamp(FEWEST_PAGES, MOST_PAGES)
    }
}

/// How to read.
pub struct Options<'a> {
    /// Most often [`MOST_PAGES`].
    pub most_pages: u64,
    /// The tree, if the process is read as part of one.
    pub kin: Option<&'a Kin>,
    /// Whether another process maps the page with this number too.
    pub is_shared: &'a mut dyn FnMut(u64) -> bool,
    /// Is told how far the reading of Python's arenas has come.
    pub progress: Progress<'a>,
}

/// The source gave up. The dump is whole, but has no types.
#[derive(Debug)]
pub struct OutOfTime;

/// Adds Python's pools and the types to a draft. Returns the rows of both heaps, which it had to read for that. The
/// draft of a plain C program stays as it is, and unread.
///
/// `chunks` are the used blocks of glibc's heap, in address order: what `malloc` returned, and the usable bytes.
pub fn complete(
    draft: &mut Draft,
    program: &mut Program<'_>,
    chunks: impl Iterator<Item = (u64, u64)>,
    options: Options<'_>,
) -> Result<Option<Dump>, OutOfTime> {
    let found = dfwmalloc_python::find(program);
    if found.is_none() && !cxx::is_in_program(program) {
        return Ok(None);
    }
    // Whoever reads this draft next will say what is wrong with it.
    let Ok(mut dump) = draft.parse() else { return Ok(None) };
    let sharing = options.kin.map(|kin| Sharing { pools: &kin.pools, is_shared: &mut *options.is_shared });
    let mut python = found.map(|found| found.read(program, &dump, sharing, options.progress));
    if let Some(python) = &python {
        let mut all = [dump.rows(), &python.rows].concat();
        // This sort merges the two runs, and so is quicker than the one that would follow.
        all.sort_by_key(|row| row.address);
        dump = Dump::new(dump.metadata().clone(), all).unwrap_or(dump);
    }
    let naming =
        name(program, &Analysis::new(&dump), python.as_mut(), chunks, options.is_shared, options.most_pages);
    draft.append(|writer| {
        python.iter().for_each(|it| it.summary.write(&it.rows, writer));
        naming.iter().for_each(|it| it.write(writer));
    });
    naming.map(|_| Some(dump)).ok_or(OutOfTime)
}

/// For a process whose memory cannot be read: if it runs Python, notes in its dump that this heap is missing, and
/// returns the note.
pub fn note_unread(draft: &mut Draft, areas: &[Area], why: &str) -> Option<Python> {
    let python = Python {
        name: dfwmalloc_python::by_file_name(areas)?,
        unread: Some(why.into()),
        ..Python::default()
    };
    draft.append(|writer| python.write(&[], writer));
    Some(python)
}

/// `None` if the time ran out, since the blocks that were not reached would pass for unnamed.
fn name(
    program: &mut Program<'_>,
    analysis: &Analysis<'_>,
    python: Option<&mut Reading>,
    chunks: impl Iterator<Item = (u64, u64)>,
    is_shared: &mut dyn FnMut(u64) -> bool,
    most_pages: u64,
) -> Option<Naming> {
    let (arenas, objects) = python.map_or((&[][..], None), |it| (&it.arenas, it.objects.as_mut()));
    let (pins, pid) = (Pins::new(analysis, arenas), analysis.dump.metadata().pid.unwrap_or(0));
    let mut census = Census::new(program, pins, objects, is_shared, most_pages, pid);
    for view in analysis.rows.iter().filter(|view| blocks::shows_blocks(view.row)) {
        blocks::of_row(view.row).for_each(|(outline, blocks)| census.count(&outline, blocks));
    }
    blocks::by_page(blocks::of_chunks(analysis.dump, chunks), |outline, blocks| {
        census.count(outline, blocks.iter().copied());
    });
    let naming = census.finish();
    (!program.source().has_given_up()).then_some(naming)
}

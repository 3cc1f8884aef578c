//! Names the used blocks of a heap from their own first words, and finds how much free memory each type pins.
//!
//! Nothing but the names of types leaves this crate.

#![forbid(unsafe_code)]

mod blocks;
mod census;
mod cxx;
mod pins;
mod tally;

use dfwmalloc_analysis::Analysis;
use dfwmalloc_program::Program;
use dfwmalloc_protocol::dump::Naming;
use dfwmalloc_python::Reading;

pub use blocks::Block;
use census::Census;
pub use cxx::is_in_program as has_cxx;
use pins::Pins;

/// Takes the census of a heap. `chunks` are the used blocks of the rows that do not show where one ends and the next
/// begins, in address order. Of a heap with more than `most_pages` pages, about that many are read.
pub fn name(
    program: &mut Program<'_>,
    analysis: &Analysis<'_>,
    python: Option<&mut Reading>,
    chunks: impl Iterator<Item = Block>,
    most_pages: u64,
) -> Naming {
    let (arenas, objects) = python.map_or((&[][..], None), |it| (&it.arenas, it.objects.as_mut()));
    let mut census = Census::new(program, Pins::new(analysis, arenas), objects, most_pages);
    let mut page = Vec::new();
    for view in analysis.rows.iter().filter(|view| blocks::shows_blocks(view.row)) {
        blocks::by_page(blocks::of_row(view.row), &mut page, |blocks| census.count(blocks));
    }
    blocks::by_page(chunks, &mut page, |blocks| census.count(blocks));
    census.finish()
}

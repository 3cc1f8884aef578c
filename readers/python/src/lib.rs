//! Reads CPython's own heap, pymalloc, and the types of its objects, from outside and with no symbols.
//!
//! pymalloc maps **arenas** of 256 KiB or 1 MiB, cuts them into **pools** of 4 or 16 KiB, and cuts each pool into
//! equal slots of up to 512 bytes. Nothing here is taken on trust from a version number: each structure is found by
//! its shape and checked against those that it points to.

#![forbid(unsafe_code)]

mod arenas;
mod interpreter;
mod objects;
mod pools;
mod type_object;

use std::ops::Range;

use dfwmalloc_program::Program;
use dfwmalloc_protocol::dump::{Dump, Python, Row};

pub use interpreter::by_file_name;
use interpreter::{Interpreter, unread};
pub use objects::{HEAD_SIZE, Objects};
pub use pools::{SharedPools, Sharing};
pub use type_object::TypeName;

/// Gets the bytes of the arenas that have been read, and of all.
pub type Progress<'a> = &'a mut dyn FnMut(u64, u64);

/// What was read of the Python in a process.
pub struct Reading {
    /// What the dump says of it.
    pub summary: Python,
    /// A row for each pool, in address order.
    pub rows: Vec<Row>,
    /// The arenas that those lie in, in address order.
    pub arenas: Vec<Range<u64>>,
    /// Names its objects, if their layout is known.
    pub objects: Option<Objects>,
}

/// A Python in a process, which may be of a kind that cannot be read.
pub struct Found(Result<Interpreter, Python>);

/// Looks for Python among the loaded files.
pub fn find(program: &mut Program<'_>) -> Option<Found> {
    Interpreter::find(program).map(Found)
}

impl Found {
    /// Reads its heap. `malloc` has the rows of the process's other heap, which the new ones will not overlap.
    pub fn read(
        self,
        program: &mut Program<'_>,
        malloc: &Dump,
        sharing: Option<Sharing<'_>>,
        progress: Progress<'_>,
    ) -> Reading {
        match self.0.and_then(|interpreter| read(program, &interpreter, malloc, sharing, progress)) {
            Ok(reading) => reading,
            Err(summary) => Reading { summary, rows: Vec::new(), arenas: Vec::new(), objects: None },
        }
    }
}

fn read(
    program: &mut Program<'_>,
    interpreter: &Interpreter,
    malloc: &Dump,
    sharing: Option<Sharing<'_>>,
    progress: Progress<'_>,
) -> Result<Reading, Python> {
    let (mut arenas, damaged) = arenas::find(program, interpreter);
    // An arena that was unmapped a moment ago may have made way for another, or for a block of malloc's.
    arenas.sort_by_key(|arena| arena.addresses.start);
    arenas.dedup_by(|next, kept| next.addresses.start < kept.addresses.end);
    arenas.retain(|arena| !overlaps(malloc.rows(), &arena.addresses));
    let (rows, skipped) = pools::read(program, &mut arenas, sharing, progress);

    let name = interpreter.name.clone();
    if program.source().has_given_up() {
        return Err(unread(name, "the time was up. Raise --timeout"));
    }
    // With PYTHONMALLOC=malloc there are no arenas, and nothing is missing.
    if arenas.is_empty() && malloc.row_at(interpreter.witness).is_none() {
        return Err(unread(name, "its objects are in a heap of another kind, such as mimalloc's"));
    }
    Ok(Reading {
        summary: Python {
            name,
            unread: None,
            has_debug_hooks: interpreter.has_debug_hooks,
            skipped: skipped + damaged,
        },
        rows,
        arenas: arenas.into_iter().map(|arena| arena.addresses).collect(),
        objects: Some(Objects::new(interpreter)),
    })
}

fn overlaps(rows: &[Row], addresses: &Range<u64>) -> bool {
    let next = rows.get(rows.partition_point(|row| row.end() <= addresses.start));
    next.is_some_and(|row| row.address < addresses.end)
}

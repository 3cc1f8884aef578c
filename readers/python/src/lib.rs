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

use std::ops::Range;

use dfwmalloc_program::Program;
use dfwmalloc_protocol::dump::{Dump, Python, Row};

use interpreter::Interpreter;
pub use objects::{HEAD_SIZE, Objects, TypeName};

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

/// Reads the Python in a process, if it has one. `malloc` has the rows of its other heap, which the new ones will
/// not overlap.
pub fn read(program: &mut Program<'_>, malloc: &Dump) -> Option<Reading> {
    let interpreter = match Interpreter::find(program)? {
        Ok(interpreter) => interpreter,
        Err(summary) => {
            return Some(Reading { summary, rows: Vec::new(), arenas: Vec::new(), objects: None });
        }
    };
    let (mut arenas, damaged) = arenas::find(program, &interpreter);
    // An arena that was unmapped a moment ago may have made way for another, or for a block of malloc's.
    arenas.sort_by_key(|arena| arena.addresses.start);
    arenas.dedup_by(|next, kept| next.addresses.start < kept.addresses.end);
    arenas.retain(|arena| !overlaps(malloc.rows(), &arena.addresses));

    let (rows, skipped) = pools::read(program, &arenas);
    let arenas: Vec<_> = arenas.into_iter().map(|arena| arena.addresses).collect();
    let witness = interpreter.witness;
    let is_heap_known = !arenas.is_empty() || malloc.rows().is_empty() || malloc.row_at(witness).is_some();
    let summary = Python {
        name: interpreter.name.clone(),
        unread: (!is_heap_known).then(|| "its objects come from another allocator, such as mimalloc".into()),
        has_debug_hooks: interpreter.has_debug_hooks,
        skipped: skipped + damaged,
    };
    Some(Reading { summary, rows, arenas, objects: Some(Objects::new(&interpreter)) })
}

fn overlaps(rows: &[Row], addresses: &Range<u64>) -> bool {
    let next = rows.get(rows.partition_point(|row| row.end() <= addresses.start));
    next.is_some_and(|row| row.address < addresses.end)
}

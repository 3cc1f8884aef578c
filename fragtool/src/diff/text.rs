//! A comparison for people: the verdict, its evidence, and what grew.

use std::io::{self, Write};

use dfwmalloc_cli::display::Count;

use super::{Comparison, changes, moments, sites, types, verdict};

/// Prints a blank line and then its lines, or nothing if the dumps have nothing for it.
type Section = fn(&mut dyn Write, &Comparison<'_>) -> io::Result<()>;

const SECTIONS: &[Section] = &[
    // What the reader needs first comes first.
    verdict::write,
    moments::write,
    moments::write_elsewhere,
    types::write,
    sites::write,
    changes::write_classes,
    changes::write_arenas,
];

pub fn write(out: &mut dyn Write, comparison: &Comparison<'_>) -> io::Result<()> {
    SECTIONS.iter().try_for_each(|section| section(out, comparison))
}

/// Says how many of a table's `count` lines were left out.
pub fn write_rest(out: &mut dyn Write, count: usize, top: usize, verb: &str) -> io::Result<()> {
    if count > top { writeln!(out, "{} more {verb}", Count((count - top) as u64)) } else { Ok(()) }
}

/// A line of any table.
pub fn write_line(
    out: &mut dyn Write,
    name: &str,
    cells: impl IntoIterator<Item: std::fmt::Display>,
    remark: Option<String>,
) -> io::Result<()> {
    write!(out, "{name:<19}")?;
    cells.into_iter().try_for_each(|cell| write!(out, "{cell:>12}"))?;
    writeln!(out, "{}", remark.map(|remark| format!("  {remark}")).unwrap_or_default())
}

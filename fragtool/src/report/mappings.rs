//! The largest mappings that are not the heap's.

use std::cmp::Reverse;
use std::io::{self, Write};

use dfwmalloc_analysis::{Balance, label};
use dfwmalloc_cli::display::{Bytes, shorten};
use dfwmalloc_protocol::dump::{Mapped, Part};
use serde::Serialize;

use super::Report;

/// How many fit the screen.
const LINES: usize = 5;

pub fn write(out: &mut dyn Write, &Report { analysis, top, .. }: &Report<'_>) -> io::Result<()> {
    write_table(out, &analysis.dump.metadata().process.mappings, &analysis.balance, top)
}

pub fn write_table(
    out: &mut dyn Write,
    mappings: &[Mapped],
    balance: &Balance,
    top: Option<usize>,
) -> io::Result<()> {
    // The code of a program is always there, and seldom the question.
    let least = |part| match part {
        Part::FilePages => (balance.resident() / 5).max(8 << 20),
        _ => (balance.resident() / 25).max(1 << 20),
    };
    let shown = largest_first(mappings).into_iter().filter(|it| top.is_some() || it.bytes >= least(it.part));
    for (index, mapped) in shown.take(top.unwrap_or(LINES)).enumerate() {
        if index == 0 {
            writeln!(out, "\n{:<16}{:>9}  mapping", "Part", "resident")?;
        }
        let name = shorten(&label(mapped), if top.is_some() { usize::MAX } else { 53 }).into_owned();
        writeln!(out, "{:<16}{:>9}  {name}", mapped.part.name(), Bytes(mapped.bytes))?;
    }
    Ok(())
}

fn largest_first(mappings: &[Mapped]) -> Vec<&Mapped> {
    let mut all = Vec::from_iter(mappings);
    all.sort_by_key(|mapped| Reverse(mapped.bytes));
    all
}

#[derive(Serialize)]
pub struct Json<'a> {
    part: &'static str,
    name: Option<&'a str>,
    bytes: u64,
    count: u64,
    address: String,
}

pub fn json(mappings: &[Mapped]) -> Vec<Json<'_>> {
    Vec::from_iter(largest_first(mappings).into_iter().map(|mapped| Json {
        part: mapped.part.name(),
        name: Some(mapped.name.as_str()).filter(|name| !name.is_empty()),
        bytes: mapped.bytes,
        count: mapped.count,
        address: format!("{:#x}", mapped.address),
    }))
}

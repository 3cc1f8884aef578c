//! The five parts of resident memory.

use std::io::{self, Write};

use dfwmalloc_cli::display::{Bytes, Percent};

use super::Report;

pub fn write(out: &mut dyn Write, &Report { analysis, .. }: &Report<'_>) -> io::Result<()> {
    const MEANINGS: [&str; 5] = [
        "held by the program",
        "on a page with something used",
        "a trim would return it",
        "the allocator's own",
        "stacks and other mappings",
    ];
    let (metadata, ledger) = (analysis.dump.metadata(), &analysis.ledger);
    writeln!(out)?;
    for ((name, bytes), meaning) in ledger.parts().into_iter().zip(MEANINGS) {
        let share = Percent::of(bytes, ledger.total());
        let bar = "█".repeat((share.0 * 0.14).round() as usize);
        match name {
            "outside_heap" if !analysis.knows_outside_heap() => writeln!(out, "{name:<16}{:>9}", "unknown")?,
            _ => writeln!(out, "{name:<16}{:>9} {share:>5}  {bar:<14}  {meaning}", Bytes(bytes))?,
        }
    }
    if let Some(swap) = metadata.swap {
        writeln!(out, "{:<16}{:>9}{:24}not part of the total", "(swap)", Bytes(swap), "")?;
    }
    // A little is normal: the untouched end of a buffer.
    let absent = analysis.heap.live - analysis.heap.used;
    if absent > ledger.total() / 20 {
        writeln!(out, "The program also holds {} that is untouched or in swap.", Bytes(absent))?;
    }
    Ok(())
}

//! The results as a table for the terminal.

use std::io::{self, Write};

use dfwmalloc_cli::display::{Count, printable};

use crate::outcome::{Kind, Outcome};

const HEADINGS: [&str; 7] = ["", "peak payload", "peak heap", "overhead", "internal", "external", "time"];

pub fn write(out: &mut dyn Write, outcomes: &[Outcome]) -> io::Result<()> {
    let has_real = outcomes.iter().any(|outcome| outcome.kind == Kind::Allocator);
    let rows: Vec<_> = [HEADINGS.map(String::from)].into_iter().chain(outcomes.iter().map(cells)).collect();
    let width = |column: usize| rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0);
    for row in &rows {
        write!(out, "{:<1$}", row[0], width(0))?;
        for (column, cell) in row.iter().enumerate().take(if has_real { 7 } else { 6 }).skip(1) {
            write!(out, "  {cell:>0$}", width(column))?;
        }
        writeln!(out)?;
    }
    writeln!(out, "\nSizes are in bytes. Overhead is a share of the peak payload. Its internal part is")?;
    writeln!(out, "rounding and a model's headers; the rest is external.")?;
    if has_real {
        writeln!(
            out,
            "The heap of a real allocator is its resident memory, and the time is that of one pass."
        )?;
    }
    for Outcome { name, failed, first_failed_line, .. } in outcomes {
        if let Some(line) = first_failed_line {
            let failed = Count(*failed);
            writeln!(
                out,
                "{name} ran out of memory at line {line}. Its row leaves out {failed} failed requests:"
            )?;
            writeln!(out, "raise --tiny-heap to serve them.")?;
        }
    }
    Ok(())
}

fn cells(outcome: &Outcome) -> [String; 7] {
    let payload = outcome.peak_payload;
    let share = |bytes: Option<u64>| match bytes {
        Some(bytes) if payload > 0 => format!("{:.1}%", 100.0 * bytes as f64 / payload as f64),
        _ => "-".into(),
    };
    [
        printable(&outcome.name).to_string(),
        Count(payload).to_string(),
        Count(outcome.peak_heap).to_string(),
        share(Some(outcome.peak_heap - payload)),
        share(outcome.internal),
        share(outcome.external),
        outcome.seconds.map_or("-".into(), |seconds| format!("{:.3} ms", seconds * 1e3)),
    ]
}

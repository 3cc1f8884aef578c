//! A line for each dump of the series.

use std::io::{self, Write};

use dfwmalloc_analysis::{Moment, growth};
use dfwmalloc_cli::display::{Bytes, SignedBytes, shorten};

use super::Comparison;
use super::text::write_line;

/// A longer series is shown by this many dumps, evenly spaced.
const MOMENTS: usize = 8;

pub fn write(out: &mut dyn Write, comparison: &Comparison<'_>) -> io::Result<()> {
    let moments = &comparison.history.moments;
    writeln!(out)?;
    write_line(out, "Dump", ["live", "pinned", "releasable", "outside", "resident"], None)?;
    let (last, shown) = (moments.len() - 1, moments.len().min(MOMENTS));
    let cell = |figure: Option<String>| figure.unwrap_or_else(|| "unknown".into());
    for index in (0..shown).map(|step| step * last / (shown - 1)) {
        let name = comparison.names[index].rsplit('/').next().unwrap_or_default();
        let cells = figures(&moments[index]).map(|bytes| cell(bytes.map(|bytes| Bytes(bytes).to_string())));
        write_line(out, &shorten(name, 19), cells, None)?;
    }
    let pairs = figures(&moments[0]).into_iter().zip(figures(&moments[last]));
    let changes = pairs.map(|(before, after)| Some(SignedBytes(growth(before?, after?)).to_string()));
    write_line(out, "change", changes.map(cell), None)
}

fn figures(&Moment { live, ledger, knows_outside_heap, .. }: &Moment) -> [Option<u64>; 5] {
    let outside = knows_outside_heap.then_some(ledger.outside_heap);
    [Some(live), Some(ledger.free_pinned), Some(ledger.free_releasable), outside, Some(ledger.total())]
}

//! A line for each dump of the series.

use std::io::{self, Write};

use dfwmalloc_analysis::{Moment, growth};
use dfwmalloc_cli::display::{Bytes, SignedBytes, shorten};
use dfwmalloc_protocol::dump::Part;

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

/// All that is resident and not the heap's is outside it, so the last column is the figure in `top`.
fn figures(&Moment { live, balance, .. }: &Moment) -> [Option<u64>; 5] {
    let ledger = balance.ledger;
    let beyond = balance.resident() - ledger.total();
    let outside = balance.knows_outside_heap.then_some(ledger.outside_heap + beyond);
    let of_heap = |bytes| Some(bytes).filter(|&bytes| bytes > 0 || balance.is_heap_read);
    [
        of_heap(live),
        of_heap(ledger.free_pinned),
        of_heap(ledger.free_releasable),
        outside,
        Some(balance.resident()),
    ]
}

/// The figures beside the heap that changed, from the first dump to the last.
pub fn write_elsewhere(out: &mut dyn Write, comparison: &Comparison<'_>) -> io::Result<()> {
    let [first, .., last] = &comparison.history.moments[..] else { return Ok(()) };
    let figures = |moment: &Moment| {
        let (balance, cgroup) = (&moment.balance, moment.cgroup.as_ref());
        let others = [
            ("page_tables", balance.page_tables),
            ("swap", balance.swap),
            ("lazy_free", Some(balance.lazy_free.iter().sum())),
            ("shared since fork", Some(moment.shared)),
            ("cgroup usage", cgroup.map(|cgroup| cgroup.usage)),
        ];
        Vec::from_iter(Part::all().map(|part| (part.name(), balance.part(part))).chain(others))
    };
    let pairs = figures(first).into_iter().zip(figures(last));
    let known = pairs.filter_map(|((name, before), (_, after))| Some((name, before?, after?)));
    let least = comparison.history.difference.threshold;
    for (index, (name, before, after)) in known.filter(|it| it.1.abs_diff(it.2) >= least).enumerate() {
        if index == 0 {
            writeln!(out)?;
            write_line(out, "Beside the heap", ["first", "last", "change"], None)?;
        }
        let change = SignedBytes(growth(before, after)).to_string();
        write_line(out, name, [Bytes(before).to_string(), Bytes(after).to_string(), change], None)?;
    }
    Ok(())
}

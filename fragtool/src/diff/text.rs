//! A comparison for people: the verdict, its evidence, and what grew.

use std::io::{self, Write};

use dfwmalloc_analysis::{Change, Class, Moment, Usage, Verdict, growth};
use dfwmalloc_protocol::display::{Bytes, Count, SignedBytes, shorten};

use super::Comparison;
use crate::report;

/// A longer series is shown by this many dumps, evenly spaced.
const MOMENTS: usize = 8;

pub fn write(out: &mut dyn Write, comparison: &Comparison<'_>, top: usize) -> io::Result<()> {
    let difference = &comparison.history.difference;
    if let Some(title) = report::title(comparison.last.dump.metadata()) {
        writeln!(out, "{title}, {} dumps", Count(comparison.history.moments.len() as u64))?;
    }
    write_verdict(out, comparison)?;
    comparison.caveats().iter().try_for_each(|caveat| writeln!(out, "{caveat}"))?;
    write_moments(out, comparison)?;

    let classes = difference.classes.iter().map(|(class, change)| (class.to_string(), change, None));
    write_changes(out, "Size class", classes, top)?;
    let arenas = difference.arenas.iter().map(|(id, change)| {
        let arena = comparison.last.arenas.iter().find(|arena| arena.id == *id);
        (id.to_string(), change, arena.and_then(|arena| report::threads(&arena.threads)))
    });
    write_changes(out, "Arena", arenas, top)
}

fn write_verdict(out: &mut dyn Write, comparison: &Comparison<'_>) -> io::Result<()> {
    let (difference, verdict) = (&comparison.history.difference, comparison.history.difference.verdict());
    writeln!(out, "Verdict: {}", verdict.headline())?;
    if verdict == Verdict::Steady {
        writeln!(
            out,
            "  None of live, pinned and releasable bytes rose by as much as {}.",
            Bytes(difference.threshold)
        )?;
    }
    for &finding in &difference.findings {
        write_evidence(out, comparison, finding)?;
    }
    let dumps = [&comparison.first, &comparison.last];
    let outside = growth(dumps[0].ledger.outside_heap, dumps[1].ledger.outside_heap);
    if outside >= difference.threshold as i64 && dumps.iter().all(|dump| dump.caveats().is_empty()) {
        writeln!(
            out,
            "  Memory outside the heap grew by {}: stacks or other mappings.",
            Bytes(outside as u64)
        )?;
    }
    match verdict {
        Verdict::LiveDataGrew => writeln!(out, "  The program holds this memory, so no trim can return it."),
        Verdict::Fragmentation => {
            writeln!(out, "  Survivors keep these pages resident. `report` prices the remedies.")
        }
        Verdict::FreeMemoryKept => writeln!(out, "  `dfwmalloc-fragtool trim PID` returns these pages."),
        Verdict::Steady => match -difference.heap.of(Usage::resident) {
            fall if fall < difference.threshold as i64 => Ok(()),
            fall => writeln!(out, "  The resident heap shrank by {}.", Bytes(fall as u64)),
        },
    }
}

fn write_evidence(out: &mut dyn Write, comparison: &Comparison<'_>, finding: Verdict) -> io::Result<()> {
    let difference = &comparison.history.difference;
    let grown = |change: &Change| change.of(|usage| finding.figure(usage));
    let what = match finding {
        Verdict::LiveDataGrew => "Live bytes",
        Verdict::Fragmentation => "Pinned free bytes",
        Verdict::FreeMemoryKept => "Releasable bytes",
        Verdict::Steady => "Resident bytes",
    };
    write!(out, "  {what} rose by {}", Bytes(grown(&difference.heap).unsigned_abs()))?;
    match difference.classes.iter().max_by_key(|(_, change)| grown(change)) {
        Some((Class::Slots(size), _)) => writeln!(out, ", most in the {size} B class.")?,
        Some((Class::Regular, _)) => writeln!(out, ", most in regular allocations.")?,
        Some((Class::Unused, _)) => writeln!(out, ", most in unused blocks.")?,
        None => writeln!(out, ".")?,
    }
    let steps = comparison.history.moments.windows(2);
    if finding == Verdict::LiveDataGrew && steps.len() > 1 {
        let rises = steps.clone().filter(|step| step[1].live > step[0].live).count();
        writeln!(out, "  They rose at {rises} of {} steps.", steps.len())?;
    }
    Ok(())
}

fn write_moments(out: &mut dyn Write, comparison: &Comparison<'_>) -> io::Result<()> {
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

fn write_changes<'a>(
    out: &mut dyn Write,
    heading: &str,
    changes: impl Iterator<Item = (String, &'a Change, Option<String>)>,
    top: usize,
) -> io::Result<()> {
    let figures = |change: &Change| {
        [change.of(|it| it.live), change.of(|it| it.free_pinned), change.of(|it| it.free_releasable)]
    };
    // A change in address space alone would be a row of zeros.
    let changes = Vec::from_iter(changes.filter(|(_, change, _)| figures(change) != [0; 3]));
    let count = changes.len();
    if count > 0 {
        writeln!(out)?;
        write_line(out, heading, ["live", "pinned", "releasable"], None)?;
    }
    for (name, change, remark) in changes.into_iter().take(top) {
        write_line(out, &name, figures(change).map(SignedBytes), remark)?;
    }
    if count > top {
        writeln!(out, "{} more changed", Count((count - top) as u64))?;
    }
    Ok(())
}

fn write_line(
    out: &mut dyn Write,
    name: &str,
    cells: impl IntoIterator<Item: std::fmt::Display>,
    remark: Option<String>,
) -> io::Result<()> {
    write!(out, "{name:<19}")?;
    cells.into_iter().try_for_each(|cell| write!(out, "{cell:>12}"))?;
    writeln!(out, "{}", remark.map(|remark| format!("  {remark}")).unwrap_or_default())
}

//! The opening of a comparison: the verdict and its evidence.

use std::io::{self, Write};

use dfwmalloc_analysis::{Change, Usage, Verdict, growth};
use dfwmalloc_cli::display::{Bytes, Count};

use super::Comparison;
use crate::report;

pub fn write(out: &mut dyn Write, comparison: &Comparison<'_>) -> io::Result<()> {
    if let Some(title) = report::title(comparison.last.dump.metadata()) {
        writeln!(out, "{title}, {} dumps", Count(comparison.history.moments.len() as u64))?;
    }
    write_verdict(out, comparison)?;
    comparison.caveats().iter().try_for_each(|caveat| writeln!(out, "{caveat}"))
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
        Some((class, _)) => writeln!(out, ", most in {}.", class.place())?,
        None => writeln!(out, ".")?,
    }
    let steps = comparison.history.moments.windows(2);
    if finding == Verdict::LiveDataGrew && steps.len() > 1 {
        let rises = steps.clone().filter(|step| step[1].live > step[0].live).count();
        writeln!(out, "  They rose at {rises} of {} steps.", steps.len())?;
    }
    Ok(())
}

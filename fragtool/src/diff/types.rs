//! The types that grew.

use std::io::{self, Write};

use dfwmalloc_analysis::{TypeChange, TypeName};
use dfwmalloc_cli::display::{Bytes, Count, SignedBytes, shorten};
use serde::Serialize;

use super::Comparison;
use super::text::{write_line, write_rest};
use crate::report::Named;

/// The named types that changed, and all other blocks. `None` unless both dumps have types.
fn changes(comparison: &Comparison<'_>) -> Option<(Vec<(TypeName, TypeChange)>, TypeChange)> {
    let (first, last) = (comparison.first.types()?, comparison.last.types()?);
    Some((first.growth_to(&last), TypeChange::between(&first.all_unnamed(), &last.all_unnamed())))
}

pub fn write(out: &mut dyn Write, comparison: &Comparison<'_>) -> io::Result<()> {
    let Some((mut named, unnamed)) = changes(comparison) else { return Ok(()) };
    // A running interpreter changes a few objects of many types, and a sample adds noise of its own.
    let least = comparison.history.difference.threshold / 64;
    let matters = |change: &TypeChange| {
        change.live.unsigned_abs() > least.max(change.live_margin)
            || change.pinned.unsigned_abs() > least.max(change.pinned_margin)
    };
    named.retain(|(_, change)| matters(change));
    if named.is_empty() {
        return Ok(());
    }
    writeln!(out)?;
    write_line(out, "Type", ["live", "pinned", "count"], None)?;
    let count = named.len();
    let lines = named.into_iter().take(comparison.top).map(|(name, change)| (name.to_string(), change));
    for (mut name, change) in lines.chain(matters(&unnamed).then(|| ("unnamed".into(), unnamed))) {
        if name.chars().count() > 19 {
            writeln!(out, "{}", shorten(&std::mem::take(&mut name), 79))?;
        }
        let sign = ["-", "", "+"][(change.count.signum() + 1) as usize];
        let [live, pinned] = [change.live, change.pinned].map(|bytes| SignedBytes(bytes).to_string());
        let error = (change.live_margin > 0).then(|| format!("live ±{}", Bytes(change.live_margin)));
        write_line(
            out,
            &name,
            [live, pinned, format!("{sign}{}", Count(change.count.unsigned_abs()))],
            error,
        )?;
    }
    write_rest(out, count, comparison.top, "changed")
}

#[derive(Serialize)]
pub struct Json {
    types: Vec<Named<TypeChange>>,
    unnamed: Option<TypeChange>,
}

pub fn json(comparison: &Comparison<'_>) -> Json {
    let (named, unnamed) = changes(comparison).unzip();
    let named = named.into_iter().flatten().map(|(name, change)| Named { name, figures: change });
    Json { types: named.collect(), unnamed }
}

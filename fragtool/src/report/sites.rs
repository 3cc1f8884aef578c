//! The call sites, as a table and as folded stacks.

use std::io::{self, Write};

use dfwmalloc_analysis::{Analysis, Site, Sites};
use dfwmalloc_protocol::display::{Bytes, Count, Percent, shorten};
use dfwmalloc_protocol::dump::Metadata;

const WIDTH: usize = 78;
/// Lines for a site's stack. The innermost frames are often only wrappers.
const STACK_LINES: usize = 2;

pub fn write_table(
    out: &mut dyn Write,
    analysis: &Analysis<'_>,
    sites: &Sites,
    shown: usize,
) -> io::Result<()> {
    if sites.ranked.is_empty() {
        return writeln!(out, "\nNo live allocation was sampled, so no site can be named.");
    }
    let of_pinned = |bytes| Percent::of(bytes, analysis.ledger.free_pinned);
    writeln!(
        out,
        "\n{:<16}{:>9}{:>11}{:>12}{:>11}{:>10}",
        "Site", "pins", "error", "of pinned", "of live", "samples"
    )?;
    let (shown, rest) = sites.ranked.split_at(shown.min(sites.ranked.len()));
    for (rank, site) in (1..).zip(shown) {
        writeln!(
            out,
            "{:<16}{:>9}{:>11}{:>12}{:>11}{:>10}",
            format!("#{rank}"),
            Bytes(site.pinned.bytes),
            format!("±{}", Bytes(site.pinned.margin)),
            of_pinned(site.pinned.bytes),
            Percent::of(site.live.bytes, analysis.heap.live),
            Count(site.samples),
        )?;
        stack_lines(site, analysis.dump.metadata()).iter().try_for_each(|line| writeln!(out, "  {line}"))?;
    }
    let mut write_sum =
        |name: &str, bytes| writeln!(out, "{name:<16}{:>9}{:>23}", Bytes(bytes), of_pinned(bytes));
    if !rest.is_empty() {
        write_sum(
            &format!("{} more", Count(rest.len() as u64)),
            rest.iter().map(|site| site.pinned.bytes).sum(),
        )?;
    }
    write_sum("unattributed", sites.unattributed)?;
    let (rounding, margin) = (Bytes(sites.rounding.bytes), Bytes(sites.rounding.margin));
    writeln!(out, "Rounding up to size classes adds about {rounding} (±{margin}) to what is held.")
}

/// As many frames as fit, innermost first.
fn stack_lines(site: &Site, metadata: &Metadata) -> Vec<String> {
    let mut lines: Vec<String> = Vec::new();
    for frame in site.frames(metadata) {
        let is_last_line = lines.len() == STACK_LINES;
        match lines.last_mut() {
            Some(line) if line.chars().count() + 3 + frame.chars().count() <= WIDTH => {
                *line += &format!(" < {frame}")
            }
            Some(_) if is_last_line => break,
            Some(_) => lines.push(shorten(&format!("< {frame}"), WIDTH).into()),
            None => lines.push(shorten(&frame, WIDTH).into()),
        }
    }
    lines
}

/// One line for each stack, outermost frame first, with the bytes that it pins.
pub fn write_folded(out: &mut dyn Write, sites: &Sites, metadata: &Metadata) -> io::Result<()> {
    for site in sites.ranked.iter().filter(|site| site.pinned.bytes > 0) {
        // A semicolon, as in Rust's `[u8; 4]`, would start a new frame.
        let frames: Vec<_> =
            site.frames(metadata).iter().rev().map(|frame| frame.replace(';', ",")).collect();
        let stack = if frames.is_empty() { format!("[site {}]", site.id) } else { frames.join(";") };
        writeln!(out, "{stack} {}", site.pinned.bytes)?;
    }
    if sites.unattributed > 0 {
        writeln!(out, "[unattributed] {}", sites.unattributed)?;
    }
    Ok(())
}

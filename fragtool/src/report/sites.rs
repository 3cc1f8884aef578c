//! The call sites, as a table, as JSON and as folded stacks.

use std::borrow::Cow;
use std::fmt::Display;
use std::io::{self, Write};

use dfwmalloc_analysis::{Analysis, Site, Sites, past_standard_library};
use dfwmalloc_cli::display::{Bytes, Count, Percent, shorten};
use dfwmalloc_protocol::dump::Metadata;
use serde::Serialize;

use super::Report;

/// How many sites fit the screen.
const SITES: usize = 3;
const WIDTH: usize = 78;
const NAME_WIDTH: usize = 44;
/// Lines for a site's stack. The innermost frames are often only wrappers.
const STACK_LINES: usize = 2;

pub fn write(out: &mut dyn Write, report: &Report<'_>) -> io::Result<()> {
    let &Report { analysis, top, sites: Some(ref sites), .. } = report else { return Ok(()) };
    if sites.ranked.is_empty() {
        return writeln!(out, "\nNo live allocation was sampled, so no site can be named.");
    }
    let of_pinned = |bytes| Percent::of(bytes, analysis.ledger.free_pinned);
    writeln!(out)?;
    write_line(out, "Site", &[&"pins", &"error", &"of pinned", &"of live", &"if moved", &"samples"])?;
    let shown = top.unwrap_or_else(|| worth_showing(analysis, sites));
    let (shown, rest) = sites.ranked.split_at(shown.min(sites.ranked.len()));
    for (rank, site) in (1..).zip(shown) {
        let (pinned, error) = (site.pinned.bytes, format!("±{}", Bytes(site.pinned.margin)));
        let of_live = Percent::of(site.live.bytes, analysis.heap.live);
        let (if_moved, samples) = (Bytes(site.pinned_alone.bytes), Count(site.samples));
        let name = format!("#{rank}");
        write_line(out, &name, &[&Bytes(pinned), &error, &of_pinned(pinned), &of_live, &if_moved, &samples])?;
        let frames = site.frames(analysis.dump.metadata());
        let lines = if top.is_some() { frames } else { stack_lines(&frames) };
        lines.iter().try_for_each(|line| writeln!(out, "  {line}"))?;
    }
    let mut write_sum = |name: &str, bytes| write_line(out, name, &[&Bytes(bytes), &"", &of_pinned(bytes)]);
    if !rest.is_empty() {
        let bytes = rest.iter().map(|site| site.pinned.bytes).sum();
        write_sum(&format!("{} more", Count(rest.len() as u64)), bytes)?;
    }
    write_sum("unattributed", sites.unattributed)?;
    let (rounding, margin) = (Bytes(sites.rounding.bytes), Bytes(sites.rounding.margin));
    writeln!(out, "Rounding up to size classes adds about {rounding} (±{margin}) to what is held.")
}

/// The first site, and those after it that pin or hold enough to matter.
fn worth_showing(analysis: &Analysis<'_>, sites: &Sites) -> usize {
    let matters = |site: &Site| {
        site.pinned.bytes > analysis.ledger.free_pinned / 100 || site.live.bytes > analysis.heap.live / 10
    };
    sites.ranked.iter().take(SITES).rposition(matters).map_or(1, |last| last + 1)
}

fn write_line(out: &mut dyn Write, name: &str, cells: &[&dyn Display]) -> io::Result<()> {
    write!(out, "{name:<14}")?;
    cells.iter().try_for_each(|cell| write!(out, "{cell:>11}"))?;
    writeln!(out)
}

/// As many frames as fit, innermost first.
fn stack_lines(frames: &[Cow<'_, str>]) -> Vec<Cow<'static, str>> {
    let mut lines: Vec<String> = Vec::new();
    for frame in past_standard_library(frames).iter().map(|frame| brief(frame)) {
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
    lines.into_iter().map(Cow::from).collect()
}

/// A frame in few characters: no folders, no offset beside a name, and only the start of a long name.
fn brief(frame: &str) -> String {
    let parts = frame.strip_suffix(')').and_then(|frame| frame.rsplit_once(" ("));
    match parts {
        Some((name, place)) if place.contains("+0x") => shorten(name, NAME_WIDTH).into(),
        Some((name, place)) if place.ends_with(|c: char| c.is_ascii_digit()) => {
            format!("{} ({})", shorten(name, NAME_WIDTH), place.rsplit('/').next().unwrap_or(place))
        }
        _ => frame.into(),
    }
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

/// Keys at the top level of the report.
#[derive(Serialize)]
pub struct Json<'a> {
    sites: Vec<SiteJson<'a>>,
    sampling: Option<SamplingJson>,
}

#[derive(Serialize)]
struct SiteJson<'a> {
    id: u64,
    frames: Vec<Cow<'a, str>>,
    pinned_bytes: u64,
    pinned_margin: u64,
    pinned_alone_bytes: u64,
    pinned_alone_margin: u64,
    live_bytes: u64,
    live_margin: u64,
    samples: u64,
    pages: u64,
    median_age_ms: u64,
}

#[derive(Serialize)]
struct SamplingJson {
    one_page_in: Option<u64>,
    samples: u64,
    unattributed_bytes: u64,
    rounding_bytes: u64,
    rounding_margin: u64,
}

pub fn json<'a>(report: &'a Report<'a>) -> Json<'a> {
    let metadata = report.analysis.dump.metadata();
    let ranked = report.sites.iter().flat_map(|sites| &sites.ranked);
    Json {
        sites: Vec::from_iter(ranked.map(|site| SiteJson {
            id: site.id,
            frames: site.frames(metadata),
            pinned_bytes: site.pinned.bytes,
            pinned_margin: site.pinned.margin,
            pinned_alone_bytes: site.pinned_alone.bytes,
            pinned_alone_margin: site.pinned_alone.margin,
            live_bytes: site.live.bytes,
            live_margin: site.live.margin,
            samples: site.samples,
            pages: site.pages,
            median_age_ms: site.median_age_ms,
        })),
        sampling: report.sites.as_ref().map(|sites| SamplingJson {
            one_page_in: metadata.sampling,
            samples: sites.samples,
            unattributed_bytes: sites.unattributed,
            rounding_bytes: sites.rounding.bytes,
            rounding_margin: sites.rounding.margin,
        }),
    }
}

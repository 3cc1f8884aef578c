//! The size classes, as a table, as JSON and as CSV.

use std::io::{self, Write};

use dfwmalloc_analysis::{Analysis, Class, ClassSummary, FULLNESS_BINS, Usage};
use dfwmalloc_cli::display::{Bytes, Count};
use serde::Serialize;

use super::Report;
use super::table::{Listing, write_heading, write_rest, write_usage};

/// How many classes fit the screen. Sites say more than the tail of this list, and take its place.
const LINES: usize = 5;
const LINES_BESIDE_SITES: usize = 3;

pub fn write(out: &mut dyn Write, report: &Report<'_>) -> io::Result<()> {
    let analysis = report.analysis;
    if analysis.rows.is_empty() {
        return Ok(());
    }
    let listing = Listing::new(report, if report.sites.is_some() { LINES_BESIDE_SITES } else { LINES });
    let is_glibc = analysis.dump.metadata().glibc.is_some();
    let (title, counted) = if is_glibc { ("Chunk size", "in use") } else { ("Size class", "blocks") };
    write_heading(out, title, &format!("{counted:>9}  empty…full"))?;
    let (shown, rest) = listing.split(&analysis.classes, |class| &class.usage);
    for class in shown {
        let count = match class.class {
            Class::FreePages | Class::Stretches => String::new(),
            _ => Count(if is_glibc { class.used_slots } else { class.blocks }).to_string(),
        };
        let blocks = format!("{count:>9}  {}", histogram(class));
        write_usage(out, &class.class.to_string(), &class.usage, &blocks)?;
    }
    write_rest(out, rest.iter().map(|class| class.usage))?;
    if analysis.classes.iter().any(|class| class.class == Class::Regular) {
        writeln!(out, "Largest free gap among regular allocations: {}.", Bytes(analysis.largest_free_gap))?;
    }
    Ok(())
}

fn histogram(class: &ClassSummary) -> String {
    const BARS: [char; 9] = ['·', '▁', '▂', '▃', '▄', '▅', '▆', '▇', '█'];
    let tallest = class.fullness.into_iter().fold(1, u64::max);
    match class.class {
        Class::Slots(_) | Class::Python(_) | Class::Chunks(_) | Class::Stretches => {
            class.fullness.iter().map(|blocks| BARS[(blocks * 8).div_ceil(tallest) as usize]).collect()
        }
        Class::Regular | Class::Unused | Class::PythonUnused | Class::FreePages | Class::Mapped => {
            String::new()
        }
    }
}

/// The keys that identify a class.
#[derive(Serialize)]
pub struct ClassKey {
    kind: &'static str,
    slot_size: Option<u64>,
}

impl From<Class> for ClassKey {
    fn from(class: Class) -> Self {
        Self { kind: kind(class), slot_size: class.slot_size() }
    }
}

#[derive(Serialize)]
pub struct Json {
    #[serde(flatten)]
    class: ClassKey,
    blocks: u64,
    used_slots: u64,
    total_slots: u64,
    #[serde(flatten)]
    usage: Usage,
    fullness: [u64; FULLNESS_BINS],
}

pub fn json(report: &Report<'_>) -> Vec<Json> {
    let json = |&ClassSummary { class, blocks, used_slots, total_slots, usage, fullness, .. }| Json {
        class: class.into(),
        blocks,
        used_slots,
        total_slots,
        usage,
        fullness,
    };
    report.analysis.classes.iter().map(json).collect()
}

fn kind(class: Class) -> &'static str {
    match class {
        Class::Slots(_) => "slots",
        Class::Regular => "regular",
        Class::Unused => "unused",
        Class::Python(_) => "python",
        Class::PythonUnused => "python_unused",
        Class::Stretches | Class::Chunks(_) => "chunks",
        Class::FreePages => "free_pages",
        Class::Mapped => "mapped",
    }
}

/// Every cell is a number or one of our own words, so none needs quoting.
pub fn write_csv(out: &mut dyn Write, analysis: &Analysis<'_>) -> io::Result<()> {
    let usage_names = Usage::default().figures().map(|(name, _)| name).join(",");
    writeln!(out, "kind,slot_size,blocks,used_slots,total_slots,{usage_names}")?;
    for class in &analysis.classes {
        let slot_size = class.class.slot_size().map(|size| size.to_string()).unwrap_or_default();
        write!(out, "{},{slot_size}", kind(class.class))?;
        write!(out, ",{},{},{}", class.blocks, class.used_slots, class.total_slots)?;
        class.usage.figures().iter().try_for_each(|(_, figure)| write!(out, ",{figure}"))?;
        writeln!(out)?;
    }
    Ok(())
}

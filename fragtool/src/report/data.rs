//! The report for programs: JSON and CSV. `docs/report.md` describes every key, and each is a promise.

use std::io::{self, Write};

use dfwmalloc_analysis::{Action, Analysis, Arena, Class, ClassSummary, Ledger, Remedy, Sites, Usage};
use dfwmalloc_protocol::display::Percent;
use dfwmalloc_protocol::dump::Metadata;
use serde_json::{Value, json};

pub fn write_json(out: &mut dyn Write, value: &Value) -> io::Result<()> {
    writeln!(out, "{value:#}")
}

pub fn report_json(analysis: &Analysis<'_>) -> Value {
    let (metadata, ledger, sites) = (analysis.dump.metadata(), &analysis.ledger, analysis.sites());
    json!({
        "pid": metadata.pid,
        "command": metadata.command,
        "time": metadata.time,
        "rss_anon": metadata.rss_anon,
        "swap": metadata.swap,
        "has_residency": analysis.dump.has_residency(),
        "partial": metadata.partial,
        "skipped": metadata.skipped,
        "caveats": analysis.caveats(),
        "ledger": ledger_json(ledger),
        "excess": ledger.excess,
        "live": analysis.heap.live,
        "waste_percent": Percent::of(ledger.waste(), ledger.total()).0,
        // The missing rows could hold any amount of waste.
        "healthy": Some(analysis.is_healthy()).filter(|&healthy| !healthy || analysis.is_complete()),
        "largest_free_gap": analysis.largest_free_gap,
        "size_classes": Value::from_iter(analysis.classes.iter().map(class_summary_json)),
        "arenas": Value::from_iter(analysis.arenas.iter().map(arena_json)),
        "remedies": Value::from_iter(analysis.remedies().iter().map(remedy_json)),
        "sites": sites.as_ref().map_or(json!([]), |sites| sites_json(sites, metadata)),
        "sampling": sites.map(|sites| json!({
            "one_page_in": metadata.sampling,
            "samples": sites.samples,
            "unattributed_bytes": sites.unattributed,
            "rounding_bytes": sites.rounding.bytes,
            "rounding_margin": sites.rounding.margin,
        })),
    })
}

pub fn ledger_json(ledger: &Ledger) -> Value {
    Value::from_iter(ledger.parts())
}

/// The keys that identify a class, to which the caller adds figures.
pub fn class_json(class: Class) -> Value {
    json!({ "kind": kind(class), "slot_size": class.slot_size() })
}

fn kind(class: Class) -> &'static str {
    match class {
        Class::Slots(_) => "slots",
        Class::Regular => "regular",
        Class::Unused => "unused",
    }
}

fn class_figures(class: &ClassSummary) -> impl Iterator<Item = (&'static str, u64)> {
    let counts =
        [("blocks", class.blocks), ("used_slots", class.used_slots), ("total_slots", class.total_slots)];
    counts.into_iter().chain(class.usage.figures())
}

fn class_summary_json(class: &ClassSummary) -> Value {
    let mut object = class_json(class.class);
    class_figures(class).for_each(|(key, figure)| object[key] = figure.into());
    object["fullness"] = json!(class.fullness);
    object
}

fn arena_json(arena: &Arena<'_>) -> Value {
    let mut object = Value::from_iter(arena.usage.figures());
    object["arena"] = arena.id.into();
    object["blocks"] = arena.blocks.into();
    object["threads"] =
        arena.threads.iter().map(|thread| json!({ "tid": thread.tid, "name": thread.name })).collect();
    object
}

fn remedy_json(remedy: &Remedy) -> Value {
    let (action, class) = match remedy.action {
        Action::Trim => ("trim", None),
        Action::Repack(class) => ("repack", Some(class)),
        Action::RepackRest => ("repack_rest", None),
        Action::MergeArenas => ("merge_arenas", None),
    };
    json!({
        "action": action,
        "slot_size": class.and_then(Class::slot_size),
        "bytes": remedy.bytes,
        "accuracy": remedy.accuracy.name(),
    })
}

fn sites_json(sites: &Sites, metadata: &Metadata) -> Value {
    Value::from_iter(sites.ranked.iter().map(|site| {
        json!({
            "id": site.id,
            "frames": site.frames(metadata),
            "pinned_bytes": site.pinned.bytes,
            "pinned_margin": site.pinned.margin,
            "pinned_alone_bytes": site.pinned_alone.bytes,
            "pinned_alone_margin": site.pinned_alone.margin,
            "live_bytes": site.live.bytes,
            "live_margin": site.live.margin,
            "samples": site.samples,
            "pages": site.pages,
            "median_age_ms": site.median_age_ms,
        })
    }))
}

/// Every cell is a number or one of our own words, so none needs quoting.
pub fn write_csv(out: &mut dyn Write, analysis: &Analysis<'_>) -> io::Result<()> {
    let usage_names = Usage::default().figures().map(|(name, _)| name).join(",");
    writeln!(out, "kind,slot_size,blocks,used_slots,total_slots,{usage_names}")?;
    for class in &analysis.classes {
        let slot_size = class.class.slot_size().map(|size| size.to_string()).unwrap_or_default();
        write!(out, "{},{slot_size}", kind(class.class))?;
        class_figures(class).try_for_each(|(_, figure)| write!(out, ",{figure}"))?;
        writeln!(out)?;
    }
    Ok(())
}

//! The size classes and arenas that changed.

use std::io::{self, Write};

use dfwmalloc_analysis::Change;
use dfwmalloc_cli::display::SignedBytes;
use serde::Serialize;

use super::Comparison;
use super::text::{write_line, write_rest};
use crate::report::{ClassKey, arena_name, arena_owner};

pub fn write_classes(out: &mut dyn Write, comparison: &Comparison<'_>) -> io::Result<()> {
    let classes = comparison.history.difference.classes.iter();
    write_changes(
        out,
        if comparison.last.dump.metadata().glibc.is_some() { "Chunk size" } else { "Size class" },
        classes.map(|(class, change)| (class.to_string(), change, None)),
        comparison.top,
    )
}

pub fn write_arenas(out: &mut dyn Write, comparison: &Comparison<'_>) -> io::Result<()> {
    let changes = comparison.history.difference.arenas.iter().map(|(id, change)| {
        let [first, last] =
            [&comparison.first, &comparison.last].map(|it| it.arenas.iter().find(|arena| arena.id == *id));
        (last.or(first).map_or(id.to_string(), arena_name), change, last.and_then(arena_owner))
    });
    write_changes(out, "Arena", changes, comparison.top)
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
    write_rest(out, count, top, "changed")
}

/// The change in each figure of a `Usage`.
#[derive(Serialize)]
pub struct Growth {
    size: i64,
    live: i64,
    used: i64,
    free_pinned: i64,
    free_releasable: i64,
    management: i64,
}

impl From<&Change> for Growth {
    fn from(change: &Change) -> Self {
        Self {
            size: change.of(|it| it.size),
            live: change.of(|it| it.live),
            used: change.of(|it| it.used),
            free_pinned: change.of(|it| it.free_pinned),
            free_releasable: change.of(|it| it.free_releasable),
            management: change.of(|it| it.management),
        }
    }
}

#[derive(Serialize)]
pub struct ClassJson {
    #[serde(flatten)]
    class: ClassKey,
    #[serde(flatten)]
    growth: Growth,
}

#[derive(Serialize)]
pub struct ArenaJson {
    arena: u32,
    #[serde(flatten)]
    growth: Growth,
}

pub fn classes_json(comparison: &Comparison<'_>) -> Vec<ClassJson> {
    let classes = comparison.history.difference.classes.iter();
    classes.map(|(class, change)| ClassJson { class: (*class).into(), growth: change.into() }).collect()
}

pub fn arenas_json(comparison: &Comparison<'_>) -> Vec<ArenaJson> {
    let arenas = comparison.history.difference.arenas.iter();
    arenas.map(|(arena, change)| ArenaJson { arena: *arena, growth: change.into() }).collect()
}

//! Python's own heap, and the types that pin memory.

use std::cmp::Reverse;
use std::io::{self, Write};

use dfwmalloc_analysis::{Action, Analysis, Class, Remedy, TypeName, Types, Usage, total_holding};
use dfwmalloc_cli::display::{Bytes, Count, Percent, shorten};
use dfwmalloc_protocol::dump::{Holding, Python};
use serde::Serialize;

use super::Report;

/// How many types, and how many sizes of unnamed blocks, fit the screen.
const LINES: usize = 4;
const UNNAMED_LINES: usize = 2;
const NAME_WIDTH: usize = 28;
const COLLECT: &str = "Call gc.collect(), which empties Python's free lists";

pub fn write(out: &mut dyn Write, report: &Report<'_>) -> io::Result<()> {
    let analysis = report.analysis;
    if let Some(types) = analysis.types() {
        write_table(out, &types, report.top)?;
    }
    let pools = pools(analysis);
    match &analysis.dump.metadata().python {
        Some(python) if pools.size > 0 => {
            let (name, resident) = (shorten(&python.name, 24), Bytes(pools.resident()));
            writeln!(out, "\n{name} has {resident} in its own pools. It returns only whole arenas of")?;
            writeln!(out, "them, so no trim helps there. Objects on its own free lists count as used.")
        }
        _ => Ok(()),
    }
}

/// A table of the types that pin most or, where they hold far more than they pin, that hold most.
pub fn write_table(out: &mut dyn Write, types: &Types, top: Option<usize>) -> io::Result<()> {
    let named = total_holding(types.ranked.iter().map(|it| &it.1));
    let all = total_holding([&named, &types.all_unnamed()]);
    // A program that was built without RTTI still has a few objects of libraries that were not.
    let is_telling = top.is_some() || named.live + named.pinned > (all.live + all.pinned) / 50;
    if types.ranked.is_empty() || !is_telling {
        return Ok(());
    }
    let error = |text: &str| if types.is_sampled() { format!("{text:>7}") } else { String::new() };
    let heading = error("error");
    writeln!(
        out,
        "\n{:<NAME_WIDTH$}{:>9}{heading}{:>7}{:>10}{:>12}{heading}",
        "Type", "pins", "share", "live", "count"
    )?;
    let mut line = |name: &str, holding: &Holding| {
        // A C++ name is often too long for a cell, and its end is as telling as its start.
        let name = if name.chars().count() < NAME_WIDTH {
            name
        } else {
            writeln!(out, "{}", shorten(name, if top.is_some() { usize::MAX } else { 79 }))?;
            ""
        };
        let (pinned, share) = (Bytes(holding.pinned), Percent::of(holding.pinned, all.pinned));
        let (live, count) = (Bytes(holding.live), Count(holding.count));
        let pinned_error = error(&relative(holding.pinned_margin, holding.pinned));
        let live_error = error(&relative(holding.live_margin, holding.live));
        writeln!(
            out,
            "{name:<NAME_WIDTH$}{pinned:>9}{pinned_error}{share:>7}{live:>10}{count:>12}{live_error}"
        )
    };
    let [shown, rest] = split(&types.ranked, &all, top, LINES);
    shown.iter().try_for_each(|(name, holding)| line(&name.to_string(), holding))?;
    if !rest.is_empty() {
        line(&format!("{} more", Count(rest.len() as u64)), &total_holding(rest.iter().map(|it| &it.1)))?;
    }
    let [shown, rest] = split(&types.unnamed, &all, top, UNNAMED_LINES);
    shown
        .iter()
        .try_for_each(|(size, holding)| line(&format!("unnamed, {}", unnamed_size(*size)), holding))?;
    if !rest.is_empty() {
        let name = if shown.is_empty() { "unnamed" } else { "unnamed, other sizes" };
        line(name, &total_holding(rest.iter().map(|it| &it.1)))?;
    }
    if types.is_sampled() {
        let (read, all) = (Count(types.pages_read), Count(types.pages));
        writeln!(out, "Scaled up from {read} of {all} pages. The errors hold 19 times in 20.")?;
    }
    Ok(())
}

/// A margin as a share of its figure.
fn relative(margin: u64, figure: u64) -> String {
    match Percent::of(margin, figure).0 {
        _ if figure == 0 => "-".into(),
        percent @ ..9.9 => format!("±{:.1}%", (percent * 10.0).ceil() / 10.0),
        percent => format!("±{:.0}%", percent.min(999.0)),
    }
}

fn unnamed_size(size: u64) -> String {
    if size <= 1024 { format!("{size} B") } else { format!("up to {}", Bytes(size)) }
}

/// What gets a line of its own, and the rest. Whatever holds much is shown though it pins nothing, and where little is
/// pinned at all, what holds most comes first.
fn split<'a, K>(
    list: &'a [(K, Holding)],
    all: &Holding,
    top: Option<usize>,
    lines: usize,
) -> [Vec<&'a (K, Holding)>; 2] {
    let (mut list, is_by_live) = (Vec::from_iter(list), all.pinned < all.live / 10);
    if is_by_live {
        list.sort_by_key(|(_, holding)| Reverse(holding.live));
    }
    let is_shown = |rank: usize, holding: &Holding| match top {
        Some(top) => rank < top,
        None if is_by_live => rank < lines && holding.live > all.live / 25 || holding.live > all.live / 8,
        None => rank < lines && holding.pinned > all.pinned / 50 || holding.live > all.live / 8,
    };
    let (shown, rest): (Vec<_>, Vec<_>) =
        list.into_iter().enumerate().partition(|(rank, it)| is_shown(*rank, &it.1));
    [shown, rest].map(|part| part.into_iter().map(|it| it.1).collect())
}

fn pools(analysis: &Analysis<'_>) -> Usage {
    analysis.classes.iter().filter(|class| class.class.is_python()).map(|class| class.usage).sum()
}

/// What to do for one of Python's two remedies. The first line stands alone.
pub fn advice(remedy: &Remedy, analysis: &Analysis<'_>) -> String {
    if remedy.action == Action::PythonOnMalloc {
        let is_on_ours = analysis.dump.metadata().allocator() == Some("DFWMalloc");
        let preload = if is_on_ours { "" } else { "\n  LD_PRELOAD=$(dfwmalloc-fragtool library default)" };
        // A program that falls idle makes no call in which its pages could go back.
        return format!(
            "Restart with Python's objects on DFWMalloc\n  PYTHONMALLOC=malloc DFWMALLOC_BACKGROUND=1{preload}\n\
             This saving is part of that of repacking."
        );
    }
    // A copy made while the original lives would fill one of the holes.
    const HOW: &str = "pickle them all, drop them, and load them again.";
    match analysis.worst_type().filter(|(worst, _)| worst.language == "python") {
        Some((worst, holding)) if worst.name.ends_with(Python::ON_FREE_LIST) => match holding.pinned {
            pinned if pinned > remedy.bytes / 10 * 9 => COLLECT.into(),
            _ => format!("{COLLECT}\nThen repack the objects that survive:\n{HOW}"),
        },
        Some((worst, _)) => {
            format!("Repack what survives, above all each {}\nTo do so, {HOW}", shorten(&worst.name, 22))
        }
        None => format!("Repack the Python objects that survive\nTo do so, {HOW}"),
    }
}

/// How to repack a size class, if it is known which type pins it. The first line stands alone.
pub fn advice_for_class(class: Class, analysis: &Analysis<'_>) -> Option<String> {
    let (worst, _) = analysis.worst_type_in(class)?;
    let how = match &*worst.language {
        "python" if worst.name.ends_with(Python::ON_FREE_LIST) => COLLECT,
        // Unlike in Python's pools, the originals go last: a slot that was just freed is the next one handed out.
        "python" => "To do so, copy all through pickle, then drop the originals.",
        _ => "To do so, copy all survivors, then free the originals.",
    };
    Some(format!("Repack {class}, above all each {}\n{how}", shorten(&worst.name, NAME_WIDTH)))
}

#[derive(Serialize)]
pub struct Json<'a> {
    python: Option<PythonJson<'a>>,
    #[serde(flatten)]
    types: TypesJson,
}

#[derive(Serialize)]
struct PythonJson<'a> {
    name: &'a str,
    unread: Option<&'a str>,
    debug_hooks: bool,
    skipped_bytes: u64,
    pools: Usage,
}

#[derive(Serialize)]
pub struct TypesJson {
    types: Vec<Named<Figures>>,
    unnamed: Option<UnnamedJson>,
    naming: Option<NamingJson>,
}

/// The keys that identify a type, beside some figures.
#[derive(Serialize)]
pub struct Named<T> {
    #[serde(flatten)]
    pub name: TypeName,
    #[serde(flatten)]
    pub figures: T,
}

#[derive(Serialize)]
struct Figures {
    pinned_bytes: u64,
    pinned_margin: u64,
    live_bytes: u64,
    live_margin: u64,
    count: u64,
}

impl From<Holding> for Figures {
    fn from(Holding { count, live, live_margin, pinned, pinned_margin, .. }: Holding) -> Self {
        Self { pinned_bytes: pinned, pinned_margin, live_bytes: live, live_margin, count }
    }
}

#[derive(Serialize)]
struct UnnamedJson {
    #[serde(flatten)]
    figures: Figures,
    sizes: Vec<SizeJson>,
}

#[derive(Serialize)]
struct SizeJson {
    size: u64,
    #[serde(flatten)]
    figures: Figures,
}

#[derive(Serialize)]
struct NamingJson {
    pages: u64,
    pages_read: u64,
}

impl From<Option<Types>> for TypesJson {
    fn from(types: Option<Types>) -> Self {
        Self {
            unnamed: types.as_ref().map(|types| UnnamedJson {
                figures: types.all_unnamed().into(),
                sizes: types
                    .unnamed
                    .iter()
                    .map(|&(size, it)| SizeJson { size, figures: it.into() })
                    .collect(),
            }),
            naming: types.as_ref().map(|&Types { pages, pages_read, .. }| NamingJson { pages, pages_read }),
            types: types
                .into_iter()
                .flat_map(|it| it.ranked)
                .map(|(name, it)| Named { name, figures: it.into() })
                .collect(),
        }
    }
}

pub fn json<'a>(report: &Report<'a>) -> Json<'a> {
    let python = report.analysis.dump.metadata().python.as_ref().map(|python| PythonJson {
        name: &python.name,
        unread: python.unread.as_deref(),
        debug_hooks: python.has_debug_hooks,
        skipped_bytes: python.skipped,
        pools: pools(report.analysis),
    });
    Json { python, types: report.analysis.types().into() }
}

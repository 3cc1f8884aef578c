//! The report for people: one screen, 80 columns wide.

use std::cmp::Reverse;
use std::io::{self, Write};

use dfwmalloc_analysis::{Action, Analysis, Class, ClassSummary, Remedy, Usage};
use dfwmalloc_protocol::display::{Bytes, Count, Percent, shorten};
use dfwmalloc_protocol::dump::{Metadata, Thread};

use super::sites;

/// How many lines of each list fit the screen.
const CLASSES: usize = 5;
const ARENAS: usize = 3;
const CLASSES_BESIDE_SITES: usize = 3;
const REMEDIES: usize = 3;

/// `pid` is the process as the user named it. The dump's own may belong to another PID namespace.
pub fn write(
    out: &mut dyn Write,
    analysis: &Analysis<'_>,
    top: Option<usize>,
    pid: Option<u32>,
) -> io::Result<()> {
    let sites = analysis.sites();
    write_summary(out, analysis)?;
    write_ledger(out, analysis)?;
    if !analysis.rows.is_empty() {
        // Sites say more than the tail of the other lists, and take its place.
        let (classes, arenas) = if sites.is_some() { (CLASSES_BESIDE_SITES, 1) } else { (CLASSES, ARENAS) };
        write_classes(out, analysis, Listing::new(analysis, top, classes))?;
        write_arenas(out, analysis, Listing::new(analysis, top, arenas))?;
    }
    if let Some(sites) = &sites {
        sites::write_table(out, analysis, sites, top)?;
    }
    write_remedies(out, analysis, top.unwrap_or(0).max(REMEDIES), pid)
}

/// The process that a dump is of, if it says.
pub fn title(metadata: &Metadata) -> Option<String> {
    let command = metadata.command.as_deref().map(|command| shorten(without_folder(command), 44));
    match (command, metadata.pid) {
        (Some(command), Some(pid)) => Some(format!("{command} (pid {pid})")),
        (None, Some(pid)) => Some(format!("pid {pid}")),
        (command, None) => command.map(String::from),
    }
}

/// A long path would crowd out the program's name.
fn without_folder(command: &str) -> &str {
    let program = command.split(' ').next().unwrap_or_default();
    let folder = program.rfind('/').filter(|_| program.starts_with('/'));
    folder.map_or(command, |end| &command[end + 1..])
}

fn write_summary(out: &mut dyn Write, analysis: &Analysis<'_>) -> io::Result<()> {
    let (metadata, ledger) = (analysis.dump.metadata(), &analysis.ledger);
    let heading: Vec<_> = title(metadata)
        .into_iter()
        .chain(metadata.time.as_deref().map(|time| shorten(time, 25).into()))
        .collect();
    if !heading.is_empty() {
        writeln!(out, "{}", heading.join(", "))?;
    }
    let judgement = match (analysis.is_healthy(), analysis.is_complete()) {
        (true, true) => "The heap is healthy",
        (true, false) => "Too little was read to judge",
        (false, _) if ledger.free_pinned >= ledger.free_releasable => "The heap is fragmented",
        (false, _) => "The heap keeps free pages",
    };
    let (waste, total) = (ledger.waste(), ledger.total());
    let free = match Percent::of(waste, total) {
        _ if !analysis.is_complete() => format!("at least {}", Bytes(waste)),
        // In a tiny heap, a large share would alarm for nothing.
        Percent(10.0..) if analysis.is_healthy() => format!("only {}", Bytes(waste)),
        share => format!("{} ({share})", Bytes(waste)),
    };
    writeln!(out, "{judgement}: {free} of {} resident is free.", Bytes(total))?;
    analysis.caveats().iter().try_for_each(|caveat| writeln!(out, "{caveat}"))
}

fn write_ledger(out: &mut dyn Write, analysis: &Analysis<'_>) -> io::Result<()> {
    const MEANINGS: [&str; 5] = [
        "held by the program",
        "on a page with something used",
        "a trim would return it",
        "the allocator's own",
        "stacks and other mappings",
    ];
    let (metadata, ledger) = (analysis.dump.metadata(), &analysis.ledger);
    writeln!(out)?;
    for ((name, bytes), meaning) in ledger.parts().into_iter().zip(MEANINGS) {
        let share = Percent::of(bytes, ledger.total());
        let bar = "█".repeat((share.0 * 0.14).round() as usize);
        match name {
            "outside_heap" if !analysis.knows_outside_heap() => writeln!(out, "{name:<16}{:>9}", "unknown")?,
            _ => writeln!(out, "{name:<16}{:>9} {share:>5}  {bar:<14}  {meaning}", Bytes(bytes))?,
        }
    }
    if let Some(swap) = metadata.swap {
        writeln!(out, "{:<16}{:>9}{:24}not part of the total", "(swap)", Bytes(swap), "")?;
    }
    // A little is normal: the untouched end of a buffer.
    let absent = analysis.heap.live - analysis.heap.used;
    if absent > ledger.total() / 20 {
        writeln!(out, "The program also holds {} that is untouched or in swap.", Bytes(absent))?;
    }
    Ok(())
}

fn write_heading(out: &mut dyn Write, first: &str, rest: &str) -> io::Result<()> {
    writeln!(out, "\n{first:<16}{:>9}{:>11}{:>12}  {rest}", "used", "pinned", "releasable")
}

fn write_usage(out: &mut dyn Write, name: &str, usage: &Usage, rest: &str) -> io::Result<()> {
    let [used, pinned, releasable] = [usage.used, usage.free_pinned, usage.free_releasable].map(Bytes);
    writeln!(out, "{}", format!("{name:<16}{used:>9}{pinned:>11}{releasable:>12}  {rest}").trim_end())
}

/// Which size classes or arenas get a line of their own.
struct Listing {
    weight: fn(&Usage) -> u64,
    most_lines: usize,
    least_weight: u64,
}

impl Listing {
    fn new(analysis: &Analysis<'_>, top: Option<usize>, room: usize) -> Self {
        // Where waste is no problem, the question is what holds the memory.
        let weight = if analysis.is_healthy() { |usage: &Usage| usage.used } else { Usage::waste };
        let least_weight = if top.is_some() { 0 } else { weight(&analysis.heap) / 100 };
        Self { weight, most_lines: top.unwrap_or(room), least_weight }
    }

    /// What is shown, the heaviest first, and what is summed on one line. One line is not worth summing.
    fn split<'a, T>(&self, list: &'a [T], usage: fn(&T) -> &Usage) -> (Vec<&'a T>, Vec<&'a T>) {
        let weight = |item: &&T| (self.weight)(usage(item));
        let mut shown: Vec<_> = list.iter().collect();
        shown.sort_by_key(|item| Reverse(weight(item)));
        let heavy = shown.partition_point(|item| weight(item) >= self.least_weight);
        let lines = heavy.max(1).min(self.most_lines);
        let rest = if shown.len() > lines + 1 { shown.split_off(lines) } else { Vec::new() };
        (shown, rest)
    }
}

fn write_rest(out: &mut dyn Write, rest: impl ExactSizeIterator<Item = Usage>) -> io::Result<()> {
    match rest.len() {
        0 => Ok(()),
        count => write_usage(out, &format!("{} more", Count(count as u64)), &rest.sum(), ""),
    }
}

fn write_classes(out: &mut dyn Write, analysis: &Analysis<'_>, listing: Listing) -> io::Result<()> {
    write_heading(out, "Size class", &format!("{:>9}  empty…full", "blocks"))?;
    let (shown, rest) = listing.split(&analysis.classes, |class| &class.usage);
    for class in shown {
        let blocks = format!("{:>9}  {}", Count(class.blocks), histogram(class));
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
        Class::Slots(_) => {
            class.fullness.iter().map(|blocks| BARS[(blocks * 8).div_ceil(tallest) as usize]).collect()
        }
        Class::Regular | Class::Unused => String::new(),
    }
}

fn write_arenas(out: &mut dyn Write, analysis: &Analysis<'_>, listing: Listing) -> io::Result<()> {
    let knows_threads = !analysis.dump.metadata().threads.is_empty();
    write_heading(out, "Arena", "thread")?;
    let (shown, rest) = listing.split(&analysis.arenas, |arena| &arena.usage);
    for arena in shown {
        let owner =
            threads(&arena.threads).unwrap_or_else(|| if knows_threads { "none" } else { "unknown" }.into());
        write_usage(out, &arena.id.to_string(), &arena.usage, &owner)?;
    }
    write_rest(out, rest.iter().map(|arena| arena.usage))
}

/// The name and id of an arena's first thread, and how many share it.
pub fn threads(threads: &[&Thread]) -> Option<String> {
    let (first, others) = threads.split_first()?;
    let others = if others.is_empty() { String::new() } else { format!(" +{}", others.len()) };
    Some(format!("{} ({}){others}", shorten(&first.name, 15), first.tid).trim_start().into())
}

fn write_remedies(
    out: &mut dyn Write,
    analysis: &Analysis<'_>,
    shown: usize,
    pid: Option<u32>,
) -> io::Result<()> {
    let (remedies, ledger) = (analysis.remedies(), &analysis.ledger);
    let pid = pid.map_or("PID".into(), |pid| pid.to_string());
    if !remedies.is_empty() {
        writeln!(out, "\nWhat to do")?;
    } else if !analysis.is_healthy() {
        writeln!(out, "\nThe waste is spread thin: no one remedy would return enough to matter.")?;
    }
    let mut omitted = Vec::new();
    for (rank, remedy) in remedies.iter().enumerate() {
        // Only the repacks are alike enough to be summed, and a trim is the easiest remedy of all.
        if rank >= shown && matches!(remedy.action, Action::Repack(_)) {
            omitted.push(remedy);
        } else {
            write_remedy(out, remedy, &advice(remedy, &remedies, analysis, &pid))?;
        }
    }
    match omitted[..] {
        [] => {}
        [only] => write_remedy(out, only, &advice(only, &remedies, analysis, &pid))?,
        [first, ..] => {
            let sum = Remedy { bytes: omitted.iter().map(|remedy| remedy.bytes).sum(), ..*first };
            write_remedy(out, &sum, &format!("Repack {} more classes: --top lists them", omitted.len()))?;
        }
    }
    let needs_repacking =
        remedies.iter().any(|remedy| matches!(remedy.action, Action::Repack(_) | Action::RepackRest));
    if needs_repacking && analysis.dump.metadata().sampling.is_none() {
        writeln!(out, "To learn which code pins these pages, run the program with DFWMALLOC_SITES=1.")?;
    }
    if analysis.is_complete() && ledger.outside_heap > (ledger.total() / 4).max(16 << 20) {
        let outside = Bytes(ledger.outside_heap);
        writeln!(out, "\n{outside} did not come from malloc: /proc/{pid}/smaps lists the mappings.")?;
    }
    Ok(())
}

fn write_remedy(out: &mut dyn Write, remedy: &Remedy, advice: &str) -> io::Result<()> {
    writeln!(out, "{:>9}  {:<8}  {advice}", Bytes(remedy.bytes), remedy.accuracy.name())
}

fn advice(remedy: &Remedy, all: &[Remedy], analysis: &Analysis<'_>, pid: &str) -> String {
    match remedy.action {
        Action::Trim => format!("Trim now: dfwmalloc-fragtool trim {pid}"),
        Action::Repack(class) => format!("Repack {class}: copy all survivors, then free the originals"),
        Action::RepackRest if all.iter().any(|other| matches!(other.action, Action::Repack(_))) => {
            "Repack all the other classes".into()
        }
        Action::RepackRest => "Repack all classes: copy all data, then free the originals".into(),
        Action::MergeArenas => {
            format!("Merge {} arenas: allocate from fewer threads", Count(analysis.arenas.len() as u64))
        }
    }
}

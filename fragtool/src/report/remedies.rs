//! What to do, and what each remedy would return.

use std::io::{self, Write};

use dfwmalloc_analysis::{Accuracy, Action, Analysis, Remedy, TypeName};
use dfwmalloc_cli::display::{Bytes, Count, shorten, wrap};
use dfwmalloc_protocol::dump::Descendants;
use serde::Serialize;

use super::Report;
use super::summary::write_wrapped;

pub const SPREAD_THIN: &str = "The waste is spread thin: no one remedy would return enough to matter.";
/// How many remedies fit the screen.
const LINES: usize = 3;
/// Less than this is not worth a sentence.
const NOTABLE: u64 = 1 << 20;

pub fn write(out: &mut dyn Write, report: &Report<'_>) -> io::Result<()> {
    let (analysis, pid) = (report.analysis, report.pid_text());
    let remedies = &report.remedies;
    let advised = Vec::from_iter(remedies.iter().map(|it| (it, advice(it, remedies, analysis, &pid))));
    write_list(out, &advised, report.top)?;
    let first_repack = advised.iter().find(|(remedy, _)| remedy.action.is_repack());
    let (needs_repacking, worst) = (first_repack.is_some(), analysis.worst_type().map(|(worst, _)| worst));
    let is_news = |worst: &&TypeName| {
        first_repack.is_some_and(|(_, advice)| !advice.contains(&format!("each {}\n", worst.name)))
    };
    if let Some(worst) = worst.as_ref().filter(is_news) {
        writeln!(out, "Start with {}, the type that pins most.", shorten(&worst.name, 40))?;
    }
    // Nothing can tell an interpreter that its object has moved.
    if needs_repacking && !analysis.has_first_library() && worst.is_none_or(|it| it.language != "python") {
        writeln!(out, "dfwmalloc_move repacks block by block, with no second copy: see docs/api.md.")?;
    }
    if needs_repacking && analysis.dump.metadata().sampling.is_none() {
        writeln!(out, "To learn which code pins these pages, run the program with DFWMALLOC_SITES=1.")?;
    }
    let notes = Vec::from_iter([on_sharers(analysis), on_descendants(analysis, &pid)].into_iter().flatten());
    if !notes.is_empty() {
        writeln!(out)?;
    }
    notes.iter().try_for_each(|note| write_wrapped(out, note))
}

/// Each remedy with its words.
pub fn write_list(out: &mut dyn Write, remedies: &[(&Remedy, String)], top: Option<usize>) -> io::Result<()> {
    let alternatives = remedies.iter().filter(|(it, _)| matches!(it.action, Action::Glibc(_))).count();
    let has_plan = remedies.iter().any(|(it, _)| it.action == Action::FollowPlan);
    match remedies.len() {
        0 => {}
        _ if alternatives > 1 || has_plan => writeln!(out, "\nWhat to do (the prices overlap)")?,
        _ => writeln!(out, "\nWhat to do")?,
    }
    let mut omitted = Vec::new();
    for (rank, (remedy, advice)) in remedies.iter().enumerate() {
        // Only the repacks are alike enough to be summed, and a trim is the easiest remedy of all.
        if rank >= top.unwrap_or(0).max(LINES) && matches!(remedy.action, Action::Repack(_)) {
            omitted.push((*remedy, advice));
        } else {
            write_remedy(out, remedy, advice)?;
        }
    }
    match omitted[..] {
        [] => Ok(()),
        [(only, advice)] => write_remedy(out, only, advice),
        [(first, _), ..] => {
            let sum = Remedy { bytes: omitted.iter().map(|(remedy, _)| remedy.bytes).sum(), ..first.clone() };
            write_remedy(out, &sum, &format!("Repack {} more classes: --top lists them", omitted.len()))
        }
    }
}

fn write_remedy(out: &mut dyn Write, remedy: &Remedy, advice: &str) -> io::Result<()> {
    let advice = advice.replace('\n', &format!("\n{:21}", ""));
    writeln!(out, "{:>9}  {:<8}  {advice}", Bytes(remedy.bytes), remedy.accuracy.name())
}

/// A remedy as the second sentence of the report.
pub fn sentence(remedy: &Remedy, advice: &str) -> String {
    let first_line = advice.lines().next().unwrap_or_default();
    let (first, rest) = first_line.split_at(first_line.chars().next().map_or(0, char::len_utf8));
    let hedge = match remedy.accuracy {
        Accuracy::Exact => "",
        Accuracy::Bound => "up to ",
        Accuracy::Estimate => "about ",
    };
    format!("To save {hedge}{}, {}{rest}", Bytes(remedy.bytes), first.to_lowercase())
}

/// The first line stands alone, and each has room for 59 characters.
pub fn advice(remedy: &Remedy, all: &[Remedy], analysis: &Analysis<'_>, pid: &str) -> String {
    match remedy.action {
        Action::Trim => format!("Trim now: dfwmalloc-fragtool trim {pid}{}", to_keep_it_so(analysis)),
        Action::Background => without_trim(analysis),
        Action::Unlock => "Unlock the heap: leave out mlockall, or call munlockall\n\
                           No trim returns locked pages; malloc_trim(0) then does."
            .into(),
        Action::Repack(class) => super::types::advice_for_class(class, analysis)
            .unwrap_or_else(|| format!("Repack {class}: copy all survivors, then free the originals")),
        Action::RepackRest if all.iter().any(|other| matches!(other.action, Action::Repack(_))) => {
            "Repack all the other classes".into()
        }
        Action::RepackRest => "Repack all classes: copy all data, then free the originals".into(),
        Action::FollowPlan => format!(
            "Restart with a plan that keeps the worst call sites apart\n\
             dfwmalloc-fragtool report --plan -o plan.txt {pid}\n\
             Then set DFWMALLOC_PLAN=plan.txt. It needs no rebuild."
        ),
        Action::PythonOnMalloc | Action::RepackPython => super::types::advice(remedy, analysis),
        Action::Glibc(action) => super::glibc::advice(action, analysis, pid),
        Action::MergeArenas => {
            let threads = analysis.dump.metadata().threads.len().max(analysis.arenas.len());
            format!("Allocate from fewer threads than {}", Count(threads as u64))
        }
    }
}

/// The settings that would have free pages returned within a second or two, unless the process has them.
fn missing_settings(analysis: &Analysis<'_>) -> Option<&'static str> {
    let setting = |name: &str| analysis.dump.metadata().process.settings.get(name).map(String::as_str);
    let is_slow = |delay: &str| delay.parse::<u64>().map_or(true, |milliseconds| milliseconds > 5000);
    match (setting("DFWMALLOC_PURGE_DELAY_MS").is_some_and(is_slow), setting("DFWMALLOC_BACKGROUND")) {
        (true, Some("1")) => Some("no DFWMALLOC_PURGE_DELAY_MS"),
        (true, _) => Some("DFWMALLOC_BACKGROUND=1 and no DFWMALLOC_PURGE_DELAY_MS"),
        (false, Some("1")) => None,
        (false, _) => Some("DFWMALLOC_BACKGROUND=1"),
    }
}

fn to_keep_it_so(analysis: &Analysis<'_>) -> String {
    let left = analysis.sharing.left_in_huge_pages;
    if left > analysis.sharing.private.free_releasable / 20 {
        return format!(
            "\nThis library leaves up to {} of that in huge pages\nuntil memory is short. Later ones free it at once.",
            Bytes(left)
        );
    }
    let fits = |settings: &&str| settings.len() < 30;
    match missing_settings(analysis) {
        Some(settings) if fits(&settings) => format!("\nTo have it done unasked, set {settings}."),
        Some(settings) => format!("\nTo have it done unasked, restart with\n{settings}."),
        None => String::new(),
    }
}

fn without_trim(analysis: &Analysis<'_>) -> String {
    let first = match missing_settings(analysis) {
        Some(settings) if settings.len() > 46 => {
            "Restart with DFWMALLOC_BACKGROUND=1\nAlso leave out DFWMALLOC_PURGE_DELAY_MS.".into()
        }
        Some(settings) => format!("Restart with {settings}"),
        None => "Wait a moment: DFWMALLOC_BACKGROUND is returning it".into(),
    };
    let refusal = analysis.dump.metadata().process.trim_refused.iter();
    let why =
        refusal.flat_map(|why| wrap(&format!("This tool cannot ask it to: {}.", shorten(why, 200)), 59));
    [first, "Or have the program call malloc_trim(0).".into()]
        .into_iter()
        .chain(why)
        .collect::<Vec<_>>()
        .join("\n")
}

/// The ancestor of the processes that may share this one's pages.
pub fn tree_root(analysis: &Analysis<'_>) -> Option<u64> {
    analysis.dump.metadata().process.family.map(|family| family.root)
}

fn on_sharers(analysis: &Analysis<'_>) -> Option<String> {
    let sharing = &analysis.sharing;
    let bytes =
        Some(sharing.shared.free_releasable).filter(|&it| it > NOTABLE.max(analysis.ledger.total() / 20))?;
    let how = match (tree_root(analysis), analysis.trim_action()) {
        (Some(root), Action::Trim) => format!(": `dfwmalloc-fragtool trim --tree {root}`"),
        _ => ".".into(),
    };
    let delay = Some(sharing.releasable_in_huge_pages).filter(|&it| it > bytes / 20);
    Some(format!(
        "A trim of this process alone frees no page that it shares. Trimming the whole tree would add up to {}{how}{}",
        Bytes(bytes),
        delay.map_or(String::new(), |bytes| format!("\n{}", in_huge_pages(bytes)))
    ))
}

pub fn in_huge_pages(bytes: u64) -> String {
    format!(
        "Of that trim, up to {} is in shared huge pages, which the kernel frees only when memory is short. To avoid \
         that, trim before the fork.",
        Bytes(bytes)
    )
}

fn on_descendants(analysis: &Analysis<'_>, pid: &str) -> Option<String> {
    let Descendants { count, largest, largest_bytes } = analysis.dump.metadata().process.descendants?;
    let below = match count {
        1 => format!("Process {largest} runs below this one, with {}.", Bytes(largest_bytes)),
        _ => format!(
            "{} processes run below this one; the largest, {largest}, has {}.",
            Count(count),
            Bytes(largest_bytes)
        ),
    };
    Some(format!("{below} For all together: `dfwmalloc-fragtool report --tree {pid}`"))
}

#[derive(Serialize)]
pub struct Json {
    action: &'static str,
    slot_size: Option<u64>,
    bytes: u64,
    accuracy: &'static str,
    advice: String,
}

impl Json {
    pub fn new(remedy: &Remedy, advice: String) -> Self {
        let Remedy { action, bytes, accuracy } = *remedy;
        Self {
            action: action.name(),
            slot_size: action.slot_size(),
            bytes,
            accuracy: accuracy.name(),
            advice,
        }
    }
}

pub fn json(report: &Report<'_>) -> Vec<Json> {
    let (remedies, pid) = (&report.remedies, report.pid_text());
    remedies.iter().map(|it| Json::new(it, advice(it, remedies, report.analysis, &pid))).collect()
}

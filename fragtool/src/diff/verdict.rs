//! The opening of a comparison: the verdict and its evidence.

use std::io::{self, Write};

use dfwmalloc_analysis::{Action, Change, Elsewhere, Usage, Verdict, growth, label};
use dfwmalloc_cli::display::{Bytes, Count, shorten, wrap};
use dfwmalloc_protocol::dump::{Mapped, Part};

use super::Comparison;
use crate::report;

pub fn write(out: &mut dyn Write, comparison: &Comparison<'_>) -> io::Result<()> {
    let difference = &comparison.history.difference;
    if let Some(title) = report::title(comparison.last.dump.metadata()) {
        writeln!(out, "{title}, {} dumps", Count(comparison.history.moments.len() as u64))?;
    }
    writeln!(out, "Verdict: {}", difference.headline())?;
    let main = evidence(comparison, difference.verdict()).into_iter().chain(advice(comparison));
    let others = difference.findings.iter().skip(1).flat_map(|&finding| evidence(comparison, finding));
    for line in main.chain(others).flat_map(|sentence| wrap(&sentence, 78)) {
        writeln!(out, "  {line}")?;
    }
    comparison.caveats().iter().try_for_each(|caveat| report::write_wrapped(out, caveat))
}

fn evidence(comparison: &Comparison<'_>, finding: Verdict) -> Vec<String> {
    let difference = &comparison.history.difference;
    let rise = Bytes(difference.rise(finding));
    let sentence = match finding {
        Verdict::LiveDataGrew => return of_rows(comparison, finding, "Live bytes"),
        Verdict::Fragmentation => return of_rows(comparison, finding, "Pinned free bytes"),
        Verdict::FreeMemoryKept if is_lazy(comparison) => {
            format!("The program gave up {} more with MADV_FREE.", Bytes(lazy_rise(comparison)))
        }
        Verdict::FreeMemoryKept => return of_rows(comparison, finding, "Releasable bytes"),
        Verdict::CopyOnWrite => {
            format!("{rise} that was shared with another process is now a copy of its own.")
        }
        Verdict::OutsideTheHeap => return outside(comparison),
        Verdict::UnreadMemoryGrew => format!("{rise} more is in {}.", Elsewhere::Unread.place()),
        Verdict::Overhead => {
            let [before, after] =
                [&comparison.first, &comparison.last].map(|it| it.dump.metadata().threads.len() as u64);
            let threads = format!(", as threads went from {} to {}", Count(before), Count(after));
            format!("The allocator's own state rose by {rise}{}.", if after > before { &threads } else { "" })
        }
        Verdict::Steady if difference.elsewhere.is_empty() => {
            format!(
                "None of live, pinned and releasable bytes rose by as much as {}.",
                Bytes(difference.threshold)
            )
        }
        Verdict::Steady => "Nothing in the heap or outside it rose by enough to matter.".into(),
    };
    vec![sentence]
}

fn of_rows(comparison: &Comparison<'_>, finding: Verdict, what: &str) -> Vec<String> {
    let difference = &comparison.history.difference;
    let grown = |change: &Change| change.of(|usage| finding.figure(usage));
    let class = difference.classes.iter().max_by_key(|(_, change)| grown(change));
    let place = class.map_or(String::new(), |(class, _)| format!(", most in {}", class.place()));
    let mut sentences = vec![format!("{what} rose by {}{place}.", Bytes(difference.rise(finding)))];
    let steps = comparison.history.moments.windows(2);
    if finding == Verdict::LiveDataGrew && steps.len() > 1 {
        let rises = steps.clone().filter(|step| step[1].live > step[0].live).count();
        sentences.push(format!("They rose at {rises} of {} steps.", steps.len()));
    }
    sentences
}

fn outside(comparison: &Comparison<'_>) -> Vec<String> {
    let difference = &comparison.history.difference;
    let least = (difference.rise(Verdict::OutsideTheHeap) / 10) as i64;
    let grown =
        difference.elsewhere.iter().filter(|(place, bytes)| *bytes > least && *place != Elsewhere::Unread);
    Vec::from_iter(grown.map(|&(place, bytes)| {
        let mapping =
            if let Elsewhere::Part(part) = place { grown_mapping(comparison, part, bytes) } else { None };
        let name = mapping.map_or(String::new(), |it| format!(": {}", shorten(&label(it), 60)));
        format!("{} more is in {}{name}.", Bytes(bytes.unsigned_abs()), place.place())
    }))
}

/// The mapping that has most of a part's growth. One with no name may have grown at either end.
fn grown_mapping<'a>(comparison: &Comparison<'a>, part: Part, bytes: i64) -> Option<&'a Mapped> {
    let [before, after] =
        [&comparison.first, &comparison.last].map(|it| &it.dump.metadata().process.mappings);
    let rise = |now: &Mapped| {
        let is_same = |it: &&Mapped| it.part == part && it.name == now.name;
        let earlier =
            before.iter().filter(is_same).find(|it| !it.name.is_empty() || it.address == now.address);
        growth(earlier.map_or(0, |it| it.bytes), now.bytes)
    };
    after.iter().filter(|it| it.part == part).max_by_key(|it| rise(it)).filter(|it| rise(it) > bytes / 2)
}

fn lazy_rise(comparison: &Comparison<'_>) -> u64 {
    let [before, after] =
        [&comparison.first, &comparison.last].map(|it| it.balance.lazy_free.iter().sum::<u64>());
    after.saturating_sub(before)
}

fn is_lazy(comparison: &Comparison<'_>) -> bool {
    lazy_rise(comparison) > comparison.history.difference.rise(Verdict::FreeMemoryKept) / 2
}

fn advice(comparison: &Comparison<'_>) -> Option<String> {
    let (difference, last) = (&comparison.history.difference, &comparison.last);
    let is_most = |part: &Usage| part.free_releasable > last.ledger.free_releasable / 2;
    let advice = match difference.verdict() {
        Verdict::LiveDataGrew => "The program holds this memory, so no trim can return it.",
        Verdict::Fragmentation => "Survivors keep these pages resident. `report` prices the remedies.",
        Verdict::FreeMemoryKept if is_lazy(comparison) => {
            "That is no leak: the kernel takes it when memory is short."
        }
        Verdict::FreeMemoryKept if is_most(&last.sharing.locked) => {
            "These pages are locked, so no trim returns them."
        }
        Verdict::FreeMemoryKept if is_most(&last.sharing.shared) => {
            "Other processes share these pages. `report --tree` prices the remedies."
        }
        Verdict::FreeMemoryKept => match last.trim_action() {
            Action::Trim => "`dfwmalloc-fragtool trim PID` returns these pages.",
            Action::Background => "With DFWMALLOC_BACKGROUND=1, these pages are returned unasked.",
            _ => "malloc_trim(0) in the program returns these pages.",
        },
        Verdict::CopyOnWrite if last.dump.metadata().python.is_some() => {
            "RSS does not show this. Reference counts and the garbage collector write to objects; gc.freeze() \
             before the fork stops the collector's part."
        }
        Verdict::CopyOnWrite => {
            "RSS does not show this. Keep what is written after a fork apart from what is only read."
        }
        Verdict::OutsideTheHeap if difference.part() == Some(Elsewhere::Part(Part::FilePages)) => {
            "That needs no action: the kernel drops file pages when memory is short."
        }
        Verdict::OutsideTheHeap => {
            "That did not come from malloc, so no trim returns it. `report` lists the mappings."
        }
        Verdict::UnreadMemoryGrew | Verdict::Overhead => return None,
        Verdict::Steady => {
            let fall = Some(-difference.heap.of(Usage::resident))
                .filter(|&fall| fall >= difference.threshold as i64);
            return fall.map(|fall| format!("The resident heap shrank by {}.", Bytes(fall as u64)));
        }
    };
    Some(advice.into())
}

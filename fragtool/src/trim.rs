//! `trim`: make a process, or a tree of them, give its free pages back, and say what the machine has gained.

use std::fs;
use std::io::{self, Write};
use std::process::ExitCode;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use dfwmalloc_cli::display::{Bytes, printable};
use dfwmalloc_cli::output;
use dfwmalloc_protocol::handshake::{ASK_AGAIN, Request, TRIMMED};

use crate::accounting::relatives;
use crate::accounting::sharing::Rollup;
use crate::capture::{self, ask, beacon};
use crate::process::Process;
use crate::report::write_wrapped;
use crate::tree;

/// A busy process may hold one lock or another each time that it is asked.
const ROUNDS: usize = 20;
/// Less than this is not worth a sentence.
const NOTABLE: u64 = 1 << 20;
const HUGE_PAGE: u64 = 2 << 20;
/// How many huge pages of the machine are held whole for a part that is still mapped. Since Linux 6.12.
const PARTLY_MAPPED: &str =
    "/sys/kernel/mm/transparent_hugepage/hugepages-2048kB/stats/nr_anon_partially_mapped";

#[derive(clap::Args)]
pub struct Args {
    /// The process to trim
    #[arg(value_parser = capture::parse_pid)]
    pid: u32,
    /// Also trim all its descendants, so that the pages that they share are freed
    #[arg(long)]
    tree: bool,
    /// Give up on a process after this long, such as 500ms or 2m
    #[arg(long, value_name = "TIME", default_value = "10s", value_parser = capture::parse_duration)]
    timeout: Duration,
}

/// The kernel's figures for a process at one moment.
#[derive(Clone, Copy)]
struct Figures {
    resident: u64,
    /// What no other process maps.
    private: u64,
    huge: u64,
    locked: u64,
}

/// What the trim of one process changed.
struct Outcome {
    before: Figures,
    after: Figures,
    /// Private pages that it let go of, and that the machine has back.
    returned: u64,
    /// Those that stay allocated, as parts of huge pages that could not be split.
    deferred: u64,
}

pub fn run(args: Args) -> Result<ExitCode> {
    let root = Process::open(args.pid)?;
    if !args.tree {
        let outcome = trim(&root, args.timeout)?;
        output::write_to(None, |out| {
            write_totals(out, &[&outcome], relatives::family(&root).map(|it| it.root))
        })?;
        return Ok(ExitCode::SUCCESS);
    }
    // One after another, so that a shared page is private to the last that lets go of it, and counts once.
    let outcomes = Vec::from_iter(tree::list(&root)?.iter().map(|place| {
        let outcome = Process::open(place.pid).and_then(|process| trim(&process, args.timeout));
        (place.pid, outcome.map_err(|error| tree::why(place.pid, &error)))
    }));
    let trimmed = Vec::from_iter(outcomes.iter().flat_map(|(_, outcome)| outcome));
    if let (None, Some((_, Err(why)))) = (trimmed.first(), outcomes.first()) {
        bail!("no process of the tree could be trimmed: {why}");
    }
    output::write_to(None, |out| {
        writeln!(out, "{:>7}{:>12}{:>12}", "PID", "RSS from", "to")?;
        for (pid, outcome) in &outcomes {
            match outcome {
                Ok(it) => writeln!(
                    out,
                    "{pid:>7}{:>12}{:>12}",
                    Bytes(it.before.resident),
                    Bytes(it.after.resident)
                )?,
                Err(why) => writeln!(
                    out,
                    "{pid:>7}  not trimmed: {}",
                    printable(why.split(". ").next().unwrap_or(why))
                )?,
            }
        }
        writeln!(out)?;
        write_totals(out, &trimmed, None)
    })?;
    Ok(ExitCode::SUCCESS)
}

fn trim(process: &Process, timeout: Duration) -> Result<Outcome> {
    let deadline = Instant::now() + timeout;
    let beacon = beacon::require(process, deadline)?;
    let partly_mapped = || fs::read_to_string(PARTLY_MAPPED).ok()?.trim().parse::<u64>().ok();
    let (before, partly_mapped_before) = (Figures::of(process)?, partly_mapped());
    for round in 1..=ROUNDS {
        let answer = ask::ask(process, beacon, Request::Trim, deadline)?;
        if !answer.ends_with(ASK_AGAIN) {
            ensure!(answer.ends_with(TRIMMED), "{process} gave an answer that this tool does not know");
            break;
        }
        if round == ROUNDS || ask::pause_before_retry(process, deadline).is_err() {
            crate::say(format_args!("part of {process} stayed busy, so another trim may return more"));
            break;
        }
    }
    let after = Figures::of(process)?;
    let freed =
        before.private.saturating_sub(after.private).min(before.resident.saturating_sub(after.resident));
    // The count is the whole machine's, so it says no more than how many of our broken huge pages stay whole.
    let broken = before.huge.saturating_sub(after.huge);
    let unsplit = partly_mapped().zip(partly_mapped_before).map_or(0, |(now, then)| now.saturating_sub(then));
    let deferred = freed.min(broken).min(unsplit * HUGE_PAGE);
    Ok(Outcome { before, after, returned: freed - deferred, deferred })
}

impl Figures {
    fn of(process: &Process) -> Result<Self> {
        let status = process.live_thread()?.status;
        let resident = status.vmrss.with_context(|| format!("{process} is exiting"))? * 1024;
        let rollup = Rollup::of(process);
        let figure = |name| rollup.as_ref()?.get(name);
        let private =
            figure("Private_Dirty").zip(figure("Private_Clean")).map(|(dirty, clean)| dirty + clean);
        Ok(Self {
            resident,
            private: private.unwrap_or(resident),
            huge: figure("AnonHugePages").unwrap_or(0),
            locked: figure("Locked").unwrap_or(0),
        })
    }
}

/// `family` is the ancestor of the processes that may still have the pages of a single one.
fn write_totals(out: &mut dyn Write, outcomes: &[&Outcome], family: Option<u64>) -> io::Result<()> {
    let sum = |figure: fn(&Outcome) -> u64| outcomes.iter().map(|outcome| figure(outcome)).sum::<u64>();
    let (before, after) = (sum(|it| it.before.resident), sum(|it| it.after.resident));
    let (returned, deferred, locked) =
        (sum(|it| it.returned), sum(|it| it.deferred), sum(|it| it.after.locked));
    writeln!(out, "RSS before  {:>10}", Bytes(before))?;
    writeln!(out, "RSS after   {:>10}", Bytes(after))?;
    writeln!(out, "Returned    {:>10}", Bytes(returned))?;
    if deferred >= NOTABLE {
        writeln!(out, "Deferred    {:>10}", Bytes(deferred))?;
    }
    let shared = before.saturating_sub(after).saturating_sub(returned + deferred);
    let notes = [
        (deferred >= NOTABLE).then(|| {
            "Deferred pages are unmapped, but lie in huge pages that the kernel frees only when memory is short. \
             With DFWMALLOC_HUGE_PAGES=0 they would be freed at once.".into()
        }),
        (shared >= NOTABLE.max(returned / 20)).then(|| match (outcomes.len(), family) {
            (1, Some(root)) => format!(
                "Other processes still map {} of what left this one. To free it: `dfwmalloc-fragtool trim --tree {root}`",
                Bytes(shared)
            ),
            (1, None) => format!("Other processes still map {} of what left this one.", Bytes(shared)),
            _ => "RSS counts a shared page in each process, and it is freed when the last lets go of it.".into(),
        }),
        (locked >= NOTABLE).then(|| {
            format!("{} is locked in memory, by mlock or mlockall, and no trim returns locked pages.", Bytes(locked))
        }),
    ];
    notes.iter().flatten().try_for_each(|note| write_wrapped(out, note))
}

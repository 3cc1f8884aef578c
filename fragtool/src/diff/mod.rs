//! `diff`: say what grew between dumps, and whether that is a leak.

mod data;
mod text;

use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Context, Result, bail};
use dfwmalloc_analysis::{Analysis, Difference, Ledger};
use dfwmalloc_protocol::{input, output};

use crate::{report, source};

#[derive(clap::Args)]
pub struct Args {
    /// Two or more dumps, the oldest first. A directory stands for the dumps that `watch` saved in it, and a
    /// process id for a dump taken now
    #[arg(value_name = "DUMP", required = true)]
    dumps: Vec<PathBuf>,
    /// Print every figure as JSON, in bytes
    #[arg(long)]
    json: bool,
    /// List this many size classes and arenas
    #[arg(long, value_name = "N", default_value_t = 5, conflicts_with = "json")]
    top: usize,
    /// Write to FILE instead of standard output
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,
    #[command(flatten)]
    source: source::Options,
}

/// What is kept of each dump. Only the first and the last stay in memory whole.
struct Moment {
    name: String,
    pid: Option<u64>,
    time: Option<String>,
    ledger: Ledger,
    knows_outside_heap: bool,
    live: u64,
}

impl Moment {
    fn new(path: &Path, analysis: &Analysis<'_>) -> Self {
        let metadata = analysis.dump.metadata();
        let (pid, time) = (metadata.pid, metadata.time.clone());
        Self {
            name: input::name(path),
            pid,
            time,
            ledger: analysis.ledger,
            knows_outside_heap: analysis.knows_outside_heap(),
            live: analysis.heap.live,
        }
    }
}

/// Everything that is printed.
struct Comparison<'a> {
    moments: Vec<Moment>,
    first: Analysis<'a>,
    last: Analysis<'a>,
    difference: Difference,
}

pub fn run(args: Args) -> Result<ExitCode> {
    let paths = args.dumps.iter().map(|path| expand(path)).collect::<Result<Vec<_>>>()?.concat();
    let [first_path, between @ .., last_path] = &paths[..] else {
        bail!("diff needs at least two dumps, and got {}", paths.len());
    };
    let first_dump = source::load(first_path, &args.source)?;
    let first = Analysis::new(&first_dump);
    let mut moments = vec![Moment::new(first_path, &first)];
    for path in between {
        moments.push(Moment::new(path, &Analysis::new(&source::load(path, &args.source)?)));
    }
    let last_dump = source::load(last_path, &args.source)?;
    let last = Analysis::new(&last_dump);
    moments.push(Moment::new(last_path, &last));

    let live: Vec<_> = moments.iter().map(|moment| moment.live).collect();
    let difference = Difference::between(&first, &last).with_series(&live);
    let comparison = Comparison { moments, first, last, difference };
    output::write_to(args.output.as_deref(), |out| match args.json {
        true => report::write_json(out, &data::json(&comparison)),
        false => text::write(out, &comparison, args.top),
    })?;
    Ok(ExitCode::SUCCESS)
}

/// The path itself, or the series in a directory. `watch` pads its numbers, so names sort by time.
fn expand(path: &Path) -> Result<Vec<PathBuf>> {
    if !path.is_dir() {
        return Ok(vec![path.into()]);
    }
    let entries = path.read_dir().with_context(|| format!("cannot list {}", input::name(path)))?;
    let dumps = entries.flatten().filter(|entry| entry.file_name().to_string_lossy().starts_with("dump-"));
    let mut paths: Vec<_> = dumps.map(|entry| entry.path()).collect();
    if paths.is_empty() {
        bail!("{} has no files named dump-*: name the dumps themselves", input::name(path));
    }
    paths.sort();
    Ok(paths)
}

impl Comparison<'_> {
    /// Reasons to doubt the comparison.
    fn caveats(&self) -> Vec<String> {
        let (first, last) = (self.first.caveats(), self.last.caveats());
        let only_first = first.iter().filter(|it| !last.contains(it)).map(|it| format!("First: {it}"));
        let rest = last.iter().map(|it| if first.contains(it) { it.clone() } else { format!("Last: {it}") });
        let mut caveats: Vec<_> = only_first.chain(rest).collect();
        let pids: Vec<_> = self.moments.iter().filter_map(|moment| moment.pid).collect();
        if pids.iter().any(|&pid| pid != pids[0]) {
            caveats.push("The dumps are of different processes, so their arenas do not correspond.".into());
        }
        if !self.moments.iter().filter_map(|moment| moment.time.as_ref()).is_sorted() {
            caveats.push("The dumps are not in order of time: give the oldest first.".into());
        }
        caveats
    }
}

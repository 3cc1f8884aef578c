//! `diff`: say what grew between dumps, and whether that is a leak.
//!
//! Each section is a file with its text and its JSON. `text` and `json` list them.

mod changes;
mod json;
mod moments;
mod sites;
mod text;
mod types;
mod verdict;

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Result, bail};
use dfwmalloc_analysis::{Analysis, History, Moment};
use dfwmalloc_cli::{input, output, series};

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
    /// List this many sites, size classes and arenas
    #[arg(long, value_name = "N", default_value_t = 5, conflicts_with = "json")]
    top: usize,
    /// List the call stacks below each function that grew
    #[arg(long, conflicts_with = "json")]
    stacks: bool,
    /// Write to FILE instead of standard output
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,
    #[command(flatten)]
    source: source::Options,
}

/// Everything that is printed.
struct Comparison<'a> {
    /// What to call each dump.
    names: Vec<String>,
    history: History,
    first: Analysis<'a>,
    last: Analysis<'a>,
    /// Whether to list the call stacks below each function.
    stacks: bool,
    /// How many lines the user wants in each list.
    top: usize,
}

pub fn run(args: Args) -> Result<ExitCode> {
    let paths = series::expand(&args.dumps)?;
    let [first_path, between @ .., last_path] = &paths[..] else {
        bail!("diff needs at least two dumps, and got {}", paths.len());
    };
    output::protect(&paths, args.output.as_deref())?;
    let first_dump = source::load(first_path, &args.source)?;
    let first = Analysis::new(&first_dump);
    let mut moments = vec![Moment::of(&first)];
    for path in between {
        moments.push(Moment::of(&Analysis::new(&source::load(path, &args.source)?)));
    }
    let last_dump = source::load(last_path, &args.source)?;
    let last = Analysis::new(&last_dump);
    moments.push(Moment::of(&last));

    let names = paths.iter().map(|path| input::name(path)).collect();
    let comparison = Comparison {
        names,
        stacks: args.stacks,
        history: History::new(moments, &first, &last),
        first,
        last,
        top: args.top,
    };
    output::write_to(args.output.as_deref(), |out| match args.json {
        true => report::write_json(out, &json::Json::new(&comparison)),
        false => text::write(out, &comparison),
    })?;
    Ok(ExitCode::SUCCESS)
}

impl Comparison<'_> {
    /// Reasons to doubt the comparison.
    fn caveats(&self) -> Vec<String> {
        let (first, last) = (self.first.caveats(), self.last.caveats());
        let only_first = first.iter().filter(|it| !last.contains(it)).map(|it| format!("First: {it}"));
        let rest = last.iter().map(|it| if first.contains(it) { it.clone() } else { format!("Last: {it}") });
        only_first.chain(rest).chain(self.history.caveats().into_iter().map(String::from)).collect()
    }
}

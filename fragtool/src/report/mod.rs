//! `report`: say where the memory went, and what would get it back.
//!
//! Each section is a file with its text and its JSON. `text` and `json` list them.

mod arenas;
mod classes;
mod glibc;
mod json;
mod ledger;
pub(crate) mod openmetrics;
mod remedies;
mod sites;
mod summary;
mod table;
mod text;
mod types;

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Result;
use dfwmalloc_analysis::{Analysis, Sites};
use dfwmalloc_cli::display::{Bytes, Percent};
use dfwmalloc_cli::output;

pub(crate) use arenas::threads;
pub(crate) use classes::ClassKey;
pub(crate) use json::write_json;
pub(crate) use sites::stack_text;
pub(crate) use summary::title;
pub(crate) use types::Named;

use crate::source;

/// The exit status for too much waste. 1 is any error, and 2 a wrong command line.
const TOO_MUCH_WASTE: u8 = 3;

#[derive(clap::Args)]
pub struct Args {
    /// A dump file, - for standard input, or the id of a process to dump now
    #[arg(value_name = "DUMP|PID")]
    dump: PathBuf,
    /// Print every figure as JSON, in bytes
    #[arg(long, group = "format")]
    json: bool,
    /// Print the size classes as CSV, in bytes
    #[arg(long, group = "format")]
    csv: bool,
    /// Print the ledger as OpenMetrics, for Prometheus
    #[arg(long, group = "format")]
    openmetrics: bool,
    #[command(flatten)]
    sites: sites::Options,
    /// List this many size classes, arenas, types and sites, instead of what fits a screen
    #[arg(long, value_name = "N", group = "format")]
    top: Option<usize>,
    /// Exit with status 3 if more than this share of resident memory is free
    #[arg(long, value_name = "PERCENT", value_parser = parse_percent)]
    fail_over: Option<f64>,
    /// Write to FILE instead of standard output
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,
    #[command(flatten)]
    source: source::Options,
}

/// What every section is given.
struct Report<'a> {
    analysis: &'a Analysis<'a>,
    sites: Option<Sites>,
    /// How many lines the user wants in each list.
    top: Option<usize>,
    /// Whether to list the call stacks below each function.
    stacks: bool,
    /// The process as the user named it. The dump's own id may belong to another PID namespace.
    pid: Option<u32>,
}

pub fn run(args: Args) -> Result<ExitCode> {
    output::protect(&[&args.dump], args.output.as_deref())?;
    let dump = source::load(&args.dump, &args.source)?;
    let (analysis, output) = (Analysis::new(&dump), args.output.as_deref());
    let report = Report {
        analysis: &analysis,
        sites: analysis.sites_by(args.sites.ranking()),
        stacks: args.sites.stacks,
        top: args.top,
        pid: source::pid(&args.dump),
    };
    if args.csv || args.openmetrics || args.sites.exports() {
        // These formats have no place for a caveat.
        analysis.caveats().iter().for_each(crate::say);
    }
    if args.sites.exports() {
        args.sites.export(&report, output)?;
    } else if args.openmetrics {
        output::write_to(output, |out| openmetrics::write(out, &analysis))?;
    } else if args.csv {
        output::write_to(output, |out| classes::write_csv(out, &analysis))?;
    } else if args.json {
        output::write_to(output, |out| write_json(out, &json::Json::new(&report)))?;
    } else {
        output::write_to(output, |out| text::write(out, &report))?;
    }

    let waste = analysis.ledger.waste();
    let Percent(share) = Percent::of(waste, analysis.ledger.total());
    let Some(limit) = args.fail_over.filter(|&limit| share > limit) else { return Ok(ExitCode::SUCCESS) };
    crate::say(format_args!(
        "{share:.2}% of resident memory is free ({}), over the limit of {limit}%",
        Bytes(waste)
    ));
    Ok(ExitCode::from(TOO_MUCH_WASTE))
}

fn parse_percent(text: &str) -> Result<f64, &'static str> {
    let percent = text.strip_suffix('%').unwrap_or(text).parse().ok();
    percent.filter(|percent| (0.0..=100.0).contains(percent)).ok_or("give a number from 0 to 100")
}

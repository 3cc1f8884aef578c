//! `report`: say where the memory went, and what would get it back.
//!
//! Each section is a file with its text and its JSON. `text` and `json` list them.

mod arenas;
mod classes;
mod glibc;
mod json;
mod ledger;
mod mappings;
pub(crate) mod openmetrics;
mod remedies;
mod sites;
mod summary;
mod table;
mod text;
mod tree;
mod types;

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Context, Result};
use dfwmalloc_analysis::{Analysis, Diagnosis, Ledger, Remedy, Sites};
use dfwmalloc_cli::display::{Bytes, Percent};
use dfwmalloc_cli::output;

pub(crate) use arenas::{name as arena_name, owner as arena_owner};
pub(crate) use classes::ClassKey;
pub(crate) use json::write_json;
pub(crate) use ledger::Json as BalanceJson;
pub(crate) use sites::call_stacks;
pub(crate) use summary::{title, write_wrapped};
pub(crate) use tree::TreeReport;
pub(crate) use types::Named;

use crate::process::Process;
use crate::{capture, source};

/// The exit status for too much waste. 1 is any error, and 2 a wrong command line.
const TOO_MUCH_WASTE: u8 = 3;

#[derive(clap::Args)]
pub struct Args {
    /// A dump file, - for standard input, or the id of a process to dump now
    #[arg(value_name = "DUMP|PID")]
    dump: PathBuf,
    /// Report on the process and all its descendants together, counting each page that they share once
    #[arg(long, conflicts_with_all = ["csv", "openmetrics", "folded", "pprof", "plan", "stacks", "by", "partial"])]
    tree: bool,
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
    diagnosis: Diagnosis<'a>,
    remedies: Vec<Remedy>,
    sites: Option<Sites>,
    /// How many lines the user wants in each list.
    top: Option<usize>,
    /// Whether to list the call stacks below each function.
    stacks: bool,
    /// The process as the user named it. The dump's own id may belong to another PID namespace.
    pid: Option<u32>,
}

impl Report<'_> {
    /// Whether to leave out the tables of size classes and arenas.
    fn is_heap_negligible(&self) -> bool {
        self.diagnosis.is_heap_negligible() && self.top.is_none()
    }

    /// What stands for the process in a command.
    fn pid_text(&self) -> String {
        self.pid.map_or("PID".into(), |pid| pid.to_string())
    }
}

pub fn run(args: Args) -> Result<ExitCode> {
    let ledger = if args.tree { of_tree(&args)? } else { of_one(&args)? };
    let waste = ledger.waste();
    let Percent(share) = Percent::of(waste, ledger.total());
    let Some(limit) = args.fail_over.filter(|&limit| share > limit) else { return Ok(ExitCode::SUCCESS) };
    crate::say(format_args!(
        "{share:.2}% of resident memory is free ({}), over the limit of {limit}%",
        Bytes(waste)
    ));
    Ok(ExitCode::from(TOO_MUCH_WASTE))
}

fn of_tree(args: &Args) -> Result<Ledger> {
    let pid = args.dump.to_str().and_then(|text| capture::parse_pid(text).ok());
    let root = Process::open(pid.context("--tree needs a process id: a dump holds one process only")?)?;
    let options = capture::Options { is_in_tree: true, ..args.source.capture };
    let members = crate::tree::capture(&root, &options, &|_, _| Ok(()))?;
    let report = TreeReport::new(&members)?;
    output::write_to(args.output.as_deref(), |out| match args.json {
        true => write_json(out, &report.json()),
        false => report.write(out, args.top),
    })?;
    Ok(report.tree.balance.ledger)
}

fn of_one(args: &Args) -> Result<Ledger> {
    output::protect(&[&args.dump], args.output.as_deref())?;
    let dump = source::load(&args.dump, &args.source)?;
    let (analysis, output) = (Analysis::new(&dump), args.output.as_deref());
    let report = Report {
        analysis: &analysis,
        diagnosis: analysis.diagnosis(),
        sites: analysis.sites_by(args.sites.ranking()),
        remedies: analysis.remedies_with_plan(),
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
    Ok(analysis.ledger)
}

fn parse_percent(text: &str) -> Result<f64, &'static str> {
    let percent = text.strip_suffix('%').unwrap_or(text).parse().ok();
    percent.filter(|percent| (0.0..=100.0).contains(percent)).ok_or("give a number from 0 to 100")
}

//! `watch`: take a series of dumps.

use std::os::fd::AsFd;
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use anyhow::Result;
use dfwmalloc_cli::display::counted;
use signal_hook::consts::{SIGINT, SIGTERM};

use crate::capture;
use crate::process::{Event, Process};
use crate::series::Series;
use crate::signals::Signals;

#[derive(clap::Args)]
pub struct Args {
    /// The process to watch
    #[arg(value_parser = capture::parse_pid)]
    pid: u32,
    /// Watch it and all its descendants together; with -o, each gets a folder in DIR, named by its id
    #[arg(long, conflicts_with = "openmetrics")]
    tree: bool,
    /// The time between dumps, such as 500ms or 2m
    #[arg(long, value_name = "TIME", default_value = "5s", value_parser = capture::parse_duration)]
    every: Duration,
    /// Save the dumps in DIR, as dump-000001.txt and so on
    #[arg(short, long, value_name = "DIR")]
    output: Option<PathBuf>,
    /// Keep FILE current with the ledger as OpenMetrics, for a node exporter's text file collector
    #[arg(long, value_name = "FILE")]
    openmetrics: Option<PathBuf>,
    #[command(flatten)]
    capture: capture::Options,
}

pub fn run(args: Args) -> Result<ExitCode> {
    let process = Process::open(args.pid)?;
    let signals = Signals::catch([SIGINT, SIGTERM])?;
    let mut series = Series::new(args.every, args.output, std::io::stdout())?;
    series.metrics_file = args.openmetrics;

    // If the first dump fails, waiting is unlikely to help.
    match args.tree {
        true => series.step_tree(&process, &args.capture)?,
        false => series.record(&capture::gently(&process, &args.capture)?)?,
    }
    let reason = loop {
        match process.wait(Some(signals.as_fd()), Some(series.due()))? {
            Event::Readable => break "stopped".to_owned(),
            Event::Exited => break format!("{process} exited"),
            Event::Deadline if series.is_unread()? => return Ok(ExitCode::SUCCESS),
            Event::Deadline if args.tree => series.step_tree(&process, &args.capture)?,
            Event::Deadline => series.step(&process, &args.capture)?,
        }
    };
    crate::say(format_args!("{reason} after {}", counted(series.count(), "dump")));
    Ok(ExitCode::SUCCESS)
}

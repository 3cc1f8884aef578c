//! The bare command: print a dump.

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Context, Result};
use dfwmalloc_protocol::output;

use crate::capture;

#[derive(clap::Args)]
pub struct Args {
    /// The process to dump
    #[arg(required = true, value_parser = capture::parse_pid)]
    pid: Option<u32>,
    /// Write the dump to FILE instead of standard output
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,
    #[command(flatten)]
    capture: capture::Options,
}

pub fn run(args: Args) -> Result<ExitCode> {
    let dump = capture::from_process(args.pid.context("give a PID")?, &args.capture)?;
    output::write_to(args.output.as_deref(), |out| out.write_all(&dump))?;
    Ok(ExitCode::SUCCESS)
}

//! The bare command: print a dump.

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Context, Result};
use dfwmalloc_cli::output;

use crate::capture;

#[derive(clap::Args)]
pub struct Args {
    /// The process to dump
    #[arg(required_unless_present = "core", value_parser = capture::parse_pid)]
    pid: Option<u32>,
    /// Read the heap from a core file, written by the kernel or by gcore
    #[arg(long, value_name = "FILE", conflicts_with_all = ["pid", "no_signal"])]
    core: Option<PathBuf>,
    /// Write the dump to FILE instead of standard output
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,
    #[command(flatten)]
    capture: capture::Options,
}

pub fn run(args: Args) -> Result<ExitCode> {
    output::protect(args.core.as_slice(), args.output.as_deref())?;
    let dump = match &args.core {
        Some(core) => capture::from_core(core, &args.capture)?,
        None => capture::from_process(args.pid.context("give a PID")?, &args.capture)?,
    };
    output::write_to(args.output.as_deref(), |out| out.write_all(&dump))?;
    Ok(ExitCode::SUCCESS)
}

//! An argument that names a dump: a file, standard input or a process.

use std::path::Path;

use anyhow::Result;
use dfwmalloc_protocol::dump::Dump;
use dfwmalloc_protocol::reader;

use crate::capture;
use crate::process::Process;

/// How `report` and `diff` get their dumps.
#[derive(clap::Args)]
#[group(id = "source")]
pub struct Options {
    /// Accept a dump that is cut short
    #[arg(long)]
    partial: bool,
    #[command(flatten)]
    pub capture: capture::Options,
}

/// The process that an argument names. A number is a process id, unless a file has that name.
pub fn pid(source: &Path) -> Option<u32> {
    capture::parse_pid(source.to_str()?).ok().filter(|_| !source.is_file())
}

/// Reads a dump, or takes one.
pub fn load(source: &Path, options: &Options) -> Result<Dump> {
    let reading = reader::Options { partial: options.partial };
    Ok(match pid(source) {
        Some(pid) => reader::read(&capture::gently(&Process::open(pid)?, &options.capture)?[..], reading)?,
        None => reader::read_path(source, reading)?,
    })
}

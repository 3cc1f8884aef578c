//! `trim`: make a process give its free pages back.

use std::process::ExitCode;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use dfwmalloc_cli::display::Bytes;
use dfwmalloc_cli::output;
use dfwmalloc_protocol::handshake::{ASK_AGAIN, Request, TRIMMED};

use crate::capture::{self, ask, beacon};
use crate::process::Process;

/// A busy process may hold one lock or another each time that it is asked.
const ROUNDS: usize = 20;

#[derive(clap::Args)]
pub struct Args {
    /// The process to trim
    #[arg(value_parser = capture::parse_pid)]
    pid: u32,
    /// Give up after this long, such as 500ms or 2m
    #[arg(long, value_name = "TIME", default_value = "10s", value_parser = capture::parse_duration)]
    timeout: Duration,
}

pub fn run(args: Args) -> Result<ExitCode> {
    let deadline = Instant::now() + args.timeout;
    let process = Process::open(args.pid)?;
    let beacon = beacon::require(&process, deadline)?;
    let before = resident_bytes(&process)?;
    for round in 1..=ROUNDS {
        let answer = ask::ask(&process, beacon, Request::Trim, deadline)?;
        if !answer.ends_with(ASK_AGAIN) {
            ensure!(answer.ends_with(TRIMMED), "{process} gave an answer that this tool does not know");
            break;
        }
        if round == ROUNDS || ask::pause_before_retry(&process, deadline).is_err() {
            crate::say(format_args!("part of {process} stayed busy, so another trim may return more"));
            break;
        }
    }
    let after = resident_bytes(&process)?;
    output::write_to(None, |out| {
        writeln!(out, "RSS before  {:>10}", Bytes(before))?;
        writeln!(out, "RSS after   {:>10}", Bytes(after))?;
        writeln!(out, "Returned    {:>10}", Bytes(before.saturating_sub(after)))
    })?;
    Ok(ExitCode::SUCCESS)
}

fn resident_bytes(process: &Process) -> Result<u64> {
    let kilobytes = process.live_thread()?.status.vmrss;
    Ok(kilobytes.with_context(|| format!("{process} is exiting"))? * 1024)
}

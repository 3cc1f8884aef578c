//! `run`: start a program armed, and stand in for it.

mod at_exit;
mod daemon;
mod inherited;
mod preload;
mod program;
mod supervise;

use std::ffi::OsString;
use std::io::ErrorKind;
use std::os::unix::process::ExitStatusExt;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitCode, ExitStatus};
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use dfwmalloc_cli::output::{self, OutputFile};
use dfwmalloc_protocol::handshake::ARM_VARIABLE;

use crate::series::Series;
use crate::{capture, say};
use at_exit::ExitDump;
use supervise::{Ending, Supervisor};

// As `env` and `timeout` have them.
const TOOL_FAILED: u8 = 125;
const CANNOT_EXECUTE: u8 = 126;
const NOT_FOUND: u8 = 127;

#[derive(clap::Args)]
pub struct Args {
    /// Save the dump taken as the program exits. With --every, a directory for the series
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,
    /// Use the library that hands out slots at random
    #[arg(long)]
    crypto: bool,
    /// Take a dump this often, such as 5s, and print a line for each
    #[arg(long, value_name = "TIME", value_parser = capture::parse_duration)]
    every: Option<Duration>,
    #[command(flatten)]
    capture: capture::Options,
    /// The program and its arguments
    #[arg(required = true, trailing_var_arg = true, value_name = "PROGRAM")]
    #[arg(value_hint = clap::ValueHint::CommandWithArguments)]
    command: Vec<OsString>,
}

pub fn run(args: Args) -> Result<ExitCode> {
    Ok(ExitCode::from(start_and_wait(&args).unwrap_or_else(|error| {
        say(format_args!("{error:#}"));
        TOOL_FAILED
    })))
}

fn start_and_wait(args: &Args) -> Result<u8> {
    let (program, arguments) = args.command.split_first().context("give a program to run")?;
    program::check(program)?;
    let mut command = Command::new(program);
    command.args(arguments).env(ARM_VARIABLE, "1");
    preload::preload(&mut command, &crate::library::find(if args.crypto { "crypto" } else { "fragtool" })?)?;

    // The program's standard output is its own.
    let series = args.every.map(|every| Series::new(every, args.output.clone(), std::io::stderr()));
    let mut series = series.transpose()?;
    if let (None, Some(file)) = (&series, args.output.as_deref().filter(|file| *file != Path::new("-"))) {
        // Better to learn now than after a long run that the dump cannot be saved.
        OutputFile::create(file)?;
    }

    let mut supervisor = Supervisor::new(series.as_mut(), args.capture)?;
    if args.output.is_some() {
        supervisor.expect(ExitDump::ask(&mut command, args.capture.timeout)?);
    }
    let pid = match supervisor.start(&mut command) {
        Ok(pid) => pid,
        Err(error) => {
            say(format_args!("cannot run {}: {error}", program.display()));
            return Ok(if error.kind() == ErrorKind::NotFound { NOT_FOUND } else { CANNOT_EXECUTE });
        }
    };
    say(format_args!("started {} with PID {pid}", program.display()));

    let ending = supervisor.wait();
    let status = exit_code(ending.status);
    match args.output.as_deref().map(|output| save(ending, output, series)) {
        Some(Err(error)) if status == 0 => return Err(error),
        Some(Err(error)) => say(format_args!("{error:#}")),
        _ => {}
    }
    Ok(status)
}

fn save(ending: Ending, output: &Path, series: Option<Series>) -> Result<()> {
    let dump = match (ending.at_exit?, ending.before_signal, ending.status.signal()) {
        (Some(dump), ..) => dump,
        (None, Some(dump), _) => {
            say("the program wrote no dump at exit; saving the one taken before the signal was forwarded");
            dump
        }
        (None, None, _) if series.as_ref().is_some_and(|series| series.count() > 0) => return Ok(()),
        (None, None, Some(signal)) => {
            return Err(anyhow!("no dump was saved: signal {signal} killed the program. Use --every"));
        }
        (None, None, None) => {
            return Err(anyhow!(
                "no dump was saved: the program did not write one as it exited. It may have cleared its \
                 environment, changed its user or root, or bypassed the C library. Use --every"
            ));
        }
    };
    match series {
        Some(mut series) => series.record(&dump),
        None => Ok(output::write_to(Some(output), |out| out.write_all(&dump))?),
    }
}

/// As a shell reports it.
fn exit_code(status: ExitStatus) -> u8 {
    status.code().or(status.signal().map(|signal| 128 + signal)).map_or(TOOL_FAILED, |code| code as u8)
}

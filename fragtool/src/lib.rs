//! Explains the memory of a running process: on glibc, on DFWMalloc or on anything else.

mod accounting;
mod capture;
mod diff;
mod dump;
mod library;
mod process;
mod report;
mod run;
mod series;
mod signals;
mod source;
mod symbols;
mod tree;
mod trim;
mod watch;

use std::fmt::Display;
use std::process::ExitCode;

use clap::error::{ContextKind, ErrorKind};
use clap::{CommandFactory, Parser, Subcommand};

/// Says why a running process holds so much memory. The process needs no restart.
///
/// With no command, prints a dump of the process or core file, for dfwmalloc-svg or a script.
#[derive(Parser)]
#[command(name = "dfwmalloc-fragtool", version, after_help = EXAMPLES)]
#[command(
    args_conflicts_with_subcommands = true,
    subcommand_negates_reqs = true,
    arg_required_else_help = true
)]
struct Cli {
    #[command(subcommand)]
    command: Option<Command>,
    #[command(flatten)]
    dump: dump::Args,
}

const EXAMPLES: &str = "\
Examples:
  dfwmalloc-fragtool report PID
  dfwmalloc-fragtool PID > dump.txt
  dfwmalloc-svg dump.txt > out.svg";

#[derive(Subcommand)]
enum Command {
    /// Say where the memory went, and what would get it back
    Report(report::Args),
    /// Say what grew between dumps: live data, fragmentation or free memory
    Diff(diff::Args),
    /// Make a process on DFWMalloc give its free pages back to the kernel
    Trim(trim::Args),
    /// Start a program on DFWMalloc, so that it can be trimmed and can record call sites
    Run(run::Args),
    /// Take a series of dumps, and print a line for each
    Watch(watch::Args),
    /// Turn the frames in a log of the debug library, or in a dump, into function, file and line
    Resolve(symbols::command::Args),
    /// Print the path of a library, for LD_PRELOAD
    Library(library::Args),
}

/// The definition of the command line.
pub fn command() -> clap::Command {
    Cli::command()
}

/// Runs the tool with the arguments of this process.
pub fn main() -> ExitCode {
    let cli = Cli::try_parse().unwrap_or_else(|error| clarify(error).exit());
    let outcome = match cli.command {
        None => dump::run(cli.dump),
        Some(Command::Report(args)) => report::run(args),
        Some(Command::Diff(args)) => diff::run(args),
        Some(Command::Trim(args)) => trim::run(args),
        Some(Command::Run(args)) => run::run(args),
        Some(Command::Watch(args)) => watch::run(args),
        Some(Command::Resolve(args)) => symbols::command::run(args),
        Some(Command::Library(args)) => library::run(args),
    };
    outcome.unwrap_or_else(|error| {
        say(format_args!("{error:#}"));
        ExitCode::FAILURE
    })
}

/// Clap takes a misspelt command for the PID, and then calls the next word a subcommand.
fn clarify(error: clap::Error) -> clap::Error {
    if error.kind() == ErrorKind::ArgumentConflict && error.get(ContextKind::InvalidSubcommand).is_some() {
        let mut command = command();
        let names: Vec<_> = command.get_subcommands().map(clap::Command::get_name).collect();
        let message = format!("give one PID, or begin with a command: {}", names.join(", "));
        return command.error(error.kind(), message);
    }
    error
}

fn say(message: impl Display) {
    dfwmalloc_cli::output::say("dfwmalloc-fragtool", message);
}

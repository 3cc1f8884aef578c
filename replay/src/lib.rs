//! Replays allocation traces on real allocators and on models of classic designs.
//!
//! `trace` turns text into checked operations. `policy` runs them on the models as they arrive, and
//! `real` stores them for child processes. Each contender ends as an `Outcome`, for `table` and `chart`.

mod chart;
mod compare;
mod generate;
mod outcome;
mod policy;
mod real;
mod table;
mod trace;
mod tune;

use std::fmt::Display;
use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};

const EXAMPLES: &str = "\
Examples:
  DFWMALLOC_TRACE=prog.trace LD_PRELOAD=$(dfwmalloc-fragtool library debug) prog
  dfwmalloc-replay prog.trace --allocator glibc --allocator dfwmalloc
  dfwmalloc-replay generate | dfwmalloc-replay - --svg chart.svg";

/// Replay an allocation trace on real allocators and on models of classic designs
#[derive(Parser)]
#[command(name = "dfwmalloc-replay", version, after_help = EXAMPLES)]
#[command(
    args_conflicts_with_subcommands = true,
    subcommand_negates_reqs = true,
    arg_required_else_help = true
)]
struct Cli {
    #[command(flatten)]
    compare: compare::Compare,
    #[command(subcommand)]
    task: Option<Task>,
}

#[derive(Subcommand)]
enum Task {
    /// Write a seeded random trace, or a small stress pattern
    Generate(generate::Generate),
}

/// Commands that are not for users. They stand apart to stay out of the shell completions.
#[derive(Parser)]
enum Internal {
    /// What `make tune` runs, at the top of the source tree
    #[command(name = "internal-tune")]
    Tune(tune::Tune),
    #[command(name = "internal-child")]
    Child { job: String },
}

/// The command line's definition.
pub fn command() -> clap::Command {
    Cli::command()
}

/// Runs the program. Real allocators are measured truly only if Rust's global allocator is not `malloc`.
pub fn main() -> ExitCode {
    let is_internal =
        std::env::args_os().nth(1).is_some_and(|word| word.to_str().is_some_and(Internal::has_subcommand));
    let result = match is_internal.then(Internal::parse) {
        Some(Internal::Tune(tune)) => tune.run(),
        Some(Internal::Child { job }) => real::child::run(&job),
        None => match Cli::parse() {
            Cli { task: Some(Task::Generate(generate)), .. } => generate.run(),
            Cli { compare, .. } => compare.run(),
        },
    };
    result.map(|()| ExitCode::SUCCESS).unwrap_or_else(|error| {
        say(format_args!("{error:#}"));
        ExitCode::FAILURE
    })
}

fn say(message: impl Display) {
    dfwmalloc_cli::output::say("dfwmalloc-replay", message);
}

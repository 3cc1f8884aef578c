//! `dfwmalloc-svg`: draws heap dumps.

#![forbid(unsafe_code)]

use std::process::ExitCode;

use clap::Parser;

fn main() -> ExitCode {
    match dfwmalloc_svg::run(&dfwmalloc_svg::Arguments::parse()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            dfwmalloc_cli::output::say("dfwmalloc-svg", error);
            ExitCode::FAILURE
        }
    }
}

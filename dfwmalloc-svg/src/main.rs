//! `dfwmalloc-svg`: draws heap dumps.

#![forbid(unsafe_code)]

use std::io::Write;
use std::process::ExitCode;

use clap::Parser;

fn main() -> ExitCode {
    match dfwmalloc_svg::run(&dfwmalloc_svg::Arguments::parse()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            let _ = writeln!(std::io::stderr(), "dfwmalloc-svg: {error}");
            ExitCode::FAILURE
        }
    }
}

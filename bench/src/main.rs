//! The benchmark's command; `make bench` builds what it needs and runs it.

use clap::Parser;
use std::process::ExitCode;

fn main() -> ExitCode {
    match dfwmalloc_bench::run(dfwmalloc_bench::Options::parse()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("dfwmalloc-bench: {error:#}");
            ExitCode::FAILURE
        }
    }
}

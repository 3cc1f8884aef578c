//! `report` and `diff`, on files and on real processes.

mod faulty;
mod files;
mod processes;
mod remedies;
mod whole;
mod workers;

use std::ffi::OsStr;
use std::process::Command;

use dfwmalloc_tests::{program, stdout_of};
use serde_json::Value;

const MIB: u64 = 1 << 20;

fn tool(arguments: impl IntoIterator<Item: AsRef<OsStr>>) -> Command {
    let mut command = program("dfwmalloc-fragtool");
    command.args(arguments);
    command
}

#[track_caller]
fn json(command: &mut Command) -> Value {
    serde_json::from_str(&stdout_of(command.arg("--json"))).unwrap()
}

#[track_caller]
fn assert_fits_a_screen(text: &str) {
    assert!(text.lines().count() <= 40 && text.lines().all(|line| line.chars().count() <= 80), "{text}");
}

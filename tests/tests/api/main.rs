//! What the libraries offer beyond `malloc`: the debug heap, `dfwmalloc.h` and the inline headers.

mod debug;
mod inline;
mod interface;
mod moving;
mod private;
mod scan;

use dfwmalloc_protocol::{dump::Dump, reader};
use dfwmalloc_tests::{compile, dist, preloaded};
use std::os::unix::process::ExitStatusExt;
use std::path::{Path, PathBuf};
use std::process::Command;

const VARIANTS: [&str; 6] = ["default", "fragtool", "crypto", "debug", "compact", "enterprise"];

/// Compiles a file, named from the top of the tree, against libdfwmalloc.so.
fn linked(source: &str, flags: &[&str]) -> PathBuf {
    let folder = dist("lib").display().to_string();
    compile(source, &[flags, &["-L", &folder, &format!("-Wl,-rpath,{folder}"), "-ldfwmalloc"]].concat())
}

/// A command for a case of a file in `programs/api/`.
fn case(variant: &str, source: &str, arguments: &[&str]) -> Command {
    on(variant, &linked(&format!("tests/programs/api/{source}"), &[]), arguments)
}

fn on(variant: &str, program: &Path, arguments: &[&str]) -> Command {
    let mut command = preloaded(variant, program);
    command.args(arguments);
    command
}

/// Runs a command that must succeed, and returns its standard error.
#[track_caller]
fn log_of(command: &mut Command) -> String {
    let output = command.output().unwrap();
    assert!(output.status.success(), "{command:?}: {output:?}");
    String::from_utf8(output.stderr).unwrap()
}

/// Runs a command that must abort, and returns its standard error.
#[track_caller]
fn last_words(command: &mut Command) -> String {
    let output = command.output().unwrap();
    assert_eq!(output.status.signal(), Some(6), "{command:?}: {output:?}");
    String::from_utf8(output.stderr).unwrap()
}

/// Reads a dump, which must be whole and valid.
#[track_caller]
fn parsed(text: &[u8]) -> Dump {
    reader::read(text, reader::Options::default()).unwrap()
}

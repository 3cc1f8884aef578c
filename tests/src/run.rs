//! Runs a command to its end, and checks how it ended.

use std::os::unix::process::ExitStatusExt;
use std::process::{Command, Output};

use tempfile::NamedTempFile;

use crate::{assert_mentions, skip};

/// What a program wrote.
pub fn text(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).into_owned()
}

/// A temporary file with these contents.
pub fn saved(contents: impl AsRef<[u8]>) -> NamedTempFile {
    let file = NamedTempFile::new().expect("there is a folder for temporary files");
    std::fs::write(&file, contents).expect("it has room");
    file
}

#[track_caller]
fn output_of(command: &mut Command) -> Output {
    let output = command.output().unwrap_or_else(|error| panic!("cannot start {command:?}: {error}"));
    // The loader only warns, and the test would then pass on glibc's allocator.
    assert!(!text(&output.stderr).contains("cannot be preloaded"), "{command:?}: {output:?}");
    output
}

#[track_caller]
fn streams_of_success(command: &mut Command) -> (String, String) {
    let output = output_of(command);
    let (stdout, stderr) = (text(&output.stdout), text(&output.stderr));
    assert!(output.status.success(), "{command:?}: {}\n{stdout}\n{stderr}", output.status);
    skip::relay(&stderr);
    (stdout, stderr)
}

/// Runs a command that must succeed, and returns its standard output.
#[track_caller]
pub fn stdout_of(command: &mut Command) -> String {
    streams_of_success(command).0
}

/// Runs a command that must succeed, and returns its standard error.
#[track_caller]
pub fn stderr_of(command: &mut Command) -> String {
    streams_of_success(command).1
}

/// Runs a command that must abort, and returns its standard error.
#[track_caller]
pub fn last_words(command: &mut Command) -> String {
    let output = output_of(command);
    assert_eq!(output.status.signal(), Some(libc::SIGABRT), "{command:?}: {output:?}");
    text(&output.stderr)
}

/// Runs a command that must fail with these words, no panic and no data.
#[track_caller]
pub fn assert_refused(command: &mut Command, phrases: &[&str]) {
    assert_failure(&output_of(command), phrases);
}

/// Like [`assert_refused`], for a command that has run.
#[track_caller]
pub fn assert_failure(output: &Output, phrases: &[&str]) {
    assert_mentions(&text(&output.stderr), phrases);
    assert!(matches!(output.status.code(), Some(1 | 2 | 125..=127)), "{output:?}");
    assert_eq!(text(&output.stdout), "");
}

//! The one way to say that a test did not run. Cargo counts such a test as passed, and hides what it prints.

use std::fmt::Display;
use std::io::Write;
use std::panic::Location;

/// Starts a line on standard error by which a C program says that it left a case out.
const MARK: &str = "SKIPPED: ";

/// Says, past Cargo's capture, that the current test or a part of it cannot run here: `return skip("needs root")`.
///
/// With `TEST_NO_SKIPS=1` the test fails instead.
#[track_caller]
pub fn skip(reason: impl Display) {
    let line = match std::thread::current().name() {
        Some(test) if test != "main" => format!("SKIPPED {test}: {reason}"),
        _ => format!("SKIPPED {}: {reason}", Location::caller()),
    };
    assert!(std::env::var_os("TEST_NO_SKIPS").is_none_or(|value| value != "1"), "{line}");
    std::io::stderr().write_all(format!("{line}\n").as_bytes()).expect("standard error is open");
}

/// Whether the test runs as root. If not, says that it is skipped.
#[track_caller]
pub fn is_root_or_skip() -> bool {
    // SAFETY: the call has no precondition.
    let is_root = unsafe { libc::geteuid() } == 0;
    if !is_root {
        skip("needs root");
    }
    is_root
}

/// Passes on the skips that a program wrote to its standard error.
#[track_caller]
pub(crate) fn relay(stderr: &str) {
    for reason in stderr.lines().filter_map(|line| line.strip_prefix(MARK)) {
        skip(reason);
    }
}

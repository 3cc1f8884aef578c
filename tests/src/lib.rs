//! What the end-to-end tests share: the built files, a C compiler, and programs that talk by lines.

mod build;
mod other_glibc;
mod skip;
mod target;

pub use build::{compile, dist, library, preloaded, program, root};
pub use other_glibc::OtherGlibc;
pub use skip::{is_root_or_skip, skip};
pub use target::Target;

use std::process::Command;

/// Runs a command that must succeed, and returns its standard output.
#[track_caller]
pub fn stdout_of(command: &mut Command) -> String {
    let output = command.output().unwrap_or_else(|error| panic!("cannot start {command:?}: {error}"));
    let stdout = String::from_utf8_lossy(&output.stdout).into_owned();
    let stderr = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success(), "{command:?}: {}\n{stdout}\n{stderr}", output.status);
    // The loader only warns, and the test would then pass on glibc's allocator.
    assert!(!stderr.contains("cannot be preloaded"), "{command:?}: {stderr}");
    skip::relay(&stderr);
    stdout
}

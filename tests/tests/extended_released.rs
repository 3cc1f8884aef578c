//! A process that was started on the libraries of a release must stay inspectable by today's tool.

#![cfg(feature = "extended")]

#[allow(dead_code, reason = "shared with the tests in dump/")]
#[path = "dump/support.rs"]
mod support;

use std::path::PathBuf;
use std::process::Command;

use dfwmalloc_analysis::Analysis;
use dfwmalloc_tests::{Target, dump_of, root, skip, stdout_of, tool_on, used_of_size};
use support::*;

const RELEASE: &str = "7eeb6b7";

/// Builds the release's library from the history, unless it is there.
fn released_library() -> Option<PathBuf> {
    let folder = root().join("target/released").join(RELEASE);
    let library = folder.join("target/dist/lib/libdfwmalloc-fragtool.so");
    if !library.exists() {
        std::fs::create_dir_all(&folder).unwrap();
        let mut git = Command::new("git");
        git.current_dir(root()).args(["archive", RELEASE, "-o"]).arg(folder.join("source.tar"));
        git.output().ok().filter(|output| output.status.success())?;
        stdout_of(Command::new("tar").args(["-xf", "source.tar"]).current_dir(&folder));
        stdout_of(Command::new("make").arg("lib-fragtool").env_remove("MAKEFLAGS").current_dir(&folder));
    }
    Some(library)
}

#[test]
fn it_answers_the_signal_can_be_read_from_outside_and_trims() {
    let Some(library) = released_library() else {
        return skip(format!("needs commit {RELEASE} in git's history"));
    };
    let mut command = Command::new(target_program());
    command.env("LD_PRELOAD", library).env("DFWMALLOC_FRAGTOOL", "1").env("DFWMALLOC_SITES", "1");
    let steps =
        ["fragment 2048 30000 30", "fragment-in-sleeper 90000 50 2", "hold 0x4000000 1", "hold 416 3"];
    let target = Target::ready(command.env("DFWMALLOC_PURGE_DELAY_MS", "off")).after(&steps);
    let (by_signal, from_outside) = (dump_of(target.pid(), &[]), dump_of(target.pid(), &["--no-signal"]));
    assert_eq!((method(&by_signal), method(&from_outside)), ("signal", "memory"));
    assert_eq!((used_of_size(&from_outside, 2048), used_of_size(&from_outside, 416)), (1000, 3));
    assert_eq!(slots(&from_outside), slots(&by_signal));
    let samples = [&by_signal, &from_outside].map(|dump| dump.metadata().samples.len());
    assert!(samples[0] > 0 && samples[0] == samples[1], "{samples:?}");

    assert!(Analysis::new(&from_outside).ledger.free_releasable > 40 << 20);
    stdout_of(&mut tool_on(target.pid(), &["trim"]));
    assert!(Analysis::new(&dump_of(target.pid(), &["--no-signal"])).ledger.free_releasable < 1 << 20);
}

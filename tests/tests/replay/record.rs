//! `DFWMALLOC_TRACE` in the debug library.

use std::collections::{HashMap, HashSet};
use std::fs;
use std::os::unix::process::ExitStatusExt;
use std::path::Path;
use std::process::Command;

use dfwmalloc_tests::{Target, compile, library, preloaded, stderr_of};
use tempfile::tempdir;

use crate::json;

fn recorded(folder: &Path, arguments: &[&str]) -> Command {
    let library = library("debug");
    let mut command =
        preloaded("debug", compile("tests/programs/replay/recorded.c", &[library.to_str().unwrap()]));
    // With no quarantine, an address comes back at once, so a line out of order shows.
    command.env("DFWMALLOC_TRACE", "trace").env("DFWMALLOC_QUARANTINE_MIB", "0");
    command.current_dir(folder).args(arguments);
    command
}

/// The operations on the program's own blocks, with a block's size for its id. The trace must replay.
fn operations(path: impl AsRef<Path>) -> Vec<String> {
    let trace = fs::read_to_string(path).unwrap();
    if trace.contains("\na ") {
        json(&trace, &["--policy", "perfect-fit"]);
    }
    let mut sizes = HashMap::new();
    let describe = |line| match str::split(line, ' ').collect::<Vec<_>>()[..] {
        [kind @ ("a" | "c"), id, size, _, ref align @ ..]
            if (7001..8000).contains(&size.parse().unwrap()) =>
        {
            sizes.insert(id, size);
            Some([&[kind, size], align].concat().join(" "))
        }
        ["r", id, size, _, new_id] => {
            let old = sizes.remove(id)?;
            sizes.insert(new_id, size);
            Some(format!("r {old} {size}"))
        }
        ["f", id, _] => Some(format!("f {}", sizes.remove(id)?)),
        _ => None,
    };
    trace.lines().filter_map(describe).collect()
}

/// The operations of each file beside `trace`, sorted.
fn others(folder: &Path) -> Vec<String> {
    let paths = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    let mut all: Vec<_> =
        paths.filter(|path| path.extension().is_some()).map(|path| operations(path).join(", ")).collect();
    all.sort();
    all
}

#[test]
fn each_call_that_succeeds_is_one_line() {
    let folder = tempdir().unwrap();
    assert_eq!(stderr_of(&mut recorded(folder.path(), &["calls"])), "");
    let path = folder.path().join("trace");
    assert_eq!(
        operations(&path).join(", "),
        "a 7001, c 7002, a 7003 4096, r 7001 7004, f 7002, f 7003, a 7005, f 7005, a 7006, f 7006"
    );
    assert!(!fs::read_to_string(path).unwrap().contains("\n\n"));
}

#[test]
fn threads_share_one_order_and_can_fork() {
    let folder = tempdir().unwrap();
    stderr_of(&mut recorded(folder.path(), &["threads"]));
    let path = folder.path().join("trace");
    assert_eq!(operations(&path).iter().filter(|line| !line.starts_with('f')).count(), 20_000);
    let trace = fs::read_to_string(path).unwrap();
    let threads: HashSet<_> =
        trace.lines().filter_map(|line| line.split_once(" 7001 ")?.1.split(' ').next()).collect();
    assert_eq!(threads.len(), 4);
    assert_eq!(others(folder.path()), ["a 7002, f 7002"; 5]);
}

#[test]
fn each_process_and_program_has_a_file() {
    let folder = tempdir().unwrap();
    stderr_of(&mut recorded(folder.path(), &["family"]));
    assert_eq!(operations(folder.path().join("trace")), ["a 7005", "f 7005"]);
    assert_eq!(others(folder.path()), [7001, 7002, 7003, 7004].map(|size| format!("a {size}, f {size}")));
}

#[test]
fn a_running_program_keeps_its_file_and_an_ended_one_makes_way() {
    let folder = tempdir().unwrap();
    let (folder, path) = (folder.path(), folder.path().join("trace"));
    let mut running = Target::start(preloaded("debug", "cat").env("DFWMALLOC_TRACE", &path));
    assert_eq!(running.tell("ready"), "ready");
    let header = format!("# dfwmalloc-trace 1\n# pid: {}\n", running.pid());
    let moved = folder.join(format!("trace.{}", running.pid()));
    stderr_of(&mut recorded(folder, &["one", "7001"]));
    assert_eq!(others(folder), ["a 7001, f 7001"]);
    assert!(running.finish().success());
    stderr_of(&mut recorded(folder, &["one", "7002"]));
    assert_eq!(operations(path), ["a 7002", "f 7002"]);
    assert!(fs::read_to_string(moved).unwrap().starts_with(&header));
}

#[test]
fn a_kill_loses_nothing() {
    let folder = tempdir().unwrap();
    assert_eq!(recorded(folder.path(), &["killed"]).status().unwrap().signal(), Some(libc::SIGKILL));
    assert_eq!(operations(folder.path().join("trace")).len(), 10_000);
}

#[test]
fn the_program_may_close_or_replace_the_descriptor() {
    let folder = tempdir().unwrap();
    assert_eq!(stderr_of(&mut recorded(folder.path(), &["closing"])), "");
    assert_eq!(operations(folder.path().join("trace")).len(), 20_000);
}

#[test]
fn a_file_that_cannot_grow_ends_the_recording_alone() {
    let folder = tempdir().unwrap();
    let messages = stderr_of(&mut recorded(folder.path(), &["limited"]));
    assert!(messages.lines().count() == 1 && messages.contains("limit on file size"), "{messages}");
    let path = folder.path().join("trace");
    assert!(operations(&path).len() > 1000);
    assert!(fs::read_to_string(path).unwrap().ends_with("\n# stopped: errno 27\n"));
}

#[test]
fn recording_goes_on_at_the_limit_on_address_space() {
    let folder = tempdir().unwrap();
    assert_eq!(stderr_of(&mut recorded(folder.path(), &["crowded", "96"])), "");
    assert_eq!(operations(folder.path().join("trace")).len(), 10_002);
}

#[test]
fn a_trace_that_cannot_be_mapped_says_that_it_stopped() {
    let folder = tempdir().unwrap();
    let messages = stderr_of(&mut recorded(folder.path(), &["crowded", "1"]));
    assert!(messages.lines().count() == 1 && messages.contains("no memory"), "{messages}");
    assert!(fs::read_to_string(folder.path().join("trace")).unwrap().ends_with("\n# stopped: errno 12\n"));
}

#[test]
fn a_bad_name_gets_a_message_and_nothing_is_overwritten() {
    let folder = tempdir().unwrap();
    fs::write(folder.path().join("notes"), "precious").unwrap();
    std::os::unix::fs::symlink("elsewhere", folder.path().join("link")).unwrap();
    for (name, reason) in [
        ("notes", "choose another name"),
        ("link", "choose another name"),
        (".", "choose another name"),
        ("no/trace", "folder does not exist"),
        (&"long/".repeat(1000), "too long"),
    ] {
        let messages = stderr_of(recorded(folder.path(), &["calls"]).env("DFWMALLOC_TRACE", name));
        assert!(messages.contains(reason), "{name}: {messages}");
    }
    assert_eq!(fs::read_to_string(folder.path().join("notes")).unwrap(), "precious");
    assert_eq!(fs::read_dir(folder.path()).unwrap().count(), 2);
}

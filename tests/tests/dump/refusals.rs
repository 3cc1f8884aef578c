//! Where the tool cannot help, it sends nothing, and says why and what to do.

use std::path::Path;
use std::process::{Command, Stdio};

use dfwmalloc_protocol::dump::Dump;
use dfwmalloc_tests::{
    Target, armed, assert_mentions, assert_refused, compile, parse, proc_file, signal, text, tool, tool_on,
    used_of_size, wait_until,
};

use crate::support::*;

/// A trim is refused, and a dump is read from outside. The signal would kill these targets, so an answer shows that
/// none was sent. Returns the dump, and what the tool said with it.
fn assert_only_read(mut target: Target, phrases: &[&str]) -> (Dump, String) {
    target.tell("hold 416 3");
    assert_refused(&mut tool_on(target.pid(), &["trim"]), phrases);
    let output = tool_on(target.pid(), &[]).output().unwrap();
    let dump = parse(&text(&output.stdout));
    assert_eq!((method(&dump), &*target.tell("pending")), ("memory", "none"));
    (dump, text(&output.stderr))
}

#[test]
fn no_such_process() {
    assert_refused(&mut tool(&["2147483647"]), &["no such process", "pgrep"]);
}

#[test]
fn a_process_that_has_exited() {
    let mut target = target_after(&[]);
    target.send("exit 0");
    wait_until(|| proc_file(target.pid(), "status").contains("zombie"));
    assert_refused(&mut tool_on(target.pid(), &[]), &["has exited", "run -o"]);
}

#[test]
fn a_thread_id() {
    let mut target = target_after(&[]);
    let thread = target.tell("sigwait");
    assert_refused(&mut tool(&[&thread]), &["is a thread of process", &target.pid().to_string()]);
}

#[test]
fn bad_arguments() {
    for pid in ["0", "abc", "99999999999", "1.5"] {
        assert_refused(&mut tool(&[pid]), &["positive whole number"]);
    }
    for time in ["0", "soon", "nan", "1e30"] {
        assert_refused(&mut tool(&["2147483647", "--timeout", time]), &["such as 5s"]);
    }
    assert_refused(&mut tool(&["reprot", "2147483647"]), &["begin with a command: report"]);
    assert_refused(&mut tool(&[]), &["Usage"]);
}

#[test]
fn library_not_loaded() {
    let (dump, said) = assert_only_read(
        Target::ready(&mut Command::new(target_program())),
        &["injects nothing", "malloc_trim"],
    );
    assert!(dump.metadata().glibc.is_some() && said.is_empty(), "{said}");
}

#[test]
fn the_library_that_takes_no_requests() {
    let target = Target::ready(&mut armed("default", target_program()));
    let (dump, _) = assert_only_read(target, &["libdfwmalloc.so", "libdfwmalloc-fragtool.so"]);
    assert_eq!(used_of_size(&dump, 416), 3);
}

#[test]
fn variable_unset_empty_or_zero() {
    for value in [None, Some(""), Some("0")] {
        let mut command = armed("fragtool", target_program());
        command.env_remove("DFWMALLOC_FRAGTOOL").envs(value.map(|value| ("DFWMALLOC_FRAGTOOL", value)));
        let target = Target::ready(&mut command);
        assert!(!proc_file(target.pid(), "maps").contains("beacon"));
        let (dump, said) =
            assert_only_read(target, &["DFWMALLOC_FRAGTOOL is not set", "DFWMALLOC_FRAGTOOL=1"]);
        assert_mentions(&said, &["DFWMALLOC_FRAGTOOL is not set", "reading its memory"]);
        assert_eq!(used_of_size(&dump, 416), 3);
    }
}

fn failing(beacon: &str, mode: &str) -> Target {
    Target::ready(Command::new(compile("tests/programs/dump/failing.c", &[])).args([beacon, mode]))
}

#[test]
fn a_newer_library() {
    let target = failing("dfwmalloc-beacon-v2-signal39", "mute");
    assert_refused(&mut tool_on(target.pid(), &[]), &["version 2", "came with that library"]);
}

#[test]
fn a_target_that_fails_mid_dump_gives_an_error_and_leaves_no_pipe_and_no_file() {
    let cases = [("hang", "in time"), ("exit", "cut short"), ("garbage", "not a dump")];
    std::thread::scope(|scope| {
        for (mode, phrase) in cases {
            scope.spawn(move || {
                let mut target = failing("dfwmalloc-beacon-v1-signal39", mode);
                let folder = tempfile::tempdir().unwrap();
                let mut tool = tool_on(target.pid(), &["--timeout", "3s"]);
                assert_refused(tool.arg("-o").arg(folder.path().join("dump.txt")), &[phrase]);
                assert!(!Path::new(&target.read_line()).exists());
                assert_eq!(folder.path().read_dir().unwrap().count(), 0);
            });
        }
    });
}

#[test]
fn a_target_that_never_answers_is_read_instead_and_leaves_no_pipe() {
    let mut target = failing("dfwmalloc-beacon-v1-signal39", "mute");
    let output = tool_on(target.pid(), &[]).output().unwrap();
    assert_mentions(&text(&output.stderr), &["did not answer"]);
    assert_eq!(method(&parse(&text(&output.stdout))), "memory");
    assert!(!Path::new(&target.read_line()).exists());
}

#[test]
fn a_signal_that_is_pending_at_exec_does_not_kill() {
    let mut target = failing("dfwmalloc-beacon-v1-signal39", "exec");
    assert_refused(&mut tool_on(target.pid(), &[]), &[]);
    target.expect("alive");
}

#[test]
fn ctrl_c_leaves_no_pipe() {
    let mut target = failing("dfwmalloc-beacon-v1-signal39", "mute");
    let mut tool = tool_on(target.pid(), &[]).stderr(Stdio::null()).spawn().unwrap();
    let pipe = target.read_line();
    signal(tool.id(), libc::SIGINT);
    assert!(!tool.wait().unwrap().success());
    assert!(!Path::new(&pipe).exists());
}

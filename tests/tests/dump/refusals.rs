//! Where the tool cannot help, it sends nothing, and says why and what to do.

use std::path::Path;
use std::process::{Command, Stdio};

use dfwmalloc_tests::{Target, compile, preloaded};

use crate::support::*;

/// The signal would kill these targets, so an answer shows that none was sent.
fn assert_refused_unharmed(mut target: Target, phrases: &[&str]) {
    for arguments in [&[][..], &["trim"], &["watch"]] {
        assert_refused(&mut tool_on(target.pid(), arguments), phrases);
    }
    assert_eq!(tell(&mut target, "pending"), "none");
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
    let thread = tell(&mut target, "sigwait");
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
    assert_refused_unharmed(start(&mut Command::new(target_program())), &["not loaded", "LD_PRELOAD"]);
}

#[test]
fn the_library_that_cannot_be_inspected() {
    let target = start(preloaded("default", target_program()).env("DFWMALLOC_FRAGTOOL", "1"));
    assert_refused_unharmed(target, &["libdfwmalloc.so", "libdfwmalloc-fragtool.so"]);
}

#[test]
fn variable_unset_empty_or_zero() {
    for value in [None, Some(""), Some("0")] {
        let mut command = armed(target_program());
        command.env_remove("DFWMALLOC_FRAGTOOL").envs(value.map(|value| ("DFWMALLOC_FRAGTOOL", value)));
        let target = start(&mut command);
        assert!(!proc_file(target.pid(), "maps").contains("beacon"));
        assert_refused_unharmed(target, &["DFWMALLOC_FRAGTOOL is not set", "DFWMALLOC_FRAGTOOL=1"]);
    }
}

fn failing(beacon: &str, mode: &str) -> Target {
    start(Command::new(compile("tests/programs/dump/failing.c", &[])).args([beacon, mode]))
}

#[test]
fn a_newer_library() {
    let target = failing("dfwmalloc-beacon-v2-signal39", "mute");
    assert_refused(&mut tool_on(target.pid(), &[]), &["version 2", "came with that library"]);
}

#[test]
fn a_target_that_fails_mid_dump_gives_an_error_and_leaves_no_pipe_and_no_file() {
    let cases =
        [("hang", "in time"), ("exit", "cut short"), ("mute", "did not answer"), ("garbage", "not a dump")];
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

//! The tool where the kernel lacks a system call, or refuses ptrace.

use std::fs;
use std::process::Command;

use dfwmalloc_tests::{
    Target, assert_mentions, assert_refused, parse, proc_file, skip, stdout_of, tool, tool_on, used_of_size,
    wait_until, without_ptrace,
};

use crate::support::*;

/// The tool on a kernel before 5.1, and under a container's filter of that age.
fn on_old_kernels(arguments: &[&str]) -> [Command; 2] {
    let calls = [libc::SYS_pidfd_open, libc::SYS_pidfd_send_signal, libc::SYS_openat2];
    ["lack", "forbid"].map(|word| launched(&calls.map(|call| (word, call as i32)), &tool(arguments)))
}

#[test]
fn dumps_and_trims_need_no_new_system_call() {
    let target = target_after(&["hold 416 3", "end-main-thread"]);
    let pid = &*target.pid().to_string();
    for (arguments, way) in [(&[pid][..], "signal"), (&[pid, "--no-signal"], "memory")] {
        for mut command in on_old_kernels(arguments) {
            let dump = parse(&stdout_of(&mut command));
            assert_eq!((method(&dump), used_of_size(&dump, 416)), (way, 3));
        }
    }
    for mut command in on_old_kernels(&["trim", pid]) {
        assert_mentions(&stdout_of(&mut command), &["RSS after"]);
    }
    for mut command in on_old_kernels(&["2147483647"]) {
        assert_refused(&mut command, &["no such process"]);
    }
}

#[test]
fn run_needs_no_new_system_call() {
    let file = tempfile::NamedTempFile::new().unwrap();
    for mut command in on_old_kernels(&["run", "-o", file.path().to_str().unwrap()]) {
        fs::write(&file, "").unwrap();
        let mut running = Target::ready(command.arg(target_program()));
        running.tell("hold 416 9");
        running.send("exit 3");
        assert_eq!(running.finish().code(), Some(3));
        let dump = parse(&fs::read_to_string(&file).unwrap());
        assert_eq!((method(&dump), used_of_size(&dump, 416)), ("exit", 9));
    }
}

#[test]
fn watch_sees_an_exit_with_no_pidfd() {
    for mut command in on_old_kernels(&["watch", "--every", "1h"]) {
        let mut target = target_after(&[]);
        let mut watcher = Target::start(command.arg(target.pid().to_string()));
        watcher.read_line();
        target.send("exit 0");
        assert!(watcher.finish().success());
    }
}

#[test]
fn report_uses_the_signal_where_it_may_not_read() {
    let mut target = target_after(&["poll"]);
    wait_until(|| proc_file(target.pid(), "syscall").starts_with("271 "));
    assert_refused(&mut without_ptrace(target.pid(), &["--no-signal"]), &["no permission to read"]);
    stdout_of(&mut without_ptrace(target.pid(), &["report"]));
    assert_eq!(target.tell(""), "interrupted");
}

/// Waits until the thread is in `sigwait`, and says whether the kernel shows that without ptrace.
fn is_seen_in_sigwait(thread: &str) -> bool {
    let thread = thread.parse().unwrap();
    wait_until(|| proc_file(thread, "syscall").starts_with("128 "));
    let is_seen = proc_file(thread, "wchan").contains("sigtimedwait");
    if !is_seen {
        skip("this kernel does not show where a thread sleeps");
    }
    is_seen
}

#[test]
fn a_thread_in_sigwait_is_passed_over_for_one_that_runs_the_handler() {
    // The main thread is the kernel's first choice, and would exit on any signal that it takes.
    for signal in [libc::SIGUSR1, 0] {
        let mut target = target_after(&["hold 416 3", &format!("sigwait-in-main {signal}")]);
        if !is_seen_in_sigwait(&target.pid().to_string()) {
            return;
        }
        for mut command in [without_ptrace(target.pid(), &[]), tool_on(target.pid(), &[])] {
            let dump = parse(&stdout_of(&mut command));
            assert_eq!((method(&dump), used_of_size(&dump, 416)), ("signal", 3));
        }
        assert_mentions(&stdout_of(&mut without_ptrace(target.pid(), &["trim"])), &["RSS after"]);
        assert_eq!(target.tell("pending"), "none");
    }
}

#[test]
fn where_only_sigwait_could_take_the_signal_the_tool_says_that_it_cannot_tell() {
    let mut target = target_after(&[]);
    if is_seen_in_sigwait(&target.tell("sigwait")) {
        assert_refused(&mut without_ptrace(target.pid(), &[]), &["cannot see which signals", "SYS_PTRACE"]);
        assert_eq!(target.tell("pending"), "none");
    }
}

//! Dumps with no signal: reading memory from outside, and falling back to that.

use std::fs;
use std::process::Command;

use dfwmalloc_protocol::dump::Dump;
use dfwmalloc_tests::{
    Target, armed, assert_mentions, assert_refused, dump_of, library, parse, proc_file, signal, stdout_of,
    text, tool, tool_on, used_of_size, wait_until,
};

use crate::support::*;

/// A bare dump must fall back and say why, and `trim` must refuse and say what to do.
fn assert_falls_back(target: &Target, why: &str, remedy: &str) {
    let output = tool_on(target.pid(), &[]).output().unwrap();
    assert_mentions(&text(&output.stderr), &[why, "reading its memory"]);
    let dump = parse(&text(&output.stdout));
    assert_eq!((method(&dump), used_of_size(&dump, 416), output.status.code()), ("memory", 3, Some(0)));
    assert_refused(&mut tool_on(target.pid(), &["trim", "--timeout", "1s"]), &[why, remedy]);
}

#[test]
fn a_signal_that_is_blocked_reset_or_ignored_is_not_sent() {
    let cases =
        [("block", "blocked", "unblock"), ("reset", "reset", "handler"), ("ignore", "ignores", "handler")];
    for (command, why, remedy) in cases {
        let mut target = target_after(&["hold 416 3", command]);
        assert_falls_back(&target, why, remedy);
        assert_eq!(target.tell("pending"), "none");
    }
}

#[test]
fn a_signal_that_the_program_would_take_by_sigwait_is_not_sent() {
    let mut target = target_after(&["hold 416 3"]);
    let waiter: u32 = target.tell("sigwait").parse().unwrap();
    wait_until(|| proc_file(waiter, "syscall").starts_with("128 "));
    assert_falls_back(&target, "sigwait", "Leave that signal out");
    assert_eq!(target.tell("pending"), "none");
}

#[test]
fn a_stopped_process_stays_stopped_with_no_signal_pending() {
    let target = target_after(&["hold 416 3"]);
    signal(target.pid(), libc::SIGSTOP);
    wait_until(|| proc_file(target.pid(), "status").contains("(stopped)"));
    assert_falls_back(&target, "stopped", "kill -CONT");
    assert_mentions(&proc_file(target.pid(), "status"), &["(stopped)", "ShdPnd:\t0000000000000000"]);
}

#[test]
fn a_process_with_no_free_descriptor() {
    assert_falls_back(&target_after(&["hold 416 3", "use-up-descriptors"]), "descriptors", "prlimit");
}

#[test]
fn a_process_that_does_not_answer() {
    assert_falls_back(&target_after(&["hold 416 3", "replace-handler"]), "did not answer", "own handler");
}

#[test]
fn no_signal_does_not_end_a_poll() {
    for (arguments, outcome) in [(&["--no-signal"][..], "undisturbed"), (&[], "interrupted")] {
        let mut target = target_after(&["poll"]);
        wait_until(|| proc_file(target.pid(), "syscall").starts_with("271 "));
        dump_of(target.pid(), arguments);
        assert_eq!(target.tell(""), outcome);
    }
}

#[test]
fn report_and_diff_do_not_end_a_poll() {
    let mut target = target_after(&["hold 416 3", "poll"]);
    wait_until(|| proc_file(target.pid(), "syscall").starts_with("271 "));
    let pid = target.pid().to_string();
    for arguments in [&["report"][..], &["report", "--json"], &["diff", &pid]] {
        assert_mentions(&stdout_of(&mut tool_on(target.pid(), arguments)), &[&pid]);
    }
    assert_eq!(target.tell(""), "undisturbed");
}

#[test]
fn signal_and_memory_give_the_same_rows() {
    let target = target_after(&["fragment 48 50000 7", "fragment-in-sleeper 90000 50 2", "hold 0x8000000 2"]);
    let (by_signal, from_outside) = (dump_of(target.pid(), &[]), dump_of(target.pid(), &["--no-signal"]));
    assert!(slots(&by_signal).len() > 30);
    assert_eq!(by_signal.rows(), from_outside.rows());
}

#[test]
fn no_signal_needs_neither_the_variable_nor_the_librarys_name_or_file() {
    let folder = tempfile::tempdir().unwrap();
    let copy = folder.path().join("renamed.so");
    fs::copy(library("fragtool"), &copy).unwrap();
    let mut target = Target::ready(Command::new(target_program()).env("LD_PRELOAD", &copy));
    fs::remove_file(copy).unwrap();
    target.tell("hold 416 3");
    assert_eq!(used_of_size(&dump_of(target.pid(), &["--no-signal"]), 416), 3);
    assert_eq!(used_of_size(&dump_of(target.pid(), &[]), 416), 3);
}

#[test]
fn other_geometries_are_read_by_their_own_description() {
    for variant in ["compact", "enterprise"] {
        let mut target = Target::ready(&mut armed(variant, target_program()));
        target.tell("fragment 2048 3000 3");
        let from_outside = dump_of(target.pid(), &["--no-signal"]);
        assert_eq!(used_of_size(&from_outside, 2048), 1000);
        assert_eq!(slots(&from_outside), slots(&dump_of(target.pid(), &[])));
    }
}

/// The start of the heap that holds the last row of 416-byte slots, and that row's index in it.
fn heap_of_last_block(dump: &Dump) -> (u64, u64) {
    let last = dump.rows().iter().rfind(|row| row.slot_size == 416).unwrap();
    let first = dump.rows().iter().find(|row| (row.arena, row.heap) == (last.arena, last.heap)).unwrap();
    (first.address, (last.address - first.address) / last.size)
}

#[test]
fn a_block_with_a_damaged_descriptor_is_skipped_and_counted() {
    let mut target = target_after(&["hold 416 500"]);
    let before = dump_of(target.pid(), &[]);
    let (start, index) = heap_of_last_block(&before);
    target.tell(&format!("poke {} 64 0xff", start - 64 * (index + 1)));
    for arguments in [&[][..], &["--no-signal"]] {
        let output = tool_on(target.pid(), arguments).output().unwrap();
        let after = parse(&text(&output.stdout));
        assert_eq!((after.metadata().skipped, slots(&after).len()), (1, slots(&before).len() - 1));
        assert_mentions(&text(&output.stderr), &["damaged"]);
    }
}

#[test]
fn a_file_that_is_no_core_is_refused() {
    let folder = tempfile::tempdir().unwrap();
    let empty = folder.path().join("empty");
    fs::write(&empty, "").unwrap();
    assert_refused(tool(&["--core"]).arg(&empty), &["not a core file"]);
    assert_refused(tool(&["--core"]).arg(target_program()), &["not a core file"]);
    assert_refused(tool(&["--core"]).arg(folder.path()), &["not a core file"]);
    assert_refused(tool(&["--core"]).arg(folder.path().join("missing")), &["missing", "No such file"]);
}

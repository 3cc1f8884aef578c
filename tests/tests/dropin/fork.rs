//! `fork` never hangs on a lock under which another thread allocates.

use crate::cases::{ALL, MAIN, build, build_library, passes};
use dfwmalloc_tests::dist;
use std::path::PathBuf;

fn program(more_flags: &[&str]) -> PathBuf {
    build(
        "fork.c",
        &[&["-Wno-deprecated-declarations", &build_library("locking_library.c")], more_flags].concat(),
    )
}

/// The library's handler is then registered before ours, and runs while we hold our locks.
fn linked_program() -> PathBuf {
    program(&[dist("lib/libdfwmalloc.a").to_str().unwrap()])
}

#[test]
fn allocation_under_a_fork_handlers_mutex() {
    passes(MAIN, &program(&[]), &["allocation_under_a_fork_handlers_mutex"]);
    passes(&["glibc"], &linked_program(), &["allocation_under_a_fork_handlers_mutex"]);
}

#[test]
fn allocation_under_a_lock_of_glibc() {
    passes(ALL, &program(&[]), &["allocation_under_a_lock_of_glibc"]);
}

#[test]
fn two_threads_fork_beside_a_busy_library() {
    passes(&["glibc"], &linked_program(), &["fork_beside_a_busy_library", "100"]);
}

#[test]
fn fork_beside_popen() {
    passes(MAIN, &program(&[]), &["fork_beside_popen", "20"]);
}

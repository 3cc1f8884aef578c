//! Processes on glibc's own `malloc`, read from outside.

mod commands;
mod damage;
mod fuzz;
mod harmless;
mod heaps;
mod remedies;
mod support;

use std::process::Command;

use dfwmalloc_tests::{Target, report_of, skip};

/// One test for each heap, on the machine's glibc.
macro_rules! on_this_glibc {
    ($($heap:ident),*) => {$(
        #[test]
        fn $heap() {
            heaps::$heap(&|| Command::new(support::heap_program(&[])));
        }
    )*};
}
on_this_glibc!(
    every_kind_of_bin,
    threads_with_several_heaps,
    mapped_chunks,
    brk_that_failed,
    sbrk_by_the_program
);

#[test]
fn a_static_stripped_program() {
    let probe = Command::new("cc").arg("-print-file-name=libc.a").output().unwrap();
    if !probe.stdout.starts_with(b"/") {
        return skip("needs libc.a");
    }
    heaps::every_kind_of_bin(&|| Command::new(support::heap_program(&["-static", "-s"])));
}

#[test]
fn the_tcaches_of_threads_that_share_an_arena() {
    let mut command = Command::new(support::heap_program(&[]));
    let target = Target::ready(command.env("MALLOC_ARENA_MAX", "2")).after(&["thread thin 1 1000 900 0"; 60]);
    let report = report_of(target.pid());
    assert!(report["glibc"]["tcache"].as_u64().unwrap() > 10 << 20);
    assert!(report["live"].as_u64().unwrap() < 60 * 1100, "{}", report["live"]);
}

#[test]
fn tunables_that_change_the_heap() {
    for tunable in ["tcache_count=0", "tcache_count=3000", "mxfast=0", "hugetlb=1", "top_pad=4000000"] {
        heaps::every_kind_of_bin(&|| {
            let mut command = Command::new(support::heap_program(&[]));
            command.env("GLIBC_TUNABLES", format!("glibc.malloc.{tunable}"));
            command
        });
    }
}

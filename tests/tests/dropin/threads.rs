//! Threads, `fork`, and the two ends of a process's life.

use crate::cases::{ALL, INSPECTABLE, LEAN, MAIN, build, build_library, chosen, passes};
use dfwmalloc_tests::{Target, UsedSlots, case, stdout_of};

cases!("threads.c" on MAIN: ten_thousand_threads_at_once);

cases!("threads.c" on ALL:
    fork_while_threads_allocate,
    fork_while_threads_use_stdio,
    child_inherits_a_busy_cache,
    exit_while_threads_allocate,
    main_thread_ends_first,
    allocator_starts_no_thread,
);

cases!("reentry.c" on ALL: fork_in_a_signal_handler, exit_in_a_signal_handler, abort_handler_may_allocate);

/// The crypto library has no supplies, so the case would show nothing there.
#[test]
fn first_call_in_a_vfork_child() {
    passes(&["glibc", "default", "fragtool"], &build("threads.c", &[]), &["first_call_in_a_vfork_child"]);
}

#[test]
fn replaced_clock_may_allocate() {
    passes(ALL, &build("reentry.c", &["-DREPLACE_CLOCK", "-rdynamic"]), &["replaced_clock_may_allocate"]);
}

/// `extended_dropin.rs` runs 100,000 threads.
#[test]
fn threads_in_sequence_keep_rss_flat() {
    passes(LEAN, &build("threads.c", &[]), &["threads_in_sequence_keep_rss_flat", "4000", "1"]);
}

#[test]
fn first_call_in_the_last_destructor() {
    passes(MAIN, &build("threads.c", &[]), &["first_call_in_the_last_destructor", "3000", "4"]);
}

#[test]
fn forked_child_can_be_dumped() {
    for variant in chosen(INSPECTABLE) {
        let mut command = case(variant, &build("threads.c", &[]), &["forked_child_waits_for_a_dump"]);
        let mut parent = Target::start(command.env("DFWMALLOC_FRAGTOOL", "1"));
        let line = parent.read_line();
        let (child, block) = line.split_once(" 0x").expect("a process id and an address");
        let used = UsedSlots::of(child.parse().unwrap());
        let block = u64::from_str_radix(block, 16).unwrap();
        assert!(used.around(block, 777).is_some(), "{variant}: the child's block is missing");
        parent.send("");
        assert!(parent.finish().success(), "{variant}");
    }
}

#[test]
fn allocation_before_our_constructor_and_after_exit() {
    let program = build("lifetime.c", &[&build_library("early_library.c")]);
    for variant in chosen(ALL) {
        let output = stdout_of(&mut case(variant, &program, &["before_start_and_after_exit"]));
        assert_eq!(output, "library ended\nstream flushed\n", "{variant}");
    }
}

#[test]
fn fork_handlers_may_allocate() {
    passes(ALL, &build("lifetime.c", &[&build_library("early_library.c")]), &["fork_handlers_may_allocate"]);
}

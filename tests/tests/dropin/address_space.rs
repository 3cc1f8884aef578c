//! Limits on the address space, ranges that others hold, mappings, core files and failing system calls.

use crate::cases::{ALL, LEAN, MAIN, build, chosen, limited_case, ours, passes};
use dfwmalloc_tests::{case, stdout_of};
use std::os::unix::process::ExitStatusExt;

cases!("address_space.c" on ALL: ranges_taken_later);
cases!("address_space.c" on LEAN: ranges_taken_after_release, fragments_need_few_mappings);
cases!("failing_calls.c" on MAIN: each_mmap, each_mremap, each_munmap, each_madvise);

/// The crypto library cannot do without `getrandom`.
#[test]
fn optional_calls_refused() {
    passes(&["glibc", "default", "fragtool"], &build("failing_calls.c", &[]), &["optional_calls_refused"]);
}

fn passes_in_96_mib(variants: &[&str], name: &str) {
    for variant in chosen(variants) {
        stdout_of(&mut limited_case(variant, "-v 98304", &build("address_space.c", &[]), &[name]));
    }
}

/// These cases take all address space that is not the heap's, so no timed pass may unmap any first.
fn passes_on_freed_memory(variants: &[&str], name: &str) {
    for variant in chosen(variants) {
        let mut command = limited_case(variant, "-v 98304", &build("address_space.c", &[]), &[name]);
        stdout_of(command.env("DFWMALLOC_PURGE_DELAY_MS", "off"));
    }
}

#[test]
fn recovers_at_the_limit_for_any_size() {
    passes_in_96_mib(LEAN, "recovers_at_the_limit");
}

#[test]
fn recovers_what_a_sleeping_thread_freed() {
    passes_in_96_mib(LEAN, "recovers_what_a_sleeping_thread_freed");
}

#[test]
fn first_call_of_a_thread_at_the_limit() {
    passes_in_96_mib(ALL, "first_call_of_a_thread_at_the_limit");
}

#[test]
fn freed_memory_serves_new_addresses() {
    passes_on_freed_memory(ALL, "freed_memory_serves_new_addresses");
}

#[test]
fn freed_memory_serves_a_private_arena() {
    passes_on_freed_memory(&ours(ALL), "freed_memory_serves_a_private_arena");
}

#[test]
fn freed_memory_serves_the_list_of_leaks() {
    passes_on_freed_memory(&["debug"], "freed_memory_serves_the_list_of_leaks");
}

#[test]
fn ranges_taken_from_the_start() {
    for stride_gib in ["200", "8192", "100000"] {
        passes(ALL, &build("address_space.c", &[]), &["ranges_taken_from_the_start", stride_gib]);
    }
}

#[test]
fn one_thread_outgrows_a_heap() {
    let program = build("address_space.c", &[]);
    passes(MAIN, &program, &["one_thread_outgrows_a_heap", "2000000"]);
    // glibc would touch a page for each of these blocks: over a gigabyte.
    passes(&ours(MAIN), &program, &["one_thread_outgrows_a_heap", "65000"]);
}

#[test]
fn full_heap_is_used_again() {
    for variant in chosen(&["default"]) {
        let mut command = case(variant, &build("address_space.c", &[]), &["full_heap_is_used_again"]);
        stdout_of(command.env("DFWMALLOC_PURGE_DELAY_MS", "0"));
    }
}

#[test]
fn core_files_stay_near_rss() {
    const SLACK: u64 = 32 << 20;
    for variant in ours(LEAN) {
        let folder = tempfile::tempdir().unwrap();
        let mut command = case(variant, &build("address_space.c", &[]), &["crash_with_a_heap"]);
        let output = command.current_dir(&folder).output().unwrap();
        assert_eq!(output.status.signal(), Some(6), "{variant}: {output:?}");
        let text = String::from_utf8(output.stdout).unwrap();
        let (rss, writable) = text.trim().split_once(' ').unwrap();
        let limit = rss.parse::<u64>().unwrap() + SLACK;
        assert!(writable.parse::<u64>().unwrap() < limit, "{variant}: RSS and writable bytes are {text}");
        // There is no file here if the system sends cores elsewhere.
        for core in folder.path().read_dir().unwrap() {
            let length = core.unwrap().metadata().unwrap().len();
            assert!(length < limit, "{variant}: a core of {length} bytes for an RSS of {rss}");
        }
    }
}

//! Replay on real allocators.

use dfwmalloc_tests::{compile_library, number};

use crate::{assert_trace_refused, json, replay};

fn counting_allocator() -> String {
    compile_library("tests/programs/replay/counting.c", &[]).display().to_string()
}

/// 1,000 blocks of 7,777 bytes, each freed by another thread before the next is allocated.
fn hand_overs() -> String {
    format!("# dfwmalloc-trace 1\n{}", "a 0x10 7777 1\nf 0x10 2\n".repeat(1000))
}

#[test]
fn the_heap_under_test_sees_the_trace_and_no_bookkeeping() {
    let library = counting_allocator();
    for (load, copies) in [("--threads=2", 2), ("--recorded-threads", 1)] {
        let output = replay(hand_overs(), &["--allocator", &library, load, "--repeat", "3"]);
        let reports = String::from_utf8(output.stderr).unwrap();
        let counts: Vec<u64> = reports.split_whitespace().map(|count| count.parse().unwrap()).collect();
        let [measured, others, timed, _] = counts[..] else { panic!("{reports}") };
        assert_eq!((measured, timed), (1000 * copies, 3000 * copies));
        assert!(others < 30, "only the C library's own start-up allocates: {reports}");
    }
}

#[test]
fn resident_memory_shows_which_allocator_reuses() {
    let rows = json(hand_overs(), &["--allocator", "glibc", "--allocator", &counting_allocator()]);
    assert!(rows.iter().all(|row| row["peak_payload"] == 7777 && row["seconds"].as_f64() > Some(0.0)));
    assert!(number(&rows[0]["peak_heap"]) < 500_000, "{rows:?}");
    assert!((7_700_000..11_000_000).contains(&number(&rows[1]["peak_heap"])), "{rows:?}");
    assert!(rows[1]["internal"].is_null(), "it has no malloc_usable_size");
}

#[test]
fn a_library_that_does_not_serve_malloc_is_refused() {
    for (library, message) in [
        ("libm.so.6", "defines no `malloc`"),
        ("/dev/null", "cannot be loaded"),
        ("./missing.so", "cannot find"),
        ("bestalloc", "unknown allocator"),
    ] {
        assert_trace_refused("a 0 8\n", &["--allocator", library], message);
    }
}

#[test]
fn a_trace_beyond_the_machine_is_refused() {
    assert_trace_refused(
        "a 0 1000000000000\n",
        &["--allocator", "glibc", "--threads", "200"],
        "is available",
    );
}

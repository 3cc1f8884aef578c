//! The heap scan and the audit.

use crate::{VARIANTS, case_in, linked};
use dfwmalloc_tests::{case, stderr_of, stdout_of};

#[test]
fn a_program_outlives_any_flipped_bit_of_a_header() {
    // The block has 21 slots. The rest of its bitmask and its summary follow from those.
    for bit in 0..128 {
        let log = stderr_of(&mut case_in("default", "scan.c", &["flip", &bit.to_string()]));
        let outcome = if bit < 21 { ": retired 1 (1024 bytes)" } else { ": repaired" };
        assert!(log.contains("audit: damaged") && log.contains(outcome), "bit {bit}: {log}");
    }
}

#[test]
fn the_budget_bounds_a_call() {
    stderr_of(&mut case_in("default", "scan.c", &["the_budget_bounds_a_call"]));
}

#[test]
fn a_busy_heap_has_no_fault() {
    for variant in VARIANTS {
        assert_eq!(stderr_of(&mut case_in(variant, "scan.c", &["a_busy_heap_has_no_fault"])), "");
    }
}

#[test]
fn the_example_retires_one_block() {
    let output = stdout_of(&mut case("default", &linked("examples/heap_scan.c", &[]), &[]));
    assert_eq!(output, "repaired 0, retired 1, faults left 0\n");
}

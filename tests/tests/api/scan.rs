//! The heap scan and the audit.

use crate::{VARIANTS, case, linked, log_of, on};
use dfwmalloc_tests::stdout_of;

#[test]
fn a_program_outlives_any_flipped_bit_of_a_header() {
    // The block has 21 slots. The rest of its bitmask and its summary follow from those.
    for bit in 0..128 {
        let log = log_of(&mut case("default", "scan.c", &["flip", &bit.to_string()]));
        let outcome = if bit < 21 { ": retired 1 (1024 bytes)" } else { ": repaired" };
        assert!(log.contains("audit: damaged") && log.contains(outcome), "bit {bit}: {log}");
    }
}

#[test]
fn the_budget_bounds_a_call() {
    log_of(&mut case("default", "scan.c", &["the_budget_bounds_a_call"]));
}

#[test]
fn a_busy_heap_has_no_fault() {
    for variant in VARIANTS {
        assert_eq!(log_of(&mut case(variant, "scan.c", &["a_busy_heap_has_no_fault"])), "");
    }
}

#[test]
fn the_example_retires_one_block() {
    let output = stdout_of(&mut on("default", &linked("examples/heap_scan.c", &[]), &[]));
    assert_eq!(output, "repaired 0, retired 1, faults left 0\n");
}

//! Moving blocks, for programs that know every pointer to them.

use crate::{VARIANTS, case_in, linked};
use dfwmalloc_tests::{case, stdout_of};

#[test]
fn one_pass_in_any_order_packs_the_heap() {
    for size in ["48", "200", "1500", "5000"] {
        stdout_of(&mut case_in("default", "moving.c", &["one_pass_packs_the_heap", size]));
    }
}

#[test]
fn every_library_keeps_contents_arena_and_alignment() {
    for variant in VARIANTS {
        for name in [
            "a_packed_heap_and_large_blocks_stay",
            "arena_and_alignment_stay",
            "another_thread_moves_while_the_owner_allocates",
        ] {
            stdout_of(&mut case_in(variant, "moving.c", &[name]));
        }
    }
}

#[test]
fn the_example_compacts_its_cache() {
    let output = stdout_of(&mut case("default", &linked("examples/compact.c", &[]), &[]));
    let figures: Vec<f64> = output.split_whitespace().filter_map(|word| word.parse().ok()).collect();
    assert!(figures[0] > 10.0 * figures[1] && figures[2] < 1.2 * figures[3], "{output}");
}

//! Faults that stop the program with a message.

use dfwmalloc_tests::case;

use crate::cases::{ALL, build, chosen, ours};
use std::os::unix::process::ExitStatusExt;

const DOUBLE_FREE: &[&str] = &["double free"];
const INVALID: &[&str] = &["invalid pointer"];
/// Once a block has merged with its neighbours or gone back to the kernel, nothing shows that it was one.
const EITHER: &[&str] = &["double free", "invalid pointer"];

const SLOTS: &[usize] = &[32, 48, 1000, 40_000];
const REGULAR: &[usize] = &[100_000, 3 << 20];
const HUGE: &[usize] = &[70 << 20];

#[track_caller]
fn stops(variants: &[&str], name: &str, sizes: &[usize], messages: &[&str]) {
    for variant in chosen(variants) {
        for size in sizes {
            let output = case(variant, &build("misuse.c", &[]), &[name, &size.to_string()]).output().unwrap();
            let said = String::from_utf8_lossy(&output.stderr);
            let context = format!("{name} of {size} bytes on {variant}: {}: {said}", output.status);
            if variant == "glibc" {
                // It has words of its own, and may crash before it finds them.
                assert!(matches!(output.status.signal(), Some(6 | 11)), "{context}");
                continue;
            }
            assert_eq!(output.status.signal(), Some(6), "{context}");
            assert!(said.starts_with("dfwmalloc: "), "{context}");
            assert!(messages.iter().any(|message| said.contains(message)), "{context}");
        }
    }
}

#[test]
fn immediate_double_free() {
    for name in ["immediate_double_free", "immediate_double_free_in_another_thread"] {
        stops(ALL, name, SLOTS, DOUBLE_FREE);
        stops(ALL, name, REGULAR, DOUBLE_FREE);
        stops(ALL, name, HUGE, EITHER);
    }
}

#[test]
fn double_free_that_reaches_the_bitmask() {
    for name in ["double_free_that_reaches_the_bitmask", "double_free_by_two_threads"] {
        stops(&ours(ALL), name, SLOTS, DOUBLE_FREE);
        stops(ALL, name, REGULAR, EITHER);
    }
}

#[test]
fn pointer_that_is_no_slot() {
    for name in [
        "free_inside_a_block",
        "free_of_a_misaligned_pointer",
        "free_inside_a_block_in_another_thread",
        "free_inside_a_block_then_allocate",
        "realloc_inside_a_block",
    ] {
        stops(ALL, name, &[SLOTS, REGULAR].concat(), INVALID);
    }
    stops(&ours(ALL), "free_of_a_header", &[1000, 40_000], INVALID);
}

/// Such a pointer could be glibc's, so glibc gets it, and stops the program itself.
#[test]
fn pointer_outside_the_heap() {
    for variant in chosen(ALL) {
        for name in ["free_of_a_variable", "free_beyond_the_heap"] {
            let output = case(variant, &build("misuse.c", &[]), &[name, "48"]).output().unwrap();
            assert!(matches!(output.status.signal(), Some(6 | 11)), "{name} on {variant}: {output:?}");
        }
    }
}

#[test]
fn crypto_stops_every_double_free_of_a_free_slot_at_once() {
    for name in [
        "double_free_after_other_frees",
        "double_free_after_a_remote_free",
        "remote_double_free_after_a_local_free",
    ] {
        stops(&["crypto"], name, SLOTS, DOUBLE_FREE);
    }
    stops(&["crypto"], "double_free_after_trim", SLOTS, EITHER);
    stops(&["crypto"], "realloc_of_a_freed_block", SLOTS, EITHER);
}

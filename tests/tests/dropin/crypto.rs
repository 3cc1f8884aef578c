//! Random placement: of slots in the crypto library, and of heaps in all.

use crate::cases::{ALL, build, chosen, passes};
use dfwmalloc_tests::{case, skip, stdout_of};
use std::collections::HashSet;

/// The same case must fail where placement is not random, or it proves nothing.
fn only_crypto_passes(name: &str) {
    let program = build("crypto.c", &[]);
    passes(&["crypto"], &program, &[name]);
    for variant in chosen(&["glibc", "default"]) {
        let output = case(variant, &program, &[name]).output().unwrap();
        assert_eq!(output.status.code(), Some(1), "{name} on {variant}");
    }
}

fn distinct_outputs(variant: &str, name: &str, runs: usize) -> usize {
    let run = |_| stdout_of(&mut case(variant, &build("crypto.c", &[]), &[name]));
    (0..runs).map(run).collect::<HashSet<_>>().len()
}

#[test]
fn order_is_random() {
    only_crypto_passes("order_is_random");
}

#[test]
fn reuse_is_uniform() {
    only_crypto_passes("reuse_is_uniform");
}

#[test]
fn fork_seeds_anew() {
    only_crypto_passes("fork_seeds_anew");
    only_crypto_passes("fork_seeds_idle_arenas_anew");
}

#[test]
fn each_run_has_its_own_order() {
    for variant in chosen(&["glibc", "crypto"]) {
        assert_eq!(distinct_outputs(variant, "print_steps", 5), if variant == "crypto" { 5 } else { 1 });
    }
}

#[test]
fn address_randomisation_is_kept() {
    if distinct_outputs("glibc", "print_address", 3) == 1 {
        return skip("address randomisation is off on this machine");
    }
    for variant in chosen(ALL) {
        assert!(distinct_outputs(variant, "print_address", 10) >= 9, "{variant}");
    }
}

//! `dfwmalloc-replay generate`.

use dfwmalloc_tests::{program, stdout_of};

use crate::json;

fn generate(arguments: &[&str]) -> String {
    stdout_of(program("dfwmalloc-replay").arg("generate").args(arguments))
}

#[test]
fn the_seed_decides_the_trace() {
    let trace = |seed| generate(&["--blocks", "500", "--resize", "30", "--seed", seed]);
    assert_eq!(trace("5"), trace("5"));
    assert_ne!(trace("5"), trace("6"));
    assert!(trace("5").contains("\nr "));
    assert_eq!(json(trace("5"), &[]).len(), 7);
}

#[test]
fn sizes_and_lifetimes_are_those_chosen() {
    assert_eq!(json(generate(&["--sizes", "100", "--lifetime", "9"]), &[])[0]["peak_payload"], 1000);
    for (sizes, median) in
        [("uniform:100-300", 200), ("log-uniform:10-100000", 1000), ("exponential:1000", 693)]
    {
        let trace = generate(&["--sizes", sizes]);
        let size = |line: &str| line.strip_prefix("a ")?.split(' ').nth(1)?.parse::<u64>().ok();
        let below = trace.lines().filter_map(size).filter(|&size| size < median).count();
        assert!((4800..5200).contains(&below), "{sizes}: {below}");
        assert_eq!(trace.matches("\nf ").count(), 10_000);
    }
}

#[test]
fn every_pattern_fits_the_tiny_heap() {
    for pattern in ["pairs", "batches", "random-bytes", "random-sizes", "holes", "vector"] {
        assert_eq!(
            json(generate(&["--pattern", pattern]), &["--policy", "tiny"])[0]["failed"],
            0,
            "{pattern}"
        );
    }
}

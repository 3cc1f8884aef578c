//! Seeded random operations against a shadow model, with a heap audit after each turn.

use crate::cases::{ALL, INSPECTABLE, build, chosen, passes};
use dfwmalloc_tests::{Target, UsedSlots, case};
use std::collections::BTreeSet;
use std::process::Command;

#[test]
fn heap_agrees_with_the_model() {
    for seed in ["1", "2"] {
        passes(ALL, &build("model.c", &[]), &["alone", seed, "8"]);
    }
}

/// The slots that the dump shows as used, less one for each block of the model.
fn slots_beyond_the_model(target: &mut Target, variant: &str) -> BTreeSet<u64> {
    let line = target.read_line();
    let used = UsedSlots::of(target.pid());
    let mut slots: BTreeSet<u64> = used.0.keys().copied().collect();
    for block in line.split(' ').skip(1) {
        let (start, length) = block.split_once(':').unwrap();
        let [start, length] = [start, length].map(|number| u64::from_str_radix(number, 16).unwrap());
        let slot = used.around(start, length);
        assert!(
            slot.is_some_and(|slot| slots.remove(&slot)),
            "{variant}: no used slot of its own for {block}"
        );
    }
    target.send("");
    slots
}

/// Runs the model, which `command` starts, and compares a dump with it after each phase.
pub fn compare_with_dumps(mut command: Command, variant: &str, phases: usize) {
    command.args(["with_checkpoints", "3", &phases.to_string()]);
    let mut target = Target::start(command.env("DFWMALLOC_FRAGTOOL", "1"));
    let held_by_libc = slots_beyond_the_model(&mut target, variant);
    assert!(held_by_libc.len() < 20, "{variant}: {held_by_libc:x?}");
    for phase in 0..=phases {
        assert_eq!(slots_beyond_the_model(&mut target, variant), held_by_libc, "{variant}, phase {phase}");
    }
    assert!(target.finish().success(), "{variant}");
}

#[test]
fn dump_agrees_with_the_model() {
    for variant in chosen(INSPECTABLE) {
        compare_with_dumps(case(variant, &build("model.c", &[]), &[]), variant, 8);
    }
}

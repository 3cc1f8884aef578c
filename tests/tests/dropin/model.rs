//! Seeded random operations against a shadow model, with a heap audit after each turn.

use crate::cases::{ALL, INSPECTABLE, build, case, chosen, passes};
use crate::dump::Dump;
use dfwmalloc_tests::Target;
use std::collections::BTreeSet;

#[test]
fn heap_agrees_with_the_model() {
    for seed in ["1", "2"] {
        passes(ALL, &build("model.c", &[]), &["alone", seed, "8"]);
    }
}

/// The slots that the dump shows as used, less one for each block of the model.
fn slots_beyond_the_model(target: &mut Target, variant: &str) -> BTreeSet<u64> {
    let line = target.read_line();
    let dump = Dump::take(target.pid());
    let mut slots: BTreeSet<u64> = dump.used.keys().copied().collect();
    for block in line.split(' ').skip(1) {
        let (start, length) = block.split_once(':').unwrap();
        let [start, length] = [start, length].map(|number| u64::from_str_radix(number, 16).unwrap());
        let slot = dump.used_slot_around(start, length);
        assert!(
            slot.is_some_and(|slot| slots.remove(&slot)),
            "{variant}: no used slot of its own for {block}"
        );
    }
    target.send("");
    slots
}

#[test]
fn dump_agrees_with_the_model() {
    const PHASES: usize = 8;
    for variant in chosen(INSPECTABLE) {
        let mut command =
            case(variant, &build("model.c", &[]), &["with_checkpoints", "3", &PHASES.to_string()]);
        let mut target = Target::start(command.env("DFWMALLOC_FRAGTOOL", "1"));
        let held_by_libc = slots_beyond_the_model(&mut target, variant);
        assert!(held_by_libc.len() < 20, "{variant}: {held_by_libc:x?}");
        for phase in 0..=PHASES {
            assert_eq!(
                slots_beyond_the_model(&mut target, variant),
                held_by_libc,
                "{variant}, phase {phase}"
            );
        }
        assert!(target.finish().success(), "{variant}");
    }
}

//! Remedies and verdicts.

use dfwmalloc_analysis::{Accuracy, Action, Analysis, Class, Difference, Verdict};
use dfwmalloc_protocol::dump::{Dump, Packing, Row};

use crate::{MIB, PAGE, block, dump_of};

/// Blocks of 256-byte slots: so many MiB full, so many with one slot on each page, so many empty.
fn heap(full: u64, sparse: u64, empty: u64) -> Dump {
    let is_used = move |index, slot: u64| index < full || (index < full + sparse && slot.is_multiple_of(16));
    dump_of((0..full + sparse + empty).map(|index| block(index * MIB, MIB, 256, |slot| is_used(index, slot))))
}

fn remedies(dump: &Dump) -> Vec<(Action, u64, Accuracy)> {
    Analysis::new(dump)
        .remedies()
        .iter()
        .map(|remedy| (remedy.action, remedy.bytes, remedy.accuracy))
        .collect()
}

#[test]
fn advice_needs_both_share_and_amount() {
    for healthy in [heap(0, 0, 0), heap(0, 0, 1), heap(100, 0, 8)] {
        assert!(Analysis::new(&healthy).is_healthy());
        assert_eq!(remedies(&healthy), []);
    }
    assert_eq!(remedies(&heap(30, 1, 8)), [(Action::Trim, 8 * MIB, Accuracy::Exact)]);
}

#[test]
fn sparse_blocks_call_for_repacking() {
    let repack = (Action::Repack(Class::Slots(256)), 15 * MIB, Accuracy::Bound);
    assert_eq!(remedies(&heap(4, 16, 3)), [repack, (Action::Trim, 3 * MIB, Accuracy::Exact)]);
}

#[test]
fn waste_spread_over_many_classes_is_priced_together() {
    let rows = (1..=40).map(|class| block(class * MIB, 64 * PAGE, 16 * class, |slot| slot % 2 == 0));
    assert!(matches!(remedies(&dump_of(rows))[..], [(Action::RepackRest, 4_900_000..5_243_000, _)]));
}

#[test]
fn one_wasteful_class_does_not_hide_the_others() {
    let small = (1..=40).map(|class| block(class * MIB, 64 * PAGE, 16 * class, |slot| slot % 2 == 0));
    let dump = dump_of(small.chain([block(64 * MIB, 4 * MIB, 1024, |slot| slot % 2 == 0)]));
    let [rest, one] = remedies(&dump)[..] else { panic!("{:?}", remedies(&dump)) };
    assert!(matches!(rest, (Action::RepackRest, 4_900_000..5_243_000, _)));
    assert_eq!(one, (Action::Repack(Class::Slots(1024)), 2 * MIB, Accuracy::Bound));
}

#[test]
fn unused_blocks_are_priced_with_the_class_that_pins_them() {
    let unused = |address| Row {
        packing: Packing::Unused,
        slot_size: 0,
        freed: 0,
        total: 0,
        management: 2048,
        ..block(address, 2048, 2048, |_| false)
    };
    let page = |index| [block(index * PAGE, 2048, 64, |_| true), unused(index * PAGE + 2048)];
    let repack = (Action::Repack(Class::Slots(64)), 8 * MIB - PAGE, Accuracy::Bound);
    assert_eq!(remedies(&dump_of((0..4096).flat_map(page))), [repack]);
}

#[test]
fn part_filled_pages_in_many_arenas_call_for_merging() {
    let rows =
        (0..2000).map(|arena| Row { arena, ..block(u64::from(arena) * MIB, PAGE, 64, |slot| slot == 0) });
    assert_eq!(remedies(&dump_of(rows)), [(Action::MergeArenas, 1999 * (PAGE - 64), Accuracy::Estimate)]);
}

#[test]
fn without_residency_a_trim_is_only_bounded() {
    let dump = dump_of([Row { resident_mask: None, ..block(0, 8 * MIB, 4096, |_| false) }]);
    assert_eq!(remedies(&dump), [(Action::Trim, 8 * MIB, Accuracy::Bound)]);
}

fn difference(before: &Dump, after: &Dump) -> Difference {
    Difference::between(&Analysis::new(before), &Analysis::new(after))
}

#[test]
fn each_fault_has_its_verdict() {
    use Verdict::{Fragmentation, FreeMemoryKept, LiveDataGrew};
    let cases = [
        (heap(60, 0, 0), &[LiveDataGrew][..]),
        (heap(10, 30, 0), &[Fragmentation]),
        (heap(10, 0, 30), &[FreeMemoryKept]),
        (heap(0, 6, 34), &[Fragmentation, FreeMemoryKept]),
        (heap(0, 2, 38), &[FreeMemoryKept, Fragmentation]),
        (heap(60, 0, 4), &[LiveDataGrew, FreeMemoryKept]),
        (heap(40, 0, 0), &[]),
        (heap(5, 0, 0), &[]),
    ];
    let before = heap(40, 0, 0);
    for (after, findings) in cases {
        assert_eq!(difference(&before, &after).findings, findings);
    }
}

#[test]
fn a_slow_leak_shows_in_a_series() {
    let steady = difference(&heap(1, 0, 0), &heap(1, 0, 0));
    let verdict = |live: &[u64]| steady.clone().with_series(live).verdict();
    assert_eq!(verdict(&[0, 30_000, 60_000, 90_000]), Verdict::LiveDataGrew);
    assert_eq!(verdict(&[0, 70_000, 60_000, 90_000]), Verdict::Steady);
    assert_eq!(verdict(&[0, 300, 600, 900]), Verdict::Steady);
    assert_eq!(verdict(&[0, 90_000]), Verdict::Steady);
}

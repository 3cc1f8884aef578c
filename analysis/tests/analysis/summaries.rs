//! Sums by class and arena, and the reasons to doubt them.

use dfwmalloc_analysis::{Accuracy, Action, Analysis, Class, Usage};
use dfwmalloc_protocol::dump::{Dump, Metadata, Packing, Row, Thread};

use crate::{MIB, PAGE, block, dump_of};

fn regular(page: u64, pages: u64, is_used: bool) -> Row {
    Row { packing: Packing::Regular, ..block(page * PAGE, pages * PAGE, pages * PAGE, |_| is_used) }
}

#[test]
fn classes_count_their_blocks_slots_and_fullness() {
    let of_twenty = |index: u64, used: u64| block(index * 8 * PAGE, 5 * PAGE, 1024, move |slot| slot < used);
    let slotless = Row { total: 0, freed: 0, ..block(MIB, PAGE, 1024, |_| false) };
    let rows = [0, 1, 2, 11, 19, 20].into_iter().zip(0..).map(|(used, index)| of_twenty(index, used));
    let dump = dump_of(rows.chain([slotless, regular(1000, 2, true)]));
    let classes = Analysis::new(&dump).classes;

    let names: Vec<_> = classes.iter().map(|it| (it.class.to_string(), it.class.slot_size())).collect();
    assert_eq!(
        names,
        [("1024 B".into(), Some(1024)), ("unused blocks".into(), None), ("regular".into(), None)]
    );
    let slots = &classes[0];
    assert_eq!((slots.blocks, slots.used_slots, slots.total_slots), (6, 53, 120));
    assert_eq!(slots.fullness, [2, 1, 0, 0, 0, 1, 0, 0, 0, 2]);
    assert_eq!(slots.usage_by_fullness.map(|it| it.used / 1024), [1, 2, 0, 0, 0, 11, 0, 0, 0, 39]);
}

#[test]
fn arenas_have_their_rows_and_threads_and_the_most_wasteful_is_first() {
    let thread = |arena, tid| Thread { arena, tid, name: String::new() };
    let metadata =
        Metadata { threads: vec![thread(2, 10), thread(9, 11), thread(2, 12)], ..Metadata::default() };
    let rows = [(1, true), (2, false), (2, true)].into_iter().zip(0..);
    let rows = rows.map(|((arena, is_used), page)| Row { arena, ..regular(page, 1, is_used) });
    let dump = Dump::new(metadata, rows.collect()).unwrap();
    let arenas = Analysis::new(&dump).arenas;
    let found: Vec<_> = arenas.iter().map(|it| (it.id, it.blocks, it.usage.size, it.threads.len())).collect();
    assert_eq!(found, [(2, 2, 2 * PAGE, 2), (1, 1, PAGE, 0)]);
}

#[test]
fn a_free_gap_joins_only_free_neighbours_in_one_heap() {
    let gap_beside =
        |other: Row| Analysis::new(&dump_of([regular(0, 3, false), other])).largest_free_gap / PAGE;
    assert_eq!(gap_beside(regular(3, 5, false)), 8);
    assert_eq!(gap_beside(regular(4, 5, false)), 5);
    assert_eq!(gap_beside(regular(3, 5, true)), 3);
    assert_eq!(gap_beside(Row { heap: 1, ..regular(3, 5, false) }), 5);
    assert_eq!(gap_beside(Row { arena: 1, ..regular(3, 5, false) }), 5);
    assert_eq!(gap_beside(block(3 * PAGE, 5 * PAGE, 64, |_| false)), 3);
}

#[test]
fn a_usage_names_and_sums_its_figures() {
    let usage = Usage { size: 100, live: 50, used: 20, free_pinned: 9, free_releasable: 4, management: 1 };
    assert_eq!((usage.resident(), usage.waste(), usage.absent()), (34, 13, 66));
    let figures = usage.figures().map(|(name, bytes)| format!("{name} {bytes}")).join(", ");
    assert_eq!(figures, "size 100, live 50, used 20, free_pinned 9, free_releasable 4, management 1");
}

#[test]
fn remedies_keep_the_names_that_scripts_read() {
    let actions = [Action::Trim, Action::Repack(Class::Slots(48)), Action::RepackRest, Action::MergeArenas];
    let expected = [("trim", None), ("repack", Some(48)), ("repack_rest", None), ("merge_arenas", None)];
    assert_eq!(actions.map(|it| (it.name(), it.slot_size())), expected);
    assert_eq!(
        [Accuracy::Exact, Accuracy::Bound, Accuracy::Estimate].map(Accuracy::name),
        ["exact", "bound", "estimate"]
    );
}

#[test]
fn each_gap_in_a_dump_has_its_caveat_and_lowers_the_trust_in_a_price() {
    type Change = fn(&mut Metadata, &mut [Row]);
    let cases: [(Change, &str, Accuracy, bool); 8] = [
        (|_, _| {}, "", Accuracy::Exact, true),
        (|it, _| it.partial = true, "is partial", Accuracy::Estimate, true),
        (|it, _| it.skipped = 1200, "skipped (1,200)", Accuracy::Estimate, true),
        (|it, _| it.residency_is_estimated = true, "is estimated", Accuracy::Estimate, true),
        (|_, rows| rows[0].resident_mask = None, "Some rows have no residency", Accuracy::Bound, true),
        (
            |_, rows| rows.iter_mut().for_each(|it| it.resident_mask = None),
            "dump has no residency",
            Accuracy::Bound,
            true,
        ),
        (|it, _| it.rss_anon = None, "no rss_anon", Accuracy::Exact, false),
        (|it, _| it.rss_anon = Some(15 * MIB), "exceeds rss_anon by 1.0 MiB", Accuracy::Exact, false),
    ];
    for (change, caveat, accuracy, knows_outside) in cases {
        let mut metadata = Metadata { rss_anon: Some(16 * MIB), ..Metadata::default() };
        let mut rows = vec![regular(0, 2048, false), regular(2048, 2048, true)];
        change(&mut metadata, &mut rows);
        let dump = Dump::new(metadata, rows).unwrap();
        let analysis = Analysis::new(&dump);
        let caveats = analysis.caveats();
        assert!(
            caveats.len() == usize::from(!caveat.is_empty()) && caveats.concat().contains(caveat),
            "{caveats:?}"
        );
        assert_eq!(
            (analysis.remedies()[0].accuracy, analysis.balance.knows_outside_heap),
            (accuracy, knows_outside),
            "{caveat}"
        );
    }
}

#[test]
fn waste_is_unhealthy_from_a_tenth_and_from_four_mebibytes() {
    let is_healthy = |free, used| {
        Analysis::new(&dump_of([regular(0, free, false), regular(free, used, true)])).is_healthy()
    };
    assert_eq!([is_healthy(1023, 1), is_healthy(1024, 1)], [true, false]);
    assert_eq!([is_healthy(2000, 18_001), is_healthy(2000, 18_000)], [true, false]);
}

//! Differences and series: their figures, their order and their edges.

use dfwmalloc_analysis::{Analysis, Change, Class, Difference, History, Moment, Usage, Verdict, growth};
use dfwmalloc_protocol::dump::{Dump, Metadata, Row};

use crate::{MIB, PAGE, block, dump_of};

/// For each slot size, a block in an arena of its own with so many full pages and so many free ones.
fn heap(classes: &[(u64, u64, u64)]) -> Dump {
    dump_of(classes.iter().map(|&(slot_size, full, free)| Row {
        arena: slot_size as u32,
        ..block(slot_size << 30, (full + free) * PAGE, slot_size, |slot| slot * slot_size < full * PAGE)
    }))
}

fn difference(before: &[(u64, u64, u64)], after: &[(u64, u64, u64)]) -> Difference {
    Difference::between(&Analysis::new(&heap(before)), &Analysis::new(&heap(after)))
}

#[test]
fn what_grew_most_is_listed_first_and_what_stayed_not_at_all() {
    let before = [(16, 9, 0), (32, 5, 0), (64, 1, 0), (128, 1, 0), (256, 30, 0)];
    let found = difference(&before, &[(16, 8, 0), (32, 5, 0), (64, 3, 0), (128, 1, 4), (512, 3, 0)]);
    let order = [128, 512, 64, 256, 16];
    assert_eq!(found.classes.iter().map(|it| it.0).collect::<Vec<_>>(), order.map(Class::Slots));
    assert_eq!(found.arenas.iter().map(|it| u64::from(it.0)).collect::<Vec<_>>(), order);
    let live = |change: &Change| change.of(|usage| usage.live) / PAGE as i64;
    assert_eq!(found.classes.iter().map(|it| live(&it.1)).collect::<Vec<_>>(), [0, 3, 2, -30, -1]);
    assert_eq!((live(&found.heap), growth(7, 3)), (-26, -4));
}

#[test]
fn growth_counts_from_a_mebibyte_and_from_a_fiftieth() {
    for (pages, least) in [(10, 256), (50_000, 1000)] {
        let grown_by = |more| difference(&[(4096, pages, 0)], &[(4096, pages + more, 0)]);
        assert_eq!(grown_by(0).threshold, least * PAGE);
        assert_eq!(
            [grown_by(least - 1).verdict(), grown_by(least).verdict()],
            [Verdict::Steady, Verdict::LiveDataGrew]
        );
    }
}

#[test]
fn a_trend_needs_three_rises_and_64_kibibytes() {
    let findings = |live: &[u64]| difference(&[], &[]).with_series(live).findings.len();
    assert_eq!(findings(&[MIB, MIB + 1, MIB + 2, MIB + 65_536]), 1);
    assert_eq!(findings(&[MIB, MIB + 1, MIB + 2, MIB + 65_535]), 0);
    assert_eq!(findings(&[0, 1, 1, MIB]), 0);
    assert_eq!(findings(&[0, 1, MIB]), 0);
    let leak = difference(&[], &[(4096, 999, 0)]).with_series(&[0, 1, 2, MIB]);
    assert_eq!(leak.findings, [Verdict::LiveDataGrew]);
}

#[test]
fn pinned_memory_speaks_for_releasable_memory_from_a_tenth_of_both() {
    // Half of each page of the first block is pinned.
    let verdict = |pinned_pages: u64, free_pages: u64| {
        let pinned = |is_full| block(0, 2 * pinned_pages * PAGE, 2048, move |slot| is_full || slot % 2 == 0);
        let after = dump_of([pinned(false), block(1 << 30, free_pages * PAGE, PAGE, |_| false)]);
        Difference::between(&Analysis::new(&dump_of([pinned(true)])), &Analysis::new(&after)).verdict()
    };
    assert_eq!([verdict(300, 2700), verdict(300, 2701)], [Verdict::Fragmentation, Verdict::FreeMemoryKept]);
}

#[test]
fn each_verdict_has_its_words_and_its_figure() {
    let usage = Usage { size: 100, live: 50, used: 20, free_pinned: 9, free_releasable: 4, management: 1 };
    let cases = [
        (Verdict::LiveDataGrew, "live data grew (a possible leak)", 50),
        (Verdict::Fragmentation, "fragmentation", 9),
        (Verdict::FreeMemoryKept, "free memory kept", 4),
        (Verdict::Steady, "steady", 34),
    ];
    for (verdict, headline, figure) in cases {
        assert_eq!((&*verdict.headline(), verdict.figure(&usage)), (headline, figure));
    }
}

#[test]
fn a_series_is_doubted_if_it_is_mixed_out_of_order_or_cut() {
    let dump = |pid, second: u32, partial| {
        let time = Some(format!("2026-01-01T00:00:0{second}Z"));
        Dump::new(Metadata { pid: Some(pid), time, partial, ..Metadata::default() }, Vec::new()).unwrap()
    };
    let first = dump(7, 1, false);
    let caveats = |last: Dump| {
        let [first, last] = [&first, &last].map(Analysis::new);
        History::new(vec![Moment::of(&first), Moment::of(&last)], &first, &last).caveats()
    };
    assert_eq!(caveats(dump(7, 2, false)), [""; 0]);
    for (last, caveat) in [
        (dump(8, 2, false), "different processes"),
        (dump(7, 0, false), "order of time"),
        (dump(7, 2, true), "partial"),
    ] {
        assert!(matches!(caveats(last)[..], [only] if only.contains(caveat)), "{caveat}");
    }
}

//! Every byte is counted once, and in the right part.

use std::collections::BTreeSet;
use std::ops::Range;

use dfwmalloc_analysis::{Analysis, Class, Ledger, Usage};
use dfwmalloc_protocol::dump::{Dump, Packing, Row};
use dfwmalloc_protocol::reader;
use fastrand::Rng;

use crate::{MIB, block, dump_of, random};

/// The random heaps have no boundary inside a grain, so the model can take a grain for a byte.
const GRAIN: u64 = 16;

fn grains(addresses: Range<u64>) -> impl Iterator<Item = u64> {
    addresses.step_by(GRAIN as usize)
}

fn is_live(row: &Row, address: u64) -> bool {
    row.slot_at(address).is_some_and(|slot| row.used_mask.get(slot))
}

fn pinned_pages(dump: &Dump) -> BTreeSet<u64> {
    let pins = |row: &Row, at| is_live(row, at) || (row.used > 0 && at < row.address + row.management);
    let pinning =
        dump.rows().iter().flat_map(|row| grains(row.address..row.end()).filter(move |&at| pins(row, at)));
    pinning.map(|address| address / dump.metadata().page_size).collect()
}

fn model(row: &Row, addresses: Range<u64>, page_size: u64, pinned: &BTreeSet<u64>) -> Usage {
    let mut usage = Usage::default();
    for address in grains(addresses) {
        let page = address / page_size;
        usage.size += GRAIN;
        usage.live += GRAIN * u64::from(is_live(row, address));
        if row.resident_mask.as_ref().is_none_or(|mask| mask.get(page - row.address / page_size)) {
            *match () {
                _ if is_live(row, address) => &mut usage.used,
                _ if !pinned.contains(&page) => &mut usage.free_releasable,
                _ if row.used > 0 && row.slot_at(address).is_none() => &mut usage.management,
                _ => &mut usage.free_pinned,
            } += GRAIN;
        }
    }
    usage
}

#[test]
fn rows_and_their_parts_agree_with_the_model() {
    for seed in 0..400 {
        let rng = &mut Rng::with_seed(seed);
        let dump = random::dump(rng);
        let (page_size, pinned) = (dump.metadata().page_size, pinned_pages(&dump));
        for view in Analysis::new(&dump).rows {
            let row = view.row;
            assert_eq!(view.usage, model(row, row.address..row.end(), page_size, &pinned), "seed {seed}");
            let pages = view.row.pages(page_size).map(|page| page * page_size..(page + 1) * page_size);
            assert_eq!(view.usage, pages.map(|page| view.usage_in(page)).sum(), "seed {seed}");
            let [start, end] = [(); 2].map(|()| row.address + GRAIN * rng.u64(..row.size / GRAIN));
            assert_eq!(view.usage_in(start..end), model(row, start..end, page_size, &pinned), "seed {seed}");
            assert_eq!(view.is_pinned(start), pinned.contains(&(start / page_size)), "seed {seed}");
        }
    }
}

#[test]
fn every_breakdown_adds_up() {
    for seed in 0..400 {
        let dump = random::dump(&mut Rng::with_seed(seed));
        let Analysis { ledger, heap, classes, arenas, .. } = Analysis::new(&dump);
        assert_eq!(ledger.total(), dump.metadata().rss_anon.unwrap() + ledger.excess, "seed {seed}");
        assert!(ledger.excess == 0 || ledger.outside_heap == 0, "seed {seed}");
        assert_eq!(heap, classes.iter().map(|class| class.usage).sum(), "seed {seed}");
        assert_eq!(heap, arenas.iter().map(|arena| arena.usage).sum(), "seed {seed}");
    }
}

#[test]
fn the_sample_has_the_ledger_worked_out_on_paper() {
    let sample = include_bytes!("../../../protocol/tests/reader/version-1.txt");
    let dump = reader::read(&sample[..], reader::Options::default()).unwrap();
    let analysis = Analysis::new(&dump);
    let expected = Ledger {
        used: 64 + 96 + 256 + 65536,
        free_pinned: 896 + 1024 + (8192 - 64 - 96) + 14 * 256,
        free_releasable: 4096 + 8192,
        management: 64 + 64 + 256 + 12288,
        outside_heap: 262_144 - (2048 + 12288 + 4096 + 65536 + 8192) - 12288,
        excess: 0,
    };
    assert_eq!(analysis.ledger, expected);
    assert_eq!(analysis.heap.live, 64 + 96 + 256 + 131_072);
    assert_eq!(analysis.largest_free_gap, MIB);
    assert_eq!(analysis.classes[0].class, Class::Slots(48));
    assert_eq!((analysis.arenas[0].id, analysis.arenas[0].threads[0].tid), (3, 731));
    assert_eq!(analysis.caveats(), [""; 0]);
}

#[test]
fn fullness_is_in_tenths_and_the_last_includes_full() {
    let rows = [0, 9, 10, 55, 99, 100].map(|used| block(used * MIB, 1600, 16, |slot| slot < used));
    assert_eq!(Analysis::new(&dump_of(rows)).classes[0].fullness, [2, 1, 0, 0, 0, 1, 0, 0, 0, 2]);
}

/// Page by page, this would take hours.
#[test]
fn time_does_not_follow_claimed_sizes() {
    const SIZE: u64 = 1 << 44;
    let huge = |index: u64| Row {
        size: SIZE,
        slot_size: SIZE,
        packing: Packing::Regular,
        resident_mask: None,
        ..block(index * SIZE, 16, 16, |_| index < 100)
    };
    let dump = dump_of((0..300).map(huge));
    let Analysis { ledger, largest_free_gap, .. } = Analysis::new(&dump);
    assert_eq!([ledger.used, ledger.free_releasable, largest_free_gap], [100 * SIZE, 200 * SIZE, 200 * SIZE]);
}

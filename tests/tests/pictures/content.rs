//! The picture says and shows what the dump holds.

use dfwmalloc_tests::MIB;

use crate::heaps::{self, Files, Heap};
use crate::picture::Picture;

fn draw(heap: Heap, options: &[&str]) -> Picture {
    Picture::parse(&Files::of(&[heap]).draw(options))
}

#[test]
fn each_slot_has_a_cell_of_its_state_in_address_order() {
    let picture = draw(heaps::small(), &[]);
    let tile = &picture.tiles[0];
    assert_eq!(picture.level, "slots");
    assert_eq!(["management", "used", "freed", "never-used"].map(|class| tile.count(class)), [1, 5, 3, 52]);
    let mut cells: Vec<_> = tile
        .shapes
        .iter()
        .flat_map(|(class, rects)| rects.iter().map(move |r| (r[1], r[0], class)))
        .collect();
    cells.sort_by(|a, b| a.partial_cmp(b).unwrap());
    let initials: String = cells.iter().take(10).map(|cell| &cell.2[..1]).collect();
    assert_eq!(initials, "mufufuufun", "the mask is 0xb5");
    assert!(
        tile.tooltip.contains("0x10000000000, arena 1, heap 0\n1 KiB block of 60 × 16 B: 5 used, 3 freed")
    );
}

#[test]
fn no_slot_is_lost_or_split_whatever_its_size() {
    for (heap_index, slot_size) in
        [(0, 48), (0, 960), (1, 112), (2, 16), (2, 208), (3, 80), (3, 1280), (5, 65520)]
    {
        let mut heap = Heap::default();
        heap.blocks(1, heap_index, slot_size, 1, |slot| slot % 3 == 0);
        let total = (((1024 << (2 * heap_index)) - 64) / slot_size) as usize;
        let tile = &draw(heap, &[]).tiles[0];
        assert_eq!(
            [tile.count("used"), tile.count("freed")],
            [total.div_ceil(3), total - total.div_ceil(3)],
            "{slot_size}"
        );
    }
}

#[test]
fn every_kind_of_row_looks_different() {
    let picture = draw(heaps::small(), &[]);
    let classes: Vec<_> =
        picture.tiles.iter().map(|tile| Vec::from_iter(tile.shapes.keys().cloned()).join(" ")).collect();
    let expected = [
        "freed management never-used used",
        "unused",
        "crypto freed management used",
        "absent freed management used",
        "collapsed",
        "untouched used",
        "absent freed",
        "collapsed",
    ];
    assert_eq!(classes, expected);
    picture.assert_says(&[
        "server --port 80",
        "pid 4242 · 2026-01-01T00:00:00Z",
        "arena 1 · main (tid 4242)",
        "crypto block",
    ]);
}

#[test]
fn the_summary_has_the_ledger_and_the_worst_class() {
    // In each of 4 blocks of 256-byte slots, 128 survivors pin every other page.
    let mut heap = heaps::survivors(8, 32);
    heap.comment("rss_anon: 10485760");
    draw(heap, &[]).assert_says(&[
        "10.0 MiB resident 4.1 MiB used · 41% 3.9 MiB wasted · 39%",
        "free, pinned 1.9 MiB free, releasable 2.0 MiB management 1.2 KiB outside the heap 2.0 MiB",
        "256 B 3.9 MiB 100% of all waste",
    ]);
}

#[test]
fn areas_follow_bytes() {
    let picture = draw(heaps::survivors(8, 32), &["--detail", "blocks", "--size-class", "256"]);
    let [used, pinned, releasable] =
        ["used", "pinned", "releasable"].map(|class| picture.tiles[0].area(class));
    let whole = used + pinned + releasable;
    assert!((used / whole - 1.0 / 32.0).abs() < 0.002 && (releasable / whole - 0.5).abs() < 0.002);
    let picture = draw(heaps::survivors(8, 32), &["--detail", "pages", "--size-class", "256"]);
    assert_eq!(["used", "pinned", "releasable"].map(|class| picture.tiles[0].count(class)), [128; 3]);
}

#[test]
fn options_choose_and_order_the_tiles() {
    let addresses = |options: &[&str]| {
        let tiles = draw(heaps::small(), options).tiles;
        let first_address = |tooltip: &str| {
            tooltip.split([' ', ',', '-']).find(|word| word.starts_with("0x")).map(String::from)
        };
        Vec::from_iter(tiles.iter().filter_map(|tile| first_address(&tile.tooltip))).join(" ")
    };
    assert_eq!(addresses(&["--arena", "1"]), "0x10000000000 0x10000000400 0x12000000000");
    assert_eq!(addresses(&["--heap", "1,2", "--size-class", "1KiB"]), "0x24000000000");
    assert_eq!(addresses(&["--size-class", "16", "--size-class", "128"]), "0x10000000000 0x12000000000");
    assert_eq!(addresses(&["--address", "0x100000003ff"]), "0x10000000000");
    assert_eq!(addresses(&["--address", "100000003ff-12000000000"]), "0x10000000000 0x10000000400");
    assert_eq!(addresses(&["--arena", "1", "--sort", "waste"]), "0x10000000400 0x10000000000 0x12000000000");
    assert!(addresses(&["--sort", "waste"]).starts_with("0x24000000000"));
    let picture = draw(heaps::small(), &["--address", "0x10000000050", "--title", "Mine"]);
    assert!(picture.tiles[0].shapes.contains_key("address"));
    assert_eq!(picture.texts[0], "Mine");
}

#[test]
fn a_series_shows_the_verdict_the_times_and_what_changed() {
    let picture = Picture::parse(&Files::of(&heaps::series()).draw(&[]));
    picture.assert_says(&[
        "Verdict: fragmentation. Over 3 dumps, live data -3.5 MiB",
        "0 s 5 s 10 s",
        "256 B -3.5 MiB +3.5 MiB",
    ]);
    let mut reversed = heaps::series();
    reversed.reverse();
    let picture = Picture::parse(&Files::of(&reversed).draw(&[]));
    picture.assert_says(&["live data grew (a possible leak)", "not in order of time", "#1 #2 #3"]);
}

#[test]
fn dumps_within_one_second_keep_the_axis_of_time() {
    let dumps = [0, 0, 1, 1, 2].map(|second| {
        let mut heap = heaps::survivors(2, 3);
        heap.comment(&format!("time: 2026-01-01T00:00:0{second}Z"));
        heap
    });
    Picture::parse(&Files::of(&dumps).draw(&[])).assert_says(&["0 s 1 s 2 s"]);
}

#[test]
fn slots_of_all_heaps_are_drawn_to_one_scale() {
    let mut heap = Heap::default();
    heap.blocks(1, 1, 64, 1, |_| true).blocks(2, 3, 1024, 1, |_| true);
    let tiles = draw(heap, &[]).tiles;
    assert!((15.0..18.0).contains(&(tiles[1].area("used") / tiles[0].area("used"))));
}

#[test]
fn the_findings_name_the_classes_the_thread_and_memory_outside_the_heap() {
    draw(heaps::survivors(32, 32), &[]).assert_says(&["is in 256 B slots. A trim would return 8.0 MiB."]);
    draw(heaps::survivors(32, 2), &[]).assert_says(&["8.0 MiB is pinned"]);
    draw(heaps::small(), &[]).assert_says(&["The heap is healthy"]);
    let mut heap = Heap::default();
    heap.comment("thread: 2 70 cache").blocks(1, 5, 64, 1, |_| true);
    heap.blocks(2, 5, 256, 3, |slot| slot % 4 == 0).blocks(2, 5, 512, 2, |slot| slot % 4 == 0);
    draw(heap.clone(), &[]).assert_says(&[
        "100% of the waste is in 256 and 512 B slots. Arena 2 (cache) has 100% of all waste.",
    ]);
    heap.comment(&format!("rss_anon: {}", 206 * MIB));
    draw(heap, &[]).assert_says(&["200 MiB (97%) of 206 MiB resident is outside the heap"]);
}

#[test]
fn memory_outside_the_heap_gets_the_summary_where_it_is_most() {
    let mut heap = Heap::default();
    heap.blocks(1, 5, 256, 2, |slot| slot % 4 == 0);
    let lines =
        [("rss_anon:", 42), ("part: stacks", 40), ("part: mappings", 0), ("part: shared_memory", 300)];
    lines.iter().for_each(|(line, size)| _ = heap.comment(&format!("{line} {}", size * MIB)));
    heap.comment(&format!("mapping: shared_memory {} 1 0x1000 /dev/shm/<b>", 300 * MIB));
    let picture = draw(heap, &[]);
    picture.assert_says(&[
        "342 MiB resident 300 MiB shared memory · 88%",
        "thread stacks 40.0 MiB",
        "/dev/shm/<b> 300 MiB",
    ]);
    assert!(!picture.texts.iter().any(|text| text.contains("waste most")));
}

#[test]
fn a_site_is_shown_with_its_stack() {
    draw(heaps::with_site(), &[])
        .assert_says(&["Call sites that pin most", "remember ‹ main cache.c:7 ‹ main.c:3"]);
}

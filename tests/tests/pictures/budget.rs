//! Any dump gives a picture of bounded size, at the finest level that fits.

use dfwmalloc_tests::{MIB, assert_failure};

use crate::heaps::{self, Files, Heap};
use crate::picture::Picture;

#[track_caller]
fn draw(heap: &Heap, options: &[&str]) -> Picture {
    let svg = Files::of(std::slice::from_ref(heap)).draw(options);
    assert!(svg.len() <= 5_000_000, "{} bytes", svg.len());
    let picture = Picture::parse(&svg);
    assert!(picture.height < 12_000.0, "{} pixels high", picture.height);
    picture
}

fn dense(mebibytes: u64) -> Heap {
    let mut heap = Heap::default();
    heap.blocks(1, 5, 16384, mebibytes, |_| true);
    heap
}

#[test]
fn the_level_follows_the_size_and_is_named() {
    for (mebibytes, level) in [(4, "slots"), (2048, "blocks"), (40_960, "groups")] {
        let picture = draw(&dense(mebibytes), &[]);
        assert_eq!(picture.level, level);
        picture.assert_says(&[&format!("Detail: {level}.")]);
    }
    assert_eq!(draw(&heaps::survivors(128, 3), &[]).level, "pages");
}

#[test]
fn one_sparse_block_shows_among_forty_thousand_dense_ones() {
    let mut heap = dense(40_000);
    heap.blocks(1, 5, 256, 1, |slot| slot % 16 == 0).blocks(1, 5, 16384, 1000, |_| true);
    for options in [&[][..], &["--detail", "groups"]] {
        let picture = draw(&heap, options);
        let tallest =
            |tile: &crate::picture::Tile| tile.shapes.get("pinned").map_or(0.0, |rects| rects[0][3]);
        let lit: Vec<_> = picture.tiles.iter().filter(|tile| tallest(tile) >= 1.5).collect();
        assert_eq!(lit.len(), 1);
        assert!(
            lit[0].tooltip.contains(&format!("most at {:#x} (256 B)", (1 << 40) + (5 << 37) + 40_000 * MIB))
        );
    }
}

#[test]
fn small_arenas_fold_into_one_section() {
    let picture = draw(&heaps::threads(1000), &[]);
    picture.assert_says(&["arena 1 ", "1,000 smaller arenas, together · 1,000 × worker-*"]);
    assert_eq!(picture.tiles.iter().filter(|tile| tile.tooltip.contains("· worker-")).count(), 1000);
    draw(&heaps::threads(1000), &["--arena", "77"]).assert_says(&["arena 77 · worker-77 (tid 5077)"]);
}

#[test]
fn awkward_heaps_stay_within_the_budget() {
    let mut heaps = vec![Heap::default(); 7];
    heaps[1].blocks(1, 0, 16, 100_000, |slot| slot % 2 == 0);
    heaps[2].regular(1, 1 << 32, true, 1);
    for index in 0..20_000 {
        heaps[3].regular(1, 17 + index % 9, index % 2 == 0, index % 2 * 17).regular(1, 20, false, 0);
        heaps[4].row(1, index % 8, 64 + index * 16, "16,1,0,2,0,S,0x1,0x1");
        heaps[5].regular(1, 100, true, 0);
        heaps[6].blocks(index, 0, 240, 1, |slot| slot == 0);
    }
    for heap in &heaps {
        draw(heap, &[]);
    }
    draw(&heaps::survivors(400, 3), &["--width", "8000"]);
}

#[test]
fn seeded_random_heaps_draw_at_every_level_and_width() {
    let mut random = fastrand::Rng::with_seed(5);
    for _ in 0..40 {
        let mut heap = Heap::default();
        for _ in 0..random.u32(1..12) {
            let (arena, index, spacing) = (random.u64(0..12), random.u64(0..5), random.u64(1..50));
            let slot_size = 16 * random.u64(1..60 << index);
            heap.blocks(arena, index, slot_size, random.u64(1..6), |slot| slot % spacing == 1);
            let pages = 1 << random.u32(0..12);
            heap.regular(arena, pages, random.bool(), random.u64(0..=pages));
        }
        let detail = *random.choice(&["auto", "slots", "pages", "blocks", "groups"]).unwrap();
        let picture = draw(&heap, &["--detail", detail, "--width", &random.u32(400..2000).to_string()]);
        assert!(detail == "auto" || picture.level == detail, "asked for {detail}, got {}", picture.level);
        for tile in &picture.tiles {
            assert!(!tile.shapes.is_empty(), "{} is not drawn", tile.tooltip);
        }
    }
}

#[test]
fn a_level_beyond_the_limits_is_refused_with_advice() {
    let output = Files::of(&[heaps::survivors(1024, 2)]).command(&["--detail", "slots"]).output().unwrap();
    assert_failure(&output, &["Zoom in with --arena"]);
    assert_eq!(output.status.code(), Some(1));
}

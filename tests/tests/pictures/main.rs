//! The pictures of `dfwmalloc-svg`, read back as XML. `make golden` rewrites the golden files.

mod budget;
mod content;
mod heaps;
mod input;
mod picture;

use dfwmalloc_tests::{compile, program, root, stdout_of, tool};
use heaps::{Files, Heap};
use picture::Picture;

#[test]
fn a_real_program_with_a_hundred_allocations_has_a_hundred_used_cells() {
    let (hundred, folder) = (compile("examples/hundred.c", &[]), tempfile::tempdir().unwrap());
    let dump = folder.path().join("dump.txt");
    for (options, is_crypto) in [(&[][..], false), (&["--crypto"], true)] {
        stdout_of(tool(&["run"]).args(options).arg("-o").arg(&dump).arg(&hundred));
        let tiles =
            Picture::parse(&stdout_of(program("dfwmalloc-svg").args(["--size-class", "32"]).arg(&dump)))
                .tiles;
        assert_eq!(tiles.iter().map(|tile| tile.count("used")).sum::<usize>(), 100);
        assert!(tiles.iter().all(|tile| tile.shapes.contains_key("crypto") == is_crypto));
    }
}

#[test]
fn pictures_match_the_golden_files() {
    let mut pages = Heap::default();
    pages.blocks(1, 3, 256, 1, |slot| slot % 40 == 0).blocks(1, 3, 256, 1, |_| true);
    let cases = [
        ("slots", Files::of(&[heaps::small()]).draw(&[])),
        ("pages", Files::of(&[pages]).draw(&["--detail", "pages", "--width", "600"])),
        ("series", Files::of(&heaps::series()).draw(&["--detail", "blocks"])),
    ];
    for (name, svg) in cases {
        let path = root().join(format!("tests/tests/pictures/golden/{name}.svg"));
        if std::env::var_os("UPDATE_GOLDEN").is_some() {
            std::fs::write(&path, &svg).unwrap();
        }
        let golden = std::fs::read_to_string(&path).unwrap();
        let difference = svg.lines().zip(golden.lines()).find(|(new, old)| new != old);
        assert!(
            svg == golden,
            "{name}.svg changed: {difference:#?}\nIf that is meant, run `make golden` and look at it."
        );
    }
}

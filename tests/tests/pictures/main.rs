//! The pictures of `dfwmalloc-svg`, read back as XML. `make golden` rewrites the golden files.

mod budget;
mod content;
mod heaps;
mod input;
mod picture;

use dfwmalloc_tests::root;
use heaps::{Files, Heap};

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

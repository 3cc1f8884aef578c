//! The SVG in real renderers.

use std::process::Command;

use dfwmalloc_tests::stdout_of;
use serde_json::json;

use crate::browser::Browser;
use crate::heaps::{self, Files, HOSTILE, Heap};

/// Lists each text that leaves the picture, overlaps another or lies on a tile, in the usual and in a wide font.
const FAULTS: &str = r#"['', 'DejaVu Sans'].flatMap((font) => {
    const svg = document.documentElement;
    svg.style.fontFamily = font;
    const boxes = (selector) => [...svg.querySelectorAll(selector)].map((node) => [node.textContent, node.getBoundingClientRect()]);
    const [page, texts, cells] = [svg.getBoundingClientRect(), boxes('text'), boxes('.tile > path')];
    const meet = (a, b) => a.left < b.right - 0.5 && b.left < a.right - 0.5 && a.top < b.bottom - 1.5 && b.top < a.bottom - 1.5;
    return texts.flatMap(([text, box], index) => [
        ...(box.left < 0 || box.top < 0 || box.right > page.right || box.bottom > page.bottom ? [`${text} is clipped`] : []),
        ...[...texts.slice(0, index), ...cells].filter(([, other]) => meet(box, other)).map(([other]) => `${text} overlaps ${other}`),
    ]);
})"#;

fn cases() -> Vec<Files> {
    let mut huge = Heap::default();
    huge.blocks(1, 5, 65520, 20_000, |slot| slot % 2 == 0).regular(1, 1 << 20, true, 100_000);
    let long = [HOSTILE, "WWWWMMMM", "漢字﷽"]
        .map(|text| Files::of(&[heaps::small(), heaps::with_text(&text.repeat(30))]));
    let single =
        [heaps::small(), heaps::with_site(), heaps::threads(12), heaps::threads(300), huge, Heap::default()]
            .map(|heap| Files::of(&[heap]));
    single.into_iter().chain(long).chain([Files::of(&heaps::series())]).collect()
}

#[test]
fn no_text_overlaps_or_is_clipped_in_chromium() {
    let mut browser = Browser::start();
    for (index, files) in cases().iter().enumerate() {
        for width in ["400", "1200"] {
            browser.open(&files.draw(&["--width", width]), "svg");
            assert_eq!(browser.evaluate(FAULTS), json!([]), "case {index} at width {width}");
            assert_eq!(browser.evaluate("typeof hacked"), "undefined");
        }
    }
}

#[test]
fn rsvg_convert_and_chromium_draw_the_same_picture() {
    let mut browser = Browser::start();
    for heap in [heaps::small(), heaps::survivors(64, 40)] {
        let files = Files::of(&[heap]);
        let [svg, png] = ["picture.svg", "picture.png"].map(|name| files.folder.path().join(name));
        files.draw(&["-o", svg.to_str().unwrap()]);
        stdout_of(Command::new("rsvg-convert").arg(&svg).arg("-o").arg(&png));
        let [svg, png] = [svg, png].map(|path| stdout_of(Command::new("base64").arg("-w0").arg(path)));
        browser.open("<!DOCTYPE html>", "html");
        let shares = browser.evaluate(&format!(
            "Promise.all(['svg+xml;base64,{svg}', 'png;base64,{png}'].map(async (data) => {{
                const image = Object.assign(new Image(), {{ src: 'data:image/' + data }});
                await image.decode();
                const context = new OffscreenCanvas(image.width, image.height).getContext('2d');
                context.drawImage(image, 0, 0);
                return context.getImageData(0, 0, image.width, image.height).data;
            }})).then(([a, b]) => [
                a.filter((value, at) => !(Math.abs(value - b[at]) < 48)).length / a.length,
                new Uint32Array(b.buffer).filter((pixel) => pixel === 0xff1ef5b4).length / (b.length / 4),
            ])"
        ));
        let (different, lime) = (shares[0].as_f64().unwrap(), shares[1].as_f64().unwrap());
        assert!(different < 0.02 && lime > 0.01, "{different} of the pixels differ, and {lime} are lime");
    }
}

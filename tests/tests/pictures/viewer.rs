//! The viewer, used as a person would: by mouse and keyboard.

use dfwmalloc_tests::{MIB, assert_mentions};
use serde_json::json;

use crate::browser::Browser;
use crate::heaps::{self, Files, HOSTILE, Heap, SPARSE_BLOCK};

const LIME: u32 = 0xff1e_f5b4;
const USED: u32 = 0xff7f_5531;

impl Browser {
    fn view(&mut self, heaps: &[Heap]) {
        self.open(&Files::of(heaps).draw(&["--html"]), "html");
        self.settle();
    }

    /// Waits until nothing more is to be drawn.
    fn settle(&mut self) {
        self.evaluate(
            "(async () => { do await new Promise(requestAnimationFrame); while (viewer.request); })()",
        );
    }

    fn text(&mut self, id: &str) -> String {
        self.evaluate(&format!("byId('{id}').innerText")).as_str().unwrap().into()
    }

    fn number(&mut self, expression: &str) -> f64 {
        self.evaluate(expression).as_f64().unwrap()
    }

    fn middle_of(&mut self, selector: &str) -> (f64, f64) {
        let rect =
            self.evaluate(&format!("document.querySelector('{selector}').getBoundingClientRect().toJSON()"));
        let middle =
            |a: &str, b: &str| ((rect[a].as_f64().unwrap() + rect[b].as_f64().unwrap()) / 2.0).round();
        (middle("left", "right"), middle("top", "bottom"))
    }

    fn mouse(&mut self, kind: &str, (x, y): (f64, f64), button: &str) {
        self.call(
            "Input.dispatchMouseEvent",
            json!({ "type": kind, "x": x, "y": y, "button": button, "clickCount": 1 }),
        );
        self.settle();
    }

    fn click(&mut self, selector: &str) {
        let point = self.middle_of(selector);
        ["mousePressed", "mouseReleased"].iter().for_each(|kind| self.mouse(kind, point, "left"));
    }

    fn press(&mut self, key: &str) {
        let (code, text) = match key {
            "Enter" => (13, "\r"),
            "ArrowLeft" => (37, ""),
            _ => (0, if key.len() == 1 { key } else { "" }),
        };
        for kind in ["keyDown", "keyUp"] {
            self.call(
                "Input.dispatchKeyEvent",
                json!({ "type": kind, "key": key, "text": text, "windowsVirtualKeyCode": code }),
            );
        }
        self.settle();
    }

    fn search(&mut self, text: &str) -> String {
        self.press("/");
        self.call("Input.insertText", json!({ "text": text }));
        self.press("Enter");
        self.text("details")
    }

    /// How many pixels of the map have a colour.
    fn pixels(&mut self, colour: u32) -> f64 {
        let image = "byId('map').getContext('2d').getImageData(0, 0, byId('map').width, byId('map').height)";
        self.number(&format!(
            "new Uint32Array({image}.data.buffer).filter((pixel) => pixel === {colour}).length"
        ))
    }
}

/// One browser serves every scenario, because starting it takes longer than they do.
#[test]
fn the_viewer_works() {
    let browser = &mut Browser::start();
    browser.view(&[heaps::survivors(64, 5)]);
    assert!(browser.number("Number(document.body.dataset.openedMs)") > 0.0);
    wheel_and_drag(browser);
    keyboard(browser);
    search_and_hover(browser);
    class_highlight(browser);
    pages_add_up_to_the_analysis(browser);
    sites(browser);
    slider(browser);
    small_arenas(browser);
    awkward_dumps(browser);
}

fn wheel_and_drag(browser: &mut Browser) {
    let (x, y) = browser.middle_of("#map");
    let under_pointer = "viewer.camera.toWorld(viewer.camera.width / 2 + 100, 0).x";
    let (zoom, anchor) = (browser.number("viewer.camera.zoom"), browser.number(under_pointer));
    assert_mentions(&browser.text("scale"), &["Detail: pages."]);
    browser.call(
        "Input.dispatchMouseEvent",
        json!({ "type": "mouseWheel", "x": x + 100.0, "y": y, "deltaX": 0, "deltaY": -400 }),
    );
    browser.evaluate(&format!("(async () => {{ while (viewer.camera.zoom === {zoom}) await new Promise(requestAnimationFrame); }})()"));
    browser.settle();
    assert_eq!(browser.number("viewer.camera.zoom"), zoom * 4.0);
    assert!((browser.number(under_pointer) - anchor).abs() * zoom < 1.0, "the point under the mouse stays");

    let before = browser.number("viewer.camera.x");
    browser.mouse("mousePressed", (x, y), "left");
    browser.mouse("mouseMoved", (x + 80.0, y), "left");
    browser.mouse("mouseReleased", (x + 80.0, y), "left");
    assert_eq!(((before - browser.number("viewer.camera.x")) * zoom * 4.0).round(), 80.0);
    assert_eq!(browser.text("details"), "", "a drag is not a click");
}

fn keyboard(browser: &mut Browser) {
    browser.press("0");
    let (zoom, x) = (browser.number("viewer.camera.zoom"), browser.number("viewer.camera.x"));
    ["+", "+", "-", "ArrowLeft"].iter().for_each(|key| browser.press(key));
    assert_eq!(browser.number("viewer.camera.zoom"), zoom * 2.0);
    assert_eq!(((x - browser.number("viewer.camera.x")) * zoom * 2.0).round(), 120.0);
    ["n", "n"].iter().for_each(|key| browser.press(key));
    assert_mentions(&browser.text("details"), &[&format!("Control block at {:#x}", SPARSE_BLOCK + MIB)]);
}

fn search_and_hover(browser: &mut Browser) {
    for (slot, state) in [(1000, "used"), (1001, "freed")] {
        let address = SPARSE_BLOCK + 256 + slot * 256;
        let expected = format!("Slot {slot} at {address:#x}: {state}");
        assert_mentions(&browser.search(&format!("{:X}", address + 17)), &[&expected]);
        let middle = browser.middle_of("#map");
        browser.mouse("mouseMoved", middle, "none");
        let tooltip = browser.text("tooltip");
        assert_mentions(&tooltip, &[&expected]);
        assert_mentions(&tooltip, &["819 used, 3,276 freed, 4,095 total"]);
    }
    assert_mentions(&browser.text("scale"), &["Detail: slots."]);
    assert!(browser.number("viewer.painter.cells") < 1000.0, "only what is visible is drawn");
    assert_mentions(&browser.search("0x10"), &["No block in this map holds 0x10"]);
    assert_mentions(&browser.search("main"), &["Give a hexadecimal address"]);
    ["Escape", "0"].iter().for_each(|key| browser.press(key));
}

fn class_highlight(browser: &mut Browser) {
    // The outline under the mouse would hide some pixels.
    browser.mouse("mouseMoved", (1.0, 1.0), "none");
    let lime = browser.pixels(LIME);
    browser.click(r#"[data-key="64 B"]"#);
    assert!(lime > 10_000.0 && browser.pixels(LIME) == 0.0 && browser.pixels(USED) > 10_000.0);
    browser.click(r#"[data-key="64 B"]"#);
    assert_eq!(browser.pixels(LIME), lime);
}

/// The script sorts the bytes of a page itself, so its sums must be those of the analysis crate.
fn pages_add_up_to_the_analysis(browser: &mut Browser) {
    let mut heap = heaps::small();
    for (index, slot_size) in [(0, 48), (1, 208), (3, 1280), (4, 5120), (5, 112), (5, 65520)] {
        heap.blocks(3, index, slot_size, 2, |slot| slot % 97 == 3).blocks(3, index, slot_size, 5, |_| false);
    }
    browser.view(&[heap]);
    let wrong = browser.evaluate(
        "viewer.frame.rows.filter((row) => {
            const sum = [0, 0, 0, 0, 0, 0];
            for (let page = 0; page <= row.pageAt(row.size - 1); page++) row.pageLayers(page, []).forEach((bytes, at) => sum[at] += bytes);
            return `${sum}` !== `${row.wholeLayers([])}`;
        }).map((row) => formatAddress(row.address))",
    );
    assert_eq!((wrong, browser.number("viewer.frame.rows.length")), (json!([]), 51.0));
}

fn sites(browser: &mut Browser) {
    browser.view(&[heaps::with_site()]);
    let lime = browser.pixels(LIME);
    browser.click("#sites .entry");
    assert_mentions(&browser.text("sites"), &["remember cache.c:7\nmain main.c:3"]);
    assert!((24.0..40.0).contains(&(lime / browser.pixels(LIME))), "one of 32 sparse blocks stays lit");
    let details = browser.search(&format!("{:#x}", SPARSE_BLOCK + 256));
    assert_mentions(&details, &["250 B requested, 1.5 s old\nremember cache.c:7"]);
}

fn slider(browser: &mut Browser) {
    browser.view(&heaps::series());
    assert_mentions(&browser.text("history"), &["Dump 3 of 3, 2026-01-01T00:00:40Z. Verdict: fragmentation"]);
    assert_eq!(browser.text("waste"), "3.5 MiB");
    browser.click("#slider");
    assert_eq!(browser.text("waste"), "2.0 MiB");
    browser.press("ArrowLeft");
    assert_eq!((browser.text("waste").as_str(), browser.pixels(LIME)), ("0 B", 0.0));
    browser.press("]");
    assert_mentions(&browser.text("moment"), &["Dump 2 of 3"]);
    assert!(browser.pixels(LIME) > 10_000.0);
    browser.press("]");
    browser.click("#timeline");
    assert_mentions(&browser.text("moment"), &["Dump 2 of 3"]);
}

fn small_arenas(browser: &mut Browser) {
    browser.view(&[heaps::threads(300)]);
    let [x, y] = ["x", "y"].map(|axis| {
        browser.number(&format!(
            "(({{ x, y, width, height }}) => viewer.camera.toScreen(x + width / 2, y + height / 2).{axis})
                (viewer.world.arenas.find((arena) => arena.id === 77)) + byId('map').getBoundingClientRect().{axis}"
        ))
    });
    browser.mouse("mouseMoved", (x, y), "none");
    assert_mentions(&browser.text("tooltip"), &["arena 77 · worker-77 (tid 5077)"]);
    assert_mentions(&browser.text("scale"), &["arenas."]);
    ["mousePressed", "mouseReleased"].iter().for_each(|kind| browser.mouse(kind, (x, y), "left"));
    assert_mentions(&browser.text("scale"), &["Detail: slots."]);
}

fn awkward_dumps(browser: &mut Browser) {
    browser.view(&[heaps::with_text(HOSTILE)]);
    browser.click("#sites .entry");
    assert_eq!(browser.text("title"), HOSTILE);
    assert_mentions(&browser.text("sites"), &[HOSTILE]);
    assert_eq!(browser.evaluate("typeof hacked + document.images.length"), "undefined0");

    let mut vast = heaps::threads(1000);
    vast.regular(2000, 1 << 32, true, 1).blocks(1, 5, 65520, 40_000, |slot| slot > 0);
    for heap in [Heap::default(), vast] {
        browser.view(&[heap]);
        ["n", "+", "Enter", "0"].iter().for_each(|key| browser.press(key));
    }
    assert!(browser.pixels(USED) > 10_000.0);
}

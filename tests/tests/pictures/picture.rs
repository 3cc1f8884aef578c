//! What a reader can find in an SVG.

use std::collections::BTreeMap;

use dfwmalloc_tests::assert_mentions;
use roxmltree::{Document, Node};

pub struct Picture {
    pub level: String,
    /// Every `text` element.
    pub texts: Vec<String>,
    pub tiles: Vec<Tile>,
    pub elements: Vec<String>,
    pub height: f64,
}

pub struct Tile {
    pub tooltip: String,
    /// The `[x, y, width, height]` of each rectangle, by class. A mark has a class but no rectangles.
    pub shapes: BTreeMap<String, Vec<[f64; 4]>>,
}

impl Tile {
    pub fn count(&self, class: &str) -> usize {
        self.shapes.get(class).map_or(0, Vec::len)
    }

    pub fn area(&self, class: &str) -> f64 {
        self.shapes.get(class).into_iter().flatten().map(|rect| rect[2] * rect[3]).sum()
    }
}

impl Picture {
    /// Panics unless the text is well-formed XML.
    pub fn parse(svg: &str) -> Self {
        let document = Document::parse(svg).expect("well-formed XML");
        let elements = || document.descendants().filter(Node::is_element);
        Self {
            level: elements().find_map(|node| node.attribute("data-level")).unwrap_or_default().into(),
            texts: elements().filter(|node| node.has_tag_name("text")).map(text_of).collect(),
            tiles: elements().filter(|node| node.attribute("class") == Some("tile")).map(tile).collect(),
            elements: elements().map(|node| node.tag_name().name().to_owned()).collect(),
            height: document.root_element().attribute("height").unwrap().parse().unwrap(),
        }
    }

    #[track_caller]
    pub fn assert_says(&self, phrases: &[&str]) {
        assert_mentions(&self.texts.join(" "), phrases);
    }
}

fn text_of(node: Node<'_, '_>) -> String {
    node.text().unwrap_or_default().trim().into()
}

fn tile(node: Node<'_, '_>) -> Tile {
    let mut shapes: BTreeMap<String, Vec<_>> = BTreeMap::new();
    for child in node.children() {
        if let Some(class) = child.attribute("class") {
            let data = child.attribute("d").filter(|data| data.starts_with('m'));
            shapes.entry(class.into()).or_default().extend(rectangles(data.unwrap_or_default()));
        }
    }
    Tile { tooltip: text_of(node.first_element_child().unwrap()), shapes }
}

fn rectangles(data: &str) -> impl Iterator<Item = [f64; 4]> {
    data.split_terminator('z').scan((0.0, 0.0), |at, rectangle| {
        let numbers: Vec<f64> =
            rectangle[1..].split([' ', 'h', 'v']).map(|text| text.parse().unwrap()).collect();
        *at = (at.0 + numbers[0], at.1 + numbers[1]);
        Some([at.0, at.1, numbers[2], numbers[3]])
    })
}

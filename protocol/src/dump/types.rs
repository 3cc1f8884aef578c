//! The types of the used blocks, and what each pins.

use std::collections::BTreeMap;

use super::Mask;
use crate::writer::Writer;

/// How many pages one entry of [`Type::pages`] covers.
pub const PAGES_IN_WINDOW: u64 = 256;

/// What was found by looking into the used blocks.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Naming {
    /// The pages on which a used block starts.
    pub pages: u64,
    /// How many of those were read. If not all, the figures are scaled up from them.
    pub pages_read: u64,
    /// The types, by a number of no meaning.
    pub types: BTreeMap<u64, Type>,
    /// The blocks with no name, by size. Above 1 KiB, sizes are rounded up to a power of two.
    pub unnamed: BTreeMap<u64, Holding>,
}

/// A Python type or a C++ class.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Type {
    /// `python` or `c++`.
    pub language: String,
    /// The module of a Python class.
    pub module: Option<String>,
    /// Its name.
    pub name: String,
    /// Its blocks.
    pub holding: Holding,
    /// The pages where those were seen to start: the address of a window's first page, and a bit for each page.
    pub pages: Vec<(u64, Mask)>,
}

/// Some used blocks. A margin is two standard errors, and 0 if every page was read.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Holding {
    /// How many there are.
    pub count: u64,
    /// Their bytes.
    pub live: u64,
    /// The margin of `live`.
    pub live_margin: u64,
    /// The free resident bytes that they pin.
    pub pinned: u64,
    /// The margin of `pinned`.
    pub pinned_margin: u64,
    /// The parts of `count`, `live` and `pinned` that are on pages that another process maps too.
    pub shared: [u64; 3],
}

impl Holding {
    fn figures(&self) -> impl Iterator<Item = u64> {
        [self.count, self.live, self.live_margin, self.pinned, self.pinned_margin]
            .into_iter()
            .chain(self.shared)
    }
}

impl Naming {
    /// Writes its `#` lines.
    pub fn write(&self, writer: &mut Writer) {
        writer.note("naming").number(self.pages_read).number(self.pages);
        for (&id, Type { language, module, name, holding, .. }) in &self.types {
            let mut note = writer.note("type");
            note.number(id);
            holding.figures().for_each(|figure| _ = note.number(figure));
            let module = module.as_deref().unwrap_or("-");
            note.text(language.as_bytes()).text(module.as_bytes()).text(name.as_bytes());
        }
        for (&size, holding) in &self.unnamed {
            let mut note = writer.note("unnamed");
            note.number(size);
            holding.figures().for_each(|figure| _ = note.number(figure));
        }
        for (&id, found) in &self.types {
            for (address, mask) in &found.pages {
                writer.note("type_pages").number(id).address(*address).text(mask.to_string().as_bytes());
            }
        }
    }
}

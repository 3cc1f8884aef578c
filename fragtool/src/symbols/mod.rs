//! Names for return addresses: function, file and line, from the files that the process had loaded.

pub mod command;
mod files;
mod image;

use std::collections::{BTreeSet, HashMap, HashSet};
use std::fmt::Write;

use dfwmalloc_cli::display::{printable, shorten};

pub use files::Files;
use image::Image;

use crate::say;

/// Templates can make a name as long as a book.
const LONGEST_NAME: usize = 1000;

/// What identifies the file of an executable or library.
#[derive(Clone, PartialEq, Eq, Hash)]
struct ModuleId {
    path: String,
    /// In hexadecimal.
    build_id: Option<String>,
    /// From the start of its first segment to the end of its last, if known.
    span: Option<u64>,
}

/// Opens each module once.
struct Resolver<'a> {
    files: &'a Files,
    images: HashMap<ModuleId, Option<Image>>,
}

impl<'a> Resolver<'a> {
    fn new(files: &'a Files) -> Self {
        Self { files, images: HashMap::new() }
    }

    /// The names at an address within a module's file, innermost first. Empty if it has none.
    fn names(&mut self, module: &ModuleId, offset: u64) -> Vec<String> {
        let image = self.images.entry(module.clone()).or_insert_with(|| {
            let image = Image::load(self.files, module);
            if image.is_none() && module.path.contains('/') {
                say(format_args!(
                    "{} is missing or is another build, so its frames show offsets",
                    printable(&module.path)
                ));
            }
            image
        });
        let frames = image.as_ref().map(|image| image.frames_at(offset)).unwrap_or_default();
        let text = |frame: image::Frame| {
            let place = frame.place.unwrap_or_else(|| module.with_offset(offset));
            let function = frame.function.unwrap_or_else(|| module.with_offset(offset));
            printable(&format!("{} ({})", shorten(&function, LONGEST_NAME), shorten(&place, LONGEST_NAME)))
                .into()
        };
        frames.into_iter().map(text).collect()
    }
}

impl ModuleId {
    fn with_offset(&self, offset: u64) -> String {
        format!("{}+{offset:#x}", self.path.rsplit('/').next().unwrap_or_default())
    }
}

/// A `# module:` line.
struct Module {
    addresses: std::ops::Range<u64>,
    bias: u64,
    id: ModuleId,
}

impl Module {
    fn parse(line: &str) -> Option<Self> {
        let mut words = line.strip_prefix("# module: ")?.splitn(5, ' ');
        let mut number = || hexadecimal(words.next()?);
        let (addresses, bias) = (number()?..number()?, number()?);
        let build_id = Some(words.next()?).filter(|&id| id != "-").map(String::from);
        let span = addresses.end.checked_sub(addresses.start);
        Some(Self { addresses, bias, id: ModuleId { path: words.next()?.into(), build_id, span } })
    }
}

fn hexadecimal(word: &str) -> Option<u64> {
    u64::from_str_radix(word.strip_prefix("0x")?, 16).ok()
}

/// The address and the text of a `# frame:` line.
fn frame(line: &str) -> Option<(u64, &str)> {
    let (address, text) = line.strip_prefix("# frame: ")?.split_once(' ')?;
    Some((hexadecimal(address)?, text))
}

/// Gives a dump a `# frame:` line for each address of its sites. Frames that have a file and line keep them,
/// and so does any frame for which nothing is found. `None` if the dump has no sites.
pub fn with_names(dump: &str, files: &Files) -> Option<String> {
    let end = dump.rfind("\n# end:").filter(|_| dump.contains("\n# site: "))?;
    let (body, end) = dump.split_at(end + 1);
    let modules: Vec<_> = body.lines().filter_map(Module::parse).collect();
    let sites = body.lines().filter_map(|line| line.strip_prefix("# site: "));
    let addresses: BTreeSet<u64> = sites.flat_map(|site| site.split(' ').filter_map(hexadecimal)).collect();
    let mut has_line = HashMap::new();
    has_line.extend(body.lines().filter_map(frame).map(|(address, text)| (address, !text.contains("+0x"))));

    let (mut resolver, mut added, mut replaced) = (Resolver::new(files), String::new(), HashSet::new());
    for address in addresses.into_iter().filter(|address| has_line.get(address) != Some(&true)) {
        let Some(module) = modules.iter().find(|module| module.addresses.contains(&address)) else {
            continue;
        };
        // A return address may lie in the next line, or the next function.
        let offset = address.wrapping_sub(module.bias).wrapping_sub(1);
        let mut names = resolver.names(&module.id, offset);
        if names.is_empty() && !has_line.contains_key(&address) {
            names.push(module.id.with_offset(offset));
        }
        for name in names {
            replaced.insert(address);
            writeln!(added, "# frame: {address:#x} {name}").expect("a string takes any text");
        }
    }
    let is_kept = |line: &&str| frame(line).is_none_or(|(address, _)| !replaced.contains(&address));
    Some(body.split_inclusive('\n').filter(is_kept).chain([&added, end]).collect())
}

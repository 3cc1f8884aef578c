//! A site's call stack as text.

use std::borrow::Cow;
use std::collections::BTreeMap;

use dfwmalloc_protocol::dump::{Metadata, Module};

use super::Site;

/// The kernel's limit on the name of a file.
const NAME_MAX: usize = 255;

/// A call stack, innermost frame first.
pub type Frames<'a> = Vec<Cow<'a, str>>;

impl Site {
    /// The call stack, innermost first: names where the dump has them, else module and offset, else addresses.
    pub fn frames<'a>(&self, metadata: &'a Metadata) -> Frames<'a> {
        frames_of(self.id, metadata)
    }
}

/// The same for any site, also one whose blocks have all been freed.
pub fn frames_of(site: u64, metadata: &Metadata) -> Frames<'_> {
    let addresses = metadata.sites.get(&site).into_iter().flatten();
    let mut frames: Frames<'_> = addresses.flat_map(|&address| frames_at(address, metadata)).collect();
    frames.drain(..frames.iter().rposition(|frame| is_ours(frame)).map_or(0, |last| last + 1));
    frames
}

/// The frames of one return address: several where calls were inlined.
pub fn frames_at(address: u64, metadata: &Metadata) -> impl Iterator<Item = Cow<'_, str>> {
    let names = metadata.frames.get(&address);
    let unnamed = names.is_none().then(|| unnamed_frame(address, metadata).into());
    names.into_iter().flatten().map(Cow::from).chain(unnamed)
}

/// Where the allocator is linked into the program, only the names tell its frames apart.
pub fn is_ours(frame: &str) -> bool {
    frame.trim_start_matches('<').starts_with("dfwmalloc::")
}

/// The function and the place in a frame such as `main (/src/main.c:3)`.
pub fn split_frame(frame: &str) -> (&str, Option<&str>) {
    let parts = frame.strip_suffix(')').and_then(|frame| frame.rsplit_once(" ("));
    parts.map_or((frame, None), |(function, place)| (function, Some(place)))
}

/// The executable or library that holds an address.
pub fn module_at(address: u64, metadata: &Metadata) -> Option<&Module> {
    let below = &metadata.modules[..metadata.modules.partition_point(|it| it.addresses.start <= address)];
    below.last().filter(|module| module.addresses.contains(&address))
}

fn unnamed_frame(address: u64, metadata: &Metadata) -> String {
    match module_at(address, metadata) {
        Some(module) => {
            // No real name is longer, and a longer one would be copied for every frame.
            let tail = module.path.char_indices().rev().take(NAME_MAX).take_while(|&(_, c)| c != '/').last();
            let file = tail.map_or("", |(start, _)| &module.path[start..]);
            format!("{file}+{:#x}", module.call_offset(address))
        }
        None => format!("{address:#x}"),
    }
}

/// The frames that most of some weighted call stacks share, innermost first. Where they call from several
/// lines of one function, its frame has no place.
pub fn common_frames<'a>(mut call_stacks: Vec<(&'a [Cow<'a, str>], u64)>) -> Vec<String> {
    let whole: u128 = call_stacks.iter().map(|&(_, weight)| u128::from(weight.max(1))).sum();
    let mut common = Vec::new();
    loop {
        let depth = common.len();
        let shared = |part_of: fn(&'a str) -> &'a str| {
            let mut weights = BTreeMap::<&str, u128>::new();
            for (frames, weight) in call_stacks.iter().filter(|(frames, _)| frames.len() > depth) {
                *weights.entry(part_of(&frames[depth])).or_default() += u128::from((*weight).max(1));
            }
            weights.into_iter().find(|(_, weight)| weight * 4 >= whole * 3).map(|(part, _)| part)
        };
        let Some(function) = shared(|frame| split_frame(frame).0) else { return common };
        common.push(shared(|frame| frame).unwrap_or(function).into());
        call_stacks.retain(|(frames, _)| frames.get(depth).is_some_and(|it| split_frame(it).0 == function));
    }
}

//! A site's call stack as text.

use std::borrow::Cow;

use dfwmalloc_protocol::dump::Metadata;

use super::Site;

impl Site {
    /// The call stack, innermost first: names where the dump has them, else module and offset, else addresses.
    pub fn frames<'a>(&self, metadata: &'a Metadata) -> Vec<Cow<'a, str>> {
        let mut frames = Vec::new();
        for address in metadata.sites.get(&self.id).into_iter().flatten() {
            match metadata.frames.get(address) {
                Some(names) => frames.extend(names.iter().map(Cow::from)),
                None => frames.push(unnamed_frame(*address, metadata).into()),
            }
        }
        // Where the allocator is linked into the program, only the names tell its frames apart.
        let is_ours = |frame: &Cow<str>| frame.trim_start_matches('<').starts_with("dfwmalloc::");
        frames.drain(..frames.iter().rposition(is_ours).map_or(0, |last| last + 1));
        frames
    }
}

/// The offset is that of the call's last byte, which is what `addr2line` needs.
fn unnamed_frame(address: u64, metadata: &Metadata) -> String {
    match metadata.modules.iter().find(|module| module.addresses.contains(&address)) {
        Some(module) => {
            let file = module.path.rsplit('/').next().unwrap_or_default();
            format!("{file}+{:#x}", address.wrapping_sub(module.bias).wrapping_sub(1))
        }
        None => format!("{address:#x}"),
    }
}

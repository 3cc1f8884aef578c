//! A site's call stack as text.

use std::borrow::Cow;

use dfwmalloc_protocol::dump::Metadata;

use super::Site;

/// The kernel's limit on the name of a file.
const NAME_MAX: usize = 255;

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
    let below = &metadata.modules[..metadata.modules.partition_point(|it| it.addresses.start <= address)];
    match below.last().filter(|module| module.addresses.contains(&address)) {
        Some(module) => {
            // No real name is longer, and a longer one would be copied for every frame.
            let tail = module.path.char_indices().rev().take(NAME_MAX).take_while(|&(_, c)| c != '/').last();
            let file = tail.map_or("", |(start, _)| &module.path[start..]);
            format!("{file}+{:#x}", address.wrapping_sub(module.bias).wrapping_sub(1))
        }
        None => format!("{address:#x}"),
    }
}

/// A stack from the program's own innermost frame on. A container can put ten frames of the C++ or Rust
/// standard library before it, which would fill a summary.
pub fn past_standard_library<T: AsRef<str>>(frames: &[T]) -> &[T] {
    &frames[frames.iter().position(|frame| !is_standard(frame.as_ref())).unwrap_or(0)..]
}

fn is_standard(frame: &str) -> bool {
    const PLACES: [&str; 6] = [
        "/rustc/",
        "/rust/deps/",
        "/include/c++/",
        "libstdc++.so",
        "dfwmalloc_inline.h:",
        "dfwmalloc_cxx.h:",
    ];
    const NAMESPACES: [&str; 5] = ["std::", "__gnu_cxx::", "alloc::", "core::", "hashbrown::"];
    let (function, place) = frame.rsplit_once(" (").unwrap_or((frame, frame));
    // A source file tells more surely than a name, which a program may use too.
    let is_named_so = || NAMESPACES.iter().any(|start| qualified_name(function).starts_with(start));
    function.starts_with("__rust")
        || PLACES.iter().any(|part| place.contains(part))
        || (place.contains("+0x") && is_named_so())
}

/// Skips a C++ return type, or the bracket before a Rust type.
fn qualified_name(function: &str) -> &str {
    let (mut depth, mut start) = (0, 0);
    for (at, character) in function.char_indices() {
        match character {
            '<' => depth += 1,
            '>' => depth -= 1,
            ' ' if depth == 0 => start = at + 1,
            '(' if depth == 0 => break,
            _ => {}
        }
    }
    function[start..].trim_start_matches('<')
}

#[cfg(test)]
mod tests {
    use super::past_standard_library;

    #[test]
    fn a_summary_starts_at_the_programs_own_code() {
        let standard = [
            "__rustc::__rust_alloc (/src/main.rs:1)",
            "alloc::vec::Vec<T>::with_capacity (/rustc/5980/library/alloc/src/vec/mod.rs:524)",
            "<alloc::string::String as core::clone::Clone>::clone (server+0x10)",
            "std::vector<char>::reserve(unsigned long) (/usr/include/c++/12/bits/vector.tcc:79)",
            "void std::vector<int, std::allocator<int> >::_M_realloc_insert<int>(int&&) (server+0x20)",
            "libstdc++.so.6+0x30",
            "malloc_precalc (/usr/include/dfwmalloc_inline.h:134)",
        ];
        for own in [
            "std::unique_ptr<A, B> shop::make<A>(std::size_t) (server+0x40)",
            "core::start() (/src/core.cpp:3)",
            "server+0x50",
        ] {
            let frames = [&standard[..], &[own, standard[1]]].concat();
            assert_eq!(past_standard_library(&frames), [own, standard[1]]);
        }
        assert_eq!(past_standard_library(&standard), standard);
    }
}

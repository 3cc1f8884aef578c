//! Frames that only pass an allocation on, and so say nothing of what it is for.

use super::frames::split_frame;

/// A name that holds one of these is a wrapper's.
const TELLING_PARTS: [&str; 11] = [
    "malloc", "calloc", "realloc", "zalloc", "memalign", "strdup", "strndup", "memdup", "asprintf", "sdsnew",
    "sdsdup",
];
/// So is one that speaks of allocating, and otherwise has only these words and a library's short prefix.
const PLAIN_WORDS: [&str; 22] = [
    "aligned", "array", "block", "buffer", "bytes", "checked", "default", "die", "generic", "heap", "impl",
    "internal", "memory", "object", "pool", "ruby", "safe", "set", "slice", "type", "var", "zeroed",
];
const LONGEST_PREFIX: usize = 3;
/// How many frames of stripped code may lie below a wrapper and count as part of it.
const NAMELESS_FRAMES: usize = 2;

/// A call stack from the first function that is neither an allocation wrapper nor in the standard library of
/// C++ or Rust. A call stack that has no other stays whole.
pub fn past_wrappers<T: AsRef<str>>(frames: &[T]) -> &[T] {
    let mut start = 0;
    for (depth, frame) in frames.iter().map(T::as_ref).enumerate() {
        let function = split_frame(frame).0;
        // The standard library also calls the program's code, so it does not vouch for the frames below it.
        if is_wrapper(function) || (depth == start && is_standard(frame)) {
            start = depth + 1;
        } else if !function.contains("+0x") || depth >= start + NAMELESS_FRAMES {
            break;
        }
    }
    &frames[if start < frames.len() { start } else { 0 }..]
}

fn is_wrapper(function: &str) -> bool {
    if function.contains("+0x") {
        return false;
    }
    let name = plain_name(function);
    // A compiler's clones are called `name.part.0` and the like.
    let name = name.rsplit("::").next().unwrap_or_default().split('.').next().unwrap_or_default();
    let (lower, words) = (name.to_ascii_lowercase(), words(name));
    let allocates = |word: &str| {
        let prefix = word.strip_suffix("allocate").or(word.strip_suffix("alloc"));
        prefix.is_some_and(|prefix| prefix.len() <= LONGEST_PREFIX)
            || (word == "new" && name.trim_start_matches('_').starts_with("PyObject_"))
    };
    let is_plain =
        |word: &str| allocates(word) || word.len() <= LONGEST_PREFIX || PLAIN_WORDS.contains(&word);
    function.contains("operator new")
        || TELLING_PARTS.iter().any(|part| lower.contains(part))
        || (words.iter().any(|word| allocates(word)) && words.iter().all(|word| is_plain(word)))
}

/// The words of a name in snake case or camel case, in lower case and without digits.
fn words(name: &str) -> Vec<String> {
    let letters: Vec<char> = name.chars().collect();
    let runs = letters
        .chunk_by(|a, b| a.is_alphabetic() && b.is_alphabetic() && !(a.is_lowercase() && b.is_uppercase()));
    runs.filter(|run| run[0].is_alphabetic()).map(|run| String::from_iter(run).to_lowercase()).collect()
}

/// A function's name without its return type, template arguments and parameters.
pub fn plain_name(function: &str) -> String {
    // Rust's `<Type as Trait>::method` keeps the type.
    let function = function.replace("(anonymous namespace)::", "");
    let (name, is_method) = match function.strip_prefix('<') {
        Some(method) => (method, true),
        None => (qualified_name(&function), false),
    };
    if let Some(at) = function.find("operator").filter(|&at| at == 0 || function[..at].ends_with("::")) {
        let end = function.rfind('(').filter(|&end| end > at).unwrap_or(function.len());
        return without_arguments(&function[..at], false) + &function[at..end];
    }
    without_arguments(name, is_method)
}

fn without_arguments(name: &str, is_method: bool) -> String {
    let (mut plain, mut depth) = (String::new(), 0);
    for (at, character) in name.char_indices() {
        match character {
            '<' | '(' => depth += 1,
            ' ' if is_method && depth == 0 && name[at..].starts_with(" as ") => depth = 1,
            '>' | ')' => depth = (depth - 1).max(0),
            _ if depth == 0 => plain.push(character),
            _ => {}
        }
    }
    plain.trim_end_matches(" const").into()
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
    use super::past_wrappers;

    #[test]
    fn wrappers_are_known_by_their_names() {
        let wrappers = "xmalloc zmalloc ztrymalloc_usable_internal ruby_xmalloc objspace_xmalloc0 PyObject_Malloc \
            _PyMem_RawCalloc _PyObject_GC_New PyType_GenericAlloc gc_alloc Perl_safesysrealloc sqlite3DbMallocRawNN \
            CRYPTO_zalloc g_slice_alloc __GI___strdup ngx_alloc palloc0 l_alloc sdsnewlen xalloc.constprop.0 \
            util::checked_alloc(size_t) Pool<Session>::allocate(long)";
        for name in wrappers.split(' ').chain(["operator new[](unsigned long)"]) {
            let frames = [format!("{name} (/src/a.c:1)"), "caller (/src/a.c:2)".into()];
            assert_eq!(past_wrappers(&frames), &frames[1..], "{name}");
        }
        for name in
            ["alloc_session", "session_new", "shop::Cart::new", "db_get", "Table<Mallocator>::insert()"]
        {
            let frames = [format!("{name} (/src/a.c:1)"), "xmalloc (/src/a.c:2)".into(), "main".into()];
            assert_eq!(past_wrappers(&frames), frames, "{name}");
        }
    }

    #[test]
    fn a_nameless_frame_counts_as_a_wrapper_only_below_one() {
        let frames = ["python+0x10", "PyObject_Malloc (python+0x20)", "python+0x30", "main (python+0x40)"];
        assert_eq!(past_wrappers(&frames), &frames[2..]);
    }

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
            assert_eq!(past_wrappers(&frames), [own, standard[1]]);
        }
        assert_eq!(past_wrappers(&standard), standard);
    }
}

//! What the shared libraries export and import.

use crate::cases::{ALL, ours};
use dfwmalloc_tests::{library, stdout_of};
use std::collections::BTreeSet;
use std::process::Command;

const C_FUNCTIONS: &str = "malloc free calloc realloc reallocarray posix_memalign aligned_alloc memalign valloc \
    pvalloc malloc_usable_size malloc_trim mallinfo mallinfo2 malloc_info malloc_stats mallopt free_sized \
    free_aligned_sized cfree dlopen";

/// The mangled names of the twenty C++ operators.
fn operators() -> Vec<String> {
    let new = ["", "RKSt9nothrow_t", "St11align_val_t", "St11align_val_tRKSt9nothrow_t"];
    let delete = [&new[..], &["m", "mSt11align_val_t"]].concat();
    let forms = [("_Znwm", &new[..]), ("_Znam", &new), ("_ZdlPv", &delete), ("_ZdaPv", &delete)];
    forms.iter().flat_map(|(stem, endings)| endings.iter().map(move |end| format!("{stem}{end}"))).collect()
}

fn dynamic_symbols(variant: &str, filter: &str) -> BTreeSet<String> {
    let table = stdout_of(Command::new("nm").args(["-D", filter]).arg(library(variant)));
    let name = |line: &str| Some(line.split(' ').next_back()?.split('@').next()?.to_owned());
    table.lines().filter_map(name).collect()
}

#[test]
fn exports_are_the_allocation_functions_and_our_own() {
    assert_eq!(operators().len(), 20);
    let expected: BTreeSet<String> = C_FUNCTIONS.split(' ').map(String::from).chain(operators()).collect();
    for variant in ours(ALL) {
        let mut exported = dynamic_symbols(variant, "--defined-only");
        exported.retain(|name| !name.starts_with("dfwmalloc_"));
        assert_eq!(exported.remove("_exit"), variant != "default", "{variant}: `_exit` is for dumps at exit");
        let differences: Vec<_> = exported.symmetric_difference(&expected).collect();
        assert!(differences.is_empty(), "{variant}: missing or unexpected: {differences:?}");
    }
}

#[test]
fn imports_hold_neither_dynamic_tls_nor_another_allocator() {
    for variant in ours(ALL) {
        let imported = dynamic_symbols(variant, "--undefined-only");
        for name in ["__tls_get_addr", "__libc_malloc", "__libc_calloc", "__libc_memalign", "sbrk", "brk"] {
            assert!(!imported.contains(name), "{variant} imports {name}");
        }
    }
}

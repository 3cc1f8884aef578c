//! The functions of `dfwmalloc.h` that concern the whole heap, and the static library.

use crate::{VARIANTS, case_in, linked};
use dfwmalloc_tests::{case, compile, dist, last_words, library, parse, root, stderr_of, stdout_of, text};

#[test]
fn every_variant_has_figures_and_gives_memory_back() {
    for variant in VARIANTS {
        for name in ["version", "figures_follow_each_allocation", "truncating_gives_pages_back"] {
            assert_eq!(stderr_of(&mut case_in(variant, "interface.c", &[name])), "");
        }
    }
    stderr_of(&mut case_in("default", "interface.c", &["foreign_frees_are_finished"]));
    let log = stderr_of(&mut case_in("default", "interface.c", &["only_the_debug_library_lists_leaks"]));
    assert!(log.contains("use libdfwmalloc-debug.so"), "{log}");
}

#[test]
fn the_version_is_the_crates_and_shows_among_the_strings() {
    let wanted = concat!("DFWMALLOC_VERSION=", env!("CARGO_PKG_VERSION"), "\0").as_bytes();
    for variant in VARIANTS {
        assert!(std::fs::read(library(variant)).unwrap().windows(wanted.len()).any(|bytes| bytes == wanted));
    }
}

#[test]
fn check_stops_at_anything_but_a_live_allocation() {
    for variant in ["default", "crypto", "debug"] {
        for name in ["check_freed", "check_inside", "check_variable"] {
            for size in ["48", "100000", "70000000"] {
                let log = last_words(&mut case_in(variant, "interface.c", &[name, size]));
                assert!(log.contains("invalid pointer"), "{variant} {name} {size}: {log}");
            }
        }
    }
}

#[test]
fn a_dump_goes_to_the_callback_and_then_to_the_standard_error() {
    for variant in &VARIANTS[1..] {
        let output = case_in(variant, "interface.c", &["dump_to_callback", "0"]).output().unwrap();
        assert!(output.status.success(), "{output:?}");
        parse(&text(&output.stdout));
        assert!(!parse(&text(&output.stderr)).rows().is_empty());
    }
    let log = stderr_of(&mut case_in("default", "interface.c", &["dump_to_callback", "-1"]));
    assert_eq!(log, "dfwmalloc: this library writes no dumps; use libdfwmalloc-fragtool.so\n");
}

#[test]
fn the_header_is_strictly_valid_in_old_and_new_dialects() {
    for (language, dialect) in [("c", "c90"), ("c", "c17"), ("c++", "c++98"), ("c++", "c++17")] {
        let mut compiler = std::process::Command::new("cc");
        compiler.args(["-fsyntax-only", "-pedantic", "-Wall", "-Wextra", "-Werror", "-x", language]);
        compiler.arg(format!("-std={dialect}")).arg("-I").arg(dist("include"));
        stdout_of(compiler.arg(root().join("examples/api.c")));
    }
}

#[test]
fn the_example_runs_on_the_shared_and_the_static_library() {
    let archive = dist("lib/libdfwmalloc.a").display().to_string();
    let programs = [
        linked("examples/api.c", &[]),
        compile("examples/api.c", &[&archive]),
        compile("examples/api.c", &[&archive, "-static"]),
    ];
    for program in programs {
        let output = stdout_of(&mut case("glibc", &program, &[]));
        let start =
            concat!("DFWMalloc ", env!("CARGO_PKG_VERSION"), "\nallocated 10240000 bytes\ngave back ");
        assert!(output.starts_with(start), "{output}");
    }
}

#[test]
fn the_static_library_serves_threads_and_cxx() {
    let archive = dist("lib/libdfwmalloc.a").display().to_string();
    let threads = compile("tests/programs/api/scan.c", &[&archive, "-static"]);
    stderr_of(&mut case("glibc", &threads, &["a_busy_heap_has_no_fault"]));
    let operators = compile("tests/programs/api/deletes.cpp", &[&archive, "-static"]);
    stderr_of(&mut case("glibc", &operators, &["correct"]));
}

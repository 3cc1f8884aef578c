//! `dfwmalloc_inline.h` and `dfwmalloc_cxx.h`.

use crate::{VARIANTS, linked};
use dfwmalloc_tests::{Target, UsedSlots, case, compile, dist, last_words, library, stderr_of, stdout_of};
use std::collections::BTreeSet;
use std::path::PathBuf;
use std::process::Command;

const SOURCE: &str = "tests/programs/api/inline.c";
const FLAGS: [&str; 2] = ["-O2", "-Wl,--wrap=malloc,--wrap=free,--wrap=dfwmalloc_inline_prepare"];
/// The libraries with a fast path.
const WITH_SUPPLIES: [&str; 4] = ["default", "fragtool", "compact", "enterprise"];
/// How often the `calls` cases allocate.
const PAIRS: u64 = 48_000;

fn inline_case(variant: &str, name: &str) -> Command {
    case(variant, &linked(SOURCE, &FLAGS), &[name])
}

fn class_program(standard: &str) -> PathBuf {
    linked("tests/programs/api/inline_class.cpp", &["-O2", standard, "-Wl,--wrap=malloc"])
}

/// Asserts that nearly no call reached the library, or that all did.
#[track_caller]
fn assert_inline(command: &mut Command, is_inline: bool) {
    let printed = stdout_of(command);
    let expected = if is_inline { 1..PAIRS / 10 } else { PAIRS..PAIRS + 2 };
    let calls: Vec<u64> = printed.split_whitespace().map(|count| count.parse().unwrap()).collect();
    assert!(expected.contains(&calls[0]), "{command:?}: {printed}");
    assert!(calls.iter().all(|&count| (count < PAIRS / 10) == is_inline), "{command:?}: {printed}");
}

#[test]
fn calls_are_inline_where_there_are_supplies() {
    for variant in VARIANTS {
        let is_inline = WITH_SUPPLIES.contains(&variant);
        assert_inline(&mut inline_case(variant, "calls"), is_inline);
        assert_inline(&mut case(variant, &class_program("-std=c++17"), &["calls"]), is_inline);
    }
}

#[test]
fn calls_are_inline_with_the_static_library() {
    let archive = dist("lib/libdfwmalloc.a").display().to_string();
    let program = compile(SOURCE, &[&FLAGS[..], &["-static", &archive]].concat());
    assert_inline(Command::new(program).arg("calls"), true);
}

#[test]
fn sampling_and_other_allocators_see_every_call() {
    let sampling = [("DFWMALLOC_FRAGTOOL", "1"), ("DFWMALLOC_SITES", "1")];
    assert_inline(inline_case("fragtool", "calls").envs(sampling), false);
    let glibc_first = format!("libc.so.6 {}", library("default").display());
    assert_inline(inline_case("default", "calls").env("LD_PRELOAD", glibc_first), false);
}

#[test]
fn a_mismatched_library_is_refused_once_and_the_program_goes_on() {
    assert_inline(&mut inline_case("default", "mismatch"), false);
    let log = stderr_of(&mut inline_case("default", "mismatch"));
    assert_eq!(log.matches("inline allocation is off").count(), 1, "{log}");
}

#[test]
fn inline_and_plain_calls_mix() {
    for variant in VARIANTS {
        for name in ["sizes", "private_arena", "thread_life"] {
            stdout_of(&mut inline_case(variant, name));
        }
    }
}

#[test]
fn another_thread_may_take_the_cached_slots_at_any_moment() {
    for variant in ["default", "enterprise"] {
        stdout_of(&mut inline_case(variant, "robbed"));
        stdout_of(inline_case(variant, "robbed_at_each_instruction").env("DFWMALLOC_PURGE_DELAY_MS", "off"));
    }
}

#[test]
fn a_dump_shows_exactly_the_blocks_held() {
    let mut target = Target::start(inline_case("fragtool", "dumped").env("DFWMALLOC_FRAGTOOL", "1"));
    let line = target.read_line();
    let held: BTreeSet<u64> = line.split(' ').map(|block| u64::from_str_radix(block, 16).unwrap()).collect();
    let used = UsedSlots::of(target.pid()).0;
    let shown: BTreeSet<u64> =
        used.into_iter().filter_map(|(slot, size)| (size == 208).then_some(slot)).collect();
    assert_eq!((shown, held.len()), (held.clone(), 300));
}

#[test]
fn misuse_stops_the_program() {
    for (name, message) in [
        ("double_free", "double free of"),
        ("interior_free", "invalid pointer"),
        ("unprepared", "malloc_precalc was called before dfwmalloc_prepare"),
    ] {
        let log = last_words(&mut inline_case("default", name));
        assert!(log.contains(message), "{name}: {log}");
    }
}

#[test]
fn classes_keep_every_form_of_new() {
    for standard in ["-std=gnu++98", "-std=c++17"] {
        for (variant, name) in [("default", "forms"), ("default", "failures"), ("debug", "failures")] {
            stdout_of(&mut case(variant, &class_program(standard), &[name]));
        }
    }
}

#[test]
fn the_examples_run_in_the_oldest_and_newer_languages() {
    let strict = ["-pedantic-errors", "-Wextra", "-Wconversion", "-Wshadow", "-Wcast-align", "-Werror"];
    for (source, flags, output) in [
        ("inline.c", &["-std=c90", "-O0"][..], "sum 500500\n"),
        ("inline.c", &["-std=c17", "-O3", "-masm=intel"], "sum 500500\n"),
        ("inline_class.cpp", &["-std=c++98", "-O0"], "2047 nodes\n"),
        ("inline_class.cpp", &["-std=c++20", "-O2", "-fno-exceptions", "-Wold-style-cast"], "2047 nodes\n"),
    ] {
        let program = linked(&format!("examples/{source}"), &[&strict[..], flags].concat());
        assert_eq!(stdout_of(&mut Command::new(&program)), output);
        let symbols = stdout_of(Command::new("nm").arg(&program));
        for name in ["_precalc", "dfwmalloc_inline_pop", "dfwmalloc_inline_push"] {
            assert!(!symbols.contains(name), "{source} {flags:?} has {name} as a function");
        }
    }
}

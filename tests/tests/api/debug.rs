//! The debug library's errors, patterns, accounts and stacks.

use crate::case_in;
use dfwmalloc_tests::{
    assert_mentions, case, compile, compile_library, last_words, preloaded, root, saved, stderr_of,
    stdout_of, tool,
};
use std::process::Command;

/// Sizes that end short of, at and past a size class, and that become regular allocations.
const SIZES: [usize; 6] = [2, 13, 32, 1000, 65_521, 3 << 20];

fn debug(name: &str, size: usize) -> Command {
    case_in("debug", "debug.c", &[name, &size.to_string()])
}

#[test]
fn each_mistake_has_its_message() {
    for (name, headline) in [
        ("overflow", "corrupted block found on free"),
        ("underflow", "corrupted block found on free"),
        ("overflow_after_shrinking", "corrupted block found on free"),
        ("overflow_in_another_thread", "corrupted block found on free (shared)"),
        ("overflow_then_realloc", "corrupted block on realloc"),
        ("overflow_then_check", "corrupted block found on check"),
        ("overflow_then_scan", "corrupted block found on check"),
        ("overflow_then_destroy", "corrupted block found on destroy"),
        ("overflow_then_exit", "corrupted block found on exit"),
        ("write_after_free", "user wrote to freed block"),
        ("write_after_free_then_exit", "user wrote to freed block"),
        ("write_after_free_in_a_reused_arena", "user wrote to freed block"),
        ("overflow_after_free", "corrupted block on free list"),
        ("overflow_after_free_then_truncate", "corrupted block on free list (truncate heap)"),
        ("realloc_after_free", "caller trying to realloc already-freed block"),
        ("double_free", "caller trying to free already-freed block"),
        ("double_free_after_the_quarantine", "caller trying to free already-freed block"),
        ("double_free_in_another_thread", "caller trying to free already-freed block (delayed)"),
        ("free_inside_a_block", "caller passed a pointer that was never allocated"),
        ("free_of_a_variable", "caller passed a pointer that was never allocated"),
        ("free_of_a_wild_pointer", "caller passed a pointer that was never allocated"),
        ("free_with_another_size", "caller trying to free block with mismatched size"),
    ] {
        for size in SIZES {
            let log = last_words(&mut debug(name, size));
            assert!(log.starts_with(&format!("dfwmalloc: {headline}\n")), "{name} of {size}: {log}");
        }
    }
}

#[test]
fn reports_name_the_byte() {
    for (name, size, detail) in [
        ("overflow", 0, "byte 0 of the block of 0 bytes"),
        ("overflow", 13, "byte 13 of the block of 13 bytes"),
        ("overflow", 70 << 20, "byte 73400320 of the block of 73400320 bytes"),
        ("underflow", 13, "byte -1 of the block of 13 bytes"),
        ("write_after_free", 13, "byte 12 of the block of 13 bytes"),
        ("free_inside_a_block", 13, "byte 1 of the block of 13 bytes"),
        ("double_free", 70 << 20, "double free of the block of 73400320 bytes"),
    ] {
        let log = last_words(&mut debug(name, size));
        assert!(log.contains(detail), "{name}: {log}");
    }
}

#[test]
fn correct_programs_see_patterns_accounts_and_leaks() {
    for size in SIZES {
        assert_eq!(stderr_of(&mut debug("patterns", size)), "");
    }
    for name in [
        "accounts_are_exact",
        "leaks_name_thread_and_time",
        "leaks_name_threads_after_a_bare_fork",
        "audit_counts_damaged_blocks",
    ] {
        stderr_of(&mut debug(name, 10));
    }
}

#[test]
fn the_callback_gets_the_report_unless_it_is_at_fault() {
    for (variant, words) in
        [("debug", "already-freed block"), ("default", "double free"), ("crypto", "double free")]
    {
        let output = case_in(variant, "debug.c", &["double_free_with_a_callback", "48"]).output().unwrap();
        assert!(String::from_utf8_lossy(&output.stdout).contains(words), "{output:?}");
        assert!(output.stderr.is_empty() && !output.status.success(), "{output:?}");
        let log = last_words(&mut case_in(variant, "debug.c", &["double_free_with_a_faulty_callback", "48"]));
        assert!(log.contains("invalid pointer"), "{log}");
    }
}

#[test]
fn sized_deletes_are_checked_unless_new_is_replaced() {
    let build = |flag| compile("tests/programs/api/deletes.cpp", &[flag]);
    for flag in ["-UOWN_NEW", "-DOWN_NEW"] {
        let log = stderr_of(case("debug", &build(flag), &["correct"]).env("DFWMALLOC_BACKTRACE", "1"));
        assert!(log.starts_with("dfwmalloc: 0 bytes in 0 blocks not freed"), "{log}");
    }
    for name in ["through_base", "aligned_array"] {
        let log = last_words(&mut case("debug", &build("-UOWN_NEW"), &[name]));
        assert!(log.contains("block of 24 bytes") && log.contains("is freed as 8 bytes"), "{log}");
    }
}

/// Asserts that the resolved log has each heading in turn, followed by the line of debug.c with that comment.
#[track_caller]
fn assert_stacks(log: &str, expected: &[(&str, &str)]) {
    let resolved = stdout_of(tool(&["resolve"]).arg(saved(log).path()));
    let source = std::fs::read_to_string(root().join("tests/programs/api/debug.c")).unwrap();
    let mut lines = resolved.lines();
    for (heading, comment) in expected {
        let number = 1 + source.lines().position(|line| line.ends_with(&format!("/* {comment} */"))).unwrap();
        assert!(lines.any(|line| line.contains(heading)), "no {heading}: {resolved}");
        assert!(lines.next().unwrap().contains(&format!("debug.c:{number})")), "{comment}: {resolved}");
    }
}

#[test]
fn a_double_free_shows_three_stacks() {
    let log = last_words(debug("double_free", 24).env("DFWMALLOC_BACKTRACE", "1"));
    assert_stacks(
        &log,
        &[("allocated by", "allocation"), ("freed by", "first free"), ("freed again", "second free")],
    );
}

#[test]
fn leaks_at_exit_are_grouped_by_stack() {
    let log = stderr_of(debug("leak", 24).env("DFWMALLOC_BACKTRACE", "1"));
    assert_mentions(&log, &["5300 bytes in 4 blocks not freed", "1 block; oldest: 0x", ", by thread "]);
    assert_stacks(
        &log,
        &[("5000 bytes in 1 block;", "large leak"), ("300 bytes in 3 blocks;", "small leak")],
    );
    assert_eq!(stderr_of(&mut debug("leak", 24)), "");
}

#[test]
fn leaks_are_listed_with_many_plugins_loaded() {
    let (plugin, folder) =
        (compile_library("tests/programs/dropin/plugin.c", &[]), tempfile::tempdir().unwrap());
    let mut command = case_in("debug", "debug.c", &["many_plugins"]);
    for copy in (0..200).map(|number| folder.path().join(format!("{number}.so"))) {
        std::fs::copy(&plugin, &copy).unwrap();
        command.arg(copy);
    }
    let log = stderr_of(command.env("DFWMALLOC_BACKTRACE", "1"));
    assert!(log.contains("not freed by process"), "{log}");
}

#[test]
fn variables_are_read_at_the_start() {
    let log = |name, value| stderr_of(preloaded("debug", "true").env(name, value));
    assert!(log("DFWMALLOC_STARTUP_MESSAGE", "hello there").starts_with("dfwmalloc: hello there (process "));
    for bad in ["lots", "1.5", "65537"] {
        let advice = "dfwmalloc: ignoring DFWMALLOC_QUARANTINE_MIB: give a whole number from 0 to 65536\n";
        assert_eq!(log("DFWMALLOC_QUARANTINE_MIB", bad), advice);
    }
    stderr_of(debug("write_after_free", 13).env("DFWMALLOC_QUARANTINE_MIB", "0"));
    stderr_of(debug("write_after_free", 13).env("DFWMALLOC_QUARANTINE_MIB", "200"));
}

#[test]
fn the_example_makes_three_mistakes() {
    let mistakes = compile("examples/mistakes.c", &[]);
    assert!(
        last_words(&mut case("debug", &mistakes, &["overflow"])).contains("byte 5 of the block of 5 bytes")
    );
    assert!(last_words(&mut case("debug", &mistakes, &["double-free"])).contains("already-freed block"));
    let log = stderr_of(case("debug", &mistakes, &["leak"]).env("DFWMALLOC_BACKTRACE", "1"));
    assert!(log.contains("5 bytes in 1 block not freed"), "{log}");
}

//! Private arenas.

use crate::{VARIANTS, case_in, linked};
use dfwmalloc_tests::{case, last_words, parse, stderr_of, stdout_of, text};

#[test]
fn they_work_on_every_variant() {
    for variant in VARIANTS {
        for name in [
            "destroying_frees_everything",
            "resizing_stays_in_the_arena",
            "truncating_gives_pages_back",
            "threads_share_an_arena",
        ] {
            assert_eq!(stderr_of(&mut case_in(variant, "private.c", &[name])), "");
        }
    }
    stderr_of(&mut case_in("default", "private.c", &["running_out_leaves_room_for_threads"]));
}

#[test]
fn a_wrong_arena_stops_the_program() {
    for variant in ["default", "debug"] {
        for (name, words) in [
            ("free_in_another_arena", "does not belong to that private arena"),
            ("realloc_of_plain_memory", "does not belong to that private arena"),
            ("use_of_no_arena", "is not a private arena"),
            ("use_after_destroy", "has been destroyed"),
        ] {
            let log = last_words(&mut case_in(variant, "private.c", &[name]));
            assert!(log.contains(words), "{variant} {name}: {log}");
        }
    }
}

#[test]
fn they_appear_in_dumps_with_the_rest_or_alone() {
    for (variant, scope) in [("fragtool", "all"), ("fragtool", "one"), ("debug", "one")] {
        let output = case_in(variant, "private.c", &["dump", scope]).output().unwrap();
        assert!(output.status.success(), "{output:?}");
        let dump = parse(&text(&output.stderr));
        let arena_at = |line: &str| {
            let address: u64 = line.parse().unwrap();
            let row = dump.rows().iter().find(|row| (row.address..row.address + row.size).contains(&address));
            row.filter(|row| row.used == 1).unwrap().arena
        };
        let arenas: Vec<u32> = str::from_utf8(&output.stdout).unwrap().lines().map(arena_at).collect();
        assert_eq!(arenas, [arenas[0]; 3]);
        let (own, others): (Vec<_>, Vec<_>) = dump.rows().iter().partition(|row| row.arena == arenas[0]);
        assert_eq!(own.iter().map(|row| row.used).sum::<u64>(), 3);
        assert_eq!(others.is_empty(), scope == "one");
    }
}

#[test]
fn the_example_grows_its_text_in_place() {
    let output = stdout_of(&mut case("default", &linked("examples/private_arena.c", &[]), &[]));
    assert!(
        output.starts_with("the text grew to 10000000 bytes and moved 0 times\none call freed 100"),
        "{output}"
    );
}

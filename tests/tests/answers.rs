//! What `report` and `diff` say of dumps whose every line is known, and a tree where threads are scarce.

use std::process::Command;

use dfwmalloc_tests::{Target, assert_mentions, json_of, list, saved, stdout_of, tool, tool_on};

const PAGES: u64 = 2048;
const PAGE: u64 = 4096;

/// A row of 8 MiB whose first slot on each page is used, or all its slots.
fn row(arena: u32, heap: u32, address: u64, slot_size: u64, is_full: bool) -> String {
    let (size, per_page) = (PAGES * PAGE, (PAGE / slot_size) as usize);
    let page = if is_full { "f".repeat(per_page / 4) } else { "0".repeat(per_page / 4 - 1) + "1" };
    let (total, resident) = (size / slot_size, "f".repeat(PAGES as usize / 4));
    let (used, mask) = (if is_full { total } else { PAGES }, page.repeat(PAGES as usize));
    format!(
        "{arena},{heap},{address:#x},{size},{slot_size},{used},{},{total},0,S,0x{mask},0x{resident}\n",
        total - used
    )
}

/// The lines of a type that has the survivors of one such row.
fn survivors(id: u32, address: u64, slot_size: u64, name: &str) -> String {
    let (live, pinned) = (PAGES * slot_size, PAGES * (PAGE - slot_size));
    let window =
        |index| format!("# type_pages: {id} {:#x} 0x{}\n", address + index * 256 * PAGE, "f".repeat(64));
    format!("# type: {id} {PAGES} {live} 0 {pinned} 0 0 0 0 {name}\n")
        + &String::from_iter((0..PAGES / 256).map(window))
}

fn answer(command: &str, dumps: &[String]) -> String {
    let files = Vec::from_iter(dumps.iter().map(saved));
    stdout_of(tool(&[command]).args(files.iter().map(|file| file.path())))
}

#[test]
fn a_repack_names_the_type_that_pins_its_own_class() {
    let rows = [32, 64, 128].map(|size| row(1, 0, size << 30, size, false)).concat();
    let report = |first: &str, second: &str| {
        answer(
            "report",
            &[rows.clone() + &survivors(1, 32 << 30, 32, first) + &survivors(2, 64 << 30, 64, second)],
        )
    };
    let cxx = report("c++ - shop::Session", "c++ - shop::Cart");
    let lines = [
        "Repack 32 B, above all each shop::Session\n",
        "Repack 64 B, above all each shop::Cart\n",
        "Repack 128 B: copy all survivors",
        "dfwmalloc_move",
    ];
    assert_mentions(&cxx, &lines);
    assert!(!cxx.contains("Start with") && !cxx.contains("pickle"), "{cxx}");

    let python = report("python - float", "python shop Offer");
    assert_mentions(&python, &["Repack 32 B, above all each float\n", "through pickle", "Start with Offer"]);
    assert!(!python.contains("dfwmalloc_move"), "{python}");
}

#[test]
fn diff_calls_pythons_pools_by_name() {
    let diff = answer("diff", &[false, true].map(|is_full| row(10_000, 100, 1 << 30, 64, is_full)));
    assert!(diff.contains("\nPython    ") && !diff.contains("10000"), "{diff}");
}

#[test]
fn diff_offers_call_sites_only_on_our_library() {
    for (library, is_offered) in [("0.2.0 fragtool", true), ("glibc 2.36", false), ("jemalloc", false)] {
        let dump = |is_full| format!("# library: {library}\n{}", row(1, 0, 1 << 30, 64, is_full));
        let diff = answer("diff", &[false, true].map(dump));
        assert!(diff.contains("live data grew"), "{diff}");
        assert_eq!(diff.contains("DFWMALLOC_SITES"), is_offered, "{diff}");
    }
}

#[test]
fn a_tree_is_read_where_no_thread_can_be_started() {
    // The child gets the input too, and so ends with the target.
    let target = Target::ready(Command::new("sh").args(["-c", "(echo ready; read line); exit"]));
    // No thread stack of this size can be mapped.
    let too_large = (1u64 << 60).to_string();
    let report = json_of(tool_on(target.pid(), &["report", "--tree"]).env("RUST_MIN_STACK", too_large));
    let processes = list(&report["processes"]);
    assert!(processes.len() == 2 && processes.iter().all(|it| it["error"].is_null()), "{report}");
}

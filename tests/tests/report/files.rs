//! Output formats and exit statuses, on the sample of format version 1.

use std::fs::{self, File};
use std::path::PathBuf;

use dfwmalloc_tests::{
    assert_failure, assert_mentions, assert_refused, json_of, root, saved, stdout_of, tool,
};
use serde_json::json;
use tempfile::NamedTempFile;

use crate::assert_fits_a_screen;

fn sample() -> PathBuf {
    root().join("protocol/tests/reader/version-1.txt")
}

fn sample_text() -> String {
    fs::read_to_string(sample()).unwrap()
}

fn cut_sample() -> NamedTempFile {
    saved(sample_text().split_once("40,6,").unwrap().0)
}

#[test]
fn json_has_the_ledger_and_the_sites() {
    let report = json_of(tool(&["report", "-"]).stdin(File::open(sample()).unwrap()));
    let ledger = json!({
        "used": 65952, "free_pinned": 13536, "free_releasable": 12288, "management": 12672, "outside_heap": 157_696,
    });
    assert_eq!(report["ledger"], ledger);
    assert_eq!([&report["rss_anon"], &report["swap"], &report["largest_free_gap"]], [262_144, 8192, 1 << 20]);
    assert_eq!(report["arenas"][0]["threads"], json!([{ "tid": 731, "name": "cache main" }]));
    assert_eq!(report["sites"][0]["frames"][1], "insert (table.c:80)");
    assert_eq!(
        [&report["sites"][0]["pinned_bytes"], &report["sampling"]["unattributed_bytes"]],
        [8032, 5504]
    );
}

#[test]
fn every_json_key_is_documented() {
    fn check(value: &serde_json::Value, page: &str) {
        value.as_array().into_iter().flatten().for_each(|item| check(item, page));
        for (key, value) in value.as_object().into_iter().flatten() {
            assert!(page.contains(&format!("`{key}`")), "{key}");
            check(value, page);
        }
    }
    let page = fs::read_to_string(root().join("docs/report.md")).unwrap();
    check(&json_of(tool(&["report"]).arg(sample())), &page);
    check(&json_of(tool(&["diff"]).args([sample(), sample()])), &page);
}

#[test]
fn csv_has_the_classes_and_folded_has_the_stacks() {
    let csv = stdout_of(tool(&["report", "--csv"]).arg(sample()));
    let expected = [
        "kind,slot_size,blocks,used_slots,total_slots,size,live,used,free_pinned,free_releasable,management",
        "slots,48,1,2,340,16384,96,96,8032,4096,64",
        "regular,,2,1,2,1179648,131072,65536,0,8192,0",
    ];
    assert_eq!(csv.lines().take(3).collect::<Vec<_>>(), expected);
    let folded = "cache+0x1fff;insert (table.c:80);grow<int, 2> (table.h:12) 8032\n[unattributed] 5504\n";
    assert_eq!(stdout_of(tool(&["report", "--folded"]).arg(sample())), folded);
}

#[test]
fn text_names_threads_and_sites() {
    let text = stdout_of(tool(&["report"]).arg(sample()));
    assert_fits_a_screen(&text);
    assert_mentions(
        &text,
        &[
            "The heap is healthy",
            "Not in that total: swap 8.0 KiB.",
            "cache main (731)",
            "insert (table.c:80)",
            "unattributed",
        ],
    );
    assert!(!text.contains("What to do"), "{text}");
}

#[test]
fn stacks_are_brief_unless_top_asks_for_more() {
    let file = saved(sample_text().replace("table.h:12", "cache+0x1233").replace("table.c", "/src/table.c"));
    let brief = stdout_of(tool(&["report"]).arg(file.path()));
    assert!(brief.contains("\n  grow<int, 2> < insert (table.c:80) < cache+0x1fff\n"), "{brief}");
    let whole = stdout_of(tool(&["report", "--top", "1"]).arg(file.path()));
    assert!(whole.contains("\n  grow<int, 2> (cache+0x1233)\n  insert (/src/table.c:80)\n"), "{whole}");
}

#[test]
fn fail_over_sets_the_exit_status() {
    // 25,824 of 262,144 bytes is 9.85%.
    let status =
        |limit| tool(&["report", "--fail-over", limit]).arg(sample()).output().unwrap().status.code();
    assert_eq!(["9.9", "9.8%", "101", "NaN"].map(status), [0, 3, 2, 2].map(Some));
}

#[test]
fn a_cut_dump_needs_partial_and_is_marked() {
    let cut = cut_sample();
    let refused = tool(&["report"]).arg(cut.path()).output().unwrap();
    assert_eq!(refused.status.code(), Some(1));
    assert_failure(&refused, &[&format!("{}: the dump is cut short", cut.path().display())]);
    let text = stdout_of(tool(&["report", "--partial"]).arg(cut.path()));
    assert!(text.contains("The dump is partial") && !text.contains("healthy"), "{text}");
    assert_eq!(json_of(tool(&["report", "--partial"]).arg(cut.path()))["healthy"], json!(null));
}

#[test]
fn diff_says_when_dumps_do_not_belong_together() {
    let other = saved(sample_text().replace("pid: 731", "pid: 9").replace("2026-", "2025-"));
    let text = stdout_of(tool(&["diff"]).args([&sample(), other.path()]));
    assert!(text.contains("different processes") && text.contains("oldest first"), "{text}");
    assert_eq!(tool(&["diff"]).arg(sample()).output().unwrap().status.code(), Some(1));
}

#[test]
fn diff_lists_no_change_of_address_space_alone() {
    let longer = saved(sample_text().replace("1048576,1048576", "2097152,2097152"));
    let text = stdout_of(tool(&["diff"]).args([&sample(), longer.path()]));
    assert!(text.lines().last().unwrap().starts_with("change "), "{text}");
}

#[test]
fn diff_says_when_a_dump_between_the_ends_is_partial() {
    let cut = cut_sample();
    let text = stdout_of(tool(&["diff", "--partial"]).args([&sample(), cut.path(), &sample()]));
    assert!(text.contains("Some dumps are partial"), "{text}");
}

#[test]
fn no_output_replaces_its_input() {
    let folder = tempfile::tempdir().unwrap();
    let dump = folder.path().join("dump-1");
    fs::copy(sample(), &dump).unwrap();
    for arguments in [&["report", "dump-1"][..], &["report", "-"], &["diff", ".", "."], &["--core", "dump-1"]]
    {
        let mut command = tool(arguments);
        command.current_dir(&folder).arg("-o").arg(&dump).stdin(File::open(&dump).unwrap());
        assert_refused(&mut command, &["would replace it"]);
        assert_eq!(fs::read(&dump).unwrap(), fs::read(sample()).unwrap());
    }
}

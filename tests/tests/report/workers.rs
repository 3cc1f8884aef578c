//! Workers that share their pages, one by one and as a tree.

use dfwmalloc_tests::{
    MIB, Target, assert_mentions, assert_near, json_of, number, price, signal, stdout_of, tool, tool_on,
};
use serde_json::Value;

use crate::assert_fits_a_screen;
use crate::faulty::*;

const THINNED: &str = "grow 256 32, thin 60";

/// A huge page that is shared cannot be split, which has a test of its own.
fn on_small_pages() -> Faulty {
    Faulty::start_with(&[("DFWMALLOC_HUGE_PAGES", "0")])
}

fn tree_report(program: &Faulty) -> Value {
    let report = json_of(&mut program.tool("report --tree"));
    assert_near(sum(&report["ledger"]), program.pss_anon(), program.pss_anon() / 50);
    assert_eq!(sum(&report["outside"]), part(&report, "outside_heap"));
    report
}

#[test]
fn one_process_is_promised_and_returns_none_of_the_pages_that_it_shares() {
    let program = on_small_pages().after(THINNED).after("fork 3");
    let (report, text) = (program.report(), program.told("report"));
    assert_eq!(report["remedies"], serde_json::json!([]));
    assert_near(number(&report["shared"]), program.rss_anon(), MIB);
    assert_near(number(&report["tree_trim_adds"]), part(&report, "free_releasable"), MIB / 4);
    let (root, worker) = (program.0.pid(), program.tree()[1]);
    assert_mentions(
        &text,
        &[&format!("report --tree {root}"), &format!("trim --tree {root}"), "3 processes run below"],
    );
    assert_mentions(&stdout_of(&mut tool_on(worker, &["report"])), &[&format!("trim --tree {root}")]);

    let (before, text) = (program.pss_anon(), program.told("trim"));
    assert_near(program.pss_anon(), before, MIB);
    assert_near(printed(&text, "Returned"), 0, MIB);
    assert_mentions(&text, &["Other processes still map", &format!("trim --tree {root}")]);
}

#[test]
fn private_pages_are_still_priced_beside_shared_ones() {
    let program = on_small_pages().after("grow 256 16, thin 60, fork 2, grow 3000 24, thin 0");
    let (price, before) = (price(&program.report(), "trim").unwrap(), program.pss_anon());
    let text = program.told("trim");
    assert_near(before - program.pss_anon(), price, price / 20);
    assert_near(printed(&text, "Returned"), price, price / 20);
}

#[test]
fn a_trim_of_the_tree_saves_its_price() {
    let shapes = [
        "fork 3",
        // Each worker has copies of some pages, which it shares with workers of its own.
        "grow 400 8, fork 2 2 2",
        // Later workers have pages that the first do not.
        "fork 2, grow 1000 16, thin 30, fork 2",
        // The master has freed what its workers still use.
        "grow 3000 16, fork 2, thin 0",
    ];
    for shape in shapes {
        let program = on_small_pages().after(THINNED).after(shape);
        let (report, before) = (tree_report(&program), program.pss_anon());
        assert_eq!(report["processes"].as_array().unwrap().len(), program.tree().len());
        assert_fits_a_screen(&program.ask("report --tree"));
        let (price, text) = (price(&report, "trim").unwrap(), program.told("trim --tree"));
        assert_near(before - program.pss_anon(), price, price / 20);
        assert_near(printed(&text, "Returned"), price, price / 20);
    }
}

#[test]
fn a_tree_on_glibc_is_told_to_trim_in_each_process() {
    let program = Faulty::on("glibc", &[]).after(THINNED).after("fork 2");
    assert_eq!(price(&program.report(), "malloc_trim"), None);
    let report = tree_report(&program);
    assert_near(price(&report, "malloc_trim").unwrap(), part(&program.report(), "free_releasable"), MIB);
    let refusal = program.tool("trim --tree").output().unwrap();
    assert_eq!(refusal.status.code(), Some(1));
    assert_mentions(&String::from_utf8_lossy(&refusal.stderr), &["injects nothing"]);
}

#[test]
fn a_process_that_has_ended_is_listed_and_not_fatal() {
    let program = on_small_pages().after(THINNED).after("fork 2, end worker");
    let errors = Vec::from_iter(
        tree_report(&program)["processes"].as_array().unwrap().iter().map(|it| it["error"].clone()),
    );
    assert_eq!(errors.iter().filter(|error| **error == "exited").count(), 1, "{errors:?}");
    assert_mentions(&program.told("trim --tree"), &["not trimmed: exited", "Returned"]);
}

#[test]
fn a_page_that_is_shared_with_a_process_outside_the_tree_is_not_priced() {
    let program = on_small_pages().after(THINNED).after("fork 1");
    let report = json_of(&mut tool_on(program.tree()[1], &["report", "--tree"]));
    assert_eq!(price(&report, "trim"), None);
    assert_near(sum(&report["ledger"]), program.pss_anon() / 2, MIB);
}

#[test]
fn copying_is_a_verdict_and_the_end_of_a_sharer_is_none() {
    for mut program in [on_small_pages(), Faulty::on("glibc", &[])] {
        let (diff, _) = program.diff_after(&["grow 256 16, fork 1", "touch 1"]);
        assert_eq!(diff["findings"], serde_json::json!(["copy on write"]));
        assert_near(number(&diff["copied"]), 16 * MIB, 2 * MIB);
        assert_eq!(program.diff_after(&["fork 1", "end worker"]).0["verdict"], "steady");
    }
}

#[test]
fn watch_sees_the_tree_double_and_saves_a_series_for_each_process() {
    let (mut program, folder) = (on_small_pages().after("grow 256 16, fork 1"), tempfile::tempdir().unwrap());
    let mut watcher = Target::start(program.tool("watch --tree --every 20ms").arg("-o").arg(folder.path()));
    let first = watcher.read_line();
    assert_near(printed(&first, "used"), 16 * MIB, MIB);
    assert_mentions(&first, &["processes 2"]);
    program.run("touch 1");
    while printed(&watcher.read_line(), "used") < 31 * MIB {}
    signal(watcher.pid(), libc::SIGINT);
    assert!(watcher.finish().success());
    let diff = json_of(tool(&["diff"]).arg(folder.path().join(program.0.pid().to_string())));
    assert_eq!(diff["verdict"], "copy on write");
}

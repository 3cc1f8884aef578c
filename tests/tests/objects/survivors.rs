//! The survivors that keep Python's arenas, and the remedies, each applied.

use std::process::Command;

use dfwmalloc_tests::{
    MIB, Target, armed, json_of, list, number, preloaded, price, program, report_of, saved, skip, stdout_of,
    tool_on, wait_until, without_ptrace,
};
use serde_json::Value;

use crate::browser::Browser;
use crate::figures::{assert_pinned_by, count, growth};
use crate::{PYTHON, pythons, script};

fn after(command: &mut Command, line: &str) -> Target {
    Target::ready(command.arg(script("survivors.py"))).after(&[line])
}

fn report_text(target: &Target) -> String {
    stdout_of(&mut tool_on(target.pid(), &["report"]))
}

/// What a process holds less than the one in a report.
fn saving(before: &Value, now: &Target) -> u64 {
    number(&before["rss_anon"]).saturating_sub(number(&report_of(now.pid())["rss_anon"]))
}

#[test]
fn sessions_come_first_and_repacking_them_saves_its_price() {
    let mut target = after(&mut Command::new(PYTHON), "survive");
    let before = report_of(target.pid());
    assert_pinned_by(&before, "Session", 5000..=5000);
    assert_eq!((count(&before, "Order"), count(&before, "Row")), (400_000, 0));
    assert_eq!((&before["python"]["pools"]["free_releasable"], price(&before, "trim")), (&0.into(), None));
    assert!(number(&before["ledger"]["outside_heap"]) < 4 << 20);
    assert!(
        report_text(&target).contains("each Session")
            && report_text(&target).contains("free lists count as used")
    );

    target.tell("repack");
    let (price, saved) = (price(&before, "repack_python").unwrap(), saving(&before, &target));
    assert!((price * 85 / 100..=price).contains(&saved), "{saved} of {price}");
}

#[test]
fn a_restart_on_our_malloc_saves_its_price() {
    let target = after(&mut Command::new(PYTHON), "survive");
    let before = report_of(target.pid());
    let price = price(&before, "python_on_malloc").unwrap();
    assert!(price > 20 << 20 && report_text(&target).contains("PYTHONMALLOC=malloc DFWMALLOC_BACKGROUND=1"));

    let settings = [("PYTHONMALLOC", "malloc"), ("DFWMALLOC_BACKGROUND", "1")];
    let restarted = after(preloaded("default", PYTHON).envs(settings), "survive");
    wait_until(|| number(&report_of(restarted.pid())["ledger"]["free_releasable"]) <= MIB);
    let saved = saving(&before, &restarted);
    assert!(saved.abs_diff(price) < price / 10, "{saved} of {price}");
}

#[test]
fn a_free_list_that_pins_is_named_and_a_collection_saves_the_price() {
    for (python, _) in pythons() {
        let mut target = after(&mut Command::new(python), "scatter");
        let before = report_of(target.pid());
        assert_pinned_by(&before, "tuple on free list", 2000..=2500);
        assert!(report_text(&target).contains("Call gc.collect()"));
        target.tell("collect");
        let (price, saved) = (price(&before, "repack_python").unwrap(), saving(&before, &target));
        assert!((price * 85 / 100..=price).contains(&saved), "{saved} of {price}");
    }
}

#[test]
fn diff_says_which_type_grew() {
    let mut target = after(&mut Command::new(PYTHON), "collect");
    assert_eq!(growth(&mut target, "grow"), ("Ticket".into(), 200_000));
    // With so little pinned, the table is by live bytes.
    assert!(report_text(&target).contains("count\nTicket (__main__)"), "{}", report_text(&target));
}

#[test]
fn a_process_that_makes_and_returns_arenas_is_read() {
    let mut target = after(&mut Command::new(PYTHON), "survive");
    target.tell("churn");
    for _ in 0..5 {
        let report = report_of(target.pid());
        // The pools with sessions are those in which the rows come and go, so some may be missed.
        assert!((4500..=5000).contains(&count(&report, "Session")), "{}", count(&report, "Session"));
        assert!((399_000..=400_000).contains(&count(&report, "Order")), "{}", count(&report, "Order"));
    }
}

#[test]
fn a_tree_counts_a_shared_object_once_and_prices_it_once() {
    let mut target = after(&mut Command::new(PYTHON), "grow");
    target.tell("survive");
    let alone = report_of(target.pid());
    target.tell("fork");
    let tree = json_of(&mut tool_on(target.pid(), &["report", "--tree"]));
    assert_eq!((list(&tree["processes"]).len(), &tree["types"][0]["name"]), (4, &"Session".into()));
    let is_near = |found: u64, truth: u64| found.abs_diff(truth) <= truth / 20;
    for (name, objects) in [("Session", 5000), ("Order", 400_000), ("Ticket", 200_000)] {
        assert!(is_near(count(&tree, name), objects), "{} of {name}", count(&tree, name));
    }
    let [once, shared] = [&alone, &tree].map(|it| price(it, "python_on_malloc").unwrap());
    assert!(is_near(shared, once), "{shared} of {once}");
}

#[test]
fn a_dump_by_signal_alone_says_what_it_lacks() {
    let target = after(&mut armed("fragtool", PYTHON), "collect");
    let output = without_ptrace(target.pid(), &[]).output().unwrap();
    let [dump, said] = [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
    assert!(
        output.status.success() && dump.contains("# python_unread: ") && dump.contains("# method: signal")
    );
    assert!(
        said.contains("lacks the pools and types of CPython 3.") && said.contains("no permission"),
        "{said}"
    );
}

#[test]
fn the_viewer_lights_the_pages_of_a_type() {
    let target = after(&mut Command::new(PYTHON), "survive");
    let dump = saved(stdout_of(&mut tool_on(target.pid(), &[])));
    let mut browser = Browser::start();
    browser.open(&stdout_of(program("dfwmalloc-svg").arg("--html").arg(dump.path())), "html");
    let mut choose = |name: &str| {
        let click = format!("document.querySelector('#types [data-key^={name}]').click()");
        number(&browser.evaluate(&format!("{click}, viewer.highlight?.pages.size ?? 0")))
    };
    // Each session has a page to itself, and 64 orders share one.
    assert!((4900..=5000).contains(&choose("Session")));
    assert!((6250..7000).contains(&choose("Order")));
    assert_eq!(choose("Order"), 0);
}

#[test]
fn subinterpreters_have_arenas_of_their_own() {
    let recent: Vec<_> = pythons().into_iter().filter(|(_, minor)| *minor >= 12).collect();
    if recent.is_empty() {
        return skip("needs CPython 3.12 or later: name one in TEST_PYTHONS");
    }
    for (python, _) in recent {
        let report = report_of(after(&mut Command::new(&python), "subinterpreter").pid());
        let arenas = list(&report["arenas"]).iter().filter(|it| number(&it["arena"]) >= 10_000);
        assert_eq!((count(&report, "Guest"), arenas.count()), (70_000, 3), "{}", python.display());
    }
}

//! The rule: for every remedy that the report can give, one test applies it and compares the saving with the price.

use dfwmalloc_analysis::{Action, GlibcAction};
use dfwmalloc_tests::{
    MIB, assert_mentions, assert_near, comes_true, is_root_or_skip, list, number, price, root,
};

use crate::assert_fits_a_screen;
use crate::faulty::*;

/// The file with the test of a remedy. A new remedy does not compile until it has one.
fn file_of(action: Action) -> &'static str {
    use {Action::*, GlibcAction::*};
    match action {
        Trim | Background | Unlock | Repack(_) | RepackRest | MergeArenas => "report/remedies.rs",
        FollowPlan => "sites/plan.rs",
        PythonOnMalloc | RepackPython => "objects/survivors.rs",
        Glibc(MallocTrim | LimitArenas(_) | FixThresholds | DisableTcache | UseDfwmalloc) => {
            "glibc/remedies.rs"
        }
    }
}

#[test]
fn every_remedy_has_a_test_that_asks_for_its_price() {
    use {Action::*, GlibcAction::*};
    let class = dfwmalloc_analysis::Class::Regular;
    let ours = [
        Trim,
        Background,
        Unlock,
        Repack(class),
        RepackRest,
        FollowPlan,
        MergeArenas,
        PythonOnMalloc,
        RepackPython,
    ];
    for action in ours
        .into_iter()
        .chain([MallocTrim, LimitArenas(1), FixThresholds, DisableTcache, UseDfwmalloc].map(Glibc))
    {
        let tests = std::fs::read_to_string(root().join("tests/tests").join(file_of(action))).unwrap();
        let name = format!("\"{}\"", action.name());
        assert!(
            tests.lines().any(|line| line.contains("price(") && line.contains(&name)),
            "no test prices {name}"
        );
    }
}

/// What some steps and then a trim return.
fn saving(program: &mut Faulty, steps: &str) -> u64 {
    let before = program.rss_anon();
    program.run(steps);
    program.ask("trim");
    before - program.rss_anon()
}

#[test]
fn trim_and_repacking_return_what_the_report_priced() {
    let mut program = Faulty::start().after("grow 256 32, thin 40");
    assert_fits_a_screen(&program.ask("report"));
    let report = program.report();
    let (trim, repack) = (price(&report, "trim").unwrap(), price(&report, "repack").unwrap());
    assert_eq!(trim, part(&report, "free_releasable"));
    assert_near(saving(&mut program, "churn 0"), trim, trim / 20);
    assert_near(saving(&mut program, "repack"), repack, repack / 5);
}

#[test]
fn repacking_many_small_classes_returns_what_the_report_priced() {
    let sizes = (3..=16).map(|step| step * 16).chain((9..=16).flat_map(|step| [step * 32, step * 64]));
    let steps = Vec::from_iter(sizes.map(|size| format!("grow {size} 1"))).join(", ");
    let mut program = Faulty::start().after(&steps).after("thin 6");
    program.ask("trim");
    let report = program.report();
    let all: u64 = list(&report["remedies"]).iter().map(|it| number(&it["bytes"])).sum();
    assert!(price(&report, "repack_rest") > Some(all / 2), "{report:#}");
    assert_near(saving(&mut program, "repack"), all - all / 10, all / 8);
}

#[test]
fn many_threads_are_a_finding_and_fewer_save_what_the_report_priced() {
    let (spread, merged) = (Faulty::start().after("crowd 1500 1"), Faulty::start().after("crowd 1500 0"));
    for program in [&spread, &merged] {
        program.ask("trim");
    }
    let (report, saved) = (spread.report(), spread.rss_anon() - merged.rss_anon());
    assert_ne!(report["healthy"], true);
    assert_near(price(&report, "merge_arenas").unwrap(), saved, saved / 4);
    assert_near(number(&report["outside"]["stacks"]), number(&merged.report()["outside"]["stacks"]), MIB);
}

#[test]
fn where_trim_would_refuse_the_background_thread_saves_the_price() {
    const STEPS: &str = "grow 256 32, thin 100";
    for variant in ["default", "fragtool"] {
        let unarmed = Faulty::on(variant, &[("DFWMALLOC_PURGE_DELAY_MS", "off")]).after(STEPS);
        let (price, text) = (price(&unarmed.report(), "background").unwrap(), unarmed.told("report"));
        assert_mentions(&text, &["DFWMALLOC_BACKGROUND=1", "DFWMALLOC_PURGE_DELAY_MS"]);
        assert!(!text.contains("fragtool trim"), "{text}");

        let restarted = Faulty::on(variant, &[("DFWMALLOC_BACKGROUND", "1")]).after(STEPS);
        let saved = || unarmed.rss_anon().saturating_sub(restarted.rss_anon());
        comes_true(|| saved() >= price * 9 / 10);
        assert_near(saved(), price, price / 10);
    }
}

#[test]
fn locked_pages_are_priced_as_returned_only_once_they_are_unlocked() {
    if !is_root_or_skip() {
        return;
    }
    let mut program = Faulty::start().after("lock, grow 256 32, thin 100");
    let report = program.report();
    assert_eq!((price(&report, "trim"), price(&report, "repack")), (None, None), "{report:#}");
    let (before, text) = (program.rss_anon(), program.told("trim"));
    assert_near(program.rss_anon(), before, MIB);
    assert_mentions(&text, &["locked"]);
    let price = price(&report, "unlock").unwrap();
    assert_near(saving(&mut program, "unlock"), price, price / 20);
}

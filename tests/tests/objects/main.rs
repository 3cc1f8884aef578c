//! The classes of C++ objects, named from outside with no symbols. Python's types are among the extended tests.

mod figures;

use dfwmalloc_tests::{Target, armed, compile, list, number, report_of, stdout_of, tool_on};
use figures::{assert_pinned_by, count, growth};

fn shop(variant: &str, flags: &[&str]) -> Target {
    let program = compile("tests/programs/objects/classes.cpp", &[&["-s"], flags].concat());
    Target::ready(&mut armed(variant, program))
}

#[track_caller]
fn assert_named(target: &Target) {
    let report = report_of(target.pid());
    assert_pinned_by(&report, "shop::Session", 2000..=2000);
    let classes = [
        ("shop::Order", 100_000),
        ("shop::Invoice", 11),
        ("shop::Shared", 12),
        ("shop::Shelf<long, 3>", 13),
        ("(anonymous namespace)::Hidden", 14),
    ];
    assert_eq!(classes.map(|(name, _)| (name, count(&report, name))), classes);
    assert_eq!(list(&report["types"]).len(), 1 + classes.len(), "{:#}", report["types"]);
    assert!(number(&report["unnamed"]["count"]) >= 1100 + 15);
    let live = list(&report["types"]).iter().chain([&report["unnamed"]]).map(|it| number(&it["live_bytes"]));
    assert!(live.sum::<u64>().abs_diff(number(&report["live"])) < 1000);
}

#[test]
fn survivors_are_named_on_glibc_and_on_our_libraries() {
    for variant in ["glibc", "default", "fragtool"] {
        assert_named(&shop(variant, &[]));
    }
}

#[test]
fn survivors_are_named_where_the_tables_are_writable_and_the_runtime_is_built_in() {
    assert_named(&shop("glibc", &["-no-pie", "-static-libstdc++", "-Wl,-z,norelro"]));
}

#[test]
fn a_dump_has_names_and_no_contents() {
    for variant in ["glibc", "fragtool"] {
        let target = shop(variant, &[]);
        let dump = stdout_of(&mut tool_on(target.pid(), &[]));
        assert!(dump.contains(" c++ - shop::Session\n") && !dump.contains("s3cret"));
    }
}

#[test]
fn diff_says_which_class_grew() {
    assert_eq!(growth(&mut shop("glibc", &[]), ""), ("shop::Ticket".into(), 40_000));
}

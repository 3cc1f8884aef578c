//! A plan from one run keeps the sites apart on the next.

use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::Command;

use dfwmalloc_tests::{Target, armed, dist, is_root_or_skip, library, price, saved, stdout_of};

use crate::holes::{heap, profile, resident};
use crate::profile::{Profile, optimised, plugin};

fn sessions(case: &str, flags: &[&str]) -> Command {
    let mut command = armed("fragtool", optimised("planned.cpp", flags));
    command.arg(case);
    command
}

fn plan_of(mut command: Command) -> String {
    let mut target = Target::start(command.env("DFWMALLOC_SITES", "1").env("DFWMALLOC_SITES_RATE", "2"));
    target.read_line();
    Profile::of(&target).report("--plan")
}

/// How many sessions lay among requests, and the messages.
fn outcome(command: &mut Command, plan: &Path) -> (u32, String) {
    let input = saved("\n");
    let output = command.env("DFWMALLOC_PLAN", plan).stdin(input.reopen().unwrap()).output().unwrap();
    assert!(output.status.success(), "{command:?}: {output:?}");
    (
        String::from_utf8_lossy(&output.stdout).trim().parse().unwrap(),
        String::from_utf8(output.stderr).unwrap(),
    )
}

#[track_caller]
fn assert_ignored(command: &mut Command, plan: &Path, reason: &str) {
    let (among_requests, log) = outcome(command, plan);
    assert!(among_requests > 1000, "{among_requests}");
    assert!(
        log.lines().count() == 1 && log.contains("ignores DFWMALLOC_PLAN") && log.contains(reason),
        "{log}"
    );
}

#[test]
fn scattered_sessions_end_within_a_tenth_of_their_own_bytes() {
    let profile = profile("scattered", 200);
    let (plan, promised) = (saved(profile.report("--plan")), price(&profile.json(), "follow_plan").unwrap());
    let (before, apart) =
        (resident(&mut heap("scattered", 200)), resident(heap("scattered", 200).arg("apart")));
    let after = resident(heap("scattered", 200).env("DFWMALLOC_PLAN", plan.path()));
    assert!(before > 5.0 * apart && after < 1.1 * apart, "{before} {apart} {after}");
    assert!((promised as f64 / (before - after) - 1.0).abs() < 0.2, "{promised} {before} {after}");
}

#[test]
fn a_site_is_told_from_one_whose_records_are_lost() {
    let text = profile("reused", 200).report("--plan");
    let after = resident(heap("reused", 200).env("DFWMALLOC_PLAN", saved(&text).path()));
    assert!(after < resident(&mut heap("reused", 200)) / 5.0, "{after}\n{text}");
}

#[test]
fn a_site_among_its_own_holes_gets_an_empty_plan() {
    let plan = profile("own_holes", 200).report("--plan");
    assert!(!plan.lines().any(|line| line.starts_with("site")), "{plan}");
    resident(heap("own_holes", 200).env("DFWMALLOC_PLAN", saved(&plan).path()));
}

#[test]
fn a_plan_works_through_every_way_of_allocating() {
    let cases = "by_malloc by_new by_nothrow_new by_realloc by_calloc by_memalign through_recursion \
        through_a_plugin in_threads_that_fork";
    for case in cases.split(' ') {
        let command = || {
            let mut command = sessions(case, &[]);
            command.arg(plugin("first", 200));
            command
        };
        let text = plan_of(command());
        let plan = saved(&text);
        for sampling in ["0", "1"] {
            let found = outcome(command().env("DFWMALLOC_SITES", sampling), plan.path());
            assert_eq!(found, (0, String::new()), "{case}, sampling {sampling}:\n{text}");
        }
    }
}

#[test]
fn a_plan_works_with_frame_pointers_and_on_other_libraries() {
    let command = || sessions("through_recursion", &["-O0", "-fno-omit-frame-pointer"]);
    let plan = saved(plan_of(command()));
    for variant in ["fragtool", "crypto", "compact", "enterprise"] {
        assert_eq!(
            outcome(command().env("LD_PRELOAD", library(variant)), plan.path()),
            (0, String::new()),
            "{variant}"
        );
    }
    for variant in ["default", "debug"] {
        assert_ignored(
            command().env("LD_PRELOAD", library(variant)),
            plan.path(),
            "needs libdfwmalloc-fragtool.so",
        );
    }
}

#[test]
fn a_bad_plan_gets_one_message_and_changes_nothing() {
    let command = || sessions("by_malloc", &[]);
    let text = plan_of(command());
    let stale_libc = text.replace("\npool", "\nlibrary libc.so.6 00ff\npool");
    for (text, reason) in [
        (&text[..text.len() - 5], "no `end` line"),
        (&text.replace("+0x", "+"), "NAME+0xOFFSET"),
        (&text.replace("-plan 1", "-plan 2"), "later version"),
        (&stale_libc, "another build of `libc.so.6`"),
        (&"#".repeat(2 << 20), "at most 1 MiB"),
        ("", "empty"),
    ] {
        assert_ignored(&mut command(), saved(text).path(), reason);
    }
    assert_ignored(&mut sessions("by_malloc", &["-O1"]), saved(&text).path(), "it is for `planned`");
    assert_ignored(&mut command(), Path::new("/no/such/plan"), "no such file");
    assert_ignored(&mut command(), Path::new("/dev/zero"), "not a plain file");
    assert!(outcome(&mut command(), saved(text.replace("site 256", "site 512")).path()).0 > 1000);
}

#[test]
fn a_rebuilt_plugin_ends_the_plan() {
    let with_plugin = |name| {
        let mut command = sessions("through_a_plugin", &[]);
        command.arg(plugin(name, 200));
        command
    };
    let plan = saved(plan_of(with_plugin("first")));
    assert_ignored(&mut with_plugin("later"), plan.path(), "another build of `plugin`");
}

#[test]
fn a_set_uid_program_ignores_the_plan() {
    if !is_root_or_skip() {
        return;
    }
    let folder = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
    let (program, search) = (folder.path().join("planned"), format!("-Wl,-rpath,{}", dist("lib").display()));
    let linked = optimised("planned.cpp", &[library("fragtool").to_str().unwrap(), &search]);
    // Not by `fs::copy`: a file that we had open for writing could be busy in a child of another test.
    stdout_of(Command::new("cp").arg(linked).arg(&program));
    let command = || {
        let mut command = Command::new(&program);
        command.arg("by_malloc").env("DFWMALLOC_FRAGTOOL", "1");
        command
    };
    let plan = saved(plan_of(command()));
    assert_eq!(outcome(&mut command(), plan.path()), (0, String::new()));
    // The kernel marks a change of group in the same way, and the program can then still read our files.
    std::os::unix::fs::chown(&program, None, Some(65534)).unwrap();
    std::fs::set_permissions(&program, std::fs::Permissions::from_mode(0o2755)).unwrap();
    let (among_requests, log) = outcome(&mut command(), plan.path());
    assert!(among_requests > 1000 && log.is_empty(), "{among_requests} {log}");
}

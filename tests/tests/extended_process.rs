//! The whole process where that takes other programs: the heaps of real runtimes, and a core file.

#![cfg(feature = "extended")]

use std::process::Command;

use dfwmalloc_tests::{
    MIB, Target, compile, gcore, json_of, number, preloaded, report_of, root, saved, stdout_of, tool,
};

/// The program takes at least 80 MiB in its runtime's heap for a line of input.
#[track_caller]
fn assert_recognised(command: &mut Command, part: &str, name: &str) {
    let report = report_of(Target::start(command).after(&[""]).pid());
    let largest = &report["largest_mappings"][0];
    assert_eq!([&report["cause"], &largest["part"], &largest["name"]], [part, part, name], "{report:#}");
    assert!(largest["bytes"].as_u64() > Some(80 * MIB) && report["healthy"].is_null(), "{report:#}");
    assert!(
        report["outside"]["mappings"].as_u64() < largest["bytes"].as_u64().map(|it| it / 2),
        "{report:#}"
    );
}

#[test]
fn the_java_heap_is_found_in_anonymous_and_in_shared_memory() {
    for (variant, collector, part) in
        [("glibc", "-XX:+UseG1GC", "runtime"), ("default", "-XX:+UseZGC", "shared_memory")]
    {
        let mut java = preloaded(variant, "java");
        java.args([collector, "-Xmx512m"]).arg(root().join("tests/programs/real/Hoard.java"));
        assert_recognised(&mut java, part, "Java heap");
    }
}

#[test]
fn the_heaps_of_v8_and_ruby_are_found() {
    let script = "held = []; process.stdin.on('data', () => { \
                  for (let i = 0; i < 1e6; i++) held.push({ i, pair: [i, i] }); console.log('ok'); })";
    assert_recognised(preloaded("default", "node").args(["-e", script]), "runtime", "V8 heap");
    let script = "$stdout.sync = true; held = nil; (2_500_000.times { held = [held] }; puts 'ok') while gets";
    assert_recognised(preloaded("glibc", "ruby").args(["-e", script]), "runtime", "Ruby heap");
}

#[test]
fn the_go_heap_is_found_in_a_process_with_no_malloc() {
    let folder = tempfile::tempdir().unwrap();
    let (source, built) = (root().join("tests/programs/real/hoard.go"), folder.path().join("hoard"));
    stdout_of(Command::new("go").env("GOCACHE", folder.path()).args(["build", "-o"]).args([&built, &source]));
    assert_recognised(&mut Command::new(built), "runtime", "Go heap");
}

#[test]
fn a_core_has_the_breakdown_and_says_that_the_residency_of_zeros_is_unknown() {
    let steps = ["grow 256 4", "deep 4", "map 24", "variables 10", "share 6", "reserve 16"];
    let target = Target::start(&mut preloaded("fragtool", compile("tests/programs/report/faults.c", &[])))
        .after(&steps);
    let folder = tempfile::tempdir().unwrap();
    let dump = saved(stdout_of(tool(&["--timeout", "2m", "--core"]).arg(gcore(target.pid(), folder.path()))));

    let report = json_of(tool(&["report"]).arg(dump.path()));
    let outside = &report["outside"];
    let figures =
        [&outside["stacks"], &outside["mappings"], &outside["static_data"], &report["shared_memory"]];
    assert_eq!(figures.map(|bytes| (number(bytes) + MIB / 2) / MIB), [16, 24, 10, 6], "{report:#}");
    let text = stdout_of(tool(&["report"]).arg(dump.path()));
    assert!(text.contains("residency unknown") && !text.contains("untouched or in swap"), "{text}");
}

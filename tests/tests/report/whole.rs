//! All that the kernel counts for one process, and the verdicts that follow from it.

use std::fs;

use dfwmalloc_tests::{
    MIB, Target, assert_mentions, assert_near, compile_library, counted, json_of, library, number, proc_file,
    signal, skip, wait_until, without_ptrace,
};
use serde_json::Value;

use crate::assert_fits_a_screen;
use crate::faulty::*;

/// One thread keeps running, so that the kernel cannot say where its stack pointer is.
const BESIDE_THE_HEAP: &str = "grow 256 4, deep 3, deep 1 1, map 40, variables 10, share 6";

#[track_caller]
fn assert_accounts_for_all(report: &Value, pid: u32) {
    assert_eq!(sum(&report["outside"]), part(report, "outside_heap"), "{report:#}");
    assert_near(number(&report["outside"]["stacks"]), 16 * MIB, MIB / 2);
    assert_near(number(&report["outside"]["static_data"]), 10 * MIB, MIB / 2);
    assert_near(number(&report["outside"]["mappings"]), 40 * MIB, MIB / 2);
    assert_near(number(&report["shared_memory"]), 6 * MIB, MIB / 2);
    assert_near(number(&report["rss"]), counted(pid, "status", "VmRSS"), MIB);
    assert_near(number(&report["page_tables"]), counted(pid, "status", "VmPTE"), 32 << 10);
    assert_near(number(&report["largest_mappings"][0]["bytes"]), 40 * MIB, MIB / 2);
    assert_eq!((&report["healthy"], &report["cause"]), (&Value::Null, &"mappings".into()));
}

#[test]
fn memory_outside_the_heap_is_broken_down_on_every_allocator() {
    for variant in ["fragtool", "default", "glibc"] {
        let program = Faulty::on(variant, &[]).after(BESIDE_THE_HEAP);
        assert_accounts_for_all(&program.report(), program.0.pid());
        assert_fits_a_screen(&program.ask("report"));
        assert_mentions(
            &program.told("report"),
            &["is outside the heap", "4 stacks of other threads", "MAP_SHARED"],
        );
    }
}

#[test]
fn it_is_broken_down_where_the_tool_may_only_signal() {
    let program = Faulty::start().after(BESIDE_THE_HEAP);
    let pid = program.0.pid();
    assert_accounts_for_all(&json_of(&mut without_ptrace(pid, &["report"])), pid);
}

#[test]
fn a_small_process_is_healthy() {
    let report = Faulty::start().after("churn 1").report();
    assert_eq!((&report["healthy"], &report["cause"]), (&true.into(), &"live_data".into()));
}

#[test]
fn diff_names_the_part_that_grew() {
    let file = tempfile::NamedTempFile::new_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
    fs::write(&file, vec![1; 20 << 20]).unwrap();
    let read = format!("read 20 {}", file.path().display());
    let mut program = Faulty::start().after("grow 256 4");
    let parts = [
        ("map 20", "mappings"),
        ("share 20", "shared_memory"),
        ("deep 5", "stacks"),
        ("variables 20", "static_data"),
    ];
    for (step, name) in parts.into_iter().chain([(&*read, "file_pages")]) {
        let (diff, _) = program.diff_after(&["churn 1", step]);
        // The file's pages are shared memory if the build folder is on tmpfs.
        let name = if step == read && diff["part"] == "shared_memory" { "shared_memory" } else { name };
        assert_eq!([&diff["verdict"], &diff["part"]], ["outside the heap", name], "{diff:#}");
        assert_near(number(&diff["outside"][name]), 20 * MIB, MIB);
    }
}

#[test]
fn shared_memory_is_the_headline_of_report_and_watch() {
    let program = Faulty::start().after("share 40");
    assert_eq!(program.report()["healthy"], Value::Null);
    assert_mentions(&program.told("report"), &["resident is in shared memory"]);
    let line = Target::start(&mut program.tool("watch")).read_line();
    assert_near(printed(&line, "resident"), counted(program.0.pid(), "status", "VmRSS"), MIB);
    assert_near(printed(&line, "shared_memory"), 40 * MIB, MIB);
}

#[test]
fn lazily_freed_pages_are_no_leak() {
    let mut program = Faulty::start();
    let (diff, text) = program.diff_after(&["grow 256 2", "lazy 40"]);
    if counted(program.0.pid(), "smaps_rollup", "LazyFree") < 39 * MIB {
        return skip("the kernel has taken the pages already");
    }
    assert_eq!(diff["findings"], serde_json::json!(["free memory kept"]));
    assert_mentions(&text, &["MADV_FREE", "no leak"]);
    let report = program.report();
    assert_near(number(&report["lazy_free"]), 40 * MIB, MIB);
    assert_eq!(report["cause"], "lazy_free");
}

#[test]
fn rounding_is_a_finding_where_it_dominates() {
    let program = Faulty::start_with(&[("DFWMALLOC_SITES", "1")]).after("grow 8 8");
    let report = program.report();
    assert_eq!((&report["healthy"], &report["cause"]), (&false.into(), &"rounding".into()), "{report:#}");
}

#[test]
fn another_malloc_ahead_of_ours_is_named() {
    let other = compile_library("tests/programs/glibc/bump.c", &[]);
    let preload = format!("{} {}", other.display(), library("fragtool").display());
    let program = Faulty::start_with(&[("LD_PRELOAD", &preload)]).after("grow 256 16");
    let (report, text) = (program.report(), program.told("report"));
    assert_eq!(report["healthy"], Value::Null);
    assert_eq!(sum(&report["outside"]), report["rss_anon"]);
    assert_mentions(&text, &["Another malloc is ahead", "bump", "first in LD_PRELOAD"]);
    assert!(!text.contains("did not come from malloc"), "{text}");
}

#[test]
fn a_stopped_process_is_not_told_to_trim() {
    let program = Faulty::start().after("grow 256 16, thin 0");
    assert_mentions(&program.told("report"), &["fragtool trim", "DFWMALLOC_BACKGROUND=1"]);
    signal(program.0.pid(), libc::SIGSTOP);
    wait_until(|| proc_file(program.0.pid(), "status").contains("(stopped)"));
    let text = program.told("report");
    assert!(text.contains("is stopped") && !text.contains("fragtool trim"), "{text}");
}

#[test]
fn the_cgroup_is_that_of_the_process() {
    let cgroup = &Faulty::start().after("grow 256 16").report()["cgroup"];
    if cgroup.is_null() {
        return skip("no memory cgroup can be read here");
    }
    assert!(cgroup["usage"].as_u64() > Some(16 * MIB), "{cgroup}");
    assert!(fs::read_to_string("/proc/self/cgroup").unwrap().contains(cgroup["path"].as_str().unwrap()));
}

#[test]
fn a_deleted_library_keeps_its_names() {
    let folder = tempfile::tempdir().unwrap();
    let copy = folder.path().join("libhoard.so");
    fs::copy(compile_library("tests/programs/report/hoard.c", &[]), &copy).unwrap();
    // The loader starts the last library first.
    let preload = format!("{} {}", copy.display(), library("fragtool").display());
    let sites = [("DFWMALLOC_SITES", "1"), ("DFWMALLOC_SITES_RATE", "1")];
    let program = Faulty::start_with(&[("LD_PRELOAD", &preload), sites[0], sites[1]]).after("churn 1");
    fs::remove_file(copy).unwrap();
    let links = fs::read_dir(format!("/proc/{}/map_files", program.0.pid())).into_iter().flatten().flatten();
    if !links.take(1).any(|link| fs::File::open(link.path()).is_ok()) {
        return skip("needs CAP_CHECKPOINT_RESTORE");
    }
    let dump = program.ask("");
    assert!(dump.lines().any(|line| line.starts_with("# frame:") && line.contains("hoard.c:")), "{dump}");
}

//! The commands, in glibc's own terms.

use std::fs;
use std::process::Command;

use dfwmalloc_tests::{
    MIB, Target, assert_mentions, assert_near, compile_library, dump_of, library, parse, proc_file, program,
    report_of, stdout_of, text, tool, tool_on, without_ptrace,
};

use crate::support::*;

#[test]
fn the_report_names_the_allocator_the_size_and_the_arena() {
    let target = on_glibc(&["thread thin 200 200 100000 20", "thin 5000 5000 10 1"]);
    let text = stdout_of(&mut tool_on(target.pid(), &["report"]));
    let gdb = format!("gdb -p {}", target.pid());
    assert_mentions(&text, &["glibc 2.", "Chunk size", "\n208 B ", "1 thread", "tcaches", &gdb, "risk"]);
    assert!(!text.contains("fragtool trim") && text.lines().all(|line| line.chars().count() <= 80), "{text}");

    let report = report_of(target.pid());
    let worst = &report["size_classes"][0];
    assert_eq!((worst["kind"].as_str(), report["arenas"][0]["arena"].as_u64()), (Some("chunks"), Some(1)));
    assert_eq!(worst["slot_size"], 208);
    assert_near(worst["used_slots"].as_u64().unwrap(), 100_000 / 20, 200);
}

#[test]
fn diff_and_the_pictures_follow_a_growing_heap() {
    let (mut target, folder) = (on_glibc(&["thin 200 200 20000 30"]), tempfile::tempdir().unwrap());
    let dumps = ["before", "after"].map(|name| {
        let path = folder.path().join(name);
        fs::write(&path, stdout_of(&mut tool_on(target.pid(), &[]))).unwrap();
        target.tell("thin 600 600 20000 1");
        target.tell("untouched 500000");
        path
    });
    let text = stdout_of(tool(&["diff"]).args(&dumps));
    assert_mentions(&text, &["live data grew", "608 B chunks"]);

    for detail in ["auto", "slots", "pages", "blocks", "groups"] {
        let picture = stdout_of(program("dfwmalloc-svg").args(["--detail", detail]).arg(&dumps[1]));
        roxmltree::Document::parse(&picture).unwrap();
        assert_mentions(&picture, &["208 B", "mapped chunk", "of heap"]);
        assert!(!picture.contains("control block") && !picture.contains(">16 B<"), "{detail}");
    }
    assert_mentions(&stdout_of(program("dfwmalloc-svg").arg("--html").args(&dumps)), &["\"isGlibc\":true"]);
}

#[test]
fn watch_prints_a_line_for_each_dump() {
    let target = on_glibc(&["thin 200 200 20000 30"]);
    let mut watch = Target::start(&mut tool_on(target.pid(), &["watch", "--every", "10ms"]));
    let lines: Vec<_> = (0..4).map(|_| watch.read_line()).collect();
    assert!(lines[2..].iter().all(|line| line.contains("MiB")), "{lines:?}");
}

#[test]
fn a_wrapper_points_to_the_process_below_it() {
    let mut shell = Command::new("sh");
    let mut wrapper = Target::ready(shell.args(["-c", "\"$0\"; true"]).arg(heap_program(&[])));
    let children = proc_file(wrapper.pid(), &format!("task/{}/children", wrapper.pid()));
    let output = tool_on(wrapper.pid(), &[]).output().unwrap();
    assert_eq!(parse(&text(&output.stdout)).metadata().pid, Some(wrapper.pid().into()));
    assert_mentions(&text(&output.stderr), &["wrapper", "(heap)", children.trim()]);
    assert_eq!(wrapper.tell("trim"), "");
}

#[test]
fn without_ptrace_permission_the_dump_has_no_rows_and_says_why() {
    let target = on_glibc(&["thin 900 900 9000 1"]);
    let dump = parse(&stdout_of(&mut without_ptrace(target.pid(), &[])));
    assert_eq!((dump.rows().len(), dump.metadata().library.as_deref()), (0, Some("glibc")));
    assert_mentions(dump.metadata().heap_unread.as_ref().unwrap(), &["no permission"]);
}

#[test]
fn another_malloc_is_named_and_not_read_even_ahead_of_ours() {
    let other = compile_library("tests/programs/glibc/bump.c", &[]).display().to_string();
    for preload in [other.clone(), format!("{other} {}", library("fragtool").display())] {
        let mut command = Command::new(heap_program(&[]));
        let target = Target::ready(command.env("LD_PRELOAD", preload).env("DFWMALLOC_FRAGTOOL", "1"))
            .after(&["thin 900 900 9000 1"]);
        let dump = dump_of(target.pid(), &[]);
        assert_eq!((dump.rows().len(), dump.metadata().library.as_deref()), (0, Some("the malloc in bump")));
        assert_mentions(dump.metadata().heap_unread.as_ref().unwrap(), &["does not read"]);
        assert!(report_of(target.pid())["ledger"]["outside_heap"].as_u64().unwrap() > 7 * MIB);
    }
}

#[test]
fn glibc_ahead_of_ours_is_read() {
    let mut command = Command::new(heap_program(&[]));
    command.env("LD_PRELOAD", format!("libc.so.6 {}", library("fragtool").display()));
    let mut target = Target::ready(command.env("DFWMALLOC_FRAGTOOL", "1")).after(&["thin 900 900 100 1"]);
    let dump = dump_of(target.pid(), &[]);
    assert!(dump.metadata().glibc.is_some() && held(&mut target).iter().all(|block| is_used(&dump, *block)));
}

//! Reading leaves the process as it was, and takes none of its data.

use std::fs;

use dfwmalloc_tests::stdout_of;

use crate::support::*;

const STEPS: [&str; 4] =
    ["thin 100 9000 5000 10", "thread thin 100 900 20000 2", "untouched 90000000", "trim"];

#[test]
fn no_page_becomes_resident_and_the_process_never_wakes() {
    let target = on_glibc(&STEPS);
    let read = |name| fs::read_to_string(format!("/proc/{}/{name}", target.pid())).unwrap();
    // It may still be on its way to the next command.
    while !read("stat").contains(") S ") {
        std::thread::yield_now();
    }
    let state = || {
        let status = read("status");
        let lines = status.lines().filter(|line| line.contains("ctxt_switches") || line.starts_with("VmPTE"));
        (lines.collect::<String>(), counted(target.pid(), "Anonymous"))
    };
    let (before, resident) = (state(), counted(target.pid(), "Rss"));
    dump_of(target.pid());
    report_of(target.pid());
    assert_eq!(state(), before);
    assert!(counted(target.pid(), "Rss") <= resident);
}

#[test]
fn pages_that_are_shared_since_a_fork_stay_shared() {
    let mut target = on_glibc(&["thin 200 200 100000 1"]);
    let child = tell(&mut target, "fork").parse().unwrap();
    for pid in [target.pid(), child] {
        assert!(dump_of(pid).rows().len() >= 20);
    }
    assert!(counted(child, "Private_Dirty") < MIB && counted(child, "Shared_Dirty") > 19 * MIB);
}

#[test]
fn a_dump_has_none_of_the_programs_data() {
    let text = stdout_of(&mut tool(&[], on_glibc(&STEPS).pid()));
    for data in ["hunter2", "xxxx", "68756e746572", "7265746e7568", "78787878"] {
        assert!(!text.contains(data), "{data}");
    }
}

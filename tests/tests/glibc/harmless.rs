//! Reading leaves the process as it was, and takes none of its data.

use dfwmalloc_tests::{MIB, counted, dump_of, proc_file, report_of, stdout_of, tool_on, wait_until};

use crate::support::*;

const STEPS: [&str; 4] =
    ["thin 100 9000 5000 10", "thread thin 100 900 20000 2", "untouched 90000000", "trim"];

#[test]
fn no_page_becomes_resident_and_the_process_never_wakes() {
    let target = on_glibc(&STEPS);
    // It may still be on its way to the next command.
    wait_until(|| proc_file(target.pid(), "stat").contains(") S "));
    let state = || {
        let status = proc_file(target.pid(), "status");
        let lines = status.lines().filter(|line| line.contains("ctxt_switches") || line.starts_with("VmPTE"));
        (lines.collect::<String>(), anonymous(&target))
    };
    let (before, resident) = (state(), counted(target.pid(), "smaps_rollup", "Rss"));
    dump_of(target.pid(), &[]);
    report_of(target.pid());
    assert_eq!(state(), before);
    assert!(counted(target.pid(), "smaps_rollup", "Rss") <= resident);
}

#[test]
fn pages_that_are_shared_since_a_fork_stay_shared() {
    let mut target = on_glibc(&["thin 200 200 100000 1"]);
    let child = target.tell("fork").parse().unwrap();
    for pid in [target.pid(), child] {
        assert!(dump_of(pid, &[]).rows().len() >= 20);
    }
    assert!(
        counted(child, "smaps_rollup", "Private_Dirty") < MIB
            && counted(child, "smaps_rollup", "Shared_Dirty") > 19 * MIB
    );
}

#[test]
fn a_dump_has_none_of_the_programs_data() {
    let text = stdout_of(&mut tool_on(on_glibc(&STEPS).pid(), &[]));
    for data in ["hunter2", "xxxx", "68756e746572", "7265746e7568", "78787878"] {
        assert!(!text.contains(data), "{data}");
    }
}

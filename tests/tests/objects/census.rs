//! Counts, beside those of `sys._debugmallocstats()` and `gc.get_objects()`.

use std::collections::BTreeMap;
use std::process::Command;

use dfwmalloc_tests::{
    Target, armed, compile, gcore, json_of, list, number, preloaded, report_of, saved, stdout_of, tool,
    tool_on,
};
use serde_json::Value;

use crate::figures::count;
use crate::{PYTHON, pythons, script};

/// The target, and the words of each line that it printed.
struct Census(Target, Vec<Vec<String>>);

impl Census {
    fn of(command: &mut Command) -> Self {
        let mut target = Target::start(command.arg(script("census.py")));
        let lines = std::iter::repeat_with(|| target.read_line()).take_while(|line| line != "ready");
        let lines = lines.map(|line| line.split_whitespace().map(String::from).collect()).collect();
        Self(target, lines)
    }

    /// A line of the statistics has a class, its size, its pools, and its used and free blocks.
    fn check_pools(&self, report: &Value) {
        let numbers =
            |line: &Vec<String>| line.iter().map(|word| word.parse().ok()).collect::<Option<Vec<u64>>>();
        let lines = self.1.iter().filter_map(numbers).filter(|line| line.len() == 5);
        let own: BTreeMap<_, _> = lines.map(|line| (line[1], (line[2], line[3]))).collect();
        let classes = list(&report["size_classes"]).iter().filter(|it| it["kind"] == "python");
        let read: BTreeMap<_, _> = classes
            .map(|it| (number(&it["slot_size"]), (number(&it["blocks"]), number(&it["used_slots"]))))
            .collect();
        assert!(own.len() > 20 && own.keys().eq(read.keys()), "{own:?} {read:?}");
        // The call that waits for a line takes a block or two.
        let difference: u64 =
            own.values().zip(read.values()).map(|(a, b)| a.0.abs_diff(b.0) + a.1.abs_diff(b.1)).sum();
        assert!(difference <= 3, "{own:?} {read:?}");
        assert_eq!(report["python"]["skipped_bytes"], 0);
    }

    fn check_types(&self, report: &Value) {
        let mut checked = 0;
        for line in self.1.iter().filter(|line| line.len() == 4 && line[0] == "objects") {
            let (tracked, module, name) = (line[1].parse::<u64>().unwrap(), &line[2], &line[3]);
            let is_it = |it: &&Value| {
                it["name"] == format!("{module}.{name}")
                    || it["name"] == *name && it["module"].as_str().unwrap_or("builtins") == module
            };
            let found: u64 = list(&report["types"]).iter().filter(is_it).map(|it| number(&it["count"])).sum();
            match &**name {
                // The collector leaves out those that can be in no cycle.
                "tuple" | "dict" => assert!(found >= tracked, "{name}: {found} of {tracked}"),
                _ if module == "__main__" => assert_eq!(found, tracked, "{name}"),
                _ if tracked > 100 => assert!(found.abs_diff(tracked) <= 3, "{name}: {found} of {tracked}"),
                _ => continue,
            }
            checked += 1;
        }
        assert!(checked > 20, "{checked}");
        for (name, most_others) in [("complex", 3), ("range", 3), ("datetime.datetime", 5)] {
            assert!((5000..=5000 + most_others).contains(&count(report, name)), "{name}");
        }
        assert!(count(report, "Decoy") == 0 && count(report, "slice") < 200);
    }

    fn check(&self) -> Value {
        let report = report_of(self.0.pid());
        self.check_pools(&report);
        self.check_types(&report);
        report
    }
}

#[test]
fn every_cpython_agrees() {
    for (python, minor) in pythons() {
        println!("{}", python.display());
        let report = Census::of(&mut Command::new(python)).check();
        assert!(report["python"]["name"].as_str().unwrap().starts_with(&format!("CPython 3.{minor}.")));
    }
}

#[test]
fn objects_are_named_in_pools_and_in_malloc_alike() {
    for variant in ["glibc", "default", "fragtool"] {
        Census::of(&mut preloaded(variant, PYTHON)).check();
        let census = Census::of(preloaded(variant, PYTHON).env("PYTHONMALLOC", "malloc"));
        let report = report_of(census.0.pid());
        census.check_types(&report);
        assert_eq!(
            (&report["python"]["pools"]["size"], &report["python"]["unread"]),
            (&0.into(), &Value::Null)
        );
    }
}

#[test]
fn debug_hooks_are_named_and_seen_through() {
    let report = Census::of(Command::new(PYTHON).env("PYTHONMALLOC", "debug")).check();
    assert!(report["python"]["debug_hooks"] == true && report["caveats"].to_string().contains("debug hooks"));
}

#[test]
fn a_core_and_a_dump_by_signal_have_it_all_and_no_contents() {
    for variant in ["glibc", "fragtool"] {
        let census = Census::of(&mut armed(variant, PYTHON));
        let (folder, pid) = (tempfile::tempdir().unwrap(), census.0.pid());
        let core = gcore(pid, folder.path());
        for dump in [stdout_of(tool(&["--core"]).arg(core)), stdout_of(&mut tool_on(pid, &[]))] {
            assert!(!dump.contains("s3cret"));
            let report = json_of(tool(&["report"]).arg(saved(dump).path()));
            census.check_pools(&report);
            census.check_types(&report);
        }
    }
}

#[test]
fn an_embedded_python_is_read_once_it_has_started() {
    let flags =
        stdout_of(Command::new("/usr/bin/python3-config").args(["--includes", "--ldflags", "--embed"]));
    let flags: Vec<_> = flags.split_whitespace().chain(["-no-pie", "-fno-pie", "-s"]).collect();
    let program = compile("tests/programs/objects/embedding.c", &flags);
    Census::of(Command::new(&program).env("PYTHONHOME", "/usr")).check();
    assert_eq!(report_of(Target::ready(&mut Command::new(program)).pid())["python"], Value::Null);
}

#[test]
fn pypy_is_named_and_not_read() {
    let report = report_of(Target::ready(Command::new("pypy3").arg(script("survivors.py"))).pid());
    assert!(report["caveats"].to_string().contains("The heap of PyPy was not read"), "{}", report["caveats"]);
}

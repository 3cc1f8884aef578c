//! The real `pprof` and `promtool` read what `report` and `watch` write for them.
#![cfg(feature = "extended")]

#[allow(dead_code, reason = "shared with the other tests of sites")]
#[path = "sites/profile.rs"]
mod profile;

use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::process::Command;

use dfwmalloc_tests::{Target, armed, stdout_of, tool, tool_on};
use profile::{Profile, optimised};

fn scattered() -> Target {
    let mut command = armed("fragtool", optimised("holes.c", &[]));
    let mut target = Target::start(command.args(["scattered", "200"]).env("DFWMALLOC_SITES", "1"));
    target.read_line();
    target
}

#[test]
fn pprof_shows_the_live_and_pinned_bytes_of_the_report() {
    let (profile, folder) = (Profile::of(&scattered()), tempfile::tempdir().unwrap());
    let (report, file) = (profile.json(), folder.path().join("heap.pb.gz"));
    stdout_of(tool(&["report", "--pprof", "-o"]).arg(&file).arg(profile.saved().path()));
    for (figure, total) in [("live", &report["live"]), ("pinned", &report["ledger"]["free_pinned"])] {
        let mut pprof = Command::new("go");
        pprof.env("HOME", folder.path()).args(["tool", "pprof", "-top", "-lines", "-unit=B"]);
        let table = stdout_of(pprof.arg(format!("-sample_index={figure}")).arg(&file));
        assert!(table.contains(&format!(" of {total}B total")), "{total}: {table}");
        let line = table.lines().find(|line| line.contains(" open_session ")).unwrap();
        let cumulative = line.split_whitespace().nth(3).unwrap();
        assert_eq!(cumulative, format!("{}B", report["functions"][0][format!("{figure}_bytes")]));
        assert!(line.contains("holes.c:"), "{line}");
    }
}

#[track_caller]
fn check_metrics(file: &Path) {
    stdout_of(Command::new("promtool").args(["check", "metrics"]).stdin(File::open(file).unwrap()));
}

#[test]
fn promtool_accepts_the_ledger_whatever_the_program_is_called() {
    let (text, folder) = (Profile::of(&scattered()).text, tempfile::tempdir().unwrap());
    let profile = Profile::parse(text.replacen("/holes scattered", "/a\"b\\c\\x0a scattered", 1));
    let (metrics, file) = (profile.report("--openmetrics"), folder.path().join("heap.prom"));
    fs::write(&file, &metrics).unwrap();
    check_metrics(&file);
    // Only this command uses the strict parser of OpenMetrics. It wants a time on each sample.
    let timed = |line: &str| format!("{line}{}\n", if line.starts_with('#') { "" } else { " 1" });
    fs::write(&file, String::from_iter(metrics.lines().map(timed))).unwrap();
    let import = ["tsdb", "create-blocks-from", "openmetrics"];
    stdout_of(Command::new("promtool").args(import).arg(&file).arg(folder.path().join("blocks")));
    for (part, bytes) in profile.json()["ledger"].as_object().unwrap() {
        assert!(metrics.contains(&format!(",part=\"{part}\"}} {bytes}\n")), "{part}: {metrics}");
    }
}

#[test]
fn watch_replaces_the_file_of_metrics_at_each_dump() {
    let (target, folder) = (scattered(), tempfile::tempdir().unwrap());
    let file = folder.path().join("heap.prom");
    let mut watch =
        Target::start(tool_on(target.pid(), &["watch", "--every", "50ms"]).arg("--openmetrics").arg(&file));
    watch.read_line();
    let first = File::open(&file).unwrap();
    while first.metadata().unwrap().nlink() > 0 {
        watch.read_line();
    }
    check_metrics(&file);
    assert!(std::io::read_to_string(first).unwrap().ends_with("# EOF\n"));
}

//! `watch` saves a series and ends cleanly.

use std::fs;
use std::path::Path;

use dfwmalloc_tests::{Target, assert_mentions, assert_refused, parse, signal, tool_on, used_of_size};

use crate::support::*;

fn watch(target: &Target, folder: &Path) -> Target {
    Target::start(tool_on(target.pid(), &["watch", "--every", "20ms"]).arg("-o").arg(folder))
}

/// The 416-byte slots in each dump of a folder, which must hold nothing else.
pub fn series_in(folder: &Path) -> Vec<u64> {
    let numbers = 1..=folder.read_dir().unwrap().count();
    let texts =
        numbers.map(|number| fs::read_to_string(folder.join(format!("dump-{number:06}.txt"))).unwrap());
    texts.map(|text| used_of_size(&parse(&text), 416)).collect()
}

#[test]
fn watch_follows_the_heap_until_the_target_exits() {
    let folder = tempfile::tempdir().unwrap();
    let folder = folder.path().join("new/series");
    let mut target = target_after(&["hold 416 1"]);
    let mut watcher = watch(&target, &folder);
    assert_mentions(&watcher.read_line(), &["resident", "used", "pinned", "releasable", "dump-000001.txt"]);
    target.tell("hold 416 2");
    let latest = |line: String| {
        used_of_size(&parse(&fs::read_to_string(line.rsplit("  ").next().unwrap()).unwrap()), 416)
    };
    while latest(watcher.read_line()) != 3 {}
    assert!(target.finish().success());
    assert!(watcher.finish().success());
    let series = series_in(&folder);
    assert_eq!((series[0], series[series.len() - 1]), (1, 3));
}

#[test]
fn ctrl_c_ends_it_and_a_second_watch_continues_the_series() {
    let folder = tempfile::tempdir().unwrap();
    let mut target = target_after(&[]);
    for _ in 0..2 {
        target.tell("hold 416 1");
        let mut watcher = watch(&target, folder.path());
        watcher.read_line();
        signal(watcher.pid(), libc::SIGINT);
        assert!(watcher.finish().success());
    }
    let mut series = series_in(folder.path());
    series.dedup();
    assert_eq!(series, [1, 2]);
}

#[test]
fn a_directory_that_cannot_be_made_is_an_error() {
    let target = target_after(&[]);
    assert_refused(&mut tool_on(target.pid(), &["watch", "-o", "/dev/null/series"]), &["/dev/null/series"]);
}

#[test]
fn a_full_disk_for_the_lines_is_an_error() {
    let (target, full) = (target_after(&[]), fs::File::options().write(true).open("/dev/full").unwrap());
    assert_refused(tool_on(target.pid(), &["watch", "--every", "20ms"]).stdout(full), &["cannot print"]);
}

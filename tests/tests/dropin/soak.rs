//! Threads, forks, trims, audits and dumps, all at once.

use crate::cases::{ALL, INSPECTABLE, build, chosen};
use dfwmalloc_tests::{Target, UsedSlots, case};
use std::time::{Duration, Instant};

#[derive(Debug, Default)]
struct Progress {
    operations: u64,
    threads: u64,
    forks: u64,
    dumps: u64,
    peak_rss: u64,
}

/// Runs the soak program until `is_done`. Each of its threads rests for `rest` after 500 operations.
fn soak(variant: &str, rest: Duration, is_done: impl Fn(&Progress) -> bool) -> Progress {
    let rest_us = rest.as_micros().to_string();
    let mut command = case(variant, &build("soak.c", &[]), &["until_input_closes", &rest_us]);
    let mut target = Target::start(command.env("DFWMALLOC_FRAGTOOL", "1"));
    let mut progress = Progress::default();
    while !is_done(&progress) {
        let counts: Vec<u64> = target.tell("").split(' ').map(|count| count.parse().unwrap()).collect();
        (progress.operations, progress.threads, progress.forks) = (counts[0], counts[1], counts[2]);
        progress.peak_rss = progress.peak_rss.max(counts[3]);
        assert!(progress.peak_rss < 1 << 30, "{variant}: {progress:?}");
        if INSPECTABLE.contains(&variant) {
            assert!(!UsedSlots::of(target.pid()).0.is_empty(), "{variant}");
            progress.dumps += 1;
        }
        std::thread::sleep(Duration::from_millis(20) + 10 * rest);
    }
    assert!(target.finish().success(), "{variant}");
    progress
}

/// Brief, unless `make soak` sets a length.
#[test]
fn threads_forks_and_dumps() {
    let setting = |name| std::env::var(name).ok().map(|text| text.parse::<u64>().expect("a whole number"));
    let end = Instant::now() + Duration::from_secs(setting("SOAK_SECONDS").unwrap_or(0));
    let rest = Duration::from_millis(setting("SOAK_REST_MS").unwrap_or(0));
    let is_done =
        |progress: &Progress| progress.operations >= 60_000 && progress.forks >= 1 && Instant::now() >= end;
    std::thread::scope(|scope| {
        for variant in chosen(ALL) {
            scope.spawn(move || println!("{variant}: {:?}", soak(variant, rest, is_done)));
        }
    });
}

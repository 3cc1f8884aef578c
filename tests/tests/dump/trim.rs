//! `trim` returns what the dump promised.

use dfwmalloc_analysis::Analysis;
use dfwmalloc_tests::{Target, armed, dump_of, stdout_of, tool_on, used_of_size};

use crate::support::*;

#[test]
fn trim_returns_the_releasable_bytes_of_running_and_sleeping_threads() {
    let commands = ["fragment 256 150000 100", "fragment-in-sleeper 1000 40000 50", "fragment 200000 100 4"];
    let target =
        Target::ready(armed("fragtool", target_program()).env("DFWMALLOC_PURGE_DELAY_MS", "3600000"))
            .after(&commands);
    let before = dump_of(target.pid(), &[]);
    let printed = stdout_of(&mut tool_on(target.pid(), &["trim"]));
    let after = dump_of(target.pid(), &[]);

    let promised = Analysis::new(&before).ledger.free_releasable;
    let returned = before.metadata().rss_anon.unwrap() - after.metadata().rss_anon.unwrap();
    assert!(promised > 10 << 20 && promised.abs_diff(returned) < promised / 20, "{promised} and {returned}");
    assert!(Analysis::new(&after).ledger.free_releasable < 64 << 10);
    assert_eq!([used_of_size(&after, 256), used_of_size(&after, 1024)], [1500, 800]);

    let mebibytes = |label: &str| -> f64 {
        let line = printed.lines().find_map(|line| line.strip_prefix(label)).unwrap();
        line.trim().strip_suffix(" MiB").unwrap().parse().unwrap()
    };
    let difference = mebibytes("RSS before") - mebibytes("RSS after");
    assert!((difference - returned as f64 / f64::from(1 << 20)).abs() < 2.0, "{printed}");
}

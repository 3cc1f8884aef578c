//! Heaps that are damaged, or that change while they are read.

use dfwmalloc_analysis::Analysis;
use dfwmalloc_tests::{MIB, assert_mentions, assert_near, dump_of, report_of};

use crate::support::*;

#[test]
fn the_walk_goes_on_after_an_overflow_and_says_how_much_it_lost() {
    for (first, byte) in
        [("thin 200 900 20000 3", 0x41), ("thread thin 200 900 20000 3", 0), ("thin 200 900 20000 3", 0xff)]
    {
        let mut target = on_glibc(&[first]);
        let (blocks, before) = (held(&mut target), dump_of(target.pid(), &[]));
        let (address, size) = blocks[blocks.len() / 3];
        target.tell(&format!("poke {address} {} {byte}", size + 20_000));

        let dump = dump_of(target.pid(), &[]);
        let (analysis, unknown) =
            (Analysis::new(&dump), dump.metadata().glibc.as_ref().unwrap().unread.unknown);
        assert!((20_000..40_000).contains(&unknown), "{unknown}");
        assert!(blocks.iter().all(|block| is_used(&dump, *block)));
        assert_near(analysis.heap.live, Analysis::new(&before).heap.live, unknown);
        assert_mentions(&report_of(target.pid())["caveats"].to_string(), &["damaged"]);
    }
}

#[test]
fn threads_that_allocate_meanwhile_do_not_disturb_what_is_at_rest() {
    let mut target = on_glibc(&["thread thin 100 2000 10000 5", "churn 2"]);
    let blocks = held(&mut target);
    for _ in 0..10 {
        let dump = dump_of(target.pid(), &[]);
        assert!(blocks.iter().all(|block| is_used(&dump, *block)));
        assert!(Analysis::new(&dump).ledger.waste() > 7 * MIB);
    }
}

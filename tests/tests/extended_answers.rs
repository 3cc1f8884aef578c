//! The way to repack Python's objects on our `malloc`, applied as the report words it.
#![cfg(feature = "extended")]

use dfwmalloc_tests::{MIB, Target, armed, assert_mentions, number, price, report_of, stdout_of, tool_on};

const SCRIPT: &str = "
import pickle
class Session: __slots__ = ('user', 'expires')
sessions = [Session() for _ in range(1_000_000)][::200]
input('ready\\n')
sessions = pickle.loads(pickle.dumps(sessions))
input('ready\\n')
";

#[test]
fn copying_through_pickle_saves_the_price() {
    let mut python = armed("fragtool", "/usr/bin/python3");
    let mut target = Target::ready(python.env("PYTHONMALLOC", "malloc").args(["-c", SCRIPT]));
    let trimmed = |pid| {
        stdout_of(&mut tool_on(pid, &["trim"]));
        report_of(pid)
    };
    let before = trimmed(target.pid());
    assert_mentions(&before["remedies"].to_string(), &["each Session", "through pickle, then drop"]);
    target.send("");
    target.expect("ready");
    let saved = number(&before["rss_anon"]) - number(&trimmed(target.pid())["rss_anon"]);
    let price = price(&before, "repack").unwrap();
    assert!(price > 15 * MIB && saved > price * 85 / 100, "{saved} of {price}");
}

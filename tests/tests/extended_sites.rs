//! Call sites in real programs, and in a core from `gcore`.
#![cfg(feature = "extended")]

#[allow(dead_code, reason = "shared with the other tests of sites")]
#[path = "sites/profile.rs"]
mod profile;

use std::process::Command;

use dfwmalloc_tests::{Target, root, stdout_of};
use profile::{Profile, armed, optimised, ready, sampled, tool};

/// Checks that the first site pins most of the waste, and has one of its frames in `function`.
#[track_caller]
fn expect_culprit(profile: &Profile, function: &str) {
    let report = profile.json();
    let sites = report["sites"].as_array().unwrap();
    let pinned = sites.iter().map(|site| site["pinned_bytes"].as_u64().unwrap());
    let total = pinned.sum::<u64>() + report["sampling"]["unattributed_bytes"].as_u64().unwrap();
    let mut frames = sites[0]["frames"].as_array().unwrap().iter();
    assert!(frames.any(|frame| frame.as_str().unwrap().starts_with(function)), "{:#}", sites[0]);
    assert!(sites[0]["pinned_bytes"].as_u64().unwrap() > total / 2, "{:#} of {total}", sites[0]);
}

#[test]
fn a_core_has_the_sites_of_the_live_process() {
    let folder = tempfile::tempdir().unwrap();
    let target = ready(sampled(optimised("lifetime.c", &["-ldl"])).arg("threads"));
    let (live, pid) = (Profile::of(&target), target.pid().to_string());
    stdout_of(Command::new("gcore").current_dir(&folder).arg(&pid));
    drop(target);
    let dead = Profile::printed_by(tool().arg("--core").arg(folder.path().join(format!("core.{pid}"))));
    assert_eq!((dead.samples(1001).len(), dead.frames(1001)), (800, live.frames(1001)));
}

#[test]
fn python_is_pinned_by_the_strings_that_it_keeps() {
    let mut command = armed("/usr/bin/python3");
    command.env("DFWMALLOC_SITES", "1").env("PYTHONMALLOC", "malloc");
    let profile = Profile::of(&ready(command.arg(root().join("tests/programs/sites/cache.py"))));
    expect_culprit(&profile, "_PyObject_MakeTpCall (");
}

#[test]
fn redis_is_pinned_by_the_values_that_were_not_deleted() {
    const FILL: &str = "
        for i = 1, 100000 do
            redis.call('set', 'passing' .. i, string.rep('x', 500))
            if i % 25 == 0 then redis.call('setrange', 'kept' .. i, 499, 'x') end
        end
        for i = 1, 100000 do redis.call('del', 'passing' .. i) end";
    let folder = tempfile::tempdir().unwrap();
    let socket = folder.path().join("socket");
    let mut command = armed("redis-server");
    command.env("DFWMALLOC_SITES", "1").current_dir(&folder);
    let mut server = Target::start(command.args(["--port", "0", "--save", "", "--unixsocket"]).arg(&socket));
    while !server.read_line().to_lowercase().contains("ready to accept connections") {}
    stdout_of(Command::new("redis-cli").arg("-s").arg(&socket).args(["eval", FILL, "0"]));
    expect_culprit(&Profile::of(&server), "setrangeCommand (");
}

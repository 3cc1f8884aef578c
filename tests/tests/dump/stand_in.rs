//! Under `run` a program starts as it would alone, and a daemon stays in view.

use std::fs;
use std::io::{BufRead, BufReader, PipeReader};
use std::path::Path;
use std::process::Command;

use dfwmalloc_protocol::dump::Dump;
use dfwmalloc_tests::{
    Target, assert_mentions, parse, proc_file, signal, stdout_of, tool, used_of_size, wait_until,
};

use crate::run::run_target;
use crate::support::*;

#[test]
fn the_program_inherits_every_disposition_and_the_mask() {
    let signals = (1..=64).filter(|it| ![libc::SIGKILL, libc::SIGSTOP, 32, 33].contains(it));
    let all = |word| signals.clone().map(|signal| (word, signal)).collect::<Vec<_>>();
    // The library itself installs a handler for this one.
    let mut ignored = all("ignore");
    ignored.retain(|(_, signal)| *signal != libc::SIGRTMIN() + 5);
    let folder = tempfile::tempdir().unwrap();
    let options = ["run", "--every", "1h", "-o", folder.path().to_str().unwrap()];
    for conditions in [vec![], vec![("ignore", libc::SIGPIPE), ("block", 33)], ignored, all("block")] {
        let show = ["grep", "^Sig[BI]", "/proc/self/status"];
        let alone = stdout_of(&mut launched(&conditions, Command::new(show[0]).args(&show[1..])));
        assert_eq!(alone.lines().count(), 2);
        for options in [&options[..1], &options] {
            assert_eq!(stdout_of(&mut launched(&conditions, tool(options).args(show))), alone);
        }
    }
}

#[test]
fn a_closed_stream_stays_closed() {
    let script = "[ -e /proc/self/fd/0 ] || echo closed";
    assert_eq!(stdout_of(&mut launched(&[("close", 0)], &tool(&["run", "sh", "-c", script]))), "closed\n");
}

#[test]
fn an_inherited_alarm_and_real_time_signals_reach_the_program() {
    // Blocked, the alarm waits for the tool however slowly that starts. The target unblocks it.
    let mut alarmed = Target::ready(
        launched(&[("block", libc::SIGALRM), ("alarm", 1)], &tool(&["run"])).arg(target_program()),
    );
    alarmed.send("unblock");
    wait_until(|| proc_file(alarmed.pid(), "status").contains("zombie"));
    assert_eq!(alarmed.finish().code(), Some(128 + libc::SIGALRM));
    let (running, pid, _) = run_target(&[]);
    signal(running.pid(), libc::SIGRTMIN() + 3);
    wait_until(|| proc_file(pid, "status").is_empty());
    assert_eq!(running.finish().code(), Some(128 + libc::SIGRTMIN() + 3));
}

#[test]
fn a_signal_from_the_program_to_its_parent_does_not_come_back() {
    // Of two pending signals the lower is handled first, so the test's would arrive after the program's.
    let script = "trap 'echo back' USR1; trap 'echo next; exit' USR2; kill -USR1 $PPID; echo ready; \
                  while [ -e /proc/$PPID ]; do sleep 0.01; done";
    let mut running = Target::ready(&mut tool(&["run", "sh", "-c", script]));
    signal(running.pid(), libc::SIGUSR2);
    running.expect("next");
}

#[test]
fn a_write_that_fails_for_the_tool_ends_neither_it_nor_the_program() {
    let folder = tempfile::tempdir().unwrap();
    let (reader, writer) = std::io::pipe().unwrap();
    let mut command = Command::new("sh");
    command.args(["-c", "ulimit -f 0; exec \"$@\"", "sh"]).arg(tool(&[]).get_program());
    command.args(["run", "--every", "20ms", "-o"]).arg(folder.path()).arg(target_program());
    let mut running = Target::ready(command.stderr(writer));
    drop(command);
    assert!(BufReader::new(reader).lines().any(|line| line.unwrap().contains("File too large")));
    // With nobody to read them, the tool's last words raise SIGPIPE.
    running.send("exit 3");
    assert_eq!(running.finish().code(), Some(3));
}

fn series(folder: &Path) -> Vec<Dump> {
    let files = dfwmalloc_cli::series::list(folder).unwrap();
    files.iter().map(|(_, file)| parse(&fs::read_to_string(file).unwrap())).collect()
}

/// Has the target fork twice, and returns once the tool follows the daemon.
fn daemon_under_run(folder: &Path, every: &str) -> (Target, u32, BufReader<PipeReader>) {
    let (mut running, _, mut messages) = run_target(&["--every", every, "-o", folder.to_str().unwrap()]);
    let daemon = running.tell("daemon");
    let mut line = String::new();
    while !line.contains(&format!("left process {daemon} running")) {
        assert!(messages.read_line(&mut line).unwrap() > 0, "{line}");
    }
    (running, daemon.parse().unwrap(), messages)
}

#[test]
fn the_series_follows_a_daemon_and_so_does_a_signal() {
    let folder = tempfile::tempdir().unwrap();
    let (mut running, daemon, messages) = daemon_under_run(folder.path(), "20ms");
    let messages = std::thread::spawn(|| std::io::read_to_string(messages).unwrap());
    running.tell("hold 416 9");
    wait_until(|| series(folder.path()).last().is_some_and(|dump| used_of_size(dump, 416) == 9));
    signal(running.pid(), libc::SIGTERM);
    wait_until(|| proc_file(daemon, "status").is_empty());
    assert_eq!(running.finish().code(), Some(0));
    assert_mentions(&messages.join().unwrap(), &[&format!("process {daemon} ended (signal: 15")]);
    assert_eq!(series(folder.path()).last().unwrap().metadata().pid, Some(daemon.into()));
}

#[test]
fn a_hang_up_ends_the_series_and_spares_the_daemon() {
    let folder = tempfile::tempdir().unwrap();
    let (mut running, _, mut messages) = daemon_under_run(folder.path(), "1h");
    signal(running.pid(), libc::SIGHUP);
    let mut line = String::new();
    messages.read_line(&mut line).unwrap();
    assert_mentions(&line, &["runs on"]);
    assert_eq!(running.tell("pending"), "none");
    assert_eq!(running.finish().code(), Some(0));
}

#[test]
fn what_a_failed_program_leaves_behind_is_not_followed() {
    let script = "exec 3<&0; cat <&3 > /dev/null & echo ready; exit 3";
    let running = Target::ready(&mut tool(&["run", "--every", "1h", "sh", "-c", script]));
    wait_until(|| proc_file(running.pid(), "status").contains("zombie"));
    assert_eq!(running.finish().code(), Some(3));
}

#[test]
fn the_exit_of_an_adopted_orphan_is_not_taken_for_the_programs() {
    let folder = tempfile::tempdir().unwrap();
    // The orphan starts its program only once the tool is its parent.
    let script = "exec 3<&0; (sh -c 'read go; exec sh -c \"echo \\$\\$\"' <&3 &); trap 'exit 0' USR1; echo $$; \
                  while [ -e /proc/$PPID ]; do sleep 0.01; done";
    let mut command = tool(&["run", "--every", "1h", "-o"]);
    let mut running = Target::start(command.arg(folder.path()).args(["sh", "-c", script]));
    let program: u32 = running.read_line().parse().unwrap();
    let orphan = running.tell("go").parse().unwrap();
    wait_until(|| proc_file(orphan, "status").is_empty());
    signal(program, libc::SIGUSR1);
    assert!(running.finish().success());
    let pids: Vec<_> = series(folder.path()).iter().map(|dump| dump.metadata().pid).collect();
    assert_eq!(pids, [Some(program.into())]);
}

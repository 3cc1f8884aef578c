//! `run` starts a program armed, and stands in for it.

use std::fs;
use std::io::{BufRead, BufReader, PipeReader, Read};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::Command;

use dfwmalloc_protocol::dump::{Dump, Packing};
use dfwmalloc_tests::{
    Target, assert_failure, assert_mentions, assert_refused, compile, dist, dump_of, library, parse,
    proc_file, saved, signal, stdout_of, text, tool, tool_on, used_of_size, wait_until,
};

use crate::support::*;

/// Runs `target.c`, and returns the tool, the program's id and the tool's further messages.
pub fn run_target(options: &[&str]) -> (Target, u32, BufReader<PipeReader>) {
    let (reader, writer) = std::io::pipe().unwrap();
    let running = Target::ready(tool(&["run"]).args(options).arg("--").arg(target_program()).stderr(writer));
    let (mut messages, mut line) = (BufReader::new(reader), String::new());
    messages.read_line(&mut line).unwrap();
    (running, line.trim_end().rsplit_once("PID ").unwrap().1.parse().unwrap(), messages)
}

fn dump_in(file: &Path) -> Dump {
    parse(&fs::read_to_string(file).unwrap())
}

#[test]
fn the_program_is_armed_and_its_status_forwarded() {
    let (mut running, pid, _) = run_target(&[]);
    assert_eq!(method(&dump_of(pid, &[])), "signal");
    running.send("exit 42");
    assert_eq!(running.finish().code(), Some(42));
}

#[test]
fn the_id_of_a_wrapper_leads_to_the_programs() {
    let (running, pid, _) = run_target(&[]);
    for arguments in [&[][..], &["--no-signal"]] {
        let output = tool_on(running.pid(), arguments).output().unwrap();
        assert_mentions(&text(&output.stderr), &[&format!("but in process {pid},")]);
    }
}

#[test]
fn signals_are_forwarded() {
    for number in [libc::SIGTERM, libc::SIGINT, libc::SIGHUP, libc::SIGUSR1] {
        let (mut running, pid, _) = run_target(&[]);
        running.tell(&format!("exit-on {number}"));
        signal(running.pid(), number);
        wait_until(|| proc_file(pid, "status").is_empty());
        assert_eq!(running.finish().code(), Some(number));
    }
}

#[test]
fn the_dump_at_exit_is_the_programs_own_and_not_its_childrens() {
    for ending in ["exit 3", "_exit 3"] {
        let folder = tempfile::tempdir().unwrap();
        let file = folder.path().join("dump.txt");
        let (mut running, pid, _) = run_target(&["-o", file.to_str().unwrap()]);
        for command in ["run-a-child", "hold 416 9", "close-descriptors"] {
            running.tell(command);
        }
        running.send(ending);
        assert_eq!(running.finish().code(), Some(3));
        let dump = dump_in(&file);
        assert_eq!(
            (method(&dump), dump.metadata().pid, used_of_size(&dump, 416)),
            ("exit", Some(pid.into()), 9)
        );
    }
}

#[test]
fn the_dump_at_exit_follows_exec_and_can_be_crypto() {
    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("dump.txt");
    stdout_of(tool(&["run", "--crypto", "-o"]).arg(&file).args(["--", "sh", "-c", "exec ls /"]));
    let dump = dump_in(&file);
    assert_eq!(dump.metadata().command.as_deref(), Some("ls /"));
    assert!(dump.rows().iter().any(|row| row.packing == Packing::Crypto));
}

#[test]
fn a_forwarded_signal_that_kills_still_leaves_a_dump() {
    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("dump.txt");
    let (mut running, pid, _messages) = run_target(&["-o", file.to_str().unwrap()]);
    running.tell("hold 416 9");
    signal(running.pid(), libc::SIGTERM);
    wait_until(|| proc_file(pid, "status").is_empty());
    assert_eq!(running.finish().code(), Some(128 + libc::SIGTERM));
    assert_eq!(used_of_size(&dump_in(&file), 416), 9);
}

#[test]
fn a_killed_program_leaves_the_old_file_and_a_message() {
    let file = saved("old");
    let (running, pid, messages) = run_target(&["-o", file.path().to_str().unwrap()]);
    signal(pid, libc::SIGKILL);
    assert_mentions(&std::io::read_to_string(messages).unwrap(), &["no dump was saved", "signal 9"]);
    assert_eq!(running.finish().code(), Some(137));
    assert_eq!(fs::read_to_string(&file).unwrap(), "old");
}

#[test]
fn every_saves_a_series_that_ends_with_the_exit() {
    let folder = tempfile::tempdir().unwrap();
    let (mut running, _, mut messages) =
        run_target(&["--every", "20ms", "-o", folder.path().to_str().unwrap()]);
    assert!(messages.by_ref().lines().any(|line| line.unwrap().contains("dump-000002.txt")));
    running.tell("hold 416 9");
    assert!(running.finish().success());
    let series = crate::watch::series_in(folder.path());
    assert_eq!((series[0], series[series.len() - 1]), (0, 9));
    assert_eq!(method(&dump_in(&folder.path().join(format!("dump-{:06}.txt", series.len())))), "exit");
}

#[test]
fn an_earlier_preload_is_kept() {
    let preload = stdout_of(tool(&["run", "printenv", "LD_PRELOAD"]).env("LD_PRELOAD", "libm.so.6"));
    assert_eq!(preload, format!("{}:libm.so.6\n", library("fragtool").canonicalize().unwrap().display()));
}

#[test]
fn the_library_is_found_beside_a_tool_in_a_folder_with_spaces() {
    let folder = tempfile::tempdir_in(dist("..")).unwrap();
    let prefix = folder.path().join("my tools");
    for file in ["bin/dfwmalloc-fragtool", "lib/libdfwmalloc-fragtool.so"] {
        fs::create_dir_all(prefix.join(file).parent().unwrap()).unwrap();
        fs::hard_link(dist(file), prefix.join(file)).unwrap();
    }
    let mut moved = Command::new(prefix.join("bin/dfwmalloc-fragtool"));
    let maps = stdout_of(moved.args(["run", "cat", "/proc/self/maps"]));
    assert_mentions(&maps, &["my tools/lib/libdfwmalloc-fragtool.so", "beacon"]);
}

#[test]
fn a_static_program_is_explained_also_behind_a_script() {
    let program = compile("tests/programs/dump/failing.c", &["-static"]);
    assert_refused(tool(&["run", "--"]).arg(&program), &["statically linked", "Link it"]);
    let script = saved(format!("#! {} -x\n", program.display()));
    fs::set_permissions(&script, fs::Permissions::from_mode(0o700)).unwrap();
    assert_refused(tool(&["run", "--"]).arg(script.path()), &["statically linked"]);
}

#[test]
fn nothing_runs_if_the_program_or_the_place_for_the_dump_is_missing() {
    let missing = tool(&["run", "/no/such/program"]).output().unwrap();
    assert_failure(&missing, &["cannot run /no/such/program"]);
    assert_eq!(missing.status.code(), Some(127));
    assert_refused(&mut tool(&["run", "-o", "/no/such/dump.txt", "echo", "ran"]), &["/no/such/dump.txt"]);
}

#[test]
fn a_name_in_a_message_stays_text() {
    assert_refused(&mut tool(&["run", "/no/\x1b[2J"]), &[r"/no/\x1b[2J"]);
}

#[test]
fn a_dump_from_before_a_signal_does_not_follow_later_ones() {
    let folder = tempfile::tempdir().unwrap();
    let (reader, writer) = std::io::pipe().unwrap();
    let mut command = tool(&["run", "--every", "20ms", "-o"]);
    // The shell outlives the hang-up, and then dies with no dump.
    let script = "trap 'echo hung up' HUP; echo ready; until read line; do :; done; kill -KILL $$";
    let mut running =
        Target::ready(command.arg(folder.path()).args(["--", "sh", "-c", script]).stderr(writer));
    drop(command);
    let messages = std::thread::spawn(|| std::io::read_to_string(reader).unwrap());
    signal(running.pid(), libc::SIGHUP);
    running.expect("hung up");
    let saved_so_far = || dfwmalloc_cli::series::list(folder.path()).unwrap().len();
    let before = saved_so_far();
    wait_until(|| saved_so_far() > before);
    running.send("end");
    assert_eq!(running.finish().code(), Some(137));
    assert!(!messages.join().unwrap().contains("before the signal"));
}

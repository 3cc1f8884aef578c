//! The target lives on, whatever the tool does. Where the moment matters, the test plays the tool.

use std::ffi::CStr;
use std::fs::{self, File};
use std::io::Read;
use std::os::unix::fs::OpenOptionsExt;
use std::path::PathBuf;
use std::process::{Command, Stdio};

use dfwmalloc_protocol::handshake::{ASK_AGAIN, Call, Request};
use dfwmalloc_tests::{
    Target, armed, assert_mentions, dump_of, parse, proc_file, stdout_of, text, tool_on, used_of_size,
    wait_until,
};

use crate::support::*;

/// Makes a dump of about 300 kB, more than an ordinary pipe holds.
const LARGE_HEAP: &str = "hold 16 1200000";

fn new_call(target: &Target, number: u64) -> (Call, PathBuf) {
    let call = Call::new(Request::Dump, 0, u64::from(target.pid()) << 8 | number);
    (call, CStr::to_str(call.pipe_path().as_c_str()).unwrap().into())
}

fn send(target: &Target, call: Call) {
    let value = libc::sigval { sival_ptr: call.encode() as *mut _ };
    // SAFETY: the value is passed on, not followed.
    assert_eq!(unsafe { libc::sigqueue(target.pid() as i32, libc::SIGRTMIN() + 5, value) }, 0);
}

/// Asks for a dump, and returns the pipe and its first bytes.
fn begin_dump(target: &Target, number: u64) -> (File, Vec<u8>) {
    let (call, path) = new_call(target, number);
    stdout_of(Command::new("mkfifo").arg("-m600").arg(&path));
    let mut pipe = File::options().read(true).custom_flags(libc::O_NONBLOCK).open(&path).unwrap();
    send(target, call);
    let mut start = vec![0; ASK_AGAIN.len()];
    wait_until(|| pipe.read(&mut start).is_ok_and(|length| length > 0));
    assert!(!path.exists(), "the handler removes the pipe's name");
    (pipe, start)
}

#[test]
fn signals_inside_malloc_keep_errno_and_the_heap() {
    let mut target = target_after(&["small-signal-stack", "churn"]);
    for round in 0..40 {
        match round % 4 {
            0 => assert_mentions(&stdout_of(&mut tool_on(target.pid(), &["trim"])), &["RSS after"]),
            _ => assert_eq!(method(&dump_of(target.pid(), &[])), "signal"),
        }
    }
    assert_eq!(target.tell(""), "ok");
}

#[test]
fn several_tools_at_once_all_get_a_whole_dump() {
    for commands in [&[LARGE_HEAP][..], &[LARGE_HEAP, "churn-in-thread"]] {
        let target = target_after(commands);
        std::thread::scope(|scope| {
            for _ in 0..6 {
                let pid = target.pid();
                scope.spawn(move || assert!(used_of_size(&dump_of(pid, &[]), 16) >= 1_200_000));
            }
        });
        assert!(target.finish().success());
    }
}

#[test]
fn a_tool_that_dies_mid_dump_does_not_take_the_target_with_it() {
    let mut target = target_after(&[LARGE_HEAP, "churn"]);
    drop(begin_dump(&target, 0));
    assert_eq!(target.tell(""), "ok");
    assert_eq!(method(&dump_of(target.pid(), &[])), "signal");
}

#[test]
fn a_tool_that_stops_reading_is_given_up_and_gets_no_end_line() {
    let mut target = target_after(&[LARGE_HEAP, "churn"]);
    let (mut pipe, mut received) = begin_dump(&target, 0);
    assert_eq!(target.tell(""), "ok");
    pipe.read_to_end(&mut received).unwrap();
    assert!(received.len() > 4096 && !text(&received).contains("# end"));
}

#[test]
fn a_slow_reader_of_the_tools_output_does_not_hold_the_target() {
    let mut target = target_after(&[LARGE_HEAP]);
    let mut tool = tool_on(target.pid(), &[]).stdout(Stdio::piped()).spawn().unwrap();
    let mut received = vec![0];
    tool.stdout.as_mut().unwrap().read_exact(&mut received).unwrap();
    assert_eq!(target.tell("pending"), "none");
    received.extend(tool.wait_with_output().unwrap().stdout);
    assert!(used_of_size(&parse(&text(&received)), 16) >= 1_200_000);
}

#[test]
fn a_closed_output_is_no_error() {
    let target = target_after(&[LARGE_HEAP]);
    let mut tool = tool_on(target.pid(), &[]).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    drop(tool.stdout.take());
    let output = tool.wait_with_output().unwrap();
    assert_eq!((output.status.code(), text(&output.stderr)), (Some(0), String::new()));
}

#[test]
fn a_log_that_is_closed_or_full_does_not_hurt() {
    for is_closed in [true, false] {
        let (reader, writer) = std::io::pipe().unwrap();
        let mut target = Target::ready(armed("fragtool", target_program()).stderr(writer));
        let _open_reader = (!is_closed).then_some(reader);
        target.tell(LARGE_HEAP);
        assert_eq!(target.tell("raise"), "ok");
    }
}

#[test]
fn the_handler_writes_to_nothing_but_a_pipe_and_follows_no_link() {
    let mut target = target_after(&[]);
    let folder = tempfile::tempdir().unwrap();
    let elsewhere = folder.path().join("pipe");
    stdout_of(Command::new("mkfifo").arg(&elsewhere));
    let mut other_pipe = File::options().read(true).custom_flags(libc::O_NONBLOCK).open(&elsewhere).unwrap();
    let [(to_file, file), (to_link, link), (to_nothing, _)] =
        [1, 2, 3].map(|number| new_call(&target, number));
    fs::write(&file, "kept").unwrap();
    std::os::unix::fs::symlink(&elsewhere, &link).unwrap();

    [to_file, to_link, to_nothing].into_iter().for_each(|call| send(&target, call));
    // The second answer comes after a return from the kernel, and so after the handlers.
    assert_eq!([target.tell("pending"), target.tell("pending")][1], "none");
    assert_eq!(fs::read_to_string(&file).unwrap(), "kept");
    assert_eq!(other_pipe.read(&mut [0]).unwrap(), 0);
    [file, link].into_iter().for_each(|path| fs::remove_file(path).unwrap());
}

#[test]
fn dumps_leave_no_descriptor_mapping_or_memory_behind() {
    let mut target = target_after(&[LARGE_HEAP]);
    let mut footprint = || {
        let resident = dump_of(target.pid(), &[]).metadata().rss_anon.unwrap();
        target.tell("pending");
        let descriptors = fs::read_dir(format!("/proc/{}/fd", target.pid())).unwrap().count();
        (resident, descriptors, proc_file(target.pid(), "maps"))
    };
    let (before, after) = (footprint(), (0..5).map(|_| footprint()).last().unwrap());
    assert!(after.0 < before.0 + (512 << 10), "{} grew to {}", before.0, after.0);
    assert_eq!((before.1, before.2), (after.1, after.2));
}

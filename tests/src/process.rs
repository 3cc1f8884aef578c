//! What the kernel shows of a process that the test started.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, Instant};

use crate::{stdout_of, text};

/// Sends it a signal.
#[track_caller]
pub fn signal(pid: u32, number: i32) {
    // SAFETY: the call takes no pointer.
    assert_eq!(unsafe { libc::kill(pid as i32, number) }, 0);
}

/// One of its files in `/proc`, or nothing once it is gone.
pub fn proc_file(pid: u32, name: &str) -> String {
    text(&std::fs::read(format!("/proc/{pid}/{name}")).unwrap_or_default())
}

/// A figure in such a file, in bytes. A zombie has none, which counts as zero.
#[track_caller]
pub fn counted(pid: u32, file: &str, name: &str) -> u64 {
    let text = proc_file(pid, file);
    let line = text.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':'));
    let kibibytes = line.and_then(|line| line.trim().strip_suffix(" kB")?.parse::<u64>().ok());
    assert!(kibibytes.is_some() || proc_file(pid, "status").contains("zombie"), "no {name} in: {text}");
    kibibytes.unwrap_or(0) << 10
}

/// Has gdb write its core into a folder.
#[track_caller]
pub fn gcore(pid: u32, folder: &Path) -> PathBuf {
    stdout_of(Command::new("gcore").current_dir(folder).arg(pid.to_string()));
    folder.join(format!("core.{pid}"))
}

/// Waits for a state that no handshake can tell of, and returns whether it came within a minute.
pub fn comes_true(mut condition: impl FnMut() -> bool) -> bool {
    let deadline = Instant::now() + Duration::from_secs(60);
    while !condition() {
        if Instant::now() > deadline {
            return false;
        }
        std::thread::sleep(Duration::from_millis(5));
    }
    true
}

/// Like [`comes_true`], for a state that must come.
#[track_caller]
pub fn wait_until(condition: impl FnMut() -> bool) {
    assert!(comes_true(condition), "the condition never came true");
}

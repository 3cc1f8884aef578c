//! What the tool was started with. The program gets the same, whatever Rust's runtime and the tool change since.

use std::os::unix::process::CommandExt;
use std::process::Command;
use std::ptr;
use std::sync::OnceLock;

const SIGNALS: std::ops::RangeInclusive<i32> = 1..=64;
/// The size of the kernel's signal set. The calls are raw because the C library hides signals 32 and 33.
const SET_SIZE: usize = 8;

#[derive(Clone, Copy)]
struct Inherited {
    /// Signal 1 is the lowest bit.
    ignored: u64,
    blocked: u64,
    /// Standard input, output and error.
    is_closed: [bool; 3],
}

/// The kernel's `struct sigaction`.
#[derive(Default)]
#[repr(C)]
struct Action {
    handler: libc::sighandler_t,
    rest: [u64; 3],
}

static AT_START: OnceLock<Inherited> = OnceLock::new();

/// Runs before Rust's runtime, which ignores `SIGPIPE` and opens `/dev/null` for a closed standard stream.
#[used]
// SAFETY: the section holds pointers to functions that may ignore their arguments.
#[unsafe(link_section = ".init_array")]
static RECORD_AT_START: extern "C" fn() = record;

extern "C" fn record() {
    AT_START.get_or_init(|| {
        let (mut ignored, mut blocked) = (0, 0u64);
        for signal in SIGNALS {
            let mut action = Action::default();
            // SAFETY: the kernel writes one `Action`, and changes nothing.
            unsafe {
                libc::syscall(libc::SYS_rt_sigaction, signal, ptr::null::<Action>(), &mut action, SET_SIZE)
            };
            ignored |= u64::from(action.handler == libc::SIG_IGN) << (signal - 1);
        }
        // SAFETY: the kernel writes one set, and changes nothing.
        unsafe {
            libc::syscall(
                libc::SYS_rt_sigprocmask,
                libc::SIG_BLOCK,
                ptr::null::<u64>(),
                &mut blocked,
                SET_SIZE,
            )
        };
        // SAFETY: the call takes no pointer.
        let is_closed = [0, 1, 2].map(|stream| unsafe { libc::fcntl(stream, libc::F_GETFD) } < 0);
        Inherited { ignored, blocked, is_closed }
    });
}

/// Has the command start with the signal dispositions, signal mask and closed streams that the tool started with.
pub fn pass_on(command: &mut Command) {
    let Some(&Inherited { ignored, blocked, is_closed }) = AT_START.get() else { return };
    let restore = move || {
        for signal in SIGNALS {
            let handler = if ignored >> (signal - 1) & 1 == 1 { libc::SIG_IGN } else { libc::SIG_DFL };
            let action = Action { handler, ..Action::default() };
            // SAFETY: the kernel reads one `Action`, which names no function. It refuses `SIGKILL` and `SIGSTOP`.
            unsafe {
                libc::syscall(libc::SYS_rt_sigaction, signal, &action, ptr::null::<Action>(), SET_SIZE)
            };
        }
        // SAFETY: the kernel reads one set.
        unsafe {
            libc::syscall(libc::SYS_rt_sigprocmask, libc::SIG_SETMASK, &blocked, ptr::null::<u64>(), SET_SIZE)
        };
        for (stream, _) in (0..).zip(is_closed).filter(|(_, is_closed)| *is_closed) {
            // SAFETY: nothing in the child uses the stream before `exec`.
            unsafe { libc::close(stream) };
        }
        Ok(())
    };
    // SAFETY: the closure makes only system calls, and allocates nothing.
    unsafe { command.pre_exec(restore) };
}

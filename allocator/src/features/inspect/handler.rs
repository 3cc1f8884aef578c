//! Arming a process, and answering the tool: on its signal, and at exit.

use core::ffi::{c_int, c_void};

use dfwmalloc_protocol::handshake::{self, ARM_VARIABLE, Beacon, Call, EXIT_VARIABLE, HANDLER_MASK, Request};

use super::own;
use super::workspace::Workspace;
use crate::base::field::Field;
use crate::front::reclaim;
use crate::os::file::{File, map_named_page, send_to_stderr};
use crate::os::guarded::Patience;
use crate::os::signals::set_mask;
use crate::os::{self, environment};
use crate::thread::gate;

/// The process that owes `dfwmalloc-fragtool run` a dump at exit, and the call to answer. Its children owe none.
static EXITING_PROCESS: Field<u32> = Field::zero();
static EXIT_CALL: Field<u64> = Field::zero();

/// Arms the process if its environment asks for that.
pub fn start() {
    let signal = libc::SIGRTMIN() + handshake::SIGNAL_OFFSET;
    if environment::variable(ARM_VARIABLE).is_some_and(handshake::arms) && install_handler(signal) {
        map_named_page(Beacon { version: handshake::VERSION, signal: signal as u8 }.name().as_c_str());
        expect_exit();
    }
}

/// Leaves a handler of the program's alone. One from another copy of this library gives way, because a
/// program's own copy starts after a preloaded one, and holds the heap that matters.
fn install_handler(signal: c_int) -> bool {
    // SAFETY: zeros are a valid `sigaction`, whose mask starts with the kernel's 64 bits. The handler is
    // async-signal-safe.
    unsafe {
        let mut action: libc::sigaction = core::mem::zeroed();
        libc::sigaction(signal, core::ptr::null(), &mut action);
        let mask = (&raw mut action.sa_mask).cast::<u64>();
        if !matches!(action.sa_sigaction, libc::SIG_DFL | libc::SIG_IGN) && *mask != HANDLER_MASK {
            return false;
        }
        *mask = HANDLER_MASK;
        action.sa_sigaction = on_signal as *const () as usize;
        action.sa_flags = libc::SA_SIGINFO | libc::SA_RESTART | libc::SA_ONSTACK;
        libc::sigaction(signal, &action, core::ptr::null_mut()) == 0
    }
}

fn expect_exit() -> Option<()> {
    let (parent, call) = str::from_utf8(environment::variable(EXIT_VARIABLE)?).ok()?.split_once(':')?;
    (os::probe::parent_id() == parent.parse::<u32>().ok()?).then_some(())?;
    EXIT_CALL.set(call.parse().ok()?);
    EXITING_PROCESS.set(os::process_id());
    // SAFETY: the function belongs to a library that is never unloaded.
    (unsafe { libc::atexit(at_exit) } == 0).then_some(())
}

/// Writes the dump that `dfwmalloc-fragtool run -o` waits for, if this process owes one. It is
/// async-signal-safe, and changes nothing in the child of a `vfork`.
pub extern "C" fn at_exit() {
    let call = Call::decode(EXIT_CALL.get()).filter(|_| EXITING_PROCESS.get() == os::process_id());
    if let Some(call) = call {
        let previous = set_mask(libc::SIG_BLOCK, HANDLER_MASK);
        if let Some(workspace) = Workspace::wait_for() {
            answer(call, workspace, "exit");
        }
        set_mask(libc::SIG_SETMASK, previous);
    }
}

/// Allocates nothing, waits for no lock, and makes no call that changes `errno`.
extern "C" fn on_signal(_: c_int, info: *mut libc::siginfo_t, _: *mut c_void) {
    let has_value = |info: &&libc::siginfo_t| matches!(info.si_code, libc::SI_QUEUE | libc::SI_TIMER);
    // SAFETY: the kernel passes a whole `siginfo`, whose value has the same place under both codes. A program
    // that calls us from its own handler may pass none.
    let value = unsafe { info.as_ref().filter(has_value).map(|info| info.si_value()) };
    match (value.and_then(|value| Call::decode(value.sival_ptr as u64)), Workspace::try_take()) {
        (Some(call), Some(workspace)) => answer(call, workspace, "signal"),
        (Some(call), None) => {
            File::claim_pipe(call.pipe_path().as_c_str()).map(|pipe| pipe.send(handshake::ASK_AGAIN));
        }
        (None, Some(mut workspace)) => {
            workspace.run(&mut |scratch| _ = own::write(None, scratch, "signal", &mut send_to_stderr));
        }
        (None, None) => _ = send_to_stderr(b"dfwmalloc: another dump is under way; signal again later\n"),
    }
}

fn answer(call: Call, mut workspace: Workspace, method: &'static str) {
    workspace.run(&mut |scratch| {
        let Some(pipe) = File::claim_pipe(call.pipe_path().as_c_str()) else { return };
        match call.request() {
            Request::Dump => own::write(None, scratch, method, &mut |bytes| pipe.send(bytes)),
            Request::Trim => {
                pipe.send(handshake::TRIMMING);
                pipe.send(if gate::if_open(|| reclaim::trim(Patience::Skip).complete) == Some(true) {
                    handshake::TRIMMED
                } else {
                    handshake::ASK_AGAIN
                })
            }
        };
    });
}

//! The debug heap at the start of a program, across `fork`, and at exit.

use core::ffi::{c_int, c_void};
use core::mem::transmute;
use core::ptr::null_mut;
use core::sync::atomic::Ordering::SeqCst;

use super::{accounts, call_stacks, event, quarantine, sweep, table, trace};
use crate::base::field::Field;
use crate::features::backtrace::loader;
use crate::features::sites::settings;
use crate::os::descriptor::Descriptor;
use crate::os::lock::Lock;
use crate::os::log;
use crate::os::{self, environment};
use crate::thread::gate;

const DEFAULT_QUARANTINE_MIB: u64 = 32;
const MAX_QUARANTINE_MIB: u64 = 65_536;
/// Out of the way of the numbers that programs and shells choose.
const LOWEST_SPARE_DESCRIPTOR: c_int = 200;

static LOGS_LEAKS: Field<bool> = Field::zero();
/// A copy of the standard error's descriptor, and its inode. Many programs close the original as they exit.
static SPARE_STDERR: Field<u32> = Field::zero();
static STDERR_INODE: Field<u64> = Field::zero();

unsafe extern "C" {
    fn __cxa_atexit(handler: extern "C" fn(*mut c_void), argument: *mut c_void, object: *mut c_void)
    -> c_int;
    fn __libc_freeres();
}

pub fn start() {
    let _pass = gate::wait();
    event::start_clock();
    loader::start();
    let mebibytes =
        settings::number("DFWMALLOC_QUARANTINE_MIB", DEFAULT_QUARANTINE_MIB, 0..=MAX_QUARANTINE_MIB);
    quarantine::open((mebibytes as usize) << 20);
    if let Some(text) = environment::variable("DFWMALLOC_STARTUP_MESSAGE") {
        let text = str::from_utf8(text).ok().filter(|text| !matches!(*text, "" | "1"));
        let text = text.unwrap_or("running on the debug heap");
        log::message(format_args!("{text} (process {})", os::process_id()));
    }
    if environment::is_on("DFWMALLOC_BACKTRACE") {
        call_stacks::enable();
        LOGS_LEAKS.set(true);
        keep_stderr();
    }
    trace::start();
    // SAFETY: the handlers are functions of a library that is never unloaded. Registered this early and
    // for no object, `at_exit` runs after the destructors of the program and its libraries.
    unsafe {
        __cxa_atexit(at_exit, null_mut(), null_mut());
    }
}

/// Those that a refused call may take.
pub fn locks() -> impl Iterator<Item = &'static Lock> {
    table::SHARDS.iter().map(|shard| &shard.lock).chain([&quarantine::QUEUE.lock])
}

pub fn after_fork() {
    quarantine::LEAVING.store(0, SeqCst);
    trace::after_fork();
}

extern "C" fn at_exit(_: *mut c_void) {
    restore_stderr();
    if LOGS_LEAKS.get() {
        free_runtime_memory();
        accounts::log_leaks();
    }
    let _pass = gate::wait();
    trace::at_exit();
    sweep::check_at_exit();
}

/// Has libc and libstdc++ free their buffers, which are no leaks. Other threads could still be using them.
fn free_runtime_memory() {
    // A thread that has just been joined can take a moment to leave the list.
    if !(0..10).any(|attempt| (os::sleep_milliseconds(attempt), os::thread_count() == Some(1)).1) {
        return;
    }
    // The loader is about to free the tables in which it looks addresses up.
    loader::stop_asking();
    // SAFETY: both functions exist for this moment: one thread is left, and the program has ended.
    unsafe {
        let in_libstdcxx = libc::dlsym(libc::RTLD_DEFAULT, c"_ZN9__gnu_cxx9__freeresEv".as_ptr());
        transmute::<*mut c_void, Option<extern "C" fn()>>(in_libstdcxx).inspect(|free_pool| free_pool());
        __libc_freeres();
    }
}

fn inode_of(descriptor: Descriptor) -> Option<u64> {
    descriptor.status().ok().map(|status| status.st_ino)
}

fn keep_stderr() {
    let spare = Descriptor::STANDARD_ERROR.duplicate_from(LOWEST_SPARE_DESCRIPTOR);
    SPARE_STDERR.set(spare.map_or(0, |spare| spare.0 as u32));
    STDERR_INODE.set(inode_of(Descriptor::STANDARD_ERROR).unwrap_or(0));
}

fn restore_stderr() {
    let spare = Descriptor(SPARE_STDERR.get() as c_int);
    let is_closed = || inode_of(Descriptor::STANDARD_ERROR).is_none();
    if spare.0 != 0 && is_closed() && inode_of(spare) == Some(STDERR_INODE.get()) {
        let _ = spare.duplicate_onto(Descriptor::STANDARD_ERROR);
    }
}

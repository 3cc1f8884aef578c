//! Clocks, and sleeping.

use super::syscall;

/// Monotonic time, good to a few milliseconds. It needs no system call.
pub fn coarse_milliseconds() -> u64 {
    let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: `time` is writable. With a valid clock the call cannot fail, so `errno` stays.
    unsafe { libc::clock_gettime(libc::CLOCK_MONOTONIC_COARSE, &mut time) };
    time.tv_sec as u64 * 1000 + time.tv_nsec as u64 / 1_000_000
}

pub fn precise_microseconds() -> u64 {
    let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: `time` is writable.
    let _ =
        unsafe { syscall(libc::SYS_clock_gettime, [libc::CLOCK_MONOTONIC as usize, &raw mut time as usize]) };
    time.tv_sec as u64 * 1_000_000 + time.tv_nsec as u64 / 1000
}

/// The processor's time-stamp counter.
#[cfg(feature = "debug")]
pub fn time_stamp() -> u64 {
    // SAFETY: every x86-64 processor has the instruction.
    unsafe { core::arch::x86_64::_rdtsc() }
}

/// When a piece of work must end.
#[derive(Clone, Copy)]
pub struct Deadline(u64);

impl Deadline {
    pub fn after_microseconds(duration: u64) -> Self {
        Self(precise_microseconds() + duration)
    }

    pub fn has_passed(self) -> bool {
        precise_microseconds() >= self.0
    }
}

pub fn sleep_milliseconds(duration: u64) {
    let time =
        libc::timespec { tv_sec: (duration / 1000) as i64, tv_nsec: (duration % 1000) as i64 * 1_000_000 };
    // SAFETY: `time` is readable.
    let _ = unsafe { syscall(libc::SYS_nanosleep, [&raw const time as usize]) };
}

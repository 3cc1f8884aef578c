//! The errors that the debug heap finds, and their reports. No lock is held while one is written.

use super::event::{Clock, Event};
use super::record::{Damage, FENCE_SIZE, Record, State};
use super::{call_stacks, table};
use crate::os::log;

/// What the heap was doing when it found a fault.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Occasion {
    Free,
    Realloc,
    /// `dfwmalloc_check`, a scan or an audit.
    Check,
    Reuse,
    Trim,
    Destroy,
    Exit,
}

#[derive(Clone, Copy)]
pub enum Fault {
    Damaged(Record, Damage),
    AlreadyFreed(Record),
    /// A sized free named this size.
    WrongSize(Record, usize),
    NeverAllocated(usize),
}

impl Fault {
    #[cold]
    pub fn stop(&self, occasion: Occasion) -> ! {
        log::begin_stop();
        self.log(occasion);
        if !call_stacks::are_recorded() {
            log::message(format_args!("  run with DFWMALLOC_BACKTRACE=1 to see the call stacks"));
        }
        log::abort()
    }

    pub fn log(&self, occasion: Occasion) {
        let now = Event::now();
        log::message(format_args!("{}", self.headline(occasion, &now)));
        if let Some(record) = self.log_detail(occasion) {
            log_event("allocated", &record.allocated);
            if record.state != State::Live {
                log_event("freed", &record.freed);
            }
        }
        let is_second_free = occasion == Occasion::Free && matches!(self, Self::AlreadyFreed(_));
        log_event(if is_second_free { "freed again" } else { "found" }, &now);
    }

    fn headline(&self, occasion: Occasion, now: &Event) -> &'static str {
        let is_shared = |record: &Record| record.allocated.thread != now.thread;
        match (self, occasion) {
            (Self::Damaged(record, damage), _) if record.state != State::Live => match occasion {
                _ if !damage.is_in_fence() => "user wrote to freed block",
                Occasion::Trim => "corrupted block on free list (truncate heap)",
                _ => "corrupted block on free list",
            },
            (Self::Damaged(record, _), Occasion::Free) if is_shared(record) => {
                "corrupted block found on free (shared)"
            }
            (Self::Damaged(..), Occasion::Free) => "corrupted block found on free",
            (Self::Damaged(..), Occasion::Realloc) => "corrupted block on realloc",
            (Self::Damaged(..), Occasion::Destroy) => "corrupted block found on destroy",
            (Self::Damaged(..), Occasion::Exit) => "corrupted block found on exit",
            (Self::Damaged(..), _) => "corrupted block found on check",
            (Self::AlreadyFreed(record), Occasion::Free)
                if is_shared(record) || record.freed.thread != record.allocated.thread =>
            {
                "caller trying to free already-freed block (delayed)"
            }
            (Self::AlreadyFreed(_), Occasion::Free) => "caller trying to free already-freed block",
            (Self::AlreadyFreed(_), Occasion::Realloc) => "caller trying to realloc already-freed block",
            (Self::AlreadyFreed(_), _) => "caller trying to check already-freed block",
            (Self::WrongSize(..), _) => "caller trying to free block with mismatched size",
            (Self::NeverAllocated(_), _) => "caller passed a pointer that was never allocated",
        }
    }

    /// Returns the block that the fault concerns.
    fn log_detail(&self, occasion: Occasion) -> Option<Record> {
        let record = match *self {
            Self::Damaged(record, _) | Self::AlreadyFreed(record) | Self::WrongSize(record, _) => record,
            Self::NeverAllocated(address) => return log_invalid_pointer(address),
        };
        let log_about = |block: core::fmt::Arguments<'_>| match *self {
            Self::Damaged(_, Damage { offset, found, expected }) => {
                log::message(format_args!("  byte {offset} of {block} is {found:#04x}, not {expected:#04x}"))
            }
            Self::WrongSize(_, size) => log::message(format_args!("  {block} is freed as {size} bytes")),
            _ if occasion == Occasion::Free => log::message(format_args!("  double free of {block}")),
            _ => log::message(format_args!("  invalid pointer: {block} has been freed")),
        };
        log_about(format_args!("the block of {} bytes at {:#x}", record.size, record.address));
        Some(record)
    }
}

fn log_invalid_pointer(address: usize) -> Option<Record> {
    let Some(record) = block_around(address) else {
        log::message(format_args!("  invalid pointer {address:#x}: no block is there"));
        return None;
    };
    log::message(format_args!(
        "  invalid pointer {address:#x}: byte {} of the block of {} bytes at {:#x}",
        address.wrapping_sub(record.address) as isize,
        record.size,
        record.address
    ));
    Some(record)
}

/// The live or quarantined block that holds `address`, counting its fences.
pub fn block_around(address: usize) -> Option<Record> {
    let mut holder = None;
    table::for_each(|record| {
        if (record.address - FENCE_SIZE..record.address + record.size + FENCE_SIZE).contains(&address) {
            holder = Some(*record);
        }
    });
    holder
}

fn log_event(what: &str, event: &Event) {
    Clock::read().log(format_args!("  {what}"), event);
}

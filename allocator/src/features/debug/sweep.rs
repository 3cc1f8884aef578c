//! Checks that go over many blocks: the audit, the scan, and the end of an arena or of the program.

use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use super::fault::{Fault, Occasion};
use super::record::{Record, State};
use super::table::{self, SHARD_COUNT, SHARDS};
use super::{accounts, quarantine, trace};
use crate::store::arena::Arena;

/// The places of the table that a scan looks at for each unit of its budget.
const PLACES_FOR_EACH_UNIT: usize = 16;

/// `place * SHARD_COUNT + shard`
static SCAN_POSITION: AtomicUsize = AtomicUsize::new(0);

/// The record's shard must be locked.
fn fault_in(record: &Record) -> Option<Fault> {
    // SAFETY: callers hold the lock.
    unsafe { record.damage() }.map(|damage| Fault::Damaged(*record, damage))
}

/// The number of damaged blocks, and one of them.
fn faults() -> (usize, Option<Fault>) {
    let (mut count, mut first) = (0, None);
    table::for_each(|record| {
        let fault = fault_in(record);
        count += usize::from(fault.is_some());
        first = first.or(fault);
    });
    (count, first)
}

/// Returns the number of damaged blocks, and logs one of them.
pub fn audit() -> usize {
    let (count, first) = faults();
    first.inspect(|fault| fault.log(Occasion::Check));
    count
}

pub fn check_at_exit() {
    faults().1.inspect(|fault| fault.stop(Occasion::Exit));
}

/// Checks the next few blocks, and stops the program if one is damaged.
pub fn scan(budget: usize) {
    let mut left = budget.saturating_mul(PLACES_FOR_EACH_UNIT);
    for _ in 0..SHARD_COUNT {
        let position = SCAN_POSITION.load(Relaxed);
        let (first, index) = (position / SHARD_COUNT, position % SHARD_COUNT);
        let fault = SHARDS[index].with(|shard| {
            let rest = shard.places.get(first..).unwrap_or_default();
            let count = rest.len().min(left);
            left -= count;
            let next =
                if count < rest.len() { position + count * SHARD_COUNT } else { (index + 1) % SHARD_COUNT };
            SCAN_POSITION.store(next, Relaxed);
            rest[..count].iter().find_map(fault_in)
        });
        fault.inspect(|fault| fault.stop(Occasion::Check));
        if left == 0 {
            break;
        }
    }
}

/// Ends the blocks of a private arena, which is about to be emptied.
pub fn forget_arena(arena: &Arena) {
    let (mut fault, now) = (None, super::event::Event::now());
    table::for_each(|record| {
        if usize::from(record.private_arena) == arena.number.get() {
            fault = fault.or(fault_in(record));
            if record.state == State::Live {
                accounts::note_freed(record.size);
                trace::note_freed(record.address);
                record.freed = now;
            }
            record.state = State::Released;
        }
    });
    fault.inspect(|fault| fault.stop(Occasion::Destroy));
    quarantine::wait_for_leavers();
}

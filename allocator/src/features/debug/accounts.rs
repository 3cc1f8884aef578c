//! Exact totals of the live blocks, and lists of them.

use core::cmp::Reverse;
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use super::event::Clock;
use super::quarantine::with_room;
use super::record::{Record, State};
use super::storage::{Pages, Zeroable};
use super::{call_stacks, table};
use crate::features::leaks::{Accounts, Leak};
use crate::os::log;
use crate::thread::gate;

static BYTES: AtomicUsize = AtomicUsize::new(0);
static COUNT: AtomicUsize = AtomicUsize::new(0);
static PEAK_BYTES: AtomicUsize = AtomicUsize::new(0);

pub fn note_allocated(size: usize) {
    COUNT.fetch_add(1, Relaxed);
    PEAK_BYTES.fetch_max(BYTES.fetch_add(size, Relaxed) + size, Relaxed);
}

pub fn note_freed(size: usize) {
    COUNT.fetch_sub(1, Relaxed);
    BYTES.fetch_sub(size, Relaxed);
}

pub fn accounts() -> Option<Accounts> {
    Some(Accounts {
        bytes: BYTES.load(Relaxed),
        count: COUNT.load(Relaxed),
        peak_bytes: PEAK_BYTES.load(Relaxed),
    })
}

/// Gives `action` a copy of the live blocks' records, so that it may allocate and free.
fn with_live_records(action: impl FnOnce(&mut [Record]) -> Option<()>) -> Option<usize> {
    let mut expected = COUNT.load(Relaxed);
    let listed = loop {
        // Other threads may be allocating. Room that stays unused costs nothing.
        let pass = gate::wait();
        let Some(mut copy) = with_room(|| Pages::zeroed(expected * 2 + 1)) else { break None };
        expected = 0;
        table::for_each(|record| {
            if record.state == State::Live {
                copy.get_mut(expected).into_iter().for_each(|place| *place = *record);
                expected += 1;
            }
        });
        drop(pass);
        if let Some(records) = copy.get_mut(..expected) {
            break action(records).map(|()| expected);
        }
    };
    if listed.is_none() {
        log::message(format_args!("there is no memory for a list of the live blocks"));
    }
    listed
}

pub fn for_each_leak(visit: &mut dyn FnMut(&Leak)) -> Option<usize> {
    with_live_records(|records| {
        records.sort_unstable_by_key(|record| record.allocated.ticks);
        let clock = Clock::read();
        for Record { address, size, allocated, .. } in records.iter().copied() {
            let (microseconds, stack) =
                (clock.microseconds_at(&allocated), call_stacks::frames(allocated.call_stack));
            visit(&Leak { address, size, thread: allocated.thread, microseconds, stack });
        }
        Some(())
    })
}

/// Blocks of one call stack, or of one size if they have none.
#[derive(Clone, Copy)]
struct Group {
    bytes: usize,
    count: usize,
    oldest: Record,
}

// SAFETY: integers and a record.
unsafe impl Zeroable for Group {}

pub fn log_leaks() -> Option<usize> {
    with_live_records(|records| {
        let key = |record: &Record| {
            (record.allocated.call_stack, if record.allocated.call_stack.is_none() { record.size } else { 0 })
        };
        records.sort_unstable_by_key(|record| (key(record), record.allocated.ticks));
        let runs = || records.chunk_by(|one, other| key(one) == key(other));
        let bytes_in = |records: &[Record]| records.iter().map(|record| record.size).sum();
        let mut groups = with_room(|| Pages::<Group>::zeroed(runs().count()))?;
        for (group, run) in groups.iter_mut().zip(runs()) {
            *group = Group { bytes: bytes_in(run), count: run.len(), oldest: run[0] };
        }
        groups.sort_unstable_by_key(|group| (Reverse(group.bytes), group.oldest.allocated.ticks));
        let clock = Clock::read();
        groups.iter().for_each(|group| log_group(group, &clock));
        let (bytes, count, process): (usize, _, _) =
            (bytes_in(records), records.len(), crate::os::process_id());
        log::message(format_args!(
            "{bytes} bytes in {count} {} not freed by process {process}",
            blocks(count)
        ));
        Some(())
    })
}

fn log_group(&Group { bytes, count, oldest }: &Group, clock: &Clock) {
    let (blocks, address) = (blocks(count), oldest.address);
    clock.log(
        format_args!("leak of {bytes} bytes in {count} {blocks}; oldest: {address:#x},"),
        &oldest.allocated,
    );
}

fn blocks(count: usize) -> &'static str {
    if count == 1 { "block" } else { "blocks" }
}

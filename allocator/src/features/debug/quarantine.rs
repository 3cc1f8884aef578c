//! Freed blocks wait here, oldest first, so that a late write or a second free meets no new owner.

use core::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use super::fault::{Fault, Occasion};
use super::record::{Record, State};
use super::storage::{Guarded, Pages, Zeroable};
use super::table;
use crate::front::heap::{self, NoForeign};
use crate::front::reclaim;
use crate::os;
use crate::store::huge;
use crate::thread::gate;

/// With more and smaller blocks than this allows for, the queue is full before its bytes are used up.
const BYTES_FOR_EACH_PLACE: usize = 128;

#[derive(Clone, Copy, PartialEq)]
struct Waiting {
    address: usize,
    /// The size of the allocation that holds the block.
    bytes: usize,
    /// Tells the block from a later one at the same address, after its private arena has been destroyed.
    freed_at: u64,
}

// SAFETY: integers.
unsafe impl Zeroable for Waiting {}

pub struct Queue {
    ring: Pages<Waiting>,
    first: usize,
    length: usize,
    bytes: usize,
    huge_bytes: usize,
    limit: usize,
}

pub static QUEUE: Guarded<Queue> =
    Guarded::new(Queue { ring: Pages::empty(), first: 0, length: 0, bytes: 0, huge_bytes: 0, limit: 0 });

/// Blocks of private arenas that are marked as released, and that their arena has yet to get back.
pub static LEAVING: AtomicUsize = AtomicUsize::new(0);

impl Waiting {
    fn huge_bytes(self) -> usize {
        if self.bytes >= huge::THRESHOLD { self.bytes } else { 0 }
    }
}

impl Queue {
    /// Adds a block if there is room. If not, it returns the one that must go first.
    fn add(&mut self, block: Waiting) -> Option<Waiting> {
        if block.bytes > self.limit {
            return Some(block);
        }
        if self.length == self.ring.len() || self.bytes + block.bytes > self.limit {
            return self.take_oldest().or(Some(block));
        }
        let last = (self.first + self.length) % self.ring.len();
        self.ring[last] = block;
        self.length += 1;
        self.bytes += block.bytes;
        self.huge_bytes += block.huge_bytes();
        None
    }

    fn take_oldest(&mut self) -> Option<Waiting> {
        self.length = self.length.checked_sub(1)?;
        let oldest = self.ring[self.first];
        self.first = if self.length == 0 { 0 } else { (self.first + 1) % self.ring.len() };
        self.bytes -= oldest.bytes;
        self.huge_bytes -= oldest.huge_bytes();
        Some(oldest)
    }
}

/// Makes room for `limit` bytes of blocks. Before this, or without memory for it, none wait.
pub fn open(limit: usize) {
    if let Some(ring) = Pages::zeroed(limit / BYTES_FOR_EACH_PLACE) {
        QUEUE.with(|queue| (queue.ring, queue.limit) = (ring, limit));
    }
}

/// Takes a block that has just been marked as quarantined.
pub fn admit(record: &Record) {
    // SAFETY: the heap has not been given the allocation back.
    let bytes = unsafe { heap::usable_size::<NoForeign>(record.base()) };
    let block = Waiting { address: record.address, bytes, freed_at: record.freed.ticks };
    while let Some(leaving) = QUEUE.with(|queue| queue.add(block)) {
        release(leaving, Occasion::Reuse);
        if leaving == block {
            break;
        }
    }
}

/// Releases the blocks that wait now, and returns whether there were any.
pub fn empty(occasion: Occasion) -> bool {
    let length = QUEUE.with(|queue| queue.length);
    for oldest in (0..length).map_while(|_| QUEUE.with(Queue::take_oldest)) {
        release(oldest, occasion);
    }
    length > 0
}

/// Runs something that maps memory for our own data. If the kernel refuses, it gets a second try with the
/// address space of every freed block. The caller holds no lock.
pub fn with_room<T>(attempt: impl Fn() -> Option<T>) -> Option<T> {
    attempt().or_else(|| {
        let _pass = gate::wait();
        empty(Occasion::Reuse);
        reclaim::release_address_space(0).then(&attempt)?
    })
}

/// The bytes that wait, other than in huge allocations.
pub fn bytes_in_arenas() -> usize {
    QUEUE.with(|queue| queue.bytes - queue.huge_bytes)
}

/// Checks a block for the last time and frees it, unless it went with its private arena.
fn release(Waiting { address, freed_at, .. }: Waiting, occasion: Occasion) {
    let found = table::shard_of(address).with(|shard| {
        let waits =
            |record: &&mut Record| record.state == State::Quarantined && record.freed.ticks == freed_at;
        let record = shard.find(address).filter(waits)?;
        // SAFETY: the shard is locked.
        let found = (*record, unsafe { record.damage() });
        record.state = State::Released;
        if record.private_arena != 0 {
            LEAVING.fetch_add(1, SeqCst);
        }
        Some(found)
    });
    let Some((record, damage)) = found else { return };
    if let Some(damage) = damage {
        Fault::Damaged(record, damage).stop(occasion);
    }
    // SAFETY: the program freed the block, and this thread alone saw it leave the quarantine.
    unsafe { heap::free::<NoForeign>(record.base()) };
    if record.private_arena != 0 {
        LEAVING.fetch_sub(1, SeqCst);
    }
}

/// Waits until no other thread is about to free a block of a private arena.
pub fn wait_for_leavers() {
    while LEAVING.load(SeqCst) != 0 {
        os::sleep_milliseconds(1);
    }
}

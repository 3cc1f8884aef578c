//! Whether each slot on a thread's supplies is one that its bitmask has given out.

use core::sync::atomic::Ordering::Relaxed;

use crate::base::size_class::SizeClass;
use crate::os::log;
use crate::store::arena;
use crate::store::blocks::Blocks;
use crate::store::entry::{ADDRESS_MASK, Entry};
use crate::thread::threads;

/// Logs the faults and returns their number.
pub fn audit() -> usize {
    let mut faults = 0;
    for cache in threads::all() {
        let faults_of = |class| {
            let entries = || cache.supply(class).entries();
            (0..entries().len()).filter(|&index| !is_sound(class, || entries().get(index))).count()
        };
        let found: usize = cache.while_locked(|| SizeClass::all().map(faults_of).sum());
        if found > 0 {
            log::message(format_args!("audit: damaged cache of thread {}", cache.thread_id.get()));
        }
        faults += found;
    }
    faults
}

/// The owner goes on pushing and popping, so the entry is read again once its arena stands still.
fn is_sound(class: SizeClass, entry: impl Fn() -> Option<&'static Entry>) -> bool {
    let read = || entry().map_or(0, |entry| entry.load(Relaxed) & ADDRESS_MASK);
    let address = read();
    let Some(arena) = arena::owner_of(&Entry::new(address)) else { return address == 0 };
    let heaps = arena.lock_untouched();
    read() != address || is_taken_slot(&heaps.blocks, class, address)
}

fn is_taken_slot(blocks: &Blocks, class: SizeClass, address: usize) -> bool {
    match blocks.slots_at(address) {
        Some(slots) => slots.class == class && slots.is_taken(address),
        None => blocks.is_retired(address),
    }
}

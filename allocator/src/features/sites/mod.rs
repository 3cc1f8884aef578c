//! Site sampling: the call stack, requested size and time of every allocation that starts on a sampled page.
//!
//! The fast path knows nothing of this. While sampling is on, every allocation takes the `detour`, where it pops
//! the slot that the fast path would have popped. So placement stays as it was.
//!
//! `free` needs no hook. Each allocation overwrites its slot's record, and a dump reads only the records
//! of used slots.

mod budget;
pub mod published;
pub mod records;
pub mod settings;

use core::sync::atomic::AtomicU32;
use core::sync::atomic::Ordering::Relaxed;

use budget::{Budget, COST_OF_RECOGNISING, COST_OF_UNWINDING};
use published::SAMPLING;
use records::{Record, Stamp};

use dfwmalloc_walker::sampling::choice;

use crate::base::size_class::{CLASS_COUNT, SLOT_SIZES, SizeClass};
use crate::features::backtrace::store::CallStackId;
use crate::features::backtrace::{loader, recent};
use crate::features::detour;
use crate::front::heap::{self, Place};
use crate::os::{self, PAGE_SIZE};

/// The size of each class, or zeros while sampling is on.
static IN_PLACE_LIMITS: [AtomicU32; CLASS_COUNT] = {
    let mut limits = [const { AtomicU32::new(0) }; CLASS_COUNT];
    let mut class = 0;
    while class < CLASS_COUNT {
        limits[class] = AtomicU32::new(SLOT_SIZES[class]);
        class += 1;
    }
    limits
};

/// Turns sampling on if the environment asks for it.
pub fn start() {
    let Some(settings) = settings::read() else { return };
    loader::start();
    recent::start();
    SAMPLING.depth.set(settings.depth);
    SAMPLING.offset.set((os::random_word() as u64) << 16);
    SAMPLING.limit.set(choice::limit_for(settings.rate));
    SAMPLING.rate.set(settings.rate);
    IN_PLACE_LIMITS.iter().for_each(|limit| limit.store(0, Relaxed));
    detour::divert_all();
}

#[inline(always)]
pub fn is_on() -> bool {
    SAMPLING.rate.get() != 0
}

/// While sampling is on: records a new slot of the class for `size`, if it is sampled. Returns the pointer.
#[inline(always)]
pub fn note_slot(size: usize, pointer: *mut u8) -> *mut u8 {
    #[inline(never)]
    extern "C" fn record_slot(size: usize, pointer: *mut u8) -> *mut u8 {
        // If the compiler knew the result, the caller would keep a copy and make a frame for it.
        record(size, core::hint::black_box(pointer), SizeClass::of(size).map_or(size, SizeClass::size))
    }
    if SAMPLING.choice().has(pointer as u64) { record_slot(size, pointer) } else { pointer }
}

/// Records a new allocation of any kind, if it is sampled. Returns the pointer.
#[inline(always)]
pub fn note_allocation(size: usize, pointer: *mut u8) -> *mut u8 {
    is_on()
        .then(|| sampled_spacing(pointer))
        .flatten()
        .map_or(pointer, |spacing| record(size, pointer, spacing))
}

/// If an allocation is sampled, the least distance between those of its kind. All that are not slots are sampled.
#[inline(always)]
fn sampled_spacing(pointer: *mut u8) -> Option<usize> {
    let is_chosen = SAMPLING.choice().has(pointer as u64);
    if pointer.is_null() || !(is_chosen || (pointer as usize).is_multiple_of(PAGE_SIZE)) {
        return None;
    }
    match heap::locate(pointer as usize) {
        Place::Slot(_, class) => is_chosen.then(|| class.size()),
        _ => Some(PAGE_SIZE),
    }
}

/// `realloc` keeps a slot in place unaided only up to this size.
#[inline(always)]
pub fn in_place_limit(class: SizeClass) -> usize {
    IN_PLACE_LIMITS[class.index()].load(Relaxed) as usize
}

/// Notes the outcome of `realloc`. An allocation that stays where it is keeps its site and age.
#[inline(always)]
pub fn note_resize(old: *mut u8, pointer: *mut u8, size: usize) {
    let Some(spacing) = sampled_spacing(pointer) else { return };
    // `mremap` moves a huge allocation without allocating.
    if pointer != old && matches!(heap::locate(pointer as usize), Place::Elsewhere) {
        record(size, pointer, spacing);
    } else if let Some(record) = records::find_or_add(pointer as usize, spacing) {
        record.requested.set(size as u32);
    }
}

/// Fills in the record of a new allocation, and returns the pointer.
#[inline(never)]
extern "C" fn record(size: usize, pointer: *mut u8, spacing: usize) -> *mut u8 {
    if let Some(record) = records::find_or_add(pointer as usize, spacing) {
        record.call_stack.set(0);
        record.requested.set(size as u32);
        Budget::unless_nested(|budget| {
            let now = os::coarse_milliseconds();
            let stamp = Stamp(record.stamp.get()).reused_at(now);
            record.stamp.set(stamp.0);
            if budget.allows(stamp.heat(), now) {
                note_call_stack(record, budget, now);
            }
        });
    }
    pointer
}

#[inline(never)]
fn note_call_stack(record: &Record, budget: &Budget, now: u64) {
    if now > SAMPLING.latest.get() {
        SAMPLING.latest.set(now);
    }
    budget.charge(COST_OF_RECOGNISING);
    let id = recent::call_stack(SAMPLING.depth.get(), record.requested.get() as usize / 16, |frames| {
        budget.charge(frames.len() + COST_OF_UNWINDING);
        (!frames.is_empty()).then(|| CallStackId::of(without_repeats(frames)))?
    });
    record.call_stack.set(id.map_or(0, CallStackId::get));
}

/// Keeps the innermost of equal frames, so that a recursive function is a few sites and not thousands.
fn without_repeats(frames: &mut [usize]) -> &[usize] {
    let (mut kept, mut maybe_seen) = (0, 0u64);
    for at in 0..frames.len() {
        let (frame, bit) = (frames[at], 1 << (frames[at] % 64));
        if maybe_seen & bit == 0 || !frames[..kept].contains(&frame) {
            frames[kept] = frame;
            kept += 1;
        }
        maybe_seen |= bit;
    }
    &frames[..kept]
}

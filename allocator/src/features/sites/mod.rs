//! Site sampling: the call stack, requested size and time of every allocation that starts on a sampled page.
//!
//! The fast path knows nothing of this. While sampling is on, each thread's countdown carries a bias that
//! keeps it negative, so every allocation takes the cold exit and arrives here, where it pops the slot that
//! the fast path would have popped. Placement and ticks stay as they were.
//!
//! `free` needs no hook. Each allocation overwrites its slot's record, and a dump reads only the records
//! of used slots.

mod budget;
pub mod published;
pub mod records;
mod settings;

use core::sync::atomic::AtomicU32;
use core::sync::atomic::Ordering::Relaxed;

use budget::Budget;
use published::SAMPLING;
use records::{Record, Stamp};

use dfwmalloc_walker::sampling::choice;

use crate::base::config::{ALIGNMENT, CRYPTO};
use crate::base::size_class::{CLASS_COUNT, SLOT_SIZES, SizeClass};
use crate::features::backtrace::store::CallStackId;
use crate::features::backtrace::{self, MAX_FRAMES};
use crate::front::heap::{self, Place};
use crate::os::{self, PAGE_SIZE, tls};
use crate::store::arena::Arena;
use crate::store::entry::address_in;
use crate::thread::{Cache, threads};

/// Negative, and with clear low bits in which the real countdown runs.
const COUNTDOWN_BIAS: usize = 3 << 62;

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
    backtrace::loader::start();
    SAMPLING.depth.set(settings.depth);
    SAMPLING.offset.set((os::random_word() as u64) << 16);
    SAMPLING.limit.set(choice::limit_for(settings.rate));
    SAMPLING.rate.set(settings.rate);
    IN_PLACE_LIMITS.iter().for_each(|limit| limit.store(0, Relaxed));
    threads::all().for_each(|thread| thread.cache.countdown.set(usize::MAX));
}

#[inline(always)]
pub fn is_on() -> bool {
    SAMPLING.rate.get() != 0
}

/// What a tick adds to the countdown that it sets.
#[inline(always)]
pub fn countdown_bias() -> usize {
    if is_on() { COUNTDOWN_BIAS } else { 0 }
}

/// Whether a countdown is negative only because of the bias.
#[inline(always)]
pub fn is_counting(cache: &Cache) -> bool {
    cache.countdown.get() >> 32 == COUNTDOWN_BIAS >> 32
}

/// Serves an allocation that the fast path has refused, if sampling is on.
#[inline(always)]
pub fn allocate(arena: Option<&'static Arena>, size: usize, align: usize, zeroed: bool) -> Option<*mut u8> {
    let Some((entry, class)) = pop(size, align, arena.is_none()) else {
        return is_on().then(|| allocate_and_record(size, align, zeroed, arena));
    };
    let pointer = if zeroed { heap::zero_slot(entry, size) } else { address_in(entry) as *mut u8 };
    Some(if SAMPLING.choice().has(pointer as u64) { record(size, pointer, class.size()) } else { pointer })
}

/// What the fast path would have done without the bias.
#[inline(always)]
fn pop(size: usize, align: usize, may_use_cache: bool) -> Option<(usize, SizeClass)> {
    let cache = tls::cache();
    if CRYPTO || !may_use_cache || !is_counting(cache) {
        return None;
    }
    let class = if align <= ALIGNMENT { SizeClass::of(size) } else { SizeClass::aligned(size, align) }?;
    // SAFETY: only a tick sets the bias, in the thread's own cache, whose supplies are placed.
    Some((unsafe { cache.supply(class).pop() }?, class))
}

#[inline(never)]
extern "C" fn allocate_and_record(
    size: usize,
    align: usize,
    zeroed: bool,
    arena: Option<&'static Arena>,
) -> *mut u8 {
    let pointer = heap::allocate_from_heap(arena, size, align, zeroed);
    sampled_spacing(pointer).map_or(pointer, |spacing| record(size, pointer, spacing))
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
        record.stack.set(0);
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
    let mut frames = [0; MAX_FRAMES];
    let length = backtrace::capture(&mut frames[..SAMPLING.depth.get().min(MAX_FRAMES)]);
    budget.charge(length);
    let id = CallStackId::of(without_repeats(&mut frames[..length])).filter(|_| length > 0);
    record.stack.set(id.map_or(0, CallStackId::get));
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

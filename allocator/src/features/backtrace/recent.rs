//! Recognises a call stack that was taken a moment ago, without unwinding it again.
//!
//! Unwinding depends only on the stack pointer and on a few words of the thread stack. If those are as they were,
//! so is the result. Comparing them is several times quicker than following them.

use core::cell::UnsafeCell;
use core::sync::atomic::AtomicBool;
use core::sync::atomic::Ordering::{Acquire, Release};

use super::modules::Module;
use super::readable::Readable;
use super::rules::{Cfa, Rule, SavedBp};
use super::store::CallStackId;
use super::unwind::{self, Observer, Registers};
use super::{MAX_FRAMES, storage};
use crate::base::field::Link;

const PLACE_BITS: u32 = 7;
/// A call stack that depends on more is unwound each time.
const MAX_WORDS: usize = 44;
const MAX_PLUGINS: usize = 3;

static PLACES: Link<[Place; 1 << PLACE_BITS]> = Link::none();

/// All zeros is valid. A thread that finds it busy does without.
struct Place {
    is_busy: AtomicBool,
    trail: UnsafeCell<Trail>,
}

/// What one call stack depended on.
struct Trail {
    /// Zero if it cannot be recognised.
    sp: usize,
    /// The first value of `rbp`, if it mattered; else zero.
    bp: usize,
    /// While unwinding: where the present `rbp` was read from, or zero.
    bp_address: usize,
    id: Option<CallStackId>,
    length: usize,
    /// The modules that may be unloaded, each with an address in it.
    plugins: [Option<(&'static Module, usize)>; MAX_PLUGINS],
    /// Addresses, with their contents.
    words: [(usize, usize); MAX_WORDS],
}

/// Makes room for the trails. Without it, every call stack is unwound.
pub fn start() {
    let position = storage::reserve(size_of::<[Place; 1 << PLACE_BITS]>());
    // SAFETY: zeroed room of that size, which stays.
    PLACES.set(position.map(|position| unsafe { &*(storage::address(position) as *const _) }));
}

/// What `name` makes of the caller's innermost `depth` frames, or made of them before. All callers pass the same
/// `depth` and `name`. Call stacks with different `hint`s seldom displace each other.
#[inline(always)]
pub fn call_stack(
    depth: usize,
    hint: usize,
    name: impl FnOnce(&mut [usize]) -> Option<CallStackId>,
) -> Option<CallStackId> {
    let at = Registers::here();
    let index = (at.sp ^ hint << 20).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> (usize::BITS - PLACE_BITS);
    // Acquire pairs with the release below.
    let place = PLACES.get().map(|places| &places[index]).filter(|place| !place.is_busy.swap(true, Acquire));
    // SAFETY: this thread has made the place busy.
    let id = match place.map(|place| unsafe { &mut *place.trail.get() }) {
        Some(trail) if trail.leads_from(at) => trail.id,
        mut trail => {
            let mut frames = [0; MAX_FRAMES];
            trail.as_mut().into_iter().for_each(|trail| trail.begin(at));
            let length = unwind::walk(at, &mut frames[..depth.min(MAX_FRAMES)], &mut trail);
            let id = name(&mut frames[..length]);
            trail.into_iter().for_each(|trail| trail.id = id);
            id
        }
    };
    place.inspect(|place| place.is_busy.store(false, Release));
    id
}

impl Trail {
    #[inline(always)]
    fn leads_from(&self, at: Registers) -> bool {
        if self.sp != at.sp || (self.bp != 0 && self.bp != at.bp) {
            return false;
        }
        Readable::around(at.sp).still_holds(&self.words[..self.length.min(MAX_WORDS)])
            && self.plugins.iter().flatten().all(|&(module, address)| module.is_loaded_at(address))
    }

    fn begin(&mut self, at: Registers) {
        (self.sp, self.bp, self.bp_address, self.length) = (at.sp, 0, 0, 0);
        self.plugins = [None; MAX_PLUGINS];
    }

    #[inline(always)]
    fn add(&mut self, address: usize, word: usize) {
        match self.words.get_mut(self.length) {
            Some(place) => (*place, self.length) = ((address, word), self.length + 1),
            None => self.sp = 0,
        }
    }
}

impl Observer for Option<&mut Trail> {
    #[inline(always)]
    fn enter(&mut self, module: &'static Module, address: usize) {
        let Some(trail) = self.as_mut().filter(|_| !module.is_permanent) else { return };
        let is_free_or_same =
            |place: &&mut Option<(&Module, _)>| place.is_none_or(|it| core::ptr::eq(it.0, module));
        match trail.plugins.iter_mut().find(is_free_or_same) {
            Some(place) => *place = Some((module, address)),
            None => trail.sp = 0,
        }
    }

    #[inline(always)]
    fn step(&mut self, from: Registers, rule: Rule, to: Registers) {
        let Some(trail) = self else { return };
        match (rule.cfa, trail.bp_address) {
            _ if !rule.is_plain() => trail.sp = 0,
            (Cfa::FromBp, 0) => trail.bp = from.bp,
            (Cfa::FromBp, address) => trail.add(address, from.bp),
            _ => {}
        }
        if rule.saved_bp == SavedBp::AtCfa {
            trail.bp_address = to.sp.wrapping_add_signed(rule.bp_offset.into());
        }
        trail.add(to.sp.wrapping_sub(size_of::<usize>()), to.ip);
    }
}

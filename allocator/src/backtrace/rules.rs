//! How to get from a return address to the next, and a cache of that which all threads share.

use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::{Acquire, Release};

use super::modules::{self, Module};
use super::{eh_frame, loader};

/// Where the caller's stack pointer is, given `cfa_offset`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum Cfa {
    Unknown,
    FromSp,
    FromBp,
    StoredAtBp,
    /// The kernel has saved all registers at the stack pointer.
    Signal,
}

/// Where the caller's `rbp` is, given `bp_offset`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum SavedBp {
    Lost,
    Unchanged,
    AtCfa,
    AtBp,
}

/// One step up the stack.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(C)]
pub struct Rule {
    pub cfa_offset: i32,
    pub bp_offset: i16,
    pub cfa: Cfa,
    pub saved_bp: SavedBp,
}

impl Rule {
    pub const END: Self = Self { cfa_offset: 0, bp_offset: 0, cfa: Cfa::Unknown, saved_bp: SavedBp::Lost };
}

const CACHE_BITS: u32 = 13;
const MIXER: usize = 0x9e37_79b9_7f4a_7c15;

/// Threads overwrite entries freely. `check` ties the other two words to each other and to the address,
/// so a reader takes a half-written entry for a miss.
#[repr(C)]
pub struct Entry {
    check: AtomicUsize,
    rule: AtomicUsize,
    module: AtomicUsize,
}

// SAFETY: entries consist of atomics.
pub static CACHE: [Entry; 1 << CACHE_BITS] = unsafe { core::mem::zeroed() };

#[inline(always)]
fn entry_for(address: usize) -> &'static Entry {
    &CACHE[address.wrapping_mul(MIXER) >> (64 - CACHE_BITS)]
}

#[inline(always)]
fn check(address: usize, rule: usize, module: usize) -> usize {
    address ^ (rule.wrapping_mul(MIXER) ^ module).wrapping_mul(MIXER)
}

/// The rule at an instruction, and its module. `known` is a module that is certain to be loaded.
#[inline(always)]
pub fn find(address: usize, known: Option<&Module>) -> Option<(Rule, &'static Module)> {
    let entry = entry_for(address);
    let (rule, module) = (entry.rule.load(Acquire), entry.module.load(Acquire));
    if module != 0 && entry.check.load(Acquire) == check(address, rule, module) {
        // SAFETY: `work_out` stored both. It stores the rule first, and all zeros is a rule too.
        let (rule, module) =
            unsafe { (core::mem::transmute::<usize, Rule>(rule), &*(module as *const Module)) };
        // After `dlclose`, another library may have taken the address.
        let is_known = known.is_some_and(|known| core::ptr::eq(known, module));
        if is_known || module.is_permanent || module.is_loaded_at(address) {
            return Some((rule, module));
        }
    }
    work_out(address)
}

#[cold]
#[inline(never)]
fn work_out(address: usize) -> Option<(Rule, &'static Module)> {
    let object = loader::find(address)?;
    let module = modules::record(&object)?;
    let rule = eh_frame::rule_at(&object, address).unwrap_or(Rule::END);
    // SAFETY: a rule has no padding.
    let words = (unsafe { core::mem::transmute::<Rule, usize>(rule) }, core::ptr::from_ref(module) as usize);
    let entry = entry_for(address);
    // Release pairs with the acquire in `find`, which goes on to read the module.
    entry.rule.store(words.0, Release);
    entry.module.store(words.1, Release);
    entry.check.store(check(address, words.0, words.1), Release);
    Some((rule, module))
}

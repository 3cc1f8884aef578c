//! How to get from a return address to the next, and a cache of that which all threads share.

use core::num::NonZeroUsize;
use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::{Acquire, Release};

use super::modules::{self, Module};
use super::{eh_frame, loader};

/// Where the caller's stack pointer is, given `cfa_offset`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum Cfa {
    FromSp,
    FromBp,
    Unknown,
    StoredAtBp,
    /// The kernel has saved all registers at the stack pointer.
    Signal,
}

/// Where the caller's `rbp` is, given `bp_offset`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum SavedBp {
    Unchanged,
    AtCfa,
    Lost,
    AtBp,
}

/// One step up the call stack.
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

    /// Whether both parts are of their first two kinds, as in nearly every function.
    #[inline(always)]
    pub fn is_plain(self) -> bool {
        (self.cfa as u8 | self.saved_bp as u8) < 2
    }
}

/// A rule that threads may read and write at once. All zeros is valid.
pub struct SharedRule(AtomicUsize);

impl SharedRule {
    #[inline(always)]
    pub fn get(&self) -> Rule {
        // SAFETY: `set` stored it, and all zeros is a rule too.
        unsafe { core::mem::transmute::<usize, Rule>(self.0.load(Acquire)) }
    }

    pub fn set(&self, rule: Rule) {
        // SAFETY: a rule has no padding.
        self.0.store(unsafe { core::mem::transmute::<Rule, usize>(rule) }, Release);
    }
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

/// The rule at an instruction, and its module. `known` remembers a module that is certain to be loaded.
#[inline(always)]
pub fn find(address: usize, known: &mut Option<&'static Module>) -> Option<(Rule, &'static Module)> {
    let entry = entry_for(address);
    let (mut rule, mut module) = (entry.rule.load(Acquire), entry.module.load(Acquire));
    let is_cached = module != 0 && entry.check.load(Acquire) == check(address, rule, module) && {
        // SAFETY: `work_out` stored it.
        let module = unsafe { &*(module as *const Module) };
        // After `dlclose`, another library may have taken the address.
        module.is_permanent || known.is_some_and(|known| core::ptr::eq(known, module)) || {
            *known = Some(module).filter(|module| module.is_loaded_at(address));
            known.is_some()
        }
    };
    if !is_cached {
        (rule, module) = work_out(address).map(|(rule, module)| (rule, module.get()))?;
    }
    // SAFETY: both come from `work_out`. It stores the rule first, and all zeros is a rule too.
    Some(unsafe { (core::mem::transmute::<usize, Rule>(rule), &*(module as *const Module)) })
}

/// Fills in the entry, and returns its rule and module.
#[cold]
#[inline(never)]
fn work_out(address: usize) -> Option<(usize, NonZeroUsize)> {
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
    Some((words.0, NonZeroUsize::new(words.1)?))
}

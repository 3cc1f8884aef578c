//! Walks up the call stack.

use core::mem::offset_of;

use super::modules::Module;
use super::readable::Readable;
use super::rules::{self, Cfa, Rule, SavedBp};
use crate::base::config::ADDRESS_BITS;

/// The most frames of our own that can lie before the program's.
const MAX_OWN_FRAMES: usize = 32;

#[derive(Clone, Copy)]
pub struct Registers {
    /// One byte past the start of the instruction that is running, or further: as a return address is.
    pub ip: usize,
    pub sp: usize,
    pub bp: usize,
}

/// Is told what a walk depends on.
pub trait Observer {
    fn enter(&mut self, _module: &'static Module, _address: usize) {}
    fn step(&mut self, _from: Registers, _rule: Rule, _to: Registers) {}
}

impl Observer for () {}

/// Fills `frames` with return addresses, innermost first, and returns how many. In our shared libraries
/// the first is the program's call of the allocator; elsewhere, the call of this function.
#[inline(never)]
pub fn capture(frames: &mut [usize]) -> usize {
    walk(Registers::here(), frames, &mut ())
}

/// [`capture`] for the function whose registers are `at`, which has not returned.
#[inline(always)]
pub fn walk(mut at: Registers, frames: &mut [usize], observer: &mut impl Observer) -> usize {
    let (mut memory, mut known) = (Readable::around(at.sp), None);
    for depth in 0..MAX_OWN_FRAMES {
        let found = rules::find(at.ip - 1, &mut known);
        let Some((rule, _)) = found.filter(|(_, module)| depth == 0 || module.is_allocator) else { break };
        let Some(caller) = at.caller(rule, &mut memory) else { return 0 };
        observer.step(at, rule, caller);
        at = caller;
    }
    for (index, frame) in frames.iter_mut().enumerate() {
        *frame = at.ip;
        let Some((rule, module)) = rules::find(at.ip - 1, &mut known) else { return index + 1 };
        *frame += module.tag;
        observer.enter(module, at.ip - 1);
        let Some(caller) = at.caller(rule, &mut memory) else { return index + 1 };
        observer.step(at, rule, caller);
        at = caller;
    }
    frames.len()
}

fn plus(base: usize, offset: i32) -> usize {
    base.wrapping_add_signed(offset as isize)
}

impl Registers {
    /// Those of the function into which this is inlined.
    #[inline(always)]
    pub fn here() -> Self {
        let [ip, sp, bp] = crate::os::probe::frame_registers();
        Self { ip, sp, bp }
    }

    #[inline(always)]
    pub fn caller(self, rule: Rule, memory: &mut Readable) -> Option<Self> {
        let caller = if rule.is_plain() {
            let base = if rule.cfa == Cfa::FromBp { self.bp } else { self.sp };
            let sp = plus(base, rule.cfa_offset);
            let is_saved = rule.saved_bp == SavedBp::AtCfa;
            let bp = if is_saved { memory.word(plus(sp, rule.bp_offset.into()))? } else { self.bp };
            self.returning_to(sp, bp, memory)
        } else {
            Self::unusual_caller(self.sp, self.bp, rule, memory)
        };
        caller.filter(|caller| (1..1 << ADDRESS_BITS).contains(&caller.ip))
    }

    /// It takes the registers one by one, so that the usual case keeps them out of memory.
    #[cold]
    #[inline(never)]
    fn unusual_caller(sp: usize, bp: usize, rule: Rule, memory: &mut Readable) -> Option<Self> {
        let at = Self { ip: 0, sp, bp };
        let sp = match rule.cfa {
            Cfa::FromSp => plus(sp, rule.cfa_offset),
            Cfa::FromBp => plus(bp, rule.cfa_offset),
            Cfa::StoredAtBp => memory.word(plus(bp, rule.cfa_offset))?,
            Cfa::Signal => return at.interrupted(memory),
            Cfa::Unknown => return None,
        };
        let bp = match rule.saved_bp {
            SavedBp::AtCfa => memory.word(plus(sp, rule.bp_offset.into()))?,
            SavedBp::Unchanged => bp,
            SavedBp::AtBp => memory.word(plus(bp, rule.bp_offset.into()))?,
            SavedBp::Lost => 0,
        };
        at.returning_to(sp, bp, memory)
    }

    #[inline(always)]
    fn returning_to(self, sp: usize, bp: usize, memory: &mut Readable) -> Option<Self> {
        if sp <= self.sp {
            return None;
        }
        Some(Self { ip: memory.word(sp.wrapping_sub(8))?, sp, bp })
    }

    /// The registers of the code that a signal interrupted.
    fn interrupted(self, memory: &mut Readable) -> Option<Self> {
        let saved = self.sp.wrapping_add(offset_of!(libc::ucontext_t, uc_mcontext.gregs));
        let mut register = |index: i32| memory.word(saved.wrapping_add(index as usize * 8));
        let ip = register(libc::REG_RIP)?.wrapping_add(1);
        Some(Self { ip, sp: register(libc::REG_RSP)?, bp: register(libc::REG_RBP)? })
    }
}

//! Walks up the stack.

use core::mem::offset_of;

use super::readable::Readable;
use super::rules::{self, Cfa, Rule, SavedBp};
use crate::os::ADDRESS_BITS;

/// The most frames of our own that can lie before the program's.
const MAX_OWN_FRAMES: usize = 32;

struct Registers {
    /// One byte past the start of the instruction that is running, or further: as a return address is.
    ip: usize,
    sp: usize,
    bp: usize,
}

/// Fills `frames` with return addresses, innermost first, and returns how many. In our shared libraries
/// the first is the program's call of the allocator; elsewhere, the call of this function.
#[inline(never)]
pub fn capture(frames: &mut [usize]) -> usize {
    let (ip, sp, bp);
    // SAFETY: only reads registers. `rbp` comes first, in case it is chosen for an output.
    unsafe {
        core::arch::asm!("mov {bp}, rbp", "mov {sp}, rsp", "lea {ip}, [rip]", bp = out(reg) bp, sp = out(reg) sp,
            ip = out(reg) ip, options(nomem, nostack, preserves_flags));
    }
    let (mut at, mut stack) = (Registers { ip, sp, bp }, Readable::around(sp));
    let (mut length, mut known) = (0, None);
    for depth in 0..frames.len() + MAX_OWN_FRAMES {
        let Some(frame) = frames.get_mut(length) else { break };
        let Some((rule, module)) = rules::find(at.ip - 1, known) else {
            *frame = at.ip;
            return length + 1;
        };
        if length > 0 || (depth > 0 && !module.is_allocator) {
            *frame = at.ip + module.tag;
            length += 1;
        }
        if !module.is_permanent {
            known = Some(module);
        }
        match at.caller(rule, &mut stack) {
            Some(caller) if (1..1 << ADDRESS_BITS).contains(&caller.ip) => at = caller,
            _ => break,
        }
    }
    length
}

impl Registers {
    #[inline(always)]
    fn caller(&self, rule: Rule, stack: &mut Readable) -> Option<Self> {
        let plus = |base: usize, offset: i32| base.wrapping_add_signed(offset as isize);
        let sp = if rule.cfa == Cfa::FromSp {
            plus(self.sp, rule.cfa_offset)
        } else {
            match rule.cfa {
                Cfa::FromBp => plus(self.bp, rule.cfa_offset),
                Cfa::StoredAtBp => stack.word(plus(self.bp, rule.cfa_offset))?,
                Cfa::Signal => return self.interrupted(stack),
                _ => return None,
            }
        };
        if sp <= self.sp {
            return None;
        }
        let bp = match rule.saved_bp {
            SavedBp::AtCfa => stack.word(plus(sp, rule.bp_offset.into()))?,
            SavedBp::Unchanged => self.bp,
            SavedBp::AtBp => stack.word(plus(self.bp, rule.bp_offset.into()))?,
            SavedBp::Lost => 0,
        };
        Some(Self { ip: stack.word(sp.wrapping_sub(8))?, sp, bp })
    }

    /// The registers of the code that a signal interrupted.
    #[inline(always)]
    fn interrupted(&self, stack: &mut Readable) -> Option<Self> {
        let saved = self.sp.wrapping_add(offset_of!(libc::ucontext_t, uc_mcontext.gregs));
        let mut register = |index: i32| stack.word(saved.wrapping_add(index as usize * 8));
        let ip = register(libc::REG_RIP)?.wrapping_add(1);
        Some(Self { ip, sp: register(libc::REG_RSP)?, bp: register(libc::REG_RBP)? })
    }
}

//! Keeps the cost of taking call stacks down when a slot that the program reuses all the time is sampled.
//!
//! A thread earns credit with time and spends it on frames. A slot gets its call stack if its heat is within
//! the credit. So the hottest slots go without first, and one that is seldom reused never does.

use super::published::SAMPLING;
use super::settings::DEFAULT_RATE;
use crate::base::field::Field;
use crate::os::per_thread::per_thread;

/// Credit counts frames, each a few nanoseconds. This is for the default rate, and grows as that gets finer.
const CREDIT_PER_MS: u64 = 4000;
/// The clock, and a look at the recent call stacks.
pub const COST_OF_RECOGNISING: usize = 8;
/// For any other, besides its frames: ours, and the search of the store.
pub const COST_OF_UNWINDING: usize = 8;
/// The credit that one degree of heat demands.
const CREDIT_PER_HEAT: u64 = 64;
const FREE_HEAT: u64 = 8;
/// No slot hotter than this gets a call stack.
const MAX_HEAT: u64 = 8192;

/// All zeros is valid, and means full credit.
#[repr(C)]
pub struct Budget {
    /// How far the credit is below full.
    debt: Field<u64>,
    last_paid: Field<u64>,
    is_busy: Field<bool>,
}

per_thread!(Budget);

impl Budget {
    /// Runs `work`, unless this thread is inside it already: a program may replace the clock with one that allocates.
    #[inline(always)]
    pub fn unless_nested(work: impl FnOnce(&Self)) {
        let budget = Self::get();
        if !budget.is_busy.get() {
            budget.is_busy.set(true);
            work(budget);
            budget.is_busy.set(false);
        }
    }

    #[inline(always)]
    pub fn allows(&self, heat: u64, now: u64) -> bool {
        if now != self.last_paid.get() {
            self.earn(now);
        }
        heat + self.debt.get() / CREDIT_PER_HEAT <= MAX_HEAT + FREE_HEAT
    }

    #[cold]
    fn earn(&self, now: u64) {
        let per_ms = CREDIT_PER_MS * DEFAULT_RATE / SAMPLING.rate.get().clamp(1, DEFAULT_RATE);
        self.debt.update(|debt| {
            debt.saturating_sub(now.wrapping_sub(self.last_paid.get()).saturating_mul(per_ms))
        });
        self.last_paid.set(now);
    }

    pub fn charge(&self, cost: usize) {
        self.debt.update(|debt| (debt + cost as u64).min(MAX_HEAT * CREDIT_PER_HEAT));
    }
}

//! Reads words of a thread stack without faulting, even if the unwind tables are wrong.
//!
//! The kernel is asked whether a page can be read. A thread remembers the answers for its own thread stack, so
//! only the frames of a coroutine, or of a signal handler that runs apart, cost a system call each time.

use core::ops::Range;

use crate::base::field::Field;
use crate::os::per_thread::per_thread;
use crate::os::probe::{can_read, read_word};
use crate::os::{self, PAGE_SIZE, tls};

/// A stack pointer further than this below the known part is taken to lie outside the thread stack.
const MAX_STEP: usize = 16 << 20;

/// What a thread knows of its own thread stack. All zeros at first.
#[repr(C)]
struct ThreadStack {
    /// `low..top` is readable.
    low: Field<usize>,
    top: Field<usize>,
    /// The thread stack does not reach this far down.
    floor: Field<usize>,
}

per_thread!(ThreadStack);

impl ThreadStack {
    /// Extends the known part down to a page, if all between is readable.
    #[cold]
    fn reach(&self, page: usize) {
        if self.top.get() == 0 {
            // The kernel puts the auxiliary data above the first thread stack, and glibc the thread pointer above the others.
            let top = match os::thread_id() == os::process_id() {
                // SAFETY: the call has no precondition.
                true => unsafe { libc::getauxval(libc::AT_RANDOM) as usize },
                false => tls::thread_pointer(),
            };
            self.low.set(top.next_multiple_of(PAGE_SIZE));
            self.top.set(top.next_multiple_of(PAGE_SIZE));
        }
        if page > self.floor.get() && (1..=MAX_STEP).contains(&self.low.get().wrapping_sub(page)) {
            match (page..self.low.get()).step_by(PAGE_SIZE).find(|&page| !can_read(page)) {
                Some(gap) => self.floor.set(gap),
                None => self.low.set(page),
            }
        }
    }
}

/// The part of a thread stack that is known to be readable.
pub struct Readable(Range<usize>);

impl Readable {
    /// For the thread stack that the caller is running on.
    #[inline(always)]
    pub fn around(stack_pointer: usize) -> Self {
        let (own, page) = (ThreadStack::get(), stack_pointer & !(PAGE_SIZE - 1));
        let is_own = || (own.low.get()..own.top.get()).contains(&page);
        if !is_own() {
            own.reach(page);
        }
        Self(page..if is_own() { own.top.get() } else { page + PAGE_SIZE })
    }

    #[inline(always)]
    pub fn word(&mut self, address: usize) -> Option<usize> {
        if !address.is_multiple_of(size_of::<usize>()) {
            return None;
        }
        if !self.0.contains(&address) {
            self.0 = page_if_readable(address)?;
        }
        // SAFETY: the page is readable.
        Some(unsafe { read_word(address) })
    }

    /// Whether each address lies in the known part, and holds its word.
    #[inline(always)]
    pub fn still_holds(&self, words: &[(usize, usize)]) -> bool {
        let last = self.0.len() - size_of::<usize>();
        let is_known = |address: usize| address.wrapping_sub(self.0.start) <= last;
        // SAFETY: the word lies in the readable range.
        words.iter().all(|&(address, word)| is_known(address) && unsafe { read_word(address) } == word)
    }
}

#[cold]
#[inline(never)]
fn page_if_readable(address: usize) -> Option<Range<usize>> {
    let page = address & !(PAGE_SIZE - 1);
    can_read(page).then(|| page..page + PAGE_SIZE)
}

//! Stands in for `sites` in a build that cannot be inspected. Sampling is never on.

use crate::base::size_class::SizeClass;

pub fn start() {}

#[inline(always)]
pub fn is_on() -> bool {
    false
}

#[inline(always)]
pub fn note_allocation(_: usize, pointer: *mut u8) -> *mut u8 {
    pointer
}

#[inline(always)]
pub fn in_place_limit(class: SizeClass) -> usize {
    class.size()
}

#[inline(always)]
pub fn note_resize(_: *mut u8, _: *mut u8, _: usize) {}

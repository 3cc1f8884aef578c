//! Stands in for `sites` in a build that cannot be inspected. Sampling is never on.

use crate::base::size_class::SizeClass;
use crate::store::arena::Arena;
use crate::thread::Cache;

pub fn start() {}

#[inline(always)]
pub fn is_on() -> bool {
    false
}

#[inline(always)]
pub fn is_counting(_: &Cache) -> bool {
    false
}

#[inline(always)]
pub fn countdown_bias() -> usize {
    0
}

#[inline(always)]
pub fn allocate(_: Option<&'static Arena>, _: usize, _: usize, _: bool) -> Option<*mut u8> {
    None
}

#[inline(always)]
pub fn in_place_limit(class: SizeClass) -> usize {
    class.size()
}

#[inline(always)]
pub fn note_resize(_: *mut u8, _: *mut u8, _: usize) {}

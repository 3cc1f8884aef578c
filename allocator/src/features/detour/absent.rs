//! Stands in for `detour` in a build that cannot be inspected. No allocation is diverted.

use crate::base::size_class::SizeClass;
use crate::os::tls;
use crate::store::arena::Arena;

#[inline(always)]
pub fn try_pop(size: usize) -> Option<usize> {
    SizeClass::of(size).and_then(|class| tls::cache().pop(class))
}

#[inline(always)]
pub fn is_fast(_: SizeClass) -> bool {
    true
}

#[inline(always)]
pub fn allocate(_: Option<&'static Arena>, _: usize, _: usize, _: bool) -> Option<*mut u8> {
    None
}

//! How a free slot is named while it waits outside its bitmask, in a supply or a parcel.

use crate::os::sync::AtomicUsize;

/// The address of a free slot, with tag bits; or zero, for none.
pub type Entry = AtomicUsize;

/// Tag: the program never had this slot.
pub const NEVER_USED: usize = 1;
/// Tag: the slot reads as zero from its first page boundary on.
pub const FRESH_PAGES: usize = 2;
/// Tag: another thread is taking the slot. As the sign bit, it shares `pop`'s test for zero.
pub const CLAIMED: usize = 1 << 63;
const LOW_TAGS: usize = 7;
pub const ADDRESS_MASK: usize = (1 << 47) - 1 - LOW_TAGS;

/// The address in an entry that `pop` returned.
#[inline(always)]
pub const fn address_in(popped: usize) -> usize {
    popped & !LOW_TAGS
}

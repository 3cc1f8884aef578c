//! What `dfwmalloc_inline.h` needs to run the fast path inside the program.
//!
//! The header repeats `Cache::pop` and `Cache::push` in C, and programs keep their compiled copy. Whatever
//! depends on build options reaches it through a [`Precalc`]; the rest is fixed by [`INLINE_LAYOUT`].

use core::mem::offset_of;

use crate::base::address::{HEAP_COUNT, HEAP_SHIFT};
use crate::base::config::{CRYPTO, FIRST_BLOCK_BITS};
use crate::base::size_class::{SizeClass, slot_test};
use crate::features::{detour, entry};
use crate::os::tls;
use crate::store::blocks::descriptor::Window;
use crate::store::entry::{Entry, address_in};
use crate::thread::Cache;

/// `DFWMALLOC_INLINE_LAYOUT`. After a release, it changes with anything asserted below, with [`Precalc`],
/// and with the steps of the fast path.
pub const INLINE_LAYOUT: u32 = 1;

const _: () = assert!(
    offset_of!(Cache, own.windows) == 0
        && offset_of!(Cache, own.class_map) == 256
        && offset_of!(Cache, countdown) == 264
        && HEAP_COUNT == 8
        && size_of::<Window>() == 32
        && offset_of!(Window, start) == 0
        && offset_of!(Window, size) == 8
        && offset_of!(Window, block_mask) == 16
        && offset_of!(Window, multipliers) == 24
        && slot_test::BOUND_BITS == 40
        && size_of::<Entry>() == 8
        && address_in(usize::MAX) == !7,
    "dfwmalloc_inline.h relies on this layout: change it too, and INLINE_LAYOUT in both"
);

/// `struct malloc_calc`
#[repr(C)]
pub struct Precalc {
    size: usize,
    cache_word: isize,
    top: usize,
    limit: usize,
    size_class: usize,
    heap_shift: u32,
    class_map_shift: u32,
}

impl Precalc {
    /// None if allocations of this size do not come straight from a supply.
    pub fn for_size(size: usize) -> Option<Self> {
        let uses_supplies = !CRYPTO && !entry::KEEPS_RECORDS;
        let class = SizeClass::of(size).filter(|&class| uses_supplies && detour::is_fast(class))?.index();
        Some(Self {
            size,
            cache_word: tls::offset(),
            top: offset_of!(Cache, tops) + class * size_of::<*mut Entry>(),
            limit: offset_of!(Cache, limits) + class * size_of::<*mut Entry>(),
            size_class: class,
            heap_shift: HEAP_SHIFT as u32,
            class_map_shift: FIRST_BLOCK_BITS as u32,
        })
    }
}

//! A thread's own copy of what it takes to recognise the slots of one arena.

use crate::base::address::{self, HEAP_COUNT, HEAP_SHIFT};
use crate::base::config::CRYPTO;
use crate::base::field::Field;
use crate::base::size_class::SizeClass;
use crate::os::instructions::masked;
use crate::store::arena::Arena;
use crate::store::blocks::{class_map, descriptor::Window};

/// Only the cache's owner uses it. All zeros shows nothing.
#[repr(C)]
pub struct ArenaView {
    pub windows: [Window; HEAP_COUNT],
    /// The origin of the class map of the one arena that all windows show.
    pub class_map: Field<usize>,
}

const _: () = assert!(size_of::<Window>().is_power_of_two());

impl ArenaView {
    /// The class of the slot at `address`, if the windows show it.
    #[inline(always)]
    pub fn class_of(&self, address: usize) -> Option<SizeClass> {
        if CRYPTO {
            return None;
        }
        const SIZE: usize = size_of::<Window>();
        let offset = masked::<{ (HEAP_COUNT - 1) * SIZE }>(address >> (HEAP_SHIFT - SIZE.ilog2() as usize));
        // SAFETY: that is the offset of the address's window. Only the owner writes to the windows, and all are
        // of the class map's arena.
        unsafe {
            (*self.windows.as_ptr().byte_add(offset)).view().class_of_slot(self.class_map.get(), address)
        }
    }

    /// Shows the heap that holds `address`, and no other arena's.
    #[inline(always)]
    pub fn show(&self, arena: &Arena, address: usize) {
        let (heap, origin) = (address::heap_of(address), class_map::origin_for(address));
        if self.class_map.get() != origin {
            self.clear();
            self.class_map.set(origin);
        }
        self.windows[heap].copy_from(arena.window(heap));
    }

    pub fn clear(&self) {
        self.windows.iter().for_each(|window| window.size.set(0));
    }
}

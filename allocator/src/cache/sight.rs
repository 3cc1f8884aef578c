//! A thread's own copy of what it takes to recognise the slots of one arena.

use crate::address::{self, HEAP_COUNT};
use crate::arena::Arena;
use crate::blocks::{class_map, descriptor::Window};
use crate::config::CRYPTO;
use crate::field::Field;
use crate::size_class::SizeClass;

/// Only the cache's owner uses it. All zeros shows nothing.
#[repr(C)]
pub struct Sight {
    pub windows: [Window; HEAP_COUNT],
    /// The origin of the class map of the one arena that all windows show.
    pub class_map: Field<usize>,
}

impl Sight {
    /// The class of the slot at `address`, if the windows show it.
    #[inline(always)]
    pub fn class_of(&self, address: usize) -> Option<SizeClass> {
        if CRYPTO {
            return None;
        }
        // SAFETY: only the owner writes to the windows, and all are of the class map's arena.
        unsafe { self.windows[address::heap_of(address)].view().class_of_slot(self.class_map.get(), address) }
    }

    /// Shows the heap that holds `address`, and no other arena's.
    #[inline(always)]
    pub fn look_at(&self, arena: &Arena, address: usize) {
        let (heap, origin) = (address::heap_of(address), class_map::origin_for(address));
        if self.class_map.get() != origin {
            self.windows.iter().for_each(|window| window.size.set(0));
            self.class_map.set(origin);
        }
        self.windows[heap].copy_from(&arena.blocks.windows[heap]);
    }
}

//! A control block's descriptor, and the window through which `free` finds it.
//!
//! Descriptors lie in a dense table below their heap, not in the blocks: aligned headers would all
//! fall into the same cache sets, and an unused block could not go back to the kernel whole.

use core::num::NonZeroU32;

use super::class_map::{self, NO_CLASS};
use crate::base::address::block_bits;
use crate::base::config::{CHECKS, CRYPTO};
use crate::base::field::{Field, Link};
use crate::base::size_class::SizeClass;
use crate::base::size_class::slot_test::{self, Multipliers};

/// Words in a mask with a bit for each page of the largest block.
pub const PAGE_WORDS: usize = 4;

/// What a control block is doing. The first three are in use and have free slots; they name its list.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd)]
#[repr(u8)]
pub enum State {
    Dense = 1,
    Half = 2,
    Sparse = 3,
    /// In use, and on no list.
    Full = 4,
    /// Mapped, and waiting for any size class.
    Unused = 5,
    /// Like `Unused`, but its address space went back to the kernel.
    Unmapped = 6,
    /// The heap scan distrusts its bitmask. It keeps its class, counts no slot as taken, and gives out none.
    Retired = 7,
    /// Someone else mapped the range, or the descriptor is new.
    Foreign = 0,
}

impl State {
    /// The fewest taken slots, out of `total`, with which a block in use stays in this state.
    #[inline(always)]
    pub fn floor(self, total: usize) -> usize {
        match self {
            Self::Full => total - if CRYPTO { total / 8 } else { 0 },
            Self::Dense => total - total / 4,
            Self::Half => total / 4 + 1,
            _ => 1,
        }
    }

    /// The number of taken slots that makes a block full. A crypto block keeps some free, so that there is always a choice.
    #[inline(always)]
    pub fn ceiling(total: usize) -> usize {
        total - if CRYPTO { total / 16 } else { 0 }
    }

    #[inline(always)]
    pub fn in_use(self) -> bool {
        (Self::Dense..=Self::Full).contains(&self)
    }
}

/// All zeros is valid. Written under the arena's lock.
#[repr(C, align(64))]
pub struct Descriptor {
    /// With fewer taken slots than this, the block's list and its spare pages are worked out again.
    pub review_below: Field<u32>,
    /// Always below `CLASS_COUNT`.
    pub class: Field<u8>,
    pub state: Field<u8>,
    /// On the arena's sweep queue.
    pub queued: Field<bool>,
    /// At the last sweep, the taken slots pinned up to `1 << scatter` times their own size.
    pub scatter: Field<u8>,
    /// Set bits in the bitmask: slots that the program or a cache holds.
    pub taken: Field<u32>,
    /// Slots from here up were never taken.
    pub high_water: Field<u32>,
    /// Neighbours on the size class's list. In an unused block: first child and next sibling in the pairing heap.
    pub previous: BlockLink,
    pub next: BlockLink,
    pub next_queued: BlockLink,
    /// Pages below this one were needed since the last sweep, so the next one spares them.
    pub reach: Field<u16>,
    /// The pages that count as spare in the arena's total. For a block in use, it is an estimate.
    pub spare_pages: Field<u16>,
    /// Pages that may be resident. The others read as zero.
    pub touched: [Field<u64>; PAGE_WORDS],
}

const _: () = assert!(size_of::<Descriptor>() == 64);

impl Descriptor {
    #[inline(always)]
    pub fn class(&self) -> SizeClass {
        // SAFETY: the field is zero or was copied from a `SizeClass`.
        unsafe { SizeClass::from_index(self.class.get().into()) }
    }

    #[inline(always)]
    pub fn state(&self) -> State {
        match self.state.get() {
            1 => State::Dense,
            2 => State::Half,
            3 => State::Sparse,
            4 => State::Full,
            5 => State::Unused,
            6 => State::Unmapped,
            7 => State::Retired,
            _ => State::Foreign,
        }
    }

    /// For an address that failed the slot test: stops the program, unless the memory is not ours.
    #[cold]
    pub fn reject(&self, address: usize) {
        match self.state() {
            State::Unmapped | State::Foreign => {}
            State::Unused => crate::os::log::not_allocated(address),
            _ => crate::os::log::invalid_pointer(address),
        }
    }

    #[inline(always)]
    pub fn set_state(&self, state: State) {
        self.state.set(state as u8);
    }
}

/// Names a control block within its arena. Within a heap, ids are in address order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct BlockId(NonZeroU32);

impl BlockId {
    #[inline(always)]
    pub fn new(heap: usize, index: usize) -> Self {
        Self(NonZeroU32::MIN.saturating_add((index << 3 | heap) as u32))
    }

    #[inline(always)]
    pub fn heap(self) -> usize {
        (self.0.get() - 1) as usize & 7
    }

    #[inline(always)]
    pub fn index(self) -> usize {
        (self.0.get() - 1) as usize >> 3
    }
}

#[repr(transparent)]
pub struct BlockLink(Field<u32>);

impl BlockLink {
    #[inline(always)]
    pub fn get(&self) -> Option<BlockId> {
        NonZeroU32::new(self.0.get()).map(BlockId)
    }

    #[inline(always)]
    pub fn set(&self, id: Option<BlockId>) {
        self.0.set(id.map_or(0, |id| id.0.get()));
    }
}

/// The part of a heap that has descriptors. It only ever grows, so an old copy stays valid.
#[repr(C)]
pub struct Window {
    pub start: Field<usize>,
    pub size: Field<usize>,
    /// The negated block size.
    pub block_mask: Field<usize>,
    pub multipliers: Link<Multipliers>,
}

impl Window {
    /// Covers the first `blocks` blocks of a heap, whose descriptors and class map must be mapped.
    pub fn cover(&self, heap: usize, start: usize, blocks: usize) {
        self.start.set(start);
        self.block_mask.set(usize::MAX << block_bits(heap));
        self.multipliers.set(Some(&slot_test::MULTIPLIERS[heap]));
        self.size.set(blocks << block_bits(heap));
    }

    /// Makes a thread's own window show what an arena's does.
    #[inline]
    pub fn copy_from(&self, other: &Self) {
        let size = other.size.get();
        self.start.set(other.start.get());
        self.block_mask.set(other.block_mask.get());
        self.multipliers.set(other.multipliers.get());
        self.size.set(size);
    }

    #[inline(always)]
    pub fn blocks(&self) -> usize {
        self.size.get() >> (self.block_mask.get().trailing_zeros() % usize::BITS)
    }

    #[inline(always)]
    fn covers(&self, address: usize) -> bool {
        // The size comes first: it is written last, and vouches for the other fields.
        let size = self.size.get();
        address.wrapping_sub(self.start.get()) < size
    }

    /// The index of the block that holds `address`, if the window covers it.
    #[inline(always)]
    pub fn index_of(&self, address: usize) -> Option<usize> {
        self.covers(address).then(|| (address - self.start.get()) >> self.block_mask.get().trailing_zeros())
    }

    /// The descriptor of the block that holds `address`, if the window covers it.
    #[inline(always)]
    pub fn find(&self, address: usize) -> Option<&'static Descriptor> {
        // SAFETY: the table has a descriptor for each block in the window, and is never unmapped.
        self.index_of(address).map(|index| unsafe { descriptor_at(self.start.get(), index) })
    }

    /// What the window shows now.
    #[inline(always)]
    pub fn snapshot(&self) -> View {
        let size = self.size.get();
        View {
            start: self.start.get(),
            size,
            block_mask: self.block_mask.get(),
            multipliers: self.multipliers.get(),
        }
    }

    /// The same without atomic loads, which the compiler would not fold into the instructions that use them.
    ///
    /// # Safety
    /// Nothing writes to the window while the result lives.
    #[inline(always)]
    pub unsafe fn view(&self) -> &View {
        // SAFETY: the two types have the same layout, and the caller's promise.
        unsafe { &*core::ptr::from_ref(self).cast() }
    }
}

/// The contents of a [`Window`].
#[repr(C)]
pub struct View {
    start: usize,
    size: usize,
    block_mask: usize,
    multipliers: Option<&'static Multipliers>,
}

const _: () = assert!(size_of::<View>() == size_of::<Window>());

impl View {
    /// The class of the slot that starts at `address`, if the window covers one.
    ///
    /// # Safety
    /// `origin` is that of the class map of the window's arena.
    #[inline(always)]
    pub unsafe fn class_of_slot(&self, origin: usize, address: usize) -> Option<SizeClass> {
        if address.wrapping_sub(self.start) >= self.size {
            return None;
        }
        // SAFETY: a window that covers anything has its multipliers and its class map. `NO_CLASS` fails either test.
        unsafe {
            let index = class_map::read(origin, address);
            let is_slot = match CHECKS {
                true => {
                    slot_test::passes(address, self.block_mask, self.multipliers.unwrap_unchecked()[index])
                }
                false => index != NO_CLASS as usize,
            };
            is_slot.then(|| SizeClass::from_index(index))
        }
    }
}

/// # Safety
/// The table below the heap that begins at `start` has more than `index` descriptors.
#[inline(always)]
pub unsafe fn descriptor_at(start: usize, index: usize) -> &'static Descriptor {
    // SAFETY: the caller's promise; descriptors consist of atomics, for which any bits are valid.
    unsafe { &*(start as *const Descriptor).sub(index + 1) }
}

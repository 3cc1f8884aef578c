//! The regular heap's metadata: a tag at the first page of each extent, and two bits for each page.
//! Like descriptors, it lies below the heap and grows downward.

use crate::base::field::Field;
use crate::os::PAGE_SIZE;

pub const GROUP_PAGES: usize = 512;
pub const GROUP_WORDS: usize = GROUP_PAGES / 64;

/// What a run of pages is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum Kind {
    /// No extent starts at this page.
    None = 0,
    Used = 1,
    Gap = 2,
    /// A gap whose address space went back to the kernel.
    Hole = 3,
    /// A hole that someone else has mapped since.
    Foreign = 4,
}

/// Zero, except at the first page of an extent and at the page after the heap's last.
#[repr(C)]
pub struct Tag {
    /// `pages << KIND_BITS | kind`: one word, so that the walker reads both at once.
    pub extent: Field<u32>,
    /// The length of the extent before this one.
    pub pages_before: Field<u32>,
    /// A gap's neighbours in its bin, as page numbers plus one.
    pub previous: Field<u32>,
    pub next: Field<u32>,
}

pub const KIND_BITS: u32 = 3;

impl Tag {
    #[inline(always)]
    pub fn pages(&self) -> usize {
        (self.extent.get() >> KIND_BITS) as usize
    }

    #[inline(always)]
    pub fn is(&self, kind: Kind) -> bool {
        self.extent.get() % (1 << KIND_BITS) == kind as u32
    }

    #[inline(always)]
    pub fn set(&self, pages: usize, kind: Kind) {
        self.extent.set((pages as u32) << KIND_BITS | kind as u32);
    }
}

#[repr(C)]
pub struct Group {
    /// Free pages that may be resident. Other free pages read as zero.
    pub dirty: [Field<u64>; GROUP_WORDS],
    /// Pages freed since the last sweep, which the next one spares.
    pub recent: [Field<u64>; GROUP_WORDS],
    pub tags: [Tag; GROUP_PAGES],
}

/// The table's size for a heap of `size` bytes.
pub fn table_size(size: usize) -> usize {
    (size / PAGE_SIZE / GROUP_PAGES + 1) * size_of::<Group>()
}

/// A view of the table of a heap that has been mapped.
#[derive(Clone, Copy)]
pub struct Table {
    start: usize,
    size: usize,
}

impl Table {
    /// # Safety
    /// The `size` bytes below `start` are the table, and stay mapped.
    #[inline(always)]
    pub unsafe fn new(start: usize, size: usize) -> Self {
        Self { start, size }
    }

    #[inline(always)]
    pub fn group(self, index: usize) -> &'static Group {
        let distance = (index + 1) * size_of::<Group>();
        assert!(distance <= self.size);
        // SAFETY: the group lies in the table, and consists of atomics.
        unsafe { &*((self.start - distance) as *const Group) }
    }

    #[inline(always)]
    pub fn tag(self, page: usize) -> &'static Tag {
        &self.group(page / GROUP_PAGES).tags[page % GROUP_PAGES]
    }

    #[inline(always)]
    pub fn dirty(self, word: usize) -> &'static Field<u64> {
        &self.group(word / GROUP_WORDS).dirty[word % GROUP_WORDS]
    }

    #[inline(always)]
    pub fn recent(self, word: usize) -> &'static Field<u64> {
        &self.group(word / GROUP_WORDS).recent[word % GROUP_WORDS]
    }
}

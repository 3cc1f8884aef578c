//! One row of a dump, and the rules that it must keep.

use std::ops::Range;

use super::Mask;

/// No row reaches beyond this address, the end of the largest user address space on x86-64.
/// Since rows do not overlap, no sum of their sizes overflows either.
pub(crate) const ADDRESS_LIMIT: u64 = 1 << 56;
/// The largest row: 16 TiB.
const SIZE_LIMIT: u64 = 1 << 44;
/// The largest row that is not a regular allocation: 1 GiB.
const BLOCK_LIMIT: u64 = 1 << 30;
/// The most slots in one row.
const SLOT_LIMIT: u64 = 1 << 24;

/// A control block, a regular allocation, or a free gap between regular allocations.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Row {
    /// The arena number.
    pub arena: u32,
    /// The heap index.
    pub heap: u32,
    /// Column `cb`: the start address.
    pub address: u64,
    /// Bytes in the row.
    pub size: u64,
    /// Column `n`: bytes in one slot.
    pub slot_size: u64,
    /// Slots that the program holds.
    pub used: u64,
    /// Slots below the high-water mark that are not used.
    pub freed: u64,
    /// All slots.
    pub total: u64,
    /// Column `mgmnt`: bytes before the first slot.
    pub management: u64,
    /// How the slots are managed.
    pub packing: Packing,
    /// A bit for each used slot.
    pub used_mask: Mask,
    /// A bit for each resident page, from the page that holds `address`. Without it all count as resident.
    pub resident_mask: Option<Mask>,
}

/// The `packing` column.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[repr(u8)]
pub enum Packing {
    /// `S`: a bitmask, with slots whose size is a power of two.
    PowerOfTwo = b'S',
    /// `M`: a bitmask, with slots of another size.
    Bitmask = b'M',
    /// `C`: slots are handed out at random.
    Crypto = b'C',
    /// `U`: an unused control block.
    Unused = b'U',
    /// `R`: a regular allocation, or a free gap between them.
    Regular = b'R',
    /// `G`: a stretch of glibc's heap. A chunk takes two or more of its slots.
    Glibc = b'G',
    /// `L`: a linked list. Only other writers use it.
    List = b'L',
    /// `H`: a ranked heap of free slots. Only other writers use it.
    RankedHeap = b'H',
}

impl Packing {
    /// Every packing.
    pub const ALL: [Self; 8] = [
        Self::PowerOfTwo,
        Self::Bitmask,
        Self::Crypto,
        Self::Unused,
        Self::Regular,
        Self::Glibc,
        Self::List,
        Self::RankedHeap,
    ];

    /// Its letter in a dump.
    pub fn letter(self) -> char {
        char::from(self as u8)
    }
}

/// A column of a dump.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs, reason = "each is named as in the header")]
pub enum Column {
    Arena,
    Heap,
    Cb,
    Size,
    N,
    Used,
    Freed,
    Total,
    Mgmnt,
    Packing,
    UsedMask,
    ResidentMask,
}

impl Column {
    /// The header's names, in the order of the variants.
    pub const NAMES: [&str; 12] = [
        "arena",
        "heap",
        "cb",
        "size",
        "n",
        "used",
        "freed",
        "total",
        "mgmnt",
        "packing",
        "usedmask",
        "residentmask",
    ];

    /// Its name in the header.
    pub fn name(self) -> &'static str {
        Self::NAMES[self as usize]
    }
}

/// A value that cannot be true beside the rest of its row.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Contradiction {
    /// The column to look at.
    pub column: Column,
    /// What is wrong, in words.
    pub problem: String,
}

/// Returns a [`Contradiction`] unless the rule holds.
macro_rules! require {
    ($rule:expr, $column:ident, $($problem:tt)+) => {
        if !$rule {
            return Err(Contradiction { column: Column::$column, problem: format!($($problem)+) });
        }
    };
}

impl Row {
    /// The address after the last byte.
    pub fn end(&self) -> u64 {
        self.address + self.size
    }

    /// The address of a slot. That of slot `total` is where any padding starts.
    pub fn slot_address(&self, slot: u64) -> u64 {
        self.address + self.management + slot * self.slot_size
    }

    /// The slot that holds an address.
    pub fn slot_at(&self, address: u64) -> Option<u64> {
        let slot = address.checked_sub(self.slot_address(0))?.checked_div(self.slot_size)?;
        (slot < self.total).then_some(slot)
    }

    /// The pages that the row touches, numbered from address 0.
    pub fn pages(&self, page_size: u64) -> Range<u64> {
        self.address / page_size..self.end().div_ceil(page_size)
    }

    /// Checks that the row agrees with itself and stays within the limits.
    pub fn check(&self, page_size: u64) -> Result<(), Contradiction> {
        self.check_geometry()?;
        self.check_counts()?;
        let (pages, bits) = (self.pages(page_size), self.resident_mask.as_ref().map_or(0, Mask::bit_length));
        let pages = pages.end - pages.start;
        require!(bits <= pages, ResidentMask, "bit {} is set, but the row touches {pages} pages", bits - 1);
        Ok(())
    }

    fn check_geometry(&self) -> Result<(), Contradiction> {
        let &Self { address, size, slot_size, total, management, .. } = self;
        require!(size > 0, Size, "a row cannot be empty");
        require!(size <= SIZE_LIMIT, Size, "{size} bytes is beyond the limit of 16 TiB for a row");
        let may_be_large = matches!(self.packing, Packing::Regular | Packing::Unused);
        require!(
            size <= BLOCK_LIMIT || may_be_large,
            Size,
            "{size} bytes is beyond the limit of 1 GiB for a block"
        );
        require!(address <= ADDRESS_LIMIT - size, Cb, "{address:#x} is beyond the 56-bit address space");
        require!(total <= SLOT_LIMIT, Total, "{total} slots is beyond the limit of {SLOT_LIMIT} for a row");
        require!(slot_size > 0 || total == 0, N, "there are {total} slots, but they have no size");
        require!(slot_size <= size, N, "a slot of {slot_size} bytes does not fit a row of {size}");
        let needed = u128::from(slot_size) * u128::from(total) + u128::from(management);
        require!(needed <= size.into(), Size, "n * total + mgmnt is {needed}, but size is only {size}");
        Ok(())
    }

    fn check_counts(&self) -> Result<(), Contradiction> {
        let &Self { used, freed, total, packing, .. } = self;
        require!(used <= total, Used, "{used} slots are used, but total is {total}");
        require!(freed <= total - used, Freed, "{used} used and {freed} freed, but total is {total}");
        let (count, bits, touched) = (self.used_mask.count(), self.used_mask.bit_length(), used + freed);
        require!(count == used, UsedMask, "{count} bits are set, but used is {used}");
        require!(bits <= touched, UsedMask, "slot {} is used, but used + freed is {touched}", bits - 1);
        require!(packing != Packing::Unused || used == 0, Used, "an unused block has {used} used slots");
        require!(packing != Packing::Regular || total == 1, Total, "an R row has 1 slot, not {total}");
        Ok(())
    }
}

//! The records of sampled allocations: a *sheet* of them for each sampled page, in a hash table that only grows.
//!
//! A sheet serves the slot sizes within one doubling, so it needs no more records than twice the slots on
//! the page. A page that goes to a quite different size class gets another sheet.

use core::sync::atomic::AtomicU32;
use core::sync::atomic::Ordering::{AcqRel, Acquire};

use crate::base::field::Field;
use crate::features::backtrace::storage;
use crate::os::PAGE_SIZE;

const BUCKET_BITS: u32 = 16;
const HEAT_BITS: u32 = 16;
/// Heat halves every `1 << COOLING_BITS` milliseconds.
const COOLING_BITS: u32 = 8;

/// The position in `storage` of the newest sheet of each bucket, or zero.
pub static BUCKETS: [AtomicU32; 1 << BUCKET_BITS] = [const { AtomicU32::new(0) }; 1 << BUCKET_BITS];

/// The records follow it. It never changes once it is in a bucket.
#[repr(C)]
pub struct Sheet {
    pub key: Key,
    /// The position of the sheet before it in the bucket, or zero.
    pub older: u64,
}

/// Written by the thread that has just been given the slot. All zeros means that nothing is known.
#[repr(C)]
pub struct Record {
    /// A `StackId`, or zero.
    pub stack: Field<u32>,
    /// The low bits of the size. The slot's size gives the others.
    pub requested: Field<u32>,
    pub stamp: Field<u64>,
}

/// A page's address, plus the log of the bytes that one of its records stands for.
#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(transparent)]
pub struct Key(pub u64);

impl Key {
    /// For an allocation whose neighbours start at least `spacing` bytes away.
    #[inline(always)]
    pub fn new(address: u64, spacing: u64) -> Self {
        Self(address & !(PAGE_SIZE as u64 - 1) | u64::from(spacing.clamp(8, PAGE_SIZE as u64).ilog2()))
    }

    /// Neighbouring pages get neighbouring buckets, so that a small heap touches little of the table.
    #[inline(always)]
    pub fn bucket(self) -> usize {
        let far = (self.0 >> 30).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> (64 - BUCKET_BITS);
        ((self.0 >> 14) + far) as usize % (1 << BUCKET_BITS)
    }

    pub fn record_count(self) -> usize {
        PAGE_SIZE >> (self.0 % 64)
    }

    /// The record of the allocation at an address on the page.
    #[inline(always)]
    pub fn index_of(self, address: u64) -> usize {
        (address as usize % PAGE_SIZE) >> (self.0 % 64)
    }
}

/// When a slot was last allocated, and its *heat*: how often that has happened of late.
#[derive(Clone, Copy)]
pub struct Stamp(pub u64);

impl Stamp {
    /// On the monotonic clock.
    pub fn milliseconds(self) -> u64 {
        self.0 >> HEAT_BITS
    }

    pub fn heat(self) -> u64 {
        self.0 % (1 << HEAT_BITS)
    }

    #[inline(always)]
    pub fn reused_at(self, now: u64) -> Self {
        let halvings = (now >> COOLING_BITS).wrapping_sub(self.milliseconds() >> COOLING_BITS);
        let heat = (self.heat() >> halvings.min(HEAT_BITS.into())) + 1;
        Self(now << HEAT_BITS | heat.min((1 << HEAT_BITS) - 1))
    }
}

/// The record for an address. `None` if there is no memory for it.
#[inline(always)]
pub fn find_or_add(address: usize, spacing: usize) -> Option<&'static Record> {
    let key = Key::new(address as u64, spacing as u64);
    let sheet = find(key, BUCKETS[key.bucket()].load(Acquire)).or_else(|| add(key))?;
    // SAFETY: the index is below the number of records that follow the sheet, and they consist of atomics.
    Some(unsafe { &*sheet.add(1).cast::<Record>().add(key.index_of(address as u64)) })
}

#[inline(always)]
fn find(key: Key, mut position: u32) -> Option<*const Sheet> {
    while position != 0 {
        let address = storage::address(position) as *const Sheet;
        // SAFETY: buckets and links hold the positions of finished sheets.
        let sheet = unsafe { &*address };
        if sheet.key == key {
            return Some(address);
        }
        position = sheet.older as u32;
    }
    None
}

#[cold]
#[inline(never)]
fn add(key: Key) -> Option<*const Sheet> {
    let position = storage::reserve(size_of::<Sheet>() + key.record_count() * size_of::<Record>())?;
    let (sheet, bucket) = (storage::address(position) as *mut Sheet, &BUCKETS[key.bucket()]);
    let mut newest = bucket.load(Acquire);
    loop {
        if let Some(found) = find(key, newest) {
            return Some(found);
        }
        // SAFETY: the room was reserved for this, and no other thread knows of it yet.
        unsafe { sheet.write(Sheet { key, older: newest.into() }) };
        // Release pairs with the acquire of whoever reads the bucket.
        match bucket.compare_exchange(newest, position, AcqRel, Acquire) {
            Ok(_) => return Some(sheet),
            Err(newer) => newest = newer,
        }
    }
}

//! The records of sampled allocations: a *sheet* of them for each sampled page, in a hash table that only grows.
//!
//! A sheet serves the slot sizes within one doubling, so it needs no more records than twice the slots on
//! the page. A page that goes to a quite different size class gets another sheet.

use core::sync::atomic::AtomicU32;
use core::sync::atomic::Ordering::{AcqRel, Acquire};

use dfwmalloc_walker::sampling::BUCKET_BITS;
pub use dfwmalloc_walker::sampling::{Key, Stamp};

use crate::base::field::Field;
use crate::features::backtrace::storage;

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
    /// A `CallStackId`, or zero.
    pub call_stack: Field<u32>,
    /// The low bits of the size. The slot's size gives the others.
    pub requested: Field<u32>,
    pub stamp: Field<u64>,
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

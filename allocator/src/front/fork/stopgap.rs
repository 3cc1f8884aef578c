//! What a call does when the gate refuses it, because a `fork` is stuck: it allocates from mappings outside the
//! heap, and leaves its frees for the forking thread. A stopgap block can be freed at any later time, but no
//! dump or total includes it.
//!
//! All of this is under the `Turn`, so a child may inherit it between any two stores. At worst it leaks.

use core::marker::PhantomData;
use core::ptr::NonNull;

use crate::base::config::{ALIGNMENT, MAX_ALLOCATION};
use crate::base::field::Field;
use crate::front::heap::{Foreign, out_of_memory};
use crate::os::fork::Turn;
use crate::os::{self, PAGE_SIZE};
use crate::thread::gate::{self, Pass, Refusal};

/// Small, because one block that stays keeps its whole chunk.
const CHUNK_SIZE: usize = 64 << 10;

/// The start of a mapping. Blocks follow, each after a word that holds its size. No byte is handed out twice.
#[repr(C)]
struct Chunk {
    /// The address of the chunk before this one, or zero.
    older: Field<usize>,
    size: Field<usize>,
    used: Field<usize>,
    live_blocks: Field<usize>,
}

/// The address of the newest chunk, or zero.
static NEWEST_CHUNK: Field<usize> = Field::zero();

/// A free that has yet to be made. It lies in a stopgap block.
struct Postponed {
    older: usize,
    pointer: *mut u8,
    free: unsafe fn(*mut u8),
}

/// The address of the newest of those, or zero.
static NEWEST_POSTPONED: Field<usize> = Field::zero();

impl Chunk {
    /// Every chunk, newest first, with the link that leads to it.
    fn all(turn: &Turn) -> impl Iterator<Item = (&Field<usize>, &Self)> {
        core::iter::successors(Self::follow(turn, &NEWEST_CHUNK), |(_, chunk)| {
            Self::follow(turn, &chunk.older)
        })
    }

    fn follow<'a>(_: &'a Turn, link: &'a Field<usize>) -> Option<(&'a Field<usize>, &'a Self)> {
        // SAFETY: links hold zero or the address of a chunk, which only the holder of the turn unmaps.
        Some((link, unsafe { (link.get() as *const Self).as_ref() }?))
    }

    fn holding(turn: &Turn, pointer: *mut u8) -> Option<(&Field<usize>, &Self)> {
        Self::all(turn).find(|(_, chunk)| (pointer as usize).wrapping_sub(chunk.start()) < chunk.size.get())
    }

    fn add(_: &Turn, room: usize) -> Option<&Self> {
        let size = room.checked_add(size_of::<Self>() + PAGE_SIZE)?.max(CHUNK_SIZE) / PAGE_SIZE * PAGE_SIZE;
        // SAFETY: fresh memory, and zeros are valid fields.
        let chunk = unsafe { &*(os::map_metadata(size)? as *const Self) };
        chunk.older.set(NEWEST_CHUNK.get());
        chunk.size.set(size);
        chunk.used.set(size_of::<Self>());
        NEWEST_CHUNK.set(chunk.start());
        Some(chunk)
    }

    fn start(&self) -> usize {
        core::ptr::from_ref(self) as usize
    }

    fn take(&self, size: usize, align: usize) -> Option<NonNull<u8>> {
        let address =
            (self.start() + self.used.get() + size_of::<usize>()).checked_next_multiple_of(align)?;
        let used = Some(address - self.start() + size.max(1)).filter(|&used| used <= self.size.get())?;
        self.live_blocks.add(1);
        self.used.set(used);
        // SAFETY: the word is aligned, lies in the chunk, and has just been taken.
        unsafe { (address as *mut usize).sub(1).write(size) };
        NonNull::new(address as *mut u8)
    }
}

fn take(size: usize, align: usize) -> Option<NonNull<u8>> {
    let (turn, align) = (Turn::take(), align.max(ALIGNMENT));
    let size = Some(size).filter(|&size| size <= MAX_ALLOCATION)?;
    let in_newest = Chunk::all(&turn).next().and_then(|(_, chunk)| chunk.take(size, align));
    in_newest.or_else(|| Chunk::add(&turn, size.checked_add(align)? + ALIGNMENT)?.take(size, align))
}

/// Frees a stopgap block. Returns false for any other pointer.
unsafe fn release(pointer: *mut u8) -> bool {
    if NEWEST_CHUNK.get() == 0 {
        return false;
    }
    let turn = Turn::take();
    let Some((link, chunk)) = Chunk::holding(&turn, pointer) else { return false };
    chunk.live_blocks.subtract(1);
    if chunk.live_blocks.get() == 0 {
        link.set(chunk.older.get());
        // SAFETY: its last block has been freed, and no link leads to it.
        unsafe { os::unmap(chunk.start()..chunk.start() + chunk.size.get()) };
    }
    true
}

/// The size of the stopgap block at `pointer`, if it points into a chunk.
pub fn size_at(pointer: *mut u8) -> Option<usize> {
    if NEWEST_CHUNK.get() == 0 {
        return None;
    }
    let turn = Turn::take();
    let (_, chunk) = Chunk::holding(&turn, pointer)?;
    let is_block = pointer.addr().is_multiple_of(ALIGNMENT) && pointer.addr() > chunk.start();
    // SAFETY: the word before it is aligned and lies in the chunk.
    is_block.then(|| unsafe { pointer.cast::<usize>().sub(1).read() })
}

/// Passes the gate, or else returns the allocation's result: zeroed memory, or null. A block of a private arena
/// must come from that arena, so its call waits.
#[inline(always)]
pub fn enter_to_allocate(is_private: bool, size: usize, align: usize) -> Result<Pass, *mut u8> {
    gate::enter().or_else(|refusal| {
        if is_private {
            drop(refusal);
            return Ok(gate::wait());
        }
        Err(allocate(refusal, size, align))
    })
}

#[cold]
fn allocate(_: Refusal, size: usize, align: usize) -> *mut u8 {
    take(size, align).map_or_else(out_of_memory, NonNull::as_ptr)
}

/// Has `free` called with `pointer` before the `fork` ends. Without memory for the note, the allocation leaks.
///
/// # Safety
/// That call is safe.
#[cold]
pub unsafe fn free(_: Refusal, pointer: *mut u8, free: unsafe fn(*mut u8)) {
    // SAFETY: the caller gives the pointer up.
    if unsafe { release(pointer) } {
        return;
    }
    if let Some(note) = take(size_of::<Postponed>(), ALIGNMENT) {
        // SAFETY: a fresh block of that size.
        unsafe { note.cast().write(Postponed { older: NEWEST_POSTPONED.get(), pointer, free }) };
        NEWEST_POSTPONED.set(note.as_ptr() as usize);
    }
}

/// Moves an allocation into a stopgap block. Returns null, and keeps the allocation, on failure.
///
/// # Safety
/// `pointer` is a live allocation, which `usable_size` measures without changing the heap, and `free` frees.
#[cold]
pub unsafe fn reallocate(
    refusal: Refusal,
    pointer: *mut u8,
    size: usize,
    align: usize,
    usable_size: unsafe fn(*mut u8) -> usize,
    free: unsafe fn(*mut u8),
) -> *mut u8 {
    let Some(moved) = take(size, align) else { return out_of_memory() };
    // SAFETY: the caller's promise. The two are distinct, and both hold what is copied.
    unsafe {
        moved.as_ptr().copy_from_nonoverlapping(pointer, usable_size(pointer).min(size));
        self::free(refusal, pointer, free);
    }
    moved.as_ptr()
}

/// For the forking thread, which has the turn: makes the frees that were left to it.
pub(super) fn make_postponed_frees() {
    while let Some(note) = NonNull::new(NEWEST_POSTPONED.get() as *mut Postponed) {
        // SAFETY: `free` wrote the note, with its caller's promise, and it leaves the list before it is used.
        unsafe {
            let Postponed { older, pointer, free } = note.read();
            NEWEST_POSTPONED.set(older);
            release(note.as_ptr().cast());
            free(pointer);
        }
    }
}

/// A pointer that is not in the heap is a stopgap block, or else `F`'s.
pub struct StopgapOr<F>(PhantomData<F>);

impl<F: Foreign> Foreign for StopgapOr<F> {
    unsafe fn free(pointer: *mut u8) {
        // SAFETY: the caller's promise.
        unsafe {
            if !release(pointer) {
                F::free(pointer);
            }
        }
    }

    unsafe fn usable_size(pointer: *mut u8) -> usize {
        // SAFETY: the caller's promise.
        size_at(pointer).unwrap_or_else(|| unsafe { F::usable_size(pointer) })
    }
}

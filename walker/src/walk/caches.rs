//! The thread caches: whose they are, and the free slots that wait in them.

use core::ops::Range;

use super::{ADDRESS_LIMIT, THREAD_NAME_SIZE, Walker};
use crate::layout::{MAX_CLASSES, Place};

/// Linux has no more thread ids than this.
const MAX_CACHES: u32 = 1 << 22;

impl Walker<'_> {
    /// Calls `visit` with the address of each cache, and notes a list that is broken or runs in a circle.
    pub(super) fn for_each_cache(&mut self, mut visit: impl FnMut(&mut Self, u64)) {
        let mut next = self.number(self.roots.newest_cache, Place::WORD);
        let mut landmark = 0;
        for count in 1..MAX_CACHES {
            match next {
                Some(0) => return,
                _ if self.should_stop() => return,
                Some(cache) if cache != landmark && cache < ADDRESS_LIMIT && cache.is_multiple_of(8) => {
                    visit(self, cache);
                    next = self.number(cache, self.layout.cache.older);
                    landmark = if count.is_power_of_two() { cache } else { landmark };
                }
                _ => break,
            }
        }
        self.lost_caches = true;
    }

    pub(super) fn write_threads(&mut self) {
        self.for_each_cache(|walker, cache| _ = walker.write_thread(cache));
    }

    fn write_thread(&mut self, cache: u64) -> Option<()> {
        // A cache with no thread has zero here, or an id that no thread can have.
        let thread =
            self.number(cache, self.layout.cache.thread_id).filter(|id| (1..1 << 31).contains(id))?;
        let arena = self.number(cache, self.layout.cache.home)? >> self.layout.arena_shift;
        let mut buffer = [0; THREAD_NAME_SIZE];
        let name = self.source.thread_name(thread as u32, &mut buffer)?;
        self.writer.note("thread").number(arena).number(thread).text(name);
        Some(())
    }

    /// Clears the bit of each slot of the batch that waits in a cache.
    pub(super) fn subtract_caches(&mut self) {
        self.for_each_cache(|walker, cache| {
            let is_sound =
                walker.subtract_supplies(cache).and_then(|()| walker.subtract_parcels(cache)).is_some();
            walker.lost_caches |= !is_sound;
        });
    }

    fn subtract_supplies(&mut self, cache: u64) -> Option<()> {
        let layout = &self.layout.cache;
        let mut words = [[[0; 8]; MAX_CLASSES]; 2];
        // A supply that moves gets its new base before its new top. So the tops are read first: the other way
        // round would take in stale entries of other supplies.
        for (array, words) in [layout.tops, layout.bases].into_iter().zip(&mut words) {
            let bytes = words.get_mut(..layout.tops.length as usize)?.as_flattened_mut();
            self.source.read(array.at(cache, 0), bytes).then_some(())?;
        }
        for (top, base) in words[0].iter().zip(&words[1]).take(layout.tops.length as usize) {
            let (top, base) = (u64::from_ne_bytes(*top), u64::from_ne_bytes(*base));
            if base < top {
                (cache <= base && top <= cache + u64::from(layout.size)).then_some(())?;
                self.subtract_entries(base..top)?;
            }
        }
        Some(())
    }

    /// Libraries before 0.2 have an outbox, from which slots move to the parcels. So it is read first.
    fn subtract_parcels(&mut self, cache: u64) -> Option<()> {
        let layout = &self.layout.cache;
        for parcels in [layout.outbox, layout.parcels] {
            for parcel in (0..parcels.length).map(|index| parcels.at(cache, index.into())) {
                let entries = layout.parcel_entries;
                let length = self
                    .number(parcel, layout.parcel_length)
                    .filter(|length| *length <= entries.length.into())?;
                self.subtract_entries(entries.at(parcel, 0)..entries.at(parcel, length))?;
            }
        }
        Some(())
    }

    fn subtract_entries(&mut self, addresses: Range<u64>) -> Option<()> {
        let layout = &self.layout.cache;
        let mut buffer = [0; 512];
        for address in addresses.clone().step_by(buffer.len()) {
            let bytes = &mut buffer[..(addresses.end - address).min(512) as usize];
            self.source.read(address, bytes).then_some(())?;
            for entry in bytes.as_chunks().0.iter().map(|entry| u64::from_ne_bytes(*entry)) {
                self.batch.mark_free(entry & layout.address_mask, entry & layout.never_used != 0);
            }
        }
        Some(())
    }
}

//! The free space of a heap, which every model shares.

use std::collections::BTreeSet;
use std::mem::take;

use super::extents::{Extent, Extents};

/// The free extents of a heap that starts at address 0 and only grows.
pub struct FreeSpace {
    by_address: Extents,
    by_size: BTreeSet<(u64, u64)>,
    /// The smallest block: a split never leaves less.
    minimum: u64,
    end: u64,
}

impl FreeSpace {
    pub fn new(minimum: u64) -> Self {
        Self { by_address: Extents::default(), by_size: BTreeSet::new(), minimum, end: 0 }
    }

    pub fn heap_size(&self) -> u64 {
        self.end
    }

    /// Extends the heap, and returns the new bytes, which are not yet listed as free.
    pub fn grow(&mut self, size: u64) -> Extent {
        self.end += size;
        Extent { start: self.end - size, size }
    }

    /// Extends the heap, and returns the free extent at its end.
    pub fn grow_free(&mut self, size: u64) -> Extent {
        let new = self.grow(size);
        self.release(new)
    }

    /// The lowest free extent of at least `size` bytes that ends after `from`.
    pub fn first_fit(&self, from: u64, size: u64) -> Option<Extent> {
        self.by_address.first_fit(from, size)
    }

    /// The smallest free extent of at least `size` bytes, and of those the lowest.
    pub fn best_fit(&self, size: u64) -> Option<Extent> {
        self.by_size.range((size, 0)..).next().map(|&(size, start)| Extent { start, size })
    }

    /// The free extent that holds `address`.
    pub fn at(&self, address: u64) -> Option<Extent> {
        self.by_address.at(address)
    }

    /// Lists an extent as free, without merging.
    pub fn insert(&mut self, extent: Extent) {
        if extent.size > 0 {
            self.by_address = take(&mut self.by_address).with(extent);
            self.by_size.insert((extent.size, extent.start));
        }
    }

    pub fn remove(&mut self, extent: Extent) {
        self.by_address = take(&mut self.by_address).without(extent.start);
        self.by_size.remove(&(extent.size, extent.start));
    }

    /// Joins an extent that is not listed with the free extent on either side, which it removes.
    pub fn absorb_neighbours(&mut self, extent: Extent) -> Extent {
        let neighbours = [extent.start.checked_sub(1).and_then(|last| self.at(last)), self.at(extent.end())];
        neighbours.into_iter().flatten().inspect(|&free| self.remove(free)).fold(extent, Extent::join)
    }

    /// Lists an extent as free, merged with its neighbours, and returns the result.
    pub fn release(&mut self, extent: Extent) -> Extent {
        let merged = self.absorb_neighbours(extent);
        self.insert(merged);
        merged
    }

    /// Takes a block of `size` bytes from the front of a free extent.
    pub fn carve(&mut self, free: Extent, size: u64) -> Extent {
        self.remove(free);
        let (block, rest) = free.split(size, self.minimum);
        self.insert(rest);
        block
    }

    /// Shrinks a block, or grows it into the free extent that follows.
    pub fn resize(&mut self, block: Extent, size: u64) -> Option<Extent> {
        let next = self.at(block.end());
        let room = next.map_or(block, |next| block.join(next));
        (room.size >= size).then(|| {
            next.inspect(|&next| self.remove(next));
            let (block, rest) = room.split(size, self.minimum);
            self.insert(rest);
            block
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn free_runs(used: &[bool]) -> Vec<Extent> {
        let mut start = 0;
        let runs = used.chunk_by(|a, b| a == b).map(|run| {
            start += run.len() as u64;
            (run[0], Extent { start: start - run.len() as u64, size: run.len() as u64 })
        });
        runs.filter(|(used, _)| !used).map(|(_, extent)| extent).collect()
    }

    #[test]
    fn searches_agree_with_a_map_of_bytes() {
        let mut random = fastrand::Rng::with_seed(1);
        let (mut space, mut used, mut blocks) = (FreeSpace::new(1), [false; 600], Vec::new());
        space.grow_free(600);
        for _ in 0..5000 {
            let (from, size) = (random.u64(..600), random.u64(1..20));
            let fits: Vec<_> = free_runs(&used).into_iter().filter(|run| run.size >= size).collect();
            assert_eq!(space.best_fit(size), fits.iter().copied().min_by_key(|run| run.size));
            let first = space.first_fit(from, size);
            assert_eq!(first, fits.iter().copied().find(|run| run.end() > from));
            if let Some(free) = first {
                let block = space.carve(free, size);
                used[block.start as usize..block.end() as usize].fill(true);
                blocks.push(block);
            } else if !blocks.is_empty() {
                let block = blocks.swap_remove(random.usize(..blocks.len()));
                used[block.start as usize..block.end() as usize].fill(false);
                space.release(block);
            }
        }
    }
}

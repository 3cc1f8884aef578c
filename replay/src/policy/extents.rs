//! Extents in address order, searchable by size in logarithmic time.
//!
//! A treap whose nodes know the largest extent below them. First fit over a plain list would be
//! quadratic on exactly the traces that are worth studying.

use std::cmp::Ordering;

/// A run of bytes in a model's heap.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Extent {
    pub start: u64,
    pub size: u64,
}

impl Extent {
    pub fn end(self) -> u64 {
        self.start + self.size
    }

    /// The first `size` bytes and the rest. A rest under `minimum` stays with the first part.
    pub fn split(self, size: u64, minimum: u64) -> (Self, Self) {
        let size = if self.size - size < minimum { self.size } else { size };
        (Self { start: self.start, size }, Self { start: self.start + size, size: self.size - size })
    }

    /// This extent and one that touches it, as one.
    pub fn join(self, other: Self) -> Self {
        Self { start: self.start.min(other.start), size: self.size + other.size }
    }
}

/// A set of extents that do not overlap.
#[derive(Default)]
pub struct Extents(Option<Box<Node>>);

struct Node {
    extent: Extent,
    /// The largest size in this subtree.
    largest: u64,
    /// No lower than the priority of either child. It shapes the tree and never affects a result.
    priority: u32,
    below: Extents,
    above: Extents,
}

impl Node {
    fn into_tree(mut self: Box<Self>) -> Extents {
        self.largest = self.extent.size.max(self.below.largest()).max(self.above.largest());
        Extents(Some(self))
    }
}

impl Extents {
    pub fn with(self, extent: Extent) -> Self {
        let (below, above) = Default::default();
        self.with_node(Box::new(Node { extent, largest: 0, priority: fastrand::u32(..), below, above }))
    }

    pub fn without(self, start: u64) -> Self {
        let Some(mut node) = self.0 else { return self };
        match start.cmp(&node.extent.start) {
            Ordering::Less => node.below = node.below.without(start),
            Ordering::Greater => node.above = node.above.without(start),
            Ordering::Equal => return node.below.append(node.above),
        }
        node.into_tree()
    }

    /// The lowest extent of at least `size` bytes that ends after `from`.
    pub fn first_fit(&self, from: u64, size: u64) -> Option<Extent> {
        let node = self.0.as_ref().filter(|node| node.largest >= size)?;
        if node.extent.end() <= from {
            return node.above.first_fit(from, size);
        }
        let here = (node.extent.size >= size).then_some(node.extent);
        node.below.first_fit(from, size).or(here).or_else(|| node.above.first_fit(from, size))
    }

    /// The extent that holds `address`.
    pub fn at(&self, address: u64) -> Option<Extent> {
        let node = self.0.as_ref()?;
        if address < node.extent.start {
            node.below.at(address)
        } else if address < node.extent.end() {
            Some(node.extent)
        } else {
            node.above.at(address)
        }
    }

    fn largest(&self) -> u64 {
        self.0.as_ref().map_or(0, |node| node.largest)
    }

    fn with_node(self, mut new: Box<Node>) -> Self {
        match self.0 {
            Some(mut node) if node.priority > new.priority => {
                if new.extent.start < node.extent.start {
                    node.below = node.below.with_node(new);
                } else {
                    node.above = node.above.with_node(new);
                }
                node.into_tree()
            }
            root => {
                (new.below, new.above) = Self(root).split(new.extent.start);
                new.into_tree()
            }
        }
    }

    fn split(self, start: u64) -> (Self, Self) {
        let Some(mut node) = self.0 else { return Default::default() };
        let other;
        if node.extent.start < start {
            (node.above, other) = node.above.split(start);
            (node.into_tree(), other)
        } else {
            (other, node.below) = node.below.split(start);
            (other, node.into_tree())
        }
    }

    fn append(self, higher: Self) -> Self {
        match (self.0, higher.0) {
            (None, tree) | (tree, None) => Self(tree),
            (Some(mut low), Some(high)) if low.priority > high.priority => {
                low.above = low.above.append(Self(Some(high)));
                low.into_tree()
            }
            (low, Some(mut high)) => {
                high.below = Self(low).append(high.below);
                high.into_tree()
            }
        }
    }
}

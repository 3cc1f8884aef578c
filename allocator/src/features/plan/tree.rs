//! The sites of a plan as a tree of frames, which a call stack follows from its innermost frame outward.
//!
//! A frame is known by its offset in a file, and a file is loaded at a multiple of the page size. So the low bits of
//! its return address are known even before its library is loaded. They index the innermost frames, and most call
//! stacks leave the tree there.

use core::iter::successors;
use core::ops::Range;

use dfwmalloc_protocol::plan::{self as text, MAX_FRAMES, MAX_SITES, Plan};

use crate::base::field::{Field, Link};
use crate::base::size_class::{CLASS_COUNT, MAX_SLOT_SIZE, SizeClass};
use crate::features::backtrace::Readable;
use crate::features::backtrace::rules::{self, SharedRule};
use crate::features::backtrace::unwind::Registers;
use crate::os::PAGE_SIZE;

const BUCKETS: usize = 1024;
/// Marks an address of which only the low bits are known.
const UNSEEN: usize = 1 << 63;

/// A set of size classes. All zeros is the empty one.
pub struct Classes([Field<u64>; CLASS_COUNT.div_ceil(64)]);

impl Classes {
    #[inline(always)]
    pub fn has(&self, class: SizeClass) -> bool {
        self.0[class.index() / 64].get() & 1 << (class.index() % 64) != 0
    }

    fn add_those_of(&self, site: &text::Site<'_>) {
        for sizes in site.sizes() {
            let ends = [*sizes.start(), (*sizes.end()).min(MAX_SLOT_SIZE as u64)];
            if let [Some(first), Some(last)] = ends.map(|size| SizeClass::of(size as usize)) {
                (first.index()..=last.index())
                    .for_each(|at| self.0[at / 64].update(|word| word | 1 << (at % 64)));
            }
        }
    }
}

/// A frame, as the caller of its parent.
#[repr(C)]
struct Node {
    /// Its return address. `rule` is written first.
    address: Field<usize>,
    next_sibling: Link<Node>,
    first_child: Link<Node>,
    /// The first of the sites that end here.
    first_site: Link<Site>,
    rule: SharedRule,
    /// Those of all sites that end here or further out.
    classes: Classes,
    parent: Link<Node>,
    /// The address is in a file that is never unloaded.
    is_final: Field<bool>,
    /// Its place among the plan's files.
    file: Field<usize>,
    offset: Field<usize>,
}

struct Site {
    classes: Classes,
    pool: Field<usize>,
    next: Link<Site>,
}

/// All zeros is an empty tree. Only the part in use is ever touched.
#[repr(C)]
pub struct Tree {
    /// Where the allocator's own code lies.
    pub own_code: Range<usize>,
    /// Those of all sites.
    pub classes: Classes,
    node_count: Field<usize>,
    innermost: [Link<Node>; BUCKETS],
    sites: [Site; MAX_SITES],
    nodes: [Node; MAX_SITES * MAX_FRAMES],
}

impl Tree {
    /// Adds the sites of a plan to an empty tree.
    pub fn fill(&'static self, plan: Plan<'_>) {
        for (site, written) in self.sites.iter().zip(plan.sites()) {
            let mut last = None;
            for frame in written.frames() {
                let file = plan.files().position(|file| file.name == frame.file).unwrap_or(0);
                let node = self.find_or_add(last, file, frame.offset as usize);
                node.classes.add_those_of(&written);
                last = Some(node);
            }
            let Some(last) = last else { continue };
            [&self.classes, &site.classes].iter().for_each(|classes| classes.add_those_of(&written));
            site.pool.set(written.pool);
            site.next.set(last.first_site.get());
            last.first_site.set(Some(site));
        }
    }

    fn find_or_add(
        &'static self,
        parent: Option<&'static Node>,
        file: usize,
        offset: usize,
    ) -> &'static Node {
        let address = offset.wrapping_add(1) | UNSEEN;
        let first = parent.map_or(&self.innermost[address % BUCKETS], |parent| &parent.first_child);
        let is_same = |node: &&Node| (node.file.get(), node.offset.get()) == (file, offset);
        successors(first.get(), |node| node.next_sibling.get()).find(is_same).unwrap_or_else(|| {
            let node = &self.nodes[self.node_count.get()];
            self.node_count.add(1);
            node.address.set(address);
            node.file.set(file);
            node.offset.set(offset);
            node.parent.set(parent);
            node.next_sibling.set(first.get());
            first.set(Some(node));
            node
        })
    }

    /// False for most callers of `malloc` that begin no site.
    #[inline(always)]
    pub fn may_begin_at(&self, return_address: usize) -> bool {
        self.innermost[return_address % BUCKETS].get().is_some() || self.own_code.contains(&return_address)
    }

    /// The pool of the shortest site that has the class, and with which the call stack begins.
    #[inline(always)]
    pub fn pool_for(&self, class: SizeClass, mut at: Registers, plan: &Plan<'_>) -> Option<usize> {
        let mut memory = Readable::around(at.sp);
        while self.own_code.contains(&at.ip) {
            at = at.caller(rules::find(at.ip - 1, &mut None)?.0, &mut memory)?;
        }
        let mut node = Node::find(&self.innermost[at.ip % BUCKETS], at.ip, plan)?;
        let mut repeats_left = MAX_FRAMES;
        while node.classes.has(class) {
            if let Some(site) =
                successors(node.first_site.get(), |it| it.next.get()).find(|it| it.classes.has(class))
            {
                return Some(site.pool.get());
            }
            let mut rule = node.rule.get();
            node = loop {
                at = at.caller(rule, &mut memory)?;
                match Node::find(&node.first_child, at.ip, plan) {
                    Some(child) => break child,
                    // Sampling keeps only the first of equal frames, so a plan has no repeats.
                    None => {
                        rule = successors(Some(node), |it| it.parent.get())
                            .find(|it| it.address.get() == at.ip)?
                            .rule
                            .get()
                    }
                }
                // However deep a recursion is, a sample would have ended here.
                repeats_left = usize::checked_sub(repeats_left, 1)?;
            };
        }
        None
    }
}

impl Node {
    /// Searches a list of siblings.
    #[inline(always)]
    fn find(first: &Link<Self>, address: usize, plan: &Plan<'_>) -> Option<&'static Self> {
        let mut node = first.get()?;
        loop {
            let difference = node.address.get() ^ address;
            if difference == 0 || (difference.is_multiple_of(PAGE_SIZE) && node.learns(address, plan)) {
                return Some(node);
            }
            node = node.next_sibling.get()?;
        }
    }

    /// Whether this is its return address, which it then keeps.
    #[cold]
    #[inline(never)]
    fn learns(&self, address: usize, plan: &Plan<'_>) -> bool {
        let found = (!self.is_final.get()).then(|| rules::find(address - 1, &mut None)).flatten();
        let Some((rule, module)) = found else { return self.address.get() == address };
        let is_ours = module.offset_of(address - 1) == self.offset.get()
            && plan.files().nth(self.file.get()).is_some_and(|file| file.has_build_id(module.build_id()));
        if is_ours {
            self.rule.set(rule);
            self.address.set(address);
            self.is_final.set(module.is_permanent);
        }
        is_ours
    }
}

//! Chooses the pages to read, names the blocks on them, and adds them up by type.

use std::cmp::Reverse;

use dfwmalloc_analysis::total_holding;
use dfwmalloc_program::Program;
use dfwmalloc_protocol::dump::{Holding, Mask, Naming, PAGES_IN_WINDOW, Type};
use dfwmalloc_python::{HEAD_SIZE, Objects};
use dfwmalloc_walker::PAGE;
use foldhash::HashMap;

use crate::blocks::{Block, Outline};
use crate::cxx::Classes;
use crate::pins::Pins;
use crate::tally::{Amount, Page, Tally, Uncertain};

/// Unnamed blocks larger than this are grouped by powers of two.
const LARGEST_OWN_GROUP: u64 = 1024;
/// The dump says where this many types are: those that pin most, and as many that hold most.
const MAPPED_TYPES: usize = 40;
/// Blocks of further types count as unnamed.
const MOST_TYPES: usize = 20_000;
/// Of one block, at most so many pages are asked whether they are shared.
const MOST_PROBES: u64 = 4096;

/// What a block turned out to be.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Kind {
    /// By the number that [`Objects`] gave its type.
    Python(usize),
    /// By the number that [`Classes`] gave its class.
    Cxx(usize),
    Unnamed(u64),
}

/// Types of one name are one to the reader: a function that defines a class makes a new type at each call.
#[derive(Default)]
struct Group {
    /// Its names. The figures are filled in last.
    found: Type,
    is_named: bool,
    /// The size under which its first block would be listed if it had no name.
    size: u64,
    tally: Tally,
    pages: Vec<u64>,
    /// Its part of the page being read.
    part: Amount,
    /// How many more of its live bytes are shared than the first pages of its blocks suggest.
    shared_beyond: f64,
}

pub struct Census<'a, 'p> {
    program: &'a mut Program<'p>,
    pins: Pins<'a>,
    objects: Option<&'a mut Objects>,
    classes: Classes,
    is_shared: &'a mut dyn FnMut(u64) -> bool,
    /// A page is read with a chance in proportion to what its blocks hold and pin, and for certain from this much on.
    certain_from: f64,
    pid: u64,
    groups: Vec<Group>,
    by_kind: HashMap<Kind, usize>,
    by_name: HashMap<(String, Option<String>, String), usize>,
    read: Tally,
    uncertain: Uncertain,
    naming: Naming,
    bytes: Vec<u8>,
    on_page: Vec<usize>,
}

impl<'a, 'p> Census<'a, 'p> {
    pub fn new(
        program: &'a mut Program<'p>,
        pins: Pins<'a>,
        objects: Option<&'a mut Objects>,
        is_shared: &'a mut dyn FnMut(u64) -> bool,
        most_pages: u64,
        pid: u64,
    ) -> Self {
        let (pages, bytes) = pins.extent();
        Self {
            program,
            pins,
            objects,
            is_shared,
            pid,
            classes: Classes::default(),
            certain_from: if pages > most_pages { bytes / most_pages as f64 } else { 0.0 },
            groups: Vec::new(),
            by_kind: HashMap::default(),
            by_name: HashMap::default(),
            read: Tally::default(),
            uncertain: Uncertain::default(),
            naming: Naming::default(),
            bytes: Vec::new(),
            on_page: Vec::new(),
        }
    }

    /// Takes in the blocks that start on one page.
    pub fn count(&mut self, outline: &Outline, blocks: impl Iterator<Item = Block>) {
        let &Outline { first, ref last, count, live } = outline;
        let (rates, number) = (self.pins.rates(outline), first.start / PAGE);
        let whole = Amount { count: count as f64, live: live as f64, pinned: rates.of_all(last, live) };
        let chance = (whole.live + whole.pinned) / self.certain_from;
        let page = self.uncertain.admit(Page { whole, chance, is_shared: (self.is_shared)(number) });
        self.naming.pages += 1;
        if page.chance < 1.0 && lot(self.pid, number) >= page.chance {
            return;
        }
        self.naming.pages_read += 1;
        self.read.add(whole, page);

        let start = first.pointer();
        self.copy(start, last.end().min(last.pointer() + HEAD_SIZE));
        let mut previous = None;
        for block in blocks {
            let kind = self.kind(&block, (block.pointer() - start) as usize);
            let index = match previous {
                Some((previous, index)) if previous == kind => index,
                _ => self.group(kind, &block),
            };
            previous = Some((kind, index));
            let part = &mut self.groups[index].part;
            if part.count == 0.0 {
                self.on_page.push(index);
            }
            part.count += 1.0;
            part.live += block.size as f64;
            part.pinned += rates.of(&block);
        }
        if let Some((_, index)) = previous {
            self.groups[index].shared_beyond +=
                self.shared_beyond(last, page.is_shared) / page.chance.min(1.0);
        }
        for index in self.on_page.drain(..) {
            let group = &mut self.groups[index];
            group.tally.add(std::mem::take(&mut group.part), page);
            group.pages.extend(group.is_named.then_some(number));
        }
    }

    /// A worker that so much as refers to a large object gets its own copy of the first page, and shares the rest.
    fn shared_beyond(&mut self, block: &Block, is_first_shared: bool) -> f64 {
        let step = (block.size / PAGE).div_ceil(MOST_PROBES).max(1) * PAGE;
        let mut unlike = 0;
        for address in ((block.start / PAGE + 1) * PAGE..block.end()).step_by(step as usize) {
            if self.pins.is_resident(address) && (self.is_shared)(address / PAGE) != is_first_shared {
                unlike += step.min(block.end() - address);
            }
        }
        if is_first_shared { -(unlike as f64) } else { unlike as f64 }
    }

    /// Reads as far as the pages are resident. A block beyond that stays unnamed.
    fn copy(&mut self, start: u64, mut end: u64) {
        let mut pages = [start, (start / PAGE + 1) * PAGE].into_iter();
        end = pages.find(|&page| page < end && !self.pins.is_resident(page)).unwrap_or(end);
        self.bytes.resize(end.saturating_sub(start) as usize, 0);
        if !self.bytes.is_empty() && !self.program.source().read(start, &mut self.bytes) {
            self.bytes.clear();
        }
    }

    #[inline]
    fn kind(&mut self, block: &Block, offset: usize) -> Kind {
        let size = block.size - block.header;
        let head = self.bytes.get(offset..).unwrap_or_default();
        let head = &head[..head.len().min(size.min(HEAD_SIZE) as usize)];
        // With glibc, the program may also use the first word of the next chunk.
        let usable = size + block.header / 2;
        let python = self.objects.as_mut().and_then(|objects| objects.type_of(self.program, head, usable));
        let named = python.map(Kind::Python).or_else(|| self.classes.of(self.program, head).map(Kind::Cxx));
        named.unwrap_or(unnamed(block))
    }

    fn group(&mut self, kind: Kind, block: &Block) -> usize {
        if let Some(&index) = self.by_kind.get(&kind) {
            return index;
        }
        let name = match (kind, &self.objects) {
            (Kind::Python(number), Some(objects)) => {
                let found = objects.name(number).clone();
                Some(("python".into(), found.module, found.name))
            }
            (Kind::Cxx(number), _) => Some(("c++".into(), None, self.classes.name(number).into())),
            _ => None,
        };
        let (next, size) = (self.groups.len(), group_size(block));
        let index = match name {
            Some(name) if self.by_name.contains_key(&name) => self.by_name[&name],
            Some(_) if self.by_name.len() == MOST_TYPES => return self.group(unnamed(block), block),
            Some(name) => {
                let (language, module, bare) = name.clone();
                let found = Type { language, module, name: bare, ..Type::default() };
                self.groups.push(Group { found, is_named: true, size, ..Group::default() });
                *self.by_name.entry(name).or_insert(next)
            }
            None => {
                self.groups.push(Group { size, ..Group::default() });
                next
            }
        };
        *self.by_kind.entry(kind).or_insert(index)
    }

    pub fn finish(mut self) -> Naming {
        for (kind, &index) in &self.by_kind {
            if let (Kind::Python(number), Some(objects)) = (kind, &self.objects) {
                self.groups[index].is_named &= objects.is_believable(*number);
            }
        }
        let mut types = Vec::new();
        for Group { found, is_named, size, tally, pages, shared_beyond, .. } in self.groups {
            let mut holding = tally.estimate(&self.read, &self.uncertain);
            holding.shared[1] =
                holding.shared[1].saturating_add_signed(shared_beyond as i64).min(holding.live);
            if is_named {
                types.push((Type { holding, ..found }, pages));
            } else {
                let sum = self.naming.unnamed.entry(size).or_default();
                *sum = total_holding([&*sum, &holding]);
            }
        }
        for weight in [|it: &Holding| it.live, |it: &Holding| it.pinned] {
            types.sort_by_key(|(found, _)| Reverse(weight(&found.holding)));
            for (found, pages) in types.iter_mut().take(MAPPED_TYPES).filter(|(it, _)| it.pages.is_empty()) {
                found.pages = windows(pages);
            }
        }
        self.naming.types = (1..).zip(types.into_iter().map(|(found, _)| found)).collect();
        self.naming
    }
}

fn unnamed(block: &Block) -> Kind {
    Kind::Unnamed(group_size(block))
}

fn group_size(block: &Block) -> u64 {
    if block.size > LARGEST_OWN_GROUP { block.size.next_power_of_two() } else { block.size }
}

/// A number from 0 to 1 that depends on the process and the page alone. So two dumps of a process read the same pages,
/// and their difference is not that of two samples; but forked workers read different ones, and their errors are
/// independent.
fn lot(pid: u64, page: u64) -> f64 {
    fastrand::Rng::with_seed((page ^ pid << 36).wrapping_mul(0x9e37_79b9_7f4a_7c15)).f64()
}

fn windows(pages: &mut [u64]) -> Vec<(u64, Mask)> {
    pages.sort_unstable();
    let window = |pages: &[u64]| {
        let mut words = [0; PAGES_IN_WINDOW as usize / 64];
        pages.iter().map(|page| page - pages[0]).for_each(|bit| words[bit as usize / 64] |= 1 << (bit % 64));
        (pages[0] * PAGE, Mask::from_words(&words))
    };
    pages.chunk_by(|a, b| a / PAGES_IN_WINDOW == b / PAGES_IN_WINDOW).map(window).collect()
}

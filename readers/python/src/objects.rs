//! The type of the Python object in a used block.
//!
//! ```text
//! | debug marks | dict, weak references | collector's links | count, type | …
//!   32, 16 or 0        16 or 0               16 or 0
//! ```
//!
//! The type's flags say which of the middle two its objects have, so a word is taken for a type only at the one place
//! that this type would put it, and only in a block of a size that this type would ask for.

use dfwmalloc_program::{Program, word_at};
use dfwmalloc_protocol::dump::Python;
use dfwmalloc_walker::ADDRESS_LIMIT;
use foldhash::HashMap;

use crate::interpreter::Interpreter;
use crate::type_object::{Names, TypeName, TypeObject};

/// How much of a block [`Objects::type_of`] looks at.
pub const HEAD_SIZE: u64 = 80;
/// Bytes in a `PyGC_Head`, and in each of the other optional parts.
pub const GC_HEADER: u64 = 16;
/// Under the debug hooks, the second word of a block from `PyObject_Malloc`.
pub const OBJECT_MARKS: u64 = u64::from_le_bytes(*b"o\xfd\xfd\xfd\xfd\xfd\xfd\xfd");
/// The same for `PyMem_RawMalloc`, which `PyObject_Malloc` asks in turn for what is too large for a pool.
const RAW_MARKS: u64 = u64::from_le_bytes(*b"r\xfd\xfd\xfd\xfd\xfd\xfd\xfd");

/// From this version on, an object may be immortal, and the top of its count may hold flags.
const IMMORTALS: (u32, u32) = (3, 12);
/// From this version on, an object on a free list has the link to the next in place of its count.
const LINKED_BY_COUNT: (u32, u32) = (3, 14);
/// The types with free lists that can be long enough to matter.
const WITH_FREE_LIST: [&str; 3] = ["tuple", "list", "dict"];
/// Counts below this cannot be addresses: the lowest that a program is loaded at.
const LOWEST_ADDRESS: u64 = 4 << 20;
/// What an allocator adds to a request, beyond an eighth of it: rounding, a rest too small to split, debug marks.
const MOST_ROUNDING: u64 = 64;
/// Each word that could be a type costs a few reads. After this many, only the types seen so far are named.
const MOST_CANDIDATES: usize = 200_000;

/// What the blocks of one type look like.
#[derive(Clone, Copy)]
struct Shape {
    /// An index of [`Objects::types`].
    number: usize,
    /// The same for its objects on a free list.
    number_when_dead: Option<usize>,
    /// The bytes in front of its objects.
    header: u64,
    has_links: bool,
    smallest_block: u64,
    largest_block: u64,
}

struct Type {
    name: TypeName,
    address: u64,
    /// The blocks that were taken for its objects.
    seen: u64,
    /// The highest count of references that it was seen with, if each object holds one.
    references: Option<u64>,
}

/// Names the objects of one interpreter, and remembers each type.
pub struct Objects {
    version: (u32, u32),
    type_type: u64,
    has_debug_hooks: bool,
    shapes: HashMap<u64, Option<Shape>>,
    types: Vec<Type>,
    names: Names,
}

impl Objects {
    pub(crate) fn new(interpreter: &Interpreter) -> Self {
        let &Interpreter { version, type_type, has_debug_hooks, .. } = interpreter;
        let (shapes, types, names) = (HashMap::default(), Vec::new(), Names::new(version));
        Self { version, type_type, has_debug_hooks, shapes, types, names }
    }

    /// The name of a type, by the number that [`type_of`](Self::type_of) gave.
    pub fn name(&self, number: usize) -> &TypeName {
        &self.types[number].name
    }

    /// False for a class that far more blocks claim than hold a reference to it. Those are copies or forgeries.
    pub fn is_believable(&self, number: usize) -> bool {
        let Type { seen, references, .. } = self.types[number];
        references.is_none_or(|references| seen / 2 <= references)
    }

    /// The number of the type of the object in a block of `size` bytes that starts with `head`.
    pub fn type_of(&mut self, program: &mut Program<'_>, mut head: &[u8], mut size: u64) -> Option<usize> {
        if self.has_debug_hooks {
            let marks = if word_at(head, 8)? == RAW_MARKS { 32 } else { 16 };
            word_at(head, marks - 8).filter(|&word| word == OBJECT_MARKS)?;
            (head, size) = (&head[marks..], size.checked_sub(marks as u64)?);
        }
        let number = [0, GC_HEADER, 2 * GC_HEADER]
            .into_iter()
            .find_map(|header| self.behind(program, head, header, size))?;
        let found = &mut self.types[number];
        found.seen += 1;
        // The program may be making more of them.
        if found.seen.is_power_of_two() && found.references.is_some_and(|it| it < found.seen) {
            found.references = found.references.max(program.word(found.address));
        }
        Some(number)
    }

    /// The same, if the object starts `header` bytes into the block.
    #[inline]
    fn behind(&mut self, program: &mut Program<'_>, head: &[u8], header: u64, size: u64) -> Option<usize> {
        let word = |offset: u64| word_at(head, offset as usize);
        let (count, address) = (word(header)?, word(header + 8).filter(|&it| is_address(it))?);
        // The low bits of the links are flags. During a collection the link back holds a count.
        let links = header.checked_sub(GC_HEADER).and_then(|at| Some([word(at)? & !3, word(at + 8)? & !3]));
        let is_untracked = links == Some([0, 0]);
        let is_live = self.is_count(program, count);
        let is_dead = is_untracked && (count == 0 || self.version >= LINKED_BY_COUNT && is_address(count));
        // Much else looks like a dead object, but only static types have any.
        if !(is_live || is_dead && program.is_in_file(address)) {
            return None;
        }
        let shape = self.shape_at(program, address)?;
        let fits = shape.header == header
            && (shape.smallest_block..=shape.largest_block).contains(&size)
            && (!shape.has_links || is_untracked || links.is_some_and(|[next, _]| is_address(next)));
        (if is_live { Some(shape.number) } else { shape.number_when_dead }).filter(|_| fits)
    }

    fn is_count(&self, program: &Program<'_>, word: u64) -> bool {
        let count = if self.version >= IMMORTALS { word & !(0xff << 48) } else { word };
        match count {
            0 => false,
            1..LOWEST_ADDRESS => true,
            // An immortal's count may equal an address in a large heap, but not one that a pointer would have.
            _ => count < 1 << 32 && (count == u32::MAX.into() || program.area_at(word).is_none()),
        }
    }

    #[inline]
    fn shape_at(&mut self, program: &mut Program<'_>, address: u64) -> Option<Shape> {
        if let Some(known) = self.shapes.get(&address) {
            return *known;
        }
        if self.shapes.len() >= MOST_CANDIDATES || !program.is_data(address) {
            return None;
        }
        let shape = self.verify(program, address);
        self.shapes.insert(address, shape);
        shape
    }

    #[cold]
    fn verify(&mut self, program: &mut Program<'_>, address: u64) -> Option<Shape> {
        let object =
            TypeObject::read(program, address).filter(|it| it.descends_from(program, self.type_type))?;
        let name = self.names.of(program, &object)?;
        let has_free_list = !object.is_allocated() && WITH_FREE_LIST.contains(&&*name.name);
        let dead =
            has_free_list.then(|| TypeName { name: name.name.clone() + Python::ON_FREE_LIST, module: None });
        let mut add = |name: TypeName| {
            let references = object.is_allocated().then_some(object.references);
            self.types.push(Type { name, address, seen: 0, references });
            self.types.len() - 1
        };
        let header = GC_HEADER * (u64::from(object.has_links()) + u64::from(object.has_managed_fields()));
        let (smallest, largest) = object.sizes().into_inner();
        Some(Shape {
            number: add(name),
            number_when_dead: dead.map(add),
            header,
            has_links: object.has_links(),
            smallest_block: header + smallest,
            largest_block: largest.saturating_add(largest / 8 + header + MOST_ROUNDING),
        })
    }
}

fn is_address(word: u64) -> bool {
    word.is_multiple_of(8) && (LOWEST_ADDRESS..ADDRESS_LIMIT).contains(&word)
}

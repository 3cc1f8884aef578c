//! The type of the Python object in a used block.
//!
//! ```text
//! | debug marks | dict, weak references | collector's links | count, type | …
//!    16 or 0            16 or 0               16 or 0
//! ```
//!
//! The type's flags say which of the middle two its objects have, so a word is taken for a type only at the one place
//! that this type would put it.

use dfwmalloc_program::{Program, Snapshot, word_at};
use dfwmalloc_walker::PAGE;
use foldhash::HashMap;

use crate::interpreter::Interpreter;

/// How much of a block [`Objects::type_of`] looks at.
pub const HEAD_SIZE: u64 = 64;
/// Bytes in a `PyGC_Head`, and in each of the other optional parts.
pub const GC_HEADER: u64 = 16;
/// The second word of a block from `PyObject_Malloc` under the debug hooks.
pub const DEBUG_MARKS: u64 = u64::from_le_bytes(*b"o\xfd\xfd\xfd\xfd\xfd\xfd\xfd");

// Bits of `tp_flags`. The first two were unused until they got this meaning.
const MANAGED_WEAKREF_OR_DICT: u64 = 1 << 3 | 1 << 4;
const HEAP_TYPE: u64 = 1 << 9;
const READY: u64 = 1 << 12;
const HAVE_GC: u64 = 1 << 14;
const UNICODE_SUBCLASS: u64 = 1 << 28;
const TYPE_SUBCLASS: u64 = 1 << 31;

/// From this version on, an object may be immortal, and a string's header is a word shorter.
const IMMORTALS: (u32, u32) = (3, 12);
/// Counts below this cannot be addresses: the lowest that a program is loaded at.
const LOWEST_ADDRESS: u64 = 4 << 20;
const LONGEST_NAME: usize = 200;
/// How many classes may stand between a class and `type`.
const DEEPEST_METATYPE: usize = 8;
/// Each word that could be a type costs a read. After this many in vain, only the types seen so far are named.
const MOST_REFUSED: usize = 200_000;

/// The fields of a `PyTypeObject` that have kept their places since 3.8.
pub struct TypeObject {
    metatype: u64,
    name: u64,
    basic_size: u64,
    flags: u64,
    dict: u64,
    /// The tuple of the type and its bases.
    pub mro: u64,
}

impl TypeObject {
    /// Reads a type that is ready, and that is the first of its own bases.
    pub fn read(program: &mut Program<'_>, address: u64) -> Option<Self> {
        let words: [u64; 44] = program.words(address)?;
        let [metatype, name, basic_size, flags, dict, mro] = [1, 3, 4, 21, 33, 43].map(|index| words[index]);
        if flags & READY == 0 || !(16..1 << 31).contains(&basic_size) {
            return None;
        }
        // From 3.14 on, a tuple has its hash before its items.
        let [_, _, _, first] = program.words(mro)?;
        let is_first = first == address || program.word(mro + 32) == Some(address);
        is_first.then_some(Self { metatype, name, basic_size, flags, dict, mro })
    }

    pub fn is_metatype(&self) -> bool {
        self.flags & TYPE_SUBCLASS != 0
    }
}

/// What a type is called.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct TypeName {
    /// Its `tp_name`: the bare name of a class, and often a dotted one for a type written in C.
    pub name: String,
    /// The module that a class was defined in.
    pub module: Option<String>,
}

#[derive(Clone, Copy)]
struct Type {
    /// An index of [`Objects::names`].
    number: usize,
    /// The bytes in front of its objects.
    header: u64,
    /// The fewest bytes in one of them.
    least_size: u64,
}

/// Names the objects of one interpreter, and remembers each type.
pub struct Objects {
    version: (u32, u32),
    type_type: u64,
    has_debug_hooks: bool,
    types: HashMap<u64, Option<Type>>,
    names: Vec<TypeName>,
}

impl Objects {
    pub(crate) fn new(interpreter: &Interpreter) -> Self {
        let &Interpreter { version, type_type, has_debug_hooks, .. } = interpreter;
        Self { version, type_type, has_debug_hooks, types: HashMap::default(), names: Vec::new() }
    }

    /// The types found so far, by their numbers.
    pub fn names(&self) -> &[TypeName] {
        &self.names
    }

    /// The number of the type of the object in a block of `size` bytes that starts with `head`.
    pub fn type_of(&mut self, program: &mut Program<'_>, mut head: &[u8], mut size: u64) -> Option<usize> {
        if self.has_debug_hooks {
            word_at(head, 8).filter(|&marks| marks == DEBUG_MARKS)?;
            (head, size) = (&head[16..], size.checked_sub(16)?);
        }
        [0, GC_HEADER, 2 * GC_HEADER].into_iter().find_map(|header| {
            let (count, address) = (word_at(head, header as usize)?, word_at(head, header as usize + 8)?);
            if !self.is_count(program, count) || header > 0 && !has_links(head, header) {
                return None;
            }
            let found = self.type_at(program, address)?;
            (found.header == header && header + found.least_size <= size).then_some(found.number)
        })
    }

    /// A count of 0 is an object on a free list, or a dead one under a block that was not yet filled.
    fn is_count(&self, program: &Program<'_>, word: u64) -> bool {
        // From 3.14 on, the top of the word holds a few flags.
        let count = if self.version >= IMMORTALS { word & !(0xff << 48) } else { word };
        match count {
            0 => false,
            1..LOWEST_ADDRESS => true,
            _ => count < 1 << 32 && program.area_at(word).is_none(),
        }
    }

    fn type_at(&mut self, program: &mut Program<'_>, address: u64) -> Option<Type> {
        if let Some(known) = self.types.get(&address) {
            return *known;
        }
        let has_patience = self.types.len() - self.names.len() < MOST_REFUSED;
        if !has_patience || !address.is_multiple_of(8) || !program.is_data(address) {
            return None;
        }
        let found = self.verify(program, address);
        self.types.insert(address, found);
        found
    }

    fn verify(&mut self, program: &mut Program<'_>, address: u64) -> Option<Type> {
        let object = TypeObject::read(program, address)?;
        let mut metatype = object.metatype;
        for _ in 0..DEEPEST_METATYPE {
            if metatype != self.type_type {
                metatype = TypeObject::read(program, metatype).filter(TypeObject::is_metatype)?.metatype;
            }
        }
        let name = program.text(object.name, LONGEST_NAME).filter(|_| metatype == self.type_type)?;
        let has = |flags: u64| object.flags & flags != 0;
        let module = (has(HEAP_TYPE) && !name.contains('.')).then(|| self.module(program, object.dict));
        self.names.push(TypeName { name, module: module.flatten() });
        Some(Type {
            number: self.names.len() - 1,
            header: GC_HEADER * (u64::from(has(HAVE_GC)) + u64::from(has(MANAGED_WEAKREF_OR_DICT))),
            // A compact string, and a date with no time zone, leave off the end of their structures.
            least_size: if has(UNICODE_SUBCLASS) { 40 } else { object.basic_size - 8 },
        })
    }

    /// `__module__` is among the first keys of a class's dictionary, and each value follows its key.
    fn module(&self, program: &mut Program<'_>, dict: u64) -> Option<String> {
        const KEYS_IN_DICT: u64 = 32;
        let keys = program.word(dict.checked_add(KEYS_IN_DICT)?).filter(|&keys| program.is_data(keys))?;
        let mut copy = Snapshot::default();
        program.copy(keys / PAGE * PAGE..keys + PAGE, &mut copy);
        let words: Vec<_> = copy.words().skip((keys % PAGE / 8) as usize).take(512).collect();
        let pairs: Vec<_> = words.windows(2).filter(|pair| program.is_data(pair[0])).take(16).collect();
        let mut pairs = pairs.into_iter();
        let entry = pairs.find(|pair| self.ascii(program, pair[0]).is_some_and(|key| key == "__module__"))?;
        self.ascii(program, entry[1]).filter(|name| !name.contains(' '))
    }

    /// The text of a compact ASCII string.
    fn ascii(&self, program: &mut Program<'_>, string: u64) -> Option<String> {
        let [_, kind, length] = program.words(string)?;
        let flags = program.word(kind.checked_add(21 * 8)?)?;
        let text = string + if self.version >= IMMORTALS { 40 } else { 48 };
        let text = (flags & UNICODE_SUBCLASS != 0).then(|| program.text(text, LONGEST_NAME))??;
        (text.len() as u64 == length).then_some(text)
    }
}

/// Whether the two words before an object could be the collector's: no links, or two aligned ones with flags.
fn has_links(head: &[u8], object: u64) -> bool {
    let link = |back: u64| word_at(head, (object - back) as usize).map_or(1, |word| word & !3);
    let is_address = |link: u64| link.is_multiple_of(8) && (LOWEST_ADDRESS..1 << 47).contains(&link);
    // During a collection the link back holds a count.
    link(16) == 0 && link(8) == 0 || is_address(link(16))
}

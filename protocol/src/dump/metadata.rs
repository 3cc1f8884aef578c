//! What the `#` lines of a dump say.

use std::collections::BTreeMap;
use std::ops::Range;

/// The `#` lines. All are optional, and sizes are in bytes.
///
/// The reader escapes control characters in every string, so they are safe for a terminal. Markup is not
/// escaped.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Metadata {
    /// The format version, if the dump has the version line.
    pub version: Option<u64>,
    /// The dump was cut short, and holds only the rows before the cut.
    pub partial: bool,
    /// The process id.
    pub pid: Option<u64>,
    /// The command line.
    pub command: Option<String>,
    /// When the dump was taken, as written.
    pub time: Option<String>,
    /// Bytes in a page: a power of two, and 4096 unless stated.
    pub page_size: u64,
    /// The kernel's figure for resident anonymous memory.
    pub rss_anon: Option<u64>,
    /// Anonymous memory in swap.
    pub swap: Option<u64>,
    /// The library's version and variant.
    pub library: Option<String>,
    /// Why the heap has no rows, if it was not read. `library` then names the allocator, if that is known.
    pub heap_unread: Option<String>,
    /// How the dump was taken: `signal`, `memory`, `core`, `call` or `exit`.
    pub method: Option<String>,
    /// The resident masks are a guess, as from a core file.
    pub residency_is_estimated: bool,
    /// Resident allocator memory outside all rows.
    pub overhead: u64,
    /// Blocks left out because their metadata was damaged.
    pub skipped: u64,
    /// The live threads that have an arena.
    pub threads: Vec<Thread>,
    /// One page in this many was sampled for call sites.
    pub sampling: Option<u64>,
    /// The loaded executable and libraries, in address order.
    pub modules: Vec<Module>,
    /// Return addresses by site id, innermost first.
    pub sites: BTreeMap<u64, Vec<u64>>,
    /// Names by return address: several where calls were inlined, innermost first.
    pub frames: BTreeMap<u64, Vec<String>>,
    /// The live sampled allocations.
    pub samples: Vec<Sample>,
    /// The free slots of sampled pages, by the site that held them last.
    pub holes: Vec<Hole>,
    /// The process as a whole.
    pub process: super::Accounting,
    /// The heap, if it is glibc's.
    pub glibc: Option<super::Glibc>,
    /// The Python that the process runs.
    pub python: Option<super::Python>,
    /// The types of the used blocks.
    pub naming: Option<super::Naming>,
}

impl Metadata {
    /// The name of the allocator, if the dump says. Our own libraries give their version instead.
    pub fn allocator(&self) -> Option<&str> {
        let is_ours = |name: &str| name.starts_with(|c: char| c.is_ascii_digit()) || name == "dfwmalloc";
        self.library.as_deref().map(|name| if is_ours(name) { "DFWMalloc" } else { name })
    }

    /// The file name of the program, by its command line.
    pub fn program(&self) -> Option<&str> {
        self.command.as_deref()?.split(' ').next()?.rsplit('/').next()
    }
}

impl Default for Metadata {
    fn default() -> Self {
        Self {
            version: None,
            partial: false,
            pid: None,
            command: None,
            time: None,
            page_size: 4096,
            rss_anon: None,
            swap: None,
            library: None,
            heap_unread: None,
            method: None,
            residency_is_estimated: false,
            overhead: 0,
            skipped: 0,
            threads: Vec::new(),
            sampling: None,
            modules: Vec::new(),
            sites: BTreeMap::new(),
            frames: BTreeMap::new(),
            samples: Vec::new(),
            holes: Vec::new(),
            process: super::Accounting::default(),
            glibc: None,
            python: None,
            naming: None,
        }
    }
}

/// A live thread and its arena.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Thread {
    /// The arena that it allocates from.
    pub arena: u32,
    /// The kernel's thread id.
    pub tid: u64,
    /// Its name, which may be empty.
    pub name: String,
}

/// A loaded executable or library.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Module {
    /// Where it is mapped.
    pub addresses: Range<u64>,
    /// What the loader added to the addresses in the file.
    pub bias: u64,
    /// Its build id, as written.
    pub build_id: String,
    /// Its file.
    pub path: String,
}

impl Module {
    /// Where in the file the call is that returns to an address: its last byte, since the address itself may lie in
    /// the next line, or the next function.
    pub fn call_offset(&self, return_address: u64) -> u64 {
        return_address.wrapping_sub(self.bias).wrapping_sub(1)
    }
}

/// A live allocation whose call site is known.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Sample {
    /// Its address.
    pub address: u64,
    /// A key of [`Metadata::sites`].
    pub site: u64,
    /// The bytes that the program asked for.
    pub requested: u64,
    /// Milliseconds since it was allocated.
    pub age_ms: u64,
}

/// The free slots that start on one sampled page, and that one site held last.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Hole {
    /// The address of the first.
    pub address: u64,
    /// A key of [`Metadata::sites`].
    pub site: u64,
    /// How many there are.
    pub count: u64,
    /// Milliseconds since the first was allocated.
    pub age_ms: u64,
}

//! The largest cause of a process's size, in the sentences that open the report and the picture.

use dfwmalloc_cli::display::{Bytes, Count, Percent, counted, shorten};
use dfwmalloc_protocol::dump::{Mapped, Metadata, Part};

use crate::ledger::DOMINANT;
use crate::{Analysis, Balance};

/// Every process has some thread stacks, data and code, so less than this outside the heap is no finding.
const NOTABLE: u64 = 8 << 20;

/// What explains most of a process's size.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cause {
    /// The program's own data, in a healthy heap.
    LiveData,
    /// Free bytes on pinned pages.
    Fragmentation,
    /// Free pages that were not returned.
    FreeMemoryKept,
    /// The allocator's own tables and headers.
    Overhead,
    /// Slots that are larger than what was asked for.
    Rounding,
    /// Memory that is not the heap's. The part is known if the dump has a breakdown.
    Outside(Option<Part>),
    /// Pages that the program has given up with `MADV_FREE`.
    LazyFree,
    /// The kernel's tables for the process.
    PageTables,
    /// A heap that was not read, or not whole.
    Unread,
}

impl Cause {
    /// Its name in JSON.
    pub fn name(self) -> &'static str {
        match self {
            Self::LiveData => "live_data",
            Self::Fragmentation => "fragmentation",
            Self::FreeMemoryKept => "free_memory_kept",
            Self::Overhead => "overhead",
            Self::Rounding => "rounding",
            Self::Outside(part) => part.map_or("outside_heap", Part::name),
            Self::LazyFree => "lazy_free",
            Self::PageTables => "page_tables",
            Self::Unread => "unread",
        }
    }

    /// Whether it is free memory in the heap, for which there are priced remedies.
    pub fn is_waste(self) -> bool {
        matches!(self, Self::Fragmentation | Self::FreeMemoryKept)
    }
}

/// The judgement on a process or a tree.
pub struct Diagnosis<'a> {
    /// The largest cause.
    pub cause: Cause,
    /// Whether nothing in the heap is worth acting on. `None` if too little is known of the memory to say.
    pub healthy: Option<bool>,
    balance: &'a Balance,
    mappings: &'a [Mapped],
    /// Of the process, or of the largest in a tree.
    metadata: &'a Metadata,
    rounding: u64,
}

impl Analysis<'_> {
    /// Judges the process.
    pub fn diagnosis(&self) -> Diagnosis<'_> {
        let metadata = self.dump.metadata();
        // Rounding that was never touched takes no memory.
        let rounding = self.rounding().saturating_sub(self.heap.live - self.heap.used);
        Diagnosis::new(&self.balance, &metadata.process.mappings, metadata, rounding)
    }
}

impl<'a> Diagnosis<'a> {
    /// `rounding` is the part of the used bytes that nobody asked for, as far as that is known.
    pub fn new(balance: &'a Balance, mappings: &'a [Mapped], metadata: &'a Metadata, rounding: u64) -> Self {
        let ledger = &balance.ledger;
        let waste = if ledger.free_pinned >= ledger.free_releasable {
            Cause::Fragmentation
        } else {
            Cause::FreeMemoryKept
        };
        let faults = [
            ((rounding >= DOMINANT.of(ledger.total())).then_some(rounding), Cause::Rounding),
            (ledger.has_overhead().then_some(ledger.management), Cause::Overhead),
            ((!ledger.is_healthy()).then_some(ledger.waste()), waste),
        ];
        let fault =
            faults.into_iter().filter_map(|(bytes, cause)| Some((bytes?, cause))).max_by_key(|it| it.0);
        let in_heap = (ledger.used - balance.lazy_free[0]).max(fault.map_or(0, |it| it.0));
        let cause = match (largest_elsewhere(balance, fault.is_some()), fault) {
            // The heap of a small allocator may be a static array.
            (Some((_, Cause::Outside(Some(Part::StaticData)))), _)
                if metadata.process.malloc_ahead.is_some() && !balance.is_heap_read =>
            {
                Cause::Unread
            }
            (Some((bytes, cause)), _) if bytes > in_heap => cause,
            (_, Some((_, cause))) => cause,
            _ if balance.is_complete => Cause::LiveData,
            _ => Cause::Unread,
        };
        let unexplained = balance.unexplained();
        let is_unexplained = unexplained >= NOTABLE && unexplained > ledger.total() - ledger.outside_heap;
        let healthy = match fault {
            _ if is_unexplained && balance.is_heap_read => None,
            Some(_) => Some(false).filter(|_| balance.is_heap_read || !is_unexplained),
            // The missing rows could hold any amount of waste.
            None => Some(true).filter(|_| balance.is_complete),
        };
        Self { cause, healthy, balance, mappings, metadata, rounding }
    }

    /// Whether the heap's details would only distract from where the memory is.
    pub fn is_heap_negligible(&self) -> bool {
        let ledger = &self.balance.ledger;
        matches!(self.cause, Cause::Outside(_)) && ledger.used + ledger.waste() < self.balance.resident() / 20
    }

    /// One sentence that says where the memory is.
    pub fn finding(&self) -> String {
        let (balance, ledger) = (self.balance, &self.balance.ledger);
        let resident = Bytes(balance.resident());
        let share = |bytes: u64| {
            format!("{} ({}) of {resident} resident", Bytes(bytes), Percent::of(bytes, balance.resident()))
        };
        match self.cause {
            Cause::LiveData => {
                let (used, waste) = (Bytes(ledger.used), Bytes(ledger.waste()));
                format!(
                    "The heap is healthy: of {resident} resident, the program holds {used} and {waste} is free."
                )
            }
            Cause::Fragmentation | Cause::FreeMemoryKept => {
                let state =
                    if self.cause == Cause::Fragmentation { "is fragmented" } else { "keeps free pages" };
                let least = if balance.is_complete { "" } else { "at least " };
                let held = match ledger.used > ledger.waste() {
                    true => format!(", beside {} that the program holds", Bytes(ledger.used)),
                    false => String::new(),
                };
                format!("The heap {state}: {least}{} is free{held}.", share(ledger.waste()))
            }
            Cause::Overhead => {
                let threads = match self.metadata.threads.len() {
                    ..=1 => String::new(),
                    count => format!(", for {} threads", Count(count as u64)),
                };
                format!("The allocator's own state takes {}{threads}.", share(ledger.management))
            }
            Cause::Rounding => {
                format!("Rounding takes {}: blocks are larger than was asked.", share(self.rounding))
            }
            Cause::Outside(None) => format!("{} is outside the heap.", share(ledger.outside_heap)),
            Cause::Outside(Some(part)) => {
                let bytes = balance.part(part).unwrap_or(0);
                let place = self.place(part, bytes);
                match Part::ANONYMOUS.contains(&part) && balance.is_heap_read {
                    true if bytes < ledger.outside_heap / 10 * 9 => {
                        format!(
                            "{} is outside the heap, with {} in {place}.",
                            share(ledger.outside_heap),
                            Bytes(bytes)
                        )
                    }
                    true => format!("{} is outside the heap, in {place}.", share(bytes)),
                    false => format!("{} is in {place}.", share(bytes)),
                }
            }
            Cause::LazyFree => {
                format!("The program has given up {} with MADV_FREE.", share(balance.lazy_free.iter().sum()))
            }
            Cause::PageTables => {
                let tables = Bytes(balance.page_tables.unwrap_or(0));
                format!("The kernel's page tables take {tables}, on top of {resident} resident.")
            }
            Cause::Unread if balance.is_heap_read => {
                format!(
                    "Too little was read to judge: at least {} of {resident} resident is free.",
                    Bytes(ledger.waste())
                )
            }
            Cause::Unread => {
                let bytes = ledger.outside_heap
                    - balance.known([Part::ThreadStacks, Part::Runtime]).map(|it| it.1).sum::<u64>();
                format!("{} is anonymous memory, with a heap that was not read.", share(bytes))
            }
        }
    }

    /// The mapping that has most of a part.
    fn main_mapping(&self, part: Part) -> Option<&Mapped> {
        let largest = self.mappings.iter().filter(|it| it.part == part).max_by_key(|it| it.bytes)?;
        (largest.bytes > self.balance.part(part)? / 2).then_some(largest)
    }

    fn place(&self, part: Part, bytes: u64) -> String {
        let main = self.main_mapping(part).filter(|it| !it.name.is_empty() && part != Part::ThreadStacks);
        match main {
            Some(main) if part == Part::Runtime && main.bytes >= bytes / 10 * 9 => {
                format!("the {}", label(main))
            }
            Some(main) if part == Part::Runtime => {
                format!("the {} and the runtime's other heaps", label(main))
            }
            Some(main) => format!("{} (mostly {})", place(part), shorten(&label(main), 48)),
            None => place(part).into(),
        }
    }

    /// One sentence that says what to do, unless a priced remedy is the answer.
    pub fn advice(&self, pid: &str) -> Option<String> {
        let main = |part| self.main_mapping(part).map(|mapped| mapped.name.as_str());
        Some(match self.cause {
            Cause::Fragmentation | Cause::FreeMemoryKept => return None,
            Cause::LiveData if self.balance.ledger.used < NOTABLE => return None,
            Cause::LiveData => {
                "No allocator can shrink that; if it grows, `diff` of two dumps says where.".into()
            }
            Cause::Overhead if self.metadata.threads.len() > 64 => "Allocate from fewer threads.".into(),
            Cause::Overhead => {
                "It follows the heap's largest size so far, and a trim returns the unused part.".into()
            }
            Cause::Rounding => {
                "Allocate the smallest blocks together, or ask for the size of a class.".into()
            }
            Cause::Outside(None) => format!("/proc/{pid}/smaps lists the mappings."),
            Cause::Outside(Some(part)) => match (part, main(part)) {
                (_, Some("Java heap")) => {
                    format!("Bound it with -Xmx; `jcmd {pid} GC.class_histogram` says what is in it.")
                }
                (_, Some("V8 heap")) => {
                    "Bound it with --max-old-space-size; a heap snapshot says what is in it.".into()
                }
                (_, Some("Go heap")) => {
                    "Bound it with GOMEMLIMIT; a pprof heap profile says what is in it.".into()
                }
                (_, Some("Ruby heap")) => "GC.stat and ObjectSpace.count_objects say what is in it.".into(),
                (Part::ThreadStacks, _) => {
                    "Run fewer threads, or keep deep calls and large arrays off their stacks.".into()
                }
                (Part::StaticData, _) => "`nm --size-sort` on that file names its largest variables.".into(),
                (Part::Runtime, _) => "The runtime's own settings bound it; malloc's do not.".into(),
                (Part::Mappings, _) => {
                    format!(
                        "That did not come from malloc: `strace -f -k -e mmap -p {pid}` shows who maps more."
                    )
                }
                (Part::SharedMemory, _)
                    if self.metadata.command.as_ref().is_some_and(|it| it.contains("postgres")) =>
                {
                    "shared_buffers sets its size, and each process counts the part that it has touched."
                        .into()
                }
                (Part::SharedMemory, _) => "The program sizes that itself, and no trim returns it.".into(),
                (Part::FilePages, _) => {
                    "That needs no action: the kernel drops them when memory is short.".into()
                }
            },
            Cause::LazyFree => "That is no leak: the kernel takes those pages when memory is short.".into(),
            Cause::PageTables => {
                "They follow the addresses that were touched: map less, or use huge pages.".into()
            }
            Cause::Unread if self.balance.is_heap_read => "Take the dump again.".into(),
            Cause::Unread if self.metadata.process.malloc_ahead.is_some() => {
                "To run on DFWMalloc, put it first in LD_PRELOAD.".into()
            }
            Cause::Unread => return None,
        })
    }
}

/// The largest cause that is not in the heap's rows, with the weight that it has against them.
fn largest_elsewhere(balance: &Balance, has_fault: bool) -> Option<(u64, Cause)> {
    let bytes = |part| balance.part(part).unwrap_or(0);
    let outside = match balance.known(Part::ANONYMOUS).max_by_key(|(_, bytes)| *bytes) {
        Some((Part::Mappings, _)) | None if !balance.is_complete => Cause::Unread,
        largest => Cause::Outside(largest.map(|(part, _)| part)),
    };
    // The rows that a partial dump lacks are no cause, where those that it has show one.
    let is_missing_rows = outside == Cause::Unread && balance.is_heap_read;
    let causes = [
        // These cost nothing that matters, so a fault goes first unless they dwarf it.
        (bytes(Part::FilePages) / if has_fault { 4 } else { 1 }, Cause::Outside(Some(Part::FilePages))),
        (balance.page_tables.unwrap_or(0), Cause::PageTables),
        (balance.lazy_free.iter().sum(), Cause::LazyFree),
        (bytes(Part::SharedMemory), Cause::Outside(Some(Part::SharedMemory))),
        (if is_missing_rows { 0 } else { balance.ledger.outside_heap - balance.lazy_free[1] }, outside),
    ];
    causes.into_iter().filter(|(bytes, _)| *bytes >= NOTABLE).max_by_key(|(bytes, _)| *bytes)
}

/// A part, as it is called in a sentence.
pub fn place(part: Part) -> &'static str {
    match part {
        Part::ThreadStacks => "thread stacks",
        Part::StaticData => "static data",
        Part::Runtime => "the runtime's own heap",
        Part::Mappings => "anonymous mappings",
        Part::SharedMemory => "shared memory",
        Part::FilePages => "file pages",
    }
}

/// What to call some mappings.
pub fn label(mapped: &Mapped) -> String {
    let Mapped { part, count, address, name, .. } = mapped;
    match (part, name.as_str()) {
        (Part::ThreadStacks, "other threads") => format!("{} of other threads", counted(*count, "stack")),
        (Part::ThreadStacks, name) => format!("the stack of {name}"),
        (_, "") if *count > 1 => format!("{} of one length, as at {address:#x}", counted(*count, "mapping")),
        (_, "") => format!("anonymous, at {address:#x}"),
        (_, "[heap]") => "[heap], which brk grows".into(),
        (_, "/dev/zero (deleted)") => "anonymous MAP_SHARED".into(),
        (_, name) if name.starts_with("/SYSV") => "System V segment".into(),
        (_, name) if name.starts_with("/memfd:") => name[1..].trim_end_matches(" (deleted)").into(),
        // The end of a path tells most.
        (_, name) if name.chars().count() > 48 => format!("…/{}", name.rsplit('/').next().unwrap_or(name)),
        (_, name) => name.into(),
    }
}

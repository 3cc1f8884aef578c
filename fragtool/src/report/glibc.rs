//! What only glibc's heap has.

use std::io::{self, Write};

use dfwmalloc_analysis::{Accuracy, Action, Analysis, Class, GlibcAction, Remedy};
use dfwmalloc_cli::display::{Bytes, Count};
use dfwmalloc_protocol::dump::{Glibc, GlibcArena};
use serde::Serialize;

use super::Report;

pub fn write(out: &mut dyn Write, &Report { analysis, .. }: &Report<'_>) -> io::Result<()> {
    let arenas = analysis.arenas.iter().filter(|arena| arena.glibc.is_some());
    let waste: u64 = arenas.map(|arena| arena.usage.waste()).sum();
    let matters = !analysis.is_healthy() && waste >= analysis.ledger.waste() / 10;
    let Some(glibc) = analysis.dump.metadata().glibc.as_ref().filter(|_| matters) else { return Ok(()) };
    let Json { thread_arena_tops, tcache, .. } = Json::new(glibc);
    let tops = match glibc.arenas.len() {
        ..2 => String::new(),
        _ => format!("the tops of thread arenas ({}) and ", Bytes(thread_arena_tops)),
    };
    writeln!(out, "\nmalloc_trim leaves {tops}tcaches ({}).", Bytes(tcache))?;
    if let Some(most) = glibc.free_chunks.iter().max_by_key(|sizes| sizes.bytes) {
        let count = Count(glibc.free_chunks.iter().map(|sizes| sizes.count).sum());
        let size = Class::Chunks(most.from);
        writeln!(out, "Free chunks: {count}. Those of {size} hold the most, {}.", Bytes(most.bytes))?;
    }
    if glibc.has_dynamic_thresholds && glibc.mmap_threshold > Glibc::FIRST_THRESHOLD {
        let (mmap, trim) = (Bytes(glibc.mmap_threshold), Bytes(glibc.trim_threshold));
        writeln!(out, "glibc's thresholds have risen: to {mmap} for mmap, to {trim} for trim.")?;
    }
    Ok(())
}

/// The words for a remedy. The first line stands alone, and each has room for 59 characters.
pub fn advice(action: GlibcAction, analysis: &Analysis<'_>, pid: &str) -> String {
    match action {
        GlibcAction::MallocTrim => how_to_trim(analysis, pid),
        GlibcAction::LimitArenas(limit) => format!(
            "Restart with MALLOC_ARENA_MAX={limit}\n\
             It saves this only if threads peak at different times,\n\
             and they will wait more for each other's locks."
        ),
        GlibcAction::FixThresholds => format!(
            "Restart with glibc's thresholds fixed\n\
             MALLOC_MMAP_THRESHOLD_={0} MALLOC_TRIM_THRESHOLD_={0}\n\
             Each large block then costs system calls and page faults.",
            Glibc::FIRST_THRESHOLD
        ),
        GlibcAction::DisableTcache => "Restart with GLIBC_TUNABLES=glibc.malloc.tcache_count=0\n\
             It saves this only if other threads can reuse the chunks,\n\
             and each small malloc and free gets slower."
            .into(),
        GlibcAction::UseDfwmalloc => {
            let is_bound = |it: &Remedy| it.action == Action::Glibc(action) && it.accuracy == Accuracy::Bound;
            let (headline, condition) = match analysis.remedies().iter().any(is_bound) {
                true => (
                    "Restart on DFWMalloc, which keeps sizes apart",
                    "\nIt saves nothing where one size left its own holes.",
                ),
                false => ("Restart on DFWMalloc, which returns free pages unasked", ""),
            };
            format!(
                "{headline}\nDFWMALLOC_BACKGROUND=1 dfwmalloc-fragtool run -- PROGRAM{condition}\n\
                 Add DFWMALLOC_SITES=1 to see the call sites that pin pages."
            )
        }
    }
}

fn how_to_trim(analysis: &Analysis<'_>, pid: &str) -> String {
    let metadata = analysis.dump.metadata();
    let mut lines = vec!["Have the program call malloc_trim(0)".to_owned()];
    // A static program has the function only if it calls it.
    if !metadata.glibc.as_ref().is_some_and(|glibc| glibc.is_shared) {
        return lines.remove(0);
    }
    lines.extend(match metadata.program().unwrap_or_default() {
        _ if metadata.python.is_some() => Some("In Python: ctypes.CDLL(None).malloc_trim(0)".into()),
        "java" => Some(format!("Or have the JVM do it: jcmd {pid} System.trim_native_heap")),
        _ => None,
    });
    lines.push(format!(
        "Or once: gdb -p {pid} -batch -ex 'p (int)malloc_trim(0)'\n\
         The risk: gdb pauses the process, and may hang or crash it."
    ));
    lines.join("\n")
}

#[derive(Serialize)]
pub struct Json {
    mmap_threshold: u64,
    trim_threshold: u64,
    dynamic_thresholds: bool,
    arena_max: Option<u64>,
    thread_arena_tops: u64,
    tcache: u64,
    fast_bins: u64,
    unknown: u64,
    free_chunks: Vec<FreeChunks>,
}

#[derive(Serialize)]
struct FreeChunks {
    from: u64,
    count: u64,
    bytes: u64,
}

impl Json {
    fn new(glibc: &Glibc) -> Self {
        let sum = |figure: fn(&GlibcArena) -> u64| glibc.arenas.values().map(figure).sum();
        let free_chunks = glibc.free_chunks.iter();
        Self {
            mmap_threshold: glibc.mmap_threshold,
            trim_threshold: glibc.trim_threshold,
            dynamic_thresholds: glibc.has_dynamic_thresholds,
            arena_max: Some(glibc.arena_max).filter(|limit| *limit > 0),
            thread_arena_tops: glibc.arenas.range(1..).map(|(_, arena)| arena.top).sum(),
            tcache: sum(|arena| arena.tcache),
            fast_bins: sum(|arena| arena.fast),
            unknown: glibc.unread.unknown,
            free_chunks: free_chunks
                .map(|it| FreeChunks { from: it.from, count: it.count, bytes: it.bytes })
                .collect(),
        }
    }
}

pub fn json(report: &Report<'_>) -> Option<Json> {
    report.analysis.dump.metadata().glibc.as_ref().map(Json::new)
}

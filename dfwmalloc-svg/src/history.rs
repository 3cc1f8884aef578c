//! What is kept of a series of dumps.

use std::time::SystemTime;

use dfwmalloc_analysis::{Analysis, Difference, Ledger, Usage, Verdict};
use dfwmalloc_protocol::display::{SignedBytes, shorten};

use crate::wording::counted;

/// One dump of a series.
pub struct Moment {
    pub ledger: Ledger,
    pub time: Option<String>,
    live: u64,
    pid: Option<u64>,
    is_complete: bool,
}

impl Moment {
    pub fn of(analysis: &Analysis<'_>) -> Self {
        let metadata = analysis.dump.metadata();
        Self {
            ledger: analysis.ledger,
            time: metadata.time.as_ref().map(|time| shorten(time, 40).into()),
            live: analysis.heap.live,
            pid: metadata.pid,
            is_complete: analysis.is_complete(),
        }
    }
}

/// Two dumps or more, in the order given.
pub struct History {
    pub moments: Vec<Moment>,
    /// From the first dump to the last.
    pub difference: Difference,
    times: Option<Vec<SystemTime>>,
}

impl History {
    pub fn new(moments: Vec<Moment>, first: &Analysis<'_>, last: &Analysis<'_>) -> Self {
        let live: Vec<_> = moments.iter().map(|moment| moment.live).collect();
        let times = moments.iter().map(|moment| humantime::parse_rfc3339_weak(moment.time.as_ref()?).ok());
        Self {
            times: times.collect(),
            difference: Difference::between(first, last).with_series(&live),
            moments,
        }
    }

    /// Seconds since the first dump, if the dumps are in order of time and span some. A dump's time has whole
    /// seconds only, so those within one second are spread over it.
    pub fn seconds(&self) -> Option<Vec<f64>> {
        let times = self.times.as_ref().filter(|times| times.is_sorted() && times.first() < times.last())?;
        let spread = times.chunk_by(|a, b| a == b).flat_map(|same| {
            let start = same[0].duration_since(times[0]).unwrap_or_default().as_secs_f64();
            (0..same.len()).map(move |index| start + index as f64 / same.len() as f64)
        });
        Some(Vec::from_iter(spread)).filter(|seconds| seconds.is_sorted())
    }

    /// The verdict and its evidence.
    pub fn verdict(&self) -> String {
        let (verdict, heap) = (self.difference.verdict(), &self.difference.heap);
        let leak = if verdict == Verdict::LiveDataGrew { " (a possible leak)" } else { "" };
        format!(
            "Verdict: {}{leak}. Over {}, live data {}, pinned {}, releasable {}.",
            verdict.name(),
            counted(self.moments.len() as u64, "dump"),
            SignedBytes(heap.of(|usage: &Usage| usage.live)),
            SignedBytes(heap.of(|usage: &Usage| usage.free_pinned)),
            SignedBytes(heap.of(|usage: &Usage| usage.free_releasable)),
        )
    }

    /// One sentence for each reason to read the series with care.
    pub fn caveats(&self) -> Vec<&'static str> {
        let pids: Vec<_> = self.moments.iter().filter_map(|moment| moment.pid).collect();
        let caveats = [
            (pids.windows(2).any(|pair| pair[0] != pair[1]), "The dumps come from different processes."),
            (
                self.times.as_ref().is_some_and(|times| !times.is_sorted()),
                "The dumps are not in order of time; they are drawn in the order given.",
            ),
            (
                self.moments.iter().any(|moment| !moment.is_complete),
                "Some dumps are partial, so their missing rows look like change.",
            ),
        ];
        caveats.into_iter().filter(|(applies, _)| *applies).map(|(_, text)| text).collect()
    }
}

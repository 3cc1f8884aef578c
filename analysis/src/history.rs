//! A series of dumps, of which only the first and the last need stay in memory.

use std::time::SystemTime;

use dfwmalloc_cli::display::shorten;
use dfwmalloc_protocol::dump::Cgroup;

use crate::{Analysis, Balance, Difference, SitesGrowth};

/// What is kept of each dump of a series.
#[derive(Clone, Debug)]
pub struct Moment {
    /// The process id.
    pub pid: Option<u64>,
    /// When the dump was taken, as written.
    pub time: Option<String>,
    /// The ledger, and all else that the kernel counts.
    pub balance: Balance,
    /// The cgroup that the process is charged to.
    pub cgroup: Option<Cgroup>,
    /// Anonymous bytes that another process maps too.
    pub shared: u64,
    /// Bytes in used slots, resident or not.
    pub live: u64,
}

impl Moment {
    /// Sums up a dump.
    pub fn of(analysis: &Analysis<'_>) -> Self {
        let metadata = analysis.dump.metadata();
        Self {
            pid: metadata.pid,
            time: metadata.time.as_ref().map(|time| shorten(time, 40).into()),
            live: analysis.heap.live,
            balance: analysis.balance,
            cgroup: metadata.process.cgroup.clone(),
            shared: analysis.sharing.shared_bytes,
        }
    }

    /// Its time, if that can be read.
    pub fn instant(&self) -> Option<SystemTime> {
        humantime::parse_rfc3339_weak(self.time.as_ref()?).ok()
    }
}

/// Two dumps or more, in the order given.
#[derive(Clone, Debug)]
pub struct History {
    /// One for each dump.
    pub moments: Vec<Moment>,
    /// From the first dump to the last.
    pub difference: Difference,
    /// The call sites that grew between those two, if both have sites.
    pub sites: Option<SitesGrowth>,
}

impl History {
    /// `moments` includes those of `first` and `last`.
    pub fn new(moments: Vec<Moment>, first: &Analysis<'_>, last: &Analysis<'_>) -> Self {
        let live: Vec<_> =
            moments.iter().map(|moment| moment.live.saturating_sub(moment.balance.lazy_free[0])).collect();
        Self {
            difference: Difference::between(first, last).with_series(&live),
            sites: first.site_growth(last),
            moments,
        }
    }

    /// One sentence for each reason to read the series with care.
    pub fn caveats(&self) -> Vec<&'static str> {
        let pids: Vec<_> = self.moments.iter().filter_map(|moment| moment.pid).collect();
        let caveats = [
            (
                pids.iter().any(|&pid| pid != pids[0]),
                "The dumps are of different processes, so their arenas do not correspond.",
            ),
            (
                !self.moments.iter().filter_map(Moment::instant).is_sorted(),
                "The dumps are not in order of time: give the oldest first.",
            ),
            (
                self.moments.iter().any(|moment| moment.balance.is_heap_read && !moment.balance.is_complete),
                "Some dumps are partial, so their missing rows look like change.",
            ),
        ];
        caveats.into_iter().filter(|(applies, _)| *applies).map(|(_, text)| text).collect()
    }
}

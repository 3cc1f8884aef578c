//! The memory of a tree of processes, by the kernel's accounts of each.

use nix::unistd::Pid;
use std::fs;

/// In MiB.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Footprint {
    /// As `top` shows it: with program files, and a shared page once for each process.
    pub rss: f64,
    /// Anonymous and shared memory, with a page that several processes share counted once.
    pub data: f64,
    pub page_tables: f64,
}

impl Footprint {
    /// A process that has just ended counts as nothing.
    pub fn of_tree(root: Pid) -> Self {
        let mut total = Self::default();
        for pid in tree(root) {
            total.add(&read(pid, "smaps_rollup"), &read(pid, "status"));
        }
        total
    }

    fn add(&mut self, rollup: &str, status: &str) {
        self.rss += mib(rollup, "Rss:");
        self.data += mib(rollup, "Pss_Anon:") + mib(rollup, "Pss_Shmem:");
        self.page_tables += mib(status, "VmPTE:");
    }

    pub fn held(&self) -> f64 {
        self.data + self.page_tables
    }
}

/// The most that one process has held, from the kernel's high-water mark, which misses no short peak.
pub fn high_water_mib(pid: Pid) -> f64 {
    let status = read(pid, "status");
    mib(&status, "VmHWM:") - mib(&status, "RssFile:") + mib(&status, "VmPTE:")
}

pub fn children(parent: Pid) -> Vec<Pid> {
    let threads = fs::read_dir(format!("/proc/{parent}/task")).into_iter().flatten().flatten();
    let lists: String =
        threads.filter_map(|thread| fs::read_to_string(thread.path().join("children")).ok()).collect();
    lists.split_whitespace().filter_map(|pid| pid.parse().ok()).map(Pid::from_raw).collect()
}

/// The process and all that descend from it.
pub fn tree(root: Pid) -> Vec<Pid> {
    std::iter::once(root).chain(children(root).into_iter().flat_map(tree)).collect()
}

pub fn read(pid: Pid, file: &str) -> String {
    fs::read_to_string(format!("/proc/{pid}/{file}")).unwrap_or_default()
}

fn mib(text: &str, name: &str) -> f64 {
    let kib = text.lines().find_map(|line| line.strip_prefix(name)?.split_whitespace().next()?.parse().ok());
    kib.unwrap_or(0.0) / 1024.0
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn shared_pages_count_once_and_page_tables_for_each_process() {
        let rollup =
            "Rss: 12288 kB\nPss: 7168 kB\nPss_Anon: 2048 kB\nPss_File: 1024 kB\nPss_Shmem: 4096 kB\n";
        let mut total = Footprint::default();
        for _ in 0..2 {
            total.add(rollup, "VmRSS:\t 12288 kB\nVmPTE:\t 512 kB\n");
        }
        assert_eq!(total, Footprint { rss: 24.0, data: 12.0, page_tables: 1.0 });
        assert_eq!(total.held(), 13.0);
    }
}

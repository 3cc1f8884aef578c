//! The usage and the limit of a process's memory cgroup.

use std::fs;
use std::path::{Component, Path, PathBuf};

use dfwmalloc_protocol::dump::Cgroup;
use procfs::process::{MountInfo, MountInfos};
use procfs::{FromRead, ProcessCGroups};

use crate::process::Process;

/// Version 1 writes "no limit" as a number near 2^63.
const LARGEST_LIMIT: u64 = 1 << 56;

/// What each version calls things.
struct Version {
    number: u64,
    usage: &'static str,
    limit: &'static str,
    file_cache: [&'static str; 2],
}

const ONE: Version = Version {
    number: 1,
    usage: "memory.usage_in_bytes",
    limit: "memory.limit_in_bytes",
    file_cache: ["total_active_file", "total_inactive_file"],
};
const TWO: Version = Version {
    number: 2,
    usage: "memory.current",
    limit: "memory.max",
    file_cache: ["active_file", "inactive_file"],
};

pub fn of(process: &Process) -> Option<Cgroup> {
    find(&process.parse("cgroup").ok()?, &MountInfos::from_file("/proc/self/mountinfo").ok()?)
}

/// The kernel gives both the process's path and the mounts' roots as our own cgroup namespace sees them.
fn find(groups: &ProcessCGroups, mounts: &MountInfos) -> Option<Cgroup> {
    let in_one = groups.0.iter().find(|group| group.controllers.iter().any(|name| name == "memory"));
    let group = in_one.or_else(|| groups.0.iter().find(|group| group.hierarchy == 0))?;
    let is_hierarchy = |mount: &&MountInfo| match in_one {
        Some(_) => mount.fs_type == "cgroup" && mount.super_options.contains_key("memory"),
        None => mount.fs_type == "cgroup2",
    };
    let version = if in_one.is_some() { &ONE } else { &TWO };
    mounts.iter().filter(is_hierarchy).find_map(|mount| {
        let below = Path::new(&group.pathname).strip_prefix(&mount.root).ok()?;
        below.components().all(|step| matches!(step, Component::Normal(_))).then_some(())?;
        let levels = below.ancestors().filter_map(|level| {
            let path = PathBuf::from_iter(Path::new(&mount.root).join(level).components());
            read(&mount.mount_point.join(level), &path, version)
        });
        // Of equal limits, the outermost is reached first. With none, the process's own cgroup says most.
        levels.reduce(|inner, outer| match (inner.limit, outer.limit) {
            (Some(inner_limit), Some(limit)) if limit > inner_limit => inner,
            (_, Some(_)) => outer,
            (_, None) => inner,
        })
    })
}

fn read(folder: &Path, path: &Path, version: &Version) -> Option<Cgroup> {
    let number = |name: &str| fs::read_to_string(folder.join(name)).ok()?.trim().parse::<u64>().ok();
    let statistics = fs::read_to_string(folder.join("memory.stat")).unwrap_or_default();
    let figures = statistics.lines().filter_map(|line| line.split_once(' '));
    let cached =
        figures.filter(|(name, _)| version.file_cache.contains(name)).flat_map(|it| it.1.parse::<u64>());
    Some(Cgroup {
        version: version.number,
        usage: number(version.usage)?,
        limit: number(version.limit).filter(|limit| (1..LARGEST_LIMIT).contains(limit)),
        file_cache: cached.sum(),
        path: path.to_string_lossy().into(),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    /// `mount` is a line of `mountinfo` from its root on, with `@` for the mount point.
    fn found(groups: &str, mount: &str, files: &[(&str, &str)]) -> Option<Cgroup> {
        let folder = tempfile::tempdir().unwrap();
        for (name, text) in files {
            let path = folder.path().join(name);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, text).unwrap();
        }
        let mount = format!("40 36 0:36 {}\n", mount.replace('@', folder.path().to_str().unwrap()));
        find(
            &FromRead::from_read(groups.as_bytes()).unwrap(),
            &FromRead::from_read(mount.as_bytes()).unwrap(),
        )
    }

    #[test]
    fn version_two_gives_the_cgroup_with_the_tightest_limit() {
        let files = [
            ("pod/memory.current", "900\n"),
            ("pod/memory.max", "1000\n"),
            ("pod/memory.stat", "anon 600\nfile 300\nactive_file 100\ninactive_file 150\n"),
            ("pod/app/memory.current", "700\n"),
            ("pod/app/memory.max", "max\n"),
        ];
        let cgroup = found("0::/pod/app\n", "/ @ rw - cgroup2 cgroup2 rw", &files);
        let path = "/pod".into();
        assert_eq!(cgroup, Some(Cgroup { version: 2, usage: 900, limit: Some(1000), file_cache: 250, path }));
    }

    #[test]
    fn version_one_is_found_in_a_container_that_has_only_its_own_part() {
        let files = [("memory.usage_in_bytes", "5\n"), ("memory.limit_in_bytes", "9223372036854771712\n")];
        let cgroup = found("4:memory:/docker/1\n0::/\n", "/docker/1 @ rw - cgroup cgroup rw,memory", &files);
        let path = "/docker/1".into();
        assert_eq!(cgroup, Some(Cgroup { version: 1, usage: 5, limit: None, file_cache: 0, path }));
    }

    #[test]
    fn a_cgroup_outside_our_namespace_is_not_taken_for_our_own() {
        assert_eq!(
            found("0::/../other\n", "/ @ rw - cgroup2 cgroup2 rw", &[("memory.current", "5\n")]),
            None
        );
    }
}

//! The mappings of a process or of a core, each with its resident bytes.

use std::collections::HashSet;
use std::ops::Range;

use dfwmalloc_program::Area;
use dfwmalloc_walker::{PAGE, Source};
use procfs::process::{MMPermissions, MemoryMap, MemoryMaps, MountInfos, VmFlags};

use crate::capture::subject::Subject;
use crate::process::{Process, area};

/// The names that the kernel gives to shared memory that no file system shows.
const SHARED_MEMORY: [&str; 5] = ["/dev/zero", "/SYSV", "/memfd:", "/dev/shm/", "[anon_shmem:"];
/// Below the lowest address of a program, and above its highest, there is only the kernel's `[vsyscall]`.
const ADDRESS_LIMIT: u64 = 1 << 56;

#[derive(Clone, Debug)]
pub struct Region {
    pub addresses: Range<u64>,
    /// A path, a name in brackets, or nothing.
    pub name: String,
    /// It can be neither read nor written, as the guard below a thread stack. A core does not always say.
    pub is_closed: bool,
    /// Its pages that are not anonymous count as shared memory, and not as file pages.
    pub is_shared_memory: bool,
    /// `None` in a core.
    pub flags: Option<VmFlags>,
    pub resident: u64,
    pub anonymous: u64,
    /// Resident bytes that another process maps too.
    pub shared: u64,
    pub huge: u64,
    pub lazy_free: u64,
}

impl Region {
    pub fn has_file(&self) -> bool {
        self.name.starts_with('/')
    }

    pub fn len(&self) -> u64 {
        self.addresses.end - self.addresses.start
    }

    pub fn has(&self, flag: VmFlags) -> bool {
        self.flags.is_some_and(|flags| flags.contains(flag))
    }
}

/// The mapping that holds an address, by its index.
pub fn index_at(regions: &[Region], address: u64) -> Option<usize> {
    let index = regions.partition_point(|region| region.addresses.end <= address);
    regions.get(index).filter(|region| region.addresses.start <= address).map(|_| index)
}

pub fn resident_in(source: &mut dyn Source, addresses: &Range<u64>) -> u64 {
    let mut pages = 0;
    source.resident(addresses.start / PAGE..addresses.end.div_ceil(PAGE), &mut |run| {
        pages += run.end - run.start
    });
    pages * PAGE
}

pub fn of_process(process: &Process) -> Option<Vec<Region>> {
    let mounts = process.parse::<MountInfos>("mountinfo").into_iter().flatten();
    let in_memory: HashSet<_> = mounts.filter(|it| it.fs_type == "tmpfs").map(|it| it.majmin).collect();
    let maps = process.parse::<MemoryMaps>("smaps").ok()?;
    Some(in_order(maps.iter().map(|map| of_map(map, &in_memory))))
}

fn of_map(map: &MemoryMap, in_memory: &HashSet<String>) -> Region {
    let Area { addresses, path: name, .. } = area(map);
    let figure = |key: &str| map.extension.map.get(key).copied().unwrap_or(0);
    Region {
        addresses,
        is_closed: !map.perms.intersects(MMPermissions::READ | MMPermissions::WRITE),
        is_shared_memory: names_shared_memory(&name)
            || map.inode != 0 && in_memory.contains(&format!("{}:{}", map.dev.0, map.dev.1)),
        name,
        flags: Some(map.extension.vm_flags),
        resident: figure("Rss"),
        anonymous: figure("Anonymous"),
        shared: figure("Shared_Clean") + figure("Shared_Dirty"),
        huge: figure("AnonHugePages"),
        lazy_free: figure("LazyFree"),
    }
}

/// A core has the pages that were written to. Each counts as resident, unless it is all zeros.
pub fn of_core(subject: &mut Subject) -> Vec<Region> {
    let areas = subject.areas.iter().filter(|area| area.addresses.end <= ADDRESS_LIMIT);
    in_order(areas.map(|area| {
        let is_shared_memory = names_shared_memory(&area.path);
        let is_written = is_shared_memory || area.is_private_data;
        let resident = if is_written { resident_in(subject.source, &area.addresses) } else { 0 };
        Region {
            addresses: area.addresses.clone(),
            name: area.path.clone(),
            is_closed: !is_written && area.path.is_empty(),
            is_shared_memory,
            flags: None,
            resident,
            anonymous: if is_shared_memory { 0 } else { resident },
            shared: 0,
            huge: 0,
            lazy_free: 0,
        }
    }))
}

fn names_shared_memory(name: &str) -> bool {
    SHARED_MEMORY.iter().any(|start| name.starts_with(start))
}

/// A mapping that grows while `smaps` is read can appear twice, and a core can say anything.
fn in_order(regions: impl Iterator<Item = Region>) -> Vec<Region> {
    let mut sound: Vec<Region> = Vec::new();
    for region in regions.filter(|it| !it.addresses.is_empty() && it.addresses.end <= ADDRESS_LIMIT) {
        while sound.pop_if(|last| last.addresses.end > region.addresses.start).is_some() {}
        sound.push(region);
    }
    sound
}

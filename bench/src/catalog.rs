//! The workloads that more than one section uses, each sized to about half a second on a fast allocator.
//! `target/bench/workloads` without arguments names the parameters.

use crate::redis::Traffic;
use crate::workload::Workload;

pub const SYNTHETIC: [Workload; 17] = [
    Workload::steps("small", "workloads churn {} 256 8 256 4096", 60_000_000),
    Workload::steps("churn", "workloads churn {} 600000 16 512 64", 3_000_000),
    Workload::steps("batches-same", "workloads batches-same {} 16 256", 40_000_000),
    Workload::steps("batches-reverse", "workloads batches-reverse {} 16 256", 40_000_000),
    Workload::steps("server", "workloads server {} 4 5000 50000 16 1000", 150),
    Workload::steps("producer-consumer", "workloads producer-consumer {} 16 512", 15_000_000),
    Workload::steps("fan-in", "workloads fan-in {} 64 600 24 200", 100),
    Workload::steps("relay", "workloads relay {} 4 5000 1000 8 16384", 80),
    Workload::steps("false-sharing", "workloads false-sharing {} 2 500", 1_000_000),
    Workload::steps("t-test1-small", "workloads t-test1 {} 4 2 10000 512", 4_000_000),
    Workload::steps("t-test1-medium", "workloads t-test1 {} 4 2 4000 32768", 1_200_000),
    Workload::steps("t-test1-large", "workloads t-test1 {} 2 2 500 1048576", 14_000),
    Workload::new("t-test1-2gib", "workloads t-test1 2000 1 2 {} 4194304", 1_000),
    Workload::steps("large-churn", "workloads churn {} 16 5242880 26214400 4096", 500),
    Workload::steps("frames", "workloads frames {} 20 5242880 26214400", 300),
    Workload::steps("realloc-steps", "workloads realloc-steps {} 256 32768", 16_000_000),
    Workload::steps("realloc-geometric", "workloads realloc-geometric {} 8 16777216", 12_000),
];

pub const REAL_PROGRAMS: [Workload; 6] = [
    Workload::steps("lua", "lua5.4 objects.lua {}", 70),
    Workload::steps("python", "PYTHONMALLOC=malloc PYTHONHASHSEED=0 python3 records.py {}", 16),
    Workload::steps("perl", "PERL_HASH_SEED=0 perl logs.pl {}", 20),
    Workload::new(
        "sqlite",
        "sqlite3 -bail :memory: 'PRAGMA temp_store=MEMORY' '.parameter set $rows {}' '.read orders.sql'",
        60_000,
    ),
    Workload::new("compiler", "g++ -std=c++17 -O2 -S -o - -DCOPIES={} compile.cpp", 2),
    Workload::redis("redis", Traffic::Mixed, 250_000),
];

pub fn all() -> Vec<Workload> {
    [&SYNTHETIC[..], &REAL_PROGRAMS].concat()
}

pub fn chosen(names: &[&str]) -> Vec<Workload> {
    all().into_iter().filter(|workload| names.contains(&workload.name)).collect()
}

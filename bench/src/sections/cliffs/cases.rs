//! The cliffs and their limits. A limit says what a user could accept, and is set before the case first runs.

use super::{Case, Kind, Limit};
use crate::workload::Workload;

const fn case(name: &'static str, command: &'static str, limit: Limit) -> Case {
    Case { workload: Workload::new(name, command, 1), limit }
}

const fn beside_glibc(unit: &'static str, factor: f64, margin: f64) -> Limit {
    Limit { unit, factor, margin }
}

/// For cases in which glibc is no model, or holds next to nothing.
const fn mib(margin: f64) -> Limit {
    beside_glibc("MiB", 0.0, margin)
}

const MEMORY: Limit = beside_glibc("MiB", 1.25, 8.0);
const THREAD_MEMORY: Limit = beside_glibc("MiB", 1.5, 4.0);
const TIME: Limit = beside_glibc("CPU ms", 1.5, 10.0);
const WORKS: Limit = beside_glibc("failures", 0.0, 0.0);
const IDLE: Limit = mib(64.0);
const QUIET: Limit = mib(20.0);

pub const KINDS: [Kind; 8] = [
    Kind { title: "Roomy buffers, barely touched", cases: ROOMY },
    Kind { title: "Free, then idle or quiet", cases: IDLING },
    Kind { title: "Free, then need it again", cases: REUSE },
    Kind { title: "Pool workers take turns", cases: POOLS },
    Kind { title: "Hundreds of threads", cases: CROWDS },
    Kind { title: "Shrinking and growing", cases: RESIZING },
    Kind { title: "Large alignments", cases: ALIGNED },
    Kind { title: "What programs expect of glibc", cases: EXPECTATIONS },
];

const ROOMY: &[Case] = &[
    case("roomy-slots", "workloads roomy 1 32768 40000 8000 40000 200", MEMORY),
    case("roomy-phases", "workloads roomy 6 16384 500000 150 500000 300", MEMORY),
    case("roomy-mingled", "workloads roomy 300 256 262144 1 3000000 5000", MEMORY),
    case("roomy-huge", "workloads roomy 3 40960 41943040 40 50000000 5000", MEMORY),
    case("roomy-after-free", "workloads roomy-after-free 192 900000 900000", IDLE),
    case("roomy-table", "workloads roomy-table 768 600 48", MEMORY),
];

const IDLING: &[Case] = &[
    case("idle-reversed", "workloads idle-reversed 256 40 3000", IDLE),
    case("idle-shuffled", "workloads idle-shuffled 256 200 60000", IDLE),
    case("idle-shuffled-tiny", "workloads idle-shuffled 128 100 200", IDLE),
    case("idle-large", "workloads idle-shuffled 320 100000 6000000", IDLE),
    case("idle-huge", "workloads idle-reversed 400 34000000 90000000", IDLE),
    case("idle-stragglers", "workloads idle-stragglers 64 200000 900000 80", beside_glibc("MiB", 1.25, 24.0)),
    case("idle-foreign", "workloads idle-foreign 256 64 9000", IDLE),
    case("idle-orphaned", "workloads idle-orphaned 256 500 300000", IDLE),
    // What a program has shown that it reuses may stay, but only once.
    case("idle-after-reuse", "workloads idle-after-reuse 100 300 200000 6", mib(125.0)),
    case("idle-workers", "workloads idle-workers 24 8000 2000000 12", beside_glibc("MiB", 1.25, 48.0)),
    case("trickle-small", "workloads trickle 100 100 4000 5 50", QUIET),
    case("trickle-slow", "workloads trickle 100 70000 5000000 5 500", QUIET),
    case("committed-large", "workloads still-committed 400 20", mib(512.0)),
    case("committed-huge", "workloads still-committed 12 700", mib(512.0)),
];

const REUSE: &[Case] = &[
    case("reuse-buffer", "workloads sawtooth 6 6291456 6291456 300 1", TIME),
    case("reuse-huge", "workloads sawtooth 48 50331648 50331648 12 1", TIME),
    case("reuse-small", "workloads sawtooth 40 64 2000 20 1", TIME),
    case("reuse-medium", "workloads sawtooth 96 5000 100000 12 1", TIME),
    case("reuse-paced", "workloads sawtooth 24 1000 50000 10 150000", TIME),
    case("reuse-rising", "workloads rising 96 200 30000 24", TIME),
    case("reuse-rare-peaks", "workloads rare-peaks 48 500 20000 10 150", TIME),
    case("reuse-alternating", "workloads alternating-time 32 100 3000 1000000 20 1", TIME),
    case("reuse-new-phase", "workloads alternating-peak 120 200 5000 41943040 3 3", MEMORY),
    case("reuse-scratch", "workloads scratch-after-free 128 1000 9000 150000 20000", TIME),
    case("reuse-tides", "workloads tides 3000 2000 60000 16", TIME),
    case("scattered-frees", "workloads scattered-frees 256 3000 14000", TIME),
];

/// The peak may be three requests' memory.
const POOLS: &[Case] = &[
    case("pool-random", "workloads pool-peak 32 50 6000 24 48 1", mib(96.0)),
    case("pool-large", "workloads pool-peak 60 100000 5000000 8 24 1", mib(180.0)),
    case("pool-runs", "workloads pool-peak 40 2000 90000 10 12 4", mib(120.0)),
    case("pool-survivors", "workloads pool-survivors 40 300 3000 12 20 1", mib(120.0)),
    case("pool-pipeline", "workloads pool-pipeline 40 200 20000 10 25", mib(120.0)),
    case("pool-time", "workloads pool-time 4 200 20000 12 400 1", TIME),
];

const CROWDS: &[Case] = &[
    case("crowd-thousands", "workloads crowd 3000 6 2000", THREAD_MEMORY),
    case("crowd-varied", "workloads crowd 250 50 20000", THREAD_MEMORY),
    case("crowd-once-large", "workloads crowd-once-large 300 10 3000 1500", THREAD_MEMORY),
    case("crowd-chatty", "workloads crowd-chatty 400 10 6000 3000", THREAD_MEMORY),
    case("crowd-middling", "workloads crowd 12 25000 500", THREAD_MEMORY),
    case("crowd-restless", "workloads crowd-restless 12 400 60000 100000", THREAD_MEMORY),
    case("crowd-thinned", "workloads crowd-thinned 300 40 300 7", THREAD_MEMORY),
    case("crowd-fork", "workloads crowd-fork 900 15 70000", beside_glibc("ms", 3.0, 0.0)),
    // 60 µs for each of the 1,000 trims.
    case("crowd-trim", "workloads crowd-trim 300 10 5000 1000", beside_glibc("CPU ms", 1.0, 60.0)),
    case("crowd-busy-small", "workloads crowd-busy 100 5 500 400 16 200 2000000", TIME),
    case("crowd-busy-medium", "workloads crowd-busy 100 5 500 2 20000 90000 500000", TIME),
    case("crowd-passing", "workloads crowd-passing 4000 30 30000", TIME),
];

const RESIZING: &[Case] = &[
    case("cut-small", "workloads cut-memory 150000 1024 520 700", MEMORY),
    case("cut-medium", "workloads cut-memory 3000 60000 20000 40000", MEMORY),
    case("cut-large", "workloads cut-memory 30000 1048576 100 9000", MEMORY),
    case("cut-huge", "workloads cut-time 68000 40000000 66000 120000", TIME),
    case("dwindle", "workloads dwindle 96 2000 50000 5", MEMORY),
    case("grow-advised", "workloads grow-advised 15000 100000 3", TIME),
    case("append-peak", "workloads append-peak 3 60 50000", MEMORY),
    case("append-time", "workloads append-time 5 40 3000", TIME),
    case("breathe-medium", "workloads breathe 40 90 40000", TIME),
    case("breathe-huge", "workloads breathe 31000 34000 100", TIME),
];

const ALIGNED: &[Case] = &[
    case("aligned-page", "workloads aligned 100000 10000 4096 100 9000", MEMORY),
    case("aligned-64k", "workloads aligned 15000 1500 65536 65536 65536", MEMORY),
    case("aligned-1m", "workloads aligned 500 60 1048576 300000 4000000", MEMORY),
    case("aligned-4m", "workloads aligned 200 30 4194304 4194304 4194304", MEMORY),
    case("aligned-sparse", "workloads aligned 3000 300 8388608 20000 200000", MEMORY),
];

const EXPECTATIONS: &[Case] = &[
    case("filtered", "workloads filtered 48", WORKS),
    case("locked", "workloads locked 1500 30000", WORKS),
    case("never-fault", "workloads never-fault 96", beside_glibc("faults", 1.0, 300.0)),
    case("low-threshold", "workloads low-threshold 48 20000 900000 6", MEMORY),
    case("one-arena", "workloads one-arena 4 100 1500 40", MEMORY),
    case("captured-stats", "workloads captured-stats 65536", WORKS),
];

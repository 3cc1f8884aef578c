//! Runs the harness on glibc at a tiny scale, which needs no peer and no package.

use std::path::Path;
use std::process::Command;
use std::sync::Once;
use tempfile::tempdir;

const HERE: &str = env!("CARGO_MANIFEST_DIR");

fn build_workloads() {
    static BUILT: Once = Once::new();
    BUILT.call_once(|| {
        let targets = ["-s", "-C", "..", "target/bench/measure", "target/bench/workloads"];
        assert!(Command::new("make").args(targets).current_dir(HERE).status().unwrap().success());
    });
}

/// Returns whether it succeeded, and all that it printed.
fn bench(folder: &Path, arguments: &str) -> (bool, String) {
    build_workloads();
    let mut command = Command::new(env!("CARGO_BIN_EXE_dfwmalloc-bench"));
    let output =
        command.current_dir(folder).args(["-o", "results"]).args(arguments.split(' ')).output().unwrap();
    (output.status.success(), String::from_utf8([output.stdout, output.stderr].concat()).unwrap())
}

#[test]
fn results_are_saved_and_published_without_a_missing_contender() {
    let folder = tempdir().unwrap();
    let (succeeded, text) =
        bench(folder.path(), "speed -w small,server -c glibc,./gone.so -r 2 --scale 0.001");
    assert!(succeeded && text.contains("Note: gone is left out: gone.so is not there."), "{text}");
    let csv = std::fs::read_to_string(folder.path().join("results/speed.csv")).unwrap();
    assert_eq!(csv.matches(",wall_s,").count(), 4);
    assert!(text.contains("2 runs each at `--scale 0.001`"), "{text}");

    let page = folder.path().join("page.md");
    std::fs::copy(Path::new(HERE).join("../docs/performance.md"), &page).unwrap();
    assert!(bench(folder.path(), "--publish page.md").0);
    assert!(folder.path().join("images/bench-speed.svg").is_file());
}

#[test]
fn each_timed_run_follows_one_that_does_not_count() {
    // The loader leaves a file for each process.
    let processes = |repeats| {
        let (folder, logs) = (tempdir().unwrap(), tempdir().unwrap());
        let contender = format!("glibc:LD_DEBUG=files:LD_DEBUG_OUTPUT={}/log", logs.path().display());
        let (succeeded, text) =
            bench(folder.path(), &format!("speed -w small -c {contender} -r {repeats} --scale 0.001"));
        assert!(succeeded, "{text}");
        std::fs::read_dir(logs.path()).unwrap().count()
    };
    assert_eq!(processes(3) - processes(1), 4);
}

#[test]
fn a_faulty_allocator_gets_no_figure() {
    let folder = tempdir().unwrap();
    let mut compiler = Command::new("cc");
    compiler.args(["-shared", "-fPIC", "-o", "faulty.so"]).arg(Path::new(HERE).join("tests/faulty.c"));
    assert!(compiler.current_dir(folder.path()).status().unwrap().success());
    for (fault, note) in
        [("output", "output differs"), ("exit", "exit status: 3"), ("hang --timeout 1", "stopped after 1 s")]
    {
        let arguments = format!("speed -w small -r 1 --scale 0.001 -c glibc,faulty.so:FAULT={fault}");
        let (succeeded, text) = bench(folder.path(), &arguments);
        assert!(!succeeded && text.contains(note), "{text}");
        assert!(text.lines().any(|line| line.starts_with("| small") && line.contains("n/a")), "{text}");
    }
}

#[test]
fn peak_rss_is_the_programs_own() {
    build_workloads();
    let ballast = std::hint::black_box(vec![1_u8; 128 << 20]);
    let report = tempfile::NamedTempFile::new().unwrap();
    let built = Path::new(HERE).join("../target/bench");
    let mut measure = Command::new(built.join("measure"));
    measure.arg(report.path()).arg("60").arg(built.join("workloads")).args(["refill", "32", "4096", "4096"]);
    assert!(measure.output().unwrap().status.success());
    let report = std::fs::read_to_string(report.path()).unwrap();
    let peak: f64 =
        report.split(' ').find_map(|pair| pair.strip_prefix("peak_mib=")).unwrap().parse().unwrap();
    assert!((30.0..48.0).contains(&peak), "{peak} MiB beside {} bytes here", ballast.len());
}

fn saved_figure(folder: &Path, section: &str, metric: &str) -> f64 {
    let csv = std::fs::read_to_string(folder.join(format!("results/{section}.csv"))).unwrap();
    csv.lines().find_map(|row| row.split_once(&format!(",{metric},"))).unwrap().1.parse().unwrap()
}

/// What the machine gains depends on the other tests, so only the process's own accounts are checked.
#[test]
fn a_weighed_program_counts_with_its_page_tables() {
    let folder = tempdir().unwrap();
    let (succeeded, text) = bench(folder.path(), "memory -w many-threads -c glibc --inspect echo");
    assert!(succeeded && text.contains("workloads many-threads 500"), "{text}");
    let [live, held, tables] = ["live_mib", "held_mib", "page_tables_mib"]
        .map(|metric| saved_figure(folder.path(), "memory", metric));
    // Each thread stack needs a page of page table.
    assert!(tables >= 500.0 / 256.0 && held > live + tables, "{live} {held} {tables}");
}

#[test]
fn the_fall_in_rss_spans_the_frees_and_the_trim() {
    let folder = tempdir().unwrap();
    let (succeeded, text) = bench(folder.path(), "returning -w trim-300k -c glibc --scale 0.125");
    assert!(succeeded, "{text}");
    let fell = saved_figure(folder.path(), "returning", "rss_fell_mib");
    assert!((44.0..49.0).contains(&fell), "three quarters of 64 MiB were freed, and RSS fell by {fell}");
}

#[test]
fn a_cliff_is_judged_beside_glibc() {
    let folder = tempdir().unwrap();
    // This makes glibc write to all of every block.
    let contenders = "glibc,same=glibc,eager=glibc:MALLOC_PERTURB_=1";
    let (succeeded, text) = bench(folder.path(), &format!("cliffs -r 1 -w roomy-slots -c {contenders}"));
    assert!(succeeded && text.contains("same meets 1 of 1 limits."), "{text}");
    assert!(text.contains("eager meets 0 of 1 limits. It misses roomy-slots."), "{text}");
}

#[test]
fn only_runs_of_the_same_setup_are_pooled() {
    let folder = tempdir().unwrap();
    let run = |more: &str| bench(folder.path(), &format!("speed -w relay,fan-in --scale 0.01 --pool {more}"));
    assert!(run("-c glibc,old=glibc -r 2").0);
    assert!(run("-c glibc,old=glibc -r 1").1.contains("3 runs each"));
    let (succeeded, text) = run("-c glibc,old=glibc:MALLOC_ARENA_MAX=1 -r 1");
    assert!(!succeeded && text.contains("contender old has changed"), "{text}");
    let (succeeded, text) = run("-c glibc -r 0");
    assert!(succeeded && text.contains("3 runs each") && !text.contains(" old "), "{text}");
}

#[test]
fn every_listed_workload_exists_with_as_many_parameters() {
    let (_, listing) = bench(tempdir().unwrap().path(), "--list");
    let usage = Command::new(Path::new(HERE).join("../target/bench/workloads")).output().unwrap().stderr;
    let shapes = |text: &str| -> Vec<(String, usize)> {
        let commands = text.lines().filter_map(|line| Some(line.split_once(" workloads ")?.1));
        commands.map(|words| (words.split(' ').next().unwrap().into(), words.split(' ').count())).collect()
    };
    let (listed, known) = (shapes(&listing), shapes(&String::from_utf8(usage).unwrap()));
    assert!(listed.len() > 100);
    assert_eq!(listed.iter().find(|shape| !known.contains(shape)), None);
}

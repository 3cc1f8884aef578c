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

    let page = folder.path().join("page.md");
    std::fs::copy(Path::new(HERE).join("../docs/performance.md"), &page).unwrap();
    assert!(bench(folder.path(), "--publish page.md").0);
    assert!(std::fs::read_to_string(page).unwrap().contains("Medians of 2 runs at `--scale 0.001`"));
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

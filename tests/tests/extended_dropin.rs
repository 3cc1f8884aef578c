//! Real programs give the same output as on glibc, and the drop-in cases that are too slow for `make test`.
#![cfg(feature = "extended")]

use dfwmalloc_tests::{Redis, compile, preloaded, root, stdout_of};

const OURS: [&str; 2] = ["default", "crypto"];

/// Compares what `run` returns on glibc and on each library.
#[track_caller]
fn same_as_on_glibc(run: impl Fn(&str) -> String) {
    let expected = run("glibc");
    assert!(!expected.is_empty());
    for variant in OURS {
        assert_eq!(run(variant), expected, "on {variant}");
    }
}

/// Runs a shell command in an empty folder, with `$WORK` naming `programs/real`. Returns both output streams.
fn shell(variant: &str, script: &str) -> String {
    let folder = tempfile::tempdir().unwrap();
    let mut command = preloaded(variant, "sh");
    command.arg("-ec").arg(format!("exec 2>&1; {script}"));
    stdout_of(command.env("WORK", root().join("tests/programs/real")).current_dir(&folder))
}

macro_rules! programs {
    ($($name:ident: $script:literal,)+) => {$(
        #[test]
        fn $name() {
            same_as_on_glibc(|variant| shell(variant, $script));
        }
    )+};
}

programs! {
    python: r#"PYTHONMALLOC=malloc python3 "$WORK/work.py""#,
    perl: r#"perl "$WORK/work.pl""#,
    node: r#"node "$WORK/work.js""#,
    java: r#"java -Xmx256m "$WORK/Work.java""#,
    php: r#"php "$WORK/work.php"; USE_ZEND_ALLOC=0 php "$WORK/work.php""#,
    sqlite: r#"sqlite3 -bail data.db < "$WORK/work.sql""#,
    git: r#"sh "$WORK/git.sh""#,
    gxx: r#"g++ -O2 -c "$WORK/work.cpp"; cksum work.o"#,
    rustc: r#"rustc -O -C codegen-units=4 --remap-path-prefix "$PWD=." "$WORK/work.rs"; cksum work; ./work a b a"#,
    stress_ng: "stress-ng --malloc 2 --malloc-pthreads 3 --malloc-ops 10000 --malloc-max 2000 --malloc-bytes 256K \
        --malloc-touch --verify --no-oom-adjust -v 2> log; grep -c 'successful run' log; \
        if grep -E 'unsuccessful|fail:|SIG|signal [0-9]|died' log; then exit 1; fi",
}

fn redis_under_benchmark(variant: &str) -> String {
    let mut redis = Redis::start(preloaded(variant, "redis-server").args(["--enable-debug-command", "yes"]));
    let socket = redis.socket();
    let client = |name: &str, arguments: &str| {
        stdout_of(preloaded(variant, name).arg("-s").arg(&socket).args(arguments.split(' ')))
    };
    client("redis-benchmark", "-q -n 20000 -P 16 -r 5000 -d 300 -t set,get,lpush,lpop,sadd,hset,zadd");
    // Another thread frees the data. What follows has no random keys, so its digest is always the same.
    client("redis-cli", "flushall async");
    client("redis-benchmark", "-q -n 10000 -c 1 -P 50 append text 0123456789");
    client("redis-cli", "debug populate 30000 key 200");
    client("redis-cli", "bgsave");
    while !redis.server.read_line().contains("Background saving terminated with success") {}
    let output =
        ["debug reload nosave", "dbsize", "debug digest"].map(|request| client("redis-cli", request));
    client("redis-cli", "shutdown nosave");
    assert!(redis.server.finish().success(), "{variant}");
    assert_eq!(output[1], "30001\n");
    output.concat()
}

#[test]
fn redis() {
    same_as_on_glibc(redis_under_benchmark);
}

#[test]
fn hundred_thousand_threads_in_sequence_keep_rss_flat() {
    let program = compile("tests/programs/dropin/threads.c", &["-ldl"]);
    for variant in ["glibc", "default"] {
        stdout_of(preloaded(variant, &program).args(["threads_in_sequence_keep_rss_flat", "100000", "1"]));
    }
}

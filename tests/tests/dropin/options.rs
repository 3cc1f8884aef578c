//! The build options: each has its effect, the model holds on odd geometries, and bad values do not compile.

use crate::cases::build;
use crate::model::compare_with_dumps;
use dfwmalloc_tests::{compile, preloaded, root, stdout_of};
use std::path::Path;
use std::process::Command;

/// Arguments for `make`, and cases of `options.c` that show their effects. One build changes many options,
/// because each takes seconds. The second has the features of the first, so only its variables cause the rebuild.
const GEOMETRIES: [(&str, &[&str]); 4] = [
    (
        "DFWMALLOC_ALIGNMENT=8 DFWMALLOC_SIZE_RATIO=1100 DFWMALLOC_FIRST_BLOCK_BITS=11 \
         DFWMALLOC_BLOCK_STEP_BITS=1 DFWMALLOC_ARENA_BITS=12 DFWMALLOC_STACK_BYTES=4096 \
         DFWMALLOC_MAX_ALLOCATION=0x4000000 DFWMALLOC_HUGE_PAGES_FROM_MIB=1024",
        &[
            "alignment 8",
            "size_ratio 1100",
            "block_bytes 200 2048 65536",
            "arena_bits 12",
            "stack_bytes 4096",
            "largest_allocation 0x4000000",
            "huge_pages 0",
        ],
    ),
    (
        "DFWMALLOC_ALIGNMENT=64 DFWMALLOC_SIZE_RATIO=2000 DFWMALLOC_LAST_BLOCK_BITS=18 DFWMALLOC_MIN_SLOTS=32 \
         DFWMALLOC_SLOTS_SCALE=1000000 DFWMALLOC_SLOTS_OFFSET=20000 DFWMALLOC_ARENA_BITS=6 \
         DFWMALLOC_AVOID_RANGES=0x1000-0x2000,0x100000000000-0x500000000000 \
         DFWMALLOC_DEFAULT_PURGE_DELAY_MS=3600000",
        &[
            "alignment 64",
            "size_ratio 2000",
            // 32 + 1000000 / (256 + 20000) is 81 slots, which 16 KiB lack. Neither term alone needs more.
            "block_bytes 256 65536 262144",
            "arena_bits 6",
            "avoided_range 0x100000000000 0x500000000000",
            "long_delay",
        ],
    ),
    (
        "FEATURES=no-checks,no-truncation DFWMALLOC_FIRST_BLOCK_BITS=20 DFWMALLOC_STACK_BYTES=1048576",
        &[
            "unchecked_double_free",
            "keeps_free_pages",
            "block_bytes 200 1048576 1048576",
            "stack_bytes 1048576",
            "huge_pages 1",
        ],
    ),
    ("FEATURES=no-control-blocks", &["whole_pages"]),
];

const FOLDER: &str = "target/test-geometries";

/// Less optimisation builds sooner, and an odd geometry is where arithmetic would overflow.
fn make(settings: &str) -> Command {
    let mut make = Command::new("make");
    make.current_dir(root()).env_remove("MAKEFLAGS").args(["-s", "lib-fragtool"]).args(settings.split(' '));
    make.args(["LIBRARY_DIR", "LIBRARY_BUILD_DIR"].map(|name| format!("{name}={FOLDER}")));
    make.envs([("CARGO_PROFILE_LIBRARY_OPT_LEVEL", "1"), ("CARGO_PROFILE_LIBRARY_OVERFLOW_CHECKS", "true")]);
    make.env("CARGO_PROFILE_LIBRARY_DEBUG_ASSERTIONS", "true");
    make
}

#[test]
fn options_take_effect_and_the_model_holds() {
    let library = root().join(FOLDER).join("libdfwmalloc-fragtool.so");
    for (settings, effects) in GEOMETRIES {
        stdout_of(&mut make(settings));
        let on_it = |program: &Path| {
            let mut command = Command::new(program);
            command.env("LD_PRELOAD", &library);
            command.envs(settings.contains("ALIGNMENT=8").then_some(("ALIGNMENT_IS_8", "1")));
            command
        };
        for effect in effects {
            stdout_of(on_it(&build("options.c", &[])).args(effect.split(' ')));
        }
        compare_with_dumps(on_it(&build("model.c", &[])), settings, 4);
    }
}

#[test]
fn presets_take_effect() {
    for (variant, effect) in [
        ("compact", "block_bytes 600 1024 1048576"),
        ("compact", "stack_bytes 16384"),
        ("compact", "huge_pages 0"),
        ("enterprise", "block_bytes 600 65536 1048576"),
        ("enterprise", "long_delay"),
    ] {
        stdout_of(preloaded(variant, build("options.c", &[])).args(effect.split(' ')));
    }
}

#[test]
fn the_example_shows_the_size_classes() {
    let classes = stdout_of(&mut preloaded("default", compile("examples/size_classes.c", &[])));
    assert!(classes.starts_with("16 32 48 ") && classes.ends_with(" 896 960 1024\n"), "{classes}");
}

#[track_caller]
fn assert_does_not_build(command: &mut Command, message: &str) {
    let output = command.output().unwrap();
    let errors = String::from_utf8_lossy(&output.stderr);
    assert!(!output.status.success() && errors.contains(message), "{command:?}: {errors}");
}

/// Compiles the options alone, which takes no time.
fn check_config(folder: &Path) -> Command {
    let mut rustc = Command::new("rustc");
    rustc.args(["--edition=2024", "--crate-type=lib", "--emit=metadata", "--out-dir"]).arg(folder);
    rustc.arg(root().join("allocator/src/base/config.rs"));
    rustc
}

#[test]
fn bad_values_do_not_compile() {
    let folder = tempfile::tempdir().unwrap();
    stdout_of(&mut check_config(folder.path()));
    for (settings, message) in [
        ("ALIGNMENT=24", "DFWMALLOC_ALIGNMENT must be a power of two"),
        ("ALIGNMENT=4", "DFWMALLOC_ALIGNMENT must be from 8 to 64"),
        ("SIZE_RATIO=1.1", "DFWMALLOC_SIZE_RATIO must be a whole number"),
        ("MAX_ALLOCATION=99999999999999999999999", "DFWMALLOC_MAX_ALLOCATION must be from 65536 to"),
        ("FIRST_BLOCK_BITS=18 LAST_BLOCK_BITS=16", "must not exceed DFWMALLOC_LAST_BLOCK_BITS"),
        ("LAST_BLOCK_BITS=14 BLOCK_STEP_BITS=5", "no control block has 16 KiB"),
        ("AVOID_RANGES=0x1000", "DFWMALLOC_AVOID_RANGES must look like"),
        ("AVOID_RANGES=0x2000-0x1000", "each start below its end"),
        ("AVOID_RANGES=0-0x900000000000", "must end at 0x800000000000 or below"),
        ("AVOID_RANGES=0-0x800000000000", "leaves fewer than 8 arenas"),
    ] {
        let variables = settings.split(' ').filter_map(|setting| setting.split_once('='));
        let variables = variables.map(|(name, value)| (format!("DFWMALLOC_{name}"), value));
        assert_does_not_build(check_config(folder.path()).envs(variables), message);
    }
    let presets = ["--cfg=feature=\"compact\"", "--cfg=feature=\"enterprise\""];
    assert_does_not_build(check_config(folder.path()).args(presets), "exclude each other");
    for goal in ["all", "install", "package", "clean"] {
        let mut misspelt = make(&format!("--dry-run {goal} DFWMALLOC_RATIO=1100"));
        assert_does_not_build(&mut misspelt, "DFWMALLOC_RATIO is no build option");
    }
}

#[test]
fn every_variable_is_tried_and_documented() {
    let read = |path| std::fs::read_to_string(root().join(path)).unwrap();
    let (source, page) = (read("allocator/src/base/config.rs"), read("docs/build-options.md"));
    let is_name = |text: &&str| text.starts_with("DFWMALLOC_") && !text.contains(' ');
    let names: Vec<_> = source.split('"').filter(is_name).collect();
    assert!(names.contains(&"DFWMALLOC_ALIGNMENT"), "{names:?}");
    for name in names {
        assert!(page.contains(&format!("| `{name}` |")), "{name} has no row in the docs");
        assert!(GEOMETRIES.iter().any(|(settings, _)| settings.contains(name)), "no geometry sets {name}");
    }
}

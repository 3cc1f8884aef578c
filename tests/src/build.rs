//! Finds what `make` built, and compiles the tests' C and C++ programs.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::{Arc, LazyLock, Mutex, OnceLock};

/// The top of the source tree.
pub fn root() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().expect("tests/ has a parent")
}

/// A file under `target/dist`.
pub fn dist(relative: &str) -> PathBuf {
    let path = root().join("target/dist").join(relative);
    assert!(path.exists(), "{} is missing: run `make` first", path.display());
    path
}

/// A shared library by variant: `default`, `fragtool`, `crypto` and so on. `TEST_LIBRARY_DIR` names another folder of
/// them, from the top of the tree.
pub fn library(variant: &str) -> PathBuf {
    let name = match variant {
        "default" => "libdfwmalloc.so".into(),
        _ => format!("libdfwmalloc-{variant}.so"),
    };
    let Some(folder) = std::env::var_os("TEST_LIBRARY_DIR") else { return dist(&format!("lib/{name}")) };
    let path = root().join(folder).join(name);
    assert!(path.exists(), "{} is missing: build it, or unset TEST_LIBRARY_DIR", path.display());
    path
}

/// A command that runs one of our programs.
pub fn program(name: &str) -> Command {
    Command::new(dist(&format!("bin/{name}")))
}

/// A command that runs on a variant of the library, or with no preload for `glibc`.
pub fn preloaded(variant: &str, executable: impl AsRef<OsStr>) -> Command {
    let mut command = Command::new(executable);
    if variant != "glibc" {
        command.env("LD_PRELOAD", library(variant));
    }
    command
}

/// The same with arguments, of which the first names a case of the program.
pub fn case(variant: &str, program: &Path, arguments: &[&str]) -> Command {
    let mut command = preloaded(variant, program);
    command.args(arguments);
    command
}

/// A command that runs on a variant of the library, and answers the tool's requests.
pub fn armed(variant: &str, executable: impl AsRef<OsStr>) -> Command {
    let mut command = preloaded(variant, executable);
    command.env("DFWMALLOC_FRAGTOOL", "1");
    command
}

/// Compiles a `.c` or `.cpp` file, named from the top of the tree, once in each test process.
pub fn compile(source: &str, flags: &[&str]) -> PathBuf {
    static BUILT: LazyLock<Mutex<HashMap<u64, Arc<OnceLock<PathBuf>>>>> = LazyLock::new(Mutex::default);
    let mut hasher = DefaultHasher::new();
    (source, flags).hash(&mut hasher);
    let key = hasher.finish();
    let cell = BUILT.lock().expect("no panic under this lock").entry(key).or_default().clone();
    cell.get_or_init(|| run_compiler(&root().join(source), flags, key)).clone()
}

/// Like [`compile`], as a shared library.
pub fn compile_library(source: &str, flags: &[&str]) -> PathBuf {
    compile(source, &[&["-shared", "-fPIC"], flags].concat())
}

fn run_compiler(source: &Path, flags: &[&str], key: u64) -> PathBuf {
    let folder = root().join(format!("target/test-programs/{key:016x}"));
    std::fs::create_dir_all(&folder).expect("target/ is writable");
    let output = folder.join(source.file_stem().expect("a source file has a name"));
    let unfinished = output.with_extension(std::process::id().to_string());
    let (compiler, dialect): (_, &[_]) = match source.extension() {
        Some(end) if end == "c" => ("cc", &[]),
        _ if flags.iter().any(|flag| flag.starts_with("-std=")) => ("c++", &[]),
        // Older versions of Clang default to C++14, without sized deletes.
        _ => ("c++", &["-std=c++17", "-fsized-deallocation"]),
    };
    crate::stdout_of(
        Command::new(compiler)
            .args(["-O1", "-g", "-Wall", "-fno-builtin", "-pthread", "-I"])
            .arg(root().join("target/dist/include"))
            .args(dialect)
            .arg(source)
            .args(flags)
            .arg("-o")
            .arg(&unfinished),
    );
    std::fs::rename(&unfinished, &output).expect("the compiler wrote its output");
    output
}

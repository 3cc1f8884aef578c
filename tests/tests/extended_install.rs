//! Each way to install, tried away from the source tree.
#![cfg(feature = "extended")]

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::LazyLock;

use dfwmalloc_tests::{Target, dump_of, proc_file, program, root, skip, stdout_of, used_of_size};
use tempfile::TempDir;

const VERSION: &str = env!("CARGO_PKG_VERSION");

/// A folder with no `target` or `lib` near it.
fn scratch() -> TempDir {
    tempfile::Builder::new().permissions(fs::Permissions::from_mode(0o755)).tempdir_in("/tmp").unwrap()
}

/// Runs shell commands in a folder that is also the home, with none of our variables.
#[track_caller]
fn shell(folder: &Path, script: &str) -> String {
    let mut command = Command::new("bash");
    command.env_clear().env("PATH", "/usr/bin:/bin").env("HOME", folder).env("SOURCE", root());
    stdout_of(command.current_dir(folder).args(["-euc", script]))
}

/// Runs make on what is built already, since other tests are using those files.
fn make(arguments: &[&str]) -> String {
    stdout_of(Command::new("make").current_dir(root()).args(["--silent", "--old-file=all"]).args(arguments))
}

/// A Python on glibc, whose pools are pinned by objects of the class `Survivor`.
fn fragmented_python() -> Target {
    let script = "class Survivor: pass
kept = [pair[0] for pair in [(Survivor(), str(i)) for i in range(200_000)][::100]]
input('ready\\n')";
    Target::ready(Command::new("/usr/bin/python3").args(["-c", script]))
}

#[track_caller]
fn assert_explains_python(report: &str) {
    let report: serde_json::Value = serde_json::from_str(report).unwrap();
    assert!(report["allocator"].as_str().is_some_and(|name| name.contains("glibc")), "{report}");
    let survivors = report["types"].as_array().unwrap().iter().find(|it| it["name"] == "Survivor");
    assert_eq!(survivors.map(|it| &it["count"]), Some(&2000.into()), "{report}");
}

/// With the tools in `bin`, explains a process on glibc, and dumps and draws one on the library whose path it returns.
#[track_caller]
fn main_job(folder: &Path, bin: &str) -> PathBuf {
    let python = fragmented_python();
    assert_explains_python(&shell(
        folder,
        &format!("{bin}/dfwmalloc-fragtool report --json {}", python.pid()),
    ));
    let maps = shell(
        folder,
        &format!(
            "PATH=$PWD/{bin}:$PATH
            dfwmalloc-fragtool run -o dump.txt -- cat /proc/self/maps
            dfwmalloc-svg dump.txt > out.svg
            dfwmalloc-fragtool library > library"
        ),
    );
    let read = |name| fs::read_to_string(folder.join(name)).unwrap();
    assert!(
        read("dump.txt").contains("# command: cat /proc/self/maps") && read("out.svg").contains("</svg>")
    );
    assert!(maps.contains(&read("library")), "{maps}");
    read("library").trim_end().into()
}

/// Builds and runs a C program on the installed headers and libraries, shared and static.
#[track_caller]
fn links_with_pkg_config(folder: &Path, prefix: &str) {
    let script = format!(
        "export PKG_CONFIG_PATH=$PWD/{prefix}/lib/pkgconfig LD_LIBRARY_PATH=$PWD/{prefix}/lib
        cc $SOURCE/tests/programs/install/version.c $(pkg-config --cflags --libs dfwmalloc)
        ./a.out
        cc $SOURCE/tests/programs/install/version.c -I{prefix}/include {prefix}/lib/libdfwmalloc.a -pthread -ldl
        ./a.out
        pkg-config --modversion dfwmalloc"
    );
    assert_eq!(shell(folder, &script), format!("{VERSION}\n").repeat(3));
    assert_eq!(shell(folder, &format!("ls {prefix}/include")), shell(folder, "ls $SOURCE/allocator/include"));
}

/// The URL of a repository that holds the source tree as it is now, uncommitted changes included.
/// The same tree gives the same commit, so cargo can reuse its builds.
fn repository() -> &'static str {
    static URL: LazyLock<String> = LazyLock::new(|| {
        let folder = root().join("target/install-tests");
        fs::create_dir_all(&folder).unwrap();
        shell(
            &folder,
            "rm -rf source.git
            git init --quiet --bare source.git
            export GIT_DIR=$PWD/source.git GIT_WORK_TREE=$SOURCE
            export GIT_{AUTHOR,COMMITTER}_{NAME=test,EMAIL=test@localhost,DATE=2026-01-01T00:00:00Z}
            git add --all
            git commit --quiet --message=Snapshot",
        );
        format!("file://{}/source.git", folder.display())
    });
    &URL
}

/// Shares the dependencies that `make` compiled.
fn cargo(arguments: &[&str]) -> Command {
    let mut command = Command::new(env!("CARGO"));
    command
        .args(arguments)
        .env("CARGO_TARGET_DIR", root().join("target"))
        .env_remove("DFWMALLOC_EMBED_LIBRARIES");
    command
}

#[test]
fn make_install_and_uninstall() {
    let top = scratch();
    let (top, prefix) = (top.path(), top.path().join("prefix"));
    shell(top, "mkdir -p prefix/lib && touch prefix/lib/libdfwmalloc-tuned.so");
    make(&["install", &format!("PREFIX={}", prefix.display())]);
    assert_eq!(main_job(top, "prefix/bin"), prefix.join("lib/libdfwmalloc-fragtool.so"));
    links_with_pkg_config(top, "prefix");
    for (page, text) in
        [("fragtool", "report"), ("fragtool-run", "--crypto"), ("svg", "--html"), ("replay", "--policy")]
    {
        assert!(shell(top, &format!("man -M prefix/share/man dfwmalloc-{page}")).contains(text), "{page}");
    }
    make(&["uninstall", &format!("PREFIX={}", prefix.display())]);
    assert_eq!(shell(top, "find prefix -type f"), "prefix/lib/libdfwmalloc-tuned.so\n");
}

#[test]
fn tab_completes_in_each_shell() {
    let top = scratch();
    make(&["install", &format!("PREFIX={}", top.path().display())]);
    fs::write(top.path().join("yesterday.txt"), "").unwrap();
    for (typed, added) in [
        ("dfwmalloc-fragtool repo", "rt"),
        ("dfwmalloc-fragtool report --js", "on"),
        ("dfwmalloc-fragtool report yest", "erday.txt"),
        ("dfwmalloc-fragtool diff a b --js", "on"),
        ("dfwmalloc-fragtool library cry", "pto"),
        ("dfwmalloc-fragtool 1234 --no-s", "ignal"),
        ("dfwmalloc-svg yesterday.txt --detail sl", "ots"),
        ("dfwmalloc-replay yest", "erday.txt"),
        ("dfwmalloc-replay yesterday.txt --policy be", "st-fit"),
        ("dfwmalloc-replay generate --life", "time"),
    ] {
        for name in ["bash", "zsh", "fish"] {
            let script = format!("zsh $SOURCE/tests/programs/install/press-tab.zsh {name} '{typed}'");
            assert_eq!(shell(top.path(), &script), format!("{typed}{added}\n"), "{name}");
        }
    }
}

#[test]
fn destdir_stages_without_entering_the_files() {
    let top = scratch();
    let place = [&format!("DESTDIR={}/a stage", top.path().display()), "PREFIX=/opt/heap"];
    make(&["install", place[0], place[1]]);
    let script = "PKG_CONFIG_PATH='a stage/opt/heap/lib/pkgconfig' pkg-config --libs dfwmalloc";
    assert_eq!(shell(top.path(), script).trim(), "-L/opt/heap/lib -ldfwmalloc");
    make(&["uninstall", place[0], place[1]]);
    assert_eq!(shell(top.path(), "find . -type f"), "");
}

#[test]
fn the_packages_work_wherever_they_are_unpacked() {
    let top = scratch();
    let (top, name) = (top.path(), format!("dfwmalloc-{VERSION}-x86_64-linux"));
    make(&["package"]);
    assert_eq!(shell(top, &format!("tar xf $SOURCE/target/{name}.tar.gz && ls")).trim_end(), name);
    fs::rename(top.join(name), top.join("moved")).unwrap();
    assert!(main_job(top, "moved/bin").starts_with(top.join("moved/lib")));
    links_with_pkg_config(top, "moved");
    let replay = "PATH=moved/bin; dfwmalloc-replay generate | dfwmalloc-replay - --allocator dfwmalloc";
    assert!(shell(top, replay).contains("\ndfwmalloc "));

    static_tools_work_in_an_empty_root(top);

    let deb = format!("$SOURCE/target/dfwmalloc_{VERSION}_amd64.deb");
    let depends = shell(top, &format!("dpkg-deb --extract {deb} deb && dpkg-deb --field {deb} Depends"));
    assert!(depends.starts_with("libc6 (>= 2."), "{depends}");
    assert!(main_job(top, "deb/usr/bin").starts_with(top.join("deb/usr/lib")));
}

/// The root holds the two programs of the unpacked tarball, and later `/proc`.
fn static_tools_work_in_an_empty_root(top: &Path) {
    if !Command::new("unshare").args(["--mount", "true"]).output().is_ok_and(|it| it.status.success()) {
        return skip("needs the right to make a mount namespace");
    }
    let python = fragmented_python();
    let script = format!(
        "mkdir -p empty/proc && cp moved/bin/dfwmalloc-{{fragtool,svg}} empty
        inside() {{ unshare --mount sh -c 'mount --rbind /proc empty/proc && exec /usr/sbin/chroot empty \"$@\"' - \"$@\"; }}
        inside /dfwmalloc-fragtool {pid} -o /dump.txt
        inside /dfwmalloc-svg /dump.txt | grep -c '</svg>' > /dev/null
        inside /dfwmalloc-fragtool report --json {pid}",
        pid = python.pid()
    );
    assert_explains_python(&shell(top, &script));
}

#[test]
fn cargo_install_brings_the_libraries() {
    let top = scratch();
    let top = top.path();
    let mut install =
        cargo(&["install", "--locked", "--git", repository(), "dfwmalloc-fragtool", "dfwmalloc-svg"]);
    // Cargo cannot reuse our own crates from another source, and optimising them would take most of the time.
    // The libraries that the tool carries are built as for any user.
    for name in "protocol walker cli analysis glibc program python types fragtool svg".split(' ') {
        install.arg(format!("--config=profile.release.package.dfwmalloc-{name}.opt-level=0"));
    }
    stdout_of(install.arg("--root").arg(top).current_dir(top));
    assert!(main_job(top, "bin").starts_with(top.join(".cache/dfwmalloc")));
    for entry in fs::read_dir(root().join("target/dist/lib")).unwrap() {
        let name = entry.unwrap().file_name().into_string().unwrap();
        let Some(suffix) = name.strip_prefix("libdfwmalloc").and_then(|rest| rest.strip_suffix(".so")) else {
            continue;
        };
        let variant = suffix.strip_prefix('-').unwrap_or("default");
        let maps = shell(
            top,
            &format!("LD_PRELOAD=$(bin/dfwmalloc-fragtool library {variant}) cat /proc/self/maps"),
        );
        assert!(maps.contains(&name), "{name}");
    }
}

#[test]
fn a_rust_program_that_depends_by_git_is_dumped_with_no_preload() {
    let top = scratch();
    shell(top.path(), "cp -r $SOURCE/examples/rust/{Cargo.toml,src} .");
    let manifest = top.path().join("Cargo.toml");
    let by_git = format!("git = \"{}\"", repository());
    fs::write(
        &manifest,
        fs::read_to_string(&manifest).unwrap().replace("path = \"../../allocator\"", &by_git),
    )
    .unwrap();
    let target = root().join("target/install-tests");
    stdout_of(cargo(&["build"]).env("CARGO_TARGET_DIR", &target).current_dir(&top));

    let mut example =
        Target::start(Command::new(target.join("debug/dfwmalloc-example")).env("DFWMALLOC_FRAGTOOL", "1"));
    example.read_line();
    assert_eq!(used_of_size(&dump_of(example.pid(), &[]), 256), 1000);
    assert!(!proc_file(example.pid(), "maps").contains("libdfwmalloc"));
    assert_eq!(example.tell(""), "1000 entries were alive.");
}

#[test]
fn make_tune_names_the_best_build_and_leaves_the_default_alone() {
    let top = scratch();
    let (trace, library) = (top.path().join("a trace"), root().join("target/dist/lib/libdfwmalloc.so"));
    // A ratio of 2 rounds these blocks up to nearly twice their size.
    stdout_of(
        program("dfwmalloc-replay").args(["generate", "--sizes=2100", "--lifetime=10000", "-o"]).arg(&trace),
    );
    let before = fs::read(&library).unwrap();
    let grid = "TUNE_GRID=DFWMALLOC_SIZE_RATIO=2000";
    let report = make(&["--old-file=programs", "tune", &format!("TRACE={}", trace.display()), grid]);
    let heaps: Vec<u64> = report
        .lines()
        .filter_map(|line| line.split_whitespace().nth(2)?.replace(',', "").parse().ok())
        .collect();
    assert!(heaps.len() == 2 && heaps[1] > heaps[0] * 5 / 4, "{report}");
    assert!(
        report.contains("Best for time") && report.ends_with("memory\n    make lib-default\n"),
        "{report}"
    );
    assert!(fs::read(&library).unwrap() == before);
}

//! Dumps of real programs, of core files, and across users and namespaces.

#![cfg(feature = "extended")]

#[allow(dead_code, reason = "shared with the tests in dump/")]
#[path = "dump/support.rs"]
mod support;

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;

use dfwmalloc_analysis::Analysis;
use dfwmalloc_protocol::dump::Dump;
use dfwmalloc_tests::{
    Redis, Target, armed, assert_mentions, assert_refused, compile, dist, dump_of, gcore, is_root_or_skip,
    library, parse, proc_file, program, skip, stdout_of, text, tool, tool_on, used_of_size,
};
use support::*;
use tempfile::TempDir;

const NOBODY: u32 = 65534;
const MIXED_HEAP: [&str; 4] =
    ["fragment 48 50000 7", "fragment-in-sleeper 90000 50 2", "hold 0x4000000 1", "hold 416 3"];

/// Dumps a process, draws the dump, and checks that the rows account for most of its memory.
fn dump_and_draw(pid: u32) -> Dump {
    let file = tempfile::NamedTempFile::new().unwrap();
    stdout_of(tool_on(pid, &[]).arg("-o").arg(file.path()));
    assert!(stdout_of(program("dfwmalloc-svg").arg(file.path())).contains("</svg>"));
    let dump = parse(&fs::read_to_string(&file).unwrap());
    assert_eq!((method(&dump), dump.metadata().skipped), ("signal", 0));
    dump
}

#[test]
fn python() {
    let script = "kept = [bytes(383) for _ in range(90000)][::3]; print('ready', flush=True); print(input())";
    let mut target =
        Target::ready(armed("fragtool", "python3").env("PYTHONMALLOC", "malloc").args(["-c", script]));
    let dump = dump_and_draw(target.pid());
    assert!((30_000..31_000).contains(&used_of_size(&dump, 416)));
    assert_eq!(target.tell("alive"), "alive");
}

#[test]
fn redis() {
    let redis = Redis::start(&mut armed("fragtool", "redis-server"));
    redis.ask(&["eval", "for i = 1, 20000 do redis.call('set', i, string.rep('x', 400)) end", "0"]);
    let dump = dump_and_draw(redis.server.pid());
    assert!(used_of_size(&dump, 416) >= 20_000 && Analysis::new(&dump).ledger.used > 8_000_000);
    assert_eq!(redis.ask(&["dbsize"]), "20000\n");
}

fn dump_of_core(core: &Path) -> Dump {
    parse(&stdout_of(tool(&["--core"]).arg(core)))
}

#[test]
fn signal_memory_and_gcore_give_the_same_slots() {
    let (target, folder) = (target_after(&MIXED_HEAP), tempfile::tempdir().unwrap());
    let by_signal = dump_of(target.pid(), &[]);
    let from_core = dump_of_core(&gcore(target.pid(), folder.path()));
    assert_eq!((method(&from_core), from_core.metadata().pid), ("core", Some(target.pid().into())));
    assert_eq!(slots(&from_core), slots(&by_signal));
    assert_eq!(slots(&from_core), slots(&dump_of(target.pid(), &["--no-signal"])));
    assert_eq!(from_core.metadata().threads.len(), 2);
}

#[test]
fn a_core_from_the_kernel_gives_the_same_slots_and_a_cut_one_an_error() {
    if fs::read_to_string("/proc/sys/kernel/core_pattern").unwrap().contains(['|', '/', '@']) {
        return skip("this machine sends cores elsewhere");
    }
    let folder = tempfile::tempdir().unwrap();
    let mut target =
        Target::ready(armed("fragtool", target_program()).current_dir(&folder)).after(&MIXED_HEAP);
    let alive = dump_of(target.pid(), &[]);
    target.send("abort");
    if !std::os::unix::process::ExitStatusExt::core_dumped(&target.finish()) {
        return skip("this machine allows no cores");
    }
    let core = folder.path().read_dir().unwrap().next().unwrap().unwrap().path();
    let dead = dump_of_core(&core);
    assert_eq!(slots(&dead), slots(&alive));
    assert_eq!(Analysis::new(&dead).ledger.used >> 20, Analysis::new(&alive).ledger.used >> 20);

    let file = fs::File::options().write(true).open(&core).unwrap();
    file.set_len(file.metadata().unwrap().len() / 2).unwrap();
    assert_refused(tool(&["--core"]).arg(&core), &["cut short"]);
}

/// The tool, the library and the target where any user can run them; none unless the test runs as root.
fn public_copies() -> Option<TempDir> {
    if !is_root_or_skip() {
        return None;
    }
    let folder = tempfile::tempdir().unwrap();
    fs::set_permissions(&folder, Permissions::from_mode(0o755)).unwrap();
    // Not by `fs::copy`: a file that we had open for writing could be busy in a child of another test.
    let files = [dist("bin/dfwmalloc-fragtool"), library("fragtool"), target_program()];
    stdout_of(Command::new("install").arg("-m755").args(files).arg(folder.path()));
    Some(folder)
}

#[test]
fn another_user_may_neither_dump_nor_trim() {
    let Some(folder) = public_copies() else { return };
    let mut target = target_after(&["poll"]);
    for arguments in [&[][..], &["--no-signal"], &["trim"]] {
        let mut tool = Command::new(folder.path().join("dfwmalloc-fragtool"));
        tool.args(arguments).arg(target.pid().to_string()).uid(NOBODY).gid(NOBODY);
        assert_refused(&mut tool, &["no permission", "sudo", "SYS_PTRACE"]);
    }
    assert_eq!(target.tell(""), "undisturbed");
}

/// A command for root in a container with Docker's default capabilities.
fn as_container_root(words: &[&str]) -> Command {
    let kept = "chown dac_override fowner fsetid kill setgid setuid setpcap net_bind_service net_raw sys_chroot \
                mknod audit_write setfcap";
    let mut command = Command::new("setpriv");
    command.arg(format!("--bounding-set=-all,+{}", kept.replace(' ', ",+"))).args(words);
    command
}

#[test]
fn the_advice_for_a_worker_that_dropped_root_works() {
    let Some(folder) = public_copies() else { return };
    let tool = folder.path().join("dfwmalloc-fragtool");
    let tool = tool.to_str().unwrap();
    let open = target_after(&["hold 416 3", "drop-root 65534 1"]);
    let pid = &*open.pid().to_string();
    for arguments in [&[tool, pid][..], &[tool, "--no-signal", pid], &[tool, "trim", pid]] {
        let advice = text(&as_container_root(arguments).output().unwrap().stderr);
        assert_mentions(&advice, &["as that user", "docker exec -u 65534:65534"]);
        let remedy: Vec<_> = advice.split('`').nth(1).unwrap().split(' ').collect();
        stdout_of(as_container_root(&remedy).args(arguments));
    }

    // Here a change of user would not help, so it must not be advised.
    let closed = target_after(&["hold 416 3", "drop-root 65534 0"]);
    let pid = &*closed.pid().to_string();
    let as_its_user = ["setpriv", "--reuid=65534", "--regid=65534", "--clear-groups", tool, pid];
    for words in [&as_its_user[4..], &as_its_user] {
        assert_refused(
            &mut as_container_root(words),
            &["closed even to its own user", "--cap-add=SYS_PTRACE"],
        );
    }
    let mut with_ptrace = Command::new("setpriv");
    with_ptrace.args(["--bounding-set=-all,+chown,+dac_override,+fowner,+kill,+sys_ptrace", tool, pid]);
    assert_eq!(used_of_size(&parse(&stdout_of(&mut with_ptrace)), 416), 3);
}

#[test]
fn set_uid_programs_are_not_armed_and_run_explains_it() {
    let Some(folder) = public_copies() else { return };
    let library = folder.path().join("libdfwmalloc-fragtool.so");
    let search_path = format!("-Wl,-rpath,{}", folder.path().display());
    let flags = ["-ldl", "-Wl,--no-as-needed", library.to_str().unwrap(), &search_path];
    let linked = compile("tests/programs/dump/target.c", &flags);
    let privileged = folder.path().join("privileged");
    stdout_of(Command::new("install").args(["-m4755", "-o65534"]).arg(&linked).arg(&privileged));
    fs::remove_dir_all(linked.parent().unwrap()).unwrap();
    assert_refused(tool(&["run"]).arg(&privileged), &["set-uid", "LD_PRELOAD"]);

    let target = Target::ready(Command::new(&privileged).env("DFWMALLOC_FRAGTOOL", "1"));
    if !proc_file(target.pid(), "status").contains("Uid:\t0\t65534") {
        return skip("this file system ignores set-uid");
    }
    let maps = proc_file(target.pid(), "maps");
    assert!(maps.contains("libdfwmalloc-fragtool.so") && !maps.contains("beacon"));
}

/// Starts the target as `nobody`, in PID and mount namespaces of its own and under a root of its own.
/// `mounts` runs before the root changes, in the new root's folder. Also returns its id as we see it.
fn confined(folder: &Path, mounts: &str) -> Option<(Target, u32)> {
    if !Command::new("unshare").args(["--pid", "--mount", "--fork", "true"]).status().unwrap().success() {
        skip("no namespaces here");
        return None;
    }
    let script = format!(
        "set -e; mkdir -p usr proc tmp etc; chmod 1777 tmp
         for link in bin lib lib64; do ln -s usr/$link $link; done
         mount --bind . .; cd \"$PWD\"; mount --bind -o ro /usr usr; mount -t proc proc proc; {mounts}
         exec chroot --userspec={NOBODY}:{NOBODY} . \
             env DFWMALLOC_FRAGTOOL=1 LD_PRELOAD=/libdfwmalloc-fragtool.so /target"
    );
    let mut command = Command::new("unshare");
    command.args(["--pid", "--mount", "--net", "--fork", "sh", "-c", &script]).current_dir(folder);
    let mut target = Target::ready(&mut command);
    target.tell("hold 416 3");
    let pid = proc_file(target.pid(), &format!("task/{}/children", target.pid())).trim().parse().unwrap();
    Some((target, pid))
}

#[test]
fn root_inspects_another_users_process_in_its_own_namespaces() {
    let read_only = "mount -o remount,bind,ro .";
    let cases = [
        ("mount -t tmpfs tmpfs tmp", "pending", "signal", ""),
        ("rmdir tmp; mkdir -m1777 inside; ln -s /inside tmp", "pending", "signal", ""),
        (read_only, "pending", "memory", "no place for a pipe"),
        (read_only, "use-up-descriptors", "memory", "descriptors"),
    ];
    for (mounts, command, way, note) in cases {
        let Some(folder) = public_copies() else { return };
        let Some((mut target, pid)) = confined(folder.path(), mounts) else { return };
        target.tell(command);
        let output = tool_on(pid, &[]).output().unwrap();
        assert_mentions(&text(&output.stderr), &[note]);
        assert_eq!(output.stderr.is_empty(), note.is_empty(), "{output:?}");
        let dump = parse(&text(&output.stdout));
        assert_eq!((method(&dump), used_of_size(&dump, 416), dump.metadata().pid), (way, 3, Some(1)));
        assert_eq!(
            dump.metadata().threads.iter().map(|it| (it.tid, &*it.name)).collect::<Vec<_>>(),
            [(1, "target")]
        );
        assert_eq!(slots(&dump), slots(&dump_of(pid, &["--no-signal"])));
        assert_eq!(fs::read_dir(format!("/proc/{pid}/root/tmp")).into_iter().flatten().count(), 0);
        assert!(target.finish().success());
    }
}

#[test]
fn a_core_taken_from_outside_the_namespace_has_the_threads_and_their_own_ids() {
    let Some(folder) = public_copies() else { return };
    let Some((mut target, pid)) = confined(folder.path(), "true") else { return };
    target.tell("fragment-in-sleeper 90000 50 2");
    let ids = |dump: &Dump| {
        let mut threads: Vec<_> = dump.metadata().threads.iter().map(|it| it.tid).collect();
        threads.sort();
        (dump.metadata().pid, threads)
    };
    let alive = ids(&dump_of(pid, &[]));
    assert_eq!((alive.0, alive.1.len()), (Some(1), 2));
    assert_eq!(ids(&dump_of_core(&gcore(pid, folder.path()))), alive);
    assert!(target.finish().success());
}

//! What would let the tool look into a process. It follows the rules under "Ptrace access mode checking" in ptrace(2).

use std::fs;
use std::os::unix::fs::MetadataExt;

use procfs::process::Status;

use super::Thread;

const CAP_SYS_PTRACE: u64 = 1 << 19;

/// One or two sentences, without the last full stop.
pub fn advice(target: Option<&Thread>) -> String {
    let tool = Thread::read("/proc/thread-self".into());
    let (Some(target), Some(Thread { status: tool, .. })) = (target, &tool) else {
        return privilege(false).into();
    };
    let Status { euid: user, egid: group, .. } = target.status;
    let privilege = privilege(tool.euid == 0);
    if tool.capeff & CAP_SYS_PTRACE != 0 {
        "The tool has CAP_SYS_PTRACE, so a security module or a user namespace stands in the way. Run it as root \
         on the host, outside any sandbox"
            .into()
    } else if !is_open_to_its_user(target, tool) {
        format!(
            "It is closed even to its own user, as a process is that drops root without starting a new program, \
             or holds capabilities. {privilege}"
        )
    } else if (user, group) != (tool.euid, tool.egid) && tool.euid == 0 {
        format!(
            "It runs as user {user}, and this root lacks CAP_SYS_PTRACE. Run the tool as that user: put \
             `setpriv --reuid={user} --regid={group} --clear-groups` in front, or use `docker exec -u {user}:{group}`"
        )
    } else if (user, group) != (tool.euid, tool.egid) {
        format!(
            "Run the tool as its user and group, {user}:{group}, or as root with sudo (in a container, root also \
             needs --cap-add=SYS_PTRACE)"
        )
    } else if matches!(yama_scope(), Some(1 | 2)) {
        format!("{privilege}, or allow ptrace with `sudo sysctl kernel.yama.ptrace_scope=0`")
    } else {
        privilege.into()
    }
}

fn privilege(is_root: bool) -> &'static str {
    if is_root {
        "Give the tool CAP_SYS_PTRACE: use `docker exec --privileged`, start the container with \
         --cap-add=SYS_PTRACE, or run the tool as root on the host"
    } else {
        "Run the tool as root with sudo (in a container, root also needs --cap-add=SYS_PTRACE)"
    }
}

/// Whether the tool would be let in if it had the process's user and group.
fn is_open_to_its_user(target: &Thread, tool: &Status) -> bool {
    let it = &target.status;
    // Root owns the files of a process that is not "dumpable".
    let is_dumpable = fs::metadata(target.folder.join("status")).is_ok_and(|file| file.uid() == it.euid);
    let has_one_identity = [it.ruid, it.suid] == [it.euid; 2] && [it.rgid, it.sgid] == [it.egid; 2];
    // A change of user would cost the tool its capabilities.
    let capabilities = if it.euid == tool.euid { tool.capeff } else { 0 };
    is_dumpable && has_one_identity && (it.euid == 0 && tool.euid != 0 || it.capprm & !capabilities == 0)
}

fn yama_scope() -> Option<u8> {
    fs::read_to_string("/proc/sys/kernel/yama/ptrace_scope").ok()?.trim().parse().ok()
}

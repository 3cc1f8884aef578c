//! Finds a shared library: inside this program, beside it, or on the system.

mod unpack;
mod variants;

use std::env;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Result, bail};
use dfwmalloc_cli::output;
use nix::unistd::geteuid;

use variants::{VARIANTS, file_name};

/// Each variant with its contents, if the build script made them.
const EMBEDDED: &[(&str, &[u8])] = include!(concat!(env!("OUT_DIR"), "/embedded.rs"));
const INSTALLED: [&str; 4] = ["/usr/local/lib", "/usr/lib", "/usr/lib/x86_64-linux-gnu", "/usr/lib64"];

#[derive(clap::Args)]
#[command(after_help = "Example:\n  DFWMALLOC_FRAGTOOL=1 LD_PRELOAD=$(dfwmalloc-fragtool library) prog")]
pub struct Args {
    /// Which library. All but `default` can be trimmed and can record call sites
    #[arg(default_value = "fragtool", value_parser = VARIANTS)]
    variant: String,
}

pub fn run(args: Args) -> Result<ExitCode> {
    let path = find(&args.variant)?;
    if !suits_ld_preload(&path) {
        crate::say(
            "LD_PRELOAD cannot hold a path with a space or a colon. Copy the library elsewhere, or use `run`",
        );
    }
    output::write_to(None, |out| out.write_all(&[path.as_os_str().as_bytes(), b"\n"].concat()))?;
    Ok(ExitCode::SUCCESS)
}

/// The absolute path of a variant, such as `fragtool` or `crypto`.
pub fn find(variant: &str) -> Result<PathBuf> {
    let name = file_name(variant);
    if let Some((_, contents)) = EMBEDDED.iter().find(|(embedded, _)| *embedded == variant) {
        return unpack::unpack(&name, contents, unpack::places());
    }
    let tool = env::current_exe().ok();
    let beside_tool = tool.as_ref().and_then(|tool| Some(tool.parent()?.parent()?.join("lib")));
    // For a tool in /tmp/x, anyone could have made /tmp/lib.
    let owner = |path: &Path| path.symlink_metadata().map(|metadata| metadata.uid()).ok();
    let trusted = [Some(0), Some(geteuid().as_raw()), tool.as_deref().and_then(owner)];
    let beside_tool =
        beside_tool.filter(|folder| owner(folder).is_none_or(|uid| trusted.contains(&Some(uid))));
    let folders: Vec<PathBuf> = beside_tool.into_iter().chain(INSTALLED.map(PathBuf::from)).collect();
    match folders.iter().map(|folder| folder.join(&name)).find(|path| path.is_file()) {
        Some(path) => Ok(path),
        None => {
            let tried: Vec<_> = folders.iter().map(|folder| folder.display().to_string()).collect();
            bail!("cannot find {name} in {}. Build it with `make`, or install it", tried.join(", "))
        }
    }
}

fn suits_ld_preload(path: &Path) -> bool {
    !path.as_os_str().as_bytes().iter().any(|byte| b" :".contains(byte))
}

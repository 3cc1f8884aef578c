//! Finds the allocator that the user names.

use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};

/// An allocator to preload.
pub struct Library {
    pub name: String,
    /// The value of `LD_PRELOAD`; none for glibc.
    pub preload: Option<String>,
    /// Where the child starts. `LD_PRELOAD` cannot name a folder with a space or a colon.
    folder: Option<PathBuf>,
}

impl Library {
    pub fn glibc() -> Self {
        Self { name: "glibc".into(), preload: None, folder: None }
    }

    /// `name` is `glibc`, one of our libraries, a path, or a file for the dynamic loader to find.
    pub fn find(name: &str) -> Result<Self> {
        if name == "glibc" {
            return Ok(Self::glibc());
        }
        if name.contains('/') || Path::new(name).is_file() {
            return Self::at(name, Path::new(name));
        }
        if name.contains(".so") {
            return Ok(Self { name: name.into(), preload: Some(name.into()), folder: None });
        }
        ensure!(
            name.starts_with("dfwmalloc"),
            "unknown allocator `{name}`: give glibc, dfwmalloc or a .so file"
        );
        let beside = std::env::current_exe()?.with_file_name(format!("../lib/lib{name}.so"));
        Self::at(name, &beside)
            .context("give the library's path, which `dfwmalloc-fragtool library default` prints")
    }

    pub fn at(name: &str, path: &Path) -> Result<Self> {
        let path = path.canonicalize().with_context(|| format!("cannot find {}", path.display()))?;
        let file = path.file_name().and_then(|file| file.to_str()).filter(|file| !file.contains([' ', ':']));
        let file = file.with_context(|| format!("LD_PRELOAD cannot name {}: rename it", path.display()))?;
        Ok(Self {
            name: name.into(),
            preload: Some(format!("./{file}")),
            folder: path.parent().map(Into::into),
        })
    }

    pub fn preload_into(&self, command: &mut Command) {
        command.env("LD_PRELOAD", self.preload.as_deref().unwrap_or_default());
        if let Some(folder) = &self.folder {
            command.current_dir(folder);
        }
    }
}

//! The allocators under test.

use crate::{paths, process};
use anyhow::{Context, Result, bail, ensure};
use std::path::{Path, PathBuf};

pub const PEERS: [&str; 6] = ["glibc", "jemalloc", "mimalloc2", "mimalloc3", "tcmalloc", "snmalloc"];
pub const OURS: [&str; 7] = ["dfwmalloc", "armed", "sites", "crypto", "debug", "compact", "enterprise"];

#[derive(Clone, Debug, PartialEq)]
pub struct Contender {
    pub name: String,
    /// A bare file name is left to the loader's search.
    pub library: PathBuf,
    pub variables: Vec<String>,
    pub is_peer: bool,
}

impl Contender {
    /// Reads a list of `[LABEL=]LIBRARY[:VARIABLE=VALUE]...`.
    pub fn parse_all(texts: &[impl AsRef<str>]) -> Result<Vec<Self>> {
        let mut all: Vec<Self> = Vec::new();
        for text in texts.iter().map(AsRef::as_ref) {
            for text in if text == "peers" { PEERS.to_vec() } else { vec![text] } {
                let next = Self::parse(text)?;
                ensure!(
                    all.iter().all(|other| other.name != next.name),
                    "two contenders are called {:?}; label one, as in other={text}",
                    next.name
                );
                all.push(next);
            }
        }
        Ok(all)
    }

    fn parse(text: &str) -> Result<Self> {
        let mut parts = text.split(':');
        let head = parts.next().unwrap_or_default();
        let (label, library) = head.split_once('=').map_or((None, head), |(label, rest)| (Some(label), rest));
        let mut contender = Self::named(library).map_or_else(|| Self::at_path(library), Ok)?;
        if let Some(label) = label {
            contender.name = label.into();
        }
        let plain = |c: char| c.is_ascii_alphanumeric() || "._-+".contains(c);
        ensure!(
            contender.name.starts_with(|c: char| c.is_ascii_alphanumeric())
                && contender.name.chars().all(plain),
            "{:?} cannot head a column; give a label of letters, digits and dashes, as in new=LIBRARY",
            contender.name
        );
        for variable in parts {
            ensure!(variable.contains('='), "{variable:?} in contender {text:?} is not VARIABLE=VALUE");
            contender.variables.push(variable.into());
        }
        Ok(contender)
    }

    fn named(name: &str) -> Option<Self> {
        let variant = |variant: &str| paths::dist(&format!("lib/libdfwmalloc-{variant}.so"));
        let (library, variables): (PathBuf, &[&str]) = match name {
            // Preloaded like the others, or it would lose to the jemalloc that Debian's Redis links.
            "glibc" => ("libc.so.6".into(), &[]),
            "jemalloc" => ("libjemalloc.so.2".into(), &[]),
            "mimalloc2" => ("libmimalloc.so.2".into(), &[]),
            "tcmalloc" => ("libtcmalloc_minimal.so.4".into(), &[]),
            "mimalloc3" | "snmalloc" => (paths::bench_build(&format!("lib{name}.so")), &[]),
            "dfwmalloc" => (paths::dist("lib/libdfwmalloc.so"), &[]),
            "armed" => (variant("fragtool"), &["DFWMALLOC_FRAGTOOL=1"]),
            "sites" => (variant("fragtool"), &["DFWMALLOC_FRAGTOOL=1", "DFWMALLOC_SITES=1"]),
            _ if OURS.contains(&name) => (variant(name), &[]),
            _ => return None,
        };
        let variables = variables.iter().map(|&variable| variable.into()).collect();
        Some(Self { name: name.into(), library, variables, is_peer: PEERS.contains(&name) })
    }

    fn at_path(text: &str) -> Result<Self> {
        if !text.contains('/') && !text.contains(".so") {
            let names = [&PEERS[..], &OURS].concat().join(", ");
            bail!("unknown contender {text:?}; give the path of a library, or one of: peers, {names}");
        }
        let library = std::path::absolute(text)?;
        let name = library.file_stem().unwrap_or_default().to_string_lossy().into_owned();
        Ok(Self { name, library, variables: Vec::new(), is_peer: false })
    }

    /// The `NAME=VALUE` words that put a program on this allocator.
    pub fn environment(&self) -> Vec<String> {
        let preload = format!("LD_PRELOAD={}", self.library.display());
        [&[preload], &self.variables[..]].concat()
    }

    /// Proves that the library loads and serves `malloc`, and returns the file that the loader chose.
    pub fn locate(&self) -> Result<PathBuf> {
        let file_name = self.library.file_name().unwrap_or_default();
        ensure!(self.library.is_relative() || self.library.is_file(), "{} is not there", file_name.display());
        let probe = [paths::bench_build("workloads").display().to_string(), "provider".into()];
        let outcome = process::run(&[self.environment(), probe.into()].concat(), 10)
            .with_context(|| format!("{} cannot run a program", file_name.display()))?;
        let provider = Path::new(outcome.output.trim_end());
        ensure!(
            provider.file_name() == Some(file_name),
            "{} does not load, or has no malloc",
            file_name.display()
        );
        Ok(provider.into())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn label_path_and_variables_are_read() {
        let all = Contender::parse_all(&["peers", "old=/tmp/a.so:X=1:Y=a=b", "/tmp/libnew.so"]).unwrap();
        assert_eq!(all.iter().filter(|contender| contender.is_peer).count(), 6);
        assert_eq!(all[6].name, "old");
        assert_eq!(all[6].environment(), ["LD_PRELOAD=/tmp/a.so", "X=1", "Y=a=b"]);
        assert_eq!(all[7].name, "libnew");
    }

    #[test]
    fn mistakes_are_refused() {
        for (texts, message) in [
            (&["jemaloc"][..], "unknown contender"),
            (&["/a/lib.so", "/b/lib.so"], "two contenders"),
            (&["glibc:X"], "not VARIABLE=VALUE"),
            (&["a|b=glibc"], "cannot head a column"),
        ] {
            let error = Contender::parse_all(texts).unwrap_err().to_string();
            assert!(error.contains(message), "{error}");
        }
    }
}

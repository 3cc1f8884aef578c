//! Writes the programs' man pages and shell completions into a `share` folder.

use std::fs::create_dir_all;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use clap::Command;
use clap_complete::Shell;

fn main() -> Result<()> {
    let share = PathBuf::from(std::env::args_os().nth(1).context("usage: dfwmalloc-packaging FOLDER")?);
    for command in [dfwmalloc_fragtool::command(), dfwmalloc_svg::command(), dfwmalloc_replay::command()] {
        let manual = share.join("man/man1");
        create_dir_all(&manual)?;
        clap_mangen::generate_to(command.clone(), manual)?;
        write_completions(command, &share)?;
    }
    Ok(())
}

fn write_completions(mut command: Command, share: &Path) -> Result<()> {
    let name = command.get_name().to_owned();
    for (shell, folder, file) in [
        (Shell::Bash, "bash-completion/completions", name.clone()),
        (Shell::Zsh, "zsh/site-functions", format!("_{name}")),
        (Shell::Fish, "fish/vendor_completions.d", format!("{name}.fish")),
    ] {
        let mut script = Vec::new();
        clap_complete::generate(shell, &mut command, &name, &mut script);
        // For bash, clap_complete 4.6 spells a hyphenated name in two ways, so that no subcommand matches.
        let script =
            String::from_utf8(script)?.replace(&name.replace('-', "__subcmd__"), &name.replace('-', "__"));
        create_dir_all(share.join(folder))?;
        std::fs::write(share.join(folder).join(file), script)?;
    }
    Ok(())
}

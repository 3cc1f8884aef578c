//! Writes the programs' man pages and shell completions into a `share` folder.

mod completions;

use std::fs::create_dir_all;
use std::path::PathBuf;

use anyhow::{Context, Result};

fn main() -> Result<()> {
    let share = PathBuf::from(std::env::args_os().nth(1).context("usage: dfwmalloc-packaging FOLDER")?);
    for command in [dfwmalloc_fragtool::command(), dfwmalloc_svg::command(), dfwmalloc_replay::command()] {
        let manual = share.join("man/man1");
        create_dir_all(&manual)?;
        clap_mangen::generate_to(command.clone(), manual)?;
        completions::write(command, &share)?;
    }
    Ok(())
}

//! The command line.

use std::path::PathBuf;

use clap::{Parser, ValueEnum};

use crate::selection::Selection;

const EXAMPLES: &str = "\
Examples:
  dfwmalloc-svg dump.txt > heap.svg
  dfwmalloc-svg --size-class 256 --sort waste dump.txt > class.svg
  dfwmalloc-svg --html dump.txt > heap.html
  dfwmalloc-svg before.txt after.txt > change.svg";

/// Draws a heap dump from dfwmalloc-fragtool, to show where memory is wasted.
#[derive(Debug, Parser)]
#[command(name = "dfwmalloc-svg", version, after_help = EXAMPLES)]
pub struct Arguments {
    /// Dumps to draw; several, oldest first, or a directory from `watch` also show what changed [default: standard input]
    #[arg(value_name = "DUMP")]
    pub(crate) dumps: Vec<PathBuf>,
    /// Write to FILE, not to standard output
    #[arg(short, long, value_name = "FILE")]
    pub(crate) output: Option<PathBuf>,
    /// Write an interactive viewer, as one HTML file that needs no network
    #[arg(long, conflicts_with_all = ["detail", "sort", "width"])]
    pub(crate) html: bool,
    /// What one cell of the map stands for
    #[arg(long, value_enum, value_name = "LEVEL", default_value_t = Detail::Auto)]
    pub(crate) detail: Detail,
    /// The order of arenas, and of the tiles in a heap
    #[arg(long, value_enum, value_name = "ORDER", default_value_t = Order::Address)]
    pub(crate) sort: Order,
    /// The picture's width, from 400 to 8000
    #[arg(long, value_name = "PIXELS", default_value_t = 1200)]
    #[arg(value_parser = clap::value_parser!(u32).range(400..=8000))]
    pub(crate) width: u32,
    /// The heading [default: the process's command line]
    #[arg(long, value_name = "TEXT")]
    pub(crate) title: Option<String>,
    /// Draw a dump that was cut short, marked as partial
    #[arg(long)]
    pub(crate) partial: bool,
    #[command(flatten, next_help_heading = "Zooming in")]
    pub(crate) selection: Selection,
}

/// What one cell of the map stands for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub(crate) enum Detail {
    /// The finest level that fits the picture and 5 MB
    Auto,
    /// A slot
    #[value(alias = "slot")]
    Slots,
    /// A page
    #[value(alias = "page")]
    Pages,
    /// A control block
    #[value(alias = "block")]
    Blocks,
    /// A group of control blocks
    #[value(alias = "group")]
    Groups,
}

/// The order of arenas and tiles.
#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub(crate) enum Order {
    /// Lowest address first
    Address,
    /// Most free resident bytes first
    Waste,
}

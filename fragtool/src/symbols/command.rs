//! `resolve`: names the frames in a log of the debug library, or in a dump.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Context, Result, bail};
use dfwmalloc_cli::{input, output};
use dfwmalloc_protocol::reader;
use dfwmalloc_protocol::writer::VERSION_LINE;

use super::{Files, ModuleId, Resolver, hexadecimal, with_names};
use crate::capture::SIZE_LIMIT;

/// A longer line is copied in pieces.
const LINE_LIMIT: u64 = 64 << 10;

#[derive(clap::Args)]
pub struct Args {
    /// A log of the debug library, or a dump; - is standard input
    #[arg(value_name = "FILE", default_value = "-")]
    input: PathBuf,
    /// Look for the program and its libraries under DIR, such as a container's root
    #[arg(long, value_name = "DIR")]
    root: Option<PathBuf>,
    /// Look for debug files and unstripped builds in DIR too; may be repeated
    #[arg(long, value_name = "DIR")]
    debug_dir: Vec<PathBuf>,
    /// Write to FILE instead of standard output
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,
}

pub fn run(args: Args) -> Result<ExitCode> {
    let files = Files::given(args.root.as_deref(), args.debug_dir)?;
    let cannot_read = || format!("cannot read {}", input::name(&args.input));
    let mut input = BufReader::new(input::open(&args.input).with_context(cannot_read)?);
    let first = next_line(&mut input).with_context(cannot_read)?;
    if first == VERSION_LINE {
        let mut dump = String::new();
        let mut whole = first.chain(input).take(SIZE_LIMIT as u64);
        whole.read_to_string(&mut dump).with_context(cannot_read)?;
        check(&dump).with_context(cannot_read)?;
        let dump = with_names(&dump, &files).unwrap_or(dump);
        output::write_to(args.output.as_deref(), |out| out.write_all(dump.as_bytes()))?;
    } else {
        let mut resolver = Resolver::new(&files);
        output::write_to(args.output.as_deref(), |out| copy_log(first, &mut input, &mut resolver, out))?;
    }
    Ok(ExitCode::SUCCESS)
}

fn check(dump: &str) -> Result<()> {
    match reader::read(dump.as_bytes(), reader::Options::default()) {
        // The reader would suggest --partial, but the list of modules comes last.
        Err(error) if error.is_cut => bail!("the dump is cut short; take or copy it again"),
        outcome => Ok(outcome.map(drop)?),
    }
}

/// Empty at the end.
fn next_line(input: &mut impl BufRead) -> io::Result<Vec<u8>> {
    let mut line = Vec::new();
    input.take(LINE_LIMIT).read_until(b'\n', &mut line).map(|_| line)
}

fn copy_log(
    mut line: Vec<u8>,
    input: &mut BufReader<impl Read>,
    resolver: &mut Resolver,
    out: &mut dyn Write,
) -> io::Result<()> {
    while !line.is_empty() {
        let frame = str::from_utf8(&line).ok().and_then(parse_frame);
        match frame.map(|(start, module, offset)| (start, resolver.names(&module, offset))) {
            // Inlined calls share their frame's number.
            Some((start, names)) if !names.is_empty() => {
                names.iter().try_for_each(|name| writeln!(out, "{start}{name}"))?
            }
            _ => out.write_all(&line)?,
        }
        // The program may still be running.
        if input.buffer().is_empty() {
            out.flush()?;
        }
        line = next_line(input)?;
    }
    Ok(())
}

/// Takes apart `… #3 /PATH+0xOFFSET (build id HEX)`, in which the number and the build id may be missing.
fn parse_frame(line: &str) -> Option<(&str, ModuleId, u64)> {
    let line = line.trim_end();
    let (line, build_id) = match line.strip_suffix(')').and_then(|line| line.rsplit_once(" (build id ")) {
        Some((line, id)) if id.bytes().all(|byte| byte.is_ascii_hexdigit()) => (line, Some(id.into())),
        _ => (line, None),
    };
    let (line, offset) = line.rsplit_once('+')?;
    let (start, path) = line.split_at(if line.starts_with('/') { 0 } else { line.find(" /")? + 1 });
    Some((start, ModuleId { path: path.into(), build_id, span: None }, hexadecimal(offset)?))
}

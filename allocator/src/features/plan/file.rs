//! Reads a plan, and holds it against the program.

use core::ffi::CStr;
use core::fmt;

use dfwmalloc_protocol::plan::{self as text, MAX_LENGTH, Plan};

use crate::features::backtrace::{loader, modules};
use crate::os::descriptor::Descriptor;
use crate::os::{self, Errno};

/// Why a plan is ignored.
pub enum Refusal {
    Unreadable(Errno),
    NoPlainFile,
    TooLong,
    Damaged(text::Error),
    OtherProgram(&'static str),
    OtherLibrary(&'static str),
    WrongAllocator,
    NoMemory,
}

impl fmt::Display for Refusal {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        const REMEDY: &str = "make a new one with `dfwmalloc-fragtool report --plan`";
        match self {
            Self::Unreadable(libc::ENOENT | libc::ENOTDIR) => write!(out, "there is no such file"),
            Self::Unreadable(libc::EACCES) => write!(out, "this user may not read it"),
            Self::Unreadable(errno) => write!(out, "it cannot be read (errno {errno})"),
            Self::NoPlainFile => write!(out, "it is not a plain file"),
            Self::TooLong => write!(out, "a plan has at most 1 MiB"),
            Self::Damaged(error) => write!(out, "{error}"),
            Self::OtherProgram(name) => {
                write!(out, "it is for `{name}`, and this is another program or another build; {REMEDY}")
            }
            Self::OtherLibrary(name) => write!(out, "it is for another build of `{name}`; {REMEDY}"),
            Self::WrongAllocator => write!(out, "it needs libdfwmalloc-fragtool.so"),
            Self::NoMemory => write!(out, "there is no room for its pools"),
        }
    }
}

/// The text stays in memory, also if it is no plan.
pub fn read(path: &CStr) -> Result<Plan<'static>, Refusal> {
    // Opening a pipe would otherwise wait for a writer.
    let file = Descriptor::open(path, libc::O_RDONLY | libc::O_NONBLOCK).map_err(Refusal::Unreadable)?;
    let bytes = contents(file);
    file.close();
    Plan::parse(bytes?).map_err(Refusal::Damaged)
}

fn contents(file: Descriptor) -> Result<&'static [u8], Refusal> {
    let status = file.status().map_err(Refusal::Unreadable)?;
    match status.st_size as usize {
        _ if status.st_mode & libc::S_IFMT != libc::S_IFREG => Err(Refusal::NoPlainFile),
        0 => Ok(&[]),
        size @ ..=MAX_LENGTH => {
            let room = os::map_metadata(size).ok_or(Refusal::NoMemory)?;
            // SAFETY: just mapped, and never unmapped.
            file.read_at(0, unsafe { core::slice::from_raw_parts_mut(room as *mut u8, size) })
                .map(|bytes| &*bytes)
                .map_err(Refusal::Unreadable)
        }
        _ => Err(Refusal::TooLong),
    }
}

/// For a constructor. Returns whether every library of the plan is loaded.
pub fn check_at_start(plan: Plan<'static>) -> Result<bool, Refusal> {
    let program = loader::all_at_start().next().map_or(&[][..], |object| object.build_id());
    match plan.files().find(|file| file.is_program && !file.has_build_id(program)) {
        Some(file) => Err(Refusal::OtherProgram(file.name)),
        None => {
            check_libraries(plan, || loader::all_at_start().map(|object| (object.name, object.build_id())))
        }
    }
}

/// The same for the libraries that call stacks have passed through so far.
pub fn check_later(plan: Plan<'static>) -> Result<bool, Refusal> {
    check_libraries(plan, || modules::all().map(|module| (module.path(), module.build_id())))
}

/// `loaded` gives paths and build ids.
fn check_libraries<I>(plan: Plan<'static>, loaded: impl Fn() -> I) -> Result<bool, Refusal>
where
    I: Iterator<Item = (&'static [u8], &'static [u8])>,
{
    let mut has_all = true;
    for file in plan.files().filter(|file| !file.is_program && !loaded().any(|(_, id)| file.has_build_id(id)))
    {
        if loaded().any(|(path, _)| path.rsplit(|&byte| byte == b'/').next() == Some(file.name.as_bytes())) {
            return Err(Refusal::OtherLibrary(file.name));
        }
        has_all = false;
    }
    Ok(has_all)
}

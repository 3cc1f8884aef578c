//! How a tool asks a running process for something.
//!
//! 1. An armed process maps a [`Beacon`], which tells that it understands the signal.
//! 2. The tool makes a named pipe at [`Call::pipe_path`] and sends the signal with [`Call::encode`],
//!    under the code `SI_TIMER` or `SI_QUEUE`.
//! 3. The handler opens the pipe, removes its name and writes the answer, which ends with an `# end:` line.

use core::ffi::CStr;

use crate::writer::Digits;

/// The version of this handshake.
pub const VERSION: u8 = 1;
/// The signal is `SIGRTMIN` plus this.
pub const SIGNAL_OFFSET: i32 = 5;
/// Arms a process, unless it is empty or `0`.
pub const ARM_VARIABLE: &str = "DFWMALLOC_FRAGTOOL";
/// `PARENT:CALL`, in decimal: a child of process `PARENT` answers the encoded call when it exits.
pub const EXIT_VARIABLE: &str = "DFWMALLOC_EXIT_CALL";
/// Where a pipe may be, under the target's root.
pub const DIRECTORIES: [&str; 4] = ["/tmp", "/dev/shm", "/var/tmp", "/run"];

/// The signals that a thread blocks while it answers, as in `SigBlk`: all but `SIGBUS`, `SIGKILL`,
/// `SIGSEGV`, `SIGSTOP` and `SIGSYS`. By this a tool tells a busy handler from a program that blocks the signal.
pub const HANDLER_MASK: u64 = !(1 << (7 - 1) | 1 << (9 - 1) | 1 << (11 - 1) | 1 << (19 - 1) | 1 << (31 - 1));

/// Ends the answer when the process is serving another request, or when a trim had to leave something out.
pub const ASK_AGAIN: &[u8] = b"# end: again\n";
/// Starts the answer to a trim, which may take a while.
pub const TRIMMING: &[u8] = b"# trimming\n";
/// Ends the answer when a trim is complete.
pub const TRIMMED: &[u8] = b"# end: trimmed\n";

/// Whether this value of [`ARM_VARIABLE`] arms a process.
pub fn arms(value: &[u8]) -> bool {
    !matches!(value, b"" | b"0")
}

/// The name of a mapped `memfd`, such as `dfwmalloc-beacon-v1-signal39`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Beacon {
    /// The version of the handshake.
    pub version: u8,
    /// The signal's number.
    pub signal: u8,
}

impl Beacon {
    const PREFIX: &str = "dfwmalloc-beacon-v";
    const INFIX: &str = "-signal";

    /// The name to give to `memfd_create`.
    pub fn name(self) -> Name {
        let (version, signal) = (Digits::decimal(self.version.into()), Digits::decimal(self.signal.into()));
        Name::join(&[Self::PREFIX.as_bytes(), &version, Self::INFIX.as_bytes(), &signal])
    }

    /// Recognises a beacon by the path that `/proc/PID/maps` shows.
    pub fn from_path(path: &str) -> Option<Self> {
        let name = path.strip_prefix("/memfd:")?.trim_end_matches(" (deleted)");
        let (version, signal) = name.strip_prefix(Self::PREFIX)?.split_once(Self::INFIX)?;
        Some(Self { version: version.parse().ok()?, signal: signal.parse().ok()? })
    }
}

/// What a tool wants.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Request {
    /// Write a dump.
    Dump = 1,
    /// Give free pages back to the kernel.
    Trim = 2,
}

/// A request and the pipe for its answer. It fits the signal's `si_value`:
/// a tag (8 bits), the request (4), the directory (4) and the pipe's random token (48).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Call(u64);

impl Call {
    const TAG: u64 = 0xd0 | VERSION as u64;
    const TOKEN_MASK: u64 = (1 << 48) - 1;

    /// A call whose pipe is in `DIRECTORIES[directory]`, and is named after the low bits of `random`.
    pub fn new(request: Request, directory: usize, random: u64) -> Self {
        assert!(directory < DIRECTORIES.len());
        Self(Self::TAG << 56 | (request as u64) << 52 | (directory as u64) << 48 | random & Self::TOKEN_MASK)
    }

    /// The value to send with the signal.
    pub fn encode(self) -> u64 {
        self.0
    }

    /// The call in a signal's value, if it is one.
    pub fn decode(value: u64) -> Option<Self> {
        let known = matches!(value >> 52 & 15, 1 | 2) && Self(value).directory().is_some();
        (value >> 56 == Self::TAG && known).then_some(Self(value))
    }

    /// What is asked.
    pub fn request(self) -> Request {
        if self.0 >> 52 & 15 == Request::Trim as u64 { Request::Trim } else { Request::Dump }
    }

    /// The pipe's name within its directory.
    pub fn pipe_name(self) -> Name {
        Name::join(&[b"dfwmalloc-pipe-", &Digits::hexadecimal(self.0 & Self::TOKEN_MASK)])
    }

    /// The pipe's path, as the target sees it.
    pub fn pipe_path(self) -> Name {
        let directory = self.directory().unwrap_or_default();
        Name::join(&[directory.as_bytes(), b"/", self.pipe_name().as_c_str().to_bytes()])
    }

    fn directory(self) -> Option<&'static str> {
        DIRECTORIES.get((self.0 >> 48 & 15) as usize).copied()
    }
}

/// A short name or path for a system call, built with no allocation.
#[derive(Clone, Copy, Debug)]
pub struct Name([u8; 64]);

impl Name {
    /// Joins the parts, cut off after 63 bytes.
    pub fn join(parts: &[&[u8]]) -> Self {
        let mut name = [0; 64];
        for (place, byte) in name[..63].iter_mut().zip(parts.iter().copied().flatten()) {
            *place = *byte;
        }
        Self(name)
    }

    /// The name with its terminator.
    pub fn as_c_str(&self) -> &CStr {
        CStr::from_bytes_until_nul(&self.0).unwrap_or_default()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn version_1_keeps_its_encoding() {
        let call = Call::new(Request::Trim, 1, 0xffff_1234_5678_9abc);
        assert_eq!(call.encode(), 0xd121_1234_5678_9abc);
        assert_eq!(Call::decode(call.encode()).map(Call::request), Some(Request::Trim));
        assert_eq!(call.pipe_path().as_c_str(), c"/dev/shm/dfwmalloc-pipe-123456789abc");
    }

    #[test]
    fn other_values_are_no_calls() {
        for value in [0, 1, u64::MAX, 0xd101 << 48, 0xd114 << 48, 0xd210 << 48] {
            assert_eq!(Call::decode(value), None, "{value:#x}");
        }
    }

    #[test]
    fn a_beacon_is_read_from_its_path() {
        let beacon = Beacon { version: 1, signal: 39 };
        assert_eq!(beacon.name().as_c_str(), c"dfwmalloc-beacon-v1-signal39");
        assert_eq!(Beacon::from_path("/memfd:dfwmalloc-beacon-v1-signal39 (deleted)"), Some(beacon));
        assert_eq!(Beacon::from_path("/tmp/dfwmalloc-beacon-v1-signal39"), None);
    }
}

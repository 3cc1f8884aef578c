//! Says how far a long reading has come.

use std::io::{IsTerminal, Write, stderr};
use std::time::{Duration, Instant};

use dfwmalloc_cli::display::Bytes;

const SILENCE: Duration = Duration::from_secs(1);
/// A terminal's line is rewritten. A log gets a new one, and so gets fewer.
const PAUSE_ON_TERMINAL: Duration = Duration::from_millis(200);
const PAUSE_IN_LOG: Duration = Duration::from_secs(5);
const ERASE_LINE: &str = "\r\x1b[K";

pub struct Progress {
    due: Option<Instant>,
    is_on_screen: bool,
}

impl Progress {
    pub fn new(is_quiet: bool) -> Self {
        Self { due: (!is_quiet).then(|| Instant::now() + SILENCE), is_on_screen: false }
    }

    pub fn show(&mut self, done: u64, all: u64) {
        let now = Instant::now();
        if self.due.is_none_or(|due| now < due) {
            return;
        }
        let message = format!("reading the heap: {} of {}", Bytes(done), Bytes(all));
        self.is_on_screen = stderr().is_terminal();
        if self.is_on_screen {
            let _ = write!(stderr(), "{ERASE_LINE}{message}");
        } else {
            crate::say(message);
        }
        self.due = Some(now + if self.is_on_screen { PAUSE_ON_TERMINAL } else { PAUSE_IN_LOG });
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        if self.is_on_screen {
            let _ = write!(stderr(), "{ERASE_LINE}");
        }
    }
}

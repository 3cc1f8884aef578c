//! Progress on stderr: one changing line on a terminal, otherwise a line now and then.

use std::io::{IsTerminal, Write, stderr};
use std::time::{Duration, Instant};

const LOG_INTERVAL: Duration = Duration::from_secs(10);
const CLEAR_LINE: &str = "\r\x1b[K";

pub struct Progress {
    section: &'static str,
    begun: usize,
    total: usize,
    start: Instant,
    last_logged: Option<Instant>,
}

impl Progress {
    pub fn new(section: &'static str, total: usize) -> Self {
        Self { section, begun: 0, total, start: Instant::now(), last_logged: None }
    }

    pub fn begin(&mut self, step: &str) {
        self.begun += 1;
        let seconds = self.start.elapsed().as_secs();
        let line = format!("{} {}/{}, {seconds} s: {step}", self.section, self.begun, self.total);
        if stderr().is_terminal() {
            let _ = write!(stderr(), "{CLEAR_LINE}{line}");
        } else if self.last_logged.is_none_or(|last| last.elapsed() >= LOG_INTERVAL) {
            self.last_logged = Some(Instant::now());
            say(&line);
        }
    }
}

/// Prints a line that stays. A closed stderr is no reason to lose a long run.
pub fn say(message: &str) {
    let clear = if stderr().is_terminal() { CLEAR_LINE } else { "" };
    let _ = writeln!(stderr(), "{clear}{message}");
}

//! A running program that a test steps through by lines on its standard input and output.

use std::io::{BufRead, BufReader, Write};
use std::process::{Child, ChildStdout, Command, ExitStatus, Stdio};

/// A child process. Dropping it kills it.
pub struct Target {
    child: Child,
    output: BufReader<ChildStdout>,
}

impl Target {
    /// Starts the command with both standard streams piped.
    pub fn start(command: &mut Command) -> Self {
        let started = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn();
        let mut child = started.unwrap_or_else(|error| panic!("cannot start {command:?}: {error}"));
        let output = BufReader::new(child.stdout.take().expect("stdout is piped"));
        Self { child, output }
    }

    /// Starts a program, and waits until it says `ready`.
    #[track_caller]
    pub fn ready(command: &mut Command) -> Self {
        let mut target = Self::start(command);
        target.expect("ready");
        target
    }

    /// Sends each line, and passes over its answer.
    #[track_caller]
    pub fn after(mut self, lines: &[&str]) -> Self {
        for line in lines {
            self.tell(line);
        }
        self
    }

    /// The process id.
    pub fn pid(&self) -> u32 {
        self.child.id()
    }

    /// Waits for the next line, and returns it without its end.
    #[track_caller]
    pub fn read_line(&mut self) -> String {
        let mut line = String::new();
        let length = self.output.read_line(&mut line).expect("the target prints text");
        assert!(length > 0, "the target ended early: {:?}", self.child.wait());
        line.trim_end().to_owned()
    }

    /// Waits for the next line, which must be `expected`.
    #[track_caller]
    pub fn expect(&mut self, expected: &str) {
        assert_eq!(self.read_line(), expected);
    }

    /// Sends one line.
    pub fn send(&mut self, line: &str) {
        writeln!(self.child.stdin.as_ref().expect("stdin is piped"), "{line}").expect("the target reads");
    }

    /// Sends one line, and returns the answer.
    #[track_caller]
    pub fn tell(&mut self, line: &str) -> String {
        self.send(line);
        self.read_line()
    }

    /// Closes the standard input and waits for the end.
    pub fn finish(mut self) -> ExitStatus {
        self.child.wait().expect("the target is our child")
    }
}

impl Drop for Target {
    fn drop(&mut self) {
        // Both fail only if the child has been reaped already.
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

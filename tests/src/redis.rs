//! A Redis server, for the extended tests.

use std::path::PathBuf;
use std::process::Command;

use tempfile::TempDir;

use crate::{Target, stdout_of};

/// It listens on a socket in a folder of its own, and on no port.
pub struct Redis {
    /// Its output is its log.
    pub server: Target,
    folder: TempDir,
}

impl Redis {
    /// Starts a command for `redis-server`, and waits until it takes requests.
    pub fn start(command: &mut Command) -> Self {
        let folder = tempfile::tempdir().expect("there is a folder for temporary files");
        command.args(["--port", "0", "--save", "", "--unixsocket", "socket"]).current_dir(&folder);
        let mut server = Target::start(command);
        while !server.read_line().to_lowercase().contains("ready to accept connections") {}
        Self { server, folder }
    }

    /// For a client's option `-s`.
    pub fn socket(&self) -> PathBuf {
        self.folder.path().join("socket")
    }

    /// The answer to one request.
    #[track_caller]
    pub fn ask(&self, words: &[&str]) -> String {
        stdout_of(Command::new("redis-cli").arg("-s").arg(self.socket()).args(words))
    }
}

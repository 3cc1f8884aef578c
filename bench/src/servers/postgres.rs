//! A new PostgreSQL cluster, and a pool of connections to it, each through a `psql`.

use super::{Client, Clients, Request, wait_until};
use crate::contender::Contender;
use crate::options::Options;
use crate::paths;
use crate::process::{self, Process};
use anyhow::{Context, Result, ensure};
use nix::unistd::{User, geteuid};
use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::path::{Path, PathBuf};
use std::process::{Child, ChildStdout, Command, Stdio};

const END_OF_REPLY: &str = "end-of-reply\n";

/// Debian keeps the server's programs off the search path, in a folder for each version.
pub fn program(name: &str) -> String {
    let versions = fs::read_dir("/usr/lib/postgresql").into_iter().flatten().flatten();
    let folders = versions.map(|version| version.path().join("bin"));
    let newest = folders.filter(|folder| folder.join("postgres").is_file()).max();
    newest.unwrap_or_default().join(name).display().to_string()
}

/// Makes the cluster and returns the server's command. PostgreSQL refuses to run as root.
pub fn prepare(
    folder: &Path,
    contender: &Contender,
    command: Vec<String>,
    options: &Options,
) -> Result<Vec<String>> {
    let words = |text: &str| text.split(' ').map(String::from).collect::<Vec<_>>();
    let (home, data) = (folder.display().to_string(), folder.join("data").display().to_string());
    let mut launcher = Vec::new();
    let mut contender = contender.clone();
    if geteuid().is_root() {
        let User { uid, gid, .. } = User::from_name("nobody")?.context("there is no user `nobody`")?;
        std::os::unix::fs::chown(folder, Some(uid.as_raw()), Some(gid.as_raw()))?;
        launcher = words(&format!("setpriv --reuid {uid} --regid {gid} --clear-groups --pdeathsig QUIT"));
        if contender.library.is_absolute() {
            contender.library = readable_copy(&contender.library, folder)?;
        }
    }
    launcher.extend(["env".into(), "-C".into(), home.clone()]);
    let initdb = words("--no-sync --auth trust --username bench --no-locale --encoding UTF8");
    let initdb = [launcher.clone(), vec![program("initdb"), data.clone()], initdb].concat();
    process::run(&initdb, options.timeout).context("initdb failed")?;
    let place = vec!["-D".into(), data, "-k".into(), home, "--listen-addresses=".into()];
    Ok([launcher, contender.environment(), command, place].concat())
}

fn readable_copy(library: &Path, folder: &Path) -> Result<PathBuf> {
    let library = library.canonicalize()?;
    let copy = folder.join(library.file_name().unwrap_or_default());
    fs::copy(library, &copy)?;
    Ok(copy)
}

pub fn connect(folder: &Path, server: &mut Process, count: u64) -> Result<Clients> {
    let state = folder.join("data/postmaster.pid");
    wait_until(server, || fs::read_to_string(&state).is_ok_and(|state| state.contains("\nready")))?;
    Psql::start(folder)?.exchange("\\include shop/tables.sql")?;
    (0..count).map(|_| Ok(Box::new(Psql::start(folder)?) as _)).collect()
}

struct Psql {
    child: Child,
    replies: BufReader<ChildStdout>,
}

impl Psql {
    fn start(folder: &Path) -> Result<Self> {
        let mut child = Command::new(program("psql"))
            .args(["--no-psqlrc", "--quiet", "--csv", "--set=ON_ERROR_STOP=1", "--username=bench", "--host"])
            .args([folder, "postgres".as_ref()])
            .env_clear()
            .env("PATH", paths::search_path())
            .current_dir(paths::programs())
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .context("cannot start psql")?;
        let replies = BufReader::new(child.stdout.take().context("no pipe from psql")?);
        Ok(Self { child, replies })
    }

    fn exchange(&mut self, commands: &str) -> Result<Vec<u8>> {
        let input = self.child.stdin.as_mut().context("no pipe to psql")?;
        input.write_all(format!("{commands}\n\\echo {END_OF_REPLY}").as_bytes())?;
        let mut reply = Vec::new();
        while !reply.ends_with(END_OF_REPLY.as_bytes()) {
            ensure!(self.replies.read_until(b'\n', &mut reply)? > 0, "psql ended on an error");
        }
        Ok(reply)
    }
}

impl Client for Psql {
    fn ask(&mut self, request: Request) -> Result<Vec<u8>> {
        let (script, number) = match request {
            Request::Heavy(number) => ("report", number),
            Request::Light(number) => ("status", number),
        };
        self.exchange(&format!("\\set number {number}\n\\include shop/{script}.sql"))
    }
}

impl Drop for Psql {
    fn drop(&mut self) {
        // Errors mean that it has ended.
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

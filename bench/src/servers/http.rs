//! An HTTP client that opens a connection for each request, as a reverse proxy does by default.

use super::{Client, Clients, Request, wait_until};
use crate::contender::Contender;
use crate::process::Process;
use anyhow::{Context, Result, ensure};
use std::io::{Read, Write};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};

const SOCKET: &str = "socket";

struct HttpClient(PathBuf);

pub fn prepare(folder: &Path, contender: &Contender, command: Vec<String>) -> Vec<String> {
    [contender.environment(), vec![format!("SOCKET={}", folder.join(SOCKET).display())], command].concat()
}

pub fn connect(folder: &Path, server: &mut Process, count: u64) -> Result<Clients> {
    let client = || HttpClient(folder.join(SOCKET));
    wait_until(server, || client().ask(Request::Light(0)).is_ok())?;
    Ok((0..count).map(|_| Box::new(client()) as _).collect())
}

impl Client for HttpClient {
    fn ask(&mut self, request: Request) -> Result<Vec<u8>> {
        let path = match request {
            Request::Heavy(number) => format!("/report/{number}"),
            Request::Light(number) => format!("/status/{number}"),
        };
        let mut stream = UnixStream::connect(&self.0)?;
        stream.write_all(format!("GET {path} HTTP/1.0\r\n\r\n").as_bytes())?;
        let mut reply = Vec::new();
        stream.read_to_end(&mut reply)?;
        let head = reply.windows(4).position(|bytes| bytes == b"\r\n\r\n").context("no reply")?;
        ensure!(reply.split(|&byte| byte == b' ').nth(1) == Some(b"200"), "the server refused {path}");
        Ok(reply.split_off(head + 4))
    }
}

//! Drives a Redis server over a private Unix socket. The client is not under test.

use crate::options::Options;
use crate::process::{Outcome, Process};
use crate::random::Random;
use crate::weighing::Turn;
use anyhow::{Result, bail, ensure};
use nix::sys::signal::Signal;
use std::hash::{DefaultHasher, Hasher};
use std::io::{Read, Write};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::thread::sleep;
use std::time::Duration;

const PIPELINE: usize = 500;
const END_OF_BATCH: &str = "end-of-batch";
const LONGEST_VALUE: u64 = 2000;
const MIB: f64 = (1 << 20) as f64;

#[derive(Clone, Copy, Debug)]
pub enum Traffic {
    /// Reads, writes and deletions of strings, hashes, lists and sorted sets.
    Mixed,
    /// Fills the server, deletes a random 95% of the keys and is weighed after two quiet seconds.
    Deletion,
}

pub fn run(
    mut words: Vec<String>,
    traffic: Traffic,
    amount: u64,
    options: &Options,
    on_quiet: impl Fn(),
) -> Result<Outcome> {
    let turn = Turn::take();
    let scratch = tempfile::tempdir()?;
    let socket = scratch.path().join("socket");
    words.extend(["--unixsocket".into(), socket.display().to_string()]);
    let mut server = Process::start(&words, options.timeout)?;
    let driven = Client::connect(&socket, &mut server).and_then(|mut client| {
        let mut lines = match traffic {
            Traffic::Mixed => mixed(&mut client, amount).map(|()| Vec::new())?,
            Traffic::Deletion => vec![deletion(&mut client, amount, on_quiet)?],
        };
        lines.push(format!("replies {:x}", client.replies.finish()));
        Ok((client, lines))
    });
    let (mut client, lines) = match driven {
        Ok(driven) => driven,
        Err(error) => return Err(server.explain(error, Signal::SIGKILL)),
    };
    let mut outcome = match traffic {
        Traffic::Mixed => {
            client.stream.write_all(b"SHUTDOWN NOSAVE\r\n")?;
            server.finish(|| ())?
        }
        Traffic::Deletion => turn.weigh(server, Signal::SIGKILL, client, options)?,
    };
    lines.iter().try_for_each(|line| outcome.take_line(line))?;
    Ok(outcome)
}

fn random_value<'a>(random: &mut Random, filler: &'a str) -> &'a str {
    let root = random.below(LONGEST_VALUE);
    &filler[..(1 + root * root / LONGEST_VALUE) as usize]
}

fn mixed(client: &mut Client, commands: u64) -> Result<()> {
    let (mut random, filler) = (Random::seeded(1), "v".repeat(LONGEST_VALUE as usize));
    for _ in 0..commands {
        let (key, field) = (random.below(50_000), random.below(64).to_string());
        let value = random_value(&mut random, &filler);
        let short = &value[..value.len().div_ceil(20)];
        let collection = |kind: &str| format!("{kind}:{}", key % 1000);
        match random.below(10) {
            0..=2 => client.send(&["SET", &format!("string:{key}"), value]),
            3 => client.send(&["GET", &format!("string:{key}")]),
            4 => client.send(&["APPEND", &format!("string:{key}"), short]),
            5 => client.send(&["DEL", &format!("string:{key}")]),
            6 => client.send(&["HSET", &collection("hash"), &field, short]),
            7 => client.send(&["RPUSH", &collection("list"), short, short]),
            8 => client.send(&["LPOP", &collection("list")]),
            _ => client.send(&["ZADD", &collection("ranking"), &field, short]),
        }?;
    }
    client.flush()
}

fn deletion(client: &mut Client, keys: u64, on_quiet: impl Fn()) -> Result<String> {
    let (mut random, filler) = (Random::seeded(2), "v".repeat(LONGEST_VALUE as usize));
    let (mut doomed, mut live_bytes) = (Vec::new(), 0);
    for number in 0..keys {
        let (key, value) = (format!("key:{number}"), random_value(&mut random, &filler));
        client.send(&["SET", &key, value])?;
        match random.below(20) {
            0 => live_bytes += key.len() + value.len(),
            _ => doomed.push(key),
        }
    }
    doomed.iter().try_for_each(|key| client.send(&["DEL", key]))?;
    client.flush()?;
    on_quiet();
    for _ in 0..200 {
        for _ in 0..8 {
            client.send(&["SET", "scratch", random_value(&mut random, &filler)])?;
        }
        client.flush()?;
        sleep(Duration::from_millis(10));
    }
    Ok(format!("measured live_mib={}", live_bytes as f64 / MIB))
}

struct Client {
    stream: UnixStream,
    batch: Vec<u8>,
    batched: usize,
    replies: DefaultHasher,
}

impl Client {
    fn connect(socket: &Path, server: &mut Process) -> Result<Self> {
        loop {
            if let Ok(stream) = UnixStream::connect(socket) {
                return Ok(Self { stream, batch: Vec::new(), batched: 0, replies: DefaultHasher::new() });
            }
            if server.has_ended() {
                bail!("Redis ended before it listened");
            }
            sleep(Duration::from_micros(500));
        }
    }

    fn encode(&mut self, command: &[&str]) -> Result<()> {
        write!(self.batch, "*{}\r\n", command.len())?;
        command.iter().try_for_each(|word| write!(self.batch, "${}\r\n{word}\r\n", word.len()))?;
        Ok(())
    }

    fn send(&mut self, command: &[&str]) -> Result<()> {
        self.encode(command)?;
        self.batched += 1;
        if self.batched == PIPELINE { self.flush() } else { Ok(()) }
    }

    /// Sends the batch and returns its replies. Redis buffers them, so writing first cannot deadlock.
    fn exchange(&mut self) -> Result<Vec<u8>> {
        self.encode(&["ECHO", END_OF_BATCH])?;
        self.stream.write_all(&std::mem::take(&mut self.batch))?;
        self.batched = 0;
        let (mut replies, mut chunk) = (Vec::new(), [0; 1 << 16]);
        while !replies.trim_ascii_end().ends_with(END_OF_BATCH.as_bytes()) || !replies.ends_with(b"\n") {
            let length = self.stream.read(&mut chunk)?;
            ensure!(length > 0, "Redis closed the connection");
            replies.extend(&chunk[..length]);
        }
        Ok(replies)
    }

    fn flush(&mut self) -> Result<()> {
        let replies = self.exchange()?;
        ensure!(!replies.starts_with(b"-"), "Redis refused a command");
        self.replies.write(&replies);
        Ok(())
    }
}

//! Puts a server through a burst of requests and then light traffic, over a private Unix socket.

mod http;
mod postgres;

pub use postgres::program as postgres_program;

use crate::contender::Contender;
use crate::footprint::{self, Footprint};
use crate::options::Options;
use crate::process::{Outcome, Process};
use crate::weighing::Turn;
use anyhow::{Result, anyhow, ensure};
use nix::sys::signal::Signal;
use nix::unistd::Pid;
use std::hash::{DefaultHasher, Hasher};
use std::path::Path;
use std::thread::{scope, sleep};
use std::time::{Duration, Instant};

const LIGHT_REQUESTS: u32 = 100;
const LIGHT_INTERVAL: Duration = Duration::from_millis(50);
const SAMPLING_INTERVAL: Duration = Duration::from_millis(20);

#[derive(Clone, Copy, Debug)]
pub enum Protocol {
    /// The server listens on the socket that the variable `SOCKET` names.
    Http,
    Postgres,
}

#[derive(Clone, Copy, Debug)]
pub struct Traffic {
    pub protocol: Protocol,
    /// How many requests are under way at once in the burst.
    pub clients: u64,
}

/// Each request has a number, which decides its answer.
#[derive(Clone, Copy)]
enum Request {
    Heavy(u64),
    Light(u64),
}

trait Client: Send {
    fn ask(&mut self, request: Request) -> Result<Vec<u8>>;
}

type Clients = Vec<Box<dyn Client>>;

impl Traffic {
    pub fn run(
        self,
        contender: &Contender,
        command: Vec<String>,
        requests: u64,
        options: &Options,
        on_quiet: impl Fn(),
    ) -> Result<Outcome> {
        let turn = Turn::take();
        let scratch = tempfile::tempdir()?;
        let folder = scratch.path();
        let (words, ending) = match self.protocol {
            Protocol::Http => (http::prepare(folder, contender, command), Signal::SIGKILL),
            // On this signal PostgreSQL ends at once, but still removes its shared memory.
            Protocol::Postgres => (postgres::prepare(folder, contender, command, options)?, Signal::SIGQUIT),
        };
        let mut server = Process::start(&words, options.timeout)?;
        let driven = self.connect(folder, &mut server).and_then(|mut clients| {
            let program = server.program()?;
            ensure_loaded(program, contender)?;
            Ok((drive(program, &mut clients, requests, on_quiet)?, clients))
        });
        let (traffic, clients) = match driven {
            Ok(driven) => driven,
            Err(error) => return Err(server.explain(error, ending)),
        };
        let mut outcome = turn.weigh(server, ending, (clients, scratch), options)?;
        outcome.figures.extend(traffic.figures);
        // What a server logs has times and process ids in it.
        outcome.output = traffic.output;
        Ok(outcome)
    }

    fn connect(self, folder: &Path, server: &mut Process) -> Result<Clients> {
        match self.protocol {
            Protocol::Http => http::connect(folder, server, self.clients),
            Protocol::Postgres => postgres::connect(folder, server, self.clients),
        }
    }
}

/// The server's time limit bounds the wait.
fn wait_until(server: &mut Process, is_ready: impl Fn() -> bool) -> Result<()> {
    while !is_ready() {
        ensure!(!server.has_ended(), "the server ended before it listened");
        sleep(Duration::from_millis(10));
    }
    Ok(())
}

/// The loader goes on without a library that the server's user cannot read.
fn ensure_loaded(program: Pid, contender: &Contender) -> Result<()> {
    let name = contender.library.canonicalize().unwrap_or_else(|_| contender.library.clone());
    let name = name.file_name().unwrap_or_default().to_string_lossy();
    ensure!(footprint::read(program, "maps").contains(&*name), "the server did not load {name}");
    Ok(())
}

fn drive(program: Pid, clients: &mut Clients, requests: u64, on_quiet: impl Fn()) -> Result<Outcome> {
    let (mut replies, idle, start) = (DefaultHasher::new(), Footprint::of_tree(program), Instant::now());
    let sampled_peak = burst(program, clients, requests, &mut replies)?;
    let burst_end = Instant::now();
    on_quiet();
    for number in 1..=LIGHT_REQUESTS {
        let client = number as usize % clients.len();
        replies.write(&clients[client].ask(Request::Light(number.into()))?);
        sleep((burst_end + number * LIGHT_INTERVAL).saturating_duration_since(Instant::now()));
    }
    let peak = sampled_peak.max(footprint::high_water_mib(program)).max(Footprint::of_tree(program).held());
    let mut outcome = Outcome { output: format!("replies {:x}", replies.finish()), ..Outcome::default() };
    let seconds = (burst_end - start).as_secs_f64();
    outcome.add([("idle_mib", idle.held()), ("peak_held_mib", peak), ("burst_s", seconds)]);
    Ok(outcome)
}

/// Deals the requests out among the clients, and returns the most that the server was seen to hold.
fn burst(program: Pid, clients: &mut Clients, requests: u64, replies: &mut impl Hasher) -> Result<f64> {
    let stride = clients.len();
    let ask_all = |client: &mut dyn Client, first: u64| -> Result<u64> {
        let mut replies = DefaultHasher::new();
        for number in (first..requests).step_by(stride) {
            replies.write(&client.ask(Request::Heavy(number))?);
        }
        Ok(replies.finish())
    };
    scope(|scope| {
        let numbered = clients.iter_mut().zip(0..);
        let threads: Vec<_> =
            numbered.map(|(client, first)| scope.spawn(move || ask_all(client.as_mut(), first))).collect();
        let mut peak = 0.0_f64;
        while !threads.iter().all(|thread| thread.is_finished()) {
            peak = peak.max(Footprint::of_tree(program).held());
            sleep(SAMPLING_INTERVAL);
        }
        for thread in threads {
            replies.write_u64(thread.join().map_err(|_| anyhow!("a client panicked"))??);
        }
        Ok(peak)
    })
}

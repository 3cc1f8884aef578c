//! The process that replays. Its standard input is the file of operations; it prints a `Reading`.

use std::fs::File;
use std::os::fd::AsFd;
use std::os::unix::fs::FileExt;
use std::sync::{Barrier, Mutex};
use std::time::Instant;

use anyhow::{Result, ensure};
use serde::{Deserialize, Serialize};

use super::heap::{Block, provider};
use super::memory;
use crate::trace::Operation;

/// Operations read at a time.
const BATCH: usize = 1024;
/// Too small for a huge page, which would blur the baseline.
const STACK: usize = 1 << 20;

#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Mode {
    Time,
    Memory,
    /// As `Memory`, without the calls.
    Idle,
}

#[derive(Serialize, Deserialize)]
pub struct Job {
    pub mode: Mode,
    pub preload: Option<String>,
    pub operations: u64,
    pub blocks: usize,
    pub copies: usize,
    pub threads_a_copy: usize,
    pub passes: u32,
    /// Memory is read after each `stride` operations, and after the first `peak_after`.
    pub stride: u64,
    pub peak_after: u64,
}

#[derive(Default, Serialize, Deserialize)]
pub struct Reading {
    pub seconds: f64,
    pub resident: Vec<u64>,
    pub peak: u64,
    /// The usable bytes of the blocks that are live at the payload's peak.
    pub usable: Option<u64>,
}

struct Replay {
    job: Job,
    operations: File,
    copies: Vec<Vec<Block>>,
    everyone: Barrier,
    one_copy: Vec<Barrier>,
    reading: Mutex<Reading>,
}

pub fn run(job: &str) -> Result<()> {
    let job: Job = serde_json::from_str(job)?;
    if let Some(library) = &job.preload {
        let serves = provider(c"malloc").is_some_and(|file| file.to_string_lossy().ends_with(library));
        ensure!(serves, "{library} cannot be loaded, or defines no `malloc`");
    }
    let workers = job.copies * job.threads_a_copy;
    let replay = Replay {
        operations: std::io::stdin().as_fd().try_clone_to_owned()?.into(),
        copies: (0..job.copies).map(|_| (0..job.blocks).map(|_| Block::default()).collect()).collect(),
        everyone: Barrier::new(workers),
        one_copy: (0..job.copies).map(|_| Barrier::new(job.threads_a_copy)).collect(),
        reading: Mutex::default(),
        job,
    };
    replay.copies.iter().flatten().for_each(Block::reset);
    std::thread::scope(|scope| {
        let replay = &replay;
        for worker in 1..workers {
            let thread = std::thread::Builder::new().stack_size(STACK);
            or_exit(thread.spawn_scoped(scope, move || or_exit(replay.work(worker))).map_err(Into::into));
        }
        or_exit(replay.work(0));
    });
    println!("\n{}", serde_json::to_string(&replay.reading)?);
    Ok(())
}

/// Ends the process on an error, since the other threads would wait for this one for ever.
fn or_exit<T>(result: Result<T>) -> T {
    result.unwrap_or_else(|error| {
        crate::say(format_args!("{error:#}"));
        std::process::exit(1)
    })
}

impl Replay {
    fn work(&self, worker: usize) -> Result<()> {
        let (copy, thread) = (worker / self.job.threads_a_copy, worker % self.job.threads_a_copy);
        if self.job.mode != Mode::Time {
            return self.pass(copy, thread, |done| self.pause(worker, done));
        }
        self.everyone.wait();
        let start = Instant::now();
        for pass in 0..self.job.passes {
            if pass > 0 {
                self.one_copy[copy].wait();
                self.copies[copy].iter().filter(|_| thread == 0).for_each(Block::reset);
                self.one_copy[copy].wait();
            }
            self.pass(copy, thread, |_| Ok(()))?;
        }
        // A thread that ran alone may have finished before another read its clock.
        self.everyone.wait();
        let mut reading = self.reading.lock().expect("no panic under this lock");
        reading.seconds = reading.seconds.max(start.elapsed().as_secs_f64());
        Ok(())
    }

    fn pass(&self, copy: usize, thread: usize, after: impl Fn(u64) -> Result<()>) -> Result<()> {
        const SIZE: usize = size_of::<Operation>();
        let mut buffer = [0u64; BATCH * SIZE / 8];
        let Job { operations, threads_a_copy, mode, .. } = self.job;
        for first in (0..operations).step_by(BATCH) {
            let count = (operations - first).min(BATCH as u64) as usize;
            let bytes = &mut bytemuck::cast_slice_mut(&mut buffer)[..count * SIZE];
            self.operations.read_exact_at(bytes, first * SIZE as u64)?;
            for (operation, done) in
                bytemuck::checked::cast_slice::<u8, Operation>(bytes).iter().zip(first + 1..)
            {
                let mine = threads_a_copy == 1 || usize::from(operation.thread) % threads_a_copy == thread;
                if mine && mode != Mode::Idle {
                    let served = self.copies[copy][operation.block as usize].apply(operation);
                    ensure!(served, "no memory for {} bytes at operation {done}", operation.size);
                }
                after(done)?;
            }
        }
        Ok(())
    }

    /// Where memory is to be read, gathers all threads after the same operation.
    fn pause(&self, worker: usize, done: u64) -> Result<()> {
        let job = &self.job;
        if done.is_multiple_of(job.stride) || done == job.peak_after || done == job.operations {
            self.everyone.wait();
            if worker == 0 {
                self.read_memory(done)?;
            }
            self.everyone.wait();
        }
        Ok(())
    }

    fn read_memory(&self, done: u64) -> Result<()> {
        let mut reading = self.reading.lock().expect("no panic under this lock");
        let (resident, point) = (memory::resident()?, ((done - 1) / self.job.stride) as usize);
        reading.resident.resize(point + 1, 0);
        reading.resident[point] = reading.resident[point].max(resident);
        reading.peak = reading.peak.max(resident);
        if done == self.job.peak_after && provider(c"malloc_usable_size") == provider(c"malloc") {
            reading.usable = Some(self.copies.iter().flatten().map(Block::usable_size).sum());
        }
        if done == self.job.operations && self.job.mode == Mode::Memory {
            reading.peak = reading.peak.max(memory::high_water()?);
        }
        Ok(())
    }
}

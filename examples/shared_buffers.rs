//! Four processes add to counters in shared blocks, each through its own buffer pool, and one of
//! them is killed. No answered update may be lost, and no stale copy read.
//!
//! ```sh
//! cargo run --release --example shared_buffers
//! ```
//!
//! This program is also its own daemon and workers; see [`ROLE`].

use std::error::Error;
use std::fs::File;
use std::io::{BufRead, BufReader};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::process::{Child, Command, ExitCode, Stdio};
use std::time::{Duration, Instant};
use std::{env, thread};

use nix::sys::prctl::set_pdeathsig;
use nix::sys::signal::Signal;
use vdm_protocol::lists::{
    BLOCK_BYTES, Connection, Options, Outcome, ReadBlock, Reason, WriteBlock, WriteList,
};

type Result<T> = std::result::Result<T, Box<dyn Error + Send + Sync>>;

/// In the environment of each child: `daemon`, or a worker's number.
const ROLE: &str = "SHARED_BUFFERS_ROLE";
const WORKERS: usize = 4;
const BLOCKS: usize = 16;
/// Fewer than the blocks, so that slots are reused.
const POOL_SLOTS: usize = 12;
const UPDATES: u64 = 500;
const READS_PER_UPDATE: usize = 8;
/// Worker 0 never stops by itself. It is killed after this many updates.
const KILL_AFTER_UPDATES: u64 = UPDATES / 2;

fn main() -> ExitCode {
    let outcome = match env::var(ROLE) {
        Err(_) => conduct(),
        Ok(role) => {
            // Nothing is left running if the example is killed.
            let _ = set_pdeathsig(Signal::SIGKILL);
            match role.parse() {
                Ok(worker) => work(worker),
                Err(_) => return vdm_server::main(),
            }
        }
    };
    outcome.map(|()| ExitCode::SUCCESS).unwrap_or_else(|error| {
        eprintln!("shared_buffers: {error}");
        ExitCode::FAILURE
    })
}

/// A block begins with a counter for each worker. All of them rewrite the whole block, so one that
/// built on a stale copy would undo the updates of the others.
fn counter(block: &[u8], worker: usize) -> u64 {
    u64::from_le_bytes(block.as_chunks().0[worker])
}

/// The last value of each counter that was answered, in a file of which the daemon knows nothing.
struct Answered(File);

impl Answered {
    fn open(directory: &Path) -> Result<Self> {
        Ok(Self(File::options().read(true).write(true).open(directory.join("answered"))?))
    }

    fn of_block(&self, block: usize) -> Result<[u8; 8 * WORKERS]> {
        let (mut counters, mut again) = ([0; 8 * WORKERS], [0; 8 * WORKERS]);
        // A read beside a write may be torn.
        loop {
            self.0.read_exact_at(&mut counters, (block * 8 * WORKERS) as u64)?;
            self.0.read_exact_at(&mut again, (block * 8 * WORKERS) as u64)?;
            if counters == again {
                return Ok(counters);
            }
        }
    }

    fn set(&self, block: usize, worker: usize, value: u64) -> Result<()> {
        Ok(self.0.write_all_at(&value.to_le_bytes(), ((block * WORKERS + worker) * 8) as u64)?)
    }
}

#[derive(Clone, Default)]
struct Buffer {
    block: usize,
    copy: Outcome,
    data: Vec<u8>,
}

struct Pool {
    connection: Connection,
    buffers: Vec<Buffer>,
    local_reads: u64,
    fetches: u64,
    conflicts: u64,
}

impl Pool {
    fn connect(directory: &Path) -> Result<Self> {
        let options = Options { slots: POOL_SLOTS as u32, ..Options::default() };
        let connection = Connection::connect(directory.join("control"), &"disk".parse()?, options)?;
        let buffers = vec![Buffer::default(); POOL_SLOTS];
        Ok(Self { connection, buffers, local_reads: 0, fetches: 0, conflicts: 0 })
    }

    /// The block's current value. If the pool has that, no system call is made.
    fn get(&mut self, block: usize) -> Result<&Buffer> {
        let slot = block % POOL_SLOTS;
        let buffer = &mut self.buffers[slot];
        if buffer.block == block && self.connection.is_valid(&buffer.copy) {
            self.local_reads += 1;
        } else {
            let answer =
                self.connection.read(&[ReadBlock { block: block as u64, slot: slot as u32 }])?;
            *buffer = Buffer { block, copy: answer.outcomes[0], data: answer.data };
            self.fetches += 1;
        }
        Ok(buffer)
    }

    /// Returns the counter's new value, once that is durable.
    fn increment(&mut self, block: usize, worker: usize) -> Result<u64> {
        let slot = block % POOL_SLOTS;
        loop {
            let Buffer { copy, mut data, .. } = self.get(block)?.clone();
            let value = counter(&data, worker) + 1;
            data.as_chunks_mut().0[worker] = value.to_le_bytes();
            let update =
                WriteBlock::changed(block as u64).register(slot as u32).compare(copy.version);
            match self.connection.write(WriteList::new(&[update], &data)) {
                Ok(answer) => {
                    self.buffers[slot] = Buffer { block, copy: answer.outcomes[0], data };
                    return Ok(value);
                }
                Err(error)
                    if error.stop().is_some_and(|stop| stop.reason == Reason::VersionMismatch) =>
                {
                    self.conflicts += 1;
                }
                Err(error) => return Err(error.into()),
            }
        }
    }
}

/// Prints its running totals after each answered update.
fn work(worker: usize) -> Result<()> {
    let directory = Path::new(".");
    let (mut pool, answered) = (Pool::connect(directory)?, Answered::open(directory)?);
    for updates in 1..=if worker == 0 { u64::MAX } else { UPDATES } {
        for _ in 0..READS_PER_UPDATE {
            let block = fastrand::usize(..BLOCKS);
            let at_least = answered.of_block(block)?;
            let data = &pool.get(block)?.data;
            if (0..WORKERS).any(|other| counter(data, other) < counter(&at_least, other)) {
                return Err(format!("worker {worker} read a stale copy of block {block}").into());
            }
        }
        let block = fastrand::usize(..BLOCKS);
        answered.set(block, worker, pool.increment(block, worker)?)?;
        println!("{updates} {} {} {}", pool.local_reads, pool.fetches, pool.conflicts);
    }
    Ok(())
}

/// A child, which is killed when this is dropped.
struct Process(Child);

impl Process {
    fn start(directory: &Path, role: &str, arguments: &str) -> Result<Self> {
        let mut command = Command::new(env::current_exe()?);
        command.env(ROLE, role).env_remove("NOTIFY_SOCKET").args(arguments.split_whitespace());
        Ok(Self(command.current_dir(directory).stdout(Stdio::piped()).spawn()?))
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = (self.0.kill(), self.0.wait());
    }
}

fn start_daemon(directory: &Path) -> Result<(Process, Pool)> {
    let arguments = "--config config --state-dir state --control control --listen unix:nbd \
                     --bed bed --fed fed --fed-size 16M";
    let (mut daemon, began) = (Process::start(directory, "daemon", arguments)?, Instant::now());
    loop {
        match Pool::connect(directory) {
            Ok(pool) => return Ok((daemon, pool)),
            Err(error) if daemon.0.try_wait()?.is_some() || began.elapsed().as_secs() > 120 => {
                return Err(format!("the daemon did not start: {error}").into());
            }
            Err(_) => thread::sleep(Duration::from_millis(20)),
        }
    }
}

/// Follows a worker to its end, and returns its last totals.
fn follow(worker: usize, Process(child): &mut Process) -> Result<Vec<u64>> {
    let mut totals = Vec::new();
    for line in BufReader::new(child.stdout.take().ok_or("no output")?).lines() {
        totals = line?.split(' ').map(str::parse).collect::<std::result::Result<_, _>>()?;
        if worker == 0 && totals[0] == KILL_AFTER_UPDATES {
            child.kill()?;
        }
    }
    match child.wait()?.code() {
        None if worker == 0 && totals.first() >= Some(&KILL_AFTER_UPDATES) => Ok(totals),
        Some(0) => Ok(totals),
        _ => Err(format!("worker {worker} failed").into()),
    }
}

fn conduct() -> Result<()> {
    let scratch = tempfile::tempdir()?;
    let directory = scratch.path();
    File::create(directory.join("bed"))?.set_len((BLOCKS * BLOCK_BYTES) as u64)?;
    File::create(directory.join("answered"))?.set_len((BLOCKS * WORKERS * 8) as u64)?;
    std::fs::write(directory.join("config"), "log_level = 'warn'")?;
    let (daemon, mut pool) = start_daemon(directory)?;

    let start = |worker: usize| Process::start(directory, &worker.to_string(), "");
    let mut workers = (0..WORKERS).map(start).collect::<Result<Vec<_>>>()?;
    let totals = thread::scope(|scope| {
        let follower = |(worker, process)| scope.spawn(move || follow(worker, process));
        let followers: Vec<_> = workers.iter_mut().enumerate().map(follower).collect();
        followers.into_iter().map(|it| it.join().or(Err("a panic"))?).collect::<Result<Vec<_>>>()
    })?;

    // What is counted below has to survive the daemon's death too.
    let copy = pool.get(0)?.copy;
    drop(daemon);
    if pool.connection.is_valid(&copy) {
        return Err("a copy looks valid although the daemon is dead".into());
    }
    let (_daemon, mut pool) = start_daemon(directory)?;

    println!("worker  answered  stored  local reads  fetches  conflicts");
    let mut answered_total = 0;
    for (worker, totals) in totals.iter().enumerate() {
        let [answered, local_reads, fetches, conflicts] = totals[..] else {
            return Err(format!("worker {worker} gave no totals").into());
        };
        let in_block = |block| Ok(counter(&pool.get(block)?.data, worker));
        let stored: u64 = (0..BLOCKS).map(in_block).sum::<Result<_>>()?;
        let fate = if worker == 0 { "  killed" } else { "" };
        println!(
            "{worker:6}{answered:10}{stored:8}{local_reads:13}{fetches:9}{conflicts:11}{fate}"
        );
        // The killed worker may not have lived to hear its last answer.
        if !(answered..=answered + u64::from(worker == 0)).contains(&stored) {
            return Err(format!(
                "worker {worker} made {answered} updates, but {stored} are stored"
            )
            .into());
        }
        answered_total += answered;
    }
    println!("{answered_total} updates answered, 0 lost, 0 stale copies read");
    Ok(())
}

//! Child processes, which never outlive the case that started them.

use std::fs::{self, File};
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::sync::OnceLock;
use std::thread::sleep;
use std::time::{Duration, Instant};

use crate::Result;
use crate::bench::{Bench, Medium};
use crate::interrupt::check_interrupt;

static PROGRAMS_DIRECTORY: OnceLock<PathBuf> = OnceLock::new();

pub fn take_programs_from(directory: PathBuf) {
    PROGRAMS_DIRECTORY.set(directory).expect("the options are read once");
}

/// One of the project's programs, by default from the same build as this one.
pub fn our_program(name: &str) -> Result<Command> {
    Ok(Command::new(match PROGRAMS_DIRECTORY.get() {
        Some(directory) => directory.join(name),
        None => std::env::current_exe()?.with_file_name(name),
    }))
}

fn cannot_run(command: &Command, error: std::io::Error) -> String {
    format!(
        "cannot run {:?}: {error}; docs/reference/benchmark.md lists the tools",
        command.get_program()
    )
}

/// Runs `command` to its end and gives what it printed.
pub fn output(command: &mut Command) -> Result<Vec<u8>> {
    let output = command.output().map_err(|error| cannot_run(command, error))?;
    if !output.status.success() {
        let said = String::from_utf8_lossy(&output.stderr);
        return Err(format!("{command:?} ended with {}: {said}", output.status).into());
    }
    Ok(output.stdout)
}

/// A command that is run when this is dropped, to take down what another set up.
pub struct Undo(pub Command);

impl Drop for Undo {
    fn drop(&mut self) {
        if let Err(error) = output(&mut self.0) {
            eprintln!("cannot clean up: {error}");
        }
    }
}

/// A program in the background, killed when dropped.
pub struct Process {
    child: Child,
    log: PathBuf,
}

impl Process {
    pub fn start(bench: &Bench, command: &mut Command) -> Result<Self> {
        let log = bench.path(Medium::Tmpfs, "log");
        command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(File::create(&log)?);
        Ok(Self { child: command.spawn().map_err(|error| cannot_run(command, error))?, log })
    }

    /// Tries `ready` until it succeeds.
    pub fn wait_until<T>(&mut self, mut ready: impl FnMut() -> Result<T>) -> Result<T> {
        let deadline = Instant::now() + Duration::from_secs(120);
        loop {
            check_interrupt()?;
            match ready() {
                Ok(value) => return Ok(value),
                Err(error) if self.child.try_wait()?.is_some() || Instant::now() > deadline => {
                    return Err(format!("{error}\n{}", fs::read_to_string(&self.log)?).into());
                }
                Err(_) => sleep(Duration::from_millis(1)),
            }
        }
    }

    /// Waits for the program to end by itself, and to succeed.
    pub fn finish(mut self) -> Result<()> {
        if self.child.wait()?.success() {
            Ok(())
        } else {
            Err(fs::read_to_string(&self.log)?.into())
        }
    }

    pub fn kill(&mut self) {
        // Both fail only if the process has been reaped already.
        let _ = self.child.kill();
        let _ = self.child.wait();
    }

    /// The processor time of all its present threads.
    pub fn cpu_time(&self) -> Result<Duration> {
        let mut nanoseconds = 0;
        for task in fs::read_dir(format!("/proc/{}/task", self.child.id()))? {
            // A thread may end between the listing and the read.
            let Ok(stats) = fs::read_to_string(task?.path().join("schedstat")) else { continue };
            nanoseconds += stats.split(' ').next().unwrap_or_default().parse::<u64>()?;
        }
        Ok(Duration::from_nanos(nanoseconds))
    }

    /// Waits until it has all but stopped using the processor.
    pub fn until_idle(&self) -> Result<()> {
        // Longer than the pauses of background work that waits for a slow disk.
        const WINDOW: Duration = Duration::from_secs(2);
        let deadline = Instant::now() + Duration::from_secs(300);
        while Instant::now() < deadline {
            check_interrupt()?;
            let before = self.cpu_time()?;
            sleep(WINDOW);
            if self.cpu_time()?.abs_diff(before) < WINDOW / 1000 {
                return Ok(());
            }
        }
        Err("the daemon is still busy five minutes after its last request".into())
    }

    pub fn resident_bytes(&self) -> Result<u64> {
        let status = fs::read_to_string(format!("/proc/{}/status", self.child.id()))?;
        let field = status.lines().find_map(|line| line.strip_prefix("VmRSS:"));
        let kib = field.ok_or("the process has ended")?.trim_end_matches("kB").trim();
        Ok(kib.parse::<u64>()? * 1024)
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.kill();
    }
}

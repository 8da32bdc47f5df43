//! Our own daemon, driven only through its command line and those of its tools.

use std::path::PathBuf;
use std::process::Command;

use serde_json::Value;

use crate::Result;
use crate::bench::{Bench, Medium};
use crate::link::{Address, EXPORT, Link, SECOND_EXPORT};
use crate::load::Load;
use crate::peers::Listener;
use crate::process::{self, Process, our_program};

pub struct Fed {
    pub device: String,
    pub size_bytes: u64,
}

impl Fed {
    /// Mapped memory on tmpfs, or a file with O_DIRECT on the disk.
    pub fn new(bench: &Bench, medium: Medium, size_bytes: u64) -> Self {
        let prefix = if medium == Medium::Tmpfs { "pmem:" } else { "" };
        Self { device: format!("{prefix}{}", bench.path(medium, "fed").display()), size_bytes }
    }

    /// Large enough that the span stays cached, and that writing all of it is never slowed.
    pub fn roomy(bench: &Bench, medium: Medium) -> Self {
        Self::new(bench, medium, 4 * bench.span_bytes())
    }
}

/// vdmcached. Its methods are about its first volume.
pub struct Daemon {
    pub address: Address,
    pub process: Process,
    command: Command,
    pub control: PathBuf,
}

impl Daemon {
    /// Without a FED, the volume has no cache.
    pub fn start(bench: &Bench, bed: &str, fed: Option<&Fed>) -> Result<Self> {
        Self::start_on(bench, Listener::unix(bench), bed, fed, &[])
    }

    /// A volume of the span's size on the disk, all of it in the cache.
    pub fn warm(bench: &Bench, listener: Listener, fed: Medium) -> Result<Self> {
        let bed = bench.full_file(Medium::Disk)?.display().to_string();
        let daemon = Self::start_on(bench, listener, &bed, Some(&Fed::roomy(bench, fed)), &[])?;
        daemon.fill(bench.span_bytes())?;
        Ok(daemon)
    }

    /// Two warm volumes that share nothing. Also gives the address of the second.
    pub fn two_groups(bench: &Bench, reactors: usize) -> Result<(Self, Address)> {
        let bed = || bench.full_file(Medium::Disk).map(|path| path.display().to_string());
        let [first, second] = [(); 2].map(|()| Fed::roomy(bench, Medium::Tmpfs));
        let socket = bench.path(Medium::Tmpfs, "nbd");
        let listener = Listener { address: Address::Unix(socket.clone()), certificates: None };
        let options = ["--reactors", &reactors.to_string()];
        let daemon = Self::start_on(bench, listener, &bed()?, Some(&first), &options)?;
        daemon.fill(bench.span_bytes())?;
        let admvdisk = |arguments: &[&str]| {
            process::output(
                our_program("admvdisk")?.arg("--control").arg(&daemon.control).args(arguments),
            )
        };
        let size = second.size_bytes.to_string();
        admvdisk(&[
            "create",
            SECOND_EXPORT,
            "--bed",
            &bed()?,
            "--fed",
            &second.device,
            "--fed-size",
            &size,
        ])?;

        let address = Address::UnixSecond(socket);
        Load::FILLS.sweep(&address, bench.span_bytes())?;
        daemon.process.until_idle()?;
        Ok((daemon, address))
    }

    fn start_on(
        bench: &Bench,
        listener: Listener,
        bed: &str,
        fed: Option<&Fed>,
        options: &[&str],
    ) -> Result<Self> {
        let Listener { address, certificates } = listener;
        let control = bench.path(Medium::Tmpfs, "control");
        let mut command = our_program("vdmcached")?;
        command.arg("--state-dir").arg(bench.path(Medium::Disk, "state"));
        command.arg("--control").arg(&control).args(options).args(&bench.options.daemon_arg);
        command.arg("--listen").arg(match &address {
            Address::Unix(path) | Address::UnixSecond(path) => format!("unix:{}", path.display()),
            Address::Tcp(port) | Address::Tls(port, _) => format!("127.0.0.1:{port}"),
        });
        if let Some(directory) = certificates {
            command.arg("--tls-certificate").arg(directory.join("server-cert.pem"));
            command.arg("--tls-key").arg(directory.join("server-key.pem"));
        }
        if let Some(Fed { device, size_bytes }) = fed {
            command.args(["--bed", bed, "--fed", device, "--fed-size", &size_bytes.to_string()]);
        }
        let process = Process::start(bench, &mut command)?;
        let mut daemon = Self { address, process, command, control };
        if fed.is_none() {
            let mut create = daemon.admvdisk("create", &["--bed", bed, "--no-cache"])?;
            daemon.process.wait_until(|| process::output(&mut create))?;
        }
        daemon.process.wait_until(|| Link::open(&daemon.address))?;
        Ok(daemon)
    }

    /// Starts the same command line again after a kill, and waits until a read is answered.
    pub fn restart(&mut self, bench: &Bench) -> Result<()> {
        self.process = Process::start(bench, &mut self.command)?;
        self.process.wait_until(|| Load::SINGLE_READS.visit(&self.address, [0].into_iter()))?;
        Ok(())
    }

    /// The command for an operation on the volume.
    pub fn admvdisk(&self, operation: &str, options: &[&str]) -> Result<Command> {
        let mut command = our_program("admvdisk")?;
        command.arg("--control").arg(&self.control).args([operation, EXPORT]).args(options);
        Ok(command)
    }

    pub fn modify(&self, options: &[&str]) -> Result<()> {
        process::output(&mut self.admvdisk("modify", options)?).map(drop)
    }

    /// Leaves dirty data in the cache until [`Daemon::drain`].
    pub fn hold_dirty_data(&self) -> Result<()> {
        self.modify(&["--flusher", "none", "--dirty-max", "100", "--sequential-cutoff", "0"])
    }

    pub fn drain(&self) -> Result<()> {
        process::output(&mut self.admvdisk("flush", &[])?).map(drop)
    }

    /// A number from `vdmstat --json`.
    pub fn stat(&self, field: &str) -> Result<u64> {
        let mut command = our_program("vdmstat")?;
        command.arg("--control").arg(&self.control).args(["--json", EXPORT]);
        let stats: Value = serde_json::from_slice(&process::output(&mut command)?)?;
        Ok(stats[field].as_u64().ok_or_else(|| format!("vdmstat gave no {field}"))?)
    }

    /// Brings the volume's first `bytes` into the cache. Then it waits for the daemon to finish
    /// preparing a new FED, which would take a core or the disk from whoever has the next turn.
    pub fn fill(&self, bytes: u64) -> Result<()> {
        Load::FILLS.sweep(&self.address, bytes)?;
        self.process.until_idle()
    }

    /// Runs `work`, and fails if more than one in a thousand of its reads missed the cache.
    pub fn hitting<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        let before = (self.stat("read_hit_count")?, self.stat("read_miss_count")?);
        let result = work()?;
        let hits = self.stat("read_hit_count")? - before.0;
        let misses = self.stat("read_miss_count")? - before.1;
        if misses * 1000 > hits {
            return Err(format!("a run of hits had {misses} misses beside {hits} hits").into());
        }
        Ok(result)
    }
}

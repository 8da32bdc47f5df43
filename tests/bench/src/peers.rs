//! The programs that we are measured against: nbdkit, qemu-nbd and fio.

use std::fs;
use std::path::Path;
use std::process::Command;

use serde_json::Value;

use crate::Result;
use crate::bench::{Bench, Medium, Turn};
use crate::link::{Address, EXPORT, Link};
use crate::process::{self, Process};
use crate::report::{Row, Series};

const WRITE_BACK: [&str; 2] = ["cache=writeback", "cache-on-read=true"];

/// Where a server listens. TLS also needs the directory that holds its certificate.
#[derive(Clone)]
pub struct Listener<'a> {
    pub address: Address,
    pub certificates: Option<&'a Path>,
}

impl Listener<'_> {
    pub fn unix(bench: &Bench) -> Self {
        Self { address: Address::Unix(bench.path(Medium::Tmpfs, "nbd")), certificates: None }
    }
}

pub struct Peer {
    pub address: Address,
    _process: Process,
}

impl Peer {
    fn start(bench: &Bench, command: &mut Command, address: Address) -> Result<Self> {
        let mut process = Process::start(bench, command)?;
        process.wait_until(|| Link::open(&address))?;
        Ok(Self { address, _process: process })
    }

    fn nbdkit(bench: &Bench, listener: Listener, threads: u32, plugin: &[&str]) -> Result<Self> {
        Self::nbdkit_caching_on(bench, Medium::Disk, listener, threads, plugin)
    }

    /// The cache filter, if there is one, keeps its file on `medium`, which is where our FED is.
    fn nbdkit_caching_on(
        bench: &Bench,
        medium: Medium,
        listener: Listener,
        threads: u32,
        plugin: &[&str],
    ) -> Result<Self> {
        let mut command = Command::new("nbdkit");
        command.args(["--exit-with-parent", &format!("--threads={threads}")]);
        match &listener.address {
            Address::Unix(path) | Address::UnixSecond(path) => command.arg("--unix").arg(path),
            Address::Tcp(port) | Address::Tls(port, _) => {
                command.args(["--ipaddr=127.0.0.1", &format!("--port={port}")])
            }
        };
        if let Some(directory) = listener.certificates {
            command.args(["--tls=require", "--tls-certificates"]).arg(directory);
        }
        command.env("TMPDIR", bench.directory(medium)).args(plugin);
        Self::start(bench, &mut command, listener.address)
    }

    /// A device in RAM that takes 5 ms for each read or write, and up to 64 of them at once.
    pub fn slow_bed(bench: &Bench, size_bytes: u64) -> Result<Self> {
        Self::filtered_slow_bed(bench, size_bytes, &[], &[])
    }

    /// nbdkit's write-back cache over [`Peer::slow_bed`].
    pub fn nbdkit_cache(bench: &Bench, size_bytes: u64, settings: &[&str]) -> Result<Self> {
        let settings = [&WRITE_BACK, settings].concat();
        Self::filtered_slow_bed(bench, size_bytes, &["--filter=cache"], &settings)
    }

    /// [`Peer::slow_bed`], which writes a line to `log` for each request.
    pub fn logged_slow_bed(bench: &Bench, size_bytes: u64, log: &Path) -> Result<Self> {
        let setting = format!("logfile={}", log.display());
        Self::filtered_slow_bed(bench, size_bytes, &["--filter=log"], &[&setting])
    }

    /// An image, served as it is.
    pub fn fast_disk(bench: &Bench, image: &Path) -> Result<Self> {
        let file = format!("file={}", image.display());
        Self::nbdkit(bench, Listener::unix(bench), 16, &["file", &file])
    }

    /// An image that takes 5 ms for each request but a flush, and moves 200 MB a second. It can
    /// have nbdkit's write-back cache in front of it, on tmpfs.
    pub fn slow_disk(bench: &Bench, image: &Path, cache_bytes: Option<u64>) -> Result<Self> {
        let file = format!("file={}", image.display());
        let mut words = vec!["--filter=rate", "--filter=delay", "file", &file, "rate=1600M"];
        words.extend(["rdelay=5ms", "wdelay=5ms", "delay-zero=5ms", "delay-trim=5ms"]);
        let cache_size = cache_bytes.map(|bytes| format!("cache-max-size={bytes}"));
        if let Some(cache_size) = &cache_size {
            words.insert(0, "--filter=cache");
            words.extend(WRITE_BACK);
            words.push(cache_size);
        }
        Self::nbdkit_caching_on(bench, Medium::Tmpfs, Listener::unix(bench), 64, &words)
    }

    fn filtered_slow_bed(
        bench: &Bench,
        size_bytes: u64,
        filters: &[&str],
        settings: &[&str],
    ) -> Result<Self> {
        let bed = ["--filter=delay", "memory", &size_bytes.to_string(), "rdelay=5ms", "wdelay=5ms"];
        Self::nbdkit(bench, Listener::unix(bench), 64, &[filters, &bed, settings].concat())
    }

    pub fn qemu_nbd(bench: &Bench, file: &Path) -> Result<Self> {
        let socket = bench.path(Medium::Tmpfs, "nbd");
        let mut command = Command::new("qemu-nbd");
        command.args(["--format=raw", "--cache=none", "--aio=io_uring", "--persistent"]);
        command.args(["--export-name", EXPORT, "--socket"]).args([&socket, file]);
        Self::start(bench, &mut command, Address::Unix(socket))
    }
}

/// nbdkit's `file` plugin on tmpfs, once for each thread count that may be its best.
pub struct NbdkitFile(Vec<Peer>);

impl NbdkitFile {
    const THREADS: [u32; 3] = [1, 4, 16];

    pub fn start<'a>(bench: &Bench, listener: impl Fn() -> Result<Listener<'a>>) -> Result<Self> {
        let file = format!("file={}", bench.full_file(Medium::Tmpfs)?.display());
        let start = |threads| Peer::nbdkit(bench, listener()?, threads, &["file", &file]);
        Ok(Self(Self::THREADS.into_iter().map(start).collect::<Result<_>>()?))
    }

    pub fn turns<'a>(&'a self, rate: &'a impl Fn(&Address) -> Result<f64>) -> Vec<Turn<'a>> {
        self.0.iter().map(|peer| Box::new(|| rate(&peer.address)) as Turn).collect()
    }

    /// Sets `row` against the best of `rates`, which begin with those of [`NbdkitFile::turns`].
    pub fn against_best(row: Row, rates: &[Series]) -> Row {
        let runs = Self::THREADS.iter().zip(rates);
        let best = runs.max_by(|a, b| a.1.median().total_cmp(&b.1.median()));
        let (threads, rate) = best.expect("a rate for each thread count");
        row.against(format!("nbdkit `file`, `--threads={threads}`"), rate)
    }
}

/// Runs one fio job over the span, and gives its requests a second.
pub fn fio(bench: &Bench, job: &[&str]) -> Result<f64> {
    let report = bench.path(Medium::Tmpfs, "fio.json");
    let mut command = Command::new("fio");
    command.args(["--name=bench", "--output-format=json", "--output"]).arg(&report);
    process::output(command.arg(format!("--size={}", bench.span_bytes())).args(job))?;
    let report: Value = serde_json::from_slice(&fs::read(report)?)?;
    let rate = |side: &str| report["jobs"][0][side]["iops"].as_f64().ok_or("fio gave no rate");
    Ok(rate("read")? + rate("write")?)
}

/// One turn of 4 KiB random reads at depth 32 by fio, from the given engine and target.
pub fn fio_reads(bench: &Bench, target: &[&str]) -> Result<f64> {
    let runtime = format!("--runtime={}ms", bench.options.turn.as_millis().max(1));
    let job =
        ["--rw=randread", "--bs=4k", "--iodepth=32", "--norandommap", "--time_based", &runtime];
    fio(bench, &[target, &job].concat())
}

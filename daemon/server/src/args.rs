//! The command line.

use std::path::PathBuf;

use clap::{ArgGroup, Parser, ValueEnum};
use serde::Deserialize;
use vdm_io::EngineKind;
use vdm_protocol::name::VolumeName;
use vdm_protocol::policy::RunType;
use vdm_protocol::size::Size;

use crate::address::{Address, TcpAddress};

pub const BUSY_POLL_MICROSECONDS_MAX: u64 = 10_000;

const EXAMPLES: &str = "\
Examples:
  Try it, on a disk that it makes and removes itself:
    vdmcached --demo
  Cache a slow disk in a file on a fast one. The same line restarts it:
    vdmcached --bed /dev/sdb --fed /var/cache/sdb.fed --fed-size 16G
  Serve the volumes that admvdisk created:
    vdmcached --config /etc/vdmcache/vdmcached.toml

A DEV is a file or block device, pmem:PATH, mem:SIZE, an nbd://, nbds:// or nbd+unix:// URI,
rbd:POOL/IMAGE or dasd:PATH.";

/// Serves slow disks (BEDs) over NBD, with crash-safe caches on fast ones (FEDs).
///
/// It runs in the foreground. SIGTERM or SIGINT makes every answered write durable and stops it;
/// SIGHUP rereads the configuration file. An option overrides the same setting in that file.
#[derive(Clone, Debug, Parser)]
#[command(name = "vdmcached", version, after_help = EXAMPLES)]
#[command(group(ArgGroup::new("volume").args(["bed", "demo"])))]
pub struct Args {
    /// Read settings from this TOML file
    #[arg(long, value_name = "FILE")]
    pub config: Option<PathBuf>,

    /// Keep volumes, links and policy here, and sockets that are not named otherwise [default:
    /// /var/lib/vdmcache for root, else ~/.local/state/vdmcache]
    #[arg(long, value_name = "DIR")]
    pub state_dir: Option<PathBuf>,

    /// The socket for admvdisk and vdmstat [default: control.sock in /run/vdmcache for root, else
    /// in $XDG_RUNTIME_DIR/vdmcache]
    #[arg(long, value_name = "PATH")]
    pub control: Option<PathBuf>,

    /// Serve NBD here; may be repeated [default: nbd.sock, in the same default directory]
    #[arg(long, value_name = "unix:PATH|HOST:PORT")]
    pub listen: Vec<Address>,

    /// How to do I/O; auto takes threads where io_uring is refused [default: auto]
    #[arg(long, value_name = "ENGINE")]
    pub io_engine: Option<IoEngine>,

    /// Serve Prometheus metrics at http://HOST:PORT/metrics
    #[arg(long, value_name = "HOST:PORT")]
    pub metrics: Option<TcpAddress>,

    /// Create a volume on this device, unless it exists already
    #[arg(long, value_name = "DEV", help_heading = "Volume")]
    pub bed: Option<String>,

    /// The volume's name
    #[arg(long, default_value = "disk", requires = "volume", help_heading = "Volume")]
    pub name: VolumeName,

    /// Link this cache device to the volume, unless it is linked already; may be repeated
    #[arg(long, value_name = "DEV", requires = "bed", help_heading = "Volume")]
    pub fed: Vec<String>,

    /// The size of each FED file that has to be created
    #[arg(long, value_name = "SIZE", requires = "fed", help_heading = "Volume")]
    pub fed_size: Option<Size>,

    /// Give the volume this journal. One that a lost host has left there is replayed first
    #[arg(long, value_name = "DEV", requires = "bed", help_heading = "Volume")]
    pub journal: Option<String>,

    /// Make a BED and a FED, serve them, and print commands to try; without --state-dir, they are
    /// removed at exit
    #[arg(long, conflicts_with_all = ["fed", "fed_size", "journal"], help_heading = "Volume")]
    pub demo: bool,

    /// The most threads that serve volumes [default: one for each core]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(1..))]
    #[arg(help_heading = "Tuning")]
    pub reactors: Option<u16>,

    /// After a request, spin this long for the next one before sleeping; 0 never spins
    #[arg(long, value_name = "MICROSECONDS", help_heading = "Tuning")]
    #[arg(value_parser = clap::value_parser!(u64).range(..=BUSY_POLL_MICROSECONDS_MAX))]
    pub busy_poll: Option<u64>,

    /// A device that leaves a request unanswered for this long has stalled [default: 60]
    #[arg(long, value_name = "SECONDS", help_heading = "Tuning")]
    #[arg(value_parser = clap::value_parser!(u32).range(1..))]
    pub device_timeout: Option<u32>,

    /// A request that needs a failed or stalled BED waits this long for it [default: 120]
    #[arg(long, value_name = "SECONDS", help_heading = "Tuning")]
    pub bed_wait: Option<u32>,

    /// Cache (real), only count what a cache would do (stat), or neither (none) [default: real]
    #[arg(long, value_name = "real|stat|none", value_parser = runtype, help_heading = "Tuning")]
    pub runtype: Option<RunType>,

    /// The least severe messages to log [default: info]
    #[arg(long, value_name = "LEVEL")]
    pub log_level: Option<LogLevel>,

    /// The server's certificate chain, in PEM; TCP clients must then use TLS
    #[arg(long, value_name = "FILE", requires = "tls_key", help_heading = "Security")]
    pub tls_certificate: Option<PathBuf>,

    /// The certificate's private key, in PEM
    #[arg(long, value_name = "FILE", requires = "tls_certificate", help_heading = "Security")]
    pub tls_key: Option<PathBuf>,

    /// Accept only TLS clients whose certificate this authority signed
    #[arg(long, value_name = "FILE", requires = "tls_certificate", help_heading = "Security")]
    pub tls_client_ca: Option<PathBuf>,

    /// Allow NBD without TLS on any TCP listener: whoever reaches it can read and write
    #[arg(long, help_heading = "Security")]
    pub insecure: bool,

    /// Allow --metrics beyond loopback: whoever reaches it sees names, paths and counters
    #[arg(long, help_heading = "Security")]
    pub insecure_metrics: bool,

    /// Let this group use the Unix NBD sockets [default: only the daemon's user]
    #[arg(long, value_name = "GROUP", help_heading = "Security")]
    pub socket_group: Option<String>,
}

fn runtype(text: &str) -> Result<RunType, &'static str> {
    serde_json::from_value(text.into()).map_err(|_| "give real, stat or none")
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub enum IoEngine {
    #[default]
    Auto,
    Uring,
    Threads,
}

impl From<IoEngine> for EngineKind {
    fn from(engine: IoEngine) -> Self {
        match engine {
            IoEngine::Auto => Self::Auto,
            IoEngine::Uring => Self::Uring,
            IoEngine::Threads => Self::Threads,
        }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub enum LogLevel {
    Error,
    Warn,
    #[default]
    Info,
    Debug,
}

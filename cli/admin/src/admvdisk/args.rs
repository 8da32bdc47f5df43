//! admvdisk's command line.

use std::path::PathBuf;

use clap::{ArgGroup, Args, Parser, Subcommand};
use vdm_io::SpecError;
use vdm_protocol::name::{BadVolumeName, VolumeName};
use vdm_protocol::policy::RunType;
use vdm_protocol::size;

use super::attach::{Attach, Detach, NbdDevice};
use super::policy::{PolicyArgs, runtype_parser};
use crate::options::{CommonOptions, device};

const AFTER_HELP: &str = "\
Devices (DEV):
  PATH, pmem:PATH, mem:SIZE,
  nbd://HOST/EXPORT, nbds://..., nbd+unix://...,
  rbd:POOL/IMAGE, dasd:PATH[?OPTIONS]

Examples:
  admvdisk create db --bed /dev/sdb
  admvdisk link db --fed /fast/db.fed --size 16G
  admvdisk modify db --write-through on
  admvdisk list db
  admvdisk unlink db --fed /fast/db.fed

`admvdisk OPERATION --help` says more. Exit status: 0 done, 1 failed, 2 wrong usage.";

/// Manage the volumes and caches of a running vdmcached
///
/// A volume is a virtual disk. Its data lives on a large, slow back-end device (BED), and its cache
/// on any number of small, fast front-end devices (FEDs).
#[derive(Parser)]
#[command(name = "admvdisk", version, after_help = AFTER_HELP, max_term_width = 100)]
#[command(subcommand_value_name = "OPERATION", subcommand_help_heading = "Operations")]
pub struct Cli {
    #[command(flatten)]
    pub common: CommonOptions,
    /// May come before the operation, as on DG/UX
    #[arg(short = 'o')]
    _operation_follows: bool,
    #[command(subcommand)]
    pub operation: Operation,
}

#[derive(Subcommand)]
pub enum Operation {
    /// Make a volume on a BED, whose contents stay as they are
    #[command(after_help = "Examples:
  admvdisk create db --bed /dev/sdb
  admvdisk create vm --bed nbd://store/vm --fed /fast/vm.fed --fed-size 8G
  admvdisk create mvs --bed 'dasd:mvsres.cckd?sf=mvsres_*.cckd'")]
    Create(Create),
    /// Write a volume's dirty data to its BED, then forget the volume
    #[command(aliases = ["delete", "rm"], after_help = "Examples:\n  admvdisk remove db")]
    Remove {
        #[command(flatten)]
        volume: Volume,
        /// Give up the dirty data instead. Writes that are only in the cache are lost for good,
        /// and without a journal the BED keeps a mixture of moments that can ruin a file system
        #[arg(long)]
        discard_dirty: bool,
    },
    /// Change the name of a volume and of its export
    #[command(after_help = "Examples:\n  admvdisk rename db db-old")]
    Rename {
        #[command(flatten)]
        volume: Volume,
        /// Its new name
        new: VolumeName,
    },
    /// Put a cache into a live volume that has none
    #[command(
        after_help = "Examples:\n  admvdisk insert db && admvdisk link db --fed /dev/nvme0n1p2"
    )]
    Insert(Volume),
    /// Take the cache out of a live volume, after writing its dirty data to the BED
    #[command(after_help = "Examples:\n  admvdisk extract db")]
    Extract(Volume),
    /// Add a FED to a volume's cache: format a new one, or join one that is in use
    #[command(after_help = "Examples:
  admvdisk link db --fed /fast/db.fed --size 16G
  admvdisk link db --fed /dev/nvme0n1p2 --mirror /dev/nvme1n1p2
  admvdisk link logs --fed auto")]
    Link(Link),
    /// Take a FED out of a volume's cache, after writing its dirty data to the BED
    #[command(after_help = "Examples:
  admvdisk unlink db --fed /fast/db.fed
  admvdisk unlink db --fed /dev/nvme0n1p2 --discard-dirty    # it is gone for good")]
    Unlink {
        #[command(flatten)]
        volume: Volume,
        /// The FED, or one half of a mirror. The first half stands for both, if both work
        #[arg(long, value_name = "DEV", value_parser = device)]
        fed: String,
        /// Detach only this half of a mirror, and go on with the other
        #[arg(long, conflicts_with = "discard_dirty")]
        half: bool,
        /// Give up the dirty data instead. Writes that are only on this device are lost for good,
        /// and without a journal the BED keeps a mixture of moments that can ruin a file system
        #[arg(long)]
        discard_dirty: bool,
    },
    /// Make a volume a local block device, /dev/vdm/NAME
    ///
    /// A file system on it pauses while the daemon restarts, and then goes on. If the daemon may
    /// have lost writes, as after a crash, the file system gets errors instead.
    #[command(after_help = "Examples:
  admvdisk attach db && mount /dev/vdm/db /srv/db
  admvdisk attach db --ublk
  admvdisk attach db --device /dev/nbd3 --connections 4 --sector-size 4096")]
    Attach(Attach),
    /// Flush and disconnect the block device that `attach` made
    #[command(after_help = "Examples:\n  umount /srv/db && admvdisk detach db")]
    Detach(Detach),
    /// Serve a volume to virtual machines on a vhost-user-blk socket, from now on
    ///
    /// The daemon opens the socket again whenever it starts. The guest's memory must be shared.
    #[command(after_help = "Examples:
  admvdisk export vm --vhost-user /run/vdmcache/vm.sock
  admvdisk export vm --vhost-user /run/vdmcache/vm.sock --stop")]
    Export {
        #[command(flatten)]
        volume: Volume,
        /// The socket to listen on
        #[arg(long, value_name = "PATH", value_parser = socket)]
        vhost_user: String,
        /// Remove the socket instead, and disconnect its clients
        #[arg(long)]
        stop: bool,
    },
    /// `detach` for a device of nbd-client's. It serves vdmcache-nbd-client@.service
    #[command(hide = true)]
    Disconnect { device: NbdDevice },
    /// Show all volumes, or the devices, policy and statistics of one
    #[command(after_help = "Examples:\n  admvdisk list\n  admvdisk --json list db")]
    #[command(visible_aliases = ["ls", "show", "status"])]
    List {
        /// The volume
        name: Option<VolumeName>,
    },
    /// Write a volume's dirty data to its BED, and keep the cache warm
    #[command(after_help = "Examples:\n  admvdisk flush db")]
    Flush(Volume),
    /// Resume a volume that is down or sealed, once its devices are back
    #[command(after_help = "Examples:\n  admvdisk recover db")]
    Recover {
        #[command(flatten)]
        volume: Volume,
        /// Accept a BED that changed behind the cache's back. Dirty data overwrites those changes
        #[arg(long)]
        force: bool,
    },
    /// Change some of a live volume's policies, and leave the rest
    #[command(after_help = "Examples:
  admvdisk modify db --write-through on
  admvdisk modify 'vm*' --dirty-max 25 --sequential-cutoff 0
  admvdisk modify db --cache-only-meta-data on --metadata-range 0+64M
  admvdisk modify db --runtype stat --stat-size 32G")]
    #[command(override_usage = "admvdisk modify <NAME> <--OPTION VALUE>...")]
    Modify {
        /// The volume. With * for any text, every volume that matches and has a cache
        #[arg(value_parser = volumes)]
        name: Volumes,
        #[command(flatten)]
        policy: Box<PolicyArgs>,
    },
    #[command(flatten)]
    Live(super::live::Operation),
    /// Give a live volume a journal, so that losing its FEDs is like a power cut a little earlier
    ///
    /// Dirty data then goes to the BED through the journal, all of one moment at a time.
    #[command(after_help = "Examples:
  admvdisk journal db --to /slow/db.journal
  admvdisk journal db --to rbd:pool/db-journal --lag 10
  admvdisk create db --bed rbd:pool/db --journal rbd:pool/db-journal    # on another host
  admvdisk journal db --stop")]
    Journal(super::journal::Journal),
    /// Copy a live volume to a second device, and then keep the two identical
    #[command(after_help = "Examples:
  admvdisk dual db --to /dev/sdc
  admvdisk dual db --stop --keep /dev/sdc    # db has now moved to /dev/sdc")]
    Dual(Dual),
    /// Snapshot a volume whose BED is a Hercules image
    #[command(
        subcommand,
        after_help = "Examples:\n  admvdisk shadow add mvs\n  admvdisk shadow list mvs"
    )]
    Shadow(Shadow),
    /// Give a live volume's Hercules image other options
    #[command(
        after_help = "Examples:\n  admvdisk reopen mvs --bed 'dasd:mvsres.cckd?sf=mvsres_*.cckd&ra=8'"
    )]
    Reopen {
        #[command(flatten)]
        volume: Volume,
        /// The same image, with all the options that it is to have
        #[arg(long, value_name = "DEV", value_parser = device)]
        bed: String,
    },
    /// Rewrite a live volume's Hercules image in the 64-bit format, so that it can pass 4 GiB
    ///
    /// Only the file that takes writes is rewritten: the base, or the newest shadow. It needs room
    /// for a copy, and the volume's clients wait meanwhile. Hercules 3.13 cannot open the result.
    #[command(after_help = "Examples:\n  admvdisk widen mvs")]
    Widen(Volume),
    /// Record a live volume's requests, for vdmsim
    #[command(after_help = "Examples:
  admvdisk trace db --output db.trace --seconds 600
  admvdisk trace db --output db.trace --max-size 4G --background
  admvdisk trace db --stop")]
    Trace(Trace),
    /// Examine or rescue a FED with no daemon, or set a FED's run type
    #[command(
        subcommand,
        after_help = "Examples:
  admvdisk fed check /fast/db.fed
  admvdisk fed rescue /fast/db.fed --bed /dev/sdb
  admvdisk fed runtype /fast/db.fed none"
    )]
    Fed(Fed),
    /// Show the daemon's version, I/O engine and listeners
    #[command(after_help = "Examples:\n  admvdisk info")]
    Info,
}

#[derive(Args)]
pub struct Volume {
    /// The volume
    pub name: VolumeName,
}

#[derive(Clone)]
pub enum Volumes {
    Named(VolumeName),
    Matching(String),
}

fn volumes(text: &str) -> Result<Volumes, BadVolumeName> {
    if text.contains('*') {
        Ok(Volumes::Matching(text.into()))
    } else {
        text.parse().map(Volumes::Named)
    }
}

#[derive(Args)]
#[command(group = ArgGroup::new("forcible").multiple(true).args(["fed", "journal"]))]
pub struct Create {
    /// The name of the volume and of its NBD export
    pub name: VolumeName,
    /// The device that holds the data
    #[arg(long, value_name = "DEV", value_parser = device)]
    pub bed: String,
    /// Replay the journal that this BED had on a host that is lost, and go on with it
    #[arg(long, value_name = "DEV", value_parser = device, conflicts_with_all = ["no_cache", "read_only"])]
    pub journal: Option<String>,
    /// Serve the BED directly, until `insert`
    #[arg(long, conflicts_with = "fed")]
    pub no_cache: bool,
    /// Refuse writes
    #[arg(long)]
    pub read_only: bool,
    /// Also link this FED, or `auto`; may be repeated
    #[arg(long, value_name = "DEV", value_parser = fed_choice)]
    pub fed: Vec<FedChoice>,
    /// The size of each FED file that has to be created
    #[arg(long, value_name = "SIZE", value_parser = size::parse, requires = "fed")]
    pub fed_size: Option<u64>,
    /// The size of a new FED's buffers, up to 1M. Larger ones need less RAM [default: 4K]
    #[arg(long, value_name = "SIZE", value_parser = block_bytes, requires = "fed")]
    pub block_size: Option<u32>,
    /// Format each new FED even though it holds something else, which is lost for good. With
    /// --journal instead, replay that onto a BED that it does not recognise
    #[arg(long, requires = "forcible")]
    pub force: bool,
}

#[derive(Args)]
pub struct Link {
    /// The volume
    pub name: VolumeName,
    /// The fast device, or `auto` to join the least busy FED that other volumes use
    #[arg(long, value_name = "DEV", value_parser = fed_choice)]
    pub fed: FedChoice,
    /// The size of the FED file, if it has to be created
    #[arg(long, visible_alias = "fed-size", value_parser = size::parse)]
    pub size: Option<u64>,
    /// The size of a new FED's buffers, up to 1M. Larger ones need less RAM [default: 4K]
    #[arg(long, value_name = "SIZE", value_parser = block_bytes)]
    pub block_size: Option<u32>,
    /// Keep a second copy of the FED here. For a linked FED, adds a half or replaces a failed one
    #[arg(long, value_name = "DEV", value_parser = device)]
    pub mirror: Option<String>,
    /// Format the device even though it holds something else, which is lost for good
    #[arg(long)]
    pub force: bool,
}

#[derive(Clone, PartialEq)]
pub enum FedChoice {
    LeastBusy,
    Device(String),
}

fn fed_choice(text: &str) -> Result<FedChoice, SpecError> {
    if text == "auto" { Ok(FedChoice::LeastBusy) } else { device(text).map(FedChoice::Device) }
}

fn block_bytes(text: &str) -> Result<u32, String> {
    let bytes = size::parse(text).map_err(|error| error.to_string())?;
    bytes.try_into().map_err(|_| "the buffer size is too large: give at most 1M".to_owned())
}

#[derive(Args)]
#[command(group = ArgGroup::new("action").required(true).args(["to", "stop"]))]
pub struct Dual {
    /// The volume
    pub name: VolumeName,
    /// The second device, at least as large as the BED, or a file or dasd: image to create
    #[arg(long, value_name = "DEV", value_parser = device)]
    pub to: Option<String>,
    /// Overwrite the device even though it holds something, which is lost for good
    #[arg(long, conflicts_with = "stop")]
    pub force: bool,
    /// Go on with one copy
    #[arg(long)]
    pub stop: bool,
    /// The copy to go on with [default: the first that is whole]
    #[arg(long, value_name = "DEV", value_parser = device, conflicts_with = "to")]
    pub keep: Option<String>,
}

#[derive(Subcommand)]
pub enum Shadow {
    /// Freeze the image as it is now, dirty data included; later writes go to a new shadow file
    Add(Volume),
    /// Fold the newest shadow into the file below it
    Merge(Volume),
    /// Delete the newest shadow, which takes the volume back to when it was added
    Discard {
        #[command(flatten)]
        volume: Volume,
        /// Confirm that everything written since then is to be lost
        #[arg(long)]
        force: bool,
    },
    /// Show the image's files and its cache counters
    #[command(aliases = ["ls", "show", "status"])]
    List(Volume),
}

#[derive(Args)]
#[command(group = ArgGroup::new("action").required(true).args(["output", "stop", "status"]))]
#[command(group = ArgGroup::new("starting").multiple(true).conflicts_with_all(["stop", "status"])
    .args(["seconds", "max_size", "background", "force"]))]
pub struct Trace {
    /// The volume
    pub name: VolumeName,
    /// Record into this new file, until a limit is reached or Ctrl-C is pressed
    #[arg(long, value_name = "FILE")]
    pub output: Option<PathBuf>,
    /// Stop after this long
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(1..1 << 32))]
    pub seconds: Option<u64>,
    /// Stop before the file grows past this size
    #[arg(long, value_name = "SIZE", value_parser = size::parse, default_value = "1G")]
    pub max_size: u64,
    /// Return at once, and leave the daemon recording
    #[arg(long)]
    pub background: bool,
    /// Replace the file if it exists
    #[arg(long)]
    pub force: bool,
    /// End the trace
    #[arg(long)]
    pub stop: bool,
    /// Show how the trace is going, or how the last one went
    #[arg(long)]
    pub status: bool,
}

#[derive(Subcommand)]
pub enum Fed {
    /// Verify a FED's metadata and data without changing it; exit 1 on damage
    Check(FedDevice),
    /// Show a FED's layout and the volumes that it holds data for
    Dump(FedDevice),
    /// Write a FED's dirty data home, with no daemon and no state directory
    Rescue(Rescue),
    /// Set the run type of a FED in the running daemon
    Runtype {
        #[command(flatten)]
        fed: FedDevice,
        /// Whether its volumes are cached, only modelled, or neither
        #[arg(value_parser = runtype_parser(), ignore_case = true)]
        runtype: RunType,
    },
}

#[derive(Args)]
pub struct FedDevice {
    /// The FED
    #[arg(value_name = "DEV", value_parser = device)]
    pub device: String,
}

#[derive(Args)]
pub struct Rescue {
    #[command(flatten)]
    pub fed: FedDevice,
    /// The BED that the data belongs on
    #[arg(long, value_name = "DEV", value_parser = device)]
    pub bed: String,
    /// Whose data to write, if the FED is shared
    #[arg(long, value_name = "NAME")]
    pub volume: Option<VolumeName>,
    /// Write even though the BED has changed or the FED's table is damaged, over what is there
    #[arg(long)]
    pub force: bool,
}

/// The daemon has another working directory.
fn socket(text: &str) -> Result<String, String> {
    let path = std::path::absolute(text).map_err(|error| error.to_string())?;
    path.into_os_string().into_string().map_err(|path| format!("{path:?} is not UTF-8"))
}

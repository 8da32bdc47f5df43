//! The operations that change a live volume and keep its cache warm.

mod files;
mod freeze;
mod warm;

use clap::{Args, Subcommand};
use serde_json::json;
use vdm_protocol::client::Client;
use vdm_protocol::control::DiskSize;
use vdm_protocol::name::VolumeName;
use vdm_protocol::text::escape;
pub use warm::describe_pins;

use super::attach;
use super::progress::watch;
use crate::error::Error;
use crate::options::device;
use crate::output::Output;
use crate::show::size;

#[derive(Subcommand)]
pub enum Operation {
    /// Take up the new size of a volume's BED, and keep the cache as it is
    #[command(after_help = "Examples:
  lvextend -L +100G vg/db && admvdisk grow db && resize2fs /dev/vdm/db")]
    Grow {
        /// The volume
        name: VolumeName,
    },
    /// Hold a volume's BED complete and unchanging while a command takes a snapshot of it
    ///
    /// Clients go on writing to the cache meanwhile. The exit status is the command's.
    #[command(after_help = "Examples:
  admvdisk freeze db -- lvcreate -s -n db-monday -L 10G vg/db
  admvdisk freeze db -- zfs snapshot tank/db@monday")]
    Freeze(freeze::Freeze),
    /// Load a volume, parts of it or files on it into its cache
    #[command(after_help = "Examples:
  admvdisk warm db
  admvdisk warm db --range 0+1G --pin
  admvdisk warm db --file /srv/db/index")]
    Warm {
        #[command(flatten)]
        places: warm::Places,
        /// Keep them cached until `unpin`, across restarts. Up to half of a FED may be pinned
        #[arg(long)]
        pin: bool,
    },
    /// Let what `warm --pin` keeps in the cache be evicted again
    #[command(after_help = "Examples:\n  admvdisk unpin db\n  admvdisk unpin db --range 0+1G")]
    Unpin(warm::Places),
    /// Move all that a FED holds to another device, or give its file another size
    ///
    /// Every volume that shares the FED moves. A smaller FED gets the hottest blocks.
    #[command(after_help = "Examples:
  admvdisk replace db --fed /dev/nvme0n1p2 --with /dev/nvme1n1p2
  admvdisk replace db --fed /fast/db.fed --with /fast/db.fed --size 32G")]
    Replace(Replace),
}

#[derive(Args)]
pub struct Replace {
    /// A volume that uses the FED
    name: VolumeName,
    /// The FED, or one half of a mirror. The other half then mirrors the new device
    #[arg(long, value_name = "OLD", value_parser = device)]
    fed: String,
    /// The device that takes its place, or a file to create
    #[arg(long, value_name = "NEW", value_parser = device)]
    with: String,
    /// The size of the new FED [default: all of the device; for a new file or a mirror, the old size]
    #[arg(long, value_parser = vdm_protocol::size::parse)]
    size: Option<u64>,
    /// Format the new device even though it holds something else, which is lost for good
    #[arg(long)]
    force: bool,
}

pub fn run(client: &mut Client, output: &mut Output, operation: Operation) -> Result<(), Error> {
    match operation {
        Operation::Grow { name } => grow(client, output, &name),
        Operation::Freeze(args) => freeze::run(client, output, args),
        Operation::Warm { places, pin } => warm::warm(client, output, &places, pin),
        Operation::Unpin(places) => warm::unpin(client, output, &places),
        Operation::Replace(args) => replace(client, output, args),
    }
}

fn grow(client: &mut Client, output: &mut Output, name: &VolumeName) -> Result<(), Error> {
    let bytes = |size: DiskSize| size.total_sectors * u64::from(size.bytes_per_sector);
    let old_bytes = bytes(client.size(name)?);
    watch(client, name, |client| client.grow(name))?;
    let size_bytes = bytes(client.size(name)?);
    let mut message = if size_bytes > old_bytes {
        format!("Grew {name} from {} to {}.", size(old_bytes), size(size_bytes))
    } else {
        format!(
            "{name} has all {} of its BED already. Enlarge the BED first, and any copy of it.",
            size(size_bytes)
        )
    };
    // Even if the size is the same: an earlier `grow` may have been interrupted before this.
    if let Some(note) = attach::resize(client.path(), name, size_bytes)?
        && size_bytes > old_bytes
    {
        message = format!("{message} {note}");
    }
    let report =
        json!({ "message": message, "old_size_bytes": old_bytes, "size_bytes": size_bytes });
    output.report(&report, message)
}

fn replace(client: &mut Client, output: &mut Output, args: Replace) -> Result<(), Error> {
    let Replace { name, fed, with, size: size_bytes, force } = args;
    watch(client, &name, |client| client.replace(&name, &fed, &with, size_bytes, force))?;
    let message = match size_bytes {
        Some(size_bytes) if fed == with => format!("Resized {fed} to {}.", size(size_bytes)),
        _ => format!("Replaced {fed} with {with}."),
    };
    output.report(&json!({ "message": message }), escape(&message))
}

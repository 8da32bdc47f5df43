//! The operations that change a live volume and keep its cache warm.

mod freeze;

use clap::Subcommand;
use serde_json::json;
use vdm_protocol::client::Client;
use vdm_protocol::control::DiskSize;
use vdm_protocol::name::VolumeName;

use super::progress::watch;
use crate::error::Error;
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
}

pub fn run(client: &mut Client, output: &mut Output, operation: Operation) -> Result<(), Error> {
    match operation {
        Operation::Grow { name } => grow(client, output, &name),
        Operation::Freeze(args) => freeze::run(client, output, args),
    }
}

fn grow(client: &mut Client, output: &mut Output, name: &VolumeName) -> Result<(), Error> {
    let bytes = |size: DiskSize| size.total_sectors * u64::from(size.bytes_per_sector);
    let old_bytes = bytes(client.size(name)?);
    watch(client, name, |client| client.grow(name))?;
    let size_bytes = bytes(client.size(name)?);
    let message = if size_bytes > old_bytes {
        format!("Grew {name} from {} to {}.", size(old_bytes), size(size_bytes))
    } else {
        format!(
            "{name} has all {} of its BED already. Enlarge the BED first, and any copy of it.",
            size(size_bytes)
        )
    };
    let report =
        json!({ "message": message, "old_size_bytes": old_bytes, "size_bytes": size_bytes });
    output.report(&report, message)
}

//! A volume as a ublk device.
//!
//! The daemon serves the device's requests, but its sandbox lacks the privilege to make, recover
//! or remove one. `admvdisk` does those, and passes the daemon the character device.

mod device;
mod supervisor;

use std::path::Path;
use std::process::{Command, Stdio};
use std::time::Duration;

use vdm_io::ublk::{Control, Geometry};
use vdm_protocol::client::Client;
use vdm_protocol::name::VolumeName;

pub use self::device::{Condition, UblkDevice, open_driver};
pub use self::supervisor::Supervisor;
use super::error::AttachError;
use super::export::Terms;
use super::node::let_udev_settle;

/// A live daemon's requests never time out. But if the daemon ends while it has every one of them,
/// Linux 6.12 notices only at their timeout, and recovery cannot begin until then.
const REQUEST_TIMEOUT: Duration = Duration::from_secs(2);

/// Makes and starts a volume's device. After an error there is none.
pub fn connect(
    control: &Path,
    name: &VolumeName,
    sector_bytes: u32,
    pause_seconds: u32,
) -> Result<UblkDevice, AttachError> {
    let mut driver = open_driver()?;
    let mut client = Client::connect(control)?;
    let service_generation = client.info()?.service_generation;
    // udev may yet have to remove the link of an earlier attachment, and would take the new one.
    let_udev_settle();
    let terms = Terms { service_generation, size_bytes: 0, read_only: false };
    let mut device = UblkDevice::add(&mut driver, name, control, pause_seconds, terms)?;
    if let Err(error) = start(&mut driver, &mut client, &mut device, sector_bytes) {
        let _ = device.cut_off(&mut driver);
        return Err(error);
    }
    Ok(device)
}

fn start(
    driver: &mut Control,
    client: &mut Client,
    device: &mut UblkDevice,
    logical_sector_bytes: u32,
) -> Result<(), AttachError> {
    // At once, so that the next attach or detach removes what an interrupted one leaves.
    device.save()?;
    let disk = device.hand_to(client)?;
    let (size_bytes, read_only) = (disk.size_bytes, disk.read_only);
    device.terms = Terms { size_bytes, read_only, ..device.terms };
    device.save()?;
    let physical_sector_bytes = disk.sector_bytes;
    let geometry = Geometry { size_bytes, logical_sector_bytes, physical_sector_bytes, read_only };
    driver.start(device.id(), geometry).map_err(AttachError::Ublk)?;
    let node = device.node();
    node.set_timeout(REQUEST_TIMEOUT)?;
    node.link(&device.name)?;
    // The kernel reads no partition table from a server without CAP_SYS_ADMIN. This fails if there
    // is no table, or the kernel has read it.
    let mut partx = Command::new("partx");
    let _ = partx.args(["--add", &node.to_string()]).stderr(Stdio::null()).status();
    Ok(())
}

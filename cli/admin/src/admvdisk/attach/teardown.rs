//! The ways in which a device is disconnected.
//!
//! A disconnection fails every request of whoever has the device open. udev opens it whenever a
//! writer closes it, and neither an exclusive open nor udev's lock keeps every opener out. Only the
//! kernel can tell that there is none and disconnect in one step, so it is left to do that.

use std::time::Duration;

use vdm_protocol::name::VolumeName;

use super::device::NbdDevice;
use super::error::AttachError;
use super::netlink::{Driver, LastClose};
use super::node::backend;
use super::patience::{CLAIM_PATIENCE, retry_for};
use super::record::Record;

/// Flushes a volume's device, and disconnects it once nobody has it open.
pub fn release(
    driver: Driver,
    device: NbdDevice,
    name: &VolumeName,
    wait: Duration,
) -> Result<(), AttachError> {
    // Until then the record must stay: the flush and the last readers may need a new connection.
    let outcome = disconnect_when_closed(driver, device, Some(&backend(name)), wait);
    if matches!(outcome, Ok(()) | Err(AttachError::Flush { .. })) {
        forget(device, name);
    }
    outcome
}

/// Disconnects a volume's device at once. Whoever has it open gets errors.
pub fn cut_off(driver: Driver, device: NbdDevice, name: &VolumeName) -> Result<(), AttachError> {
    // First, so that no supervisor brings the device back to life.
    forget(device, name);
    driver.disconnect(device).map_err(AttachError::Driver)
}

pub fn forget(device: NbdDevice, name: &VolumeName) {
    Record::remove(name);
    device.withdraw(name);
}

/// The device is disconnected if this succeeds or gives [`AttachError::Flush`], and otherwise stays
/// as it was. `backend` is its tag, if it has one.
pub fn disconnect_when_closed(
    driver: Driver,
    device: NbdDevice,
    backend: Option<&str>,
    wait: Duration,
) -> Result<(), AttachError> {
    let Some(connector) = device.connector() else { return Ok(()) };
    let is_gone = || device.connector() != Some(connector);
    let claim = device.node().claim()?;
    if is_gone() {
        return Ok(());
    }
    let flushed = claim.sync_all();
    // The kernel refuses this for a device that has been cut off, where there is nobody to spare.
    (driver.on_last_close(device, backend, LastClose::Disconnect))
        .or_else(|_| driver.disconnect(device))
        .map_err(AttachError::Driver)?;
    drop(claim);
    if retry_for(wait, || is_gone().then_some(())).is_none() {
        let kept = driver.on_last_close(device, backend, LastClose::Stay);
        // Its last user may have closed it just now.
        if kept.is_ok() || retry_for(CLAIM_PATIENCE, || is_gone().then_some(())).is_none() {
            return Err(AttachError::StillOpen(device.to_string()));
        }
    }
    device.node().announce_change();
    flushed.map_err(|cause| AttachError::Flush { device: device.to_string(), cause })
}

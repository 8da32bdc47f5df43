//! An attached ublk device, and the record of it in /run from which a supervisor takes it over.

use std::fs::{self, File};
use std::hash::{BuildHasher, RandomState};
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::Duration;

use serde::{Deserialize, Serialize};
use vdm_io::ublk::{Control, DeviceId, State};
use vdm_protocol::client::Client;
use vdm_protocol::control::UblkDisk;
use vdm_protocol::name::VolumeName;

use crate::admvdisk::attach::error::AttachError;
use crate::admvdisk::attach::export::Terms;
use crate::admvdisk::attach::node::{Node, backend, let_udev_settle};
use crate::admvdisk::attach::patience::retry_for;
use crate::admvdisk::attach::record;

const EXTENSION: &str = "ublk";

/// Loads the driver if need be.
pub fn open_driver() -> Result<Control, AttachError> {
    if !Path::new("/dev/ublk-control").exists() {
        let _ = Command::new("modprobe").arg("ublk_drv").stderr(Stdio::null()).status();
    }
    Control::open().map_err(|error| match error.kind() {
        ErrorKind::NotFound => AttachError::NoUblk,
        ErrorKind::Unsupported => AttachError::OldUblk,
        _ => AttachError::Ublk(error),
    })
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Condition {
    /// It has been removed, and its number may be another's.
    Gone,
    /// The `attach` that made it did not finish.
    NotStarted,
    Served,
    /// Its daemon has gone, and the kernel has yet to notice.
    Abandoned,
    /// Requests wait for a recovery.
    Quiesced,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct UblkDevice {
    version: u32,
    pub name: VolumeName,
    number: u32,
    /// The kernel keeps it with the device.
    label: u64,
    pub control: PathBuf,
    pub pause_seconds: u32,
    pub terms: Terms,
}

impl UblkDevice {
    pub(super) fn add(
        driver: &mut Control,
        name: &VolumeName,
        control: &Path,
        pause_seconds: u32,
        terms: Terms,
    ) -> Result<Self, AttachError> {
        let label = RandomState::new().hash_one(name);
        let DeviceId(number) = driver.add(label).map_err(AttachError::Ublk)?;
        let (version, name, control) = (record::VERSION, name.clone(), control.into());
        Ok(Self { version, name, number, label, control, pause_seconds, terms })
    }

    /// The device that a volume has, by its record.
    pub fn of_volume(name: &VolumeName) -> Result<Option<Self>, AttachError> {
        record::load(name, EXTENSION)
    }

    pub(super) fn save(&self) -> Result<(), AttachError> {
        record::save(self, &self.name, EXTENSION)?;
        let note = format!("VDM_LINK={}\n", backend(&self.name));
        fs::write(self.udev_note(), note).map_err(AttachError::file(self.udev_note()))
    }

    /// False once another process has begun to remove it.
    pub(super) fn is_recorded(&self) -> bool {
        record::path(&self.name, EXTENSION).exists()
    }

    pub(super) fn id(&self) -> DeviceId {
        DeviceId(self.number)
    }

    pub fn node(&self) -> Node {
        Node(format!("ublkb{}", self.number))
    }

    pub fn condition(&self, driver: &mut Control) -> Result<Condition, AttachError> {
        let status = driver.status(self.id()).map_err(AttachError::Ublk)?;
        Ok(match status.filter(|status| status.label == self.label).map(|status| status.state) {
            None => Condition::Gone,
            Some(State::Stopped) => Condition::NotStarted,
            Some(State::Quiesced) => Condition::Quiesced,
            // Only one process at a time can have the queue open.
            Some(State::Live) if self.open_queue().is_ok() => Condition::Abandoned,
            Some(State::Live) => Condition::Served,
        })
    }

    /// Returns when the daemon serves the device.
    pub(super) fn hand_to(&self, client: &mut Client) -> Result<UblkDisk, AttachError> {
        let queue = self.open_queue().map_err(AttachError::Ublk)?;
        Ok(client.serve_ublk(&self.name, self.terms.service_generation, queue)?)
    }

    /// Flushes the device, and removes it once nobody has it open. It is gone if this succeeds or
    /// gives [`AttachError::Flush`], and otherwise stays as it was.
    pub fn release(&self, driver: &mut Control, wait: Duration) -> Result<(), AttachError> {
        let device = self.node().to_string();
        let_udev_settle();
        let claim = self.node().claim()?;
        if retry_for(wait, || (!is_open_elsewhere(&device)).then_some(())).is_none() {
            return Err(AttachError::StillOpen(device));
        }
        let flushed = claim.sync_all();
        // On older kernels, removal would wait for this descriptor.
        drop(claim);
        self.cut_off(driver)?;
        flushed.map_err(|cause| AttachError::Flush { device, cause })
    }

    /// Removes the device, if it is still there. Whoever has it open gets errors.
    pub fn cut_off(&self, driver: &mut Control) -> Result<(), AttachError> {
        let is_there = self.condition(driver)? != Condition::Gone;
        // First, so that no supervisor brings the device back to life.
        let _ = fs::remove_file(record::path(&self.name, EXTENSION));
        self.node().unlink(&self.name);
        let note = fs::read_to_string(self.udev_note()).unwrap_or_default();
        if note.trim_end().ends_with(&format!("={}", backend(&self.name))) {
            let _ = fs::remove_file(self.udev_note());
        }
        if is_there {
            driver.delete(self.id()).map_err(AttachError::Ublk)?;
        }
        Ok(())
    }

    fn open_queue(&self) -> io::Result<File> {
        File::options().read(true).write(true).open(format!("/dev/ublkc{}", self.number))
    }

    /// Where the udev rule finds the volume's link. No volume's name begins like this.
    fn udev_note(&self) -> PathBuf {
        Path::new(record::DIRECTORY).join(format!("_{}", self.node().0))
    }
}

/// Whether another process has the device open, or one of its partitions. Unlike NBD's, this
/// driver cannot wait for the last close itself.
fn is_open_elsewhere(device: &str) -> bool {
    let (own_id, partitions) = (std::process::id().to_string(), format!("{device}p"));
    for process in fs::read_dir("/proc").into_iter().flatten().flatten() {
        let id = process.file_name().to_string_lossy().into_owned();
        if id == own_id || id.parse::<u32>().is_err() {
            continue;
        }
        for descriptor in fs::read_dir(process.path().join("fd")).into_iter().flatten().flatten() {
            let target = fs::read_link(descriptor.path()).unwrap_or_default();
            let target = target.to_string_lossy();
            if target == device || target.starts_with(&partitions) {
                return true;
            }
        }
    }
    false
}

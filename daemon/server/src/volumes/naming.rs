//! From a device as someone typed it to the one text by which the daemon knows it, and keeping
//! out those that are a known device in disguise.

use std::fs;
use std::os::unix::fs::{FileTypeExt, MetadataExt};

use vdm_io::{DeviceError, DeviceSpec, NbdAddress, NbdUri, unblock};
use vdm_protocol::attributes::ChildType;
use vdm_protocol::name::VolumeName;

use super::{VolumeError, Volumes};

impl Volumes {
    /// The known device that `typed` means, or else a name for a new one. Each `mem:SIZE` is new,
    /// and gets a number by which it can be named again.
    pub async fn name_device(&self, typed: &str) -> Result<String, VolumeError> {
        let device = canonical(typed)?;
        let known: Vec<_> = self.catalog().devices().map(String::from).collect();
        if is_memory(&device) && memory_number(&device).is_none() {
            let highest = known.iter().filter_map(|known| memory_number(known)).max();
            self.memory_number.set(self.memory_number.get().max(highest.unwrap_or(0).into()) + 1);
            return Ok(format!("{device}#{}", self.memory_number.get()));
        }
        Ok(self.matching(&device, known).await?.pop().unwrap_or(device))
    }

    /// The one of a volume's own devices that `typed` means. If none, the engine will say so.
    pub async fn find_child(
        &self,
        name: &VolumeName,
        typed: &str,
        kind: ChildType,
    ) -> Result<String, VolumeError> {
        let mut candidates = self.matching(typed, self.children(name, kind).await?).await?;
        if candidates.len() > 1 {
            return Err(VolumeError::Ambiguous { device: typed.into(), candidates });
        }
        Ok(candidates.pop().map_or_else(|| canonical(typed), Ok)?)
    }

    pub async fn children(
        &self,
        name: &VolumeName,
        kind: ChildType,
    ) -> Result<Vec<String>, VolumeError> {
        let children = self.on_volume(name, async |_, served| Ok(served.volume.children())).await?;
        Ok(children
            .into_iter()
            .filter(|child| child.child_type == kind)
            .map(|child| child.device)
            .collect())
    }

    /// Those of `known` that `typed` can mean.
    pub async fn matching(
        &self,
        typed: &str,
        mut known: Vec<String>,
    ) -> Result<Vec<String>, VolumeError> {
        let device = canonical(typed)?;
        if known.contains(&device) {
            return Ok(vec![device]);
        }
        Ok(unblock(move || {
            let identity = file_identity(&device);
            known.retain(|known| {
                without_number(known) == device
                    || (identity.is_some() && file_identity(known) == identity)
                    || is_same_socket(known, &device)
            });
            known
        })
        .await)
    }

    /// Refuses a new device that shares bytes with a known one, or with one that is being attached.
    /// The caller has claimed it. Read-only BEDs may overlap each other.
    pub(super) async fn check_no_overlap(
        &self,
        device: &str,
        read_only: bool,
    ) -> Result<(), VolumeError> {
        let catalog = self.catalog();
        if catalog.devices().any(|known| known == device) {
            return Ok(());
        }
        let only_read = |other: &str| {
            catalog.volumes.iter().any(|volume| volume.read_only && volume.bed == other)
        };
        let mut others: Vec<_> =
            catalog.devices().map(String::from).chain(self.claims.devices()).collect();
        others.retain(|other| other != device && !(read_only && only_read(other)));
        let spec: DeviceSpec = device.parse().map_err(DeviceError::from)?;
        let overlaps = move |other: &String| other.parse().is_ok_and(|other| spec.overlaps(&other));
        let found = unblock(move || others.into_iter().find(overlaps)).await;
        found.map_or(Ok(()), |other| Err(self.overlap(device, other)))
    }

    pub(super) fn overlap(&self, device: &str, other: String) -> VolumeError {
        let device = device.into();
        match self.user_of(&other) {
            Some(volume) => VolumeError::Overlap { device, other, volume },
            None => VolumeError::OverlapOfNew { device, other },
        }
    }

    /// The volume whose BED it is, or else one of those in its group.
    pub(super) fn user_of(&self, device: &str) -> Option<VolumeName> {
        let groups = self.catalog().into_groups();
        let group = groups.iter().find(|group| group.devices().any(|known| known == device))?;
        let user =
            group.volumes.iter().find(|volume| volume.bed == device).or(group.volumes.first())?;
        Some(user.name.clone())
    }
}

/// Whether two NBD URIs differ only in the path by which they reach one Unix socket.
fn is_same_socket(one: &str, other: &str) -> bool {
    let (Ok(one), Ok(other)) = (one.parse::<NbdUri>(), other.parse::<NbdUri>()) else {
        return false;
    };
    matches!(one.address, NbdAddress::Unix(_))
        && one.address.leads_to(&other.address)
        && NbdUri { address: other.address.clone(), ..one } == other
}

fn canonical(typed: &str) -> Result<String, DeviceError> {
    Ok(match typed.parse()? {
        DeviceSpec::Dasd(text) => {
            let options = text.parse::<vdm_dasd::Options>();
            format!("dasd:{}", options.map_err(|error| DeviceError::Invalid(error.to_string()))?)
        }
        spec => spec.canonical(),
    })
}

pub fn is_memory(device: &str) -> bool {
    device.starts_with("mem:")
}

fn memory_number(device: &str) -> Option<u32> {
    device.strip_prefix("mem:")?.split_once('#')?.1.parse().ok()
}

fn without_number(device: &str) -> &str {
    device.split_once('#').filter(|_| is_memory(device)).map_or(device, |(size, _)| size)
}

/// Equal for two paths that lead to one file or block device and open it in the same way.
fn file_identity(device: &str) -> Option<(bool, u64, Option<u64>)> {
    let (mapped, path) = match device.parse().ok()? {
        DeviceSpec::File(path) => (false, path),
        DeviceSpec::Pmem(path) => (true, path),
        _ => return None,
    };
    let file = fs::metadata(path).ok()?;
    Some(if file.file_type().is_block_device() {
        (mapped, file.rdev(), None)
    } else {
        (mapped, file.dev(), Some(file.ino()))
    })
}

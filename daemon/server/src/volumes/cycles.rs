//! Keeps a volume from becoming one of its own devices, by way of the daemon's own NBD server or
//! of the block device that it is attached as. Each of its requests would then wait for itself.

use std::net::IpAddr;
use std::path::Path;

use vdm_cache::{Catalog, VolumeRecord};
use vdm_io::{DeviceSpec, NbdAddress, NbdUri, unblock};
use vdm_protocol::name::VolumeName;

use super::{VolumeError, Volumes};
use crate::address::{Address, TcpAddress};

/// Where `admvdisk attach` links each volume's nbd or ublk device.
const ATTACHED: &str = "/dev/vdm";

impl Volumes {
    /// Refuses the export of `name`, and that of any volume whose BED leads to it. `listeners` are
    /// the daemon's own.
    pub async fn check_no_cycle(
        &self,
        name: &VolumeName,
        device: &str,
        listeners: &[String],
    ) -> Result<(), VolumeError> {
        let (catalog, volume, device) = (self.catalog(), name.clone(), device.to_owned());
        let listeners: Vec<_> = listeners.iter().flat_map(|text| ways_to_reach(text)).collect();
        unblock(move || {
            let mut beneath = device.as_str();
            for _ in &catalog.volumes {
                let exported = exported_volume(&catalog, &listeners, beneath);
                match exported.or_else(|| attached_volume(&catalog, beneath)) {
                    Some(found) if found.name == volume => {
                        return Err(VolumeError::Cycle { device, volume });
                    }
                    Some(found) => beneath = &found.bed,
                    None => break,
                }
            }
            Ok(())
        })
        .await
    }

    /// Refuses a volume's export if its block device is in use, and the other way round.
    pub async fn check_one_way_in(
        &self,
        device: &str,
        listeners: &[String],
    ) -> Result<(), VolumeError> {
        let (catalog, new) = (self.catalog(), device.to_owned());
        let listeners: Vec<_> = listeners.iter().flat_map(|text| ways_to_reach(text)).collect();
        let find = move || {
            let is_pair = |export: &str, block: &str| {
                exported_volume(&catalog, &listeners, export)
                    .is_some_and(|volume| attached_volume(&catalog, block) == Some(volume))
            };
            let mut known = catalog.devices();
            known.find(|known| is_pair(known, &new) || is_pair(&new, known)).map(String::from)
        };
        unblock(find).await.map_or(Ok(()), |other| Err(self.overlap(device, other)))
    }
}

/// The volume whose block device `device` is, or lies on. This blocks.
fn attached_volume<'a>(catalog: &'a Catalog, device: &str) -> Option<&'a VolumeRecord> {
    let spec: DeviceSpec = device.parse().ok()?;
    catalog.volumes.iter().find(|volume| {
        let link = Path::new(ATTACHED).join(volume.name.as_str());
        link.exists() && spec.overlaps(&DeviceSpec::File(link))
    })
}

fn ways_to_reach(listener: &str) -> Vec<NbdAddress> {
    match listener.parse() {
        Ok(Address::Unix(path)) => vec![NbdAddress::Unix(path)],
        Ok(Address::Tcp(TcpAddress { host, port })) => {
            let mut hosts = vec![host.clone()];
            if host.parse::<IpAddr>().is_ok_and(|address| address.is_unspecified()) {
                hosts.push("localhost".into());
                hosts.extend(
                    nix::unistd::gethostname().ok().and_then(|name| name.into_string().ok()),
                );
            }
            hosts.into_iter().map(|host| NbdAddress::Tcp { host, port }).collect()
        }
        Err(_) => Vec::new(),
    }
}

/// The volume that `device` is our own export of. This blocks.
fn exported_volume<'a>(
    catalog: &'a Catalog,
    listeners: &[NbdAddress],
    device: &str,
) -> Option<&'a VolumeRecord> {
    let uri: NbdUri = device.parse().ok()?;
    let volume = match &catalog.volumes[..] {
        [only] if uri.export.is_empty() => only,
        all => all.iter().find(|volume| volume.name.as_str() == uri.export)?,
    };
    let is_ours = listeners.iter().any(|listener| listener.leads_to(&uri.address));
    is_ours.then_some(volume)
}

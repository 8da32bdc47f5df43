//! Keeps a volume from becoming one of its own devices, by way of the daemon's own NBD server.
//! Each of its requests would then wait for itself.

use std::net::IpAddr;

use vdm_cache::Catalog;
use vdm_io::{NbdAddress, NbdUri, unblock};
use vdm_protocol::name::VolumeName;

use super::{VolumeError, Volumes};
use crate::address::{Address, TcpAddress};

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
                match exported_volume(&catalog, &listeners, beneath) {
                    Some((found, _)) if *found == volume => {
                        return Err(VolumeError::Cycle { device, volume });
                    }
                    Some((_, bed)) => beneath = bed,
                    None => break,
                }
            }
            Ok(())
        })
        .await
    }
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

/// The name and the BED of the volume that `device` is our own export of. This blocks.
fn exported_volume<'a>(
    catalog: &'a Catalog,
    listeners: &[NbdAddress],
    device: &str,
) -> Option<(&'a VolumeName, &'a str)> {
    let uri: NbdUri = device.parse().ok()?;
    let volume = match &catalog.volumes[..] {
        [only] if uri.export.is_empty() => only,
        all => all.iter().find(|volume| volume.name.as_str() == uri.export)?,
    };
    let is_ours = listeners.iter().any(|listener| listener.leads_to(&uri.address));
    is_ours.then_some((&volume.name, &volume.bed))
}

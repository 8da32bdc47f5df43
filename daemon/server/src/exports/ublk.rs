//! Takes on the ublk devices of `admvdisk attach --ublk`.

use std::os::fd::OwnedFd;

use vdm_io::Peer;
use vdm_protocol::control::UblkDisk;
use vdm_protocol::name::VolumeName;

use crate::service::Service;
use crate::ublk::Session;
use crate::volumes::VolumeError;

/// Returns when the kernel can start `device`, or end its recovery.
pub async fn admit(
    service: &Service,
    peer: Peer,
    name: &VolumeName,
    service_generation: u64,
    device: OwnedFd,
) -> Result<UblkDisk, VolumeError> {
    // The sender could not check this itself: some kernels let requests flow before it has a reply.
    if service_generation != service.info.service_generation {
        return Err(VolumeError::OtherGeneration);
    }
    let account = service.nbd.admit().or(Err(VolumeError::TooManyConnections))?;
    let info = super::open_for(service, peer, name).await?;
    let session = Session { device, account, read_only: info.read_only };
    service
        .volumes
        .on_volume(name, async move |_, served| served.admit_ublk(session).await)
        .await?;
    Ok(UblkDisk {
        size_bytes: info.size_bytes,
        sector_bytes: info.sector_bytes,
        read_only: info.read_only,
    })
}

//! How clients come in. The main thread applies the export's rules and waits for its volume to
//! recover, and then hands the client to the volume's thread.

pub mod nbd;
pub mod ublk;
pub mod vhost_user;

use vdm_io::{DeviceInfo, Peer};
use vdm_protocol::name::VolumeName;

use crate::nbd::Directory;
use crate::service::Service;
use crate::volumes::VolumeError;

/// The disk as a client on this host may use it, once its volume has recovered.
pub async fn open_for(
    service: &Service,
    peer: Peer,
    name: &VolumeName,
) -> Result<DeviceInfo, VolumeError> {
    let access = service.config().exports.get(name).cloned().unwrap_or_default();
    if !access.admits(peer, None) {
        return Err(VolumeError::NotAllowed { volume: name.clone(), peer });
    } else if !service.volumes.names().contains(name) {
        return Err(VolumeError::Unknown(name.clone()));
    }
    let info = service.open(name).await.map_err(VolumeError::Unavailable)?;
    Ok(DeviceInfo { read_only: info.read_only || access.read_only, ..info })
}

//! Admits the clients of the vhost-user sockets.

use std::path::{Path, PathBuf};
use std::rc::Rc;

use vdm_io::Stream;
use vdm_protocol::name::VolumeName;

use crate::service::Service;
use crate::vhost::{Identity, Session, Terms};
use crate::volumes::VolumeError;

pub async fn accept_clients(service: &Rc<Service>) {
    loop {
        let (socket, stream) = service.vhost_sockets.accept().await;
        let owner = service.clone();
        service.reactor.spawn(async move {
            if let Err(error) = admit(&owner, socket.clone(), stream).await {
                tracing::warn!("disconnecting a client of {socket:?}: {error}");
            }
        });
    }
}

async fn admit(service: &Service, socket: PathBuf, stream: Stream) -> Result<(), VolumeError> {
    let account = service.nbd.admit().or(Err(VolumeError::TooManyConnections))?;
    let Some((id, name)) = service.vhost_sockets.volume_at(&socket) else { return Ok(()) };
    let Ok(peer) = stream.peer() else { return Ok(()) };
    let read_only = super::open_for(service, peer, &name).await?.read_only;
    // The export may have been withdrawn during a recovery.
    if service.vhost_sockets.volume_at(&socket) != Some((id, name.clone())) {
        return Ok(());
    }
    let identity =
        Identity { service_generation: service.info.service_generation, volume_id: id.0 };
    let terms = Terms { name: name.clone(), read_only, identity };
    let Ok(session) = Session::new(account, socket, stream, terms) else { return Ok(()) };
    let handover = service.volumes.on_volume(&name, async move |worker, served| {
        // A rename may have given the name to another volume on the way here.
        let name = served.volume.name();
        if !worker.engine.catalog().volumes.iter().any(|it| it.id == id && it.name == name) {
            return Err(VolumeError::BeingRenamed(name));
        }
        served.admit_vhost_user(session)
    });
    handover.await
}

/// Closes the socket, and returns when its clients' requests are answered and they are gone.
pub async fn withdraw(
    service: &Service,
    name: &VolumeName,
    socket: &Path,
) -> Result<(), VolumeError> {
    service.vhost_sockets.withdraw(name, socket).await?;
    let socket = socket.to_owned();
    let closing = service.volumes.on_volume(name, async move |_, served| {
        served.close_vhost_user(socket).await;
        Ok(())
    });
    closing.await
}

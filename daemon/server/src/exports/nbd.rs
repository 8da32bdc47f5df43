//! Takes each NBD client through its handshake, then hands it to its volume's thread.

use std::rc::Rc;
use std::time::Duration;

use futures_util::future::LocalBoxFuture;
use vdm_io::{Device, DeviceInfo, Stream};
use vdm_protocol::attributes::CacheState;
use vdm_protocol::name::VolumeName;

use crate::nbd::{Directory, Export, Tls};
use crate::service::Service;
use crate::sockets::Socket;

/// How often a waiting client's volume is asked whether it has recovered.
const RECOVERY_POLL: Duration = Duration::from_millis(50);

pub async fn accept_clients(service: &Rc<Service>, socket: &Socket) {
    loop {
        let stream = socket.accept(&service.reactor).await;
        let tls = socket.tls(&service.config()).expect("settings are checked before they are used");
        service.reactor.spawn(admit(service.clone(), stream, tls));
    }
}

async fn admit(service: Rc<Service>, stream: Stream, tls: Tls) {
    let peer = stream.peer().map_or_else(|_| "a client".into(), |peer| peer.to_string());
    let session = match service.nbd.negotiate(&service.reactor, stream, &tls, &*service).await {
        Ok(Some(session)) => session,
        Ok(None) => return,
        Err(error) => return tracing::warn!("NBD handshake with {peer}: {error}"),
    };
    let name = session.export().clone();
    let handover = service.volumes.on_volume(&name, async move |_, served| served.admit(session));
    match handover.await {
        Ok(()) => tracing::debug!("volume {name}: {peer} connected"),
        Err(error) => tracing::warn!("disconnecting {peer}: {error}"),
    }
}

impl Directory for Service {
    fn block_bytes_min(&self) -> u32 {
        1
    }

    fn exports(&self) -> LocalBoxFuture<'_, Vec<Export>> {
        let config = self.config();
        let export =
            |name| Export { access: config.exports.get(&name).cloned().unwrap_or_default(), name };
        Box::pin(std::future::ready(self.volumes.names().into_iter().map(export).collect()))
    }

    fn open<'a>(&'a self, name: &'a VolumeName) -> LocalBoxFuture<'a, Result<DeviceInfo, String>> {
        Box::pin(async move {
            loop {
                let look = self.volumes.on_volume(name, async |_, served| {
                    served.check_not_being_removed()?;
                    Ok((served.volume.attributes(false), served.volume.info()))
                });
                let (attributes, info) = look.await.map_err(|error| error.to_string())?;
                match attributes.state {
                    CacheState::Recovering => self.reactor.sleep(RECOVERY_POLL).await,
                    CacheState::Down => {
                        return Err(format!("volume {name} is down: {}", attributes.state_reason));
                    }
                    _ => return Ok(info),
                }
            }
        })
    }
}

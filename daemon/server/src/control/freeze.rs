//! A freeze lasts from its request to the next one on the same connection, or to the connection's end.

use std::pin::pin;

use futures_channel::oneshot;
use futures_util::future::{Either, join, select};
use vdm_protocol::name::VolumeName;

use crate::volumes::{VolumeError, Volumes};

/// Runs `work` while the volume's BED is frozen. An error after it has begun means that the freeze
/// ended before `work` did.
pub async fn while_frozen<T>(
    volumes: &Volumes,
    name: &VolumeName,
    work: impl Future<Output = T>,
) -> Result<T, VolumeError> {
    let ((announce, frozen), (thaw, thawed)) = (oneshot::channel(), oneshot::channel::<()>());
    let hold = volumes.on_volume(name, async move |worker, served| {
        let wait = async {
            let _ = announce.send(());
            let _ = thawed.await;
        };
        Ok(worker.engine.while_frozen(&served.volume.name(), wait).await?)
    });
    let work = async {
        let _thaw = thaw;
        frozen.await.ok()?;
        // A stop waits for clients' requests, and those may be waiting for the thaw.
        match select(pin!(volumes.until_stopping()), pin!(work)).await {
            Either::Left(_) => None,
            Either::Right((done, _)) => Some(done),
        }
    };
    let (held, done) = join(hold, work).await;
    held?;
    done.ok_or(VolumeError::Stopping)
}

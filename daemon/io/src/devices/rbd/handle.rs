//! Opens and closes images in bounded time.
//!
//! librbd waits for an absent OSD for ever, and cannot be interrupted. So the call stays behind on
//! its thread, and cleans up when it returns. Only one such call is made for each image, however often
//! opening is tried. Closing waits for the image's writes before it gives up the lock, so none of them
//! can land after the image has been opened again.

use std::ops::Deref;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use super::holder;
use super::image::Image;
use super::name::RbdImage;
use crate::{DeviceError, Reactor, unblock};

/// A little more than the monitors get to answer.
const OPEN_PATIENCE: Duration = Duration::from_secs(20);
/// Ceph takes 30 seconds or more to give up a client that crashed with the lock.
const LOCK_PATIENCE: Duration = Duration::from_secs(90);
const CLOSE_PATIENCE: Duration = Duration::from_secs(10);
const POLL_PAUSE: Duration = Duration::from_millis(5);

/// An image's name, once for each call that is opening or closing it.
static PENDING: Mutex<Vec<RbdImage>> = Mutex::new(Vec::new());

fn pending() -> MutexGuard<'static, Vec<RbdImage>> {
    PENDING.lock().expect("a panic ends the process")
}

/// A place in [`PENDING`].
struct Call {
    name: RbdImage,
}

impl Call {
    fn begin(name: &RbdImage) -> Self {
        pending().push(name.clone());
        Self { name: name.clone() }
    }
}

impl Drop for Call {
    fn drop(&mut self) {
        let mut pending = pending();
        let place =
            pending.iter().position(|name| *name == self.name).expect("put there by `begin`");
        pending.swap_remove(place);
    }
}

async fn settled(reactor: &Reactor, name: &RbdImage) {
    while pending().contains(name) {
        reactor.sleep(POLL_PAUSE).await;
    }
}

/// An image that can be dropped on any thread, without blocking it.
pub struct Handle {
    name: RbdImage,
    /// `None` only while being dropped.
    image: Option<Image>,
}

impl Handle {
    /// Also gives its size in bytes. Unless it is read-only, it is locked until it is dropped.
    pub async fn open(
        reactor: &Reactor,
        name: &RbdImage,
        read_only: bool,
    ) -> Result<(Self, u64), DeviceError> {
        let silent = || {
            DeviceError::Missing(format!(
                "cannot open {name}: the cluster does not answer; `ceph status` may show why"
            ))
        };
        let opening = async {
            settled(reactor, name).await;
            let call = Call::begin(name);
            unblock(move || {
                let image = Image::open(&call.name, read_only)?;
                let size_bytes = image.size_bytes().map_err(|error| {
                    DeviceError::Io(format!("cannot measure {}: {error}", call.name))
                })?;
                Ok::<_, DeviceError>((
                    Self { name: call.name.clone(), image: Some(image) },
                    size_bytes,
                ))
            })
            .await
        };
        let (handle, size_bytes) =
            reactor.timeout(OPEN_PATIENCE, opening).await.ok_or_else(silent)??;
        if read_only {
            return Ok((handle, size_bytes));
        }
        let call = Call::begin(name);
        let locking = unblock(move || {
            handle.lock(&call.name)?;
            holder::tie_to_image(&handle)
                .map_err(|error| DeviceError::Io(format!("cannot mark {}: {error}", call.name)))?;
            Ok((handle, size_bytes))
        });
        reactor.timeout(LOCK_PATIENCE, locking).await.ok_or_else(silent)?
    }
}

/// Gives the image a while to be closed, once the last of its users has let go.
pub async fn close(reactor: &Reactor, handle: Arc<Handle>) {
    let (name, users) = (handle.name.clone(), Arc::downgrade(&handle));
    drop(handle);
    let closed = async {
        while users.strong_count() > 0 {
            reactor.sleep(POLL_PAUSE).await;
        }
        settled(reactor, &name).await;
    };
    if reactor.timeout(CLOSE_PATIENCE, closed).await.is_none() {
        tracing::warn!("{name} stays locked until its cluster answers");
    }
}

impl Deref for Handle {
    type Target = Image;

    fn deref(&self) -> &Image {
        self.image.as_ref().expect("present until dropped")
    }
}

impl Drop for Handle {
    fn drop(&mut self) {
        let (image, call) = (self.image.take(), Call::begin(&self.name));
        drop(unblock(move || drop((image, call))));
    }
}

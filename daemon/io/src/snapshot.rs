//! A device's word that a snapshot is about to be taken of it.

use futures_channel::oneshot;

/// The snapshot waits for [`SnapshotNotice::allow`], and fails if this is dropped instead.
pub struct SnapshotNotice {
    allowed: oneshot::Sender<()>,
    over: oneshot::Receiver<()>,
}

impl SnapshotNotice {
    /// Also gives the answer, and what the device drops once the snapshot is over.
    pub(crate) fn new() -> (Self, oneshot::Receiver<()>, oneshot::Sender<()>) {
        let ((allowed, answer), (end, over)) = (oneshot::channel(), oneshot::channel());
        (Self { allowed, over }, answer, end)
    }

    /// Returns once the snapshot has been taken, or given up.
    pub async fn allow(self) {
        let _ = self.allowed.send(());
        let _ = self.over.await;
    }
}

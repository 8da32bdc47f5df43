//! One sync of a file at a time, and none after a failure.
//!
//! Linux reports a failed write-back once and then counts the pages clean. A second sync, whether
//! it runs later or alongside, would succeed with the data lost.

use std::cell::{Cell, RefCell};
use std::future::Future;
use std::io;
use std::rc::Rc;

use futures_util::FutureExt;
use futures_util::future::{LocalBoxFuture, Shared};

use crate::reactor::SyncScope;

type Outcome = Result<(), Rc<io::Error>>;

#[derive(Default)]
pub struct Syncer {
    /// Kept here, so that its outcome is seen even if all who waited for it have gone.
    latest: RefCell<Option<Shared<LocalBoxFuture<'static, Outcome>>>>,
    started: Cell<u64>,
    /// Someone waits for a sync of [`SyncScope::All`].
    all_wanted: Cell<bool>,
}

impl Syncer {
    async fn latest_outcome(&self) -> Outcome {
        let latest = self.latest.borrow().clone();
        match latest {
            Some(latest) => latest.await,
            None => Ok(()),
        }
    }

    /// Waits for a sync that begins after this call. Callers that wait together share one.
    pub async fn sync<F: Future<Output = io::Result<()>> + 'static>(
        &self,
        scope: SyncScope,
        start: impl FnOnce(SyncScope) -> F,
    ) -> Outcome {
        let started_before = self.started.get();
        self.all_wanted.set(self.all_wanted.get() || scope == SyncScope::All);
        self.latest_outcome().await?;
        if self.started.get() == started_before {
            self.started.set(started_before + 1);
            let scope = if self.all_wanted.take() { SyncScope::All } else { SyncScope::Data };
            let sync = start(scope).map(|result| result.map_err(Rc::new));
            self.latest.replace(Some(sync.boxed_local().shared()));
        }
        self.latest_outcome().await
    }

    /// Lets an abandoned sync finish, and with it let go of the file.
    pub async fn settle(&self) {
        let _ = self.latest_outcome().await;
    }
}

#[cfg(test)]
mod tests {
    use std::future::ready;

    use futures_channel::oneshot;

    use super::*;

    fn never_started(_: SyncScope) -> std::future::Ready<io::Result<()>> {
        panic!("one sync too many")
    }

    #[test]
    fn a_running_sync_does_not_count_for_later_callers_who_share_the_next() {
        let syncer = Syncer::default();
        let (finish, finished) = oneshot::channel();
        let mut first = Box::pin(syncer.sync(SyncScope::Data, |_| finished.map(Result::unwrap)));
        let widest = Cell::new(None);
        let mut second = Box::pin(syncer.sync(SyncScope::Data, |scope| {
            widest.set(Some(scope));
            ready(Ok(()))
        }));
        let mut third = Box::pin(syncer.sync(SyncScope::All, never_started));
        assert!(first.as_mut().now_or_never().is_none());
        assert!(second.as_mut().now_or_never().is_none());
        assert!(third.as_mut().now_or_never().is_none());
        finish.send(Ok(())).unwrap();
        assert!(second.now_or_never().unwrap().is_ok() && third.now_or_never().unwrap().is_ok());
        assert!(widest.get() == Some(SyncScope::All));
    }

    #[test]
    fn a_failure_lasts_even_if_nobody_waited_for_it() {
        let syncer = Syncer::default();
        let (finish, finished) = oneshot::channel();
        let abandoned = syncer.sync(SyncScope::Data, |_| finished.map(Result::unwrap));
        assert!(abandoned.now_or_never().is_none());
        finish.send(Err(io::Error::other("lost"))).unwrap();
        for _ in 0..2 {
            assert!(syncer.sync(SyncScope::Data, never_started).now_or_never().unwrap().is_err());
        }
    }
}

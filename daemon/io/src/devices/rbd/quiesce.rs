//! librbd's notice that some host is about to take a snapshot of the image.
//!
//! librbd waits for one answer to each notice, and says when the snapshot has been taken or given up.
//! It sends no further notice until then.

use std::cell::{Cell, RefCell};
use std::ffi::c_void;
use std::io;
use std::pin::pin;
use std::sync::{Arc, OnceLock};

use futures_channel::mpsc::{self, UnboundedReceiver, UnboundedSender};
use futures_util::StreamExt;
use futures_util::future::select;

use super::handle::Handle;
use crate::sync::Event;
use crate::{SnapshotNotice, unblock};

enum Message {
    Quiesce(Answer),
    Unquiesce,
}

/// Answers librbd when dropped, by default with a refusal.
struct Answer {
    watch: Arc<Watch>,
    errno: i32,
}

impl Drop for Answer {
    fn drop(&mut self) {
        self.watch.image.complete_quiesce(*self.watch.id.wait(), self.errno);
    }
}

struct Watch {
    image: Arc<Handle>,
    id: OnceLock<u64>,
}

/// What librbd's threads are given.
struct Callbacks {
    watch: Arc<Watch>,
    messages: UnboundedSender<Message>,
}

extern "C" fn quiesce(callbacks: *mut c_void) {
    // SAFETY: `Watcher::start` gave this pointer, and the box lives until the watch has ended.
    let Callbacks { watch, messages } = unsafe { &*callbacks.cast() };
    let _ = messages
        .unbounded_send(Message::Quiesce(Answer { watch: watch.clone(), errno: libc::EIO }));
}

extern "C" fn unquiesce(callbacks: *mut c_void) {
    // SAFETY: as above.
    let Callbacks { messages, .. } = unsafe { &*callbacks.cast() };
    let _ = messages.unbounded_send(Message::Unquiesce);
}

/// Where notices wait for the device's user.
#[derive(Default)]
pub struct Notices {
    waiting: RefCell<Option<SnapshotNotice>>,
    closed: Cell<bool>,
    changed: Event,
}

impl Notices {
    /// `None` once the device is closed.
    pub async fn next(&self) -> Option<SnapshotNotice> {
        self.changed.until(|| self.closed.get() || self.waiting.borrow().is_some()).await;
        self.waiting.take()
    }

    pub fn close(&self) {
        self.closed.set(true);
        self.waiting.take();
        self.changed.notify();
    }
}

pub struct Watcher {
    /// `None` only while being dropped.
    callbacks: Option<Box<Callbacks>>,
    messages: UnboundedReceiver<Message>,
}

impl Watcher {
    pub fn start(image: Arc<Handle>) -> io::Result<Self> {
        let (sender, messages) = mpsc::unbounded();
        let watch = Arc::new(Watch { image, id: OnceLock::new() });
        let callbacks = Box::new(Callbacks { watch: watch.clone(), messages: sender });
        let argument = std::ptr::from_ref(&*callbacks).cast_mut().cast();
        // SAFETY: both functions take this box, which `drop` frees only after the watch has ended.
        let id = unsafe { watch.image.watch_quiesce(quiesce, unquiesce, argument) }?;
        watch.id.get_or_init(|| id);
        Ok(Self { callbacks: Some(callbacks), messages })
    }

    /// Passes notices on until the device is closed.
    pub async fn run(mut self, notices: &Notices) {
        let pass_on = async {
            // Dropped to say that the snapshot is over.
            let mut in_progress = None;
            while let Some(message) = self.messages.next().await {
                drop(in_progress.take());
                let Message::Quiesce(mut answer) = message else { continue };
                let (notice, is_allowed, over) = SnapshotNotice::new();
                notices.waiting.replace(Some(notice));
                notices.changed.notify();
                if is_allowed.await.is_ok() {
                    answer.errno = 0;
                    in_progress = Some(over);
                }
            }
        };
        let closed = notices.changed.until(|| notices.closed.get());
        select(pin!(closed), pin!(pass_on)).await;
    }
}

impl Drop for Watcher {
    fn drop(&mut self) {
        // Ending the watch waits for the answers to the notices so far.
        self.messages.close();
        while self.messages.try_recv().is_ok() {}
        let callbacks = self.callbacks.take().expect("present until dropped");
        drop(unblock(move || {
            callbacks.watch.image.unwatch_quiesce(*callbacks.watch.id.wait());
            drop(callbacks);
        }));
    }
}

//! Why a write-list connection or request failed.

use std::io;
use std::ops::Range;

use super::wire::FrameError;
use super::{Answer, LIST_BLOCKS_MAX, Stop};
use crate::client::ClientError;

#[derive(Debug, thiserror::Error)]
pub enum ListError {
    #[error(transparent)]
    Connect(#[from] ClientError),
    #[error(transparent)]
    Frame(#[from] FrameError),
    #[error("cannot set up the write-list connection or request: {0}")]
    System(#[from] io::Error),
    #[error(
        "cannot process indexes {indexes:?} of a list of {blocks} blocks; \
         a list has at most {LIST_BLOCKS_MAX}, and at least one must be chosen"
    )]
    BadIndexes { indexes: Range<usize>, blocks: usize },
    #[error("the list's data is {missing_bytes} bytes too short for its blocks")]
    ShortData { missing_bytes: usize },
    /// `done` is the answer for the blocks before the stop.
    #[error("the request {stop}")]
    Stopped { stop: Stop, done: Box<Answer> },
    #[error(
        "the write-list connection is lost ({0}); no copy is valid, and unanswered writes may or \
         may not have happened. Connect again and read them"
    )]
    Lost(String),
    #[error("a callback cannot wait for its own connection; do this on another thread")]
    WouldDeadlock,
}

impl ListError {
    pub fn stop(&self) -> Option<&Stop> {
        if let Self::Stopped { stop, .. } = self { Some(stop) } else { None }
    }
}

//! Write lists: the commands of clients that keep their own copies of blocks.
//!
//! Invariant: a list keeps its blocks locked until they are durable, so nobody can see or build on
//! a value that it may still lose.

mod session;
mod write;

use futures_util::future::LocalBoxFuture;
pub use session::{Session, Terms};
use vdm_io::SharedBuf;
use vdm_protocol::lists::WriteBlock;
use vdm_protocol::lists::wire::Reply;

pub use crate::copies::roster::Vector;

/// The second volume of a duplexed connection, which may be on another thread.
pub trait Secondary {
    fn blocks(&self) -> u64;

    fn write(&self, blocks: Vec<WriteBlock>, data: SharedBuf) -> LocalBoxFuture<'_, Reply>;
}

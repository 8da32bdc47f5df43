//! What a front end or a guest can do wrong.

use std::io;

use vdm_io::MemoryFault;

/// Why a connection was closed. Other connections are not affected.
#[derive(Debug, thiserror::Error)]
pub enum VhostError {
    #[error(transparent)]
    Socket(#[from] io::Error),
    #[error("it does not speak version 1 of vhost-user")]
    NotVhostUser,
    #[error("it sent the message {0}, which belongs to a feature that was not offered")]
    UnknownMessage(u32),
    #[error("it sent a wrong message: {0}")]
    BadMessage(&'static str),
    #[error("its memory cannot be mapped ({0}); give the guest a memory backend with share=on")]
    Map(io::Error),
    #[error("its record of requests in flight cannot be used: {0}")]
    Inflight(#[from] MemoryFault),
}

/// Why a queue is no longer served. It is again once the guest resets its disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum QueueError {
    #[error(transparent)]
    Memory(#[from] MemoryFault),
    #[error("it holds more requests than it has room for")]
    Overrun,
    #[error("a descriptor's index is beyond its table")]
    BadIndex,
    #[error("a chain of descriptors loops, or is too long")]
    TooLong,
    #[error("an indirect table is nested, or has a wrong length")]
    BadTable,
    #[error("a request's buffers are in the wrong order, or have no room for its status")]
    BadLayout,
}

//! Single transfers and syncs of a file, on either engine. Each may move fewer bytes than asked.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use io_uring::opcode;
use io_uring::types::{Fd, FsyncFlags};

use super::ring::kernel_length;
use super::{OnDrop, Reactor, unblock};
use crate::{ByteOffset, IoBuf, SharedBuf};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum SyncScope {
    Data,
    /// The modification time too.
    All,
}

impl Reactor {
    /// Reads into `buf[at..]`.
    pub(crate) async fn read_at(
        &self,
        file: Arc<File>,
        offset: ByteOffset,
        mut buf: IoBuf,
        at: usize,
    ) -> (io::Result<usize>, IoBuf) {
        let Some(ring) = self.engine.ring() else {
            return unblock(move || (file.read_at(&mut buf[at..], offset.0), buf)).await;
        };
        let room = &mut buf[at..];
        let length = kernel_length(room.len());
        let entry = opcode::Read::new(Fd(file.as_raw_fd()), room.as_mut_ptr(), length);
        let entry = entry.offset(offset.0).build();
        // SAFETY: the operation owns the file and the buffer, whose bytes never move.
        let (result, (buf, _)) = unsafe { ring.start(entry, (buf, file), OnDrop::Finish) }.await;
        (result, buf)
    }

    pub(crate) async fn write_at(
        &self,
        file: Arc<File>,
        offset: ByteOffset,
        data: SharedBuf,
    ) -> io::Result<usize> {
        let Some(ring) = self.engine.ring() else {
            // The data comes back, so that its buffer returns to this thread's pool.
            return unblock(move || (file.write_at(&data, offset.0), data)).await.0;
        };
        let length = kernel_length(data.len());
        let entry = opcode::Write::new(Fd(file.as_raw_fd()), data.as_ptr(), length);
        let entry = entry.offset(offset.0).build();
        // SAFETY: the operation shares the file and the buffer, whose bytes never move.
        unsafe { ring.start(entry, (data, file), OnDrop::Finish) }.await.0
    }

    pub(crate) async fn sync_file(&self, file: Arc<File>, scope: SyncScope) -> io::Result<()> {
        let Some(ring) = self.engine.ring() else {
            let sync = if scope == SyncScope::Data { File::sync_data } else { File::sync_all };
            return unblock(move || sync(&file)).await;
        };
        let flags =
            if scope == SyncScope::Data { FsyncFlags::DATASYNC } else { FsyncFlags::empty() };
        let entry = opcode::Fsync::new(Fd(file.as_raw_fd())).flags(flags).build();
        // SAFETY: the entry names only the file, which the operation shares.
        unsafe { ring.start(entry, file, OnDrop::Finish) }.await.0.map(drop)
    }
}

//! The serving side of a device. Each tag carries one request at a time: a command on the reactor's
//! ring waits for it, and the next command both answers it and waits for another.

use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::fs::FileExt;
use std::ptr;
use std::sync::Arc;

use io_uring::{opcode, types::Fd};
use nix::request_code_readwrite;
use zerocopy::{Immutable, IntoBytes};

use super::QUEUE_DEPTH;
use crate::reactor::{OnDrop, Ring};
use crate::{ByteOffset, ByteRange, Reactor, SECTOR_BYTES};

const FETCH_REQ: u32 = request_code_readwrite!(b'u', 0x20, size_of::<IoCommand>()) as u32;
const COMMIT_AND_FETCH_REQ: u32 =
    request_code_readwrite!(b'u', 0x21, size_of::<IoCommand>()) as u32;
const F_FUA: u32 = 1 << 13;
const F_NOUNMAP: u32 = 1 << 15;
/// A request's data is read and written at this position of the character device, plus its tag's.
const DATA_POSITION: u64 = 0x8000_0000;
const TAG_SHIFT: u32 = 25;
const TABLE_BYTES: usize = QUEUE_DEPTH as usize * size_of::<IoDescriptor>();

/// `ublksrv_io_cmd`.
#[derive(IntoBytes, Immutable)]
#[repr(C)]
struct IoCommand {
    q_id: u16,
    tag: u16,
    result: i32,
    addr: u64,
}

/// `ublksrv_io_desc`.
#[derive(Clone, Copy)]
#[repr(C)]
struct IoDescriptor {
    op_flags: u32,
    nr_sectors: u32,
    start_sector: u64,
    addr: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Read,
    Write,
    Flush,
    Discard,
    WriteZeroes { no_unmap: bool },
    Unknown,
}

#[derive(Clone, Copy, Debug)]
pub struct Request {
    pub kind: Kind,
    pub range: ByteRange,
    pub fua: bool,
}

#[derive(Clone, Copy, Debug)]
pub struct Tag(u16);

/// The kernel ties a queue to the thread that first fetches from it, until that thread ends.
pub struct Queue<'a> {
    ring: &'a Ring,
    file: Arc<File>,
    /// A read-only mapping with a descriptor for each tag.
    table: *const IoDescriptor,
}

impl<'a> Queue<'a> {
    /// `device` is the /dev/ublkcN of a device from [`super::Control::add`].
    pub fn open(reactor: &'a Reactor, device: OwnedFd) -> io::Result<Self> {
        let ring = reactor.ring().ok_or_else(|| {
            io::Error::other("ublk needs io_uring, and the daemon's I/O engine is threads")
        })?;
        let (flags, fd) = (libc::MAP_SHARED | libc::MAP_POPULATE, device.as_raw_fd());
        // SAFETY: the kernel picks the address, so nothing that exists is replaced.
        match unsafe { libc::mmap(ptr::null_mut(), TABLE_BYTES, libc::PROT_READ, flags, fd, 0) } {
            libc::MAP_FAILED => Err(io::Error::last_os_error()),
            table => Ok(Self { ring, file: Arc::new(device.into()), table: table.cast() }),
        }
    }

    /// The device can be started once there is a [`Queue::fetch`] for each.
    pub fn tags(&self) -> impl Iterator<Item = Tag> + use<> {
        (0..QUEUE_DEPTH).map(Tag)
    }

    /// Waits for a tag's first request. `None` when the device has been removed.
    pub async fn fetch(&self, tag: Tag) -> io::Result<Option<Request>> {
        self.command(FETCH_REQ, tag, 0).await
    }

    /// Answers with the bytes that were transferred, or an error number, and then does as
    /// [`Queue::fetch`]. After the first poll, the answer goes out even if the future is dropped.
    pub async fn answer(&self, tag: Tag, outcome: Result<u32, i32>) -> io::Result<Option<Request>> {
        let result = outcome.map_or_else(|errno| -errno, |bytes| bytes as i32);
        self.command(COMMIT_AND_FETCH_REQ, tag, result).await
    }

    /// Copies the data of a write.
    pub fn take_data(&self, tag: Tag, out: &mut [u8]) -> io::Result<()> {
        self.file.read_exact_at(out, data_position(tag))
    }

    /// Supplies the data of a read.
    pub fn give_data(&self, tag: Tag, data: &[u8]) -> io::Result<()> {
        self.file.write_all_at(data, data_position(tag))
    }

    async fn command(&self, code: u32, tag: Tag, result: i32) -> io::Result<Option<Request>> {
        let command = zerocopy::transmute!(IoCommand { q_id: 0, tag: tag.0, result, addr: 0 });
        let entry = opcode::UringCmd16::new(Fd(self.file.as_raw_fd()), code).cmd(command).build();
        // SAFETY: the entry names only the file, which the operation shares.
        match unsafe { self.ring.start(entry, self.file.clone(), OnDrop::Finish) }.await.0 {
            Ok(_) => Ok(Some(self.request(tag))),
            Err(error) if error.raw_os_error() == Some(libc::ENODEV) => Ok(None),
            Err(error) => Err(error),
        }
    }

    fn request(&self, tag: Tag) -> Request {
        // SAFETY: a tag is less than the depth, so this is within the mapping. The kernel leaves
        // the descriptor alone until the request is answered.
        let descriptor = unsafe { self.table.add(tag.0.into()).read_volatile() };
        let kind = match descriptor.op_flags as u8 {
            0 => Kind::Read,
            1 => Kind::Write,
            2 => Kind::Flush,
            3 => Kind::Discard,
            5 => Kind::WriteZeroes { no_unmap: descriptor.op_flags & F_NOUNMAP != 0 },
            _ => Kind::Unknown,
        };
        // A flush's sector is all ones.
        let offset = ByteOffset(descriptor.start_sector.saturating_mul(SECTOR_BYTES));
        let range = ByteRange::at(offset, u64::from(descriptor.nr_sectors) * SECTOR_BYTES);
        Request { kind, range, fua: descriptor.op_flags & F_FUA != 0 }
    }
}

fn data_position(tag: Tag) -> u64 {
    DATA_POSITION + (u64::from(tag.0) << TAG_SHIFT)
}

impl Drop for Queue<'_> {
    fn drop(&mut self) {
        // SAFETY: this is the whole of our own mapping, and nothing refers into it.
        unsafe { libc::munmap(self.table.cast_mut().cast(), TABLE_BYTES) };
    }
}

//! vhost-user's messages: a header, a body in the host's byte order, and descriptors.

use std::io::{self, IoSliceMut};
use std::mem::MaybeUninit;
use std::os::fd::{BorrowedFd, OwnedFd};
use std::os::unix::net::UnixStream;

use rustix::net::{RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, recvmsg};
use vdm_io::Stream;
use vdm_protocol::control::socket;
use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::error::VhostError;

pub const GET_FEATURES: u32 = 1;
pub const SET_FEATURES: u32 = 2;
pub const SET_OWNER: u32 = 3;
pub const RESET_OWNER: u32 = 4;
pub const SET_MEM_TABLE: u32 = 5;
pub const SET_VRING_NUM: u32 = 8;
pub const SET_VRING_ADDR: u32 = 9;
pub const SET_VRING_BASE: u32 = 10;
pub const GET_VRING_BASE: u32 = 11;
pub const SET_VRING_KICK: u32 = 12;
pub const SET_VRING_CALL: u32 = 13;
pub const SET_VRING_ERR: u32 = 14;
pub const GET_PROTOCOL_FEATURES: u32 = 15;
pub const SET_PROTOCOL_FEATURES: u32 = 16;
pub const GET_QUEUE_NUM: u32 = 17;
pub const SET_VRING_ENABLE: u32 = 18;
pub const SET_BACKEND_REQ_FD: u32 = 21;
pub const GET_CONFIG: u32 = 24;
pub const SET_CONFIG: u32 = 25;
pub const GET_INFLIGHT_FD: u32 = 31;
pub const SET_INFLIGHT_FD: u32 = 32;
pub const GET_MAX_MEM_SLOTS: u32 = 36;
pub const ADD_MEM_REG: u32 = 37;
pub const REM_MEM_REG: u32 = 38;
/// The one message that we send unasked, on the socket of [`SET_BACKEND_REQ_FD`].
const BACKEND_CONFIG_CHANGE: u32 = 2;

const VERSION: u32 = 1;
const VERSION_MASK: u32 = 3;
const REPLY: u32 = 1 << 2;
const NEED_REPLY: u32 = 1 << 3;

const BODY_BYTES_MAX: u32 = 4096;
const DESCRIPTORS_MAX: usize = 32;

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Header {
    code: u32,
    flags: u32,
    body_bytes: u32,
}

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct QueueBody {
    pub queue: u32,
    pub value: u32,
}

#[derive(Clone, Copy, FromBytes)]
#[repr(C)]
pub struct AddressBody {
    pub queue: u32,
    _flags: u32,
    pub descriptors: u64,
    pub used: u64,
    pub available: u64,
}

#[derive(Clone, Copy, FromBytes)]
#[repr(C)]
pub struct RegionBody {
    pub guest_address: u64,
    pub bytes: u64,
    pub front_end_address: u64,
    pub file_offset: u64,
}

/// The bytes of the configuration follow it.
#[derive(FromBytes)]
#[repr(C)]
pub struct ConfigBody {
    pub offset: u32,
    pub bytes: u32,
    _flags: u32,
}

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C, packed)]
pub struct InflightBody {
    pub bytes: u64,
    pub file_offset: u64,
    pub queues: u16,
    pub queue_size: u16,
}

pub struct Message {
    pub code: u32,
    /// Whether a message that has no reply of its own is to be acknowledged.
    pub needs_reply: bool,
    pub body: Vec<u8>,
    pub descriptors: Vec<OwnedFd>,
}

impl Message {
    /// What lies at `offset` in the body.
    pub fn field<T: FromBytes>(&self, offset: usize) -> Result<T, VhostError> {
        let found = self.body.get(offset..).and_then(|rest| T::read_from_prefix(rest).ok());
        found.map(|(value, _)| value).ok_or(VhostError::BadMessage("its body is too short"))
    }

    pub fn descriptor(&mut self) -> Result<OwnedFd, VhostError> {
        self.descriptors.pop().ok_or(VhostError::BadMessage("it lacks its file descriptor"))
    }
}

pub struct Reply {
    pub body: Vec<u8>,
    pub descriptor: Option<OwnedFd>,
}

impl Reply {
    pub fn of(body: impl IntoBytes + Immutable) -> Self {
        Self { body: body.as_bytes().to_vec(), descriptor: None }
    }

    /// The socket does not block. It lacks room only if earlier replies were left unread.
    pub fn send(&self, socket: BorrowedFd<'_>, code: u32) -> io::Result<()> {
        let header = Header { code, flags: VERSION | REPLY, body_bytes: self.body.len() as u32 };
        let socket = UnixStream::from(socket.try_clone_to_owned()?);
        let descriptor = self.descriptor.as_ref().map(std::os::fd::AsFd::as_fd);
        socket::send(&socket, &[header.as_bytes(), &self.body].concat(), descriptor)
    }
}

/// Has the front end read the configuration again, and tell the guest.
pub fn announce_config_change(channel: &OwnedFd) -> io::Result<()> {
    use rustix::net::{SendFlags, send};
    let header = Header { code: BACKEND_CONFIG_CHANGE, flags: VERSION, body_bytes: 0 };
    send(channel, header.as_bytes(), SendFlags::DONTWAIT | SendFlags::NOSIGNAL)?;
    Ok(())
}

/// As much of a message as has arrived.
#[derive(Default)]
pub struct Inbox {
    bytes: Vec<u8>,
    descriptors: Vec<OwnedFd>,
}

impl Inbox {
    /// `None` when the front end has gone. Dropping the future loses nothing.
    pub async fn receive(&mut self, stream: &Stream) -> Result<Option<Message>, VhostError> {
        loop {
            let mut wanted_bytes = size_of::<Header>();
            if let Ok((header, body)) = Header::read_from_prefix(&self.bytes) {
                if header.flags & VERSION_MASK != VERSION || header.body_bytes > BODY_BYTES_MAX {
                    return Err(VhostError::NotVhostUser);
                }
                wanted_bytes += header.body_bytes as usize;
                if self.bytes.len() == wanted_bytes {
                    let (code, needs_reply) = (header.code, header.flags & NEED_REPLY != 0);
                    let (body, descriptors) = (body.to_vec(), std::mem::take(self).descriptors);
                    return Ok(Some(Message { code, needs_reply, body, descriptors }));
                }
            }
            stream.readable().await?;
            match self.receive_some(stream, wanted_bytes - self.bytes.len()) {
                Ok(0) | Err(rustix::io::Errno::CONNRESET) => return Ok(None),
                Ok(_) | Err(rustix::io::Errno::AGAIN | rustix::io::Errno::INTR) => {}
                Err(errno) => return Err(VhostError::Socket(errno.into())),
            }
            if self.descriptors.len() > DESCRIPTORS_MAX {
                return Err(VhostError::BadMessage("it has too many file descriptors"));
            }
        }
    }

    /// Never reads past one message, since descriptors belong to the message that they came with.
    fn receive_some(&mut self, stream: &Stream, bytes_max: usize) -> rustix::io::Result<usize> {
        let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(DESCRIPTORS_MAX))];
        let mut ancillary = RecvAncillaryBuffer::new(&mut space);
        let mut bytes = vec![0; bytes_max];
        let pieces = &mut [IoSliceMut::new(&mut bytes)];
        let count = recvmsg(stream, pieces, &mut ancillary, RecvFlags::CMSG_CLOEXEC)?.bytes;
        self.bytes.extend(&bytes[..count]);
        for message in ancillary.drain() {
            if let RecvAncillaryMessage::ScmRights(descriptors) = message {
                self.descriptors.extend(descriptors);
            }
        }
        Ok(count)
    }
}

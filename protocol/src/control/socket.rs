//! Packets over a blocking Unix socket, with the descriptor that may accompany one.

use std::io::{self, IoSlice, IoSliceMut};
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::net::UnixStream;

use rustix::io::retry_on_intr;
use rustix::net::{
    RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendAncillaryBuffer,
    SendAncillaryMessage, SendFlags, recvmsg, sendmsg,
};

use super::packet::{HEADER_BYTES, Header, PacketError};

pub struct Packet {
    pub header: Header,
    pub body: Vec<u8>,
    pub descriptor: Option<OwnedFd>,
}

#[derive(Debug, thiserror::Error)]
pub enum ReceiveError {
    /// `UnexpectedEof` when the peer has closed.
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error(transparent)]
    Header(#[from] PacketError),
}

pub fn send(
    stream: &UnixStream,
    mut packet: &[u8],
    descriptor: Option<BorrowedFd>,
) -> io::Result<()> {
    let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
    let mut ancillary = SendAncillaryBuffer::new(&mut space);
    if descriptor.is_some() {
        ancillary.push(SendAncillaryMessage::ScmRights(descriptor.as_slice()));
    }
    while !packet.is_empty() {
        let sent_bytes = retry_on_intr(|| {
            sendmsg(stream, &[IoSlice::new(packet)], &mut ancillary, SendFlags::NOSIGNAL)
        })?;
        packet = &packet[sent_bytes..];
        ancillary.clear();
    }
    Ok(())
}

pub fn receive(stream: &UnixStream, body_bytes_max: usize) -> Result<Packet, ReceiveError> {
    let mut descriptor = None;
    let mut header = [0; HEADER_BYTES];
    fill(stream, &mut header, &mut descriptor)?;
    let header = Header::parse(&header, body_bytes_max)?;
    let mut body = vec![0; header.body_bytes];
    fill(stream, &mut body, &mut descriptor)?;
    Ok(Packet { header, body, descriptor })
}

pub(crate) fn fill(
    stream: &UnixStream,
    mut out: &mut [u8],
    descriptor: &mut Option<OwnedFd>,
) -> io::Result<()> {
    while !out.is_empty() {
        match receive_some(stream.as_fd(), out, descriptor)? {
            0 => return Err(io::ErrorKind::UnexpectedEof.into()),
            received_bytes => out = &mut out[received_bytes..],
        }
    }
    Ok(())
}

/// One `recvmsg`, which also suits a non-blocking socket. Gives 0 at the end of the stream.
/// Descriptors after the first are closed.
pub fn receive_some(
    socket: BorrowedFd,
    out: &mut [u8],
    descriptor: &mut Option<OwnedFd>,
) -> io::Result<usize> {
    let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
    let mut ancillary = RecvAncillaryBuffer::new(&mut space);
    let received = retry_on_intr(|| {
        recvmsg(socket, &mut [IoSliceMut::new(out)], &mut ancillary, RecvFlags::CMSG_CLOEXEC)
    })?;
    for message in ancillary.drain() {
        if let RecvAncillaryMessage::ScmRights(mut rights) = message {
            *descriptor = descriptor.take().or(rights.next());
        }
    }
    Ok(received.bytes)
}

//! A client's connection to an NBD server, plain or TLS.

use std::io::{self, ErrorKind, Read, Write};
use std::net::{Ipv4Addr, TcpListener, TcpStream};
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::sync::Arc;

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::socket::{self, MsgFlags, setsockopt, sockopt};
use nix::sys::time::TimeVal;
use rustls::{ClientConfig, ClientConnection};
use vdm_protocol::nbd::{
    ClientFlags, ExportRequest, Greeting, OptionCode, OptionReply, OptionReplyCode, encode_option,
};

use crate::Result;

/// The name of the export, on servers that mind.
pub const EXPORT: &str = "disk";

pub const SECOND_EXPORT: &str = "second";

pub const SEND_BUFFER_BYTES: usize = 4 << 20;

/// A server that is silent for this long has failed.
const PATIENCE_SECONDS: u16 = 60;

#[derive(Clone)]
pub enum Address {
    Unix(PathBuf),
    /// The same for [`SECOND_EXPORT`].
    UnixSecond(PathBuf),
    /// A port on the loopback address.
    Tcp(u16),
    Tls(u16, Arc<ClientConfig>),
}

impl Address {
    pub fn free_port() -> Result<u16> {
        Ok(TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?.local_addr()?.port())
    }

    fn export(&self) -> &str {
        if matches!(self, Self::UnixSecond(_)) { SECOND_EXPORT } else { EXPORT }
    }

    pub fn uri(&self) -> String {
        match self {
            Self::Unix(path) | Self::UnixSecond(path) => {
                format!("nbd+unix:///{}?socket={}", self.export(), path.display())
            }
            Self::Tcp(port) => format!("nbd://127.0.0.1:{port}/{EXPORT}"),
            Self::Tls(port, _) => format!("nbds://127.0.0.1:{port}/{EXPORT}"),
        }
    }
}

/// Sends never wait. Receives wait unless `flags` says otherwise.
struct Socket {
    fd: OwnedFd,
    flags: MsgFlags,
}

impl Read for Socket {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        match socket::recv(self.fd.as_raw_fd(), into, self.flags) {
            Ok(0) => Err(io::Error::other("the server hung up")),
            Err(nix::Error::EAGAIN) if self.flags.is_empty() => Err(ErrorKind::TimedOut.into()),
            result => Ok(result?),
        }
    }
}

impl Write for Socket {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        Ok(socket::send(self.fd.as_raw_fd(), bytes, MsgFlags::MSG_DONTWAIT)?)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

fn zero_if_blocked(result: io::Result<usize>) -> io::Result<usize> {
    result.or_else(|error| if error.kind() == ErrorKind::WouldBlock { Ok(0) } else { Err(error) })
}

pub struct Link {
    socket: Socket,
    tls: Option<ClientConnection>,
}

impl Link {
    /// Connects and negotiates simple replies, as the kernel's client does.
    pub fn open(address: &Address) -> Result<Self> {
        let fd = match address {
            Address::Unix(path) | Address::UnixSecond(path) => {
                OwnedFd::from(UnixStream::connect(path)?)
            }
            Address::Tcp(port) | Address::Tls(port, _) => {
                let stream = TcpStream::connect((Ipv4Addr::LOCALHOST, *port))?;
                stream.set_nodelay(true)?;
                stream.into()
            }
        };
        setsockopt(&fd, sockopt::SndBuf, &SEND_BUFFER_BYTES)?;
        setsockopt(&fd, sockopt::ReceiveTimeout, &TimeVal::new(PATIENCE_SECONDS.into(), 0))?;
        let mut link = Self { socket: Socket { fd, flags: MsgFlags::empty() }, tls: None };

        let mut greeting = Vec::new();
        while Greeting::parse(&greeting)?.is_none() {
            greeting.push(link.receive_byte()?);
        }
        link.send_all(&ClientFlags::all().to_bytes())?;
        if let Address::Tls(_, config) = address {
            link.option(OptionCode::STARTTLS, &[])?;
            let mut tls = ClientConnection::new(config.clone(), "localhost".try_into()?)?;
            tls.complete_io(&mut link.socket)?;
            link.tls = Some(tls);
        }
        link.option(
            OptionCode::GO,
            &ExportRequest { name: address.export(), wanted: vec![] }.to_bytes(),
        )?;
        Ok(link)
    }

    fn option(&mut self, option: OptionCode, payload: &[u8]) -> Result<()> {
        self.send_all(&encode_option(option, payload))?;
        let mut received = Vec::new();
        loop {
            match OptionReply::parse(&received)? {
                None => received.push(self.receive_byte()?),
                Some(reply) if reply.code == OptionReplyCode::ACK => return Ok(()),
                Some(reply) if reply.code.is_error() => {
                    return Err(format!("the server refused: {:?}", reply.message()).into());
                }
                Some(_) => received.clear(),
            }
        }
    }

    fn receive_byte(&mut self) -> Result<u8> {
        let mut byte = [0];
        while self.receive(&mut byte, false)? == 0 {}
        Ok(byte[0])
    }

    pub fn send_all(&mut self, mut bytes: &[u8]) -> Result<()> {
        while !bytes.is_empty() {
            bytes = &bytes[self.send(bytes)?..];
        }
        Ok(())
    }

    /// Sends what the socket takes at once.
    pub fn send(&mut self, bytes: &[u8]) -> Result<usize> {
        let Some(tls) = &mut self.tls else {
            return Ok(if bytes.is_empty() {
                0
            } else {
                zero_if_blocked(self.socket.write(bytes))?
            });
        };
        let taken = tls.writer().write(bytes)?;
        while tls.wants_write() && zero_if_blocked(tls.write_tls(&mut self.socket))? > 0 {}
        Ok(taken)
    }

    /// Waits for bytes. With `more_to_send`, it also returns when there is room to send.
    pub fn receive(&mut self, into: &mut [u8], mut more_to_send: bool) -> Result<usize> {
        if let Some(tls) = &mut self.tls {
            match zero_if_blocked(tls.reader().read(into))? {
                0 => more_to_send |= tls.wants_write(),
                count => return Ok(count),
            }
        }
        self.socket.flags.set(MsgFlags::MSG_DONTWAIT, more_to_send);
        if more_to_send {
            let either =
                PollFd::new(self.socket.fd.as_fd(), PollFlags::POLLIN | PollFlags::POLLOUT);
            if poll(&mut [either], PollTimeout::from(PATIENCE_SECONDS * 1000))? == 0 {
                return Err("the server does not answer".into());
            }
        }
        let Some(tls) = &mut self.tls else { return Ok(zero_if_blocked(self.socket.read(into))?) };
        // Taking all that has arrived lets one send answer many replies, as it does without TLS.
        let mut count = 0;
        while count < into.len() && zero_if_blocked(tls.read_tls(&mut self.socket))? > 0 {
            self.socket.flags = MsgFlags::MSG_DONTWAIT;
            tls.process_new_packets()?;
            count += zero_if_blocked(tls.reader().read(&mut into[count..]))?;
        }
        Ok(count)
    }
}

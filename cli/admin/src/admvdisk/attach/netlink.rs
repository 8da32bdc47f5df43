//! The generic netlink interface of nbd.ko, as `<linux/nbd-netlink.h>` defines it.

use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixStream;
use std::process::{Command, Stdio};

use netlink_sys::{Socket, protocols::NETLINK_GENERIC};
use nix::libc;

use super::device::NbdDevice;
use super::error::AttachError;

const CMD_CONNECT: u8 = 1;
const CMD_DISCONNECT: u8 = 2;
const CMD_RECONFIGURE: u8 = 3;
const CMD_LINK_DEAD: u8 = 4;

const ATTR_INDEX: u16 = 1;
const ATTR_SIZE_BYTES: u16 = 2;
const ATTR_BLOCK_SIZE_BYTES: u16 = 3;
const ATTR_TIMEOUT: u16 = 4;
const ATTR_SERVER_FLAGS: u16 = 5;
const ATTR_CLIENT_FLAGS: u16 = 6;
const ATTR_SOCKETS: u16 = 7;
const ATTR_DEAD_CONN_TIMEOUT: u16 = 8;
const ATTR_BACKEND_IDENTIFIER: u16 = 10;
const SOCK_ITEM: u16 = 1;
const SOCK_FD: u16 = 1;

const CFLAG_DISCONNECT_ON_CLOSE: u64 = 1 << 1;

const MESSAGE_HEADER_BYTES: usize = 16;
const GENERIC_HEADER_BYTES: usize = 4;
const ATTRIBUTE_HEADER_BYTES: usize = 4;

#[derive(Default)]
struct Attributes(Vec<u8>);

impl Attributes {
    fn with(mut self, kind: u16, value: impl AsRef<[u8]>) -> Self {
        let value = value.as_ref();
        self.0.extend(((ATTRIBUTE_HEADER_BYTES + value.len()) as u16).to_ne_bytes());
        self.0.extend(kind.to_ne_bytes());
        self.0.extend(value);
        self.0.resize(self.0.len().next_multiple_of(4), 0);
        self
    }

    fn nesting(self, kind: u16, inner: Self) -> Self {
        self.with(kind | libc::NLA_F_NESTED as u16, inner.0)
    }

    fn with_device(self, device: NbdDevice) -> Self {
        self.with(ATTR_INDEX, device.0.to_ne_bytes())
    }

    /// The kernel refuses to reconfigure a device whose backend is another.
    fn with_backend(self, backend: &str) -> Self {
        self.with(ATTR_BACKEND_IDENTIFIER, format!("{backend}\0"))
    }

    fn with_sockets(self, backend: &str, sockets: &[UnixStream]) -> Self {
        let items = sockets.iter().fold(Self::default(), |items, socket| {
            items
                .nesting(SOCK_ITEM, Self::default().with(SOCK_FD, socket.as_raw_fd().to_ne_bytes()))
        });
        self.with_backend(backend).nesting(ATTR_SOCKETS, items)
    }
}

fn field<const N: usize>(bytes: &[u8], offset: usize) -> Option<[u8; N]> {
    bytes.get(offset..)?.first_chunk().copied()
}

/// The value of the first attribute of this kind.
fn find(mut attributes: &[u8], wanted: u16) -> Option<&[u8]> {
    loop {
        let length = usize::from(u16::from_ne_bytes(field(attributes, 0)?));
        let kind = u16::from_ne_bytes(field(attributes, 2)?) & libc::NLA_TYPE_MASK as u16;
        let value = attributes.get(ATTRIBUTE_HEADER_BYTES..length)?;
        if kind == wanted {
            return Some(value);
        }
        attributes = attributes.get(length.next_multiple_of(4)..)?;
    }
}

fn find_u32(attributes: &[u8], wanted: u16) -> Option<u32> {
    field(find(attributes, wanted)?, 0).map(u32::from_ne_bytes)
}

fn malformed() -> io::Error {
    io::Error::other("its netlink message is malformed")
}

/// One message. The kernel packs several into a datagram only for dumps, which are not used here.
enum Message {
    Done,
    Data { command: u8, attributes: Vec<u8> },
}

fn receive(socket: &Socket) -> io::Result<Message> {
    let (bytes, _) = loop {
        match socket.recv_from_full() {
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            received => break received?,
        }
    };
    let kind = field(&bytes, 4).map(u16::from_ne_bytes).ok_or_else(malformed)?;
    let body = field::<GENERIC_HEADER_BYTES>(&bytes, MESSAGE_HEADER_BYTES).ok_or_else(malformed)?;
    if i32::from(kind) != libc::NLMSG_ERROR {
        let attributes = bytes[MESSAGE_HEADER_BYTES + GENERIC_HEADER_BYTES..].to_vec();
        return Ok(Message::Data { command: body[0], attributes });
    }
    match i32::from_ne_bytes(body) {
        0 => Ok(Message::Done),
        negated => Err(io::Error::from_raw_os_error(-negated)),
    }
}

/// Gives the attributes of the reply, which are empty if there is only an acknowledgement.
fn call(family: u16, command: u8, Attributes(attributes): Attributes) -> io::Result<Vec<u8>> {
    const VERSION: u8 = 1;
    let length = (MESSAGE_HEADER_BYTES + GENERIC_HEADER_BYTES + attributes.len()) as u32;
    let flags = (libc::NLM_F_REQUEST | libc::NLM_F_ACK) as u16;
    let sequence_and_port = [0; 8];
    let request = [
        &length.to_ne_bytes()[..],
        &family.to_ne_bytes(),
        &flags.to_ne_bytes(),
        &sequence_and_port,
        &[command, VERSION, 0, 0],
        &attributes,
    ];
    let socket = Socket::new(NETLINK_GENERIC)?;
    socket.send(&request.concat(), 0)?;
    let mut reply = Vec::new();
    while let Message::Data { attributes, .. } = receive(&socket)? {
        reply = attributes;
    }
    Ok(reply)
}

pub struct Setup<'a> {
    /// `None` lets the kernel choose.
    pub device: Option<NbdDevice>,
    pub backend: &'a str,
    pub size_bytes: u64,
    pub sector_bytes: u32,
    pub server_flags: u16,
    /// How long a request waits while every connection is dead.
    pub dead_seconds: u64,
}

/// What becomes of a device when the last program that has it open closes it.
pub enum LastClose {
    Stay,
    Disconnect,
}

#[derive(Clone, Copy)]
pub struct Driver {
    family: u16,
    notice_group: u32,
}

impl Driver {
    /// Loads the module if need be.
    pub fn open() -> Result<Self, AttachError> {
        let look_up = || {
            let name = Attributes::default().with(libc::CTRL_ATTR_FAMILY_NAME as u16, "nbd\0");
            call(libc::GENL_ID_CTRL as u16, libc::CTRL_CMD_GETFAMILY as u8, name)
        };
        let family = look_up().or_else(|_| {
            let _ = Command::new("modprobe").arg("nbd").stderr(Stdio::null()).status();
            look_up()
        });
        match family {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Err(AttachError::NoDriver),
            family => family
                .and_then(|family| Self::parse(&family).ok_or_else(malformed))
                .map_err(AttachError::Driver),
        }
    }

    fn parse(family: &[u8]) -> Option<Self> {
        let first_group = find(find(family, libc::CTRL_ATTR_MCAST_GROUPS as u16)?, 1)?;
        Some(Self {
            family: u16::from_ne_bytes(field(find(family, libc::CTRL_ATTR_FAMILY_ID as u16)?, 0)?),
            notice_group: find_u32(first_group, libc::CTRL_ATTR_MCAST_GRP_ID as u16)?,
        })
    }

    pub fn connect(self, setup: &Setup, sockets: &[UnixStream]) -> io::Result<NbdDevice> {
        let attributes = (setup.device.into_iter())
            .fold(Attributes::default(), Attributes::with_device)
            .with(ATTR_SIZE_BYTES, setup.size_bytes.to_ne_bytes())
            .with(ATTR_BLOCK_SIZE_BYTES, u64::from(setup.sector_bytes).to_ne_bytes())
            .with(ATTR_SERVER_FLAGS, u64::from(setup.server_flags).to_ne_bytes())
            // Any other value makes the kernel drop a sole connection that is merely slow.
            .with(ATTR_TIMEOUT, 0u64.to_ne_bytes())
            .with(ATTR_DEAD_CONN_TIMEOUT, setup.dead_seconds.to_ne_bytes())
            .with_sockets(setup.backend, sockets);
        let reply = call(self.family, CMD_CONNECT, attributes)?;
        find_u32(&reply, ATTR_INDEX).map(NbdDevice).ok_or_else(malformed)
    }

    /// The kernel replaces its dead connections with these, and silently ignores the rest.
    pub fn offer(self, device: NbdDevice, backend: &str, sockets: &[UnixStream]) -> io::Result<()> {
        let attributes = Attributes::default().with_device(device).with_sockets(backend, sockets);
        call(self.family, CMD_RECONFIGURE, attributes).map(drop)
    }

    pub fn on_last_close(
        self,
        device: NbdDevice,
        backend: Option<&str>,
        action: LastClose,
    ) -> io::Result<()> {
        let flags = match action {
            LastClose::Stay => 0,
            LastClose::Disconnect => CFLAG_DISCONNECT_ON_CLOSE,
        };
        let attributes = (backend.into_iter())
            .fold(Attributes::default().with_device(device), Attributes::with_backend)
            .with(ATTR_CLIENT_FLAGS, flags.to_ne_bytes());
        call(self.family, CMD_RECONFIGURE, attributes).map(drop)
    }

    pub fn resize(self, device: NbdDevice, backend: &str, size_bytes: u64) -> io::Result<()> {
        let attributes = Attributes::default().with_device(device).with_backend(backend);
        let attributes = attributes.with(ATTR_SIZE_BYTES, size_bytes.to_ne_bytes());
        call(self.family, CMD_RECONFIGURE, attributes).map(drop)
    }

    /// Requests that wait, and all later ones, fail.
    pub fn disconnect(self, device: NbdDevice) -> io::Result<()> {
        call(self.family, CMD_DISCONNECT, Attributes::default().with_device(device)).map(drop)
    }

    pub fn watch(self) -> io::Result<DeadLinks> {
        let mut socket = Socket::new(NETLINK_GENERIC)?;
        socket.bind_auto()?;
        socket.add_membership(self.notice_group)?;
        Ok(DeadLinks(socket))
    }
}

pub struct DeadLinks(Socket);

impl DeadLinks {
    /// Returns when a connection of `device` has died, or may have: an error means lost notices.
    pub fn wait(&self, device: NbdDevice) {
        while let Ok(message) = receive(&self.0) {
            if let Message::Data { command: CMD_LINK_DEAD, attributes } = message
                && find_u32(&attributes, ATTR_INDEX) == Some(device.0)
            {
                return;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn attributes_are_padded_and_found_again() {
        let inner = Attributes::default().with(1, 7u32.to_ne_bytes());
        let Attributes(bytes) = Attributes::default().with(2, "abcde").nesting(3, inner);
        assert_eq!(bytes.len(), 12 + 12);
        assert_eq!(find(&bytes, 2), Some(&b"abcde"[..]));
        assert_eq!(find_u32(find(&bytes, 3).unwrap(), 1), Some(7));
        assert_eq!(find(&bytes, 4), None);
        assert!((0..bytes.len()).all(|cut| find(&bytes[..cut], 3).is_none()));
        assert_eq!(find(&[0; 8], 1), None);
    }

    #[test]
    fn the_kernel_answers_calls_and_reports_errors() {
        let look_up = |name: &str| {
            let name = Attributes::default().with(libc::CTRL_ATTR_FAMILY_NAME as u16, name);
            call(libc::GENL_ID_CTRL as u16, libc::CTRL_CMD_GETFAMILY as u8, name)
        };
        let controller = Driver::parse(&look_up("nlctrl\0").unwrap()).unwrap();
        assert_eq!(i32::from(controller.family), libc::GENL_ID_CTRL);
        assert_eq!(look_up("vdm-none\0").unwrap_err().kind(), io::ErrorKind::NotFound);
    }
}

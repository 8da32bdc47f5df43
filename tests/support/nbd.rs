//! A blocking NBD client that shares no code with the product.

use std::io::{self, Read, Write};
use std::net::Shutdown;
use std::os::unix::net::UnixStream;
use std::path::Path;

use super::PATIENCE;

const OPT_GO: u32 = 7;
const REP_ACK: u32 = 1;
const REP_INFO: u32 = 3;
const INFO_EXPORT: u16 = 0;
const INFO_BLOCK_SIZE: u16 = 3;
const FLAG_READ_ONLY: u16 = 2;
const CMD_READ: u16 = 0;
const CMD_WRITE: u16 = 1;
const CMD_FLUSH: u16 = 3;
const CMD_TRIM: u16 = 4;
const CMD_WRITE_ZEROES: u16 = 6;
const CMD_FLAG_FUA: u16 = 1;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum NbdError {
    /// The server's reason for not giving the export.
    Refused(String),
    /// The error code of a request.
    Errno(u32),
    Disconnected(io::ErrorKind),
}

impl NbdError {
    pub const EPERM: Self = Self::Errno(1);
    pub const EIO: Self = Self::Errno(5);
    pub const ENOSPC: Self = Self::Errno(28);
    pub const ESHUTDOWN: Self = Self::Errno(108);
}

impl From<io::Error> for NbdError {
    fn from(error: io::Error) -> Self {
        assert_ne!(error.kind(), io::ErrorKind::WouldBlock, "the server never answered");
        Self::Disconnected(error.kind())
    }
}

/// One request at a time, with simple replies.
#[derive(Debug)]
pub struct Client {
    stream: UnixStream,
    cookie: u64,
    pub size_bytes: u64,
    pub read_only: bool,
    pub block_bytes_min: u32,
}

impl Drop for Client {
    /// Closing is not enough: a child that another test is starting may hold the socket for a moment.
    fn drop(&mut self) {
        let _ = self.stream.shutdown(Shutdown::Both);
    }
}

impl Client {
    pub fn connect(socket: &Path, export: &str) -> Result<Self, NbdError> {
        let stream = UnixStream::connect(socket)?;
        stream.set_read_timeout(Some(PATIENCE))?;
        stream.set_write_timeout(Some(PATIENCE))?;
        let mut client =
            Self { stream, cookie: 0, size_bytes: 0, read_only: false, block_bytes_min: 0 };
        assert_eq!(&client.take::<18>()?[..16], b"NBDMAGICIHAVEOPT");
        let name_bytes = export.len() as u32;
        client.send(&[
            &3u32.to_be_bytes(),
            b"IHAVEOPT",
            &OPT_GO.to_be_bytes(),
            &(name_bytes + 8).to_be_bytes(),
            &name_bytes.to_be_bytes(),
            export.as_bytes(),
            &1u16.to_be_bytes(),
            &INFO_BLOCK_SIZE.to_be_bytes(),
        ])?;
        loop {
            client.take::<12>()?;
            let kind = u32::from_be_bytes(client.take()?);
            let mut body = vec![0; u32::from_be_bytes(client.take()?) as usize];
            client.stream.read_exact(&mut body)?;
            match kind {
                REP_ACK => return Ok(client),
                REP_INFO => client.learn(&body),
                _ => return Err(NbdError::Refused(String::from_utf8_lossy(&body).into())),
            }
        }
    }

    fn learn(&mut self, info: &[u8]) {
        match u16::from_be_bytes([info[0], info[1]]) {
            INFO_EXPORT => {
                self.size_bytes = u64::from_be_bytes(info[2..10].try_into().unwrap());
                self.read_only = u16::from_be_bytes([info[10], info[11]]) & FLAG_READ_ONLY != 0;
            }
            INFO_BLOCK_SIZE => {
                self.block_bytes_min = u32::from_be_bytes(info[2..6].try_into().unwrap());
            }
            _ => {}
        }
    }

    pub fn read(&mut self, offset: u64, bytes: u64) -> Result<Vec<u8>, NbdError> {
        self.request(CMD_READ, 0, offset, bytes, &[])?;
        let mut data = vec![0; bytes as usize];
        self.stream.read_exact(&mut data)?;
        Ok(data)
    }

    pub fn read_all(&mut self) -> Result<Vec<u8>, NbdError> {
        const CHUNK_BYTES: u64 = 1 << 20;
        let mut data = Vec::new();
        for offset in (0..self.size_bytes).step_by(CHUNK_BYTES as usize) {
            data.append(&mut self.read(offset, CHUNK_BYTES.min(self.size_bytes - offset))?);
        }
        Ok(data)
    }

    pub fn write(&mut self, offset: u64, data: &[u8]) -> Result<(), NbdError> {
        self.request(CMD_WRITE, 0, offset, data.len() as u64, data)
    }

    pub fn write_fua(&mut self, offset: u64, data: &[u8]) -> Result<(), NbdError> {
        self.request(CMD_WRITE, CMD_FLAG_FUA, offset, data.len() as u64, data)
    }

    pub fn flush(&mut self) -> Result<(), NbdError> {
        self.request(CMD_FLUSH, 0, 0, 0, &[])
    }

    pub fn trim(&mut self, offset: u64, bytes: u64) -> Result<(), NbdError> {
        self.request(CMD_TRIM, 0, offset, bytes, &[])
    }

    pub fn zero(&mut self, offset: u64, bytes: u64) -> Result<(), NbdError> {
        self.request(CMD_WRITE_ZEROES, 0, offset, bytes, &[])
    }

    pub fn ask_and_never_read(&mut self, offset: u64, bytes: u64) {
        self.submit(CMD_READ, 0, offset, bytes, &[]).unwrap();
    }

    pub fn stall_in_a_write(&mut self, offset: u64, bytes: u64) {
        // Enough that the server sets memory aside for the rest.
        self.submit(CMD_WRITE, 0, offset, bytes, &[0; 32 << 10]).unwrap();
    }

    fn submit(
        &mut self,
        command: u16,
        flags: u16,
        offset: u64,
        bytes: u64,
        payload: &[u8],
    ) -> io::Result<()> {
        self.cookie += 1;
        self.send(&[
            &0x2560_9513u32.to_be_bytes(),
            &flags.to_be_bytes(),
            &command.to_be_bytes(),
            &self.cookie.to_be_bytes(),
            &offset.to_be_bytes(),
            &u32::try_from(bytes).unwrap().to_be_bytes(),
            payload,
        ])
    }

    fn request(
        &mut self,
        command: u16,
        flags: u16,
        offset: u64,
        bytes: u64,
        payload: &[u8],
    ) -> Result<(), NbdError> {
        self.submit(command, flags, offset, bytes, payload)?;
        let reply = self.take::<16>()?;
        assert_eq!(reply[..4], 0x6744_6698u32.to_be_bytes());
        assert_eq!(reply[8..], self.cookie.to_be_bytes());
        match u32::from_be_bytes(reply[4..8].try_into().unwrap()) {
            0 => Ok(()),
            errno => Err(NbdError::Errno(errno)),
        }
    }

    fn send(&mut self, parts: &[&[u8]]) -> io::Result<()> {
        self.stream.write_all(&parts.concat())
    }

    fn take<const BYTES: usize>(&mut self) -> io::Result<[u8; BYTES]> {
        let mut bytes = [0; BYTES];
        self.stream.read_exact(&mut bytes).map(|()| bytes)
    }
}

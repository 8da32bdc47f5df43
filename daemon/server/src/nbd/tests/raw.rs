//! A client that sends whatever it is told to.

use std::io::{ErrorKind, Read, Write};
use std::net::Shutdown;
use std::os::unix::net::UnixStream;
use std::time::Duration;

use vdm_protocol::nbd::{
    Chunk, ChunkHeader, ChunkKind, ClientFlags, Command, CommandFlags, ErrorCode, ExportRequest,
    Greeting, OptionCode, OptionReply, OptionReplyCode, ReplyHeader, Request, SimpleReply,
    encode_option,
};

use super::rig::Rig;

/// Its cookie is its offset.
pub fn request(command: Command, offset_bytes: u64, length_bytes: u32) -> Request {
    let flags = CommandFlags::empty();
    Request { command, flags, cookie: offset_bytes, offset_bytes, length_bytes }
}

pub fn write_bytes(offset_bytes: u64, data: &[u8]) -> Vec<u8> {
    [&request(Command::WRITE, offset_bytes, data.len() as u32).to_bytes(), data].concat()
}

pub fn go_bytes(name: &str) -> Vec<u8> {
    ExportRequest { name, wanted: vec![] }.to_bytes()
}

pub struct Raw(pub UnixStream);

impl Drop for Raw {
    /// Closing is not enough: a child that another test is starting may hold the socket for a moment.
    fn drop(&mut self) {
        let _ = self.0.shutdown(Shutdown::Both);
    }
}

impl Raw {
    pub fn connect(rig: &Rig) -> Self {
        let stream = UnixStream::connect(rig.socket()).unwrap();
        stream.set_read_timeout(Some(Duration::from_secs(120))).unwrap();
        stream.set_write_timeout(Some(Duration::from_secs(120))).unwrap();
        Self(stream)
    }

    pub fn greet(rig: &Rig, flags: ClientFlags) -> Self {
        let mut client = Self::connect(rig);
        Greeting::parse(&client.receive(Greeting::BYTES)).unwrap();
        client.send(&flags.to_bytes());
        client
    }

    /// With simple replies.
    pub fn open(rig: &Rig, export: &str) -> Self {
        Self::greet(rig, ClientFlags::all()).go(export)
    }

    pub fn open_structured(rig: &Rig) -> Self {
        let mut client = Self::greet(rig, ClientFlags::all());
        assert_eq!(client.option(OptionCode::STRUCTURED_REPLY, &[]).0, OptionReplyCode::ACK);
        client.go("disk")
    }

    pub fn go(mut self, export: &str) -> Self {
        assert_eq!(self.option(OptionCode::GO, &go_bytes(export)).0, OptionReplyCode::ACK);
        self
    }

    pub fn send(&mut self, bytes: &[u8]) {
        self.0.write_all(bytes).unwrap();
    }

    pub fn receive(&mut self, bytes: usize) -> Vec<u8> {
        let mut received = vec![0; bytes];
        self.0.read_exact(&mut received).unwrap();
        received
    }

    /// Whether the server closes the connection without another byte.
    pub fn is_closed(&mut self) -> bool {
        match self.0.read_exact(&mut [0]).map_err(|error| error.kind()) {
            Ok(()) => false,
            Err(ErrorKind::UnexpectedEof | ErrorKind::ConnectionReset) => true,
            Err(other) => panic!("{other}"),
        }
    }

    pub fn option(&mut self, option: OptionCode, payload: &[u8]) -> (OptionReplyCode, String) {
        self.send(&encode_option(option, payload));
        self.option_reply()
    }

    /// The reply that ends an option, and its text.
    pub fn option_reply(&mut self) -> (OptionReplyCode, String) {
        loop {
            let mut bytes = self.receive(OptionReply::HEADER_BYTES);
            let length = u32::from_be_bytes(*bytes.last_chunk().unwrap());
            bytes.extend(self.receive(length as usize));
            let reply = OptionReply::parse(&bytes).unwrap().unwrap();
            if reply.code == OptionReplyCode::ACK || reply.code.is_error() {
                return (reply.code, reply.message().into());
            }
        }
    }

    pub fn reply(&mut self) -> SimpleReply {
        match ReplyHeader::parse(&self.receive(SimpleReply::BYTES)) {
            Ok(Some(ReplyHeader::Simple(reply))) => reply,
            other => panic!("{other:?} is no simple reply"),
        }
    }

    pub fn chunk(&mut self) -> (ChunkHeader, Vec<u8>) {
        match ReplyHeader::parse(&self.receive(ChunkHeader::BYTES)) {
            Ok(Some(ReplyHeader::Chunk(header))) => {
                (header, self.receive(header.payload_bytes as usize))
            }
            other => panic!("{other:?} is no chunk"),
        }
    }

    /// The next chunk's offset and data, and whether it ends its reply.
    pub fn data_chunk(&mut self) -> (u64, Vec<u8>, bool) {
        let (header, payload) = self.chunk();
        assert_eq!(header.kind, ChunkKind::OFFSET_DATA);
        let (offset, data) = payload.split_first_chunk().unwrap();
        (u64::from_be_bytes(*offset), data.into(), header.done)
    }

    /// The next reply, which must be a final error chunk.
    pub fn error_chunk(&mut self) -> (ErrorCode, String) {
        let (header, payload) = self.chunk();
        match Chunk::parse(header.kind, &payload) {
            Ok(Chunk::Error { code, message }) if header.done => (code, message.into()),
            other => panic!("{other:?} is no final error"),
        }
    }

    /// Sends `request`, with a payload of ones if it has one, and gives its reply's error.
    pub fn ask(&mut self, request: Request) -> Option<ErrorCode> {
        self.send(&request.to_bytes());
        self.send(&vec![1; request.payload_bytes() as usize]);
        let reply = self.reply();
        assert_eq!(reply.cookie, request.cookie);
        reply.error
    }

    pub fn read(&mut self, offset_bytes: u64, bytes: u32) -> Vec<u8> {
        assert_eq!(self.ask(request(Command::READ, offset_bytes, bytes)), None);
        self.receive(bytes as usize)
    }

    pub fn write(&mut self, offset_bytes: u64, data: &[u8]) {
        self.send(&write_bytes(offset_bytes, data));
        assert_eq!(self.reply(), SimpleReply { cookie: offset_bytes, error: None });
    }
}

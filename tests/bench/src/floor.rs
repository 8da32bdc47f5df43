//! A server that does nothing but copy: no cache, checksum or durability. Its rate is the limit
//! that the socket and the client set. It trusts its client.

use std::io::{IoSlice, Read, Write};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;

use nix::sys::socket::{setsockopt, sockopt};
use vdm_protocol::nbd::{
    ClientFlags, Command, ExportSummary, Greeting, Info, OptionCode, OptionHeader, OptionReply,
    OptionReplyCode, PAYLOAD_BYTES_MAX, Request, ServerFlags, SimpleReply, TransmissionFlags,
};

use crate::Result;
use crate::link::{Address, SEND_BUFFER_BYTES};

/// Serves one connection at a time until it is dropped.
pub struct Floor {
    socket: PathBuf,
    stopping: Arc<AtomicBool>,
}

impl Floor {
    pub fn start(socket: PathBuf, size_bytes: u64) -> Result<Self> {
        let listener = UnixListener::bind(&socket)?;
        let stopping = Arc::new(AtomicBool::new(false));
        let floor = Self { socket, stopping: stopping.clone() };
        let mut image = vec![1; size_bytes as usize];
        let mut inbox = vec![0; PAYLOAD_BYTES_MAX as usize + Request::BYTES];
        thread::spawn(move || {
            while let Ok((mut stream, _)) = listener.accept()
                && !stopping.load(Ordering::SeqCst)
            {
                // The client sees the failure, and reports it.
                let _ = negotiate(&mut stream, size_bytes)
                    .and_then(|()| serve(&mut stream, &mut image, &mut inbox));
            }
        });
        Ok(floor)
    }

    pub fn address(&self) -> Address {
        Address::Unix(self.socket.clone())
    }
}

impl Drop for Floor {
    fn drop(&mut self) {
        self.stopping.store(true, Ordering::SeqCst);
        let _ = UnixStream::connect(&self.socket);
    }
}

fn negotiate(stream: &mut UnixStream, size_bytes: u64) -> Result<()> {
    setsockopt(stream, sockopt::SndBuf, &SEND_BUFFER_BYTES)?;
    stream.write_all(&Greeting { flags: ServerFlags::all() }.to_bytes())?;
    stream.read_exact(&mut [0; ClientFlags::BYTES])?;
    loop {
        let mut header = [0; OptionHeader::BYTES];
        stream.read_exact(&mut header)?;
        let OptionHeader { option, payload_bytes } = OptionHeader::parse(&header)?.expect("whole");
        stream.read_exact(&mut vec![0; payload_bytes as usize])?;
        let mut out = Vec::new();
        let mut reply =
            |code, payload: &[u8]| OptionReply { option, code, payload }.encode(&mut out);
        if option == OptionCode::GO {
            let flags = TransmissionFlags::HAS_FLAGS | TransmissionFlags::SEND_FLUSH;
            reply(
                OptionReplyCode::INFO,
                &Info::Export(ExportSummary { size_bytes, flags }).to_bytes(),
            );
            reply(OptionReplyCode::ACK, &[]);
            return Ok(stream.write_all(&out)?);
        }
        reply(OptionReplyCode::ERR_UNSUP, &[]);
        stream.write_all(&out)?;
    }
}

fn serve(stream: &mut UnixStream, image: &mut [u8], inbox: &mut [u8]) -> Result<()> {
    let mut held = 0;
    let mut replies = Vec::new();
    loop {
        match stream.read(&mut inbox[held..])? {
            0 => return Ok(()),
            count => held += count,
        }
        let mut used = 0;
        while let Some(request) = Request::parse(&inbox[used..held])? {
            let end = used + Request::BYTES + request.payload_bytes() as usize;
            if end > held {
                break;
            }
            let start = request.offset_bytes as usize;
            let range = start..start + request.length_bytes as usize;
            let mut data = 0..0;
            match request.command {
                Command::DISC => return Ok(()),
                Command::READ => data = range,
                Command::WRITE => image[range].copy_from_slice(&inbox[used + Request::BYTES..end]),
                _ => {}
            }
            replies.push((SimpleReply { cookie: request.cookie, error: None }.to_bytes(), data));
            used = end;
        }
        let mut parts = Vec::with_capacity(2 * replies.len());
        for (header, data) in &replies {
            parts.extend([IoSlice::new(header), IoSlice::new(&image[data.clone()])]);
        }
        let mut unsent = &mut parts[..];
        while !unsent.is_empty() {
            let count = stream.write_vectored(unsent)?;
            IoSlice::advance_slices(&mut unsent, count);
        }
        replies.clear();
        if used > 0 {
            inbox.copy_within(used..held, 0);
            held -= used;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::MIB;
    use crate::load::{Action, Load};

    #[test]
    fn the_generator_counts_each_operation_once() {
        let directory = tempfile::tempdir().unwrap();
        let floor = Floor::start(directory.path().join("socket"), 16 * MIB).unwrap();
        let large_writes = Load { action: Action::Write, depth: 16, ..Load::LARGE_READS };
        for load in [Load::READS, Load::LARGE_READS, Load::FLUSHED_WRITES, large_writes] {
            let outcome = load.sweep(&floor.address(), 16 * MIB).unwrap();
            assert_eq!(outcome.operations, 16 * MIB / load.bytes);
        }
    }
}

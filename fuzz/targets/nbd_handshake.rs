//! Our client's handshake, against a server that says anything. A device that opens must be usable.

#![no_main]

use std::sync::LazyLock;

use futures_util::future::join;
use tempfile::TempDir;
use vdm_fuzz::{Edit, edited, play, reactor};
use vdm_io::{Listener, OpenOptions};
use vdm_protocol::nbd::{
    BlockSizes, ExportSummary, Greeting, Info, OptionCode, OptionReply, OptionReplyCode as Code,
    ServerFlags, TransmissionFlags,
};

static DIRECTORY: LazyLock<TempDir> = LazyLock::new(|| TempDir::new().unwrap());

fn handshake(old_server: bool) -> Vec<u8> {
    let flags = TransmissionFlags::all() - TransmissionFlags::READ_ONLY;
    let summary = ExportSummary { size_bytes: 1 << 20, flags };
    let sizes =
        BlockSizes { minimum_bytes: 512, preferred_bytes: 4096, payload_bytes_max: 1 << 20 };
    let mut bytes = Greeting { flags: ServerFlags::all() }.to_bytes().to_vec();
    let mut reply =
        |option, code, payload: &[u8]| OptionReply { option, code, payload }.encode(&mut bytes);
    if old_server {
        reply(OptionCode::STRUCTURED_REPLY, Code::ERR_UNSUP, b"");
        reply(OptionCode::GO, Code::ERR_UNSUP, b"unknown");
        bytes.extend(summary.to_bytes());
        bytes.extend([0; ExportSummary::PADDING_BYTES]);
    } else {
        reply(OptionCode::STRUCTURED_REPLY, Code::ACK, b"");
        reply(OptionCode::SET_META_CONTEXT, Code::META_CONTEXT, b"\0\0\0\x01base:allocation");
        reply(OptionCode::SET_META_CONTEXT, Code::ACK, b"");
        for info in [Info::Export(summary), Info::BlockSizes(sizes), Info::Name("disk")] {
            reply(OptionCode::GO, Code::INFO, &info.to_bytes());
        }
        reply(OptionCode::GO, Code::ACK, b"");
    }
    bytes
}

libfuzzer_sys::fuzz_target!(|input: (bool, Vec<Edit>)| {
    let (old_server, edits) = input;
    let bytes = edited(&handshake(old_server), &edits);
    let (reactor, socket) = (reactor(), DIRECTORY.path().join("socket"));
    let listener = Listener::bind_unix(&reactor, &socket, 0o600).unwrap();
    let spec = format!("nbd+unix:///disk?socket={}", socket.display()).parse().unwrap();
    let server = async move {
        let stream = listener.accept().await.unwrap();
        drop(listener);
        play(&stream, &bytes).await
    };
    let client = async {
        let opened = vdm_io::open(&reactor, &spec, OpenOptions::default()).await;
        let info = opened.map(|device| device.info());
        reactor.cancel_tasks();
        info
    };
    match reactor.block_on(join(server, client)).1 {
        Ok(info) => {
            assert!(info.size_bytes > 0 && info.size_bytes % 512 == 0, "{info:?}");
            assert!(info.sector_bytes >= 512 && info.sector_bytes.is_power_of_two(), "{info:?}");
        }
        Err(error) => {
            assert!(!edits.is_empty() && !error.to_string().contains(char::is_control), "{error}")
        }
    }
});

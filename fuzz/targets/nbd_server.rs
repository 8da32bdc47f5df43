//! The whole server, against a client that says anything. It must end, keep no memory, and leave a
//! read-only export unchanged.

#![no_main]

use std::future::pending;

use arbitrary::Arbitrary;
use futures_util::FutureExt;
use futures_util::future::{LocalBoxFuture, join};
use vdm_fuzz::{Edit, edited, play, reactor};
use vdm_io::{ByteOffset, ByteRange, DeviceInfo, Memory, Stream};
use vdm_protocol::name::VolumeName;
use vdm_protocol::nbd::{
    BASE_ALLOCATION, ClientFlags, Command, CommandFlags, ExportRequest, InfoKind,
    MetaContextRequest, OptionCode, Request, encode_option,
};
use vdm_server::nbd::{Access, Directory, Export, Limits, Load, Server, Tls, serve};

const SIZE_BYTES: u64 = 256 << 10;

#[derive(Arbitrary, Debug)]
enum Message {
    Option(u8, Vec<u8>),
    SelectAllocation,
    Go { resume: bool },
    Request { command: u8, flags: u8, sector: u16, sectors: u8 },
}

impl Message {
    fn to_bytes(&self) -> Vec<u8> {
        match *self {
            Self::Option(code, ref payload) => encode_option(OptionCode(code.into()), payload),
            Self::SelectAllocation => {
                let request = MetaContextRequest { name: "disk", queries: vec![BASE_ALLOCATION] };
                let select = encode_option(OptionCode::SET_META_CONTEXT, &request.to_bytes());
                [encode_option(OptionCode::STRUCTURED_REPLY, &[]), select].concat()
            }
            Self::Go { resume } => {
                let name = if resume { "@resume" } else { "disk" };
                let request = ExportRequest { name, wanted: vec![InfoKind::NAME] };
                encode_option(OptionCode::GO, &request.to_bytes())
            }
            Self::Request { command, flags, sector, sectors } => {
                let request = Request {
                    command: Command(u16::from(command % 9)),
                    flags: CommandFlags::from_bits_retain(flags.into()),
                    cookie: 1,
                    offset_bytes: u64::from(sector % 600) * 512,
                    length_bytes: u32::from(sectors) * 512,
                };
                [&request.to_bytes()[..], &vec![1; request.payload_bytes() as usize]].concat()
            }
        }
    }
}

struct OneExport(Access);

impl Directory for OneExport {
    fn exports(&self) -> LocalBoxFuture<'_, Vec<Export>> {
        async { vec![Export { name: "disk".parse().unwrap(), access: self.0.clone() }] }
            .boxed_local()
    }

    fn open<'a>(&'a self, _: &'a VolumeName) -> LocalBoxFuture<'a, Result<DeviceInfo, String>> {
        async { Ok(DeviceInfo::plain(SIZE_BYTES)) }.boxed_local()
    }
}

libfuzzer_sys::fuzz_target!(|input: (bool, Vec<Message>, Vec<Edit>)| {
    let (read_only, messages, edits) = input;
    let mut bytes = ClientFlags::all().to_bytes().to_vec();
    for message in messages.iter().take(64) {
        bytes.extend(message.to_bytes());
    }
    let bytes = edited(&bytes, &edits);

    let (reactor, server) = (reactor(), Server::new(Limits::default()));
    let device = Memory::new(SIZE_BYTES).open(false);
    let (ours, theirs) = Stream::pair(&reactor).unwrap();
    let directory = OneExport(Access { read_only, allow: Vec::new() });
    let attend = async {
        if let Ok(Some(session)) = server.negotiate(&reactor, ours, &Tls::Off, &directory).await {
            let _any_ending = serve(&reactor, session, device.clone(), pending()).await;
        }
    };
    reactor.block_on(join(attend, play(&theirs, &bytes)));
    assert_eq!(server.load(), Load::default());
    if read_only {
        let extents = reactor.block_on(device.extents(ByteRange::at(ByteOffset(0), SIZE_BYTES)));
        assert!(extents.unwrap().iter().all(|extent| extent.hole));
    }
});

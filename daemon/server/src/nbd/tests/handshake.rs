//! Options, well and badly formed.

use vdm_protocol::nbd::{
    BASE_ALLOCATION, ClientFlags, Command, ErrorCode, ExportSummary, MetaContextRequest,
    OptionCode, OptionHeader, OptionReplyCode as Code, encode_option,
};

use super::probe::SIZE_BYTES;
use super::raw::{Raw, go_bytes, request};
use super::rig::{Setup, export, on_both_engines};

#[test]
fn a_bad_option_is_consumed_and_refused_and_the_handshake_goes_on() {
    on_both_engines(|rig| {
        let mut client = Raw::greet(rig, ClientFlags::all());
        let context = MetaContextRequest { name: "disk", queries: vec![BASE_ALLOCATION] };
        for (option, payload, expected) in [
            (OptionCode(999), vec![7; 100], Code::ERR_UNSUP),
            (OptionCode(999), vec![7; 100_000], Code::ERR_UNSUP),
            (OptionCode::GO, vec![0; 100_000], Code::ERR_TOO_BIG),
            (OptionCode::GO, vec![0xff; 6], Code::ERR_INVALID),
            (OptionCode::GO, vec![], Code::ERR_INVALID),
            (OptionCode::GO, go_bytes("other"), Code::ERR_UNKNOWN),
            (OptionCode::INFO, go_bytes("disk"), Code::ACK),
            (OptionCode::LIST, vec![0], Code::ERR_INVALID),
            (OptionCode::STRUCTURED_REPLY, vec![0], Code::ERR_INVALID),
            (OptionCode::SET_META_CONTEXT, context.to_bytes(), Code::ERR_INVALID),
            (OptionCode::STARTTLS, vec![], Code::ERR_POLICY),
        ] {
            assert_eq!(client.option(option, &payload).0, expected, "{option:?}");
        }
        assert_eq!(client.go("").read(0, 512), [0; 512]);
    });
}

#[test]
fn what_cannot_be_answered_closes_the_connection() {
    on_both_engines(|rig| {
        assert!(Raw::greet(rig, ClientFlags::from_bits_retain(0x10)).is_closed());
        for bytes in [encode_option(OptionCode::EXPORT_NAME, b"other"), vec![0; 16]] {
            let mut client = Raw::greet(rig, ClientFlags::all());
            client.send(&bytes);
            assert!(client.is_closed());
        }
        for (option, payload_bytes, expected) in
            [(OptionCode::GO, u32::MAX, Code::ERR_TOO_BIG), (OptionCode::ABORT, 0, Code::ACK)]
        {
            let mut client = Raw::greet(rig, ClientFlags::all());
            client.send(&OptionHeader { option, payload_bytes }.to_bytes());
            assert_eq!(client.option_reply().0, expected);
            assert!(client.is_closed());
        }
    });
}

#[test]
fn export_name_pads_only_for_old_clients_and_keeps_the_requests_behind_it() {
    on_both_engines(|rig| {
        for (flags, padding_bytes) in [(ClientFlags::all(), 0), (ClientFlags::empty(), 124)] {
            let mut client = Raw::greet(rig, flags);
            let flush = request(Command::FLUSH, 0, 0).to_bytes();
            client.send(&[&encode_option(OptionCode::EXPORT_NAME, b"disk")[..], &flush].concat());
            let summary = ExportSummary::parse(&client.receive(10 + padding_bytes)).unwrap();
            assert_eq!(summary.size_bytes, SIZE_BYTES);
            assert_eq!(client.reply().error, None);
        }
    });
}

#[test]
fn a_refusal_says_why_but_does_not_reveal_a_forbidden_export() {
    let exports = vec![export("down", false, &[]), export("secret", false, &["192.0.2.1"])];
    Setup { exports, ..Setup::default() }.on_both_engines(|rig| {
        let mut client = Raw::greet(rig, ClientFlags::all());
        let mut go = |name| client.option(OptionCode::GO, &go_bytes(name));
        assert_eq!(go("down"), (Code::ERR_UNKNOWN, "its BED is missing".into()));
        let (code, absent) = go("absent");
        assert_eq!(go("secret"), (code, absent.replace("absent", "secret")));
        assert!(go("").1.starts_with("no default export"));
        assert!(!go("a\n\x1b[2J").1.contains(char::is_control));
        client.send(&encode_option(OptionCode::EXPORT_NAME, b"secret"));
        assert!(client.is_closed());
    });
}

#[test]
fn a_context_selected_for_one_export_does_not_apply_to_another() {
    let exports = vec![export("one", false, &[]), export("two", false, &[])];
    Setup { exports, ..Setup::default() }.on_both_engines(|rig| {
        let mut client = Raw::greet(rig, ClientFlags::all());
        client.option(OptionCode::STRUCTURED_REPLY, &[]);
        let context = MetaContextRequest { name: "one", queries: vec![BASE_ALLOCATION] };
        assert_eq!(client.option(OptionCode::SET_META_CONTEXT, &context.to_bytes()).0, Code::ACK);
        let mut client = client.go("two");
        client.send(&request(Command::BLOCK_STATUS, 0, 512).to_bytes());
        assert_eq!(client.error_chunk().0, ErrorCode::Invalid);
    });
}

//! The control packets' bytes, and what happens to bad ones.

mod client;
mod release;
mod samples;

use nix::errno::Errno;
use vdm_protocol::control::*;
use vdm_protocol::policy::Policy;

use crate::samples::{db, replies, requests};

fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

fn unhex(text: &str) -> Vec<u8> {
    let digits: Vec<_> = text.chars().filter_map(|digit| digit.to_digit(16)).collect();
    digits.chunks(2).map(|pair| (pair[0] << 4 | pair[1]) as u8).collect()
}

fn split(packet: &[u8]) -> Result<(Header, &[u8]), PacketError> {
    let (header, body) = packet.split_first_chunk().unwrap();
    Ok((Header::parse(header, REQUEST_BYTES_MAX)?, body))
}

fn request(packet: &[u8]) -> Result<Request, PacketError> {
    split(packet).and_then(|(header, body)| Request::decode(&header, body))
}

fn reply(packet: &[u8]) -> Result<Result<Reply, Failure>, PacketError> {
    split(packet).and_then(|(header, body)| Reply::decode(&header, body))
}

fn packet(code: u16, body: &[u8]) -> Vec<u8> {
    [b"VDMC\0\0", &code.to_le_bytes()[..], &[0; 4], &(body.len() as u32).to_le_bytes(), body]
        .concat()
}

/// A line of a golden file holds every form that one sample has had, oldest first. All must still
/// be read, and the last is what is written. When a field is added, append to the line.
fn check_golden<T: PartialEq + std::fmt::Debug>(
    golden: &str,
    samples: Vec<T>,
    encode: fn(&T) -> Vec<u8>,
    decode: fn(&[u8]) -> T,
) {
    let mut lines = golden.lines();
    for sample in samples {
        let forms: Vec<_> = lines.next().unwrap_or_default().split(' ').collect();
        assert_eq!(hex(&encode(&sample)), forms[forms.len() - 1], "{sample:?}");
        for form in forms {
            assert_eq!(decode(&unhex(form)), sample);
        }
    }
    assert_eq!(lines.next(), None);
}

#[test]
fn every_packet_keeps_its_bytes() {
    check_golden(include_str!("requests.hex"), requests(), Request::encode, |bytes| {
        request(bytes).unwrap()
    });
    check_golden(include_str!("replies.hex"), replies(), Reply::encode, |bytes| {
        reply(bytes).unwrap().unwrap()
    });
}

#[test]
fn the_manuals_example_is_exact() {
    let asked = "56444d43 0000 0a00 00000000 10000000  a2 64 6e616d65 62 6462 65 666c616773 01";
    assert_eq!(
        Request::GetAttributes { name: db(), flags: StatsFlags::Return }.encode(),
        unhex(asked)
    );
    let refused = unhex("56444d43 0000 0000 02000000 0c000000  a1 67 6d657373616765 62 6e6f");
    assert_eq!(Failure::new(2, "no").encode(), refused);
    assert_eq!(reply(&refused), Ok(Err(Failure::new(2, "no"))));
}

#[test]
fn maps_are_framed_as_the_manual_says() {
    assert_eq!(Request::List {}.encode(), packet(2, b"\xa0"));
    assert!(request(&packet(2, b"")).is_err());
    assert_eq!(request(&packet(16, b"\xbf\x64name\x62db\xff")), Ok(Request::Flush { name: db() }));
    let no_duplex = Request::ConnectLists { name: db(), slots: 1, duplex: None };
    assert_eq!(request(&packet(31, b"\xa2\x64name\x62db\x65slots\x01")), Ok(no_duplex));
    let attributes = replies().into_iter().find(|reply| matches!(reply, Reply::Attributes(_)));
    let bytes = attributes.unwrap().encode();
    assert_eq!((bytes[HEADER_BYTES], bytes.last()), (0xbf, Some(&0xff)));
}

#[test]
fn bad_requests_get_their_errno_and_a_reason() {
    let cases = [
        (b"GET / HTTP/1.1\r\n".to_vec(), Errno::EPROTO, "not a vdmcache control packet"),
        (unhex("56444d43 0100 0100 00000000 01000000 a0"), Errno::EPROTONOSUPPORT, "version 1"),
        (unhex("56444d43 0000 0100 00000000 01000100"), Errno::EMSGSIZE, "65537 bytes"),
        (packet(999, b"\xa0"), Errno::ENOTTY, "command 999"),
        (packet(1, b"\xa0\0"), Errno::EINVAL, "bytes follow"),
        (packet(16, b"\xa0"), Errno::EINVAL, "missing field `name`"),
        (packet(16, b"\xa1\x64name\x62.."), Errno::EINVAL, "not a volume name"),
        (packet(16, b"\xa2\x64name\x61a\x61\n\xf5"), Errno::EINVAL, r"unknown field `\n`"),
        (packet(10, b"\xa2\x64name\x61a\x65flags\x03"), Errno::EINVAL, "flags field"),
        (
            packet(11, b"\xa2\x64name\x61a\x66update\xa1\x61x\x01"),
            Errno::EINVAL,
            "unknown field `x`",
        ),
        (
            packet(16, b"\xa1\x64name\x7b\x7f\xff\xff\xff\xff\xff\xff\xff"),
            Errno::EINVAL,
            "ends inside",
        ),
    ];
    for (bytes, errno, reason) in cases {
        let failure = Failure::from(request(&bytes).unwrap_err());
        assert_eq!(failure.errno, errno as i32, "{failure}");
        assert!(failure.message.contains(reason), "{failure}");
    }
}

#[test]
fn a_newer_daemons_extra_field_is_skipped_unless_it_would_exhaust_the_stack() {
    assert_eq!(reply(&packet(0, b"\xa1\x61x\x81\x01")), Ok(Ok(Reply::Done)));
    let deep = [&b"\xa1\x61x"[..], &[0x81; 60_000], b"\x01"].concat();
    assert!(reply(&packet(0, &deep)).unwrap_err().to_string().contains("too deeply"));
}

#[test]
fn a_cut_body_is_an_error_and_no_damage_is_a_panic() {
    let packets = requests()
        .iter()
        .map(Request::encode)
        .chain(replies().iter().map(Reply::encode))
        .collect::<Vec<_>>();
    for whole in packets {
        for at in HEADER_BYTES..whole.len() {
            assert!(request(&whole[..at]).is_err() && reply(&whole[..at]).is_err());
            for byte in [0x1b, 0x3b, 0x7b, 0x9b, 0xbf, 0xc2, 0xff] {
                let mut damaged = whole.clone();
                damaged[at] = byte;
                let _ = (request(&damaged), reply(&damaged));
            }
        }
    }
}

#[test]
fn only_reading_needs_no_privilege() {
    let open: Vec<_> =
        requests().iter().filter(|request| !request.needs_privilege()).map(Request::code).collect();
    assert_eq!(open, [1, 2, 10, 12, 14, 15, 18, 19, 26, 29, 30, 31, 46]);
    assert!(Request::GetAttributes { name: db(), flags: StatsFlags::Reset }.needs_privilege());
    assert!(
        !Request::GetFedStats { name: db(), fed: None, flags: StatsFlags::Return }
            .needs_privilege()
    );
}

#[test]
fn two_updates_do_not_undo_each_other() {
    let first = PolicyUpdate { write_through: Some(true), ..PolicyUpdate::default() };
    let second = PolicyUpdate { read_retention: Some(5), ..PolicyUpdate::default() };
    let both = Policy { write_through: true, read_retention: 5, ..Policy::default() };
    assert_eq!(second.apply(first.apply(Policy::default())), both);
}

//! The transmission phase: validity, order and errors.

use std::io::Write;
use std::thread;

use vdm_io::DeviceError;
use vdm_protocol::nbd::{Command, CommandFlags, ErrorCode, Request, SimpleReply};

use super::probe::{SIZE_BYTES, SLOW};
use super::raw::{Raw, request, write_bytes};
use super::rig::{Setup, export, on_both_engines};
use super::{KIB, MIB, eventually, noise};

fn flagged(flags: CommandFlags, request: Request) -> Request {
    Request { flags, ..request }
}

#[test]
fn payloads_of_every_size_class_come_back_on_both_paths() {
    on_both_engines(|rig| {
        let mut client = Raw::open(rig, "disk");
        for offset in [512, SLOW] {
            for bytes in [512, 16 * KIB, 16 * KIB + 512, 256 * KIB, MIB + 512, 32 * MIB] {
                let data = noise(bytes.min(MIB + 512)).repeat(32)[..bytes as usize].to_vec();
                client.write(offset, &data);
                assert!(client.read(offset, bytes) == data, "{bytes} bytes at {offset}");
            }
        }
    });
}

#[test]
fn an_invalid_request_gets_its_error_and_never_reaches_the_device() {
    use ErrorCode::{Invalid, NoSpace};
    on_both_engines(|rig| {
        let mut client = Raw::open(rig, "disk");
        let last = SIZE_BYTES - 512;
        for (request, expected) in [
            (request(Command::READ, last, 1024), Invalid),
            (request(Command::TRIM, last, 1024), Invalid),
            (request(Command::CACHE, last, 1024), Invalid),
            (request(Command::WRITE, last, 1024), NoSpace),
            (request(Command::WRITE_ZEROES, last, 1024), NoSpace),
            (request(Command::WRITE, u64::MAX - 511, 1024), NoSpace),
            (request(Command::READ, u64::MAX - 511, 1024), Invalid),
            (request(Command::READ, 1, 512), Invalid),
            (request(Command::WRITE, 0, 513), Invalid),
            (request(Command::READ, last + 1, 512), Invalid),
            (request(Command::WRITE, last, 513), NoSpace),
            (request(Command::READ, 0, 0), Invalid),
            (request(Command::READ, 0, 32 * MIB + 512), Invalid),
            (request(Command::WRITE, 0, 32 * MIB + 512), Invalid),
            (request(Command::FLUSH, 0, 512), Invalid),
            (request(Command::BLOCK_STATUS, 0, 512), Invalid),
            (request(Command(99), 0, 512), Invalid),
            (flagged(CommandFlags::DF, request(Command::READ, 0, 512)), Invalid),
            (flagged(CommandFlags::NO_HOLE, request(Command::WRITE, 0, 512)), Invalid),
            (
                flagged(CommandFlags::from_bits_retain(1 << 15), request(Command::FLUSH, 0, 0)),
                Invalid,
            ),
        ] {
            assert_eq!(client.ask(request), Some(expected), "{request:?}");
        }
        assert_eq!(rig.log(), [""; 0]);
        assert_eq!(client.read(last, 512), [0; 512]);
    });
}

#[test]
fn a_read_only_export_refuses_every_change() {
    Setup { exports: vec![export("disk", true, &[])], ..Setup::default() }.on_both_engines(|rig| {
        let mut client = Raw::open(rig, "disk");
        for command in [Command::WRITE, Command::TRIM, Command::WRITE_ZEROES] {
            assert_eq!(client.ask(request(command, 0, 512)), Some(ErrorCode::NotPermitted));
        }
        assert_eq!(client.read(0, 512), [0; 512]);
    });
}

#[test]
fn a_bad_magic_closes_that_connection_only_and_after_its_earlier_replies() {
    on_both_engines(|rig| {
        let (mut good, mut bad) = (Raw::open(rig, "disk"), Raw::open(rig, "disk"));
        bad.send(&[write_bytes(0, &[5; 512]), vec![0; 28]].concat());
        assert_eq!(bad.reply().error, None);
        assert!(bad.is_closed());
        assert_eq!(good.read(0, 512), [5; 512]);
    });
}

#[test]
fn fua_is_legal_everywhere_and_syncs_after_each_change() {
    on_both_engines(|rig| {
        let mut client = Raw::open(rig, "disk");
        let (fua, longest) = (CommandFlags::FUA, u32::MAX - 511);
        let zero_flags = fua | CommandFlags::NO_HOLE | CommandFlags::FAST_ZERO;
        for (flags, command, bytes, expected) in [
            (fua, Command::WRITE, 512, &["write", "sync"][..]),
            (fua, Command::WRITE, MIB, &["write", "sync"]),
            (fua, Command::TRIM, longest, &["trim", "sync"]),
            (zero_flags, Command::WRITE_ZEROES, longest, &["zero no_hole=true fast=true", "sync"]),
            (CommandFlags::empty(), Command::WRITE_ZEROES, 512, &["zero no_hole=false fast=false"]),
            (fua, Command::FLUSH, 0, &["sync"]),
            (fua, Command::CACHE, longest, &["prefetch"]),
            (fua, Command::READ, 512, &["read now"]),
        ] {
            assert_eq!(client.ask(flagged(flags, request(command, 0, bytes))), None);
            assert_eq!(std::mem::take(&mut rig.probe.state().log), expected);
        }
    });
}

#[test]
fn requests_begin_in_order_and_are_answered_as_they_end() {
    on_both_engines(|rig| {
        let mut client = Raw::open(rig, "disk");
        rig.probe.hold();
        let trim = request(Command::TRIM, SLOW + 512, 512).to_bytes().to_vec();
        let read = request(Command::READ, 512, 512).to_bytes().to_vec();
        client
            .send(&[write_bytes(SLOW, &[1; 512]), write_bytes(0, &[2; 512]), trim, read].concat());
        assert_eq!([client.reply().cookie, client.reply().cookie], [0, 512]);
        assert_eq!(client.receive(512), [0; 512]);
        assert_eq!(rig.log(), ["write", "write now", "trim", "read now"]);
        rig.probe.release();
        assert_eq!(client.reply().cookie + client.reply().cookie, 2 * SLOW + 512);
    });
}

#[test]
fn a_device_error_has_a_legal_code_and_brings_no_data() {
    on_both_engines(|rig| {
        let (mut simple, mut structured) = (Raw::open(rig, "disk"), Raw::open_structured(rig));
        let read = request(Command::READ, SLOW, 512);
        let fast_zero = flagged(CommandFlags::FAST_ZERO, request(Command::WRITE_ZEROES, 0, 512));
        for (failure, request, expected) in [
            (DeviceError::Io("bad block".into()), read, ErrorCode::Io),
            (DeviceError::Missing("gone".into()), request(Command::FLUSH, 0, 0), ErrorCode::Io),
            (
                DeviceError::NoSpace("full".into()),
                request(Command::TRIM, 0, 512),
                ErrorCode::NoSpace,
            ),
            (DeviceError::Unsupported, fast_zero, ErrorCode::NotSupported),
            (DeviceError::Unsupported, read, ErrorCode::Io),
        ] {
            rig.probe.state().failure = Some(failure.clone());
            assert_eq!(simple.ask(request), Some(expected));
            structured.send(&request.to_bytes());
            assert_eq!(structured.error_chunk(), (expected, failure.to_string()));
        }
        structured.send(&flagged(CommandFlags::DF, request(Command::READ, 0, 64 * MIB)).to_bytes());
        assert_eq!(structured.error_chunk().0, ErrorCode::Overflow);
    });
}

#[test]
fn a_stream_of_mixed_requests_survives_being_cut_anywhere() {
    on_both_engines(|rig| {
        let mut random = fastrand::Rng::with_seed(1);
        let (mut stream, mut expected) = (Vec::new(), Vec::new());
        for index in 0..400 {
            let offset = u64::from(index * MIB) + if random.bool() { SLOW } else { 0 };
            let data = noise(512 * random.choice([1, 8, 8, 8, 32, 33, 200]).unwrap());
            stream.extend(write_bytes(offset, &data));
            let read = request(Command::READ, offset, data.len() as u32);
            stream.extend(Request { cookie: offset + 1, ..read }.to_bytes());
            expected.push(Some(data));
        }
        let mut client = Raw::open(rig, "disk");
        let mut sender = client.0.try_clone().unwrap();
        thread::spawn(move || {
            let mut rest = &stream[..];
            while !rest.is_empty() {
                let most = 1 << random.u32(..19);
                let part = rest.split_off(..random.usize(1..=most).min(rest.len())).unwrap();
                sender.write_all(part).unwrap();
            }
        });
        for _ in 0..800 {
            let SimpleReply { cookie, error: None } = client.reply() else { panic!("an error") };
            if cookie % 2 == 1 {
                let data = expected[(cookie % SLOW / u64::from(MIB)) as usize].take().unwrap();
                assert!(client.receive(data.len()) == data, "cookie {cookie}");
            }
        }
    });
}

#[test]
fn a_client_may_send_a_large_write_before_it_reads_its_replies() {
    on_both_engines(|rig| {
        let mut client = Raw::open(rig, "disk");
        client.send(&request(Command::READ, 0, 8 * MIB).to_bytes().repeat(2));
        client.send(&write_bytes(0, &vec![1; 8 * MIB as usize]));
        eventually(|| rig.log().len() == 3);
    });
}

#[test]
fn a_write_that_is_cut_short_changes_nothing() {
    on_both_engines(|rig| {
        for bytes in [4 * KIB, MIB] {
            Raw::open(rig, "disk").send(&write_bytes(0, &noise(bytes))[..bytes as usize]);
        }
        eventually(|| rig.server.load().connections == 0);
        assert_eq!(rig.log(), [""; 0]);
    });
}

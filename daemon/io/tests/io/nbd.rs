//! The NBD client against nbdkit and qemu-nbd.

use std::fs;
use std::os::unix::net::UnixStream;
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use futures_util::future::{join, join_all};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use vdm_io::{ByteRange, DeviceError, IoBuf, Listener, ZeroMode};
use vdm_protocol::nbd::{
    ExportSummary, Greeting, OptionCode, OptionHeader, OptionReply, OptionReplyCode, ServerFlags,
    SimpleReply, TransmissionFlags,
};

use crate::contract::{exercise, hole_bytes, read, write};
use crate::support::{
    READ_ONLY, Scratch, make_certificates, noise, on_both_engines, open, open_with, run,
};

const SIZE: u64 = 2 << 20;

/// Keeps writes in a file of its own until a flush, so killing it loses them as a power cut would.
const FORGETFUL: &str = "nbdkit --filter=cache file DIR/disk cache=writeback";

pub struct Server(Child);

impl Server {
    /// In `line`, DIR stands for the scratch directory.
    pub fn start(scratch: &Scratch, line: &str) -> Self {
        let (socket, ready) = (scratch.path("socket"), scratch.path("pid"));
        let _ = (fs::remove_file(&socket), fs::remove_file(&ready));
        let mut words = line.split(' ').map(|word| word.replace("DIR/", &scratch.path("")));
        let mut command = Command::new(words.next().unwrap());
        if line.starts_with("nbdkit") {
            command.args(["--exit-with-parent", "-P", &ready, "-U", &socket]);
        } else {
            command.args(["-t", "-f", "raw", "--pid-file", &ready, "-k", &socket]);
        }
        let log = fs::File::create(scratch.path("log")).unwrap();
        let mut server =
            Self(command.args(words).stdin(Stdio::null()).stderr(log).spawn().unwrap());
        while !fs::exists(&ready).unwrap() || UnixStream::connect(&socket).is_err() {
            assert_eq!(
                server.0.try_wait().unwrap(),
                None,
                "{line}: {:?}",
                fs::read_to_string(scratch.path("log"))
            );
            std::thread::sleep(Duration::from_millis(5));
        }
        server
    }

    /// nbdkit, with a shell script for its plugin.
    fn scripted(scratch: &Scratch, script: &str) -> Self {
        fs::write(scratch.path("source"), format!("#!/bin/sh\n{script}\n")).unwrap();
        // Were it written here, another test's child could hold it open and make it unrunnable.
        run(Command::new("install").args([scratch.path("source"), scratch.path("plugin")]));
        Self::start(scratch, "nbdkit sh DIR/plugin")
    }

    fn signal(&self, signal: Signal) {
        kill(Pid::from_raw(self.0.id() as i32), signal).unwrap();
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = (self.0.kill(), self.0.wait());
    }
}

pub fn uri(scratch: &Scratch, reconnect_seconds: u32) -> String {
    format!("nbd+unix:///?socket={}&x-reconnect={reconnect_seconds}", scratch.path("socket"))
}

#[test]
fn servers_with_many_features_or_few_keep_the_contract() {
    let strict = "blocksize-minimum=4096 blocksize-maximum=64K blocksize-error-policy=error";
    let servers = [
        "nbdkit file DIR/disk",
        "nbdkit --no-sr --filter=nozero file DIR/disk",
        &format!("nbdkit --filter=blocksize-policy file DIR/disk {strict}"),
        "qemu-nbd --discard=unmap DIR/disk",
    ];
    on_both_engines(async |reactor| {
        for line in servers {
            let scratch = Scratch::new();
            let disk = scratch.file("disk", SIZE);
            let _server = Server::start(&scratch, line);
            let device = open(&reactor, &uri(&scratch, 0)).await.unwrap();
            let expected_holes = if line.contains("--no-sr") { 0 } else { SIZE };
            assert_eq!(hole_bytes(&*device).await, expected_holes, "{line}");
            assert!(exercise(&*device).await == fs::read(&disk).unwrap(), "{line}");
            device.close().await.unwrap();
            assert_eq!(read(&*device, 0, 512).await, Err(DeviceError::ShuttingDown));
        }
    });
}

#[test]
fn tls_works_with_both_servers_and_is_never_skipped() {
    let scratch = Scratch::new();
    make_certificates(scratch.0.path());
    let disk = scratch.file("disk", SIZE);
    let plain = uri(&scratch, 0);
    let secure =
        format!("{}&tls-certificates={}", plain.replacen("nbd", "nbds", 1), scratch.path(""));
    let credentials = "tls-creds-x509,id=tls,endpoint=server,dir=DIR/";
    on_both_engines(async |reactor| {
        let refusal = async |text: &str| open(&reactor, text).await.err().unwrap().to_string();
        for line in [
            "nbdkit --tls=require --tls-certificates=DIR/ --tls-verify-peer file DIR/disk",
            &format!("qemu-nbd --object {credentials} --tls-creds tls DIR/disk"),
        ] {
            let _server = Server::start(&scratch, line);
            assert!(refusal(&plain).await.contains("requires TLS"));
            assert!(refusal(&format!("{secure}&tls-hostname=other")).await.contains("other"));
            let device = open(&reactor, &secure).await.unwrap();
            assert!(exercise(&*device).await == fs::read(&disk).unwrap());
        }
        let _server = Server::start(&scratch, "nbdkit --tls=off file DIR/disk");
        assert!(refusal(&secure).await.contains("does not offer TLS"));
    });
}

#[test]
fn unflushed_changes_are_repeated_in_order_after_a_restart() {
    on_both_engines(async |reactor| {
        for (line, signal) in [
            (FORGETFUL, Signal::SIGKILL),
            (FORGETFUL, Signal::SIGTERM),
            ("qemu-nbd DIR/disk", Signal::SIGKILL),
        ] {
            let scratch = Scratch::new();
            let disk = scratch.file("disk", SIZE);
            let server = Server::start(&scratch, line);
            let device = open(&reactor, &uri(&scratch, 600)).await.unwrap();
            let mut model = noise(3, SIZE as usize);
            write(&*device, 0, &model).await.unwrap();
            device.sync().await.unwrap();
            let flushed = model.clone();
            for step in 0..300 {
                let start = step * 7 % 40 * 512;
                let part = &mut model[start as usize..][..8192];
                part.fill(if step % 5 == 0 { 0 } else { step as u8 });
                match step % 5 {
                    0 => {
                        device
                            .zero(ByteRange { start, end: start + 8192 }, ZeroMode::default())
                            .await
                    }
                    _ => write(&*device, start, part).await,
                }
                .unwrap();
            }
            server.signal(signal);
            let restart = async {
                reactor.sleep(Duration::from_millis(150)).await;
                drop(server);
                assert!(line != FORGETFUL || fs::read(&disk).unwrap() == flushed);
                Server::start(&scratch, line)
            };
            let (seen, _server) = join(read(&*device, 0, model.len()), restart).await;
            assert!(seen.unwrap() == model);
            device.sync().await.unwrap();
            assert!(fs::read(&disk).unwrap() == model);
        }
    });
}

#[test]
fn nothing_is_lost_when_the_server_is_killed_under_load() {
    on_both_engines(async |reactor| {
        let scratch = Scratch::new();
        let disk = scratch.file("disk", SIZE);
        let mut server = Server::start(&scratch, FORGETFUL);
        let device = open(&reactor, &uri(&scratch, 600)).await.unwrap();
        let (writes, stop) = (std::cell::Cell::new(0), std::cell::Cell::new(false));
        let writer = async |index: u64| {
            let mut last = vec![0; 8192];
            while !stop.get() {
                assert!(read(&*device, index * 8192, 8192).await.unwrap() == last);
                let number = writes.replace(writes.get() + 1);
                last = noise(number, 8192);
                write(&*device, index * 8192, &last).await.unwrap();
                if number % 97 == 0 {
                    device.sync().await.unwrap();
                }
            }
            last
        };
        let killer = async {
            for _ in 0..5 {
                let enough = writes.get() + 400;
                while writes.get() < enough {
                    reactor.sleep(Duration::from_millis(1)).await;
                }
                drop(server);
                server = Server::start(&scratch, FORGETFUL);
            }
            stop.set(true);
            server
        };
        let (model, _server) = join(join_all((0..SIZE / 8192).map(writer)), killer).await;
        device.sync().await.unwrap();
        assert!(fs::read(&disk).unwrap() == model.concat());
    });
}

#[test]
fn a_full_log_is_flushed_without_being_asked() {
    on_both_engines(async |reactor| {
        let scratch = Scratch::new();
        let disk = scratch.file("disk", SIZE);
        let _server = Server::start(&scratch, FORGETFUL);
        let device = open(&reactor, &uri(&scratch, 0)).await.unwrap();
        for _ in 0..40 {
            write(&*device, 0, &vec![9; SIZE as usize]).await.unwrap();
        }
        assert!(fs::read(&disk).unwrap() == vec![9; SIZE as usize]);
    });
}

#[test]
fn a_stall_longer_than_the_reconnect_limit_is_no_error() {
    on_both_engines(async |reactor| {
        let scratch = Scratch::new();
        let disk = scratch.file("disk", SIZE);
        let server = Server::start(&scratch, "nbdkit file DIR/disk");
        let device = open(&reactor, &uri(&scratch, 0)).await.unwrap();
        server.signal(Signal::SIGSTOP);
        let writes =
            join_all((1..=8).map(async |fill| write(&*device, 0, &vec![fill; 1 << 20]).await));
        let resume = async {
            reactor.sleep(Duration::from_millis(300)).await;
            server.signal(Signal::SIGCONT);
        };
        for written in join(writes, resume).await.0 {
            written.unwrap();
        }
        device.sync().await.unwrap();
        assert!(fs::read(&disk).unwrap()[..1 << 20] == vec![8; 1 << 20]);
    });
}

#[test]
fn a_server_that_stays_away_or_comes_back_changed_fails_for_good() {
    on_both_engines(async |reactor| {
        for (successor, complaint) in [
            (None, "cannot connect"),
            (Some("nbdkit memory 4M"), "had 2097152 bytes, and came back with 4194304"),
            (Some("nbdkit -r memory 2M"), "abilities"),
            (Some("nbdkit --filter=error memory 2M error-pwrite-rate=1"), "cannot write"),
        ] {
            let scratch = Scratch::new();
            let server = Server::start(&scratch, "nbdkit memory 2M");
            let device = open(&reactor, &uri(&scratch, 0)).await.unwrap();
            write(&*device, 0, &[1; 512]).await.unwrap();
            drop(server);
            let successor = successor.map(|line| Server::start(&scratch, line));
            let failure = device.sync().await.unwrap_err();
            assert!(failure.to_string().contains(complaint), "{failure}");
            drop(successor);
            let _server = Server::start(&scratch, "nbdkit memory 2M");
            assert_eq!(device.sync().await, Err(failure.clone()));
            assert_eq!(read(&*device, 0, 512).await, Err(failure));
        }
    });
}

#[test]
fn refusals_keep_their_meaning_and_a_failed_flush_lasts() {
    on_both_engines(async |reactor| {
        let scratch = Scratch::new();
        assert!(matches!(open(&reactor, &uri(&scratch, 0)).await, Err(DeviceError::Missing(_))));
        let server = Server::start(&scratch, "nbdkit -r memory 2M");
        assert!(matches!(open(&reactor, &uri(&scratch, 0)).await, Err(DeviceError::Invalid(_))));
        open_with(&reactor, &uri(&scratch, 0), READ_ONLY).await.unwrap();
        drop(server);

        let plugin = "case $1 in get_size) echo 2M;; can_write|can_flush) ;; \
            pread) head -c $3 /dev/zero;; \
            pwrite) cat >/dev/null; [ $4 = 0 ] || { echo ENOSPC >&2; exit 1; };; \
            flush) [ -e $tmpdir/once ] || { touch $tmpdir/once; echo EIO >&2; exit 1; };; \
            *) exit 2;; esac";
        let _server = Server::scripted(&scratch, plugin);
        let device = open(&reactor, &uri(&scratch, 600)).await.unwrap();
        assert!(matches!(write(&*device, 512, &[1; 512]).await, Err(DeviceError::NoSpace(_))));
        write(&*device, 0, &[1; 512]).await.unwrap();
        for _ in 0..2 {
            assert!(device.sync().await.unwrap_err().to_string().contains("failed a flush"));
        }
    });
}

#[test]
fn an_old_server_works_over_tcp_until_it_answers_what_was_not_asked() {
    on_both_engines(async |reactor| {
        let listener = Listener::bind_tcp(&reactor, "127.0.0.1:0".parse().unwrap()).unwrap();
        let uri = format!("nbd://{}/name", listener.tcp_address().unwrap());
        let server = async {
            let stream = listener.accept().await.unwrap();
            let receive = async |bytes| stream.recv_exact(IoBuf::zeroed(bytes), 0).await.unwrap();
            let send = async |bytes: &[u8]| stream.send_bytes(bytes).await.unwrap();
            send(&Greeting { flags: ServerFlags::FIXED_NEWSTYLE }.to_bytes()).await;
            receive(4).await;
            loop {
                let header = OptionHeader::parse(&receive(16).await).unwrap().unwrap();
                let payload = receive(header.payload_bytes as usize).await;
                if header.option == OptionCode::EXPORT_NAME {
                    break assert_eq!(&*payload, b"name");
                }
                let (code, mut refusal) = (OptionReplyCode::ERR_UNSUP, Vec::new());
                OptionReply { option: header.option, code, payload: &[] }.encode(&mut refusal);
                send(&refusal).await;
            }
            send(
                &ExportSummary { size_bytes: SIZE, flags: TransmissionFlags::HAS_FLAGS }.to_bytes(),
            )
            .await;
            send(&[0; ExportSummary::PADDING_BYTES]).await;
            let cookie =
                vdm_protocol::nbd::Request::parse(&receive(28).await).unwrap().unwrap().cookie;
            let reply = [&SimpleReply { cookie, error: None }.to_bytes()[..], &[4; 512]].concat();
            send(&reply).await;
            receive(28).await;
            send(&reply).await;
        };
        let client = async {
            let device = open(&reactor, &uri).await.unwrap();
            assert_eq!(read(&*device, 0, 512).await.unwrap(), [4; 512]);
            device.sync().await.unwrap();
            let failure = read(&*device, 512, 512).await.unwrap_err();
            assert!(failure.to_string().contains("broke the NBD protocol"), "{failure}");
        };
        join(server, client).await;
    });
}

#[test]
fn trims_and_zeroes_that_are_too_long_go_in_parts() {
    on_both_engines(async |reactor| {
        let scratch = Scratch::new();
        let done = scratch.path("done");
        let script = format!(
            "case $1 in get_size) echo 8M;; can_write|can_flush|can_trim|can_zero|can_fast_zero|flush) ;; \
             trim|zero) [ $3 -le 1048576 ] || {{ echo EOVERFLOW >&2; exit 1; }}; echo $1 $4 $3 >>{done};; \
             *) exit 2;; esac"
        );
        let _server = Server::scripted(&scratch, &script);
        let device = open(&reactor, &uri(&scratch, 0)).await.unwrap();
        let range = ByteRange { start: 512, end: 512 + (5 << 19) };
        device.trim(range).await.unwrap();
        device.zero(range, ZeroMode { no_hole: false, fast_only: true }).await.unwrap();
        let done = fs::read_to_string(done).unwrap();
        let done: std::collections::BTreeSet<_> = done.lines().collect();
        for command in ["trim", "zero"] {
            for part in ["512 1048576", "1049088 1048576", "2097664 524288"] {
                assert!(done.contains(&*format!("{command} {part}")), "{done:?}");
            }
        }
        assert_eq!(done.len(), 6);
    });
}

#[test]
fn only_a_writable_export_with_no_flush_draws_a_warning() {
    on_both_engines(async |reactor| {
        let scratch = Scratch::new();
        let server = Server::scripted(
            &scratch,
            "case $1 in get_size) echo 2M;; can_write) ;; *) exit 2;; esac",
        );
        let warnings = async |options| {
            open_with(&reactor, &uri(&scratch, 0), options).await.unwrap().warnings()
        };
        assert!(warnings(Default::default()).await.concat().contains("offers no flush"));
        assert!(warnings(READ_ONLY).await.is_empty());
        drop(server);
        let _server = Server::start(&scratch, "nbdkit memory 2M");
        assert!(warnings(Default::default()).await.is_empty());
    });
}

#[test]
fn closing_fails_a_request_that_waits_for_a_new_connection() {
    on_both_engines(async |reactor| {
        let scratch = Scratch::new();
        let server = Server::start(&scratch, "nbdkit memory 2M");
        let device = open(&reactor, &uri(&scratch, 600)).await.unwrap();
        drop(server);
        // It takes the connection, and never says a word.
        fs::remove_file(scratch.path("socket")).unwrap();
        let mute = std::os::unix::net::UnixListener::bind(scratch.path("socket")).unwrap();
        mute.set_nonblocking(true).unwrap();
        let close = async {
            let _connection = loop {
                reactor.sleep(Duration::from_millis(5)).await;
                if let Ok(connection) = mute.accept() {
                    break connection;
                }
            };
            device.close().await.unwrap();
            _connection
        };
        let both = reactor.timeout(Duration::from_secs(60), join(read(&*device, 0, 512), close));
        assert_eq!(both.await.expect("the read still waits").0, Err(DeviceError::ShuttingDown));
    });
}

#[test]
fn a_stopped_server_can_be_closed_and_cannot_be_opened() {
    let reactor = vdm_io::Reactor::new(vdm_io::EngineKind::Auto, Default::default()).unwrap();
    reactor.block_on(async {
        let scratch = Scratch::new();
        let (server, uri) = (Server::start(&scratch, "nbdkit memory 2M"), uri(&scratch, 600));
        let device = open(&reactor, &uri).await.unwrap();
        server.signal(Signal::SIGSTOP);
        // A signal takes a moment to stop every thread.
        while reactor.timeout(Duration::from_secs(1), read(&*device, 0, 512)).await.is_some() {}
        let closing = join(write(&*device, 0, &[1; 512]), device.close());
        let (closed, reopened) = join(closing, open(&reactor, &uri)).await;
        assert_eq!(closed, (Err(DeviceError::ShuttingDown), Ok(())));
        assert!(matches!(reopened, Err(DeviceError::Missing(_))));
    });
}

#[test]
fn a_socket_may_be_in_the_abstract_namespace() {
    use std::os::linux::net::SocketAddrExt;
    use std::os::unix::net::{SocketAddr, UnixListener};
    on_both_engines(async |reactor| {
        let scratch = Scratch::new();
        let _server = Server::start(&scratch, "nbdkit memory 2M");
        let name = scratch.path("abstract");
        let listener =
            UnixListener::bind_addr(&SocketAddr::from_abstract_name(&name).unwrap()).unwrap();
        let far = UnixStream::connect(scratch.path("socket")).unwrap();
        std::thread::spawn(move || {
            let (near, _) = listener.accept().unwrap();
            std::thread::scope(|scope| {
                scope.spawn(|| std::io::copy(&mut &near, &mut &far));
                let _ = std::io::copy(&mut &far, &mut &near);
            });
        });
        let device = open(&reactor, &format!("nbd+unix:///?socket=%00{name}")).await.unwrap();
        assert_eq!(device.info().size_bytes, SIZE);
    });
}

//! Which servers' certificates the NBD client takes, beside libnbd.

use std::process::Command;

use vdm_io::{DeviceError, EngineKind, Listener, Reactor};
use vdm_protocol::nbd::{Greeting, OptionCode, OptionReply, OptionReplyCode, ServerFlags};

use crate::nbd::{Server, uri};
use crate::support::{Scratch, make_certificates, on_both_engines, open, run};

const NEW_KEY: &str = "-newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes";

fn openssl(scratch: &Scratch, line: &str) {
    run(Command::new("openssl").current_dir(scratch.0.path()).args(line.split_whitespace()));
}

fn secure_uri(scratch: &Scratch) -> String {
    uri(scratch, 0).replacen("nbd", "nbds", 1)
}

fn libnbd_connects(scratch: &Scratch) -> bool {
    let script = format!(
        "h.set_uri_allow_local_file(True); h.connect_uri('nbds+unix:///?socket={}&tls-certificates={}')",
        scratch.path("socket"),
        scratch.path("")
    );
    Command::new("/usr/bin/python3")
        .args(["-m", "nbd", "-c", &script])
        .output()
        .unwrap()
        .status
        .success()
}

#[test]
fn certificates_of_ones_own_making_are_judged_as_libnbd_judges_them() {
    let request = |name: &str| format!("req {NEW_KEY} -keyout server-key.pem -subj /CN={name}");
    let version_3 = |name, more: &str| {
        vec![format!(
            "{} -x509 -out server-cert.pem -CA ca-cert.pem -CAkey ca-key.pem -addext basicConstraints=CA:FALSE {more}",
            request(name)
        )]
    };
    let version_1 = |name, signer: &str, more: &str| {
        vec![
            format!(
                "req -x509 {NEW_KEY} -subj /CN=authority -keyout impostor-key.pem -out impostor-cert.pem"
            ),
            format!("{} -out request", request(name)),
            format!(
                "x509 -req -in request -out server-cert.pem -CA {signer}-cert.pem -CAkey {signer}-key.pem {more}"
            ),
        ]
    };
    let self_signed = format!("{} -x509 -out server-cert.pem", request("localhost"));
    let trust_it = "x509 -in server-cert.pem -out ca-cert.pem".to_owned();
    let limited = format!(
        "req -x509 {NEW_KEY} -subj /CN=authority -keyout ca-key.pem -out ca-cert.pem -addext nameConstraints=permitted;DNS:example.org"
    );
    let reactor = Reactor::new(EngineKind::Auto, Default::default()).unwrap();
    for (steps, is_good) in [
        (version_3("localhost", ""), true),
        (version_3("other", ""), false),
        (version_3("localhost", "-addext subjectAltName=DNS:other"), false),
        ([vec![limited], version_3("localhost", "")].concat(), false),
        (version_1("localhost", "ca", ""), true),
        (version_1("other", "ca", ""), false),
        (version_1("localhost", "impostor", ""), false),
        (version_1("localhost", "ca", "-days -1"), false),
        (vec![self_signed.clone(), trust_it], true),
        (vec![self_signed], false),
    ] {
        let scratch = Scratch::new();
        make_certificates(scratch.0.path());
        for step in &steps {
            openssl(&scratch, step);
        }
        let _server =
            Server::start(&scratch, "nbdkit --tls=require --tls-certificates=DIR/ memory 2M");
        let text =
            format!("{}&tls-type=x509&tls-certificates={}", secure_uri(&scratch), scratch.path(""));
        match reactor.block_on(open(&reactor, &text)) {
            Ok(_) if is_good => {}
            Err(DeviceError::Invalid(_)) if !is_good => {}
            outcome => panic!("{steps:?}: {:?}", outcome.err()),
        }
        assert!(!is_good || libnbd_connects(&scratch), "{steps:?}");
        let unverified = format!("{}&tls-verify-peer=0", secure_uri(&scratch));
        reactor.block_on(open(&reactor, &unverified)).unwrap();
    }
}

#[test]
fn version_1_certificates_work_on_both_sides_in_tls_1_2_too() {
    let scratch = Scratch::new();
    make_certificates(scratch.0.path());
    scratch.file("disk", 1 << 20);
    for side in ["server", "client"] {
        openssl(
            &scratch,
            &format!("req {NEW_KEY} -keyout {side}-key.pem -subj /CN=localhost -out request"),
        );
        openssl(
            &scratch,
            &format!(
                "x509 -req -in request -out {side}-cert.pem -CA ca-cert.pem -CAkey ca-key.pem"
            ),
        );
    }
    let text = format!("{}&tls-certificates={}", secure_uri(&scratch), scratch.path(""));
    let credentials = "tls-creds-x509,id=tls,endpoint=server,dir=DIR/,priority=NORMAL:-VERS-TLS1.3";
    on_both_engines(async |reactor| {
        let _server = Server::start(
            &scratch,
            &format!("qemu-nbd --object {credentials} --tls-creds tls DIR/disk"),
        );
        open(&reactor, &text).await.unwrap();
    });
}

#[test]
fn a_server_that_goes_away_during_the_tls_handshake_is_missing() {
    on_both_engines(async |reactor| {
        let listener = Listener::bind_tcp(&reactor, "127.0.0.1:0".parse().unwrap()).unwrap();
        let text = format!("nbds://{}/?tls-verify-peer=0", listener.tcp_address().unwrap());
        let server = async {
            let stream = listener.accept().await.unwrap();
            stream
                .send_bytes(&Greeting { flags: ServerFlags::FIXED_NEWSTYLE }.to_bytes())
                .await
                .unwrap();
            stream.recv_exact(vdm_io::IoBuf::zeroed(4 + 16), 0).await.unwrap();
            let (option, code, mut reply) =
                (OptionCode::STARTTLS, OptionReplyCode::ACK, Vec::new());
            OptionReply { option, code, payload: &[] }.encode(&mut reply);
            stream.send_bytes(&reply).await.unwrap();
        };
        let (opened, ()) = futures_util::future::join(open(&reactor, &text), server).await;
        assert!(matches!(opened, Err(DeviceError::Missing(_))), "{:?}", opened.err());
    });
}

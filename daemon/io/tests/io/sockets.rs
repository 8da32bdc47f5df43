use std::io::ErrorKind;
use std::net::Shutdown;
use std::os::unix::fs::PermissionsExt;
use std::process::Command;
use std::time::Duration;

use futures_util::future::{join, join_all};
use vdm_io::{IoBuf, Listener, Peer, Piece, Reactor, Stream, TlsClient, TlsServer};

use crate::support::{make_certificates, noise, on_both_engines, run};

/// Sends more than any socket buffer holds, in more pieces than one call takes, both ways at once.
async fn exchange(one: &Stream, other: &Stream) {
    let data = IoBuf::copy_of(&noise(1, 6 << 20)).share();
    let vectored = async {
        let starts = (0..data.len()).step_by(2048);
        let mut pieces: Vec<Piece> = starts.map(|at| data.slice(at..at + 2048).into()).collect();
        pieces.insert(7, IoBuf::zeroed(0).into());
        one.send(&mut pieces).await.unwrap();
        assert!(pieces.is_empty());
    };
    let polled = async {
        let mut rest = &data[..];
        while !rest.is_empty() {
            match other.try_send(rest) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => {
                    other.writable().await.unwrap();
                }
                sent => rest = &rest[sent.unwrap()..],
            }
        }
    };
    let receive = async |stream: &Stream| {
        assert!(stream.recv_exact(IoBuf::zeroed(data.len()), 0).await.unwrap()[..] == data[..]);
    };
    join(join(vectored, polled), join(receive(one), receive(other))).await;
}

#[test]
fn unix_sockets_carry_data_and_name_their_peer() {
    on_both_engines(async |reactor| {
        let directory = tempfile::tempdir().unwrap();
        let path = directory.path().join("socket");
        let listener = Listener::bind_unix(&reactor, &path, 0o600).unwrap();
        assert_eq!(path.metadata().unwrap().permissions().mode() & 0o777, 0o600);
        assert_eq!(listener.unix_path().as_ref(), Some(&path));
        let (server, client) = join(listener.accept(), Stream::connect_unix(&reactor, &path)).await;
        let (server, client) = (server.unwrap(), client.unwrap());
        let Peer::Unix(peer) = server.peer().unwrap() else { panic!("not a Unix peer") };
        assert_eq!(peer.pid as u32, std::process::id());
        exchange(&server, &client).await;

        assert!(!server.peer_hung_up());
        client.send_bytes(b"last").await.unwrap();
        client.shutdown(Shutdown::Both);
        assert!(server.peer_hung_up());
        assert_eq!(server.recv(IoBuf::zeroed(10), 2).await.0.unwrap(), 4);
        assert_eq!(server.recv(IoBuf::zeroed(10), 0).await.0.unwrap(), 0);
        assert_eq!(server.send_bytes(b"x").await.unwrap_err().kind(), ErrorKind::BrokenPipe);
    });
}

#[test]
fn only_a_stale_socket_is_replaced() {
    on_both_engines(async |reactor| {
        let directory = tempfile::tempdir().unwrap();
        let bind = |name| Listener::bind_unix(&reactor, &directory.path().join(name), 0o600);
        std::fs::write(directory.path().join("file"), "precious").unwrap();
        assert_eq!(bind("file").err().unwrap().kind(), ErrorKind::AddrInUse);
        let _live = bind("live").unwrap();
        assert_eq!(bind("live").err().unwrap().kind(), ErrorKind::AddrInUse);
        drop(std::os::unix::net::UnixDatagram::bind(directory.path().join("stale")).unwrap());
        bind("stale").unwrap();
    });
}

#[test]
fn tcp_sockets_carry_data() {
    on_both_engines(async |reactor| {
        let inherited = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
        let listener = Listener::from_fd(&reactor, inherited.into()).unwrap();
        let port = listener.tcp_address().unwrap().port();
        let connect = Stream::connect_tcp(&reactor, "localhost", port);
        let (server, client) = join(listener.accept(), connect).await;
        let (server, client) = (server.unwrap(), client.unwrap());
        assert_eq!(client.peer().unwrap(), Peer::Tcp(listener.tcp_address().unwrap()));
        exchange(&server, &client).await;
    });
}

#[test]
fn dropping_waiting_receives_closes_their_sockets() {
    on_both_engines(async |reactor| {
        // More than the submission queue holds.
        let pairs = (0..300).map(|_| Stream::pair(&reactor).unwrap());
        let (near, far): (Vec<_>, Vec<_>) = pairs.unzip();
        let receives = join_all(near.iter().map(|stream| stream.recv(IoBuf::zeroed(64), 0)));
        assert!(reactor.timeout(Duration::from_millis(5), receives).await.is_none());
        drop(near);
        for stream in far {
            assert_eq!(stream.recv(IoBuf::zeroed(1), 0).await.0.unwrap(), 0);
        }
    });
}

#[test]
fn tls_names_the_client_and_moves_between_threads() {
    let directory = tempfile::tempdir().unwrap();
    make_certificates(directory.path());
    let server_tls = TlsServer::from_directory(directory.path(), true).unwrap();
    let client_tls = TlsClient::from_directory(directory.path()).unwrap();
    let fingerprint = run(Command::new("openssl")
        .args(["x509", "-noout", "-fingerprint", "-sha256", "-in"])
        .arg(directory.path().join("client-cert.pem")));
    let fingerprint = fingerprint.split_once('=').unwrap().1.replace(':', "").to_lowercase();
    on_both_engines(async |reactor| {
        let (mut server, mut client) = Stream::pair(&reactor).unwrap();
        let shaken =
            join(server.accept_tls(&server_tls), client.connect_tls(&client_tls, "localhost"));
        assert!(matches!(shaken.await, (Ok(()), Ok(()))));
        let certificate = server.peer_certificate().unwrap();
        assert_eq!(certificate.subject, "O=Tests\\, CN=root,CN=alice");
        assert_eq!(certificate.common_name.as_deref(), Some("alice"));
        assert_eq!(certificate.fingerprint, fingerprint);
        exchange(&server, &client).await;

        // The rest of this record is decrypted but unread when the stream moves.
        client.send_bytes(b"hello").await.unwrap();
        assert_eq!(&*server.recv_exact(IoBuf::zeroed(2), 0).await.unwrap(), b"he");
        let (detached, kind) = (server.detach().unwrap(), reactor.engine_kind());
        let echo = std::thread::spawn(move || {
            let reactor = Reactor::new(kind, Default::default()).unwrap();
            let server = detached.attach(&reactor);
            let rest = reactor.block_on(server.recv_exact(IoBuf::zeroed(3), 0)).unwrap();
            reactor.block_on(server.send_bytes(&rest)).unwrap();
        });
        assert_eq!(&*client.recv_exact(IoBuf::zeroed(3), 0).await.unwrap(), b"llo");
        assert_eq!(client.recv(IoBuf::zeroed(1), 0).await.0.unwrap(), 0);
        echo.join().unwrap();
    });
}

#[test]
fn tls_refuses_strangers_and_wrong_names() {
    let [ours, theirs] = [(); 2].map(|()| tempfile::tempdir().unwrap());
    let (ours, theirs) = (ours.path(), theirs.path());
    make_certificates(ours);
    make_certificates(theirs);
    let server_tls = TlsServer::from_directory(ours, true).unwrap();
    let authority = ours.join("ca-cert.pem");
    let foreign = (&*theirs.join("client-cert.pem"), &*theirs.join("client-key.pem"));
    let clients = [
        (TlsClient::load(&authority, None), "localhost"),
        (TlsClient::load(&authority, Some(foreign)), "localhost"),
        (TlsClient::from_directory(ours), "elsewhere"),
        (TlsClient::from_directory(theirs), "localhost"),
    ];
    on_both_engines(async |reactor| {
        for (client_tls, name) in &clients {
            let (mut server, mut client) = Stream::pair(&reactor).unwrap();
            let connect = client.connect_tls(client_tls.as_ref().unwrap(), name);
            assert!(join(server.accept_tls(&server_tls), connect).await.0.is_err());
            assert_eq!(server.peer_certificate(), None);
            assert!(server.send_bytes(b"secret").await.is_err());
        }
    });
    let mismatched = TlsServer::load(&ours.join("server-cert.pem"), foreign.1, None);
    assert!(mismatched.unwrap_err().to_string().contains("client-key.pem"));
}

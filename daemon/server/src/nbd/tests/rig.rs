//! A server on a thread of its own, with a Unix and a loopback listener.

use std::net::TcpListener;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixListener;
use std::path::PathBuf;
use std::rc::Rc;
use std::sync::{Arc, Mutex};
use std::thread;

use futures_channel::oneshot;
use futures_util::FutureExt;
use futures_util::future::LocalBoxFuture;
use tempfile::TempDir;
use vdm_io::{DeviceInfo, EngineKind, Listener, Reactor, ReactorOptions};
use vdm_protocol::name::VolumeName;

use super::eventually;
use super::probe::{Probe, SIZE_BYTES};
use crate::nbd::{Access, Directory, Export, Limits, NbdError, Server, Session, Stop, Tls, serve};

#[derive(Clone)]
pub struct Setup {
    pub limits: Limits,
    pub tls: Tls,
    /// All are the same device. One named `down` cannot be opened.
    pub exports: Vec<Export>,
}

pub fn export(name: &str, read_only: bool, allow: &[&str]) -> Export {
    let allow = allow.iter().map(|rule| rule.parse().unwrap()).collect();
    Export { name: name.parse().unwrap(), access: Access { read_only, allow } }
}

impl Default for Setup {
    /// No time limit can pass during a test, however slow the machine.
    fn default() -> Self {
        let limits = Limits {
            handshake_seconds: 600,
            stall_seconds: 600,
            close_seconds: 600,
            ..Limits::default()
        };
        Self { limits, tls: Tls::Off, exports: vec![export("disk", false, &[])] }
    }
}

impl Directory for Setup {
    fn exports(&self) -> LocalBoxFuture<'_, Vec<Export>> {
        async { self.exports.clone() }.boxed_local()
    }

    fn open<'a>(&'a self, name: &'a VolumeName) -> LocalBoxFuture<'a, Result<DeviceInfo, String>> {
        let up = (name.as_str() != "down").then_some(DeviceInfo::plain(SIZE_BYTES));
        async move { up.ok_or("its BED is missing".into()) }.boxed_local()
    }
}

impl Setup {
    pub fn on_both_engines(&self, test: impl Fn(&Rig)) {
        for engine in [EngineKind::Uring, EngineKind::Threads] {
            match Reactor::new(engine, ReactorOptions::default()) {
                Err(error) => eprintln!("skipped: {error}"),
                Ok(_) => {
                    eprintln!("on the {engine} engine");
                    let rig = Rig::start(self.clone(), engine);
                    test(&rig);
                    // Whatever the test did, nothing stays counted once its clients have gone.
                    eventually(|| {
                        (rig.server.load().connections, rig.server.load().bytes) == (0, 0)
                    });
                }
            }
        }
    }
}

pub fn on_both_engines(test: impl Fn(&Rig)) {
    Setup::default().on_both_engines(test);
}

pub struct Shared {
    pub server: Arc<Server>,
    pub probe: Probe,
    /// Why connections ended badly.
    pub errors: Mutex<Vec<NbdError>>,
    engine: EngineKind,
    stops: Mutex<Vec<oneshot::Sender<Stop>>>,
}

pub struct Rig {
    shared: Arc<Shared>,
    pub port: u16,
    pub directory: TempDir,
    _running: oneshot::Sender<()>,
}

impl std::ops::Deref for Rig {
    type Target = Shared;

    fn deref(&self) -> &Shared {
        &self.shared
    }
}

fn reactor(engine: EngineKind) -> Rc<Reactor> {
    Reactor::new(engine, ReactorOptions { busy_poll: std::time::Duration::ZERO }).unwrap()
}

/// A paused session goes on in a new thread.
async fn attend(shared: Arc<Shared>, reactor: &Reactor, session: Session) {
    let (sender, stop) = oneshot::channel();
    shared.stops.lock().unwrap().push(sender);
    match serve(reactor, session, shared.probe.device(), stop.map(Result::unwrap)).await {
        Ok(None) => {}
        Ok(Some(session)) => drop(thread::spawn(move || {
            let reactor = self::reactor(shared.engine);
            reactor.block_on(attend(shared, &reactor, session).boxed_local());
        })),
        Err(error) => shared.errors.lock().unwrap().push(error),
    }
}

async fn accept(shared: Arc<Shared>, reactor: Rc<Reactor>, setup: Rc<Setup>, socket: OwnedFd) {
    let listener = Listener::from_fd(&reactor, socket).unwrap();
    loop {
        let stream = listener.accept().await.unwrap();
        let (shared, reactor, setup) = (shared.clone(), reactor.clone(), setup.clone());
        reactor.clone().spawn(async move {
            match shared.server.negotiate(&reactor, stream, &setup.tls, &*setup).await {
                Ok(Some(session)) => attend(shared, &reactor, session).await,
                Ok(None) => {}
                Err(error) => shared.errors.lock().unwrap().push(error),
            }
        });
    }
}

impl Rig {
    fn start(setup: Setup, engine: EngineKind) -> Self {
        let directory = tempfile::tempdir().unwrap();
        let unix = UnixListener::bind(directory.path().join("nbd")).unwrap();
        let tcp = TcpListener::bind("127.0.0.1:0").unwrap();
        let (running, dropped) = oneshot::channel();
        let shared = Arc::new(Shared {
            server: Server::new(setup.limits.clone()),
            probe: Probe::new(),
            errors: Mutex::default(),
            engine,
            stops: Mutex::default(),
        });
        let port = tcp.local_addr().unwrap().port();
        let rig = Self { shared: shared.clone(), port, directory, _running: running };
        thread::spawn(move || {
            let (reactor, setup) = (reactor(engine), Rc::new(setup));
            for socket in [unix.into(), tcp.into()] {
                reactor.spawn(accept(shared.clone(), reactor.clone(), setup.clone(), socket));
            }
            let _cancelled = reactor.block_on(dropped);
            reactor.cancel_tasks();
        });
        rig
    }

    pub fn socket(&self) -> PathBuf {
        self.directory.path().join("nbd")
    }

    pub fn uri(&self, export: &str) -> String {
        format!("nbd+unix:///{export}?socket={}", self.socket().display())
    }

    /// Waits until a connection is being served, and stops it.
    pub fn stop(&self, stop: Stop) {
        eventually(|| {
            self.stops.lock().unwrap().pop().is_some_and(|sender| sender.send(stop).is_ok())
        });
    }

    pub fn log(&self) -> Vec<String> {
        self.probe.state().log.clone()
    }

    pub fn await_error(&self, expected: impl Fn(&NbdError) -> bool) {
        eventually(|| self.errors.lock().unwrap().iter().any(&expected));
    }
}

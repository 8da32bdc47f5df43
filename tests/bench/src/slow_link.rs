//! A slow network link to an NBD server.
//!
//! nbdkit's `rate` filter limits reads and writes separately, so there a read never waits behind a
//! write. On a real link the request for a read queues behind the data of the writes before it.

use std::io::{self, Read, Write};
use std::net::Shutdown;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::{Duration, Instant};

use crate::Result;
use crate::bench::{Bench, Medium};
use crate::link::Address;

const PACKET_BYTES: usize = 4096;
/// A thread that wakes up to this late still keeps the link full.
const SLACK: Duration = Duration::from_millis(4);

/// One direction of the link, which all connections share.
struct Direction {
    bytes_per_second: u64,
    free_at: Mutex<Instant>,
    carried_bytes: AtomicU64,
}

impl Direction {
    fn new(bytes_per_second: u64) -> Arc<Self> {
        Arc::new(Self { bytes_per_second, free_at: Instant::now().into(), carried_bytes: 0.into() })
    }

    /// Takes the link for `bytes`, and says when they have crossed it.
    fn reserve(&self, bytes: usize) -> Instant {
        let mut free_at = self.free_at.lock().expect("no holder panics");
        let crossing = Duration::from_secs_f64(bytes as f64 / self.bytes_per_second as f64);
        *free_at = (*free_at).max(Instant::now() - SLACK) + crossing;
        *free_at
    }

    /// Copies in a thread of its own until either side hangs up.
    fn relay(self: &Arc<Self>, from: &UnixStream, to: &UnixStream) -> io::Result<()> {
        let (this, mut from, mut to) = (self.clone(), from.try_clone()?, to.try_clone()?);
        thread::spawn(move || {
            let mut packet = [0; PACKET_BYTES];
            while let Ok(bytes @ 1..) = from.read(&mut packet) {
                thread::sleep(this.reserve(bytes).saturating_duration_since(Instant::now()));
                if to.write_all(&packet[..bytes]).is_err() {
                    break;
                }
                this.carried_bytes.fetch_add(bytes as u64, Ordering::Relaxed);
            }
            let _ = to.shutdown(Shutdown::Both);
        });
        Ok(())
    }
}

pub struct SlowLink {
    pub address: Address,
    socket: PathBuf,
    to_server: Arc<Direction>,
    closed: Arc<AtomicBool>,
}

impl SlowLink {
    pub fn start(bench: &Bench, server: &Address, bytes_per_second: u64) -> Result<Self> {
        let Address::Unix(server) = server.clone() else {
            return Err("the slow link leads only to a Unix socket".into());
        };
        let socket = bench.path(Medium::Tmpfs, "link");
        let listener = UnixListener::bind(&socket)?;
        let [to_server, to_client] = [bytes_per_second; 2].map(Direction::new);
        let closed = Arc::new(AtomicBool::new(false));
        let address = Address::Unix(socket.clone());
        let link = Self { address, socket, to_server: to_server.clone(), closed: closed.clone() };
        thread::spawn(move || -> io::Result<()> {
            loop {
                let (client, _) = listener.accept()?;
                if closed.load(Ordering::SeqCst) {
                    return Ok(());
                }
                let server = UnixStream::connect(&server)?;
                to_server.relay(&client, &server)?;
                to_client.relay(&server, &client)?;
            }
        });
        Ok(link)
    }

    /// How much has reached the server.
    pub fn sent_bytes(&self) -> u64 {
        self.to_server.carried_bytes.load(Ordering::Relaxed)
    }
}

impl Drop for SlowLink {
    fn drop(&mut self) {
        self.closed.store(true, Ordering::SeqCst);
        // This wakes the thread that accepts connections.
        let _ = UnixStream::connect(&self.socket);
    }
}

//! Signals, as events on the main reactor.

use std::io::{self, Read};
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;

use vdm_io::Reactor;

/// Remembers that one of some signals has arrived.
pub struct Signals(UnixStream);

impl Signals {
    pub fn catch(signals: &[i32]) -> io::Result<Self> {
        let (receiver, sender) = UnixStream::pair()?;
        receiver.set_nonblocking(true)?;
        for &signal in signals {
            signal_hook::low_level::pipe::register(signal, sender.try_clone()?)?;
        }
        Ok(Self(receiver))
    }

    /// Forgets the signals so far, and says whether there were any.
    pub fn take(&self) -> bool {
        (&self.0).read(&mut [0; 256]).is_ok()
    }

    pub async fn next(&self, reactor: &Reactor) {
        while !self.take() {
            // It fails when descriptors run out, and a stop must work then too.
            if reactor.readable(self.0.as_fd()).await.is_err() {
                reactor.sleep(std::time::Duration::from_millis(200)).await;
            }
        }
    }
}

//! What the fuzz targets share.

pub mod machine;

use std::rc::Rc;
use std::time::Duration;

use arbitrary::Arbitrary;
use vdm_io::{EngineKind, IoBuf, Reactor, ReactorOptions, Stream};

/// A change to valid bytes. Random ones would rarely get past a format's first check.
#[derive(Arbitrary, Debug)]
pub enum Edit {
    Overwrite { at: u16, bytes: Vec<u8> },
    Add { at: u16, amount: i8 },
    Copy { from: u16, to: u16, bytes: u8 },
    Insert { at: u16, bytes: Vec<u8> },
    Remove { at: u16, bytes: u8 },
    Truncate { at: u16 },
}

pub fn edited(original: &[u8], edits: &[Edit]) -> Vec<u8> {
    let mut data = original.to_vec();
    for edit in edits {
        let length = data.len();
        if length == 0 {
            break;
        }
        let place = |at: u16| usize::from(at) % length;
        let span = |at, bytes: usize| place(at)..length.min(place(at) + bytes);
        match *edit {
            Edit::Overwrite { at, ref bytes } => {
                for (old, &new) in data[place(at)..].iter_mut().zip(bytes) {
                    *old = new;
                }
            }
            Edit::Add { at, amount } => {
                data[place(at)] = data[place(at)].wrapping_add_signed(amount)
            }
            Edit::Copy { from, to, bytes } => {
                data.copy_within(span(from, span(to, bytes.into()).len()), place(to));
            }
            Edit::Insert { at, ref bytes } => drop(data.splice(span(at, 0), bytes.iter().copied())),
            Edit::Remove { at, bytes } => drop(data.drain(span(at, bytes.into()))),
            Edit::Truncate { at } => data.truncate(place(at)),
        }
    }
    data
}

/// One for the process, since making it costs more than most inputs do.
pub fn reactor() -> Rc<Reactor> {
    thread_local! {
        static REACTOR: Rc<Reactor> =
            Reactor::new(EngineKind::Threads, ReactorOptions { busy_poll: Duration::ZERO }).unwrap();
    }
    REACTOR.with(Rc::clone)
}

/// Plays a peer that sends `bytes` whatever it is told, and gives back what it was told.
pub async fn play(stream: &Stream, bytes: &[u8]) -> Vec<u8> {
    let send = async {
        // The other side may close at any point.
        let _ = stream.send_bytes(bytes).await;
        stream.shutdown(std::net::Shutdown::Write);
    };
    let receive = async {
        let mut received = Vec::new();
        while let (Ok(count @ 1..), buffer) = stream.recv(IoBuf::recycled(64 << 10), 0).await {
            received.extend(&buffer[..count]);
        }
        received
    };
    futures_util::future::join(send, receive).await.1
}

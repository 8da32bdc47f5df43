//! A connection to one volume. A thread of its own receives the replies.

use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::Path;
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};

use nix::sys::socket::{setsockopt, sockopt};
use vdm_shm::{Pulse, Reader};

use super::completion::{Deliver, Mailbox, Outstanding, Token, lock};
use super::link::{Link, ask, receive_head};
use super::request::Prepared;
use super::wire::{Command, FIRST_SLOT_WORD, TOKEN_WORD, Welcome};
use super::{
    Answer, BLOCK_BYTES, LIST_BLOCKS_MAX, ListError, Outcome, ReadBlock, Request, WriteList,
};
use crate::client::ClientError;
use crate::control;
use crate::name::VolumeName;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Options {
    /// The length of the validity vector, and so the most blocks that can be registered at once.
    pub slots: u32,
    /// A second volume, which gets every changed block that the first one stores.
    pub duplex: Option<VolumeName>,
}

impl Default for Options {
    fn default() -> Self {
        Self { slots: 4096, duplex: None }
    }
}

/// Threads may share it. Requests that name the same block take effect in the order of sending.
///
/// Dropping it frees its registrations, and fails the requests that are unanswered.
pub struct Connection {
    welcome: Welcome,
    vector: Reader,
    pulse: Pulse,
    link: Arc<Link>,
    /// The daemon stops reading at a second unanswered purge, which could leave a callback stuck.
    purging: Mutex<()>,
    outstanding: Arc<Outstanding>,
    receiver: Option<JoinHandle<()>>,
}

impl Connection {
    /// `control` is the daemon's control socket; see [`crate::client::find_control_path`].
    pub fn connect(
        control: impl AsRef<Path>,
        volume: &VolumeName,
        Options { slots, duplex }: Options,
    ) -> Result<Self, ListError> {
        let path = control.as_ref().to_owned();
        let stream =
            UnixStream::connect(&path).map_err(|cause| ClientError::Connect { path, cause })?;
        let request = control::Request::ConnectLists { name: volume.clone(), slots, duplex };
        let pulse = Pulse::open(ask(&stream, &request)?)?;
        let (header, table, vector) = receive_head(&stream)?;
        let welcome = Welcome::decode(&header, &table)?;
        let vector = vector.ok_or(ClientError::WrongReply)?;
        let vector = Reader::open(vector, FIRST_SLOT_WORD + welcome.slots as usize)?;
        // With the default, a full list would take several turns of the daemon to send.
        let _ = setsockopt(&stream, sockopt::SndBuf, &(LIST_BLOCKS_MAX * BLOCK_BYTES));

        let link = Arc::new(Link::new(stream));
        let outstanding = Arc::new(Outstanding::default());
        let receiver = thread::Builder::new().name("write-lists".into()).spawn({
            let (link, outstanding) = (link.clone(), outstanding.clone());
            move || link.receive_until_lost(&outstanding)
        })?;
        Ok(Self {
            welcome,
            vector,
            pulse,
            link,
            purging: Mutex::default(),
            outstanding,
            receiver: Some(receiver),
        })
    }

    /// The daemon's name for this connection.
    pub fn token(&self) -> u64 {
        self.welcome.token
    }

    /// How many blocks the volume had when the connection was made.
    pub fn blocks(&self) -> u64 {
        self.welcome.blocks
    }

    pub fn slots(&self) -> u32 {
        self.welcome.slots
    }

    pub fn is_read_only(&self) -> bool {
        self.welcome.read_only
    }

    /// Once false, it stays so. It only reads memory.
    #[inline]
    pub fn is_connected(&self) -> bool {
        self.vector.load(TOKEN_WORD) == Some(self.welcome.token)
            && self.pulse.is_alive()
            && !self.link.is_lost()
    }

    /// Whether the copy that came with this outcome is still the block's value. It only reads memory.
    #[inline]
    pub fn is_valid(&self, copy: &Outcome) -> bool {
        let number = copy.slot.and_then(|slot| self.vector.load(FIRST_SLOT_WORD + slot as usize));
        // The connection last: if it is up now, it was up when the slot was read.
        number == Some(copy.version.number)
            && copy.version.series == self.welcome.series
            && self.is_connected()
    }

    /// Reads blocks, and registers the copies.
    pub fn read(&self, blocks: &[ReadBlock]) -> Result<Answer, ListError> {
        self.call(Request::Read(blocks).prepare()?, 0)
    }

    /// Returns when the changed data is durable and every other copy of it is invalid.
    pub fn write(&self, list: WriteList) -> Result<Answer, ListError> {
        self.call(Request::Write(list).prepare()?, 0)
    }

    /// Writes the changed blocks of a cast-out class to the BED, and says how many there were.
    pub fn cast_out(&self, class: u16) -> Result<u64, ListError> {
        Ok(self.call(Command::CastOut { class }.into(), 0)?.count)
    }

    /// Stops this connection's requests with that id which have not begun, and says how many there
    /// were. They end with [`super::Reason::Purged`]. The methods that wait use id 0.
    pub fn purge(&self, request_id: u64) -> Result<u64, ListError> {
        if self.outstanding.is_in_callback() {
            return Err(ListError::WouldDeadlock);
        }
        let _turn = lock(&self.purging);
        Ok(self.call(Command::Purge.into(), request_id)?.count)
    }

    /// Sends the request and its data, and does not wait for the answer. It does wait while
    /// [`super::wire::WINDOW_BLOCKS`] are unanswered.
    pub fn start(&self, request: Request, request_id: u64) -> Result<Token, ListError> {
        self.start_token(request.prepare()?, request_id, None)
    }

    /// [`Connection::start`], and adds 1 to `eventfd` once the token is done.
    pub fn start_with_eventfd(
        &self,
        request: Request,
        request_id: u64,
        eventfd: impl AsFd,
    ) -> Result<Token, ListError> {
        let eventfd = eventfd.as_fd().try_clone_to_owned()?;
        self.start_token(request.prepare()?, request_id, Some(eventfd))
    }

    /// [`Connection::start`], with the result going to `callback`. Unless this fails, that runs
    /// exactly once, on the connection's thread. It may start requests, but cannot wait for them.
    pub fn start_with_callback<T: Send + 'static>(
        &self,
        request: Request,
        request_id: u64,
        user_data: T,
        callback: impl FnOnce(T, Result<Answer, ListError>) + Send + 'static,
    ) -> Result<(), ListError> {
        // A panic must not take the thread that every other request is waiting for.
        let deliver = |result| drop(catch_unwind(AssertUnwindSafe(|| callback(user_data, result))));
        self.send(request.prepare()?, request_id, Box::new(deliver))
    }

    fn call(&self, request: Prepared, request_id: u64) -> Result<Answer, ListError> {
        if self.outstanding.is_in_callback() {
            return Err(ListError::WouldDeadlock);
        }
        self.start_token(request, request_id, None)?.wait()
    }

    fn start_token(
        &self,
        request: Prepared,
        request_id: u64,
        eventfd: Option<OwnedFd>,
    ) -> Result<Token, ListError> {
        let mailbox = Arc::new(Mailbox::default());
        let token = Token { mailbox: mailbox.clone(), outstanding: self.outstanding.clone() };
        let deliver = move |result| {
            mailbox.fill(result);
            if let Some(eventfd) = eventfd {
                // An eventfd refuses only when its count is so high that it is readable anyway.
                let _ = nix::unistd::write(eventfd, &1u64.to_ne_bytes());
            }
        };
        self.send(request, request_id, Box::new(deliver)).map(|()| token)
    }

    fn send(&self, request: Prepared, request_id: u64, deliver: Deliver) -> Result<(), ListError> {
        let Prepared { command, data, origin } = request;
        let tag = self.outstanding.add(origin, command.weight_blocks(), deliver)?;
        let head = command.encode(tag, request_id);
        if self.link.send([&head[..]].into_iter().chain(data)).is_err() {
            // The receiver then ends, and fails this request with the others.
            self.link.cut();
        }
        Ok(())
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.link.cut();
        if let Some(receiver) = self.receiver.take().filter(|_| !self.outstanding.is_in_callback())
        {
            let _ = receiver.join();
        }
    }
}

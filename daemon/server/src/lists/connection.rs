//! Frames in and out. A reply is sent after its blocks are let go, so a client that does not read
//! holds up nobody but itself.

use std::cell::Cell;
use std::io;
use std::net::Shutdown;
use std::pin::pin;
use std::rc::Rc;
use std::time::Duration;

use futures_util::future::{Either, select};
use vdm_cache::lists::Session;
use vdm_io::sync::{Event, Permit, Semaphore};
use vdm_io::{IoBuf, Piece, Reactor, Runtime, SharedBuf, Stream};
use vdm_protocol::lists::BLOCK_BYTES;
use vdm_protocol::lists::wire::{Command, FrameError, HEADER_BYTES, Header, WINDOW_BLOCKS};

/// How long a connection that is ending may take to accept its last replies.
const CLOSE_TIME: Duration = Duration::from_secs(2);

#[derive(Debug, thiserror::Error)]
pub enum ConnectionError {
    #[error(transparent)]
    Socket(#[from] io::Error),
    #[error(transparent)]
    Frame(#[from] FrameError),
}

struct Connection {
    reactor: Rc<Reactor>,
    session: Session,
    stream: Stream,
    window: Semaphore,
    purging: Semaphore,
    sending: Semaphore,
    running: Cell<usize>,
    unanswered: Cell<usize>,
    progress: Event,
}

/// Returns once nothing of the connection is left on the volume.
pub async fn serve(
    reactor: Rc<Reactor>,
    session: Session,
    stream: Stream,
    stop: impl Future,
) -> Result<(), ConnectionError> {
    let connection = Rc::new(Connection {
        reactor,
        session,
        stream,
        window: Semaphore::new(WINDOW_BLOCKS),
        purging: Semaphore::new(1),
        sending: Semaphore::new(1),
        running: Cell::new(0),
        unanswered: Cell::new(0),
        progress: Event::default(),
    });
    let ended = match select(pin!(stop), pin!(connection.receive_all())).await {
        Either::Left(_) => Ok(()),
        Either::Right((error, _)) => Err(error),
    };
    connection.finish().await;
    use io::ErrorKind::{ConnectionReset, UnexpectedEof};
    match ended {
        Err(ConnectionError::Socket(error))
            if matches!(error.kind(), UnexpectedEof | ConnectionReset) =>
        {
            Ok(())
        }
        ended => ended,
    }
}

impl Connection {
    async fn receive_all(self: &Rc<Self>) -> ConnectionError {
        loop {
            if let Err(error) = self.receive().await {
                return error;
            }
            self.reactor.yield_now().await;
        }
    }

    async fn receive(self: &Rc<Self>) -> Result<(), ConnectionError> {
        let take = |bytes| self.stream.recv_exact(IoBuf::recycled(bytes), 0);
        let header = take(HEADER_BYTES).await?;
        let header = Header::parse(header.first_chunk().expect("it is that long"))?;
        let command = Command::decode(&header, &take(header.table_bytes).await?)?;
        let room = match command {
            Command::Purge => self.purging.acquire(1).await,
            _ => self.window.acquire(command.weight_blocks()).await,
        };
        let data = take(header.data_bytes).await?.share();
        // Whoever took over from a dead client may have written newer data already.
        if matches!(command, Command::Write { .. }) && self.stream.peer_hung_up() {
            return Err(io::Error::from(io::ErrorKind::UnexpectedEof).into());
        }
        self.running.update(|count| count + 1);
        self.unanswered.update(|count| count + 1);
        self.reactor.spawn(self.clone().answer(header, command, data, room));
        Ok(())
    }

    async fn answer(
        self: Rc<Self>,
        header: Header,
        command: Command,
        data: SharedBuf,
        _room: Permit,
    ) {
        let (reply, blocks) = self.session.execute(command, header.request_id, data).await;
        self.running.update(|count| count - 1);
        self.progress.notify();

        let head = IoBuf::copy_of(&reply.encode(header.tag, blocks.len() * BLOCK_BYTES));
        let mut pieces = vec![Piece::from(head)];
        pieces.extend(blocks.into_iter().map(Piece::from));
        let _turn = self.sending.acquire(1).await;
        if self.stream.send(&mut pieces).await.is_err() {
            self.stream.shutdown(Shutdown::Both);
        }
        self.unanswered.update(|count| count - 1);
        self.progress.notify();
    }

    async fn finish(&self) {
        self.session.close().await;
        self.progress.until(|| self.running.get() == 0).await;
        let answered = || self.progress.until(|| self.unanswered.get() == 0);
        self.reactor.timeout(CLOSE_TIME, answered()).await;
        self.stream.shutdown(Shutdown::Both);
        answered().await;
    }
}

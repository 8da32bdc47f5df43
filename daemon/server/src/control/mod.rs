//! The control socket's connections: who may connect, and how packets come and go.

mod commands;
mod freeze;
mod shadows;

use std::cell::Cell;
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::rc::Rc;
use std::time::Duration;

use nix::libc;
use nix::unistd::geteuid;
use vdm_io::{Peer, Stream};
use vdm_protocol::control::socket::{self, Packet, ReceiveError};
use vdm_protocol::control::{Failure, HEADER_BYTES, Header, REQUEST_BYTES_MAX, Reply, Request};
use vdm_protocol::name::VolumeName;

use crate::lists::{self, Application};
use crate::service::Service;
use crate::sockets::Socket;
use crate::volumes::VolumeError;

pub async fn accept_clients(service: &Rc<Service>, socket: &Socket) {
    let (administrators, others) = (Rc::new(Cell::new(0)), Rc::new(Cell::new(0)));
    loop {
        let stream = socket.accept(&service.reactor).await;
        let Ok(peer @ Peer::Unix(credentials)) = stream.peer() else { continue };
        let privileged = [0, geteuid().as_raw()].contains(&credentials.uid);
        let open = Rc::clone(if privileged { &administrators } else { &others });
        let limit = service.config().control_limits.connections.get();
        if open.get() >= limit {
            let message = format!(
                "the daemon has its limit of {limit} control connections; \
                 try again, or raise control_limits.connections"
            );
            let _ = stream.try_send(&Failure::new(libc::EAGAIN, message).encode());
            continue;
        }
        open.set(open.get() + 1);
        let connection = Connection { service: service.clone(), stream, peer, privileged };
        service.reactor.spawn(async move {
            connection.converse().await;
            open.set(open.get() - 1);
        });
    }
}

struct Connection {
    service: Rc<Service>,
    stream: Stream,
    peer: Peer,
    privileged: bool,
}

impl Connection {
    /// Nothing watches the socket while a request runs, so it goes on if its client leaves.
    async fn converse(self) {
        loop {
            let reply = match self.promptly(self.receive()).await {
                Some(Ok(packet)) => match Request::decode(&packet.header, &packet.body) {
                    Ok(Request::ConnectLists { name, slots, duplex }) => {
                        let application = Application { peer: self.peer, name, slots, duplex };
                        return lists::admit(&self.service, self.stream, application).await;
                    }
                    Ok(Request::Freeze { name }) => match self.freeze(&name).await {
                        Ok(Some(reply)) => reply,
                        Ok(None) => return,
                        Err(error) => Err(error.into()),
                    },
                    Ok(request) => self.answer(request, packet).await,
                    Err(error) => Err(error.into()),
                },
                Some(Err(ReceiveError::Header(error))) => {
                    // There is no telling where the next packet starts.
                    self.send(&Failure::from(error).encode()).await;
                    return;
                }
                Some(Err(ReceiveError::Io(_))) | None => return,
            };
            if !self
                .send(&reply.map_or_else(|failure| failure.encode(), |reply| reply.encode()))
                .await
            {
                return;
            }
        }
    }

    async fn answer(&self, request: Request, packet: Packet) -> Result<Reply, Failure> {
        if !request.needs_privilege() {
            return Ok(commands::run(&self.service, self.peer, request, None).await?);
        } else if !self.privileged {
            return Err(VolumeError::NotPermitted.into());
        }
        let summary = commands::summary(&request);
        let outcome = commands::run(&self.service, self.peer, request, packet.descriptor).await;
        match (summary, &outcome) {
            (Some(summary), Ok(_)) => tracing::info!("{summary}, for {}: done", self.peer),
            (Some(summary), Err(error)) => tracing::warn!("{summary}, for {}: {error}", self.peer),
            (None, _) => {}
        }
        Ok(outcome?)
    }

    /// Gives the answer to the request that ends the freeze, or `None` if the client has left.
    async fn freeze(
        &self,
        name: &VolumeName,
    ) -> Result<Option<Result<Reply, Failure>>, VolumeError> {
        if !self.privileged {
            return Err(VolumeError::NotPermitted);
        }
        let next_request = async {
            tracing::info!("volume {name} is frozen, for {}", self.peer);
            let is_told = self.send(&Reply::Done.encode()).await;
            if is_told { self.receive().await.ok() } else { None }
        };
        let packet = freeze::while_frozen(&self.service.volumes, name, next_request).await?;
        tracing::info!("volume {name} is thawed");
        Ok(packet.map(|packet| match Request::decode(&packet.header, &packet.body)? {
            Request::Thaw {} => Ok(Reply::Done),
            _ => Err(Failure::new(
                libc::EINVAL,
                "only a thaw may follow a freeze, which has now ended".to_owned(),
            )),
        }))
    }

    async fn promptly<T>(&self, transfer: impl Future<Output = T>) -> Option<T> {
        let seconds = self.service.config().control_limits.stall_seconds.get();
        self.service.reactor.timeout(Duration::from_secs(seconds.into()), transfer).await
    }

    async fn send(&self, packet: &[u8]) -> bool {
        matches!(self.promptly(self.stream.send_bytes(packet)).await, Some(Ok(())))
    }

    async fn receive(&self) -> Result<Packet, ReceiveError> {
        let mut descriptor = None;
        let mut header = [0; HEADER_BYTES];
        self.fill(&mut header, &mut descriptor).await?;
        let header = Header::parse(&header, REQUEST_BYTES_MAX)?;
        let mut body = vec![0; header.body_bytes];
        self.fill(&mut body, &mut descriptor).await?;
        Ok(Packet { header, body, descriptor })
    }

    async fn fill(&self, mut out: &mut [u8], descriptor: &mut Option<OwnedFd>) -> io::Result<()> {
        while !out.is_empty() {
            self.stream.readable().await?;
            // Only a privileged request has a use for a descriptor.
            let received = if self.privileged {
                socket::receive_some(self.stream.as_fd(), out, descriptor)
            } else {
                self.stream.try_recv(out)
            };
            match received {
                Ok(0) => return Err(io::ErrorKind::UnexpectedEof.into()),
                Ok(bytes) => out = &mut out[bytes..],
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }
}

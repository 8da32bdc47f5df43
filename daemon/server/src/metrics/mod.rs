//! Just enough HTTP for Prometheus: one bounded request a connection.

mod text;

use std::io;
use std::rc::Rc;
use std::time::Duration;

use text::VolumeSnapshot;
use vdm_io::sync::Semaphore;
use vdm_io::{IoBuf, Stream};

use crate::service::Service;
use crate::sockets::Socket;
use crate::volumes::Served;

const CONNECTIONS_MAX: u64 = 16;
const REQUEST_BYTES_MAX: usize = 8 << 10;
const EXCHANGE_TIME_MAX: Duration = Duration::from_secs(10);
const OPEN_METRICS: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

pub async fn accept_clients(service: &Rc<Service>, socket: &Socket) {
    let connections = Semaphore::new(CONNECTIONS_MAX);
    loop {
        let stream = socket.accept(&service.reactor).await;
        let Some(permit) = connections.try_acquire(1) else {
            let _ = stream.try_send(&refusal("503 Service Unavailable", "too many connections"));
            continue;
        };
        let service = service.clone();
        service.reactor.clone().spawn(async move {
            service.reactor.timeout(EXCHANGE_TIME_MAX, exchange(&service, &stream)).await;
            drop(permit);
        });
    }
}

async fn exchange(service: &Service, stream: &Stream) -> io::Result<()> {
    let head = read_head(stream).await?;
    let words = head.as_deref().map(|head| head.split([' ', '?']).take(2).collect::<Vec<_>>());
    let reply = match words.as_deref() {
        Some(["GET", "/metrics"]) => response("200 OK", OPEN_METRICS, &scrape(service).await),
        Some(["GET", _]) => refusal("404 Not Found", "the metrics are at /metrics"),
        Some(_) => refusal("501 Not Implemented", "use GET /metrics"),
        None => refusal("431 Request Header Fields Too Large", "the limit is 8 KiB"),
    };
    stream.send_bytes(&reply).await
}

/// The request line and headers, or `None` if they are too long.
async fn read_head(stream: &Stream) -> io::Result<Option<String>> {
    let (mut buf, mut filled) = (IoBuf::recycled(REQUEST_BYTES_MAX), 0);
    while filled < buf.len() {
        let received;
        (received, buf) = stream.recv(buf, filled).await;
        match received? {
            0 => return Err(io::ErrorKind::UnexpectedEof.into()),
            bytes => filled += bytes,
        }
        let head = String::from_utf8_lossy(&buf[..filled]);
        if head.contains("\n\r\n") || head.contains("\n\n") {
            return Ok(Some(head.into()));
        }
    }
    Ok(None)
}

fn response(status: &str, content_type: &str, body: &str) -> Vec<u8> {
    let length = body.len();
    let headers = format!("Content-Type: {content_type}\r\nContent-Length: {length}");
    format!("HTTP/1.1 {status}\r\n{headers}\r\nConnection: close\r\n\r\n{body}").into()
}

fn refusal(status: &str, reason: &str) -> Vec<u8> {
    response(status, "text/plain", &format!("{reason}\n"))
}

async fn scrape(service: &Service) -> String {
    let volumes = service.volumes.survey(snapshot).await;
    text::render(&service.info, &service.nbd.load(), &volumes)
}

fn snapshot(served: &Served) -> VolumeSnapshot {
    let volume = &served.volume;
    VolumeSnapshot {
        attributes: volume.attributes(false),
        usage: volume.usage(),
        feds: volume.fed_stats(false),
        children: volume.children(),
        progress: volume.progress(),
        connections: served.connection_count(),
    }
}

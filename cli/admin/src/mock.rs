//! A stand-in for the daemon's control socket.
//!
//! It has the volumes `db` and `logs` on one shared FED. Their counters grow by a fixed step each
//! time that the volumes are listed.

use std::fs::File;
use std::io::Write;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::PathBuf;
use std::sync::{Arc, Mutex};
use std::thread;

use tempfile::TempDir;
use vdm_protocol::attributes::*;
use vdm_protocol::control::*;
use vdm_protocol::name::VolumeName;
use vdm_protocol::policy::{Policy, RunType};

use crate::snapshot::Snapshot;

pub const SHARED_FED: &str = "/fast/shared.fed";

pub fn name(text: &str) -> VolumeName {
    text.parse().unwrap()
}

/// A volume after `steps` times 1,000 reads, of which 90% hit.
pub fn snapshot(volume: &str, steps: u64) -> Snapshot {
    let mut usage = Usage::default();
    usage.reads.requests = 1000 * steps;
    usage.reads.bytes = 4_096_000 * steps;
    usage.reads.latency.buckets[5] = 1000 * steps;
    let share = |volume| FedShare {
        volume: name(volume),
        read_count: 900 * steps,
        write_count: 100 * steps,
        drop_count: 0,
        allocated_buffer_nodes_count: 256,
        dirty_buffers_count: 16,
    };
    let fed = FedStats {
        fed: SHARED_FED.into(),
        block_bytes: 4096,
        read_count: 1800 * steps,
        total_buffers_count: 1024,
        total_data_blocks_count: 8192,
        allocated_buffer_nodes_count: 512,
        dirty_buffers_count: 32,
        volumes: vec![share("db"), share("logs")],
        ..FedStats::default()
    };
    let attributes = Attributes {
        name: name(volume),
        state: CacheState::Up,
        state_reason: String::new(),
        size_bytes: 1 << 30,
        read_only: false,
        cached: true,
        dirty_unknown: false,
        swapped_out: false,
        effective_runtype: RunType::Real,
        counters: Counters {
            read_hit_count: 900 * steps,
            read_miss_count: 100 * steps,
            ..Counters::default()
        },
        occupancy: Occupancy {
            total_buffers_count: 1024,
            total_data_blocks_count: 8192,
            dirty_buffers_count: 16,
            dirty_bytes: 65536,
            ..Occupancy::default()
        },
        policy: Policy::default(),
        write_lists: None,
        device_waits: Vec::new(),
        journal: None,
    };
    Snapshot { attributes, feds: vec![fed], usage }
}

pub fn child(child_type: ChildType, device: &str, status: ChildStatus) -> Child {
    Child { child_type, device: device.into(), copy_of: None, status, size_bytes: 1 << 30 }
}

fn usual_reply(request: &Request, steps: u64) -> Reply {
    match request {
        Request::List {} => Reply::Volumes(vec![name("db"), name("logs")]),
        Request::GetAttributes { name, .. } => {
            Reply::Attributes(snapshot(name.as_str(), steps).attributes)
        }
        Request::GetFedStats { name, .. } => Reply::FedStats(snapshot(name.as_str(), steps).feds),
        Request::GetUsage { name } => Reply::Usage(snapshot(name.as_str(), steps).usage),
        Request::GetChildren { .. } => Reply::Children(vec![
            child(ChildType::Bed, "/slow/disk", ChildStatus::Present),
            child(ChildType::Fed, SHARED_FED, ChildStatus::Present),
        ]),
        Request::Info {} => Reply::Info(Default::default()),
        Request::GetPins { .. } => Reply::Pins(Default::default()),
        Request::GetProgress { .. } => Reply::Progress(None),
        Request::Delete { .. } | Request::Unlink { .. } => {
            Reply::Loss(Loss { dirty_bytes: Some(0), ranges: vec![] })
        }
        Request::TraceStatus { .. } | Request::TraceStop { .. } => Reply::Trace(TraceStatus {
            record_count: 1200,
            dropped_count: 7,
            file_bytes: 5,
            ..TraceStatus::default()
        }),
        _ => Reply::Done,
    }
}

type Answer = Option<Result<Reply, Failure>>;

pub struct Daemon {
    pub dir: TempDir,
    requests: Arc<Mutex<Vec<Request>>>,
}

impl Daemon {
    pub fn new() -> Self {
        Self::answering(|_| None)
    }

    /// `answer` gives `None` for the usual reply.
    pub fn answering(answer: impl Fn(&Request) -> Answer + Send + Sync + 'static) -> Self {
        let daemon = Self { dir: tempfile::tempdir().unwrap(), requests: Arc::default() };
        let listener = UnixListener::bind(daemon.path()).unwrap();
        let (answer, requests) = (Arc::new(answer), daemon.requests.clone());
        thread::spawn(move || {
            for stream in listener.incoming() {
                let (answer, requests) = (answer.clone(), requests.clone());
                thread::spawn(move || serve(&stream.unwrap(), &*answer, &requests));
            }
        });
        daemon
    }

    pub fn path(&self) -> PathBuf {
        self.dir.path().join("control")
    }

    /// A program's arguments for this daemon. `DIR` in `line` stands for its directory.
    pub fn arguments(&self, line: &str) -> Vec<String> {
        let line = format!("program --control DIR/control {line}");
        line.split_whitespace()
            .map(|word| word.replace("DIR", self.dir.path().to_str().unwrap()))
            .collect()
    }

    /// The privileged requests since this was last called.
    pub fn take_changes(&self) -> Vec<Request> {
        self.requests.lock().unwrap().drain(..).filter(Request::needs_privilege).collect()
    }
}

fn serve(stream: &UnixStream, answer: &dyn Fn(&Request) -> Answer, requests: &Mutex<Vec<Request>>) {
    let mut steps = 1;
    while let Ok(packet) = socket::receive(stream, REQUEST_BYTES_MAX) {
        let request = Request::decode(&packet.header, &packet.body).unwrap();
        steps += u64::from(request == Request::List {});
        if let Some(descriptor) = packet.descriptor {
            File::from(descriptor).write_all(b"trace").unwrap();
        }
        let reply = answer(&request).unwrap_or_else(|| Ok(usual_reply(&request, steps)));
        requests.lock().unwrap().push(request);
        let _ = socket::send(
            stream,
            &reply.map_or_else(|failure| failure.encode(), |reply| reply.encode()),
            None,
        );
    }
}

#[track_caller]
pub fn assert_shows(text: &str, wanted: &[&str]) {
    let squeezed = text.split(' ').filter(|word| !word.is_empty()).collect::<Vec<_>>().join(" ");
    for wanted in wanted {
        assert!(squeezed.contains(wanted), "no {wanted:?} in\n{text}");
    }
}

//! Recording a volume's requests to a file, without ever making a request wait.
//!
//! The data path adds records to a batch. Full batches go through a bounded queue to a writer
//! thread, and are counted as dropped when the queue is full.

use std::cell::RefCell;
use std::fs::File;
use std::io::{self, BufWriter};
use std::mem;
use std::rc::Rc;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, Instant};

use crossbeam::channel::{self, Receiver, Sender};
use vdm_cache::Volume;
use vdm_io::Reactor;
use vdm_protocol::control::TraceStatus;
use vdm_protocol::trace::{Header, Record, Writer};

const BATCH_RECORDS: usize = 1024;
const QUEUE_BATCHES: usize = 256;
/// How often a part-filled batch is sent, and the limits are looked at.
const TICK: Duration = Duration::from_millis(100);
/// The block size in the header of a volume that has no FED.
const DEFAULT_BLOCK_BYTES: u32 = 4096;

type Output = Writer<BufWriter<File>>;

#[derive(Clone, Copy)]
pub struct TraceLimits {
    pub bytes_max: Option<u64>,
    pub seconds_max: Option<u64>,
}

/// A trace, running or ended. It can follow its volume to another thread.
#[derive(Default)]
pub struct Trace {
    /// `None` once no more is recorded, which is what ends the writer.
    queue: Option<Sender<Vec<Record>>>,
    batch: Vec<Record>,
    deadline: Option<Instant>,
    status: SharedStatus,
}

#[derive(Clone, Default)]
struct SharedStatus(Arc<Mutex<TraceStatus>>);

impl SharedStatus {
    /// Never held during I/O.
    fn lock(&self) -> MutexGuard<'_, TraceStatus> {
        self.0.lock().expect("a panic ends the process")
    }
}

impl Trace {
    pub fn start(file: File, header: Header, limits: TraceLimits) -> io::Result<Self> {
        let (queue, batches) = channel::bounded(QUEUE_BATCHES);
        let status = SharedStatus::default();
        status.lock().running = true;
        let shared = status.clone();
        std::thread::Builder::new().name("trace".into()).spawn(move || {
            let outcome = write_file(file, &header, batches, limits.bytes_max, &shared);
            let mut status = shared.lock();
            status.error = outcome.err().map(|error| error.to_string());
            status.running = false;
        })?;
        let duration = limits.seconds_max.map(Duration::from_secs);
        let deadline = duration.and_then(|duration| Instant::now().checked_add(duration));
        Ok(Self { queue: Some(queue), batch: Vec::new(), deadline, status })
    }

    fn add(&mut self, record: Record) {
        self.batch.push(record);
        if self.batch.len() == BATCH_RECORDS {
            self.send_batch();
        }
    }

    fn send_batch(&mut self) {
        let batch = mem::replace(&mut self.batch, Vec::with_capacity(BATCH_RECORDS));
        if let Some(queue) = self.queue.as_ref().filter(|_| !batch.is_empty())
            && let Err(channel::TrySendError::Full(batch)) = queue.try_send(batch)
        {
            self.status.lock().dropped_count += batch.len() as u64;
        }
    }

    fn is_over(&self) -> bool {
        !self.status.lock().running || self.deadline.is_some_and(|end| Instant::now() >= end)
    }
}

fn write_file(
    file: File,
    header: &Header,
    batches: Receiver<Vec<Record>>,
    bytes_max: Option<u64>,
    status: &SharedStatus,
) -> io::Result<()> {
    // Leaves room for a record, a count of dropped ones and the end mark.
    let room_bytes = bytes_max.unwrap_or(u64::MAX).saturating_sub(3 * Output::ENTRY_BYTES_MAX);
    let mut output = Output::new(BufWriter::new(file), header)?;
    let mut dropped_noted = 0;
    loop {
        let batch = batches.recv();
        let mut records = 0;
        for record in batch.iter().flatten() {
            if output.written_bytes() < room_bytes {
                output.write(record)?;
                records += 1;
            }
        }
        let dropped = status.lock().dropped_count;
        output.dropped(dropped - mem::replace(&mut dropped_noted, dropped))?;
        let mut status = status.lock();
        status.record_count += records;
        status.file_bytes = output.written_bytes();
        if batch.is_err() || output.written_bytes() >= room_bytes {
            break;
        }
    }
    output.finish()?;
    status.lock().file_bytes += 1;
    Ok(())
}

/// One volume's current or last trace.
#[derive(Default)]
pub struct Recorder(RefCell<Rc<RefCell<Trace>>>);

impl Recorder {
    pub fn header(volume: &Volume) -> Header {
        let feds = volume.fed_stats(false);
        Header {
            volume: volume.name(),
            block_bytes: feds.first().map_or(DEFAULT_BLOCK_BYTES, |fed| fed.block_bytes),
            fed_buffers: feds.iter().map(|fed| fed.total_buffers_count).sum(),
            policy: volume.attributes(false).policy,
        }
    }

    pub fn status(&self) -> TraceStatus {
        self.0.borrow().borrow().status.lock().clone()
    }

    pub fn attach(&self, reactor: &Rc<Reactor>, volume: &Rc<Volume>, trace: Trace) {
        let recording = trace.queue.is_some();
        let trace = Rc::new(RefCell::new(trace));
        self.0.replace(trace.clone()).take();
        if recording {
            let tracer = trace.clone();
            volume.set_tracer(Some(Box::new(move |record| tracer.borrow_mut().add(record))));
            reactor.spawn(tend(reactor.clone(), volume.clone(), trace));
        }
    }

    /// Takes the trace away, still running if it was.
    pub fn detach(&self, volume: &Volume) -> Trace {
        volume.set_tracer(None);
        self.0.borrow().take()
    }

    /// Waits until the file is complete.
    pub async fn stop(&self, reactor: &Reactor, volume: &Volume) -> TraceStatus {
        let trace = self.0.borrow().clone();
        end(volume, &mut trace.borrow_mut());
        let status = trace.borrow().status.clone();
        while status.lock().running {
            reactor.sleep(TICK / 10).await;
        }
        status.lock().clone()
    }
}

fn end(volume: &Volume, trace: &mut Trace) {
    volume.set_tracer(None);
    trace.send_batch();
    trace.queue = None;
}

async fn tend(reactor: Rc<Reactor>, volume: Rc<Volume>, trace: Rc<RefCell<Trace>>) {
    loop {
        reactor.sleep(TICK).await;
        let mut trace = trace.borrow_mut();
        if trace.queue.is_none() {
            return;
        } else if trace.is_over() {
            return end(&volume, &mut trace);
        }
        trace.send_batch();
    }
}

#[cfg(test)]
mod tests {
    use std::os::fd::OwnedFd;

    use vdm_protocol::trace::Reader;

    use super::*;

    #[test]
    fn a_stalled_file_costs_records_that_are_all_counted_and_never_time() {
        let (pipe, file) = io::pipe().unwrap();
        let volume = "a".parse().unwrap();
        let header =
            Header { volume, block_bytes: 4096, fed_buffers: 0, policy: Default::default() };
        let limits = TraceLimits { bytes_max: None, seconds_max: None };
        let mut trace = Trace::start(OwnedFd::from(file).into(), header, limits).unwrap();
        let offered = 2 * BATCH_RECORDS * QUEUE_BATCHES;
        for _ in 0..offered {
            trace.add(Record::default());
        }
        trace.queue = None;

        let mut reader = Reader::new(io::BufReader::new(pipe)).unwrap();
        let written = reader.by_ref().map(Result::unwrap).count() as u64;
        assert!(!reader.is_truncated() && reader.dropped_records() > 0);
        assert_eq!(written + reader.dropped_records(), offered as u64);
        let status = trace.status.lock();
        assert_eq!(
            (status.record_count, status.dropped_count),
            (written, reader.dropped_records())
        );
    }
}

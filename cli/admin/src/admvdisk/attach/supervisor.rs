//! Gives the kernel new connections when its old ones die, for as long as that is safe.
//!
//! The kernel does not send answered writes again. So a connection is handed over only if it
//! belongs to the service generation of the first one, and otherwise the device is disconnected.

use std::sync::mpsc::{self, Receiver, Sender};
use std::time::{Duration, Instant};
use std::{io, thread};

use sd_notify::NotifyState;

use super::error::{AttachError, Breach};
use super::export::{self, Connections};
use super::netlink::Driver;
use super::node::backend;
use super::patience::PATIENCE;
use super::process::{feed, feed_stop_signals, log, withstand_low_memory};
use super::record::Record;
use super::teardown;

/// How soon a detach is noticed.
const TICK: Duration = Duration::from_millis(500);
const RETRY_PAUSE: Duration = Duration::from_millis(250);

enum Event {
    Stop,
    LinkDied,
    Connected(Connections),
    NotYet(AttachError),
    Breach(Breach),
}

/// A time during which the kernel may lack connections.
struct Outage {
    began: Instant,
    /// The kernel announces a death just before it has room for a replacement, and ignores one
    /// that comes too early. So each offer is repeated, but a repeat that fails is no cause to
    /// disconnect.
    offered: bool,
    last_complaint: String,
}

impl Outage {
    fn new() -> Self {
        Self { began: Instant::now(), offered: false, last_complaint: String::new() }
    }
}

pub struct Supervisor {
    driver: Driver,
    record: Record,
    events: Receiver<Event>,
    /// Asks for one attempt to connect, after this delay.
    attempts: Sender<Duration>,
}

impl Supervisor {
    pub fn start(driver: Driver, record: Record) -> io::Result<Self> {
        withstand_low_memory();
        let (report, events) = mpsc::channel();
        let (attempts, wanted) = mpsc::channel();

        feed_stop_signals(&report, || Event::Stop)?;
        let (links, device) = (driver.watch()?, record.device);
        feed(&report, move || {
            links.wait(device);
            Some(Event::LinkDied)
        })?;
        // On its own thread, since a daemon that hangs must not keep the pause from ending.
        let agreed = record.clone();
        feed(&report, move || {
            thread::sleep(wanted.recv().ok()?);
            Some(attempt(&agreed).unwrap_or_else(Event::NotYet))
        })?;
        Ok(Self { driver, record, events, attempts })
    }

    /// Returns when the volume has been detached, by a signal or by another process.
    pub fn run(self) -> Result<(), AttachError> {
        let Record { name, device, pause_seconds, .. } = &self.record;
        let pause = Duration::from_secs((*pause_seconds).into());
        let _ = sd_notify::notify(&[NotifyState::Ready]);
        // A connection may have died before anyone was listening.
        let mut outage = Some(self.begin_outage());
        let mut paused = false;
        loop {
            let event = self.events.recv_timeout(TICK).ok();
            if !Record::exists(name) {
                return Ok(());
            }
            if !device.carries(name) {
                teardown::forget(*device, name);
                return Ok(());
            }
            if outage.as_ref().is_some_and(|it| !it.offered && it.began.elapsed() > pause) {
                return self.give_up(Breach::Away(*pause_seconds));
            }
            match (event, &mut outage) {
                (Some(Event::Stop), _) => {
                    return teardown::release(self.driver, *device, name, PATIENCE);
                }
                (Some(Event::Breach(why)), _) => return self.give_up(why),
                (Some(Event::LinkDied), _) => {
                    let current = outage.get_or_insert_with(|| self.begin_outage());
                    if current.offered {
                        *current = Outage::new();
                    }
                    if !std::mem::replace(&mut paused, true) {
                        log(&format!("{device} lost a connection; requests wait"));
                    }
                }
                (Some(Event::NotYet(error)), Some(outage)) => self.retry(outage, &error),
                (Some(Event::Connected(connections)), Some(current)) => {
                    match self.driver.offer(*device, &backend(name), &connections.sockets) {
                        Err(error) => self.retry(current, &AttachError::Driver(error)),
                        Ok(()) if !current.offered => {
                            current.offered = true;
                            self.ask(RETRY_PAUSE);
                        }
                        Ok(()) => {
                            outage = None;
                            paused = false;
                            log(&format!("{device} is connected to {name}"));
                        }
                    }
                }
                (None, _) | (Some(_), None) => {}
            }
        }
    }

    fn ask(&self, delay: Duration) {
        self.attempts.send(delay).expect("its thread runs for as long as this sender lives");
    }

    fn begin_outage(&self) -> Outage {
        self.ask(Duration::ZERO);
        Outage::new()
    }

    fn retry(&self, outage: &mut Outage, error: &AttachError) {
        let complaint = error.to_string();
        if complaint != outage.last_complaint {
            log(&format!("waiting: {complaint}"));
        }
        outage.last_complaint = complaint;
        self.ask(RETRY_PAUSE);
    }

    fn give_up(&self, why: Breach) -> Result<(), AttachError> {
        let Record { name, device, .. } = &self.record;
        teardown::cut_off(self.driver, *device, name)?;
        Err(AttachError::GaveUp { device: device.to_string(), why })
    }
}

fn attempt(record: &Record) -> Result<Event, AttachError> {
    let daemon = export::ask_daemon(&record.control)?;
    // Checked now as well, since after a crash the volume may be slow to come up, or never do so.
    let agreed = record.terms.service_generation;
    if let Err(why) = export::check_generation(agreed, daemon.service_generation) {
        return Ok(Event::Breach(why));
    }
    let connections = export::connect(&record.control, &daemon, &record.name, record.connections)?;
    Ok(match record.terms.check_kept(connections.terms) {
        Ok(()) => Event::Connected(connections),
        Err(why) => Event::Breach(why),
    })
}

//! Hands a ublk device to each new daemon, for as long as that is safe.
//!
//! The kernel does not send answered writes again. So only a daemon of the first one's service
//! generation gets the device, and otherwise it is removed.

use std::sync::mpsc::{self, Receiver, Sender};
use std::thread;
use std::time::{Duration, Instant};

use sd_notify::NotifyState;
use vdm_io::ublk::Control;
use vdm_protocol::attributes::CacheState;
use vdm_protocol::client::Client;
use vdm_protocol::control::StatsFlags;

use super::device::{Condition, UblkDevice, open_driver};
use crate::admvdisk::attach::error::{AttachError, Breach};
use crate::admvdisk::attach::export::{Terms, check_generation};
use crate::admvdisk::attach::patience::PATIENCE;
use crate::admvdisk::attach::process::{feed, feed_stop_signals, log, withstand_low_memory};

/// The driver announces nothing, so it is asked this often.
const TICK: Duration = Duration::from_millis(250);

enum Event {
    Stop,
    Recovered,
    NotYet(AttachError),
    Breach(Breach),
}

pub struct Supervisor {
    driver: Control,
    device: UblkDevice,
    events: Receiver<Event>,
    /// Asks for one attempt at recovery, after this delay.
    attempts: Sender<Duration>,
}

impl Supervisor {
    pub fn start(device: UblkDevice) -> Result<Self, AttachError> {
        withstand_low_memory();
        let (report, events) = mpsc::channel();
        let (attempts, wanted) = mpsc::channel();
        feed_stop_signals(&report, || Event::Stop).map_err(AttachError::Supervisor)?;
        // On its own thread, since a daemon that hangs must not keep the pause from ending.
        let (mut driver, agreed) = (open_driver()?, device.clone());
        let attempt = move || {
            thread::sleep(wanted.recv().ok()?);
            Some(recover(&mut driver, &agreed).unwrap_or_else(Event::NotYet))
        };
        feed(&report, attempt).map_err(AttachError::Supervisor)?;
        Ok(Self { driver: open_driver()?, device, events, attempts })
    }

    /// Returns when the volume has been detached, by a signal or by another process.
    pub fn run(mut self) -> Result<(), AttachError> {
        let (node, pause_seconds) = (self.device.node(), self.device.pause_seconds);
        let _ = sd_notify::notify(&[NotifyState::Ready]);
        let (mut paused_since, mut is_attempting, mut last_complaint) =
            (None, false, String::new());
        loop {
            let event = self.events.recv_timeout(TICK).ok();
            if !self.device.is_recorded() {
                return Ok(());
            }
            match event {
                Some(Event::Stop) => return self.device.release(&mut self.driver, PATIENCE),
                Some(Event::Breach(why)) => return self.give_up(why),
                Some(Event::Recovered) => {
                    log(&format!("{node} is connected to {}", self.device.name));
                    (paused_since, is_attempting) = (None, false);
                    last_complaint.clear();
                }
                Some(Event::NotYet(error)) => {
                    if error.to_string() != last_complaint {
                        last_complaint = error.to_string();
                        log(&format!("waiting: {last_complaint}"));
                    }
                    is_attempting = false;
                }
                None => {}
            }
            let condition = self.device.condition(&mut self.driver)?;
            match condition {
                Condition::Gone | Condition::NotStarted => {
                    return self.device.cut_off(&mut self.driver);
                }
                Condition::Served => continue,
                Condition::Abandoned | Condition::Quiesced => {}
            }
            if paused_since.is_none() {
                log(&format!("{node} lost its daemon; requests wait"));
            }
            if paused_since.get_or_insert_with(Instant::now).elapsed().as_secs()
                >= pause_seconds.into()
            {
                return self.give_up(Breach::Away(pause_seconds));
            }
            if condition == Condition::Quiesced && !is_attempting {
                let delay = if last_complaint.is_empty() { Duration::ZERO } else { TICK };
                self.attempts
                    .send(delay)
                    .expect("its thread runs for as long as this sender lives");
                is_attempting = true;
            }
        }
    }

    fn give_up(&mut self, why: Breach) -> Result<(), AttachError> {
        self.device.cut_off(&mut self.driver)?;
        Err(AttachError::GaveUp { device: self.device.node().to_string(), why })
    }
}

fn recover(driver: &mut Control, device: &UblkDevice) -> Result<Event, AttachError> {
    let mut client = Client::connect(&device.control)?;
    let service_generation = client.info()?.service_generation;
    if let Err(why) = check_generation(device.terms.service_generation, service_generation) {
        return Ok(Event::Breach(why));
    }
    // The daemon would wait too, but then take on a device that the end of the pause has removed.
    if client.attributes(&device.name, StatsFlags::Return)?.state == CacheState::Recovering {
        return Err(AttachError::Recovering);
    }
    driver.begin_recovery(device.id()).map_err(AttachError::Ublk)?;
    let disk = device.hand_to(&mut client)?;
    let terms =
        Terms { service_generation, size_bytes: disk.size_bytes, read_only: disk.read_only };
    if let Err(why) = device.terms.check_kept(terms) {
        return Ok(Event::Breach(why));
    }
    driver.end_recovery(device.id()).map_err(AttachError::Ublk)?;
    Ok(Event::Recovered)
}

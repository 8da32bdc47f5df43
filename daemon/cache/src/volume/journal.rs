//! A volume's journal as the volume starts, and as an administrator adds or stops it.

use std::pin::pin;
use std::rc::Rc;
use std::time::Duration;

use futures_util::future::join;
use vdm_io::DeviceError;

use super::{Reconciled, Volume};
use crate::backing::{Devices, IoError};
use crate::catalog::VolumeRecord;
use crate::error::CacheError;
use crate::journal::{Failure, Journal, State};
use crate::write_back::Pace;

/// As long as a stop waits for a device.
const LAST_CHECKPOINT_TIME: Duration = Duration::from_secs(15);

/// Except at a stop, the caller has the volume's turn.
#[derive(Clone, Copy)]
pub struct JournalControl<'a>(pub(super) &'a Volume);

impl JournalControl<'_> {
    /// Opens the journal of a volume that is starting, and makes sure that it belongs to the BED.
    pub(super) async fn open(
        self,
        record: &VolumeRecord,
        reconciled: &Reconciled,
    ) -> Result<Option<Rc<Journal>>, CacheError> {
        let Some(known) = &record.journal else { return Ok(None) };
        let advise = |error| self.advise(error);
        let journal = Journal::open_known(&self.0.context, known).await.map_err(advise)?;
        if journal.state() == Some(State::Unused) {
            journal.close().await;
            tracing::warn!("volume {} has no journal: {} is unused", record.name, known.device);
            return self.0.control().save_record(|it| it.journal = None).await.map(|()| None);
        }
        let Reconciled { devices, is_forced, .. } = reconciled;
        // The FEDs have compared the BED with a witness of their own, unless they have been emptied.
        let is_vouched_for = match journal.state() {
            Some(State::Committed) => devices.has_unwritten(),
            _ => devices.persistent_links().next().is_some(),
        };
        let check = async {
            let bed = (&*record.bed, &*devices.bed.device);
            journal.check_bed(bed, is_vouched_for || *is_forced).await?;
            journal.store(|_| ()).await
        };
        if let Err(error) = check.await {
            journal.close().await;
            return Err(advise(error));
        }
        Ok(Some(journal))
    }

    fn advise(self, error: CacheError) -> CacheError {
        let name = self.0.name();
        let advise = |error: &dyn std::fmt::Display| {
            format!(
                "{error}. Bring the journal back and run `admvdisk recover {name}`. If it is lost, `admvdisk journal {name} --stop --force` goes on without it, which loses nothing while the FEDs are intact"
            )
        };
        match error {
            CacheError::Device { device, source } => {
                let source = match source {
                    DeviceError::Missing(why) => DeviceError::Missing(advise(&why)),
                    DeviceError::Io(why) => DeviceError::Io(advise(&why)),
                    source => source,
                };
                CacheError::Device { device, source }
            }
            CacheError::Refused(why) | CacheError::Outdated(why) => {
                CacheError::Outdated(advise(&why))
            }
            error => error,
        }
    }

    fn explain(self, failure: Failure) -> CacheError {
        match failure {
            Failure::Journal(error) => error,
            Failure::Volume(IoError::Device(source)) => self.0.backing.bed_error(source),
            Failure::Volume(IoError::Fed) => {
                CacheError::FedLost { fed: "a FED".into(), why: "it failed".into() }
            }
            Failure::Interrupted => CacheError::Stopping,
        }
    }

    /// Ends a start: replays what is committed, and has the journal describe the BED as it is.
    pub(super) async fn replay(self) -> Result<(), CacheError> {
        let Volume { backing, write_back, .. } = self.0;
        let Some((journal, devices)) = write_back.journal().zip(backing.devices()) else {
            return Ok(());
        };
        let done = match journal.state() {
            // The FEDs have it all, so the volume need not wait for the BED.
            Some(State::Committed) if devices.has_unwritten() => Ok(()),
            Some(State::Committed) => {
                tracing::info!("volume {}: replaying {}", self.0.name(), journal.name);
                write_back.finish_committed(&journal, &devices, Pace::Drain).await
            }
            Some(State::Retired) => journal.retire(&*devices.bed.device, None).await,
            _ => self.retire_if_current(&journal, &devices).await,
        };
        done.map_err(|failure| match failure {
            Failure::Journal(error) => self.advise(error),
            failure => self.explain(failure),
        })
    }

    async fn retire_if_current(self, journal: &Journal, devices: &Devices) -> Result<(), Failure> {
        if devices.has_unwritten() {
            return Ok(());
        }
        devices.bed.sync().await.and(devices.bed.check()).map_err(Failure::of_bed)?;
        let now = self.0.write_back.wall_clock_milliseconds();
        journal.retire(&*devices.bed.device, Some(now)).await
    }

    /// Lets the journal know the BED's contents again, after writes went straight there. The volume
    /// is quiesced.
    pub(super) async fn settle(self, devices: &Devices) {
        let Some(journal) = self.0.write_back.journal() else { return };
        if journal.state() == Some(State::WritingThrough)
            && let Err(failure) = self.retire_if_current(&journal, devices).await
        {
            tracing::warn!("volume {}: {}", self.0.name(), self.explain(failure));
        }
    }

    /// For a caller that has drained and quiesced the volume, and is going to work on its BED.
    pub(super) async fn give_up_contents(self) -> Result<(), CacheError> {
        let Some(journal) = self.0.write_back.journal() else { return Ok(()) };
        journal.reopen().await?;
        journal.write_through(self.0.write_back.wall_clock_milliseconds()).await
    }

    /// Opens the journal again, if it has failed under the running volume.
    pub(super) async fn reconnect(self) -> Result<(), CacheError> {
        let write_back = &self.0.write_back;
        if write_back.journal().is_none_or(|journal| journal.state().is_some()) {
            return Ok(());
        }
        let _paused = write_back.pause().await;
        match write_back.journal() {
            Some(journal) => journal.reopen().await,
            None => Ok(()),
        }
    }

    /// Writes back most of what a drain would have to, while writers can still go on.
    pub(super) async fn catch_up(self) -> Result<(), CacheError> {
        if self.0.write_back.has_journal() {
            self.0.write_back.drain_once().await?;
        }
        Ok(())
    }

    /// Begins with a BED that is current. The journal is unused, and is closed on a failure.
    pub async fn add(self, journal: &Rc<Journal>) -> Result<(), CacheError> {
        let (volume, lifecycle) = (self.0, self.0.lifecycle());
        let add = async {
            let _draining = volume.control().drain_all().await?;
            let _quiesced = volume.quiesce().await;
            volume.control().make_durable().await?;
            let devices = volume.up()?;
            volume.control().save_record(|record| record.journal = Some(journal.record())).await?;
            volume.write_back.attach_journal(journal, &devices);
            lifecycle.describe_on_feds();
            let begin = async {
                volume.control().make_durable().await?;
                self.retire_if_current(journal, &devices).await.map_err(|it| self.explain(it))
            };
            let begun = begin.await;
            if begun.is_err() {
                self.forget().await?;
            }
            begun
        };
        let added = add.await;
        if added.is_err() && !volume.write_back.has_journal() {
            journal.close().await;
        }
        lifecycle.record_generation().await;
        added
    }

    /// Stops the volume, after a last checkpoint if it has a journal and nothing is in the way. A
    /// host that is shut down may never see its FEDs again.
    pub async fn checkpoint_and_stop(self) -> Result<(), CacheError> {
        let Volume { context, backing, write_back, .. } = self.0;
        let is_behind = backing.up().is_ok_and(|devices| devices.has_unwritten());
        let is_hindered =
            backing.is_bed_away() || write_back.journal_trouble().is_some() || self.0.is_frozen();
        if write_back.has_journal() && is_behind && !is_hindered {
            let mut checkpoint = pin!(write_back.checkpoint(Pace::Drain));
            if context.runtime.timeout(LAST_CHECKPOINT_TIME, checkpoint.as_mut()).await.is_none() {
                // The stop ends it, once its writes have.
                return join(checkpoint, self.0.lifecycle().stop()).await.1;
            }
        }
        self.0.lifecycle().stop().await
    }

    pub async fn set_lag(self, lag_seconds: u32) -> Result<(), CacheError> {
        let _paused = self.0.write_back.pause().await;
        self.0.up()?;
        let journal = self.0.write_back.journal().ok_or(CacheError::Stopping)?;
        journal.reopen().await?;
        journal.store(|header| header.lag_seconds = lag_seconds).await
    }

    /// The FEDs have all that the journal has, so nothing needs writing back first.
    pub async fn stop(self) -> Result<(), CacheError> {
        let _paused = self.0.write_back.pause().await;
        self.forget().await?;
        self.0.lifecycle().record_generation().await;
        Ok(())
    }

    /// The caller has paused write-back.
    async fn forget(self) -> Result<(), CacheError> {
        let Volume { context, write_back, .. } = self.0;
        let Some(known) = self.0.record().and_then(|it| it.journal.clone()) else { return Ok(()) };
        let mark_unused = async {
            let journal = match write_back.journal() {
                Some(journal) => journal,
                None => Journal::open_known(context, &known).await?,
            };
            let store = async {
                journal.reopen().await?;
                journal.store(|header| header.state = State::Unused).await
            };
            let stored = store.await;
            journal.close().await;
            stored
        };
        if let Err(error) = mark_unused.await {
            tracing::warn!("the journal cannot be marked as unused, so never replay it: {error}");
        }
        self.0.control().save_record(|record| record.journal = None).await?;
        write_back.close_journal().await;
        self.0.lifecycle().describe_on_feds();
        Ok(())
    }
}

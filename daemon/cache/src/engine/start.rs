//! Starting and stopping a volume: at boot, at shutdown, and for `recover`.

use std::rc::Rc;

use vdm_io::sync::{Access, RangeGuard};
use vdm_io::{ByteOffset, ByteRange, Device};
use vdm_protocol::attributes::CacheState;
use vdm_protocol::name::VolumeName;

use super::Engine;
use super::reconcile::reconcile;
use crate::catalog::{LinkRecord, VolumeRecord, links_digest};
use crate::dual::Dual;
use crate::fed::{EVERYTHING, Fed, Standing};
use crate::format::{FormatError, Intents, Lease, Witness};
use crate::host::Role;
use crate::meter::Meter;
use crate::units::Uid;
use crate::volume::{Bed, Layout, Link, Seat, Wiring};
use crate::{CacheError, Volume};

impl Engine {
    /// Reopens the volume's devices and resumes. `force` accepts a BED that has changed, or that
    /// another host has marked.
    pub async fn recover(&self, name: &VolumeName, force: bool) -> Result<(), CacheError> {
        let (volume, _, _turn) = self.administer(name).await?;
        // An earlier failure to save may have left some other version on disk.
        volume.save(|_| ()).await?;
        self.restart(&volume, force).await?;
        for link in &volume.up()?.layout.links {
            match &link.seat {
                Some(seat) => seat.fed.refill().await?,
                None => {
                    return Err(CacheError::Refused(format!(
                        "{name} is {}",
                        volume.notice.borrow()
                    )));
                }
            }
        }
        match volume.dual() {
            Some(dual) => dual.until_identical().await,
            None => Ok(()),
        }
    }

    /// The caller has the volume's turn. Requests wait meanwhile.
    pub(super) async fn restart(&self, volume: &Volume, force: bool) -> Result<(), CacheError> {
        let requests = volume.hold_requests().await;
        let working = volume.bed_work.acquire(1).await;
        let meter = Rc::new(Meter::default());
        volume.busy_state.set(Some(CacheState::Recovering));
        volume.task.replace(Some(("recovering", meter.clone())));
        let earlier = volume.fault.borrow().as_ref().map_or(CacheState::Down, |(state, _)| *state);
        volume.invalidate_all_copies();
        self.detach(volume).await;
        let result = self.attach(volume, force, &meter).await;
        volume.fault.replace(result.as_ref().err().map(|error| {
            tracing::error!("volume {} cannot start: {error}", volume.name());
            let is_damage =
                matches!(error, CacheError::Format { source: FormatError::Damaged(_), .. });
            (if is_damage { CacheState::SealedCacheFailed } else { earlier }, error.to_string())
        }));
        volume.busy_state.set(None);
        volume.task.take();
        volume.load_mode();
        drop((requests, working));
        result?;
        self.apply_dma(volume).await?;
        volume.map_metadata().await;
        Ok(())
    }

    /// Ends the volume for good. An error says that not every answered write is durable.
    pub(super) async fn stop(&self, volume: &Volume) -> Result<(), CacheError> {
        volume.stopping.set(true);
        volume.revoke_lists();
        volume.stop_write_back();
        let _requests = volume.hold_requests().await;
        let _working = volume.bed_work.acquire(1).await;
        self.detach(volume).await;
        match volume.has_doubts() {
            true => Err(CacheError::Refused(format!(
                "a device of volume {} failed, and writes made since the last flush may be lost",
                volume.name()
            ))),
            false => Ok(()),
        }
    }

    /// Makes durable what can be, notes what cannot, and lets go of the BED.
    async fn detach(&self, volume: &Volume) {
        let Some(wiring) = volume.wiring() else { return };
        if wiring.bed.sync().await.is_ok() && volume.up().is_ok() {
            volume.tidy(&wiring, true).await;
        }
        if wiring.bed.may_have_lost_writes() {
            volume.lost_writes.set(true);
        }
        if wiring.commit().await.is_err() {
            volume.fail_over().await;
        }
        for seat in volume.wiring.take().iter().flat_map(|wiring| wiring.seats()) {
            if seat.fed.check().is_err() && seat.fed.has_uncommitted() {
                volume.doubtful_feds.borrow_mut().push(seat.fed.clone());
            }
            volume.harvest(seat);
            seat.set_standing(Standing::Absent);
        }
        if let Err(error) = wiring.bed.device.close().await {
            tracing::warn!("cannot close the BED of {}: {error}", volume.name());
        }
    }

    async fn attach(
        &self,
        volume: &Volume,
        force: bool,
        meter: &Rc<Meter>,
    ) -> Result<(), CacheError> {
        let record =
            volume.record().filter(|_| !volume.stopping.get()).ok_or(CacheError::Stopping)?.clone();
        volume.notice.take();
        // The FEDs first, so that the buffers of a missing BED are there to be counted.
        let mut links = Vec::new();
        for link in &record.links {
            links.push(self.find_seat(volume, &record, link, meter).await);
        }
        let bed = self.open_bed(&record).await;
        volume.bed_missing.set(bed.is_err());
        let bed = bed?;
        let wire = async {
            let layout = Layout {
                links: links.into_iter().collect::<Result<_, _>>()?,
                stripe_bytes: record.stripe_bytes,
            };
            let wiring = Wiring { bed: Bed::new(bed.clone()), layout, next: None };
            reconcile(volume, &record, &wiring, force).await.map(|()| wiring)
        };
        let wiring = match wire.await {
            Ok(wiring) => wiring,
            Err(error) => {
                let _ = bed.close().await;
                return Err(error);
            }
        };
        for seat in wiring.seats() {
            seat.tenant().wake = volume.wake.clone();
            seat.set_standing(Standing::Active);
        }
        // A FED that was revived is the same one still; any other went back to its last commit.
        if volume.doubtful_feds.take().iter().any(|fed| fed.is_closed()) {
            volume.lost_writes.set(true);
        }
        if volume.lost_writes.get() {
            let notice = "a device failed and may have lost writes made since the last flush; the next flush fails to say so. Check the file system";
            tracing::error!("volume {}: {notice}", record.name);
            volume.notice.replace(notice.into());
        }
        volume.wiring.replace(Some(Rc::new(wiring)));
        volume.review_classes(volume.whole());
        self.describe_on_feds(volume);
        Ok(())
    }

    async fn open_bed(&self, record: &VolumeRecord) -> Result<Rc<dyn Device>, CacheError> {
        if record.dual.is_some() {
            return Ok(Dual::open(&self.context, record).await?);
        }
        let opened =
            self.context.host.open(&record.bed, Role::Bed { read_only: record.read_only }).await;
        opened.map_err(CacheError::device(&record.bed))
    }

    pub(super) async fn lock_fed(&self, id: Uid) -> RangeGuard {
        self.opening.lock(ByteRange::at(ByteOffset(id.0 / 2), 1), Access::Exclusive).await
    }

    /// The FED, working: opened if it was not, and brought back if it had failed.
    pub(super) async fn working_fed(
        &self,
        id: Uid,
        meter: &Rc<Meter>,
    ) -> Result<Rc<Fed>, CacheError> {
        let _opening = self.lock_fed(id).await;
        let mut fed = self.context.open_fed(id);
        let record = self.context.registry.get().fed(id).cloned().ok_or(CacheError::Stopping)?;
        if let Some(failed) = fed.clone().filter(|fed| fed.check().is_err()) {
            let revived = if failed.volatile { Ok(false) } else { failed.revive(meter).await };
            // Reviving tries only the half that failed last. The other may have every flushed write too.
            let has_other = record.halves.iter().filter(|half| half.whole).count() > 1;
            if !revived.or_else(|error| if has_other { Ok(false) } else { Err(error) })? {
                failed.close().await;
                fed = None;
            }
        }
        let fed = match fed {
            Some(fed) => fed,
            None => Fed::open(&self.context, &record, meter).await?,
        };
        self.expel_discarded(&fed).await?;
        Ok(fed)
    }

    async fn find_seat(
        &self,
        volume: &Volume,
        record: &VolumeRecord,
        link: &LinkRecord,
        meter: &Rc<Meter>,
    ) -> Result<Link, CacheError> {
        let fed = self.context.registry.get().fed(link.fed).cloned().ok_or(CacheError::Stopping)?;
        let name = fed.name().to_owned();
        let find = async {
            let fed = self.working_fed(link.fed, meter).await?;
            let tenant = fed.table.borrow().tenant_of(link.id);
            let seat = match tenant {
                Some(tenant) => Seat { fed: fed.clone(), tenant },
                None if link.dropped_out || fed.volatile => {
                    self.take_seat(&fed, record, link.id)?
                }
                None => {
                    return Err(CacheError::UnfitFed {
                        device: name.clone(),
                        why: "has no record of this volume".into(),
                    });
                }
            };
            // A FED in RAM is told nothing of what happens to the BED.
            if link.dropped_out || fed.volatile {
                fed.purge(seat.tenant, EVERYTHING, |_| true).await;
                fed.table
                    .borrow_mut()
                    .edit_lease(seat.tenant, |lease| *lease = self.lease(record, link.id));
                // The stale buffers must be durably gone before the catalog trusts the FED again.
                fed.commit().await.map_err(CacheError::device(&name))?;
            }
            Ok(seat)
        };
        let seat = match find.await {
            Ok(seat) => seat,
            Err(error) if link.dropped_out || fed.volatile => {
                volume.notice.replace(format!(
                    "running without its FED, which holds nothing dirty: {error}"
                ));
                return Ok(Link { record: link.clone(), seat: None });
            }
            Err(damaged @ CacheError::Format { source: FormatError::Damaged(_), .. }) => {
                return Err(damaged);
            }
            Err(error) => {
                return Err(CacheError::FedLost {
                    fed: name,
                    why: format!("it cannot be used ({error})"),
                });
            }
        };
        if link.dropped_out {
            volume.save(|catalog| catalog.set_dropped_out(link.id, false)).await?;
        }
        Ok(Link { record: link.clone(), seat: Some(seat) })
    }

    /// A lease that vouches for nothing about the BED.
    pub(super) fn lease(&self, record: &VolumeRecord, link: Uid) -> Lease {
        Lease {
            link,
            volume: record.id,
            name: record.name.to_string(),
            bed: record.bed.clone(),
            bed_bytes: record.size_bytes,
            links: record.links.len() as u16,
            links_digest: links_digest(record.links.iter().map(|link| link.id)),
            dual: record.dual.is_some(),
            stripe_shift: record.stripe_bytes.ilog2() as u16,
            witness: Witness::default(),
            intents: Intents::none(self.context.tuning.intent_region_bytes),
        }
    }

    /// Brings the FEDs' descriptions of the volume up to date with the catalog.
    pub(super) fn describe_on_feds(&self, volume: &Volume) {
        let (Some(record), Some(wiring)) = (volume.record(), volume.wiring()) else { return };
        for seat in wiring.seats() {
            seat.fed.table.borrow_mut().edit_lease(seat.tenant, |lease| {
                *lease = Lease {
                    witness: lease.witness,
                    intents: lease.intents.clone(),
                    ..self.lease(&record, lease.link)
                };
            });
            seat.fed.wake.notify();
        }
    }
}

//! What each control request does.

use std::os::fd::OwnedFd;

use vdm_cache::{CreateOptions, JournalOptions, LinkOptions, ReplaceOptions, Volume};
use vdm_io::{Device, Peer, unblock};
use vdm_protocol::attributes::ChildType;
use vdm_protocol::control::{ByteRange, DaemonInfo, DiskSize, FedLoad, Loss, Reply, Request};
use vdm_protocol::name::VolumeName;

use super::shadows::{self, Change};
use crate::exports;
use crate::service::Service;
use crate::trace::{Recorder, Trace, TraceLimits};
use crate::volumes::{VolumeError, Volumes};

type Outcome = Result<Reply, VolumeError>;

/// The request, for the log, if it changes more than counters.
pub fn summary(request: &Request) -> Option<String> {
    match request {
        Request::GetAttributes { .. } | Request::GetFedStats { .. } | Request::GetWarmth { .. } => {
            None
        }
        Request::Warm { name, ranges, pin } => {
            Some(format!("Warm {} ranges of {name}, pin: {pin}", ranges.len()))
        }
        Request::Unpin { name, ranges } => Some(format!("Unpin {} ranges of {name}", ranges.len())),
        _ => {
            let debug = format!("{request:?}");
            let command = debug.split(' ').next().unwrap_or_default();
            Some(format!("{command} {}", serde_json::to_string(request).ok()?))
        }
    }
}

pub async fn run(
    service: &Service,
    peer: Peer,
    request: Request,
    descriptor: Option<OwnedFd>,
) -> Outcome {
    let volumes = &service.volumes;
    /// Calls an engine method that takes the volume's name first.
    macro_rules! engine {
        ($method:ident($name:ident $(, $argument:expr)*)) => {
            volumes.on_volume(&$name, async move |worker, served| {
                Ok(worker.engine.$method(&served.volume.name() $(, $argument)*).await?)
            })
        };
    }
    let done = |()| Reply::Done;
    match request {
        Request::Info {} => {
            let vhost_user = service.vhost_sockets.list();
            Ok(Reply::Info(DaemonInfo { vhost_user, ..service.info.clone() }))
        }
        Request::ConnectLists { .. } => unreachable!("the connection has been handed over"),
        Request::List {} => Ok(Reply::Volumes(volumes.names())),
        Request::ListFeds {} => Ok(list_feds(volumes).await),
        Request::GetAttributes { name, flags } => {
            query(volumes, &name, move |volume| {
                Reply::Attributes(volume.attributes(flags.resets()))
            })
            .await
        }
        Request::GetChildren { name } => {
            query(volumes, &name, |volume| Reply::Children(volume.children())).await
        }
        Request::GetFedStats { name, fed, flags } => {
            fed_stats(volumes, name, fed, flags.resets()).await
        }
        Request::GetSize { name } => {
            query(volumes, &name, |volume| {
                Reply::Size(DiskSize::from_bytes(volume.info().size_bytes))
            })
            .await
        }
        Request::GetUsage { name } => {
            query(volumes, &name, |volume| Reply::Usage(volume.usage())).await
        }
        Request::GetProgress { name } => {
            query(volumes, &name, |volume| Reply::Progress(volume.progress())).await
        }
        Request::GetAdvice { name } => {
            let forecast =
                volumes.on_volume(&name, async |_, served| Ok(served.volume.forecast())).await?;
            Ok(Reply::Advice(unblock(move || forecast.advice()).await))
        }

        Request::Create { name, bed, cached, read_only } => {
            let bed = volumes.name_device(&bed).await?;
            if !read_only {
                volumes.check_one_way_in(&bed, &service.info.listeners).await?;
            }
            volumes.create(name, bed, CreateOptions { cached, read_only }).await.map(done)
        }
        Request::Delete { name, discard_dirty } => {
            let lost = volumes.remove(&name, discard_dirty).await?;
            service.vhost_sockets.close_unused().await;
            Ok(loss(lost))
        }
        Request::Rename { name, new_name } => rename(service, name, new_name).await,
        Request::Insert { name } => engine!(insert(name)).await.map(done),
        Request::Extract { name } => engine!(extract(name)).await.map(done),
        Request::Link { name, fed, size_bytes, block_bytes, mirror, force } => {
            let fed = name_child(service, &name, &fed).await?;
            let mirror = match mirror {
                Some(mirror) => Some(name_child(service, &name, &mirror).await?),
                None => None,
            };
            volumes
                .link(&name, LinkOptions { fed, size_bytes, block_bytes, mirror, force })
                .await
                .map(done)
        }
        Request::Unlink { name, fed, discard_dirty } => {
            let fed = volumes.find_child(&name, &fed, ChildType::Fed).await?;
            engine!(unlink(name, &fed, discard_dirty)).await.map(loss)
        }
        Request::Unmirror { name, fed } => {
            let fed = volumes.find_child(&name, &fed, ChildType::Fed).await?;
            engine!(unmirror(name, &fed)).await.map(done)
        }
        Request::UpdateAttributes { name, update } => volumes.modify(&name, update).await.map(done),
        Request::Flush { name } => engine!(flush(name)).await.map(done),
        Request::Recover { name, force } => engine!(recover(name, force)).await.map(done),
        Request::Grow { name } => engine!(grow(name)).await.map(done),
        Request::Freeze { .. } => unreachable!("the connection holds it"),
        Request::Thaw {} => Err(VolumeError::NotFrozen),
        Request::Warm { name, ranges, pin } => {
            engine!(warm(name, &ranges, pin)).await.map(Reply::Warmed)
        }
        Request::GetWarmth { name, ranges } => {
            engine!(warmth(name, &ranges)).await.map(Reply::Warmed)
        }
        Request::Unpin { name, ranges } => engine!(unpin(name, &ranges)).await.map(Reply::Pins),
        Request::GetPins { name } => {
            query(volumes, &name, |volume| Reply::Pins(volume.pins())).await
        }
        Request::Replace { name, fed, with, size_bytes, force } => {
            let old = volumes.find_child(&name, &fed, ChildType::Fed).await?;
            let new = name_child(service, &name, &with).await?;
            volumes.replace(&name, ReplaceOptions { old, new, size_bytes, force }).await.map(done)
        }
        Request::SetFedRunType { fed, runtype } => {
            volumes.set_fed_runtype(&fed, runtype).await.map(done)
        }
        Request::DualStart { name, to, force } => volumes
            .dual_start_creating(&name, name_child(service, &name, &to).await?, force)
            .await
            .map(done),
        Request::DualStop { name, keep } => {
            let keep = match keep {
                Some(keep) => Some(volumes.find_bed(&name, &keep).await?),
                None => None,
            };
            engine!(dual_stop(name, keep.as_deref())).await.map(done)
        }

        Request::JournalStart { name, to, size_bytes, lag_seconds, force } => {
            let device = name_child(service, &name, &to).await?;
            let options = JournalOptions { device, size_bytes, lag_seconds, force };
            volumes.journal_start(&name, options).await.map(done)
        }
        Request::JournalStop { name, force } => engine!(journal_stop(name, force)).await.map(done),
        Request::CreateWithJournal { name, bed, journal, force } => {
            let (bed, journal) =
                (volumes.name_device(&bed).await?, volumes.name_device(&journal).await?);
            volumes.create_with_journal(name, bed, journal, force).await.map(done)
        }

        Request::Reopen { name, bed } => {
            volumes.reopen(&name, volumes.name_device(&bed).await?).await.map(done)
        }
        Request::Widen { name } => volumes.widen(&name).await.map(done),
        Request::ExportVhostUser { name, socket } => {
            service.vhost_sockets.add(&name, socket.into(), &service.config()).await.map(done)
        }
        Request::StopVhostUser { name, socket } => {
            exports::vhost_user::withdraw(service, &name, socket.as_ref()).await.map(done)
        }
        Request::ServeUblk { name, service_generation } => {
            let device = descriptor.ok_or(VolumeError::NoUblkDevice)?;
            let admission = exports::ublk::admit(service, peer, &name, service_generation, device);
            admission.await.map(Reply::Ublk)
        }

        Request::ShadowAdd { name } => shadows::change(volumes, &name, Change::Add).await.map(done),
        Request::ShadowMerge { name } => {
            shadows::change(volumes, &name, Change::Merge).await.map(done)
        }
        Request::ShadowDiscard { name } => {
            shadows::change(volumes, &name, Change::Discard).await.map(done)
        }
        Request::ShadowList { name } => shadows::list(volumes, &name).await.map(Reply::Shadows),

        Request::TraceStart { name, bytes_max, seconds_max } => {
            let file = descriptor.ok_or(VolumeError::NoTraceFile)?;
            start_trace(volumes, &name, file, TraceLimits { bytes_max, seconds_max }).await
        }
        Request::TraceStop { name } => {
            let stop = volumes.on_volume(&name, async |worker, served| {
                Ok(served.recorder.stop(&worker.reactor, &served.volume).await)
            });
            stop.await.map(Reply::Trace)
        }
        Request::TraceStatus { name } => {
            volumes
                .on_volume(&name, async |_, served| Ok(Reply::Trace(served.recorder.status())))
                .await
        }
    }
}

/// Names a device that is to become part of a volume.
async fn name_child(
    service: &Service,
    name: &VolumeName,
    typed: &str,
) -> Result<String, VolumeError> {
    let device = service.volumes.name_device(typed).await?;
    service.volumes.check_no_cycle(name, &device, &service.info.listeners).await?;
    service.volumes.check_one_way_in(&device, &service.info.listeners).await?;
    Ok(device)
}

async fn query(
    volumes: &Volumes,
    name: &VolumeName,
    look: impl FnOnce(&Volume) -> Reply + Send + 'static,
) -> Outcome {
    volumes.on_volume(name, async move |_, served| Ok(look(&served.volume))).await
}

fn loss(loss: vdm_cache::Loss) -> Reply {
    let range = |range: &vdm_io::ByteRange| ByteRange {
        offset_bytes: range.start,
        length_bytes: range.bytes(),
    };
    Reply::Loss(Loss {
        dirty_bytes: loss.dirty_bytes,
        ranges: loss.ranges.iter().map(range).collect(),
    })
}

async fn list_feds(volumes: &Volumes) -> Reply {
    let loads = volumes.on_each_thread(async |worker| worker.engine.fed_loads()).await;
    Reply::Feds(loads.into_iter().flatten().map(|(fed, load)| FedLoad { fed, load }).collect())
}

async fn fed_stats(
    volumes: &Volumes,
    name: VolumeName,
    fed: Option<String>,
    reset: bool,
) -> Outcome {
    let Some(fed) = fed else {
        return query(volumes, &name, move |volume| Reply::FedStats(volume.fed_stats(reset))).await;
    };
    let fed = volumes.find_child(&name, &fed, ChildType::Fed).await?;
    let lookup = volumes.on_volume(&name, async move |_, served| {
        served
            .volume
            .one_fed_stats(&fed, reset)
            .ok_or_else(|| VolumeError::NotLinked { fed, volume: served.volume.name() })
    });
    Ok(Reply::FedStats(vec![lookup.await?]))
}

async fn rename(service: &Service, name: VolumeName, new_name: VolumeName) -> Outcome {
    let exports = &service.config().exports;
    if exports.contains_key(&name) && !exports.contains_key(&new_name) {
        return Err(VolumeError::WouldExpose { volume: name, new_name });
    }
    service.volumes.rename(&name, new_name).await.map(|()| Reply::Done)
}

async fn start_trace(
    volumes: &Volumes,
    name: &VolumeName,
    file: OwnedFd,
    limits: TraceLimits,
) -> Outcome {
    let start = volumes.on_volume(name, async move |worker, served| {
        if served.recorder.status().running {
            return Err(VolumeError::Traced(served.volume.name()));
        }
        let header = Recorder::header(&served.volume);
        let trace = Trace::start(file.into(), header, limits).map_err(VolumeError::Thread)?;
        served.recorder.attach(&worker.reactor, &served.volume, trace);
        Ok(Reply::Done)
    });
    start.await
}

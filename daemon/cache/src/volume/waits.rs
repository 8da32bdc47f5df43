//! Telling the administrator which devices a volume is waiting for, and since when.

use std::time::Duration;

use vdm_protocol::attributes::{DeviceWait, WaitKind};

use super::Volume;

/// A device is shown as stalled from here, long before its deadline.
const SHOWN_AFTER: Duration = Duration::from_secs(5);

pub(super) fn device_waits(volume: &Volume) -> Vec<DeviceWait> {
    let Volume { context, backing, .. } = volume;
    let (Some(record), catalog) = (backing.record(), context.registry.get()) else {
        return Vec::new();
    };
    let feds = record.links.iter().filter_map(|link| catalog.fed(link.fed));
    let halves = feds.flat_map(|fed| &fed.halves).map(|half| half.device.as_str());
    let mut waits = Vec::new();
    let journal = record.journal.as_ref().map(|journal| journal.device.as_str());
    for device in record.beds().into_iter().chain(halves).chain(journal) {
        let age = context.watchdog.oldest_request(device);
        if age >= SHOWN_AFTER || context.watchdog.check(device).is_err() {
            let (device, reason) = (device.to_owned(), "it does not answer".to_owned());
            waits.push(DeviceWait {
                device,
                kind: WaitKind::Stalled,
                seconds: age.as_secs(),
                reason,
            });
        }
    }
    let mut add_retried = |device: &str, since, reason: &str| {
        if waits.iter().all(|wait| wait.device != device) {
            waits.push(DeviceWait {
                device: device.to_owned(),
                kind: WaitKind::Retrying,
                seconds: (context.runtime.now() - since).as_secs(),
                reason: reason.to_owned(),
            });
        }
    };
    if let Some(outage) = backing.outage.record().filter(|_| backing.health.is_up()) {
        add_retried(&record.bed, outage.since, &outage.reason);
    }
    if let Some((journal, trouble)) = journal.zip(volume.write_back.journal_trouble()) {
        add_retried(journal, trouble.since, &trouble.reason);
    }
    if let Some(retry) = &*volume.retry.borrow() {
        for device in &retry.devices {
            add_retried(device, retry.since, &retry.reason);
        }
    }
    waits
}

/// `reason` with the waits after it, for tools that show only that.
pub(super) fn describe(reason: String, waits: &[DeviceWait]) -> String {
    let mut sentences = vec![reason.clone()];
    for DeviceWait { device, kind, seconds, reason: why } in waits {
        sentences.push(match kind {
            WaitKind::Stalled => {
                format!("{device} is stalled: its oldest request has waited for {seconds} s")
            }
            WaitKind::Retrying if reason.contains(why) => {
                let is_named = waits.len() == 1 && reason.starts_with(&format!("{device} "));
                let device = if is_named { "it" } else { device };
                format!("{device} has been retried for {seconds} s")
            }
            WaitKind::Retrying => format!("{device} has been retried for {seconds} s: {why}"),
        });
    }
    sentences.retain(|sentence| !sentence.is_empty());
    sentences.join("; ")
}

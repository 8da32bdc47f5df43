//! Deciding, as a volume starts, whether its record and its FEDs are the ones that it last used.
//!
//! | Found | Outcome |
//! | --- | --- |
//! | A FED has seen a later generation saved than the record has | Down: the state file is old |
//! | A FED is behind the record | Down, unless neither it nor the current one had dirty data |
//! | The record was restored, and a FED that it needs is absent, or it has none | Down |
//! | The record was restored, and one half of a mirror is absent | Down: the other may have dropped out |

use std::rc::Rc;

use crate::catalog::{LinkRecord, VolumeRecord, links_digest};
use crate::error::CacheError;
use crate::fed::{EVERYTHING, Fed, Link};
use crate::format::{DirectoryEntry, SAMPLES, Witness};

const REBUILD: &str = "stop the daemon, move the state file away, and start it once for each \
                       volume with its --name, --bed and every --fed";

/// Returns the record to start from. Nothing is changed unless the volume may start.
pub async fn check_currency(
    record: &VolumeRecord,
    feds: &[Result<Rc<Fed>, CacheError>],
    force: bool,
) -> Result<VolumeRecord, CacheError> {
    let mut found = Vec::new();
    for (known, fed) in record.links.iter().zip(feds) {
        let fed = fed.as_ref().ok().filter(|fed| !fed.volatile);
        found.extend(fed.and_then(|fed| fed.link(known.id)).map(|link| (known, link)));
    }
    let mut is_record_old = false;
    for (known, link) in &found {
        if known.is_behind(&link.directory()) {
            accept_old_record(record, known, link, force)?;
            is_record_old = true;
        }
    }
    found.retain(|(known, _)| !known.dropped_out);
    let is_confirmed = !found.is_empty() || record.read_only;
    // With a FED to bring back, the start says so instead.
    let lacks_fed = record
        .links
        .iter()
        .zip(feds)
        .any(|(known, fed)| !known.dropped_out && !fed.as_ref().is_ok_and(|fed| fed.volatile));
    if record.restored && !is_confirmed && !lacks_fed && !force {
        return Err(unconfirmed(record));
    }
    for (known, link) in &found {
        let is_harmless = known.drained && !record.restored && !link.holdings().has_unwritten();
        if known.is_ahead_of(&link.directory()) && !is_harmless && !force {
            return Err(old_fed(record, known, link));
        }
        if record.restored
            && !force
            && let Some(half) = link.fed.unseen_half()
        {
            return Err(lone_half(record, link, &half));
        }
    }

    let mut current = record.clone();
    current.restored = is_record_old || (record.restored && !is_confirmed);
    if let Some(dual) = &mut current.dual
        && found.iter().any(|(_, link)| was_rescued(link))
    {
        // One copy was written without the catalog, with data that the other is going to get too.
        (dual.stamps, dual.probes) = ([None; 2], Vec::new());
    }
    for (known, link) in &found {
        let is_fed_old = known.is_ahead_of(&link.directory());
        // Only a later state file would know that the volume once went on without this FED.
        let may_have_dropped_out =
            (record.restored || is_record_old) && link.directory().witness.change_stamp.is_none();
        if is_fed_old || may_have_dropped_out {
            link.purge(EVERYTHING, |entry| !entry.dirty).await;
        }
        if is_fed_old {
            tracing::warn!("{} is an earlier copy; its clean buffers are dropped", link.fed.name());
            link.edit_directory(|directory| {
                directory.witness =
                    Witness { identity: directory.witness.identity, ..Witness::default() };
            });
        }
    }
    Ok(current)
}

/// A rescue leaves the data of a dual-logged volume on the FED, and no samples of the BED.
fn was_rescued(link: &Link) -> bool {
    link.holdings().has_unwritten()
        && !(0..SAMPLES).any(|sample| link.directory().witness.knows(sample))
}

/// Whether the record still names the devices that the FED was last used with.
fn has_same_devices(record: &VolumeRecord, directory: &DirectoryEntry) -> bool {
    directory.links_digest == links_digest(record.links.iter().map(|link| link.id))
        && record.links.iter().all(|link| !link.dropped_out)
        && (&directory.bed, directory.dual) == (&record.bed, record.dual.is_some())
        && directory.journal == record.journal_name()
}

fn accept_old_record(
    record: &VolumeRecord,
    known: &LinkRecord,
    link: &Link,
    force: bool,
) -> Result<(), CacheError> {
    let (name, directory) = (&record.name, link.directory());
    let otherwise = if !has_same_devices(record, &directory) {
        format!("the volume's devices have changed since, so {REBUILD}")
    } else if force {
        return Ok(());
    } else {
        format!(
            "the volume still has the same devices, so `admvdisk recover {name} --force` goes on \
             from them, which is right unless one has dropped out since"
        )
    };
    Err(CacheError::Outdated(format!(
        "the state file is an earlier copy: it has generation {} of volume {name}, and the FED {} \
         has generation {}. Stop the daemon and put the current state file back. If that is lost, \
         {otherwise}",
        known.generation,
        link.fed.name(),
        directory.generation
    )))
}

fn old_fed(record: &VolumeRecord, known: &LinkRecord, link: &Link) -> CacheError {
    let (name, fed) = (&record.name, link.fed.name());
    let current = if known.drained { "which held nothing dirty" } else { "with any data on it" };
    let directory = link.directory();
    let (found, reached) = if known.generation > directory.generation {
        (directory.generation.to_string(), known.generation.to_string())
    } else {
        let at = |generation, step| format!("{generation} at step {step}");
        (at(directory.generation, directory.step), at(known.generation, known.step))
    };
    CacheError::Outdated(format!(
        "the FED {fed} is an earlier copy: it has generation {found}, and volume {name} has reached \
         generation {reached}. Put the current FED back and run `admvdisk recover {name}`. If that is \
         lost, {current}, `admvdisk unlink {name} --fed {fed} --discard-dirty` keeps the BED as it \
         is, and `admvdisk recover {name} --force` lays the copy's old data over it"
    ))
}

fn unconfirmed(record: &VolumeRecord) -> CacheError {
    let name = &record.name;
    CacheError::Outdated(format!(
        "the state file was restored or copied, and volume {name} has no FED to show that it is \
         current. If a FED was linked after the backup was made, it may hold the only copy of some \
         data: {REBUILD}. Otherwise run `admvdisk recover {name} --force`"
    ))
}

fn lone_half(record: &VolumeRecord, link: &Link, absent: &str) -> CacheError {
    let (name, present) = (&record.name, link.fed.name());
    CacheError::Outdated(format!(
        "the state file was restored or copied, and the mirror half {absent} is not there to show \
         that {present} is current. Put it back and run `admvdisk recover {name}`. If it is \
         lost, --force goes on with {present}, which is right unless that dropped out after the \
         backup was made"
    ))
}

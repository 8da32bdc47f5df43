//! The operations that change a volume.

use std::path::Path;

use nix::libc::ENOENT;
use serde::Serialize;
use vdm_protocol::attributes::Attributes;
use vdm_protocol::client::Client;
use vdm_protocol::control::{PolicyUpdate, StatsFlags};
use vdm_protocol::name::VolumeName;
use vdm_protocol::policy::RunType;
use vdm_protocol::text::escape;

use super::args::{Create, Dual, FedChoice, Link};
use super::journal::describe_moment;
use super::outcome::Outcome;
use super::policy::settings;
use super::progress::watch;
use crate::error::Error;
use crate::output::Output;
use crate::selection::Selection;
use crate::show::{size, word};

pub fn create(client: &mut Client, args: Create) -> Result<Outcome, Error> {
    let (name, bed) = (args.name, args.bed);
    let mut moment = None;
    match &args.journal {
        Some(_) if args.force && !args.fed.is_empty() => {
            return Err(Error::Usage(
                "--force could mean the journal or the FED; leave out --fed, and run `admvdisk link` afterwards".to_owned(),
            ));
        }
        Some(journal) => {
            client.create_with_journal(&name, &bed, journal, args.force)?;
            moment = describe_moment(&client.attributes(&name, StatsFlags::Return)?);
        }
        None => client.create(&name, &bed, !args.no_cache, args.read_only)?,
    }
    let mut outcome = Outcome::new(format!("Created {name} on {bed}."))
        .noting(moment.is_some(), &moment.unwrap_or_default())
        .noting(args.fed.is_empty() && !args.no_cache, "Nothing is cached until you link a FED.");
    for fed in args.fed {
        let mut options = Link {
            name: name.clone(),
            fed,
            size: None,
            block_size: None,
            mirror: None,
            force: false,
        };
        if options.fed != FedChoice::LeastBusy {
            (options.size, options.block_size, options.force) =
                (args.fed_size, args.block_size, args.force);
        }
        match link(client, options) {
            Ok(linked) => outcome = outcome.noting(true, &linked.message),
            Err(error) => {
                // Were the volume left behind, the corrected command would fail as well.
                return Err(match client.delete(&name, false) {
                    Ok(_) => error,
                    Err(_) => Error::CreatedButNotLinked { name, cause: Box::new(error) },
                });
            }
        }
    }
    // The volume is there, whether or not the daemon answers this.
    let attributes = client.attributes(&name, StatsFlags::Return);
    let warning = attributes.map(|attributes| attributes.state_reason).unwrap_or_default();
    Ok(outcome.noting(!warning.is_empty(), &format!("Warning: {warning}")))
}

pub fn remove(
    client: &mut Client,
    name: &VolumeName,
    discard_dirty: bool,
) -> Result<Outcome, Error> {
    let loss = watch(client, name, |client| client.delete(name, discard_dirty))?;
    Ok(Outcome::new(format!("Removed {name}.")).losing(loss, discard_dirty))
}

pub fn rename(client: &mut Client, name: &VolumeName, new: &VolumeName) -> Result<Outcome, Error> {
    client.rename(name, new)?;
    Ok(Outcome::new(format!("Renamed {name} to {new}.")))
}

pub fn insert(client: &mut Client, name: &VolumeName) -> Result<Outcome, Error> {
    client.insert(name)?;
    Ok(Outcome::new(format!(
        "Inserted a cache into {name}. Nothing is cached until you link a FED."
    )))
}

pub fn extract(client: &mut Client, name: &VolumeName) -> Result<Outcome, Error> {
    watch(client, name, |client| client.extract(name))?;
    Ok(Outcome::new(format!("Extracted the cache from {name}. Its BED holds all its data.")))
}

pub fn link(client: &mut Client, args: Link) -> Result<Outcome, Error> {
    let Link { name, fed, size, block_size, mirror, force } = args;
    let fed = if let FedChoice::Device(fed) = fed {
        fed
    } else if size.is_some() || block_size.is_some() || mirror.is_some() || force {
        return Err(Error::Usage(
            "--fed auto joins a FED as it is, so it takes no other option".to_owned(),
        ));
    } else {
        least_busy_fed(client, &name)?
    };
    let linked = watch(client, &name, |client| {
        client.link(&name, &fed, size, block_size, mirror.clone(), force)
    });
    if let Err(cause) = linked {
        let lacks_size = size.is_none()
            && cause.errno() == Some(ENOENT)
            && could_be_created(&fed)
            && client.size(&name).is_ok();
        return Err(if lacks_size { Error::FedNeedsSize(fed) } else { cause.into() });
    }
    let mirrored = mirror.map(|mirror| format!(", mirrored on {mirror},")).unwrap_or_default();
    Ok(Outcome::new(format!("Linked {fed}{mirrored} to {name}."))
        .noting(force, "Whatever a device held before it was formatted is lost."))
}

/// A name in /dev that does not exist is a slip, and no place for a file.
fn could_be_created(fed: &str) -> bool {
    let path = Path::new(fed.strip_prefix("pmem:").unwrap_or(fed));
    let is_device = path.starts_with("/dev") && !path.starts_with("/dev/shm");
    path.is_absolute() && !is_device && matches!(path.try_exists(), Ok(false))
}

fn least_busy_fed(client: &mut Client, name: &VolumeName) -> Result<String, Error> {
    let children = client.children(name)?;
    let mut feds = client.list_feds()?;
    feds.retain(|fed| children.iter().all(|child| child.device != fed.fed));
    let least_busy = feds.into_iter().min_by_key(|fed| fed.load);
    least_busy.map(|fed| fed.fed).ok_or_else(|| Error::NoFedToJoin(name.clone()))
}

pub fn unlink(
    client: &mut Client,
    name: &VolumeName,
    fed: &str,
    discard_dirty: bool,
) -> Result<Outcome, Error> {
    let loss = watch(client, name, |client| client.unlink(name, fed, discard_dirty))?;
    let outcome = Outcome::new(format!("Unlinked {fed} from {name}."));
    if loss.dirty_bytes != Some(0)
        && let Ok(attributes) = client.attributes(name, StatsFlags::Return)
        && let Some(moment) = describe_moment(&attributes)
    {
        let note = format!("LOST: the writes since the journal's last checkpoint. {moment}");
        return Ok(Outcome { loss: Some(loss), ..outcome }.noting(true, &note));
    }
    Ok(outcome.losing(loss, discard_dirty))
}

pub fn unmirror(client: &mut Client, name: &VolumeName, half: &str) -> Result<Outcome, Error> {
    client.unmirror(name, half)?;
    Ok(Outcome::new(format!("Detached {half} from its mirror.")))
}

pub fn flush(client: &mut Client, name: &VolumeName) -> Result<Outcome, Error> {
    watch(client, name, |client| client.flush(name))?;
    Ok(Outcome::new(format!(
        "Flushed {name}. Its BED holds all that was written before this command."
    )))
}

pub fn recover(client: &mut Client, name: &VolumeName, force: bool) -> Result<Outcome, Error> {
    watch(client, name, |client| client.recover(name, force))?;
    let attributes = client.attributes(name, StatsFlags::Return)?;
    Ok(Outcome::new(format!(
        "Recovered {name}. It is {}, with {}.",
        word(attributes.state),
        size(attributes.size_bytes)
    ))
    .noting(
        force,
        "If its BED had changed, the changes are lost wherever the cache held dirty data. \
            Check the file system before you use it.",
    ))
}

pub fn modify(
    client: &mut Client,
    name: &VolumeName,
    update: PolicyUpdate,
) -> Result<Outcome, Error> {
    let before = client.attributes(name, StatsFlags::Return)?.policy;
    watch(client, name, |client| client.update_attributes(name, &update))?;
    let changes: Vec<_> =
        (settings(&before).into_iter().zip(settings(&update.apply(before.clone()))))
            .filter(|(old, new)| old != new)
            .map(|((option, old), (_, new))| format!("{option} {new} (was {old})"))
            .collect();
    Ok(Outcome::new(if changes.is_empty() {
        format!("{name} had that policy already.")
    } else {
        format!("Modified {name}: {}.", changes.join(", "))
    }))
}

#[derive(Serialize)]
struct VolumeOutcome {
    name: VolumeName,
    message: String,
    failed: bool,
}

/// One volume's refusal does not keep the policy from the others.
pub fn modify_matching(
    client: &mut Client,
    output: &mut Output,
    pattern: String,
    update: PolicyUpdate,
) -> Result<(), Error> {
    let (selection, all) = (Selection::new(vec![pattern]), client.list()?);
    selection.check(&all.iter().map(VolumeName::as_str).collect::<Vec<_>>())?;
    let (mut outcomes, mut lines, mut failures) = (Vec::new(), Vec::new(), Vec::new());
    for name in selection.volumes(all) {
        let result = match client.attributes(&name, StatsFlags::Return) {
            Ok(Attributes { cached: false, .. }) => {
                Ok(Outcome::new(format!("{name} has no cache, so it has no policy.")))
            }
            _ => modify(client, &name, update.clone()),
        };
        let (message, failed) = match result {
            Ok(outcome) => (outcome.message, false),
            Err(error) => {
                failures.push(name.to_string());
                (format!("Did not modify {name}: {error}"), true)
            }
        };
        lines.push(escape(&message).into_owned());
        outcomes.push(VolumeOutcome { name, message, failed });
    }
    output.report(
        &outcomes,
        if lines.is_empty() { "There are no volumes.".into() } else { lines.join("\n") },
    )?;
    if failures.is_empty() { Ok(()) } else { Err(Error::NotModified(failures.join(", "))) }
}

pub fn export(
    client: &mut Client,
    name: &VolumeName,
    socket: &str,
    stop: bool,
) -> Result<Outcome, Error> {
    if stop {
        client.stop_vhost_user(name, socket)?;
        return Ok(Outcome::new(format!("{name} is no longer exported at {}.", escape(socket))));
    }
    client.export_vhost_user(name, socket)?;
    Ok(Outcome::new(format!("Exported {name} by vhost-user at {}.", escape(socket))))
}

pub fn dual(
    client: &mut Client,
    Dual { name, to, force, keep, .. }: Dual,
) -> Result<Outcome, Error> {
    let Some(to) = to else {
        watch(client, &name, |client| client.dual_stop(&name, keep))?;
        return Ok(Outcome::new(format!("{name} goes on with one copy.")));
    };
    watch(client, &name, |client| client.dual_start(&name, &to, force))?;
    Ok(Outcome::new(format!("Copied {name} to {to}, which is kept identical from now on."))
        .noting(force, "Whatever that device held before is lost."))
}

pub fn reopen(client: &mut Client, name: &VolumeName, bed: &str) -> Result<Outcome, Error> {
    watch(client, name, |client| client.reopen(name, bed))?;
    Ok(Outcome::new(format!("Reopened {name} on {bed}.")))
}

pub fn widen(client: &mut Client, name: &VolumeName) -> Result<Outcome, Error> {
    watch(client, name, |client| client.widen(name))?;
    Ok(Outcome::new(format!(
        "The file that takes the writes of {name} is now 64-bit. Only Hercules 4 can open it, and \
         only if a base and its shadows are all alike."
    )))
}

pub fn shadow_add(client: &mut Client, name: &VolumeName) -> Result<Outcome, Error> {
    watch(client, name, |client| client.shadow_add(name))?;
    Ok(Outcome::new(format!("Added a shadow to {name}. The files below it no longer change.")))
}

pub fn shadow_merge(client: &mut Client, name: &VolumeName) -> Result<Outcome, Error> {
    watch(client, name, |client| client.shadow_merge(name))?;
    Ok(Outcome::new(format!("Merged the newest shadow of {name} into the file below it.")))
}

pub fn shadow_discard(
    client: &mut Client,
    name: &VolumeName,
    force: bool,
) -> Result<Outcome, Error> {
    if !force {
        return Err(Error::DiscardNeedsForce(name.clone()));
    }
    watch(client, name, |client| client.shadow_discard(name))?;
    Ok(Outcome::new(format!(
        "Discarded the newest shadow of {name}. All that was written since it was added is lost."
    )))
}

pub fn fed_runtype(client: &mut Client, fed: &str, runtype: RunType) -> Result<Outcome, Error> {
    client.set_fed_runtype(fed, runtype)?;
    Ok(Outcome::new(format!("The run type of {fed} is {}.", word(runtype))))
}
